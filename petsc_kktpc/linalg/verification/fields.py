"""Sort the unknowns by their meaning, so that large ones cannot hide errors in small ones."""

import numpy as np

from ..system.system import System

FIXED = "fixed"
# Diagonal entries within the same so many binary orders are taken to be in the same units.
BINARY_ORDERS = 6


class Fields:
    """The host's fields, in groups whose unknowns seem to share their units.

    A matrix does not say that its primal unknowns are velocities and temperatures, but their
    diagonal entries in H and in S differ, and so may other marks. Splitting a true field does no
    harm. The fixed rows make a field of their own, since their values may be in any other's units.
    """

    def __init__(self, system: System) -> None:
        comm, found = system.comm, system.properties
        is_primal, fixed = system.is_primal, system.fixed
        self.comm, self.is_primal, self.fixed = comm, is_primal, fixed
        self.diagonal = diagonal = found.host_diagonal
        self.row_scale = 1.0 if system.row_scale is None else np.abs(system.row_scale)
        names = system.fields.names
        labels = np.where(fixed, len(names), system.fields.labels).astype(np.intp)
        signatures = found.is_constrained, *(() if system.symmetric else found.lopsidedness)
        orders = np.frexp(diagonal)[1] // BINARY_ORDERS * ~fixed
        keys, span = 2 * labels + ~is_primal, 2
        for digits in (orders - int(comm.min(orders.min(initial=0))), *signatures):
            base = int(comm.max(digits.max(initial=0))) + 1
            keys, span = keys * base + digits, span * base
        counts = comm.sum(np.bincount(keys, minlength=(len(names) + 1) * span))
        used = np.flatnonzero(counts)
        self.groups = (np.cumsum(counts > 0) - 1)[keys]
        self.counts = counts[used].astype(float)
        present, self.field_of = np.unique(used // span, return_inverse=True)
        self.names = [(*names, FIXED)[label] for label in present]
        self.field_counts = np.bincount(self.field_of, self.counts)
        self.is_fixed = present == len(names)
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
