"""The interpolant of a function that is called from the host."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxquark.lowrank.series import CellSeries, Points, Values
from jaxquark.sampling import cells
from jaxquark.sampling.cells import DEGREE, ByAxis


def node_points(low: Points, width: Points) -> Float[np.ndarray, "cells nodes axes"]:
    axes = low.shape[1]
    grid = np.indices([DEGREE + 1] * axes).reshape(axes, -1)
    return np.stack([line[:, at] for line, at in zip(cells.node_lines(low, width), grid)], axis=-1)


@dataclass(frozen=True, eq=False)
class Interpolant(CellSeries):
    """The piecewise polynomial through a function's values at the nodes of each cell."""

    values: Inexact[np.ndarray, "cells nodes outputs"]

    @classmethod
    def of(cls, f: Callable[[Points], Values], low: Points, width: Points) -> "Interpolant":
        points, axes = node_points(low, width), low.shape[1]
        values = f(points.reshape(-1, axes)).reshape(*points.shape[:2], -1)
        blocks = values.reshape(len(low), *[DEGREE + 1] * axes, -1)
        return cls(low, width, cells.interpolate(blocks, width), values)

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

    @cached_property
    def tails_sq(self) -> ByAxis:
        """The squared error that each cell's top degrees suggest."""
        return cells.tails_sq(self.spectra_sq)

    @cached_property
    def spectra_sq(self) -> cells.Spectra:
        return cells.spectra_sq(self.coefficients)
