"""The interpolant of a function that is called from the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxquark.formats.cells import halved
from jaxquark.frame.parameters import on_grid_of_breaks
from jaxquark.lowrank.series import CellSeries, Points, Values, grid_points, tensor_cells
from jaxquark.sampling import cells
from jaxquark.sampling.cells import DEGREE, ByAxis
from jaxquark.tree.functionals import modified_errors


def node_points(low: Points, width: Points) -> Float[np.ndarray, "cells nodes axes"]:
    axes = low.shape[1]
    return grid_points(cells.node_lines(low, width)).reshape(len(low), (DEGREE + 1) ** axes, axes)


def _halves(low: Points, width: Points, axis: int) -> tuple[Points, Points]:
    """Beside a break a cell is not dyadic. Its middle is then rounded, so that edges stay exact."""
    lows, widths = halved(low, width, np.full(len(low), axis))
    step = on_grid_of_breaks(widths[::2, axis])
    lows[1::2, axis] = low[:, axis] + step
    widths[::2, axis], widths[1::2, axis] = step, width[:, axis] - step
    return lows, widths


@dataclass(frozen=True, eq=False)
class Interpolant(CellSeries):
    """The piecewise polynomial through a function's values at the nodes of each cell."""

    values: Inexact[np.ndarray, "cells nodes outputs"]
    inherited: Float[np.ndarray, " cells"]  # the root of the modified error ẽ of each cell's parent

    @classmethod
    def of(
        cls, f: Callable[[Points], Values], low: Points, width: Points, inherited: Any = np.inf
    ) -> "Interpolant":
        points, axes = node_points(low, width), low.shape[1]
        values = f(points.reshape(-1, axes)).reshape(*points.shape[:2], -1)
        coefficients = cells.interpolate(values.reshape(len(low), *[DEGREE + 1] * axes, -1), width)
        return cls(low, width, coefficients, values, np.broadcast_to(inherited, len(low)))

    @classmethod
    def on_grid(cls, f: Callable[[Points], Values], meshes: Sequence[np.ndarray]) -> "Interpolant":
        """On the cells of a tensor mesh."""
        return cls.of(f, *tensor_cells(meshes))

    def modified_errors(self, errors: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        """The root of each cell's ẽ, given its error."""
        return modified_errors(errors, self.inherited, depth=-np.log2(self.volume))

    def split(
        self,
        f: Callable[[Points], Values],
        cuts: Bool[np.ndarray, "cells axes"],
        modified: np.ndarray,
    ) -> "Interpolant":
        """Halve cells along each marked axis in turn, and sample the last halves."""
        kept = ~cuts.any(axis=1)
        parent, low, width = np.flatnonzero(~kept), self.low[~kept], self.width[~kept]
        for axis in range(self.axes):
            cut = cuts[parent, axis]
            halves = *_halves(low[cut], width[cut], axis), parent[cut].repeat(2)
            low, width, parent = (
                np.r_[old[~cut], new] for old, new in zip((low, width, parent), halves)
            )
        new = Interpolant.of(f, low, width, modified[parent])
        names = (field.name for field in fields(self))
        return Interpolant(*(np.r_[getattr(self, n)[kept], getattr(new, n)] for n in names))

    @cached_property
    def tails_sq(self) -> ByAxis:
        """The squared error that each cell's top degrees suggest."""
        return cells.tails_sq(self.spectra_sq)

    @cached_property
    def spectra_sq(self) -> cells.Spectra:
        return cells.spectra_sq(self.coefficients)
