"""The right-hand side, resolved as far as it matters to the solution."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxquark._util.arrays import norms_sq
from jaxquark.elliptic.operator import Operator
from jaxquark.fitting.sampled import look_at
from jaxquark.fitting.settings import Settings
from jaxquark.lowrank.series import CellSeries
from jaxquark.sampling.cells import DEGREE, ByAxis
from jaxquark.sampling.checks import CheckPoints
from jaxquark.sampling.function import Function
from jaxquark.sampling.interpolant import Interpolant
from jaxquark.sampling.sampler import Sampler

EDGE = 0.1  # share of its width from which a cell's error at the boundary counts


class RhsSampler(Sampler):
    """A sampler for the dual of the energy norm. The function need not be square integrable."""

    def __init__(self, function: Function, settings: Settings, operator: Operator) -> None:
        super().__init__(function, look_at(function, settings), settings.budget.limits)
        self.operator = operator
        self.earlier: list[Interpolant] = [self.interpolant]

    def size(self, f: Interpolant) -> float:
        """A bound on the energy norm of the solution."""
        return float(np.sqrt(self._reach(f)[:, 0] ** 2 @ norms_sq(f.coefficients)))

    def weights(self, f: Interpolant) -> ByAxis:
        """An error in a strip moves the solution in proportion to the strip's width."""
        reach, widths = self._reach(f), f.width / np.sqrt(self.operator.stiffness)
        at_edge = (f.low == 0) | (f.low + f.width == 1)
        inner = (
            reach * np.minimum(reach, widths.min(axis=1, keepdims=True)) / self.operator.coercivity
        )
        return np.where(at_edge, np.minimum(inner, (EDGE * widths) ** 2), inner)

    def _reach(self, f: Interpolant) -> Float[np.ndarray, "cells 1"]:
        """How far a load acts: to the boundary, or until the reaction has absorbed it."""
        distances = np.minimum(np.minimum(f.low + f.width, 1 - f.low), 0.5)
        rates = (self.operator.stiffness / distances**2).max(axis=1, keepdims=True)
        return (rates + max(self.operator.mass, 0)) ** -0.5

    def _residuals_sq(self, f: Interpolant, checks: CheckPoints) -> ByAxis:
        """A value counts the less the nearer it is to the boundary, where rhs may be infinite."""
        points = checks.points
        depth = np.minimum(points, 1 - points) / (EDGE * f.width[f.locate(points)])
        extents = checks.extents * np.clip(depth, 1e-30, 1) ** 2
        return super()._residuals_sq(f, checks._replace(extents=extents))

    def _split(self, cuts: np.ndarray, modified: np.ndarray) -> None:
        self.earlier.append(self.interpolant)
        super()._split(cuts, modified)


def load(f: CellSeries, meshes: Sequence[np.ndarray]) -> Float[np.ndarray, "*coordinates 1"]:
    """The exact coordinates of f in the orthonormal Legendre bases of a tensor mesh."""

    def inner_products(axis: int) -> scipy.sparse.sparray:
        mesh, both = meshes[axis], np.union1d(meshes[axis], f.meshes[axis])
        cells = CellSeries.on_meshes([mesh], np.zeros(((len(mesh) - 1) * (DEGREE + 1), 0)))
        return cells.to_mesh(0, both).T @ f.to_mesh(axis, both)

    if f.axes == 1:
        return inner_products(0) @ f.matrix
    count = np.arange(len(f) + 1)
    blocks = scipy.sparse.bsr_array((f.coefficients[..., 0], count[:-1], count))
    return (inner_products(0) @ blocks @ inner_products(1).T).toarray()[..., None]
