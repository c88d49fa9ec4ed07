"""Reductions and neighbour exchange, with short cuts for one rank."""

import mmap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InputError


class Communicator:
    """The ranks of a communicator. Every method is collective."""

    def __init__(self, comm: Any) -> None:
        self.petsc = comm if isinstance(comm, PETSc.Comm) else PETSc.Comm(comm)
        self.size: int = self.petsc.getSize()
        self.rank: int = self.petsc.getRank()
        if self.size > 1:
            from mpi4py import MPI

            self._mpi = self.petsc.tompi4py()
            self._sum, self._max, self._shared = MPI.SUM, MPI.MAX, MPI.COMM_TYPE_SHARED

    def _reduce(self, value: Any, operation: Any) -> Any:
        local = np.array(value, dtype=float, order="C")
        total = np.empty_like(local)
        self._mpi.Allreduce(local, total, operation)
        return total if total.ndim else float(total)

    def sum(self, value: Any) -> Any:
        """The sum of a number, or entry by entry of a sequence or array."""
        return value if self.size == 1 else self._reduce(value, self._sum)

    def max(self, value: Any) -> Any:
        if self.size == 1:
            return value
        # MPI may give ranks different answers for a NaN.
        return self._reduce(np.where(np.isnan(value), np.inf, value), self._max)

    def max_and_sum(self, maxima: Sequence[float], sums: Sequence[float]) -> tuple[Any, Any]:
        """`max` of the first and `sum` of the second, in one reduction."""
        if self.size == 1:
            return maxima, sums
        local = np.array([len(maxima), *(np.inf if v != v else v for v in maxima), *sums])
        total, record = np.empty_like(local), _record_type(local.size)
        self._mpi.Allreduce((local, 1, record), (total, 1, record), _max_and_sum())
        return total[1 : 1 + len(maxima)], total[1 + len(maxima) :]

    def min(self, value: Any) -> Any:
        return value if self.size == 1 else -self.max(np.negative(value))

    def any(self, flag: Any) -> bool:
        return bool(flag) if self.size == 1 else bool(self.max(bool(flag)))

    def count(self, local_count: int) -> int:
        return int(self.sum(local_count))

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on every rank."""
        return [value] if self.size == 1 else self._mpi.allgather(value)

    def gather_on_first(self, value: Any) -> list[Any] | None:
        return [value] if self.size == 1 else self._mpi.gather(value)

    def collect(self, local: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The ranks' flat arrays end to end on the first rank, and an empty one elsewhere."""
        whole = np.empty(counts.sum() if self.rank == 0 else 0, local.dtype)
        self._mpi.Gatherv(np.ascontiguousarray(local), (whole, counts) if self.rank == 0 else None)
        return whole

    def hand_out(self, whole: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The reverse of `collect`."""
        local = np.empty(counts[self.rank], whole.dtype)
        self._mpi.Scatterv((whole, counts) if self.rank == 0 else None, local)
        return local

    def broadcast(self, value: Any) -> Any:
        """The first rank's value."""
        return value if self.size == 1 else self._mpi.bcast(value)

    def exchange(self, parts: list[Any]) -> list[Any]:
        """Send each rank its part, and return what each has sent here."""
        return parts if self.size == 1 else self._mpi.alltoall(parts)

    def on_this_node(self) -> int:
        """How many of the ranks share this one's memory."""
        if self.size == 1:
            return 1
        node = self._mpi.Split_type(self._shared)
        count = node.size
        node.Free()
        return int(count)

    def offset(self, local_count: int) -> int:
        """The global number of this rank's first item."""
        return sum(self.gather(local_count)[: self.rank])

    def share(self, total: int, rank: int | None = None) -> slice:
        """A rank's part, by default this one's, of items dealt out evenly. Not collective."""
        rank = self.rank if rank is None else rank
        each, extra = divmod(total, self.size)
        first = rank * each + min(rank, extra)
        return slice(first, first + each + (rank < extra))

    def deal(self, parts: Iterator[Any] | None) -> Any:
        """This rank's part. The first rank gives them in order, and holds two at a time."""
        own = next(parts) if parts else None
        if self.size > 1:
            from mpi4py.util import pkl5  # plain pickles stop at 2 GB, and copy arrays

            channel = pkl5.Intracomm(self._mpi.Dup())
            for rank, part in enumerate(parts or (), 1):
                channel.send(part, rank)
            own = own if parts else channel.recv(source=0)
            channel.Free()
        return own

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local work. If it raises on any rank, raise the first such error on all."""
        if self.size == 1:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            # A traceback through this frame would lead back to the error, from Python 3.12 on by
            # way of contextlib's frame. That cycle would keep the caller's PETSc objects alive on
            # this rank alone, and the others would hang in destroying them.
            trace = error.__traceback__
            failure = error.with_traceback(trace.tb_next if trace else None)
            del trace
        if self.any(failure is not None):
            raise next(error for error in self.gather(failure) if error is not None)


@cache
def _record_type(length: int) -> Any:
    """So that MPI never cuts the numbers apart."""
    from mpi4py import MPI

    return MPI.DOUBLE.Create_contiguous(length).Commit()


@cache
def _max_and_sum() -> Any:
    from mpi4py import MPI

    def combine(source: Any, target: Any, _: Any) -> None:
        other, total = np.frombuffer(source), np.frombuffer(target)
        split = 1 + int(total[0])  # a record starts with the number of its maxima
        np.maximum(other[:split], total[:split], out=total[:split])
        total[split:] += other[split:]

    return MPI.Op.Create(combine, commute=True)


def communicator(comm: Any) -> Communicator:
    """From a user's argument, which may be None."""
    try:
        return Communicator(PETSc.COMM_WORLD if comm is None else comm)
    except (TypeError, ValueError):
        raise InputError(f"comm is {comm!r}, but must be a PETSc or mpi4py communicator") from None


def norm_max(values: np.ndarray) -> float:
    """The greatest magnitude in a local array, which may be empty."""
    return max(greatest(values, 0.0), -least(values, 0.0)) + 0.0


def greatest(values: np.ndarray, floor: float) -> float:
    """As `values.max(initial=floor)`, which takes several times as long on a short array."""
    return max(values.item(values.argmax()), floor) if values.size else floor


def least(values: np.ndarray, ceiling: float) -> float:
    return min(values.item(values.argmin()), ceiling) if values.size else ceiling


def noise(numbers: np.ndarray) -> np.ndarray:
    """White noise in [−1, 1), as a hash of global numbers, so the same on any number of ranks."""
    bits = numbers.astype(np.uint32)
    bits += np.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 0x9E3779B1)):
        bits ^= bits >> np.uint32(shift)
        bits *= np.uint32(factor)
    return bits * 2.0**-31 - 1


def sample_of(comm: Communicator, mask: np.ndarray, count: int = 200) -> np.ndarray:
    """The local indices of about so many of a mask's items, the same on any number of ranks."""
    items, first = np.flatnonzero(mask), comm.offset(mask.size)
    return items[np.abs(noise(first + items)) * comm.count(items.size) <= count]


def selector(mask: np.ndarray) -> np.ndarray | slice:
    """The indices of a mask, as a slice where that will do, since slices make views."""
    where = np.flatnonzero(mask)
    if where.size and where[-1] - where[0] + 1 == where.size:
        return slice(int(where[0]), int(where[-1]) + 1)
    return where


def wrap(array: np.ndarray, comm: Communicator, total: int | None = None) -> PETSc.Vec:
    """A PETSc vector that shares this array as its local part."""
    return PETSc.Vec().createWithArray(array, (array.size, total), comm=comm.petsc)


def blank_vector(comm: Communicator, local: int, total: int) -> PETSc.Vec:
    """A vector for `on_arrays`. Its own pages are never touched, and so take no memory."""
    pages = local * 8 > 32 * mmap.PAGESIZE  # malloc would hand out pages that are in use already
    return wrap(np.frombuffer(mmap.mmap(-1, local * 8)) if pages else np.empty(local), comm, total)


def on_arrays(
    operation: Callable[[PETSc.Vec, PETSc.Vec], Any],
    vectors: Sequence[PETSc.Vec],
    source: np.ndarray,
    target: np.ndarray,
) -> np.ndarray:
    """Lay two vectors over the arrays, so that PETSc fills the contiguous `target` in place."""
    x, y = vectors
    x.placeArray(source)
    y.placeArray(target)
    try:
        operation(x, y)
    finally:
        x.resetArray()
        y.resetArray()
    return target


class Halo:
    """Entries of a distributed array at some global positions, wherever they are owned."""

    def __init__(self, comm: Communicator, local_size: int, positions: np.ndarray) -> None:
        self._local_size, self._positions, self._scatter = local_size, positions, None
        if comm.size > 1:
            # Positions index the local entries, followed by copies of other ranks' entries.
            self._positions = np.asarray(positions, PETSc.IntType) - comm.offset(local_size)
            remote = (self._positions < 0) | (self._positions >= local_size)
            wanted, places = np.unique(positions[remote], return_inverse=True)
            self._positions[remote] = local_size + places
            self._owned = wrap(np.zeros(local_size), comm)
            self._copies = PETSc.Vec().createSeq(wanted.size, comm=PETSc.COMM_SELF)
            chosen = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            self._scatter = PETSc.Scatter().create(self._owned, chosen, self._copies, None)
            chosen.destroy()

    def fetch(self, local: np.ndarray) -> np.ndarray:
        return self.extended(local)[self._positions]

    @property
    def places(self) -> np.ndarray:
        """Of the positions, in an `extended` array."""
        return self._positions

    def extended(self, local: np.ndarray) -> np.ndarray:
        """The local entries, followed by copies of the others that are wanted."""
        if self._scatter is None:
            return local
        self._owned.array_w[:] = local
        self._scatter.scatter(self._owned, self._copies)
        return np.concatenate([local, self._copies.array_r.astype(local.dtype)])

    def send_max(self, values: np.ndarray) -> np.ndarray:
        """For each owned entry, the greatest value that any rank sends it; -inf if none does."""
        size = self._local_size
        greatest = np.full(size if self._scatter is None else size + self._copies.size, -np.inf)
        np.maximum.at(greatest, self._positions, values)
        if self._scatter is None:
            return greatest
        self._owned.array_w[:], self._copies.array_w[:] = greatest[:size], greatest[size:]
        self._scatter.scatter(
            self._copies, self._owned, PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE
        )
        return self._owned.array_r.copy()

    def send_sum(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `fetch`."""
        size = self._local_size
        if self._scatter is None:
            return np.bincount(self._positions, values, size)
        sums = np.bincount(self._positions, values, size + self._copies.size)
        self._owned.array_w[:], self._copies.array_w[:] = sums[:size], sums[size:]
        self._scatter.scatter(
            self._copies, self._owned, PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE
        )
        return self._owned.array_r.copy()

    def destroy(self) -> None:
        if self._scatter is not None:
            for part in (self._scatter, self._copies, self._owned):
                part.destroy()


def fetch(comm: Communicator, local: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`whole[positions]`, for the distributed array whose part here is `local`."""
    halo = Halo(comm, local.size, positions)
    values = halo.fetch(local)
    halo.destroy()
    return values
