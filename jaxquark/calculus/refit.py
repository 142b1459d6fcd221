"""A new fit of a function that is computed from results: one more source of the pipeline.

The function is cheap, and its parts' meshes tell where to look. The fit keeps a set distance from
it, and the error that it inherits from the parts is added to that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxquark._util.arrays import lengths
from jaxquark._util.host import on_host
from jaxquark._util.precision import TIGHTEST_TOL, check_range, working_dtype
from jaxquark._util.status import Status, callers_level
from jaxquark.calculus.uncertainty import (
    Accuracy,
    Probes,
    Profile,
    SampledProfile,
    Uncertainty,
    local_sizes,
)
from jaxquark.calling.function import KnownFunction
from jaxquark.curves.curved_build import Curves, fit_with_curves
from jaxquark.domain.axes import AxisMap, Domain, Warp, without_breaks
from jaxquark.domain.norm import L2, Norm
from jaxquark.domain.points import to_domain
from jaxquark.fitting.cell_source import look_at
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.relative_norm import norm_for
from jaxquark.fitting.settings import DEFAULT_TOL, Settings, tolerances
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import Space, TrainSpace
from jaxquark.frame import DEFAULT_FRAME, Frame
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.pattern_search import climb

OWN = 0.9  # share of the parts' tolerance that the fit may add, by default
# A fit need not be nearer than a share of the inherited error that most of the domain stays below,
# nor in the maximum norm than that share squared of the largest. It would only follow the noise.
NOISE, MOST = 0.1, 0.9
STEPS = 4  # times the error of discontinuous cells: so near a continuous fit can come to them
ROUNDING = 3  # times the tightest tolerance: the parts' own rounding is in the way below it
SAFETY = 2  # on inherited errors, whose places are only estimated
RESOLUTION = {1: 1024, 2: 32}  # of the look for features that the formula itself makes
LOST = 10  # times the least relative error: there the function is too near to a root to have one
USELESS = 0.1  # a larger relative error is a miss, even if no tolerance was asked for
GRADED = 8.0 ** -np.arange(3, 15)  # distances from a break
SEARCHES = 8  # for the largest inherited error, in a pointwise norm


class RefitProblem(NamedTuple):
    """A function of results on the unit box, and what is known about it beforehand."""

    function: KnownFunction
    inherited: Profile
    meshes: Sequence[Sequence[np.ndarray]]  # of each part
    accuracy: Accuracy
    frame: Frame = DEFAULT_FRAME
    is_train: bool = False
    is_smooth: bool = False  # whether it has no breaks but those of its domain
    parts: Sequence[Uncertainty] = ()
    noise: float = NOISE
    is_vague: bool = False  # whether it inherits so much somewhere that only a mean can tell
    has_steps: bool = False  # whether a part jumps between its cells, by about its error
    curves: Curves = ((), None)  # those of the parts
    may_store_logarithm: bool = False  # in the local norm, if it is a train


class Refit(NamedTuple):
    fit: Fit
    uncertainty: Uncertainty


def default_accuracy(spaces: Sequence[Space | TrainSpace] = ()) -> Accuracy:
    """For parts on these spaces whose errors are not known."""
    tol = DEFAULT_TOL[np.finfo(working_dtype()).bits]
    if spaces and all(space.link for space in spaces):
        return Accuracy("relative", tol, tol)
    return Accuracy("local" if any(space.is_local for space in spaces) else "L2", tol, tol)


def refit(problem: RefitProblem, tol: float | None = None) -> Refit:
    """A fit whose `error` includes the inherited one. Only a given `tol` bounds their sum."""
    function, accuracy = problem.function, problem.accuracy
    if problem.has_steps and not accuracy.is_mean:
        problem = problem._replace(noise=STEPS, is_smooth=False)
    tol = None if tol is None else tolerances(tol, 0)[0]
    with on_host():
        probes = Probes.on(function.domain, *problem.meshes)
        values = function(probes.points)
        errors = problem.inherited(probes.points)
        settings = _settings(problem, tol, probes, values, errors)
        fit = _fit(
            problem, settings, CheckPoints(probes.points, probes.extents, values), errors, tol
        )
        allowed = fit.size * (fit.outcome.tolerance or 0)
        check_range("this result", fit.size, allowed, fit.coefficients)
        outcome, profile = _with_inherited(problem, fit, settings, tol, accuracy)
    outcome.warn(settings.budget.limits, callers_level())
    tolerance = tol or accuracy.tolerance
    has_atol = settings.norm.fails_at_roots and settings.budget.atol > 0
    assert outcome.norm
    accuracy = Accuracy(outcome.norm.name, tolerance, min(outcome.error or 0, tolerance), has_atol)
    uncertainty = Uncertainty({profile: 1}, accuracy, peak=outcome.max_error or 0)
    return Refit(fit._replace(outcome=outcome), uncertainty)


def _fit(
    problem: RefitProblem,
    settings: Settings,
    known: CheckPoints,
    errors: np.ndarray,
    tol: float | None,
) -> Fit:
    """In the local norm it stays above the noise that the parts bring, where that is large."""
    function, look, slack = problem.function, None, None
    if not settings.norm.slopes:
        look = look_at(function, settings).join(known.clear_of_breaks(settings.domain))
    if settings.norm.has_floor and tol is None:
        usual = np.maximum(abs(known.values), NOISE * np.median(abs(known.values), axis=0))
        if np.any(problem.noise * errors > settings.budget.tol * usual):

            def slack(t: Points) -> np.ndarray:
                return problem.noise * problem.inherited(t)

    return fit_with_curves(function, settings, look=look, slack=slack, known=problem.curves)


def _settings(
    problem: RefitProblem, tol: float | None, probes: Probes, values: Values, errors: np.ndarray
) -> Settings:
    """The norm, and the distance that the fit may keep in it."""
    domain, accuracy = problem.function.domain, problem.accuracy
    norm, tightest = _possible(accuracy.norm, problem), TIGHTEST_TOL[np.finfo(working_dtype()).bits]
    level = _level(values, errors, accuracy) if norm == "relative" else None
    own = max(OWN * accuracy.tolerance, ROUNDING * tightest)
    norm = "local" if norm == "relative" and level is None else norm
    if norm == "local":  # what is inherited beyond its typical share will raise the floor
        inherited, atol = (
            float((errors.max(axis=0) / (abs(values).max(axis=0) + 1e-300)).max()),
            0.0,
        )
    elif level is not None:
        ratios = errors / np.maximum(abs(values), level)
        inherited, own, atol = ratios.max(), max(own, max(problem.noise, NOISE) * ratios.min()), 0.0
    else:
        norm = "max" if norm == "relative" else norm
        size, error = (Norm(norm).of_samples(v, probes.weights) for v in (values, errors))
        inherited = error / (size or math.inf)
        atol = probes.quantile(errors, MOST) * (problem.noise if inherited < 1 else 1 / NOISE)
        own = max(own, problem.noise**2 * min(inherited, USELESS) * (norm == "max"))
    if tol is not None:
        left = tol - SAFETY * inherited
        own, atol = max(left if left > 0 else tol, tol / 10, tightest), 0.0
    is_plain = all(side.warp is not Warp.WRAP and not side.breaks for side in domain)
    settings = Settings.checked(
        without_breaks(domain),
        tol=own,
        atol=own * level if level else atol,
        frame=problem.frame if problem.frame.enriched or is_plain else None,
        norm=norm,
        low_rank=problem.is_train,
        resolution=RESOLUTION[min(len(domain), 2)],
        breaks=False if problem.is_smooth else None,
    )
    return replace(settings, domain=domain, may_store_logarithm=problem.may_store_logarithm)


def _possible(norm: str, problem: RefitProblem) -> str:
    """The norm, or the nearest one that the domain and the format have."""
    warps = {side.warp for side in problem.function.domain}
    if norm in ("L2", "H1") and (Warp.ARCTAN in warps or any(problem.curves)):
        return "max"
    return "L2" if norm == "H1" and (problem.is_train or Warp.LOG in warps) else norm


def _level(values: Values, errors: np.ndarray, accuracy: Accuracy) -> float | None:
    """The size below which values have no relative accuracy, or None if that norm does not suit.

    It suits a function with roots only if a part had `atol`.
    """
    sizes, errors = abs(values), np.broadcast_to(errors, values.shape)
    if not sizes.any():
        return None
    typical = max(np.min(errors[sizes > 0] / sizes[sizes > 0]), accuracy.tolerance)
    level = errors[errors > LOST * typical * sizes].max(initial=0) / typical
    turns = np.isrealobj(values) and np.any((values.min(axis=0) < 0) & (values.max(axis=0) > 0))
    if level and accuracy.has_atol:
        return float(level) if level < sizes.max() / LOST else None
    has_root = turns or not sizes.all() or np.any(errors > typical**0.5 * sizes)
    return None if has_root else 0.0


class Inherited(NamedTuple):
    """Absolute errors from place to place, and their values at some probes."""

    profile: Profile
    errors: np.ndarray
    probes: Probes

    def relative_to(
        self, function: HostFunction, norm: Norm, least: Any, tol: float, size: Callable[[], float]
    ) -> tuple[float, Profile | None, Any]:
        """The error in a norm, the sizes if that has one at each point, and their floor if any.

        Sizes are at least `least`. The other norms ask for the function's `size`.
        """
        domain, (_, errors, probes) = function.space.domain, self
        if norm.has_floor:
            unit, floor = _local_unit(function, errors, probes, least, tol)
            return SAFETY * float((errors / unit(probes.points)).max()), unit, floor
        if norm.is_by_output:
            with np.errstate(over="ignore"):
                return SAFETY * self._largest(domain, unit := _sizes(function, least)), unit, None
        error = self._largest(domain) if norm.is_pointwise else probes.root_mean_square(errors)
        return SAFETY * norm.relative(error, size()), None, None

    def _largest(self, domain: Domain, unit: Profile | None = None) -> float:
        """The largest error, or multiple of a unit. Probes fill only a plane."""

        def size(t: Points, errors: np.ndarray) -> np.ndarray:
            return (errors / unit(t)).max(axis=1) if unit else lengths(errors)

        known = CheckPoints(self.probes.points, np.ones_like(self.probes.points), self.errors)
        known = known.take(np.argsort(-size(known.points, self.errors))[:SEARCHES])
        if len(domain) > 2:
            known = climb(self.profile, size, known, domain, 10**6)
        return float(size(known.points, known.values).max())


def _with_inherited(
    problem: RefitProblem, fit: Fit, settings: Settings, tol: float | None, accuracy: Accuracy
) -> tuple[Outcome, Profile]:
    """The diagnostics of the fit as an approximant of the function that the parts stand for."""
    result, own, budget = HostFunction(fit.space, fit.coefficients), fit.outcome, settings.budget
    meshes = [*problem.meshes, result.meshes]
    if not settings.norm.is_pointwise:  # a jump that the formula makes moves with the parts' errors
        meshes.append(list(map(_toward_new_breaks, settings.domain, fit.space.domain)))
    probes = Probes.on(fit.space.domain, *meshes)
    errors, norm, size = problem.inherited(probes.points), own.norm, fit.size
    total = errors + Uncertainty.of(result, own)(probes.points)
    if problem.is_vague:
        norm, size = L2, probes.root_mean_square(result(probes.points))
    least = budget.atol / budget.tol if own.floor is None else own.floor
    inherited, unit, floor = Inherited(problem.inherited, errors, probes).relative_to(
        result, L2 if problem.is_vague else settings.norm, least, budget.tol, lambda: size
    )
    total = total / unit(probes.points) if unit else total
    error, peaks = (own.error or 0) + inherited, lengths(errors)
    spike = max([SAFETY, *(part.spike(probes.points) for part in problem.parts)])
    outcome = replace(
        own,
        error=error,
        norm=norm,
        floor=floor,
        max_error=(own.max_error or 0) + spike * float(peaks.max()),
        tolerance=tol or (own.tolerance or 0) + inherited,
    )
    if tol is not None:
        status = Status.INHERITED_BY_FORMULA if own.converged else own.status
        outcome = replace(outcome, converged=error <= tol, status=status if error > tol else None)
    elif inherited > max(USELESS, accuracy.tolerance**0.5) and size:
        place = tuple(map(float, map(to_domain, fit.space.domain, probes.points[peaks.argmax()])))
        outcome = replace(outcome, converged=False, status=Status.ILL_CONDITIONED)
        outcome = replace(outcome, tolerance=accuracy.tolerance, place=place)
    elif (own.error or 0) <= inherited:  # a miss is of no account beside that
        outcome = replace(outcome, converged=True, status=None)
    return outcome, SampledProfile(probes, total, unit)


def _local_unit(
    function: HostFunction, errors: np.ndarray, probes: Probes, floor: Any, tol: float
) -> tuple[Profile, Any]:
    """Sizes in the local norm, and their floor, which rises to where errors are far above typical.

    That is where a formula cancels, or is magnified by a root of one of its parts. A function
    that is constant within its error has its value as its size, and not its range.
    """
    own = local_sizes(function)
    least = np.maximum(np.ravel(floor), np.finfo(float).tiny)
    values = function(probes.points)
    is_flat = abs(values - values[0]).max(axis=0) <= LOST * errors.max(axis=0)
    least = np.where(is_flat, np.maximum(least, abs(values).min(axis=0)), least)
    sizes = np.maximum(own(probes.points), least)
    typical = LOST * np.maximum(np.median(errors / sizes, axis=0), tol)
    lost = (errors * (errors > typical * sizes)).max(axis=0) / typical
    least = np.maximum(least, np.minimum(lost, np.quantile(sizes, MOST, axis=0)))
    return lambda t: np.maximum(own(t), least), least.reshape(function.shape)[()]


def _toward_new_breaks(old: AxisMap, new: AxisMap) -> np.ndarray:
    steps = np.r_[-GRADED, GRADED]
    return np.add.outer(np.setdiff1d(new.knots, old.knots), steps).ravel().clip(0, 1)


def _sizes(function: HostFunction, level: float) -> Profile:
    return lambda t: np.maximum(abs(function(t)), max(level, np.finfo(float).tiny))


def with_uncertainty(outcome: Outcome, function: HostFunction, uncertainty: Uncertainty) -> Outcome:
    """The diagnostics of a function, with an uncertainty that they did not include.

    They stay in their norm, or else take that of the uncertainty. Values tell nothing of slopes.
    """
    space, accuracy = function.space, uncertainty.accuracy
    unknown = replace(outcome, error=None, max_error=None)
    if uncertainty.is_partial or not accuracy or not np.isfinite(function.coefficients).all():
        return unknown
    norm = outcome.norm or _norm_of(function, accuracy)
    if norm.slopes and accuracy.norm != "H1":
        return unknown
    with on_host():
        probes, floor = Probes.on(space.domain, function.meshes), outcome.floor
        profile = uncertainty.at_worst if norm.is_pointwise else uncertainty
        errors = profile(probes.points) * np.ones(math.prod(function.shape))
        largest = max(SAFETY, uncertainty.spike(probes.points)) * float(lengths(errors).max())
        if floor is None:
            floor = 0 if space.link else norm.unit or 0
        error, _, floor = Inherited(profile, errors, probes).relative_to(
            function, norm, floor, accuracy.tolerance, lambda: _size(function, norm)
        )
    peak = largest if outcome.error is None else None
    return replace(
        outcome, error=(outcome.error or 0) + error, max_error=peak, norm=norm, floor=floor
    )


def _size(function: HostFunction, norm: Norm) -> float:
    return norm.of(form := function.form()) * form.scale


def _norm_of(function: HostFunction, accuracy: Accuracy) -> Norm:
    """The nearest to that of its parts that an exact result can have."""
    space, name = function.space, "local" if accuracy.norm == "relative" else accuracy.norm
    if space.link:
        return norm_for(space, function.coefficients, None, False)
    return Norm.named(name, space.domain)
