"""Penalty and barrier systems, H + AᵀD⁻¹A."""
