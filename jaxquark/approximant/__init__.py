"""The approximant: a pytree with its evaluation, tables, calculus and files."""

from jaxquark.approximant.approximant import Approximant

__all__ = ["Approximant"]
