"""A new fit of a function that is computed from results: one more source of the pipeline.

The function is cheap, and its parts' meshes tell where to look. The fit keeps a set distance from
it, and the error that it inherits from the parts is added to that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxquark._util.host import on_host
from jaxquark._util.precision import TIGHTEST_TOL, check_range, working_dtype
from jaxquark._util.status import Status, callers_level
from jaxquark.axis.map import AxisMap, Domain, Warp, without_breaks
from jaxquark.fitting import pipeline
from jaxquark.fitting.budget import DEFAULT_TOL, tolerances
from jaxquark.fitting.crossed import source_for
from jaxquark.fitting.gridded import OnGrid, gridded
from jaxquark.fitting.norm import L2, Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.relative import fit_relative
from jaxquark.fitting.sampled import look_at
from jaxquark.fitting.settings import DEFAULT_FRAME, Settings
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.points import to_domain
from jaxquark.frame import Frame
from jaxquark.lowrank.series import Points, Values
from jaxquark.results.uncertainty import (
    Grade,
    Probes,
    Profile,
    SampledProfile,
    Uncertainty,
    lengths,
)
from jaxquark.sampling.checks import CheckPoints
from jaxquark.sampling.function import KnownFunction
from jaxquark.sampling.worst import climb

OWN = 0.9  # share of the parts' tolerance that the fit may add, by default
# A fit need not be nearer than a share of the inherited error that most of the domain stays below,
# nor in the maximum norm than that share squared of the largest. It would only follow the noise.
NOISE, MOST = 0.1, 0.9
ROUNDING = 3  # times the tightest tolerance: the parts' own rounding is in the way below it
SAFETY = 2  # on inherited errors, whose places are only estimated
RESOLUTION = {1: 1024, 2: 32}  # of the look for features that the formula itself makes
LOST = 10  # times the least relative error: there the function is too near to a root to have one
USELESS = 0.1  # a larger relative error is a miss, even if no tolerance was asked for
GRADED = 8.0 ** -np.arange(3, 15)  # distances from a break
SEARCHES = 8  # for the largest inherited error, in a pointwise norm


class Recipe(NamedTuple):
    """A function of results on the unit box, and what is known about it beforehand."""

    function: KnownFunction
    inherited: Profile
    meshes: Sequence[Sequence[np.ndarray]]  # of each part
    grade: Grade | None
    frame: Frame = DEFAULT_FRAME
    is_train: bool = False
    is_smooth: bool = False  # whether it has no breaks but those of its domain
    on_grid: OnGrid | None = None  # if it is cheap there, and smooth between the parts' knots
    parts: Sequence[Uncertainty] = ()
    noise: float = NOISE


class Refit(NamedTuple):
    fit: Fit
    uncertainty: Uncertainty


def default_grade(domain: Domain, is_linked: bool) -> Grade:
    """For parts whose errors are not known."""
    tol = DEFAULT_TOL[np.finfo(working_dtype()).bits]
    return Grade("relative" if is_linked else Norm.named(None, domain).name, tol, tol)


def refit(recipe: Recipe, tol: float | None = None) -> Refit:
    """A fit whose `error` includes the inherited one. Only a given `tol` bounds their sum."""
    function, grade = recipe.function, recipe.grade or default_grade(recipe.function.domain, False)
    tol = None if tol is None else tolerances(tol, 0)[0]
    with on_host():
        probes = Probes.on(function.domain, *recipe.meshes)
        values = function(probes.points)
        settings = _settings(recipe, grade, tol, probes, values)
        fit = _fit(recipe, settings, probes, values)
        allowed = fit.size * (fit.outcome.tolerance or 0)
        check_range("this result", fit.size, allowed, fit.coefficients)
        outcome, profile = _with_inherited(recipe, fit, settings, tol, grade)
    outcome.warn(settings.budget.limits, callers_level())
    tolerance = tol or grade.tolerance
    has_atol = settings.norm.name == "relative" and settings.budget.atol > 0
    grade = Grade(settings.norm.name, tolerance, min(outcome.error or 0, tolerance), has_atol)
    uncertainty = Uncertainty({profile: 1}, grade, True, outcome.max_error or 0)
    return Refit(fit._replace(outcome=outcome), uncertainty)


def _fit(recipe: Recipe, settings: Settings, probes: Probes, values: Values) -> Fit:
    function, source, look = recipe.function, None, None
    if recipe.on_grid and settings.norm == L2 and not settings.is_train:
        knots = zip((side.edges for side in settings.domain), *recipe.meshes)
        meshes = [np.unique(np.concatenate(own)) for own in knots]
        sides = np.repeat(probes.weights[:, None] ** (1 / settings.axes), settings.axes, axis=1)
        rule = CheckPoints(probes.points, sides, values)
        source = gridded(recipe.on_grid, function, meshes, rule, settings)
    if not source and not settings.norm.slopes:
        given = CheckPoints(probes.points, probes.extents, values).clear_of_breaks(settings.domain)
        look = look_at(function, settings).join(given)
    if settings.norm.name == "relative":
        return fit_relative(function, settings, lambda stage: None, look)
    source = source or source_for(function, settings, look)
    return pipeline.fit(source, settings, lambda stage: None)


def _settings(
    recipe: Recipe, grade: Grade, tol: float | None, probes: Probes, values: Values
) -> Settings:
    """The norm, and the distance that the fit may keep in it."""
    domain, errors = recipe.function.domain, recipe.inherited(probes.points)
    norm, tightest = _possible(grade.norm, recipe), TIGHTEST_TOL[np.finfo(working_dtype()).bits]
    level = _level(values, errors, grade) if norm == "relative" else None
    own = max(OWN * grade.tolerance, ROUNDING * tightest)
    if level is not None:
        ratios = errors / np.maximum(abs(values), level)
        inherited, own, atol = ratios.max(), max(own, NOISE * ratios.min()), 0.0
    else:
        norm = "max" if norm == "relative" else norm
        size, error = (
            lengths(v).max() if norm == "max" else probes.root_mean_square(v)
            for v in (values, errors)
        )
        inherited = error / (size or math.inf)
        atol = probes.quantile(errors, MOST) * (recipe.noise if inherited < 1 else 1 / NOISE)
        own = max(own, recipe.noise**2 * min(inherited, USELESS) * (norm == "max"))
    if tol is not None:
        left = tol - SAFETY * inherited
        own, atol = max(left if left > 0 else tol, tol / 10, tightest), 0.0
    is_plain = all(side.warp is not Warp.WRAP and not side.breaks for side in domain)
    settings = Settings.checked(
        without_breaks(domain),
        tol=own,
        atol=own * level if level else atol,
        frame=recipe.frame if recipe.frame.enriched or is_plain else None,
        norm=norm,
        low_rank=recipe.is_train,
        resolution=RESOLUTION[min(len(domain), 2)],
        breaks=False if recipe.is_smooth else None,
    )
    return replace(settings, domain=domain)


def _possible(norm: str, recipe: Recipe) -> str:
    """The norm, or the nearest one that the domain and the format have."""
    warps = {side.warp for side in recipe.function.domain}
    if norm in ("L2", "H1") and Warp.ARCTAN in warps:
        return "max"
    return "L2" if norm == "H1" and (recipe.is_train or Warp.LOG in warps) else norm


def _level(values: Values, errors: np.ndarray, grade: Grade) -> float | None:
    """The size below which values have no relative accuracy, or None if that norm does not suit.

    It suits a function with roots only if a part had `atol`.
    """
    sizes, errors = abs(values), np.broadcast_to(errors, values.shape)
    if not sizes.any():
        return None
    typical = max(np.min(errors[sizes > 0] / sizes[sizes > 0]), grade.tolerance)
    level = errors[errors > LOST * typical * sizes].max(initial=0) / typical
    turns = np.isrealobj(values) and np.any((values.min(axis=0) < 0) & (values.max(axis=0) > 0))
    if level and grade.has_atol:
        return float(level) if level < sizes.max() / LOST else None
    has_root = turns or not sizes.all() or np.any(errors > typical**0.5 * sizes)
    return None if has_root else 0.0


def _with_inherited(
    recipe: Recipe, fit: Fit, settings: Settings, tol: float | None, grade: Grade
) -> tuple[Outcome, Profile]:
    """The diagnostics of the fit as an approximant of the function that the parts stand for."""
    result, own, budget = HostFunction(fit.space, fit.coefficients), fit.outcome, settings.budget
    meshes = [*recipe.meshes, result.meshes]
    if not settings.norm.is_pointwise:  # a jump that the formula makes moves with the parts' errors
        meshes.append(list(map(_toward_new_breaks, settings.domain, fit.space.domain)))
    probes = Probes.on(fit.space.domain, *meshes)
    errors, unit = recipe.inherited(probes.points), None
    total = errors + Uncertainty.of(result, own)(probes.points)
    if settings.norm.name == "relative":
        unit = _sizes(result, budget.atol / budget.tol)
        inherited = _largest(recipe.inherited, errors, probes, fit.space.domain, unit)
        total = total / unit(probes.points)
    elif settings.norm.is_pointwise:
        inherited = _largest(recipe.inherited, errors, probes, fit.space.domain)
    else:
        inherited = probes.root_mean_square(errors)
    inherited = SAFETY * (inherited if unit else settings.norm.relative(inherited, fit.size))
    error, peaks = (own.error or 0) + inherited, lengths(errors)
    spike = max([SAFETY, *(part.spike(probes.points) for part in recipe.parts)])
    outcome = replace(
        own,
        error=error,
        max_error=(own.max_error or 0) + spike * float(peaks.max()),
        tolerance=tol or (own.tolerance or 0) + inherited,
    )
    if tol is not None:
        status = Status.INHERITED_BY_FORMULA if own.converged else own.status
        outcome = replace(outcome, converged=error <= tol, status=status if error > tol else None)
    elif inherited > max(USELESS, grade.tolerance**0.5) and fit.size:
        place = tuple(map(float, map(to_domain, fit.space.domain, probes.points[peaks.argmax()])))
        outcome = replace(outcome, converged=False, status=Status.ILL_CONDITIONED)
        outcome = replace(outcome, tolerance=grade.tolerance, place=place)
    elif (own.error or 0) <= inherited:  # a miss is of no account beside that
        outcome = replace(outcome, converged=True, status=None)
    return outcome, SampledProfile(probes, total, unit)


def _toward_new_breaks(old: AxisMap, new: AxisMap) -> np.ndarray:
    steps = np.r_[-GRADED, GRADED]
    return np.add.outer(np.setdiff1d(new.knots, old.knots), steps).ravel().clip(0, 1)


def _sizes(function: HostFunction, level: float) -> Profile:
    return lambda t: np.maximum(abs(function(t)), max(level, np.finfo(float).tiny))


def _largest(
    profile: Profile,
    errors: np.ndarray,
    probes: Probes,
    domain: Domain,
    unit: Profile | None = None,
) -> float:
    """The largest error, or with a unit the largest multiple of it. Probes fill only a plane."""
    size: Callable[[Points, np.ndarray], np.ndarray] = (
        (lambda t, e: (e / unit(t)).max(axis=1)) if unit else (lambda t, e: lengths(e))
    )
    known = CheckPoints(probes.points, np.ones_like(probes.points), errors)
    known = known.take(np.argsort(-size(known.points, errors))[:SEARCHES])
    if len(domain) > 2:
        known = climb(profile, size, known, domain, 10**6)
    return float(size(known.points, known.values).max())


def measured(function: HostFunction, uncertainty: Uncertainty) -> Outcome:
    """The diagnostics of the result of an exact operation, which has this uncertainty."""
    space, grade = function.space, uncertainty.grade
    if not grade or space.link or not np.isfinite(function.coefficients).all():
        return Outcome()
    norm = Norm.named("max" if grade.norm == "relative" else grade.norm, space.domain)
    with on_host():
        probes, form = Probes.on(space.domain, function.meshes), function.form()
        errors = uncertainty(probes.points) * np.ones(math.prod(function.shape))
        if norm.is_pointwise:
            error = _largest(uncertainty, errors, probes, space.domain)
        else:
            error = probes.root_mean_square(errors)
        error = norm.relative(SAFETY * error, norm.of(form) * form.scale)
        spike = max(SAFETY, uncertainty.spike(probes.points))
    return Outcome(error, spike * float(lengths(errors).max()), norm=norm)
