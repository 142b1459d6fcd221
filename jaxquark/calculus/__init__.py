"""Integrals, roots, extrema, contours, formulas and truncation of results, and their errors."""
