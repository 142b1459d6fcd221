"""The right-hand side and the fluxes, resolved as far as they matter to the solution."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxquark._util.arrays import first_rows, norms_sq
from jaxquark.elliptic.coefficients import blaming
from jaxquark.elliptic.equation import Datum
from jaxquark.elliptic.form import Fields
from jaxquark.elliptic.modes import POINTS, analysis, cellwise
from jaxquark.elliptic.operator import Operator
from jaxquark.fitting.cell_source import look_at
from jaxquark.fitting.settings import Budget
from jaxquark.formats.partition import DEGREE
from jaxquark.poly.series import CellSeries, overlaps, restriction
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.interpolants import ByAxis, Interpolant
from jaxquark.sampling.sampler import Resolved, Sampler

# The share of its width from which a cell's error at a Dirichlet side counts. With it, estimates
# for the solutions x^0.55 to x^0.8 are within a factor 2 of the truth.
EDGE = 0.04
AGAIN = 1.5  # sampling has so much to spare that it goes on only for an error so many times smaller
MOST_BREAKS = 8  # on an axis. A load is exact without them, and more cost more than they save


class Load(Sampler):
    """A sampler for the dual of the energy norm. The function need not be square integrable.

    The norm is bounded by that of the least coefficients.
    """

    def __init__(self, datum: Datum, operator: Operator) -> None:
        self._datum, self._operator = datum, operator
        function, settings = operator.data.function(datum), operator.data.settings_for(datum)
        with blaming(datum):
            super().__init__(
                function, look_at(function, settings), settings.budget.limits, settings.finds_breaks
            )
        form = operator.coarse
        self._stiffness = np.array(
            [np.min(form.diffusion(n) * (1 - form.correlation())) for n in range(form.axes)]
        )
        self._mass, self._given = (
            max(form.reaction.min(), 0),
            np.array(operator.equation.given_ends),
        )
        self._unit = self.scale / operator.scale
        if datum.side:
            self._stiffness, self._mass = self._stiffness.min(keepdims=True), 0
            self._given = np.zeros((1, 2), bool)
            self._unit /= operator.domain[datum.side[0]].width
        self.height = np.abs(self.seen.values).max() * self._unit  # about that of the response
        self._earlier: list[Interpolant] = [self.interpolant]
        self._resolved, self._met = Resolved(self.interpolant), np.inf

    def resolve_to(self, tol: float, error: float) -> Resolved:
        """Sample to a share of its own norm, or to what causes this error in the solution."""
        if not callable(self._datum.value) or (not tol and error >= self._met / AGAIN):
            return self._resolved
        with blaming(self._datum):
            self._resolved, _ = self.resolve(
                tol, error / self._unit if self.height else 1, Budget.SAMPLING
            )
        self._met = np.inf if tol else error
        self._operator.data.adopt_breaks(self._datum, MOST_BREAKS)
        return self._resolved

    def bound(self, resolved: Resolved) -> float:
        """On the error that an interpolant causes in the solution."""
        return max(resolved.error, resolved.hidden_error) * self._unit

    def coarser(self) -> Interpolant:
        """The earlier interpolant with about a third of the cells."""
        return min(self._earlier, key=lambda f: abs(np.log(3 * len(f) / len(self.interpolant))))

    def on(self, meshes: Sequence[np.ndarray], f: CellSeries, unit: float) -> Fields:
        """The field that an interpolant adds to the fluxes, for a solution in these units."""
        datum, axes = self._datum, len(meshes)
        variables = datum.variables(axes)
        field = _projected(f, [meshes[n] for n in variables]) if variables else f(np.c_[0.5])[0]
        field = field * (self._unit / unit if self.height else 0)
        if datum.side:
            axis, end = datum.side
            field = np.stack([field * (end == 0), field * (end == 1)], axis)
        return {datum.measures(axes): field}

    def size(self, f: Interpolant) -> float:
        """A bound on the energy norm of the solution."""
        return float(np.sqrt(self._reach(f)[:, 0] ** 2 @ norms_sq(f.coefficients)))

    def weights(self, f: Interpolant) -> ByAxis:
        """An error in a strip moves the solution in proportion to the strip's width."""
        reach, widths = self._reach(f), f.width / np.sqrt(self._stiffness)
        inner = reach * np.minimum(reach, widths.min(axis=1, keepdims=True))
        at_edge = self._distances(f.low, f.low + f.width) == 0
        return np.where(at_edge, np.minimum(inner, (EDGE * widths) ** 2), inner)

    def _distances(self, low: ByAxis, high: ByAxis) -> ByAxis:
        """From the Dirichlet sides, along each axis; infinite where there are none."""
        lower, upper = np.where(self._given, 0, np.inf).T
        return np.minimum(low + lower, 1 - high + upper)

    def _reach(self, f: Interpolant) -> Float[np.ndarray, "cells 1"]:
        """How far a load acts: to a Dirichlet side, or until the reaction has absorbed it."""
        farthest = np.where(self._given.all(axis=1), 0.5, np.inf)
        distances = np.minimum(self._distances(f.low + f.width, f.low), farthest)
        rates = (self._stiffness / distances**2).max(axis=1, keepdims=True)
        return (np.maximum(rates, self._stiffness.min()) + self._mass) ** -0.5

    def _residuals_sq(self, f: Interpolant, checks: CheckPoints) -> ByAxis:
        """A value counts for less near a Dirichlet side, where it may be infinite."""
        points = checks.points
        depth = self._distances(points, points) / (EDGE * f.width[f.locate(points)])
        extents = checks.extents * np.clip(depth, 1e-30, 1) ** 2
        return super()._residuals_sq(f, checks._replace(extents=extents))

    def _split(self, cuts: np.ndarray, modified: np.ndarray) -> None:
        self._earlier.append(self.interpolant)
        super()._split(cuts, modified)


def _projected(f: CellSeries, meshes: Sequence[np.ndarray]) -> Float[np.ndarray, "*points 1"]:
    """The exact L2 projection of f on the polynomials of a tensor mesh, as a field."""

    def inner_products(axis: int) -> scipy.sparse.sparray:
        """Each cell's Legendre polynomials, with those of f's cells along this axis."""
        mesh, low, width = meshes[axis], f.low[:, axis], f.width[:, axis]
        own, cell = overlaps(mesh, low, width)
        start = np.maximum(low[own], mesh[cell])
        size = np.minimum((low + width)[own], mesh[cell + 1]) - start
        first, which = first_rows(np.c_[low[own], width[own], cell])
        theirs, ours = (
            restriction(((start - a) / w)[first], (size / w)[first], DEGREE)
            for a, w in ((low[own], width[own]), (mesh[cell], np.diff(mesh)[cell]))
        )
        blocks = (theirs.swapaxes(1, 2) @ ours)[which]
        starts = np.searchsorted(own, np.arange(len(f) + 1))
        shape = POINTS * len(f), POINTS * (len(mesh) - 1)
        return scipy.sparse.bsr_array((blocks, cell, starts), shape).T

    if f.axes == 1:
        return cellwise(analysis().T, inner_products(0) @ f.matrix, 0)
    count = np.arange(len(f) + 1)
    blocks = scipy.sparse.bsr_array((f.coefficients[..., 0], count[:-1], count))
    coordinates = (inner_products(0) @ blocks @ inner_products(1).T).toarray()[..., None]
    return cellwise(analysis().T, cellwise(analysis().T, coordinates, 0), 1)
