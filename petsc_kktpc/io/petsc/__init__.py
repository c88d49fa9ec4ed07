"""PETSc's binary files, as problems and as linear systems."""
