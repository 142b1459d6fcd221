"""What users get: the approximant, with its calculus, tables and files."""

from jaxquark.results.approximant import Approximant

__all__ = ["Approximant"]
