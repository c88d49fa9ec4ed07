"""What work costs, and how much memory there is. `benchmarks.saddle.prices` refits the rates."""

from ...limits import factor_memory
from ...runtime.parallel import Communicator
from .work import Work

# Seconds for one of each count, on one core. Decisions depend only on their ratios.
RATES = Work(calls=5e-6, streamed=6e-10, scattered=1e-8, sparse_flops=6e-10, dense_flops=1.7e-11)
SPARE = 0.3  # of the memory, for Krylov vectors and for errors of the forecast


def seconds(work: Work) -> float:
    return (
        RATES.calls * work.calls
        + RATES.streamed * work.streamed
        + RATES.scattered * work.scattered
        + RATES.sparse_flops * work.sparse_flops
        + RATES.dense_flops * work.dense_flops
    )


def memory_budget(comm: Communicator) -> float:
    """The bytes that a preconditioner may take on each rank. Collective."""
    return (1 - SPARE) * float(comm.min(factor_memory(comm.on_this_node())))
