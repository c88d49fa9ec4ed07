"""The solvers of one matrix: factorisations and multigrid, which PETSc and its libraries make."""
