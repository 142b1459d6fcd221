"""A box and a set of terms: quadrature, evaluation matrices and least squares."""
