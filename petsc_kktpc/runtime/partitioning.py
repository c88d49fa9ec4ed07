"""Cut a distributed graph into one part for each rank, by ParMETIS or PT-Scotch."""

import numpy as np
from petsc4py import PETSc

from .capabilities import has_partitioner
from .matrix import Matrix, Rows
from .parallel import Communicator, fetch


def partitioner(comm: Communicator, local_size: int) -> str | None:
    """The one to use, if there is any. Collective."""
    kind = next(filter(has_partitioner, ("parmetis", "ptscotch")), None)
    return None if comm.any(not local_size) else kind


def partition(comm: Communicator, graph: Rows, is_linked: np.ndarray, kind: str) -> np.ndarray:
    """A rank for each local vertex of a symmetric graph, whose other vertices lose their links."""
    graph = graph.where(graph.spread(is_linked) & fetch(comm, is_linked, graph.columns))
    adjacency = Matrix(comm, graph, graph.count)
    partitioning, owners = PETSc.MatPartitioning().create(comm.petsc), PETSc.IS()
    partitioning.setAdjacency(adjacency.mat)
    partitioning.setType(kind)
    partitioning.apply(owners)
    result = owners.getIndices().astype(np.int32)
    for part in (owners, partitioning, adjacency):
        part.destroy()
    return result
