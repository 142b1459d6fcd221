"""The differential operator on the host: a mesh that resolves it, and its form on any mesh."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxquark._util.arrays import unfold
from jaxquark._util.status import GAVE_UP
from jaxquark.domain.axes import Domain, Warp
from jaxquark.domain.norm import Measure
from jaxquark.elliptic.coefficients import Data, blaming
from jaxquark.elliptic.equation import Datum, Equation, check_elliptic, not_elliptic, ramp_width
from jaxquark.elliptic.form import Form, slope
from jaxquark.elliptic.modes import POINTS, as_fine_as, can_split, coarsest, narrowest, split
from jaxquark.fitting.cell_source import look_at
from jaxquark.fitting.settings import Settings
from jaxquark.poly.quadrature import gauss
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.sampler import Sampler

MAX_CELLS = {1: 256, 2: 128}  # on an axis, by the number of axes; its SVD then takes seconds
# Cells of the box: if the operator needs a Krylov solver, and if a coefficient is rough along a
# curve, where twice the cells on each axis gain only a third of the error.
MAX_COUPLED, MAX_ROUGH = 6400, 2500
FOR_ROUGH = 24  # cells on an axis that follow such a coefficient, before the solution is known
COEFFICIENT_SAMPLES = 600_000
PECLET = 8  # the widest cell in which a flow ends, in widths of its boundary layer
THINNEST = 128  # layer that terms can follow, in widths of the narrowest cell
PHASE = 8  # radians of a wave on the widest cell


class Operator:
    """Its forms are divided by `scale`, so that their coefficients are of order one."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.data = equation, Data(settings)
        self.is_rough, self.scale = False, 1.0
        self._needed: list[tuple[int, np.ndarray, int]] = []
        self._graded: set[tuple[int, float]] = set()
        for datum, (test, trial) in {c: pair for pair, c in equation.coefficients}.items():
            if callable(datum.value):
                self.follow(datum, is_diffusion=test == trial and Measure.SLOPES in test)
        form = self.form(list(map(coarsest, self.domain)))
        self.scale = float(form.size)
        self.coarse = form.mapped(lambda c: c / self.scale)

    @property
    def domain(self) -> Domain:
        return self.data.domain

    def follow(self, datum: Datum, atol: float = 0, is_diffusion: bool = False) -> None:
        """Sample a function, so that meshes have its breaks and no feature of it can hide.

        Diffusion is resolved in its logarithm, as a poor conductor matters as much as a good one.
        """
        if not (variables := datum.variables(len(self.domain))):
            return
        function, own = self.data.function(datum), self.data.settings_for(datum)
        own = own.with_limits(samples=min(own.budget.limits.samples, COEFFICIENT_SAMPLES))
        budget = own.budget

        def logarithm(points: Points, values: Values) -> Values:
            if values.min(initial=1) <= 0:
                raise not_elliptic(function.on_box(points)[values.argmin()])
            return np.log(values)

        with blaming(datum):
            look, finds = look_at(function, own), own.finds_breaks
            sampler = Sampler(
                function, look, budget.limits, finds, logarithm if is_diffusion else None
            )
            atol = (budget.tol if is_diffusion else atol) / sampler.scale
            resolved, _ = sampler.resolve(budget.tol, atol, budget.SAMPLING)
        self.data.adopt_breaks(datum)
        is_rough = resolved.status in GAVE_UP and len(variables) > 1
        self.is_rough |= is_rough
        most = FOR_ROUGH if is_rough else MAX_CELLS[len(self.domain)] // len(variables)
        self._needed += [(n, m, most) for n, m in zip(variables, resolved.interpolant.meshes)]

    def require(self, cells: float) -> None:
        """Give every axis at least so many cells."""
        even = np.linspace(0, 1, 2 ** math.ceil(math.log2(cells)) + 1)
        self._needed += [(axis, even, MAX_CELLS[1]) for axis in range(len(self.domain))]

    def grade(self, axis: int, place: float) -> None:
        """Give an axis cells that shrink toward a ramp, at an end or a break."""
        self._graded.add((axis, place))

    def meshes(self) -> list[np.ndarray]:
        """Meshes for all that has been sampled, for outflow layers, and for waves.

        The last two cannot be left to refinement: without them a solution is wrong everywhere.
        """
        meshes = list(map(coarsest, self.domain))
        for axis, needed, most in self._needed:
            meshes[axis] = as_fine_as(meshes[axis], needed, self.domain[axis], most)
        for axis, place in sorted(self._graded):
            side = self.domain[axis]
            ends = [0, 1] if side.warp is Warp.WRAP and not place else [place]
            while self.affords(meshes):
                mesh = meshes[axis]
                marks = np.isin([mesh[:-1], mesh[1:]], ends).any(axis=0) & can_split(mesh, side)
                if not (marks := marks & (np.diff(mesh) > 4 * ramp_width())).any():
                    break
                meshes[axis] = split(mesh, marks, side)
        while self.coarse.has_convection or self.coarse.reaction.min() < 0:
            marks = list(map(partial(self._too_wide, self.form(meshes)), range(2), meshes))
            finer = list(map(split, meshes, marks, self.domain))
            if not any(map(np.any, marks)) or not self.affords(finer):
                break
            meshes = finer
        return meshes

    def _too_wide(self, form: Form, axis: int, mesh: np.ndarray) -> np.ndarray:
        """A flow has a layer where it meets an end or a break, or where it converges."""

        def by_cell(array: np.ndarray) -> np.ndarray:
            lines = unfold(array, axis)
            return np.broadcast_to(lines, (POINTS * (len(mesh) - 1), len(lines.T))).reshape(
                len(mesh) - 1, POINTS, -1
            )

        side, widths = self.domain[axis], np.diff(mesh)[:, None, None]
        phases = widths * by_cell(np.sqrt(np.maximum(-form.reaction, 0) / form.diffusion(axis)))
        peclet = widths * by_cell(form.convection(axis) / form.diffusion(axis))
        signs = np.sign(peclet)
        before, after = np.r_[signs[:1, 0], signs[:-1, 0]], np.r_[signs[1:, -1], signs[-1:, -1]]
        at_low, at_high = np.isin([mesh[:-1], mesh[1:]], side.edges)[..., None]
        has_layer = at_low & (signs[:, 0] < 0) | at_high & (signs[:, -1] > 0)
        has_layer |= (before > 0) & (after < 0)
        is_wide = (phases > PHASE) | has_layer[:, None] & (abs(peclet) > PECLET)
        return is_wide.any(axis=(1, 2)) & can_split(mesh, side)

    def affords(self, meshes: Sequence[np.ndarray]) -> bool:
        cells = [len(mesh) - 1 for mesh in meshes]
        most = MAX_ROUGH if self.is_rough else np.inf if self.coarse.is_separable else MAX_COUPLED
        return bool(max(cells) <= MAX_CELLS[len(cells)] and np.prod(cells) <= most)

    def form(self, meshes: Sequence[np.ndarray]) -> Form:
        lines = [gauss(mesh, POINTS).points for mesh in meshes]
        form = self.equation.form(self.data, lines)
        check_elliptic(form, self.domain, lines)
        return form.mapped(lambda c: c / self.scale)

    def stabilised(self, form: Form) -> Form:
        """With artificial diffusion where a layer would be thinner than terms can follow."""
        for axis, side in enumerate(self.domain):
            least = abs(form.convection(axis)) * THINNEST * narrowest(side, np.arange(2.0)).max()
            if (lack := np.maximum(least - form.diffusion(axis), 0)).any():
                form = form.plus(slope(axis, form.axes), lack)
        return form
