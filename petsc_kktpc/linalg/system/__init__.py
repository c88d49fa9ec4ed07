"""The matrix K = [H Aᵀ; A −C]: reading it, its blocks and fields, and what is measured of it."""
