"""The inverse of a monotone function of one variable, as a new fit of its bracketed roots."""

import numpy as np

from jaxquark._util.host import on_host
from jaxquark._util.precision import ROUNDINGS, working_dtype
from jaxquark.calculus.formula import Operand
from jaxquark.calculus.refit import Refit, RefitProblem, default_accuracy, refit
from jaxquark.calculus.roots import WIDE, false_position
from jaxquark.calculus.uncertainty import Probes
from jaxquark.calling.function import KnownFunction
from jaxquark.domain.axes import AxisMap, LogAxis, Warp
from jaxquark.domain.box import as_domain, with_more_breaks
from jaxquark.domain.points import to_domain
from jaxquark.frame.parameters import on_grid_of_breaks
from jaxquark.poly.series import Points, Values

SHARE = 0.25  # of the function's tolerance; an inverse magnifies its errors, and so should add few
WOBBLE = 4  # times its error: so far a fit of a monotone function may turn back
NOISE = 1e-3  # of the inherited error, which for an antiderivative is a bound far above the truth
MESH_STRIDE = 8  # of the table's points, whose values are the mesh of the inverse


def inverse(part: Operand, tol: float | None) -> Refit:
    """The fit of the x at which the function takes each value of its range."""
    space, whole = part.function.space, part.uncertainty
    accuracy = whole.accuracy or default_accuracy([space])
    with on_host():
        root = _Roots(part, accuracy.tolerance)
        meshes = [[root.mesh]]
        probes = Probes.on((root.range,), *meshes)
        is_vague = root.inherited(probes.points).max() > WIDE * root.extent
        known = KnownFunction(root, (root.range,), ())
    is_mean = accuracy.is_mean
    norm = "L2" if is_mean else "max" if accuracy.norm == "max" and not is_vague else "local"
    norm = "relative" if space.domain[0].warp is Warp.LOG and not is_vague else norm
    accuracy = accuracy._replace(norm=norm, tolerance=SHARE * accuracy.tolerance)
    problem = RefitProblem(
        known, root.inherited, meshes, accuracy, space.frame, noise=NOISE, has_steps=space.has_steps
    )
    return refit(problem._replace(is_vague=bool(is_vague) and not is_mean), tol)


class _Roots:
    """From points of the range, on its unit interval, to x. The heights ascend."""

    def __init__(self, part: Operand, tolerance: float) -> None:
        space = part.function.space
        self._part, (self._side,), (axis,) = part, space.domain, space.axes
        self._t = t = np.union1d(axis.chebyshev_points(np.arange(17) / 16), 1)
        values = part.function(t[:, None])[:, 0]
        self._sign = 1 if values[-1] >= values[0] else -1
        rounding = ROUNDINGS * np.finfo(working_dtype()).eps * abs(values)
        is_local = (
            space.link or part.uncertainty.accuracy and part.uncertainty.accuracy.norm == "local"
        )
        self._rounding = 0 if is_local else rounding.max()
        errors = self._errors(t) + rounding
        self._heights, self._peaks = self._sign * values, np.maximum.accumulate(self._sign * values)
        guessed = tolerance * (abs(values) if space.link else abs(values).max())
        self._check(errors if part.uncertainty.accuracy else errors + guessed)

        ends, slack = self._heights[[0, -1]], WOBBLE * errors[[0, -1]] * [-1, 1]
        is_infinite = np.isinf(self._side)  # nearer to its limit, a value does not tell its x
        margin = 0 if space.link else SHARE * tolerance * np.ptp(ends)
        self._margins = np.maximum(abs(slack), margin) * is_infinite
        self._inner = ends + self._margins * [1, -1]
        low, high = np.sort(self._sign * np.array(list(map(_rounded, ends, slack)))) + 0
        has_decades = space.link and not any(space.link.offset)
        (side,) = as_domain(LogAxis(low, high) if has_decades and low > 0 else (low, high))
        sides = np.r_[self._side.knots, np.nextafter(self._side.knots, 0)]
        places = part.function(sides[:, None])[:, 0].clip(low, high)
        self.range: AxisMap = with_more_breaks(side, places)
        places = side.to_unit((self._sign * self._peaks[::MESH_STRIDE]).clip(low, high))
        self.mesh = np.union1d(on_grid_of_breaks(places.clip(0, 1)), [0, 1])
        self.extent = self._side.units[1] if is_infinite.any() else self._side.width

    def __call__(self, s: Points) -> Values:
        return self._x(self._solved(self._levels(s)))

    def inherited(self, s: Points) -> np.ndarray:
        levels = self._levels(s).clip(*self._inner)
        errors = self._errors(t := self._solved(levels))
        errors = np.maximum(errors, WOBBLE * (levels[:, None] == self._inner) @ self._margins)
        moved = (self._x(self._solved(levels + step)) for step in (errors, -errors))
        return np.maximum(*(abs(x - self._x(t)) for x in moved))

    def _x(self, t: np.ndarray) -> Values:
        return self._side.point(t)[:, None]

    def _errors(self, t: np.ndarray) -> np.ndarray:
        return self._part.uncertainty(t[:, None])[:, 0] + self._rounding

    def _check(self, errors: np.ndarray) -> None:
        both = np.stack([self._heights, -self._heights])
        falls = np.maximum.accumulate(both - WOBBLE * errors, axis=1) > both + WOBBLE * errors
        if falls[0].any():
            starts = falls.argmax(axis=1)  # it first moves one way, and then the other
            turn = to_domain(self._side, self._t[both[starts.argmax(), : starts.max()].argmax()])
            raise ValueError(
                f"inverse needs a monotone function, but this one turns back near x = {turn:g}. "
                f"Approximate it on a part of the domain where it is monotone."
            )
        if np.ptp(self._heights[[0, -1]]) <= WOBBLE * (errors[0] + errors[-1]):
            raise ValueError(
                "inverse needs a function that rises or falls, but this one is constant within "
                "its error. If it only varies little, build it with a smaller tol."
            )

    def _levels(self, s: Points) -> np.ndarray:
        return self._sign * self.range.point(s[:, 0])

    def _solved(self, levels: np.ndarray) -> np.ndarray:
        """Where the heights first reach the levels."""
        levels = levels.clip(*self._inner)
        upper = np.searchsorted(self._peaks, levels).clip(1, len(self._t) - 1)
        ends = self._t[upper - 1], self._t[upper]
        values = self._heights[upper - 1] - levels, self._heights[upper] - levels

        def misses(t: np.ndarray, at: np.ndarray) -> np.ndarray:
            return self._sign * self._part.function(t[:, None])[:, 0] - levels[at]

        return false_position(misses, ends, values, np.spacing(abs(levels)))


def _rounded(end: float, slack: float) -> float:
    """An end of the range, moved outward to where the true one may be.

    If a number of one digit is near, as the 1 of a distribution, that is taken for the true one.
    """
    short = 0.0, float(f"{end:.1g}")
    nearest = next((x for x in short if abs(x - end) <= abs(slack)), end + slack)
    return nearest if (nearest - end) * np.sign(slack) > 0 else end
