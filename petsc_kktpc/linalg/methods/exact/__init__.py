"""The exact constraint preconditioner."""
