"""A function's coordinates in all products of one dictionary for each axis.

With each axis factored as QR, coefficients C have the coordinates Rx C Ryᵀ in an orthonormal basis,
so the error of any coefficients is known exactly.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxquark._util.arrays import along
from jaxquark.axis.dictionary import Dictionary
from jaxquark.frame.indices import Rows
from jaxquark.space import greedy
from jaxquark.space.pruning import Coordinates
from jaxquark.space.system import Factor, System


class Axis(NamedTuple):
    """Elements and their norms, factored with the functions that they are to fit."""

    dictionary: Dictionary
    norms: np.ndarray
    factor: Factor

    @classmethod
    def ordered(
        cls,
        system: System,
        chosen: np.ndarray,
        functions: np.ndarray,
        strengths: np.ndarray,
        damping: np.ndarray | float,
    ) -> "Axis":
        """The chosen columns, with those first that matter most to `functions * strengths`."""
        factor = system.factor(chosen, functions, damping)
        order = greedy.drop(factor._replace(coordinates=factor.coordinates * strengths))[0][::-1]
        chosen = chosen[order]
        return cls(system.dictionary.take(chosen), system.norms[chosen], factor.take(order))


class Products(NamedTuple):
    """The best fit by all products of the axes' elements."""

    axes: tuple[Axis, ...]
    coordinates: Coordinates
    floor: float  # its squared error

    @classmethod
    def of(cls, axes: tuple[Axis, ...], core: np.ndarray) -> "Products":
        """The fit of Σ core[a, b] u_a v_b, where u and v are the axes' orthonormal functions."""
        floor = 0.0
        for n, axis in enumerate(axes):
            floor += np.sum(along(axis.factor.remainder, core, n) ** 2)
            core = along(axis.factor.coordinates, core, n)
        return cls(axes, core, floor)

    @property
    def triangles(self) -> list[np.ndarray]:
        return [axis.factor.triangle for axis in self.axes]

    def solve(self) -> Coordinates:
        """The best coefficients, for elements that are scaled to unit norm."""
        array = self.coordinates
        for n, triangle in enumerate(self.triangles):
            lines = np.moveaxis(array, n, 0)
            solved = scipy.linalg.solve_triangular(triangle, lines.reshape(len(lines), -1))
            array = np.moveaxis(solved.reshape(lines.shape), 0, n)
        return array

    def excess(self, coefficients: Coordinates) -> float:
        """The squared error of some coefficients, beyond the floor."""
        for n, triangle in enumerate(self.triangles):
            coefficients = along(triangle, coefficients, n)
        return float(np.sum((coefficients - self.coordinates) ** 2))

    def terms(self, coefficients: Coordinates, kept: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The rows of the kept products, and their coefficients in the paper's scaling."""
        places = np.nonzero(kept)
        rows = np.stack([axis.dictionary.rows[at] for axis, at in zip(self.axes, places)], axis=1)
        norms = np.prod([axis.norms[at] for axis, at in zip(self.axes, places)], axis=0)
        return rows, coefficients[places] / norms[:, None]
