"""Sample, expand, grow the tree, refit, verify; and go round again if that was not enough."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxquark._util.host import one_blas_thread
from jaxquark._util.precision import ENABLE_X64
from jaxquark.fitting.expansion import expand
from jaxquark.fitting.gradients import gradient_sampler
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.proxy import Proxy
from jaxquark.fitting.sampling import Sampler
from jaxquark.fitting.separation import Separated, separate
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.shortfall import Shortfall
from jaxquark.fitting.sobolev import fit_proxy
from jaxquark.fitting.verification import rounding_error, verify
from jaxquark.formats.space import Space
from jaxquark.sampling.function import Function
from jaxquark.space.refit import Choice, cut, refit
from jaxquark.tree import Tree

ROUNDS = 5
AIM = 0.97  # share of the tolerance that the first round aims at
SEPARATION = 1 / 20  # share of the error that the low-rank form may cost
FLOOR = 2e-15  # relative error below which no round aims
FEW_TERMS = 5000  # under a higher limit, another round costs much and gains little
CURABLE = (Shortfall.TERMS, Shortfall.SINGLE, Shortfall.STALL)  # worth another round
SAMPLERS = {"L2": Sampler, "H1": gradient_sampler}


class Fit(NamedTuple):
    """The result of a round. Coefficients and errors are in units of the sampler's scale."""

    space: Space
    coefficients: np.ndarray  # with real channels for outputs
    tree: Tree
    error: float
    max_error: float
    norm: float
    tolerance: float
    shortfall: Shortfall  # what is to blame if the tolerance is missed

    @property
    def converged(self) -> bool:
        return bool(self.error <= self.tolerance)

    def relative(self, error: float) -> float:
        return float(error / (self.norm or self.error or math.inf))


class Result(NamedTuple):
    """A fit in the function's own units and shape."""

    space: Space
    coefficients: np.ndarray
    report: Outcome
    tolerance: float  # relative
    shortfall: Shortfall


def fit(function: Function, settings: Settings, announce: Callable[[str], None]) -> Result:
    """The first round that meets the tolerance, or else the best."""
    announce("sample")
    sampler, aim = SAMPLERS[settings.norm](function, settings), AIM
    fits: list[Fit] = []
    for _ in range(ROUNDS):
        fits.append(latest := _round(sampler, aim, announce))
        stalled = len(fits) > 1 and latest.error > 0.95 * fits[-2].error
        blame = fits[0].shortfall if fits[0].shortfall is Shortfall.TERMS else latest.shortfall
        if latest.converged or stalled or blame not in CURABLE or not latest.tolerance:
            break
        if blame is Shortfall.TERMS:  # elements that suit the error in reach do better
            if settings.max_terms > FEW_TERMS:
                break
            aim = max(min(latest.error, latest.norm / 10) / latest.tolerance / 3, AIM)
        else:
            aim *= max(0.9 * latest.tolerance / latest.error, 0.3)
    return _in_units_of(sampler, min(fits, key=lambda f: f.error)._replace(shortfall=blame))


def _round(sampler: Sampler, aim: float, announce: Callable[[str], None]) -> Fit:
    announce("sample")
    resolved, fresh = sampler.resolve(strictness=AIM / aim)
    settings, proxy = sampler.settings, resolved.proxy
    norm, tolerance = sampler.norm(proxy), sampler.tolerance(proxy)
    goal = max(aim * tolerance, min(resolved.reachable, norm / 10), FLOOR * norm, 1e-100)
    unresolved = resolved.shortfall if resolved.reachable > aim * tolerance else None
    if unresolved not in (None, Shortfall.DEPTH):
        settings = settings.half_hearted()

    with one_blas_thread():
        announce("choose terms")
        found = (
            _axis_by_axis(proxy, goal, settings)
            if settings.is_plain
            else _coupled(sampler, proxy, goal, settings)
        )
        announce("verify")
        rows, coefficients, tree, distance, capped = found.choice
        space = Space(settings.frame, settings.domain, rows)
        fresh = fresh._replace(values=fresh.values[:, : math.prod(sampler.shape)])  # not the slopes
        error, max_error = verify(space, coefficients, found.separated, distance, fresh)

    single = rounding_error(space, coefficients, fresh) if settings.precision.bits == 32 else 0
    causes = [
        found.shortfall if capped else None,
        unresolved,
        found.shortfall if distance + found.in_slopes**2 > goal**2 else None,
        Shortfall.SINGLE if single > tolerance / 4 else None,
    ]
    error = max(math.hypot(error, found.in_slopes, single), resolved.hidden)
    shortfall = next(filter(None, causes), Shortfall.STALL)
    return Fit(space, coefficients, tree, error, max_error, norm, tolerance, shortfall)


class _Found(NamedTuple):
    """Terms for the separated proxy, and what would be to blame if they miss their goal."""

    choice: Choice
    separated: Separated
    in_slopes: float  # the part of the error that the values do not show
    shortfall: Shortfall | None


def _axis_by_axis(proxy: Proxy, goal: float, settings: Settings) -> _Found:
    """The L2 norm factors by axes: separate, expand, then grow the tree and refit or cut."""
    separated = separate(proxy, SEPARATION * goal)
    products, limited = expand(separated, goal, settings)
    choice = (refit if settings.refit else cut)(products, goal, settings.max_terms)
    limit = Shortfall.TERMS if choice.capped else Shortfall.CANDIDATES if limited else None
    return _Found(choice, separated, 0, limit)


def _coupled(sampler: Sampler, proxy: Proxy, goal: float, settings: Settings) -> _Found:
    """The H1 norm and zero boundary values take the Galerkin loop."""
    choice, separated, in_slopes = fit_proxy(sampler, proxy, goal, SEPARATION, settings)
    limit = Shortfall.TERMS if len(choice.rows) >= settings.max_terms else Shortfall.COUPLED
    other = Shortfall.BOUNDARY if np.any(settings.zero_boundary) else None
    return _Found(choice, separated, in_slopes, limit if choice.capped else other)


def check_range(
    name: str, size: float, allowed: float, coefficients: np.ndarray, precision: np.finfo
) -> None:
    """Refuse a result whose error or coefficients the caller's mode cannot hold."""
    largest = float(np.abs(coefficients).max(initial=0))
    underflows = size > allowed < 100 * float(precision.tiny)
    if underflows or max(size, largest) > float(precision.max) / 100:
        remedy = f", or call {ENABLE_X64} first" if precision.bits == 32 else ""
        raise ValueError(
            f"{name} is of size {size:.0e}, which {precision.bits}-bit numbers cannot hold to this "
            f"tolerance. Scale {name}{remedy}."
        )


def _in_units_of(sampler: Sampler, fit: Fit) -> Result:
    with np.errstate(over="ignore"):
        coefficients = np.ascontiguousarray(fit.coefficients * sampler.scale)
    size, allowed = float(fit.norm) * sampler.scale, float(fit.tolerance) * sampler.scale
    check_range("f", size, allowed, coefficients, sampler.settings.precision)
    if fit.coefficients.shape[1] > np.prod(sampler.shape):
        coefficients = coefficients.view(complex)
    report = Outcome(
        fit.relative(fit.error),
        float(fit.max_error * sampler.scale),
        fit.converged,
        sampler.function.samples,
        fit.tree,
    )
    coefficients = coefficients.reshape(len(fit.space), *sampler.shape)
    return Result(fit.space, coefficients, report, fit.relative(fit.tolerance), fit.shortfall)
