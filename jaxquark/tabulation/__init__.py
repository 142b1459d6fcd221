"""Piecewise polynomials of low degree that stay close to a result."""
