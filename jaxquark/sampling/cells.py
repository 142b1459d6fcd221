"""Interpolation on dyadic cells, and the error that a cell's own samples suggest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxquark._util.arrays import along, norms_sq
from jaxquark.axis.quadrature import legendre, unit_gauss
from jaxquark.lowrank.series import CellSeries, Points, Values

DEGREE = 11  # higher saves samples on smooth functions, and wastes them at singularities
TAIL = 2  # the top degrees that measure the error: one even and one odd

ByAxis = Float[np.ndarray, "cells axes"]


@cache
def nodes(axis: int) -> np.ndarray:
    """Gauss points, stretched a little on later axes so that none lies on a diagonal."""
    return 0.5 + (unit_gauss(DEGREE + 1).points - 0.5) * (1 + axis / 271)


def node_points(low: Points, width: Points) -> Float[np.ndarray, "cells nodes axes"]:
    grid = np.stack(np.meshgrid(*map(nodes, range(low.shape[1])), indexing="ij"), axis=-1)
    return low[:, None] + width[:, None] * grid.reshape(1, -1, low.shape[1])


@dataclass(frozen=True, eq=False)
class Interpolant(CellSeries):
    """The piecewise polynomial through a function's values at the nodes of each cell."""

    values: Inexact[np.ndarray, "cells nodes outputs"]

    @classmethod
    def of(cls, f: Callable[[Points], Values], low: Points, width: Points) -> "Interpolant":
        points, axes = node_points(low, width), low.shape[1]
        values = f(points.reshape(-1, axes)).reshape(*points.shape[:2], -1)
        array = values.reshape(len(low), *[DEGREE + 1] * axes, -1)
        for axis in range(axes):
            array = along(_analysis(axis), array, axis + 1)
        return cls(low, width, (array.T * np.sqrt(width.prod(axis=1))).T, values)

    def split(
        self, f: Callable[[Points], Values], cuts: Bool[np.ndarray, "cells axes"]
    ) -> "Interpolant":
        """Halve cells along the marked axes, and sample the parts."""
        kept = np.sum(cuts, axis=1) == 0
        corners = np.array(list(np.ndindex(*[2] * self.axes)), bool)
        parent, corner = np.nonzero((corners[None] <= cuts[:, None]).all(axis=2) & ~kept[:, None])
        width = self.width[parent] / (1 + cuts[parent])
        new = Interpolant.of(f, self.low[parent] + corners[corner] * width, width)
        names = "low", "width", "coefficients", "values"
        return Interpolant(*(np.r_[getattr(self, n)[kept], getattr(new, n)] for n in names))

    def degrees_sq(self, degrees: range) -> ByAxis:
        """The squared norm of the part of each cell that has these degrees along each axis."""
        parts = (self.coefficients.take(degrees, axis + 1) for axis in range(self.axes))
        return np.stack(list(map(norms_sq, parts)), axis=1)

    @cached_property
    def tails_sq(self) -> ByAxis:
        """The squared error that each cell's top degrees suggest."""
        return self.degrees_sq(range(-TAIL, 0))


@cache
def _analysis(axis: int) -> np.ndarray:
    return np.linalg.inv(legendre(nodes(axis), DEGREE))
