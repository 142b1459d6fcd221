"""The error that a pointwise norm allows a train, from a first look at f and a few searches.

The local norm is met with less than it allows: the size is |f| or the floor, without any medians.
So the floor is to go down to the least median. A train that cannot get there stores a logarithm.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxquark._util.arrays import lengths
from jaxquark._util.precision import TIGHTEST_TOL
from jaxquark.calling.function import Function
from jaxquark.domain.link import Link
from jaxquark.fitting.relative_norm import FARTHER, SMALLEST, Scaling
from jaxquark.fitting.settings import Settings
from jaxquark.frame.parameters import with_deep_cells
from jaxquark.pointwise.bisection import FAINT
from jaxquark.pointwise.poles import PROBES, UNBOUNDED
from jaxquark.pointwise.tolerance import BULK, Slack
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.pattern_search import climb
from jaxquark.sampling.probes import TOUCHING
from jaxquark.sampling.residual_norms import ToleranceFactors
from jaxquark.sampling.sizes import BLOCKS, PER_BLOCK, ByOutput, Extremes, SizeBounds

STARTS = 4  # outputs whose extreme values are searched for
WIDE = 1e-3  # of the ceiling: for a lower floor a logarithm is tried first
# By the bits of the mode, times the tightest tolerance: the least error that a floor aims at.
ABOVE_ROUNDING = {32: 4, 64: 100}
NOISE_POINTS = 1024  # of the look, at which the errors of the parts of a formula are read
CORE = 64  # floats over tol: nearer to a pole, rounding a point changes f by more than is allowed
GRADING = 2.0 ** -np.arange(1, 101)  # distances from a side, at which the rise to a pole is noted


class TrainTolerance:
    """Sizes have a column for each output, or in the maximum norm one for their length.

    Errors are in units of `highest`, which the ceiling allows. A floor is a share of that.
    """

    def __init__(
        self,
        function: Function,
        values: Callable[[Points], Values],
        settings: Settings,
        look: CheckPoints,
        slack: Slack | None,
    ) -> None:
        self._function, self._values, self._settings = function, values, settings
        self.tol, self.norm = settings.budget.tol, settings.norm.of_sum
        self.lengths, self.is_complex = settings.norm.lengths, np.iscomplexobj(look.values)
        even = self.lengths(look.values[(look.extents == 1).all(axis=1)])
        even = even if len(even) else self.lengths(look.values)
        usual = np.maximum(even.max(axis=0), SMALLEST)
        self.look = look
        peaks = self._climbed(lambda values: self.lengths(values) / usual)
        self._lows = self._climbed(lambda values: usual / (self.lengths(values) + SMALLEST * usual))
        self.extremes = np.r_[peaks, self._lows]  # a singular point is often among them
        moduli, known = self.lengths(self.look.values), self.look.values
        poles = peaks[self._are_poles(peaks, usual)] if self.norm.has_floor else peaks[:0]
        farthest = known[abs(known - known[0]).argmax(axis=0), np.arange(known.shape[1])]
        spread = self.lengths(known - farthest).max(axis=0)
        self.largest, self.has_poles = moduli.max(axis=0), len(poles) > 0
        seen = Extremes(
            self.largest, spread, lengths(moduli).max(), np.quantile(even, BULK, axis=0)
        )
        bounds = SizeBounds.of(self.norm, seen, self.tol, settings.budget.precision.dtype)
        self.top, self.ceiling, _ = bounds.beside_poles(seen.size) if len(poles) else bounds
        self.sizes = seen.size if len(poles) else self.largest  # of f as a whole
        bits = settings.budget.precision.bits
        self._rounding = ABOVE_ROUNDING[bits] * TIGHTEST_TOL[bits] * self.sizes
        if self.norm.has_floor:  # a train loses more of an offset than a tree does
            self.ceiling = np.maximum(
                self.ceiling, np.minimum(self._rounding / self.tol, self.sizes)
            )
        self._slack, self._least = slack, np.full_like(usual, settings.budget.atol)
        if slack:  # as far as it is not in proportion to f
            noise = slack(points := look.points[:: -(-len(look.points) // NOISE_POINTS)])
            noise = noise * (noise > self.tol * abs(values(points)))
            self._least = np.maximum(self._least, np.quantile(noise, BULK, axis=0))
        self.highest = np.maximum(self.tol * self.ceiling, np.maximum(self._least, SMALLEST))
        level = settings.budget.limits.level
        self.level = level if self.has_poles else with_deep_cells(level)
        self.factors = [self._rises(n, t) for n, t in enumerate(poles.T)] if len(poles) else []

    def allowed(self, scaled: Values, floor: float) -> ByOutput:
        """The error where f has these values, both in units of `highest`."""
        return np.maximum(
            self.tol * np.minimum(self.lengths(scaled), self.top / self.highest), floor
        )

    def slack(self, points: Points) -> ByOutput | float:
        """The error below which it is of no use to go."""
        return self._slack(points) / self.highest if self._slack else 0

    def beside_poles(self, points: Points) -> ByOutput:
        """How far the floor rises toward a side with a pole, as f does."""
        factors = (own.at(t) for own, t in zip(self.factors, points.T))
        return math.prod(factors, start=np.ones(len(points)))[:, None]

    def finest(self, points: Points) -> Points:
        """The narrowest cells that are of use. At a pole, rounding a point sets a limit."""
        origins = np.array([abs(side.origin) for side in self._function.domain])
        core = CORE * np.finfo(float).eps * (origins + points) / (self.tol or 1)
        return np.maximum(core * self.has_poles, 2.0**-self.level)

    def least_floor(self) -> tuple[float, Scaling | None]:
        """The floor below which none matters or helps, and a logarithm if that may do better."""
        if not self.norm.has_floor:
            return 1, None
        wanted = np.maximum(self.tol * self._least_medians(), self._least) / self.highest
        wanted, lowest = np.where(self.largest > 0, wanted, 1), self._rounding / self.highest
        floors = np.minimum(np.maximum(wanted, lowest), 1)
        is_wide = wanted < np.clip(lowest, WIDE, 1 / BLOCKS)
        return float(floors.min()), self._logarithm(is_wide, floors) if is_wide.any() else None

    def _climbed(self, score: Callable[[Values], ByOutput]) -> Points:
        """The maxima of some outputs' scores. They join the look."""
        scores = score(self.look.values)
        starts = self.look.take(
            np.unique(scores.argmax(axis=0)[np.argsort(-scores.max(0))[:STARTS]])
        )
        starts = starts._replace(
            extents=np.where(abs(starts.points - 0.5) < 0.5 - TOUCHING, starts.extents / 4, 1)
        )
        available = min(self._available() // 10, len(self.look.points))
        domain = self._function.domain
        found = climb(self._values, lambda _, v: score(v).max(axis=1), starts, domain, available)
        self.look = self.look.join(found)
        self.is_complex |= np.iscomplexobj(found.values)
        return found.points

    def _available(self) -> int:
        return self._settings.budget.limits.samples - self._function.samples

    def _beside(self, points: Points, steps: np.ndarray) -> Values:
        """The values so many margins further inside, by step and point."""
        margins = np.array([side.margin for side in self._function.domain])
        inward = margins * np.sign(0.51 - points) * (1 + lattice(2, len(margins))[1])
        moved = points + np.multiply.outer(steps, inward)
        return self._values(moved.reshape(-1, len(margins))).reshape(*moved.shape[:2], -1)

    def _are_poles(self, peaks: Points, usual: ByOutput) -> np.ndarray:
        """Whether f changes ever faster toward each point, or as fast."""
        changes = abs(np.diff(self._beside(peaks, PROBES), axis=0))
        grows = (changes[:-1] >= UNBOUNDED * changes[1:]).all(axis=0) & (
            changes[-1] > FAINT * usual
        )
        is_far = np.isinf(self._function.domain) & (abs(peaks[..., None] - [0, 1]) < 1e-9)
        return grows.any(axis=1) & ~is_far.any(axis=(1, 2))

    def _rises(self, axis: int, poles: np.ndarray) -> ToleranceFactors:
        """The size of f over the ceiling along an axis, as far as two lines share it."""
        places = np.add.outer(np.r_[0, 1, poles], np.r_[-GRADING, GRADING])
        mesh, axes = np.unique(places.clip(0, 1)), np.arange(self._settings.axes)
        middles, lines = (mesh[1:] + mesh[:-1]) / 2, 0.1 + 0.8 * lattice(2, len(axes))
        values = (self._values(np.where(axes == axis, middles[:, None], line)) for line in lines)
        sizes = np.min([self.tol * abs(own) / self.highest for own in values], axis=(0, 2))
        return ToleranceFactors(mesh, np.maximum(sizes, 1))

    def _least_medians(self) -> ByOutput:
        """For each output, the least size around a few points where f is small."""
        points, _, values = self.look
        moduli, axes = abs(values), self._settings.axes
        order = np.argsort(moduli.min(axis=0) / np.maximum(self.ceiling, SMALLEST))
        lowest = np.unique(moduli.argmin(axis=0)[order[: STARTS * STARTS]])
        low, high = ((points[lowest, None] + s / BLOCKS).clip(0, 1) for s in (-1, 1))
        near = (low + (high - low) * lattice(2 * PER_BLOCK, axes)).reshape(-1, axes)
        if len(near) > self._available() // 10:
            return self.ceiling
        around = abs(self._values(near)).reshape(len(lowest), -1, values.shape[1])
        return np.maximum(np.median(around, axis=1), moduli[lowest]).min(axis=0)

    def _logarithm(self, is_wide: np.ndarray, floors: ByOutput) -> Scaling | None:
        """That for outputs of a wide range without roots. Any others are shifted far from zero."""
        if self.is_complex or self.has_poles or not self.largest.all():
            return None
        signs = np.where(self.look.values.max(axis=0) > 0, 1, -1)
        is_clear = (signs * self.look.values).min(axis=0) > SMALLEST
        if not is_clear[is_wide].all():
            return None
        there, beside = signs * self._beside(self._lows, np.array([0, FARTHER]))
        if self.is_complex or not (2 * there > beside.clip(SMALLEST))[:, is_wide].all():
            return None
        shifts, allowed = 2 * self.largest * ~is_wide, floors * self.highest / self.tol
        units = np.where(is_wide, self.top / self.largest, allowed / (3 * self.largest))
        return Scaling(Link.of(signs, -signs * shifts), float(units.min()))
