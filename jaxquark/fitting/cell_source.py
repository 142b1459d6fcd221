"""The source that interpolates a callable on adaptive cells."""

import numpy as np

from jaxquark._util.arrays import Channels, real_columns
from jaxquark.calling.function import Function
from jaxquark.domain.norm import Measure, Measures
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Constraints, OwnError, Source
from jaxquark.fitting.verification import Verifier
from jaxquark.lowrank.decompositions import LowRank, Train, compress
from jaxquark.poly.series import Values
from jaxquark.sampling.check_points import CheckPoints, closer_look
from jaxquark.sampling.h1_sampler import h1_sampler
from jaxquark.sampling.max_sampler import PointwiseSampler
from jaxquark.sampling.probes import ends, small_look
from jaxquark.sampling.sampler import UNDERESTIMATE, Sampler, first_look


def look_at(function: Function, settings: Settings) -> CheckPoints:
    """The first look at f. If that shows only a constant, what a far closer one adds to it."""
    look = _first_look(function, settings)
    if not function.may_hide or (look.values != look.values[:1]).any():
        return look
    points, extents = closer_look(settings.lattice_points, function.domain)
    most = max(settings.budget.limits.samples // 2 - function.samples, 0)
    order = np.random.default_rng(0).permutation(len(points))[:most]
    if not len(order):
        return look
    closer = CheckPoints(points[order], extents[order], function(points[order]))
    return look.join(closer.take((closer.values != look.values[:1]).any(axis=1)))


def _first_look(function: Function, settings: Settings) -> CheckPoints:
    limits = settings.budget.limits
    if not settings.is_cross:
        return first_look(function, settings.resolution, settings.places, limits)
    bounds = ends(
        function.domain, PointwiseSampler.innermost if settings.norm.is_pointwise else None
    )
    points, extents = small_look(settings.lattice_points, settings.places, bounds)
    affordable = np.random.default_rng(0).permutation(len(points))[: limits.samples // 3]
    return CheckPoints(points[affordable], extents[affordable], function(points[affordable]))


def sampled(function: Function, settings: Settings, look: CheckPoints | None = None) -> Source:
    """The source in a mean square. The first look may be known."""
    budget, norm = settings.budget, settings.norm
    kind: type[Sampler] = Sampler
    if norm.slopes:
        kind, function = h1_sampler(function)
    look = look or look_at(function, settings)
    sampler = kind(function, look, budget.limits, settings.finds_breaks)
    atol = budget.atol / sampler.scale

    def resolve(share: float) -> Source:
        resolved, checks = sampler.resolve(budget.tol, atol, share * budget.SAMPLING)
        f = resolved.interpolant
        parts, size = sampler.parts(f), sampler.size(f)
        # Values cannot check slopes, so there the interpolant's own estimate counts.
        slopes_sq = np.sum(sampler.weights(f) * f.tails_sq) if norm.slopes else 0
        is_complex = np.iscomplexobj(f.values)

        def columns(values: Values) -> Values:
            values = values[:, : parts[0].matrix.shape[1]]
            return real_columns(values.astype(complex) if is_complex else values.real)

        def low_rank(measures: Measures, accuracy: float) -> LowRank | Train:
            slope = 1 + measures.index(Measure.SLOPES) if Measure.SLOPES in measures else 0
            found = compress(parts[slope], accuracy)
            return Train.from_tucker(found) if settings.is_train else found

        known, fresh = checks.join(sampler.limits_of(f)), len(checks.points)
        known = known._replace(values=columns(known.values))
        unchecked = max(UNDERESTIMATE * np.sqrt(slopes_sq), resolved.hidden_error)
        return Source(
            low_rank,
            norm,
            size,
            max(budget.tol * size, atol),
            Channels(sampler.shape, is_complex, sampler.scale),
            Constraints(settings.zero_boundary, function.domain),
            Verifier(
                lambda t: columns(sampler(t)), known, fresh, lambda: sampler.available
            ).error_of,
            OwnError(unchecked, resolved.error, resolved.status),
            lambda: function.samples,
            resolve,
        )

    return resolve(1)
