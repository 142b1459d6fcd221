"""Piecewise polynomials on dyadic cells, and their low-rank form."""
