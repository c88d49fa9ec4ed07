"""The work of a sparse factorisation of a known size, by each library."""

from typing import NamedTuple

from ...runtime.capabilities import has_factor_package
from .work import Work

# Flops for each entry of the factor above which dense kernels beat plain loops, solves included.
SUPERNODAL_SWITCH = 80
FULL_SPEED_RANKS = 4  # on more, a factorisation gains only by the root of their number


class FactorSize(NamedTuple):
    """Of LDLᵀ. LU takes twice the entries and the flops."""

    rows: int
    nonzeros: float
    flops: float


class FactorWork(NamedTuple):
    analysis: Work
    numeric: Work
    solve: Work
    bytes: float


class Backend(NamedTuple):
    """Each pair of counts is for a row, and for an entry of the factor."""

    calls: float  # for a factorisation, and for a solve
    numeric: tuple[float, float]  # scattered
    flop: Work
    solve: tuple[float, float]  # streamed
    bytes: tuple[float, float]


# Fitted by `benchmarks.saddle.prices`. MUMPS pays for each front, which favours large ones.
MUMPS = Backend(40, (280, 1.7), Work(dense_flops=2.0), (1300, 1.6), (400, 11))
SINGLE_MUMPS = Backend(40, (280, 1.3), Work(dense_flops=1.05), (1300, 0.9), (400, 5.7))
SUPERNODAL = Backend(2, (30, 1.5), Work(dense_flops=1.3), (160, 1.7), (100, 10))
SIMPLICIAL = Backend(2, (10, 0.5), Work(sparse_flops=1.2), (25, 2.0), (200, 16))
ORDERING = 50, 6  # scattered, for a row and an entry of the matrix: minimum degree, and the tree
DISSECTION = 700, 12  # the same for METIS
COPIED = 20  # bytes for each entry of the matrix, which every library copies and reorders


def usual_backend(size: FactorSize, rank_count: int = 1) -> Backend:
    """The one that factors a definite matrix, if no option says otherwise."""
    if rank_count == 1 and has_factor_package("cholmod"):
        return SUPERNODAL if size.flops >= SUPERNODAL_SWITCH * size.nonzeros else SIMPLICIAL
    return MUMPS if has_factor_package("mumps") else SIMPLICIAL


def ordering_work(rows: float, entries: float, dissects: bool = False) -> Work:
    per_row, per_entry = DISSECTION if dissects else ORDERING
    return Work(scattered=per_row * rows + per_entry * entries)


def factor_work(
    size: FactorSize,
    backend: Backend,
    entries: float = 0.0,
    symmetric: bool = True,
    rank_count: int = 1,
    dissects: bool = False,
) -> FactorWork:
    """For a matrix with so many `entries`."""
    rows, triangles = size.rows, 1 if symmetric else 2

    def count(pair: tuple[float, float]) -> float:
        return pair[0] * rows + pair[1] * triangles * size.nonzeros

    numeric = Work(backend.calls, scattered=count(backend.numeric))
    numeric += triangles * size.flops * backend.flop
    return FactorWork(
        ordering_work(rows, entries) + dissects * ordering_work(rows, entries, dissects),
        max(1.0, rank_count / FULL_SPEED_RANKS) ** 0.5 * numeric,
        Work(backend.calls, streamed=count(backend.solve)),
        count(backend.bytes) + COPIED * triangles / 2 * entries,
    )
