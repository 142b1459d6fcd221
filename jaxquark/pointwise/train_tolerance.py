"""The error that a pointwise norm allows a train, from a first look at f and a few searches.

The local norm is met with less than it allows: the size is |f| or the floor, without any medians.
So the floor is to go down to the least median. A train that cannot get there stores a logarithm.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxquark._util.arrays import lengths, real_columns
from jaxquark._util.precision import TIGHTEST_TOL
from jaxquark.domain.link import Link
from jaxquark.fitting.relative_norm import FARTHER, SMALLEST, Scaling
from jaxquark.fitting.settings import LARGEST, MANY_RESOLUTION, Settings
from jaxquark.frame.parameters import MAX_LEVEL, with_deep_cells
from jaxquark.pointwise.bisection import FAINT
from jaxquark.pointwise.poles import PROBES, UNBOUNDED
from jaxquark.pointwise.tolerance import BULK, Slack
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points, Values
from jaxquark.sampling import probes
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.cross import as_columns
from jaxquark.sampling.fibres import Memo, OutOfSamples
from jaxquark.sampling.pattern_search import climb
from jaxquark.sampling.residual_norms import ToleranceFactors
from jaxquark.sampling.sampler import Transform
from jaxquark.sampling.sizes import BLOCKS, PER_BLOCK, ByOutput, Extremes, SizeBounds

STARTS = 4  # outputs whose extreme values are searched for
HIGHER = 4  # times the largest value that was known, from where the tolerance is set anew
WIDE = 1 / 256  # of the ceiling: for a lower floor a logarithm may do better
# By the bits of the mode, times the tightest tolerance: the least error that a floor aims at.
ABOVE_ROUNDING = {32: 4, 64: 100}
NOISE_POINTS = 1024  # of the look, at which the errors of the parts of a formula are read
CORE = 64  # floats over tol: nearer to a pole, rounding a point changes f by more than is allowed
HOLE = 128  # times that: in a smaller hole a patch would come nearer
WIDEST = 2.0**-12  # of a core, however tight tol is


class Logarithm(NamedTuple):
    """How a train would store one."""

    scaling: Scaling
    units: ByOutput  # the error in it that makes a relative one of 1; the scaling has the least
    floor: ByOutput
    is_needed: bool  # whether rounding keeps a plain sum far from that


class TrainTolerance:
    """Sizes have a column for each output, or in the maximum norm one for their length.

    Errors are in units of `highest`, which the ceiling allows. A floor is a share of that.
    """

    def __init__(
        self,
        memo: Memo,
        transform: Transform,
        settings: Settings,
        look: CheckPoints,
        slack: Slack | None,
    ) -> None:
        self._memo, self._transform, self._slack, budget = memo, transform, slack, settings.budget
        self.settings, self.tol, self.norm = settings, budget.tol, settings.norm.of_sum
        self.look = look._replace(values=transform(look.points, look.values))
        judged, is_even = settings.norm.lengths, (look.extents == 1).all(axis=1)
        even = judged(self.look.values[is_even if is_even.any() else slice(None)])
        usual = np.maximum(even.max(axis=0), SMALLEST)
        peaks = self._climbed(lambda values: judged(values) / usual)
        self._lows = self._climbed(lambda values: usual / (judged(values) + SMALLEST * usual))
        self.extremes = np.r_[peaks, self._lows]  # a singular point is often among them
        poles = peaks[:0]
        with suppress(OutOfSamples):
            poles = peaks[self._are_poles(peaks, usual)] if self.norm.has_floor else poles
        values, self.has_poles = self.look.values, len(poles) > 0
        self.is_complex, self.largest = np.iscomplexobj(values), judged(values).max(axis=0)
        farthest = values[abs(values - values[0]).argmax(axis=0), np.arange(values.shape[1])]
        spread, longest = judged(values - farthest).max(axis=0), lengths(abs(values)).max()
        seen = Extremes(self.largest, spread, longest, np.quantile(even, BULK, axis=0))
        bounds = SizeBounds.of(self.norm, seen, self.tol, budget.precision.dtype)
        self._top, ceiling, _ = bounds.beside_poles(seen.size) if self.has_poles else bounds
        self.sizes = seen.size if self.has_poles else self.largest  # of f as a whole
        bits = budget.precision.bits
        self._rounding = ABOVE_ROUNDING[bits] * TIGHTEST_TOL[bits] * self.sizes
        if self.norm.has_floor:  # a train loses more of an offset than a tree does
            ceiling = np.maximum(ceiling, np.minimum(self._rounding / self.tol, self.sizes))
        self._least = np.maximum(budget.atol, self._noise())
        self.highest = np.maximum(self.tol * ceiling, np.maximum(self._least, SMALLEST))
        self.level = with_deep_cells(budget.limits.level)
        self.slabs = np.zeros((0, settings.axes, 2))  # the cores of poles along whole sides
        self.factors: list[ToleranceFactors] = []  # by which the floor rises along each axis
        with suppress(OutOfSamples):
            self.slabs = self._slabs(poles, usual) if self.has_poles else self.slabs
            self.factors = [self._rises(n) for n in range(settings.axes) if len(self.slabs)]

    @property
    def is_frugal(self) -> bool:
        return self.settings.resolution < MANY_RESOLUTION

    @property
    def least_floor(self) -> float:
        """That below which no floor matters or helps."""
        return float(self._floors.min())

    def columns(self, points: Points, values: Values) -> np.ndarray:
        """Values of f as real numbers in these units. Far larger ones are a `Surprise`."""
        scaled = self._transform(points, values) / self.highest
        most: Any = np.maximum(HIGHER * self.largest / self.highest, 1)
        most = np.inf if self.has_poles or not self.tol else most
        return as_columns(points, values, scaled, self.is_complex, most).clip(-LARGEST, LARGEST)

    def lengths_of(self, columns: np.ndarray) -> ByOutput:
        """What is judged of real columns."""
        values = real_columns(columns).view(complex) if self.is_complex else columns
        return self.settings.norm.lengths(values)

    def allowed(self, columns: np.ndarray, floor: Any) -> ByOutput:
        """The error where f has these values."""
        sizes = np.minimum(self.lengths_of(columns), self._top / self.highest)
        return np.maximum(self.tol * sizes, floor)

    def allowed_at(self, points: Points, columns: np.ndarray, floor: Any) -> ByOutput:
        """The same, with what a pole or the parts of a formula excuse at these points."""
        slack = self._slack(points) / self.highest if self._slack else 0
        return np.maximum(self.allowed(columns, floor * self.beside_poles(points)), slack)

    def beside_poles(self, points: Points) -> ByOutput:
        """How far the floor rises toward a side with a pole, as f does."""
        factors = (own.at(t) for own, t in zip(self.factors, points.T))
        return math.prod(factors, start=np.ones(len(points)))[:, None]

    def is_core(self, box: np.ndarray) -> bool:
        """Whether it is so near to a pole that f is taken for a constant there."""
        return self.has_poles and bool(np.any(np.diff(box)[:, 0] < HOLE * self._radii(box[:, 1])))

    def outside_slabs(self, points: Points) -> Points:
        """The nearest points, so that f stays bounded and continuous."""
        points = points.copy()
        for slab in self.slabs:
            t, (low, high) = points[:, axis := np.diff(slab).argmin()], slab[axis]
            is_upper = (low == 0) | (high < 1) & (2 * t > low + high)
            t[:] = np.where((t >= low) & (t <= high), np.where(is_upper, high, low), t)
        return points

    def logarithm(self) -> Logarithm | None:
        """That for outputs of a wide range without roots. Any others are shifted far from zero."""
        is_wide, values = self._wanted < WIDE, self.look.values
        if self.is_complex or self.has_poles or not (is_wide.any() and self.largest.all()):
            return None
        signs = np.where(values.max(axis=0) > 0, 1, -1)
        least = (signs * values).min(axis=0)
        if (least <= SMALLEST)[is_wide].any() or self._memo.available < 100:
            return None
        there, beside = abs(self._beside(self._lows, np.array([0, FARTHER])))
        if (2 * there < beside)[:, is_wide].any():
            return None
        is_shifted = ~is_wide & (least < self.largest * WIDE)
        floors = np.where(
            is_shifted, self._floors * self.highest / self.tol, np.minimum(least, self._top)
        )
        shifts = 2 * self.largest * is_shifted
        units = np.where(is_shifted, floors, self._top) / (self.largest + shifts)
        is_needed = bool(np.any(self._wanted < self._floors / HIGHER))
        return Logarithm(
            Scaling(Link.of(signs, -signs * shifts), float(units.min())), units, floors, is_needed
        )

    @cached_property
    def _wanted(self) -> ByOutput:
        """The floor of each output, if rounding did not matter."""
        wanted = np.ones_like(self.highest)
        with suppress(OutOfSamples):
            if self.norm.has_floor:
                wanted = np.maximum(self.tol * self._least_medians(), self._least) / self.highest
        return np.where(self.largest > 0, wanted, 1)

    @property
    def _floors(self) -> ByOutput:
        return np.minimum(np.maximum(self._wanted, self._rounding / self.highest), 1)

    def _values(self, points: Points) -> Values:
        return self._transform(points, self._memo(points))

    def _noise(self) -> ByOutput | float:
        """What the parts of a formula bring on most of the box, unless it is in proportion to f."""
        if not self._slack:
            return 0
        points, _, values = (a[:: -(-len(a) // NOISE_POINTS)] for a in self.look)
        noise = self._slack(points)
        return np.quantile(noise * (noise > self.tol * abs(values)), BULK, axis=0)

    def _climbed(self, score: Callable[[Values], ByOutput]) -> Points:
        """The maxima of some outputs' scores, which join the look. A corner may move to another."""
        scores, domain = score(self.look.values), self._memo.function.domain
        highest = scores.argmax(axis=0)[np.argsort(-scores.max(axis=0))[:STARTS]]
        starts = self.look.take(np.unique(highest))
        reach = np.where(abs(starts.points - 0.5) < 0.5 - probes.TOUCHING, starts.extents / 4, 1)
        starts, available = starts._replace(extents=reach), self._memo.available // 10
        available = min(available, len(self.look.points))
        found = climb(self._values, lambda _, v: score(v).max(axis=1), starts, domain, available)
        self.look = self.look.join(found._replace(extents=np.minimum(reach, 1 / 4)))
        return found.points

    def _beside(self, points: Points, steps: np.ndarray) -> Values:
        """The values so many margins further inside, by step and point."""
        margins = np.array([side.margin for side in self._memo.function.domain])
        inward = margins * np.sign(0.51 - points) * (1 + lattice(2, len(margins))[1])
        moved = points + np.multiply.outer(steps, inward)
        return self._values(moved.reshape(-1, len(margins))).reshape(*moved.shape[:2], -1)

    def _are_poles(self, peaks: Points, usual: ByOutput) -> np.ndarray:
        """Whether f changes ever faster toward each point, or as fast."""
        changes = abs(np.diff(self._beside(peaks, PROBES), axis=0))
        grows = (changes[:-1] >= UNBOUNDED * changes[1:]).all(axis=0)
        is_far = np.isinf(self._memo.function.domain) & (abs(peaks[..., None] - [0, 1]) < 1e-9)
        return (grows & (changes[-1] > FAINT * usual)).any(axis=1) & ~is_far.any(axis=(1, 2))

    def _radii(self, points: Points) -> Points:
        """Powers of two within which rounding a point changes f too much beside a pole."""
        origins = np.array([abs(side.origin) for side in self._memo.function.domain])
        radii = CORE * np.finfo(float).eps * (origins + points) / self.tol
        return np.clip(
            2 ** np.ceil(np.log2(radii)), 2.0**-self.settings.budget.limits.level, WIDEST
        )

    def _lines(self, axis: int, t: np.ndarray) -> list[Points]:
        """Points with these coordinates on two lines in general position."""
        axes = np.arange(self.settings.axes)
        return [np.where(axes == axis, t[:, None], p) for p in 0.1 + 0.8 * lattice(2, len(axes))]

    def _slabs(self, poles: Points, usual: ByOutput) -> np.ndarray:
        """Those on the boundary or through some poles, wherever both lines have a pole."""
        found, ends = [], probes.ends(self._memo.function.domain, None)
        for axis, own in enumerate(poles.T):
            places = np.union1d(ends[:, axis], own.clip(*ends[:, axis]))
            lines = self._lines(axis, places)
            for point in lines[0][np.all([self._are_poles(line, usual) for line in lines], axis=0)]:
                t = point[axis] if np.all(point[axis] != ends[:, axis]) else round(point[axis])
                slab, radius = np.tile([0.0, 1], (len(point), 1)), self._radii(t + 0 * point)[axis]
                slab[axis] = np.clip([t - radius, t + radius], 0, 1)
                found.append(slab)
        return np.reshape(found, (-1, self.settings.axes, 2))

    def _rises(self, axis: int) -> ToleranceFactors:
        """The size of f over the ceiling along an axis, as far as two lines share it."""
        distances = 2.0 ** -np.arange(1, MAX_LEVEL + 1)
        places = np.add.outer(self.slabs[:, axis].ravel(), np.r_[-distances, 0, distances])
        is_own = (np.diff(self.slabs[:, axis]) < 1).repeat(2)
        mesh = np.union1d(places[is_own].clip(0, 1), [0, 1])
        lines = map(self.outside_slabs, self._lines(axis, (mesh[1:] + mesh[:-1]) / 2))
        sizes = np.min([abs(self._values(line)) / self.highest for line in lines], axis=(0, 2))
        return ToleranceFactors(mesh, np.maximum(self.tol * sizes, 1) ** is_own.any())

    def _least_medians(self) -> ByOutput:
        """For each output, the least size around a few points where f is small."""
        points, moduli, axes = self.look.points, abs(self.look.values), self.settings.axes
        order = np.argsort(moduli.min(axis=0) / self.highest)
        lowest = np.unique(moduli.argmin(axis=0)[order[: STARTS**2]])
        low, high = ((points[lowest, None] + s / BLOCKS).clip(0, 1) for s in (-1, 1))
        near = (low + (high - low) * lattice(2 * PER_BLOCK, axes)).reshape(-1, axes)
        around = abs(self._values(near)).reshape(len(lowest), -1, moduli.shape[1])
        return np.maximum(np.median(around, axis=1), moduli[lowest]).min(axis=0)
