"""Edge detection: jumps and kinks along an axis, located by multisection on fourth differences.

On a bracket with spacing h the largest difference goes like h⁰ at a jump, like h at a kink, and
like h⁴ where f is smooth. A break only adds cells and candidates, so a false one costs no accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import first_rows, norms_sq
from jaxquark.calling.calls import JAX_LENGTHS
from jaxquark.calling.function import Function
from jaxquark.domain.axes import MARGIN, AxisMap, Domain, Warp
from jaxquark.domain.box import APART, MAX_BREAKS, with_more_breaks
from jaxquark.formats.partition import DEGREE
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.poly.series import Points, Values
from jaxquark.sampling import check_points
from jaxquark.sampling.interpolants import TAIL, Interpolant

POINTS, DIFFERENCE = JAX_LENGTHS[-1], 4
SHRINK, STEPS = (POINTS - 1) / DIFFERENCE, 32  # a bracket shrinks so much at each step
ISOLATED = 10  # times the lower quartile of the differences; in noise and in waves none stands out
NOISE = 64 * np.finfo(float).eps
SPAN = 8  # steps over which the power of h is measured, which makes it right to about 0.13
POWERS = (0, 1)  # of a jump and of a kink. The tip of a cusp has no side, and stays unbroken
NEAR, WIDEST = 0.2, 1e-8  # of the power to those, and the last bracket of a break
LEVEL = 1e-3  # of a jump: the steps beside it in that bracket. Beside a weak pole they are larger
SLOW = 0.01  # of the squares of the middle degrees; a kink leaves about 0.07 in the top ones
MISMATCH = 1e5  # times the squared tails: what they cannot explain of a step in value or slope
SECANTS = np.array([-64, -1, 2, 65])  # their points, in widths of a bracket from its lower end
LINES = 0.6180, 0.2871  # across a cell; a break must be at the same place on both
AT_A_TIME = {1: MAX_BREAKS, 2: 16}  # searches along an axis, by the number of axes
WASTED = 1 / 8  # share of the samples that searches without a result may take


class Brackets(NamedTuple):
    """Intervals of one axis, each with the cell that it lies across."""

    low: np.ndarray
    high: np.ndarray
    corners: Points
    widths: Points
    powers: np.ndarray  # of h, once a search has found a break; NaN otherwise

    @classmethod
    def around(
        cls,
        centres: np.ndarray,
        radii: np.ndarray,
        corners: Points,
        widths: Points,
        edges: np.ndarray,
    ) -> "Brackets":
        """The distinct ones, each within its segment."""
        segment = np.searchsorted(edges, centres) - 1
        low, high = (
            np.clip(centres + s * radii, edges[segment], edges[segment + 1]) for s in (-1, 1)
        )
        first = first_rows(np.c_[low, high])[0]
        low = np.maximum(low, 2.0**-MAX_LEVEL / 64)  # at 0 itself a pole would overflow
        return cls(low, np.nextafter(high, 0), corners, widths, low).take(first)

    def take(self, selection: np.ndarray) -> "Brackets":
        return Brackets(*(field[selection] for field in self))

    def points(self, axis: int, t: np.ndarray, line: float) -> Points:
        points = np.repeat(self.corners + line * self.widths, t.shape[1], axis=0)
        points[:, axis] = t.ravel()
        return points


@dataclass
class Searches:
    """Where searches have ended along each axis. Parallel lines share this."""

    places: list[np.ndarray]
    patience: int = STEPS  # steps after which a search ends if the power of h is not a break's

    @classmethod
    def frugal(cls) -> "Searches":
        return cls([np.zeros(0)], 4)


class EdgeDetector:
    """Finds the breaks of a function. `values` is that function as the sampler sees it."""

    def __init__(
        self,
        function: Function,
        values: Callable[[Points], Values],
        searches: Searches | None = None,
    ) -> None:
        self._function, self._values, self._wasted = function, values, 0
        searches = searches or Searches([np.zeros(0) for _ in function.domain])
        self._searched, self._patience = searches.places, searches.patience
        self._seams = [n for n, side in enumerate(function.domain) if side.warp is Warp.WRAP]

    def at_seams(self, least: float, available: int) -> Domain:
        """The domain, with a break at each seam where the difference exceeds `least`."""
        domain, axes = list(self._function.domain), len(self._searched)
        while self._seams:  # each is searched once
            side = domain[axis := self._seams.pop(0)]
            if available > 4 * axes * POINTS * STEPS:
                corners, half = np.c_[np.arange(2 * axes - 1) / 3].repeat(axes, 1), 1 / 64
                ends = np.full(len(corners), half)
                brackets = Brackets(-ends, ends, corners, np.full_like(corners, 1 / 3), ends)
                found = self._search(axis, brackets, LINES[0], least)
                if np.any(np.isfinite(found.powers) & (abs(found.low) < WIDEST)):
                    domain[axis] = with_more_breaks(side, np.array([side.low]))
        return tuple(domain)

    def in_cells(self, f: Interpolant, least_sq: np.ndarray, widest: float, left: int) -> Domain:
        """The domain with the breaks that f suggests.

        `least_sq` is the squared L2 error that is worth a search, for each cell and axis. Only
        cells up to the width `widest` are looked at; at 1, the faces between cells are too.
        """
        return self.in_brackets(
            lambda axis, side: _suspects(f, axis, least_sq[:, axis], widest, side.edges), left
        )

    def in_brackets(self, suspects: Callable[[int, AxisMap], Brackets], left: int) -> Domain:
        """The domain with the breaks in the suspects of each axis, which come worst first."""
        domain, end = list(self._function.domain), self._function.samples + left
        for axis, side in enumerate(domain):
            before, searched = self._function.samples, self._searched[axis]
            brackets, axes = suspects(axis, side), len(domain)
            is_new = np.equal(*np.searchsorted(searched, [brackets.low, brackets.high]))
            most = min(AT_A_TIME[axes], (end - before) // (POINTS * STEPS * (axes + 1)))
            is_noise = is_new.sum() + len(side.breaks) > MAX_BREAKS
            if most <= 0 or not is_new.any() or is_noise or self._wasted > WASTED * before:
                continue
            found = self._on_all_lines(axis, brackets.take(np.flatnonzero(is_new)[:most]))
            gaps = abs(found.low[:, None] - side.edges).min(axis=1)
            found = found.take(gaps > APART * side.margin)
            jumps, kinks = (found.take(found.powers == power) for power in POWERS)
            places = np.r_[self._first_floats(axis, jumps), self._crossings(axis, kinks)]
            domain[axis] = with_more_breaks(side, places)
            if domain[axis] == side:
                self._wasted += self._function.samples - before
        return tuple(domain)

    def _on_all_lines(self, axis: int, brackets: Brackets) -> Brackets:
        found = self._search(axis, brackets, LINES[0])
        has_moved = found.high - found.low < (brackets.high - brackets.low) / SHRINK**2
        self._searched[axis] = np.union1d(self._searched[axis], found.low[has_moved])
        found = found.take(is_break := np.isfinite(found.powers))
        if len(self._searched) == 1:
            return found
        again = self._search(axis, brackets.take(is_break), LINES[1])
        slack = found.high - found.low + again.high - again.low
        return found.take(np.isfinite(again.powers) & (abs(found.low - again.low) <= slack))

    def _search(self, axis: int, brackets: Brackets, line: float, least: float = 0) -> Brackets:
        """Shrink each bracket while a difference stands out, and say which hold a break."""
        low, high = brackets.low.copy(), brackets.high.copy()
        spacing = self._function.domain[axis].margin / MARGIN
        peaks, steps = np.ones((STEPS, len(low))), np.zeros(len(low), int)
        active, sides = np.arange(len(low)), np.zeros(len(low))
        for step in range(STEPS):
            if not len(active):
                break
            t = np.linspace(low[active], high[active], POINTS, axis=1)
            values = self._values(brackets.take(active).points(axis, t % 1, line))
            values = values.reshape(*t.shape, -1)
            sizes = np.linalg.norm(np.diff(values, DIFFERENCE, axis=1), axis=2)
            noise = np.maximum(NOISE * abs(values).max(axis=(1, 2), initial=1), least * (not step))
            slopes = np.median(np.linalg.norm(np.diff(values, axis=1), axis=2), axis=1)
            sides[active] = slopes / np.maximum(sizes.max(axis=1), noise)
            noise += 2**DIFFERENCE * slopes * spacing / (t[:, 1] - t[:, 0])  # from rounding t
            is_clear = sizes.max(axis=1) > noise + ISOLATED * np.quantile(sizes, 0.25, axis=1)
            active, t, sizes = active[is_clear], t[is_clear], sizes[is_clear]
            rows, at = np.arange(len(active)), sizes.argmax(axis=1)
            low[active], high[active] = t[rows, at], t[rows, at + DIFFERENCE]
            peaks[step, active], steps[active] = sizes[rows, at], step + 1
            active = active[high[active] - low[active] > POINTS * spacing]
            if step > (span := self._patience):
                decay = np.log(peaks[step - span, active] / peaks[step, active]) / np.log(SHRINK)
                active = active[(abs(decay[:, None] - span * np.array(POWERS)) < 1).any(axis=1)]
        span = np.clip(steps - 1, 1, SPAN)  # shorter only where floats are coarse
        last, earlier = (peaks[steps - n, np.arange(len(low))] for n in (1, 1 + span))
        power = np.log(earlier / last) / (span * np.log(SHRINK))
        is_break = (abs(power[:, None] - POWERS) < NEAR).any(axis=1) & (steps > 2)
        is_break &= high - low < max(WIDEST, SHRINK * POINTS * spacing)
        is_break &= (power > NEAR) | (sides < LEVEL)
        is_break &= (low > brackets.low) & (high < brackets.high)  # or else a cusp lies beyond
        return brackets._replace(
            low=low, high=high, powers=np.where(is_break, power.round(), np.nan)
        )

    def _crossings(self, axis: int, brackets: Brackets) -> np.ndarray:
        """The x at which the secants on the two sides of each kink meet."""
        if not len(brackets.low):
            return brackets.low
        t = brackets.low[:, None] + np.outer(brackets.high - brackets.low, SECANTS)
        x = self._function.on_box(brackets.points(axis, t.clip(0, 1), LINES[0]))
        values = np.moveaxis(self._function.at(x).reshape(*t.shape, -1), 1, 0)
        a, b, c, d = x[:, axis].reshape(t.shape).T[..., None]
        with np.errstate(all="ignore"):
            left, right = (values[1] - values[0]) / (b - a), (values[3] - values[2]) / (d - c)
            places = b + ((values[2] - values[1] - right * (c - b)) / (left - right)).real
        places = np.take_along_axis(places, abs(left - right).argmax(axis=1)[:, None], 1)
        return np.where((places > b) & (places < c), places, (b + c) / 2)[:, 0]

    def _first_floats(self, axis: int, brackets: Brackets) -> np.ndarray:
        """The first float x at which f is nearer to its value on the right than on the left."""
        if not len(brackets.low):
            return brackets.low
        domain, ends = self._function.domain, np.c_[brackets.low, brackets.high]
        x = self._function.on_box(brackets.points(axis, ends, LINES[0])).reshape(-1, 2, len(domain))
        left, right = self._function.at(x[:, 0]), self._function.at(x[:, 1])
        (low, high), points = _ranks(x[:, :, axis].T), x[:, 0].copy()
        while np.any(high - 1 > low):
            points[:, axis] = _floats(middle := low + (high - low) // 2)
            values = self._function.at(points)
            with np.errstate(all="ignore"):  # at a pole any of the floats will do
                is_left = abs(values - left).sum(axis=1) < abs(values - right).sum(axis=1)
            is_left |= middle == low
            low, high = np.where(is_left, middle, low), np.where(is_left, high, middle)
        return _floats(high)


def _suspects(
    f: Interpolant, axis: int, least_sq: np.ndarray, widest: float, edges: np.ndarray
) -> Brackets:
    """Cells whose series decays slowly, worst first, and faces with a step in value or slope."""
    middle = f.spectra_sq[:, axis, DEGREE // 2 :][:, :TAIL].sum(axis=1)
    tails_sq, width = f.tails_sq[:, axis], f.width[:, axis]
    cells = np.flatnonzero((tails_sq > np.maximum(SLOW * middle, least_sq)) & (width <= widest))
    cells = cells[np.argsort(-tails_sq[cells] / least_sq[cells], kind="stable")]
    centres, radii = f.low[cells, axis] + width[cells] / 2, 0.6 * width[cells]
    if widest == 1:
        points, own, other = check_points.face_points(f, axis, 1, edges)
        reach, slopes = np.minimum(width[own], width[other]) / 4, f.derivative(axis)
        steps_sq = norms_sq(f(points, own) - f(points, other))
        steps_sq += norms_sq(slopes(points, own) - slopes(points, other)) * reach**2
        usual_sq = MISMATCH * (f.tails_sq.sum(axis=1) + least_sq) / f.volume
        odd = steps_sq > usual_sq[own] + usual_sq[other]
        cells, radii = np.r_[cells, own[odd]], np.r_[radii, reach[odd]]
        centres = np.r_[centres, points[odd, axis]]
    return Brackets.around(centres, radii, f.low[cells], f.width[cells], edges)


def _ranks(x: np.ndarray) -> np.ndarray:
    """Consecutive floats as consecutive integers."""
    return np.where(x < 0, -1, 1) * np.abs(x).view(np.int64)


def _floats(ranks: np.ndarray) -> np.ndarray:
    return np.sign(ranks) * np.abs(ranks).view(float)
