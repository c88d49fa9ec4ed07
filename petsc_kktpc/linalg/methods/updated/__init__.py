"""Reuse of a seed, which is the factorisation of an earlier matrix."""
