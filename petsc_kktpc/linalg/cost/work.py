"""Counts of work. Methods count, and machine.py alone turns the counts into seconds."""

from dataclasses import dataclass

ROW = 7  # streamed entries that a row of a product costs, with the vector work around it


@dataclass(frozen=True, slots=True)
class Work:
    """Totals over all ranks. Counts add, and multiply by a number."""

    calls: float = 0.0  # from Python into a library, or reductions
    streamed: float = 0.0  # entries that are read in order, as by a product
    scattered: float = 0.0  # entries that are searched for or moved, as by an ordering
    sparse_flops: float = 0.0  # in loops over indices
    dense_flops: float = 0.0  # in BLAS, in double precision

    def __add__(self, other: "Work") -> "Work":
        return Work(
            self.calls + other.calls,
            self.streamed + other.streamed,
            self.scattered + other.scattered,
            self.sparse_flops + other.sparse_flops,
            self.dense_flops + other.dense_flops,
        )

    def __rmul__(self, times: float) -> "Work":
        counts = self.calls, self.streamed, self.scattered, self.sparse_flops, self.dense_flops
        return Work(*[times * count for count in counts])


CG_ITERATION = Work(calls=4)  # apart from its product


def product(rows: float, entries: float) -> Work:
    """Of a sparse matrix and a vector."""
    return Work(calls=1, streamed=ROW * rows + entries)
