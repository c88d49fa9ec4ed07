"""Preconditioners for the 3×3 systems of interior-point methods."""
