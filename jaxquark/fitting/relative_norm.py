"""The relative norm: whether to fit f or its logarithm, and what a root does to the result.

If f has one sign, an error in log|f| is a relative error in f. With `atol`, the logarithm is that
of f plus a shift, or f is fitted as it is where its range is small enough for that.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxquark._util.precision import ENABLE_X64, TIGHTEST_TOL
from jaxquark._util.status import Status
from jaxquark.calling.calls import JAX_LENGTHS
from jaxquark.calling.function import Function
from jaxquark.domain.link import Link
from jaxquark.domain.norm import Norm
from jaxquark.domain.points import to_domain
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.settings import Budget, Settings, check_train
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import Space, TrainSpace
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.pattern_search import climb
from jaxquark.sampling.sampler import Transform

SMALLEST = 1e-300  # below it f is losing digits to underflow, and counts as zero
NEAR = 100  # times the level atol/tol: a function that comes so low may have roots
STAND_IN = 0.01  # of f's size: the level for a result that cannot meet its tolerance
FARTHER = 2**12  # margins from a place; if f has doubled there, it tends to zero at the place
RESTARTS = 4  # after values that the link cannot take
BISECTIONS = 50

Fitter = Callable[[Settings, CheckPoints, Transform, Link | None], Fit]


class Scaling(NamedTuple):
    """How f is fitted, and whether it has a root that the tolerance does not allow for."""

    link: Link | None
    unit: float  # see `Norm`
    has_root: bool = False

    @property
    def norm(self) -> Norm:
        return Norm("relative", unit=self.unit, is_logarithmic=bool(self.link))


class OutOfRange(Exception):
    """Raised with values that have no logarithm."""


def scaling_for(values: Values, budget: Budget) -> Scaling:
    """The cheapest way to meet max(tol·|f|, atol) in each output, given the range of f."""
    level, top = budget.atol / budget.tol, abs(values).max(axis=0)
    tightest = TIGHTEST_TOL[budget.precision.bits]
    if np.iscomplexobj(values) or not top.any():
        least = max(abs(values).min(), level)
        has_root = not level and least < tightest * top.max()
        return Scaling(None, (STAND_IN * top.max() if has_root else least) or 1, has_root)
    signs = np.where(values.max(axis=0) >= top, 1, -1)
    low = (signs * values).min(axis=0)
    if not level and low.min() > SMALLEST:
        return Scaling(Link.of(signs, 0), 1)
    if has_root := not level:
        underflows = np.any((values != 0) & (abs(values) < SMALLEST**0.8)) and low.min() >= 0
        level = SMALLEST / budget.tol if underflows else STAND_IN * top[top > 0].min()
    # The shift puts a layer around each root, which pays only if f itself would need many digits.
    least = 10 * tightest if low.min() < -level else tightest ** (2 / 3)
    if low.min() < NEAR * level and budget.tol * level >= least * top.max():
        return Scaling(None, level, has_root)
    shift = level + 2 * np.maximum(-low, 0)
    return Scaling(Link.of(signs, -signs * shift), level / (level + shift.max()), has_root)


def settings_for(scaling: Scaling, settings: Settings) -> Settings:
    """With the absolute tolerance of the sum of terms. Without a link it follows |f|."""
    follows = not scaling.link
    atol = scaling.norm.absolute(settings.budget.tol, 0)
    budget = replace(settings.budget, tol=follows * settings.budget.tol, atol=atol)
    return replace(settings, norm=scaling.norm, budget=budget)


def fit_relative(function: Function, settings: Settings, look: CheckPoints, fit: Fitter) -> Fit:
    """Choose the scaling from the first look, and again if later values contradict it."""
    values = np.r_[look.values, _least(function, look, settings)]
    for restart in range(RESTARTS + 1):
        scaling = scaling_for(values, settings.budget)
        if restart == RESTARTS:  # there is a pole
            scaling = Scaling(None, settings.budget.atol / settings.budget.tol or 1, True)
        try:
            result = fit(
                settings_for(scaling, settings), look, partial(sums_for, scaling), scaling.link
            )
            break
        except OutOfRange as error:
            values = np.r_[values, error.args[1]]
            look = look.join(CheckPoints(error.args[0], np.ones_like(error.args[0]), error.args[1]))
    outcome = result.outcome
    if scaling.has_root:
        place = _root(function, look, settings)
        outcome = replace(outcome, error=math.inf, converged=False, status=Status.ROOT, place=place)
    elif outcome.status and outcome.place and _vanishes(function, outcome.place):
        outcome = replace(outcome, status=Status.ROOT)
    elif outcome.status and _is_below_rounding(scaling, result, settings):
        outcome = replace(outcome, status=Status.ROOT, place=_root(function, look, settings))
    outcome = replace(outcome, samples=function.samples, tolerance=settings.budget.tol)
    least = float(np.maximum(abs(values), settings.budget.atol / settings.budget.tol).min())
    if least and not scaling.has_root and settings.budget.precision.tiny > np.float64(least):
        raise ValueError(
            f"f falls to {least:.0e}, which 32-bit numbers cannot hold. Pass atol, or call "
            f"{ENABLE_X64} first."
        )
    return result._replace(outcome=outcome, size=float(abs(values).max()))


def norm_for(space: Space | TrainSpace, coefficients: np.ndarray, name: Any, has_tol: bool) -> Norm:
    """A user's `norm` for an expansion that does not know its own.

    A root is refused in the relative norm, unless the user has asked for no tolerance.
    """
    if space.link and name not in (None, "relative"):
        raise ValueError(
            f"This approximant stores a logarithm, so its norm is 'relative'; got {name!r}. Leave "
            f"norm out, or approximate it anew."
        )
    if isinstance(space, TrainSpace):
        check_train(name)
    if name is None and space.is_local:
        name = "local"
    if not (norm := Norm.named("relative" if space.link else name, space.domain)).fails_at_roots:
        return norm
    expansion = HostFunction(space, coefficients).form()
    ends = expansion.ranges() * expansion.scale
    if space.link:  # the values over their derivative in the sum
        scale, offset = np.array(space.link)
        with np.errstate(over="ignore"):
            ends = 1 + offset / scale * np.exp(-ends * (offset != 0))
    least = abs(ends).min(axis=0) * (np.sign(ends).prod(axis=0) > 0)
    least = least.reshape(-1, 1 + expansion.channels.is_complex).max(axis=1).min()
    if not least > 0 and (has_tol or not space.link):
        raise ValueError(
            "This approximant has a root, where a relative tolerance cannot hold. Approximate it "
            "anew with norm='max', or with norm='relative' and atol."
        )
    unit = min(least or 1, 1) if space.link else least
    return norm._replace(unit=float(unit), is_logarithmic=bool(space.link))


def sums_for(scaling: Scaling, points: Points, values: Values) -> Values:
    """What is fitted in place of the values."""
    if scaling.link is None:
        return values
    with np.errstate(all="ignore"):
        sums = scaling.link.inverse(values, values.shape[1:])
    if np.iscomplexobj(sums) or (is_out := ~(sums > math.log(SMALLEST)).all(axis=1)).any():
        rows = slice(None) if np.iscomplexobj(sums) else is_out
        raise OutOfRange(points[rows], values[rows])
    return sums


def _least(function: Function, look: CheckPoints, settings: Settings) -> Values:
    """For complex values, those at a few minima of the modulus: they set the tolerance."""
    if not np.iscomplexobj(look.values):
        return look.values[:0]

    def smallness(_: np.ndarray, values: Values) -> np.ndarray:
        return 1 / (abs(values).min(axis=1) + SMALLEST)

    starts = look.take(np.argsort(-smallness(look.points, look.values))[:8])
    starts = starts._replace(extents=np.minimum(starts.extents, 4 / settings.resolution))
    available = settings.budget.limits.samples // 10
    return climb(function, smallness, starts, function.domain, available).values


def _root(function: Function, look: CheckPoints, settings: Settings) -> tuple[float, ...]:
    """By bisection between the extremes of the output that comes lowest."""
    tops = look.values[abs(look.values).argmax(axis=0), np.arange(look.values.shape[1])]
    signs = np.where(tops.real < 0, -1, 1)
    heights = abs(look.values) if np.iscomplexobj(tops) else signs * look.values
    output = heights.min(axis=0).argmin()
    high, low = (look.points[pick(heights[:, output])] for pick in (np.argmax, np.argmin))
    affordable = (settings.budget.limits.samples - function.samples) // JAX_LENGTHS[-1]
    for _ in range(min(BISECTIONS, affordable) * np.isrealobj(tops)):
        middle = (high + low) / 2
        is_above = signs[output] * function(middle[None])[0, output] > SMALLEST
        high, low = (middle, low) if is_above else (high, middle)
    return tuple(float(to_domain(side, t)) for side, t in zip(function.domain, low))


def _vanishes(function: Function, place: tuple[float, ...]) -> bool:
    t = np.array([side.to_unit(np.array(x)) for side, x in zip(function.domain, place)])
    margins = np.array([side.margin for side in function.domain])
    points = t + FARTHER * margins * np.c_[[0, 1, -1]] * np.where(t < 0.5, 1, -1)
    there, *beside = abs(function(points.clip(margins, 1 - margins)))
    return bool(np.any(2 * there < np.max(beside, axis=0)))


def _is_below_rounding(scaling: Scaling, result: Fit, settings: Settings) -> bool:
    """Whether the error that is allowed at the least values is lost among the largest."""
    if scaling.link and scaling.unit > 0.4:  # only a shift for negative values brings it below ½
        return False
    noise = TIGHTEST_TOL[settings.budget.precision.bits] * (result.size + bool(scaling.link))
    return scaling.unit * settings.budget.tol < noise
