"""The solvers of H."""
