"""Sample, expand, grow the tree, refit, verify; and go round again if that was not enough."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxquark._kernels import one_blas_thread
from jaxquark.approximant.report import Report
from jaxquark.fitting.expansion import expand
from jaxquark.fitting.function import Function
from jaxquark.fitting.refit import grow, refit
from jaxquark.fitting.sampling import Resolved, Sampler
from jaxquark.fitting.separation import separate
from jaxquark.fitting.settings import ENABLE_X64, Settings
from jaxquark.fitting.shortfall import Shortfall
from jaxquark.fitting.verification import rounding_error, verify
from jaxquark.space.space import Space
from jaxquark.tree import Tree

ROUNDS = 5
AIM = 0.97  # share of the tolerance that the first round aims at
SEPARATION = 1 / 20  # share of the error that the low-rank form may cost
FLOOR = 2e-15  # relative error below which no round aims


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
        return float(error / max(self.norm, self.error)) if error else 0.0


class Result(NamedTuple):
    """A fit in the function's own units and shape."""

    space: Space
    coefficients: np.ndarray
    report: Report
    tolerance: float  # relative
    shortfall: Shortfall


def fit(function: Function, settings: Settings, announce: Callable[[str], None]) -> Result:
    """The first round that meets the tolerance, or else the best."""
    announce("sample")
    sampler, aim = Sampler(function, settings), AIM
    fits: list[Fit] = []
    for _ in range(ROUNDS):
        resolved = sampler.resolve(strictness=AIM / aim)
        latest = _round(sampler, resolved, aim, announce)
        if not resolved.shortfall and sampler.is_surprised():  # f has more than the proxy knew
            fits = []
            continue
        fits.append(latest)
        stalled = len(fits) > 1 and latest.error > 0.95 * fits[-2].error
        if (
            latest.converged
            or stalled
            or latest.shortfall not in (Shortfall.STALL, Shortfall.SINGLE)
        ):
            break
        aim *= max(0.9 * latest.tolerance / latest.error, 0.3)
    doubted = latest._replace(error=max(latest.error, 2 * latest.tolerance))
    return _in_units_of(sampler, min(fits, key=lambda f: f.error, default=doubted))


def _round(
    sampler: Sampler, resolved: Resolved, aim: float, announce: Callable[[str], None]
) -> Fit:
    settings, proxy = sampler.settings, resolved.proxy
    tolerance = sampler.tolerance(proxy)
    goal = max(aim * tolerance, resolved.reachable, FLOOR * proxy.norm, 1e-100)
    fresh = sampler.fresh(proxy)
    with one_blas_thread():
        announce("expand")
        separated = separate(proxy, SEPARATION * goal)
        expansion = expand(separated, goal, settings, effort=1 / 3 if resolved.shortfall else 1)
        announce("grow the tree")
        tree = grow(expansion, settings.frame, max(goal, np.sqrt(expansion.floor)))
        announce("refit")
        pruned = refit(expansion, tree, goal, settings.max_terms)
        announce("verify")
        rows, coefficients = expansion.terms(pruned.coefficients, pruned.kept)
        space = Space(settings.frame, settings.domain, rows)
        distance = pruned.error + expansion.floor
        error, max_error = verify(space, coefficients, separated, distance, fresh)

    single = rounding_error(space, coefficients, fresh) if settings.precision.bits == 32 else 0
    causes = [
        (Shortfall.TERMS, distance > goal**2 and len(rows) >= 0.9 * settings.max_terms),
        (resolved.shortfall, resolved.reachable > aim * tolerance),
        (Shortfall.CANDIDATES, distance > goal**2 and any(a.limited for a in expansion.axes)),
        (Shortfall.SINGLE, single > tolerance / 4),
    ]
    shortfall = next((cause for cause, holds in causes if cause and holds), Shortfall.STALL)
    error = max(np.hypot(error, single), resolved.hidden)
    return Fit(space, coefficients, tree, error, max_error, proxy.norm, tolerance, shortfall)


def _in_units_of(sampler: Sampler, fit: Fit) -> Result:
    precision, size = sampler.settings.precision, float(fit.norm) * sampler.scale
    too_small = size > fit.tolerance * sampler.scale < 100 * float(precision.tiny)
    if (
        too_small
        or float(np.abs(fit.coefficients).max(initial=0)) * sampler.scale
        > float(precision.max) / 100
    ):
        remedy = f", or call {ENABLE_X64} first" if precision.bits == 32 else ""
        raise ValueError(
            f"f is of size {size:.0e}, which {precision.bits}-bit numbers cannot hold to this "
            f"tolerance. Scale f{remedy}."
        )
    coefficients = np.ascontiguousarray(fit.coefficients * sampler.scale)
    if fit.coefficients.shape[1] > np.prod(sampler.function.shape):
        coefficients = coefficients.view(complex)
    report = Report(
        fit.relative(fit.error),
        float(fit.max_error * sampler.scale),
        fit.converged,
        sampler.function.samples,
        fit.tree,
    )
    coefficients = coefficients.reshape(len(fit.space), *sampler.function.shape)
    return Result(fit.space, coefficients, report, fit.relative(fit.tolerance), fit.shortfall)
