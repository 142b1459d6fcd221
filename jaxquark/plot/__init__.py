"""Pictures of approximants and trees. They need matplotlib, which is imported on first use.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from jaxquark.plot._decay import coefficients, convergence
from jaxquark.plot._tree import tree
from jaxquark.plot._values import error, function, slices

__all__ = ["coefficients", "convergence", "error", "function", "slices", "tree"]
