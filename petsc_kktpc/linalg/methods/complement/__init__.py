"""Solve through either Schur complement, and factor it only when that pays."""
