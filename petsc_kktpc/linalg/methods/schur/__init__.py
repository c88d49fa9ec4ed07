"""What stands in for the Schur complement S = A H⁻¹ Aᵀ + C, from the matrix alone."""
