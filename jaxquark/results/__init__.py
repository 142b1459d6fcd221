"""What users get: the approximant, with its calculus, tables and files."""

from jaxquark.results.approximant import Approximant
from jaxquark.results.piecewise import Piecewise

__all__ = ["Approximant", "Piecewise"]
