"""Sort the unknowns by their meaning, so that large ones cannot hide errors in small ones."""

from collections.abc import Sequence

import numpy as np

from ...runtime.parallel import Communicator

FIXED = "fixed"
# Diagonal entries within the same so many binary orders are taken to be in the same units.
BINARY_ORDERS = 6


class Fields:
    """The `named` fields or the two blocks, in groups whose unknowns seem to share their units.

    A matrix does not say that its primal unknowns are velocities and temperatures, but their
    diagonal entries differ. `signatures` are other small, non-negative integers that tell unknowns
    apart. Splitting a true field does no harm.

    `diagonal` is positive: that of H, and that of the Schur complement. `row_scale` makes the
    matrix symmetric, as far as one factor for each block can. The `fixed` rows hold only a diagonal
    entry. They make a field of their own, since their values may be in the units of any other.
    """

    def __init__(
        self,
        comm: Communicator,
        is_primal: np.ndarray,
        fixed: np.ndarray,
        diagonal: np.ndarray,
        row_scale: np.ndarray | None = None,
        signatures: Sequence[np.ndarray] = (),
        named: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.comm, self.fixed, self.diagonal = comm, fixed, diagonal
        self.row_scale = 1.0 if row_scale is None else np.abs(row_scale)
        self.is_primal, masks = is_primal, named or {"primal": is_primal, "dual": ~is_primal}
        labels = np.zeros(fixed.size, np.intp)
        for label, mask in enumerate((*masks.values(), fixed)):
            labels[mask] = label
        orders = np.frexp(diagonal)[1] // BINARY_ORDERS * ~fixed
        keys, span = 2 * labels + ~is_primal, 2
        for digits in (orders - int(comm.min(orders.min(initial=0))), *signatures):
            base = int(comm.max(digits.max(initial=0))) + 1
            keys, span = keys * base + digits, span * base
        counts = comm.sum(np.bincount(keys, minlength=(len(masks) + 1) * span))
        used = np.flatnonzero(counts)
        self.groups = (np.cumsum(counts > 0) - 1)[keys]
        self.counts = counts[used].astype(float)
        present, self.field_of = np.unique(used // span, return_inverse=True)
        self.names = [(*masks, FIXED)[label] for label in present]
        self.field_counts = np.bincount(self.field_of, self.counts)
        self.is_fixed = present == len(masks)
        self.is_free = ~self.is_fixed[self.field_of]  # by group, as is the next
        self.is_dual = (used // (span // 2) % 2 == 1) & self.is_free

    def rms(self, *vectors: np.ndarray) -> np.ndarray:
        """For each vector, the root mean square in each group. Collective."""
        squares = [np.bincount(self.groups, v * v, self.counts.size) for v in vectors]
        return np.sqrt(self.comm.sum(np.array(squares, float)) / self.counts)

    def by_field(self, rms: np.ndarray) -> np.ndarray:
        """From the groups' root mean squares, the fields'."""
        return np.sqrt(np.bincount(self.field_of, rms**2 * self.counts) / self.field_counts)

    def mask(self, field: int) -> np.ndarray:
        return (self.field_of == field)[self.groups]
