"""The source that interpolates a callable on adaptive cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxquark._util.channels import Channels, real_columns
from jaxquark._util.status import GAVE_UP
from jaxquark.axis.system import Measure
from jaxquark.fitting.allowance import Allowance
from jaxquark.fitting.norm import Measures
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Reference, Source, Truth
from jaxquark.lowrank.series import Values
from jaxquark.lowrank.train import Train
from jaxquark.lowrank.tucker import LowRank, compress
from jaxquark.sampling.checks import CheckPoints, within_cells
from jaxquark.sampling.function import Function
from jaxquark.sampling.pointwise import PointwiseSampler
from jaxquark.sampling.probes import ends, small_look
from jaxquark.sampling.sampler import FLOOR, Sampler, Transform, first_look
from jaxquark.sampling.slopes import h1_sampler
from jaxquark.sampling.stalling import UNDERESTIMATE
from jaxquark.sampling.tails import Tails

RESEMBLANCE = 0.05  # a relative L2 error


def look_at(function: Function, settings: Settings) -> CheckPoints:
    limits = settings.budget.limits
    if not settings.is_cross:
        return first_look(function, settings.resolution, settings.places, limits)
    bounds = ends(
        function.domain, PointwiseSampler.innermost if settings.norm.is_pointwise else None
    )
    points, extents = small_look(settings.lattice_points, settings.places, bounds)
    affordable = np.random.default_rng(0).permutation(len(points))[: limits.samples // 3]
    return CheckPoints(points[affordable], extents[affordable], function(points[affordable]))


def sampled(
    function: Function,
    settings: Settings,
    look: CheckPoints | None = None,
    transform: Transform | None = None,
) -> Source:
    """The source for `transform` of the function's values. The first look may be known."""
    budget, norm = settings.budget, settings.norm
    kind: type[Sampler] = PointwiseSampler if norm.is_pointwise else Sampler
    if norm.slopes:
        kind, function = h1_sampler(function)
    look = look or look_at(function, settings)
    sampler = kind(function, look, budget.limits, settings.finds_breaks, transform)
    atol = budget.atol / sampler.scale
    if isinstance(sampler, PointwiseSampler) and norm.unit and not norm.is_logarithmic:
        sampler.level = norm.unit / sampler.scale

    def resolve(share: float) -> Reference:
        resolved, checks = sampler.resolve(budget.tol, atol, share * budget.SAMPLING)
        f = resolved.interpolant
        parts, size = sampler.parts(f), sampler.size(f)
        # Values cannot check slopes, so there the interpolant's own estimate counts.
        slopes_sq = np.sum(sampler.weights(f) * f.tails_sq) if norm.slopes else 0
        is_complex = np.iscomplexobj(f.values)

        def columns(values: Values) -> Values:
            values = values[:, : parts[0].matrix.shape[1]]
            return real_columns(values.astype(complex) if is_complex else values.real)

        def low_rank(measures: Measures, accuracy: float) -> LowRank:
            slope = 1 + measures.index(Measure.SLOPES) if Measure.SLOPES in measures else 0
            return compress(parts[slope], accuracy)

        if norm.is_pointwise:
            known, fresh = within_cells(f, sampler.seen), 0
        else:
            known, fresh = checks.join(sampler.limits_of(f)), len(checks.points)
        known = known._replace(values=columns(known.values))
        reference = Reference(
            low_rank,
            norm,
            size,
            max(budget.tol * size, atol),
            Channels(sampler.shape, is_complex, sampler.scale),
            settings.zero_boundary,
            function.domain,
            samples=lambda: function.samples,
            truth=Truth(lambda t: columns(sampler(t)), known, fresh, lambda: sampler.available),
            unchecked_error=max(UNDERESTIMATE * np.sqrt(slopes_sq), resolved.hidden_error),
            attainable=resolved.error,
            status=resolved.status,
        )
        if not isinstance(sampler, PointwiseSampler):
            return reference
        own = max(resolved.error, resolved.hidden_error)  # verification sees it, so none is hidden
        return with_allowances(
            replace(reference, unchecked_error=0, attainable=own),
            f.meshes,
            sampler.profiles(f),
            sampler.tails,
            sampler.relaxations(f),
            partial(compress, f),
            f.norm,
        )

    return resolve


def with_allowances(
    reference: Reference,
    meshes: Sequence[np.ndarray],
    errors: Sequence[np.ndarray],
    tails: Sequence[Tails],
    relaxed: Sequence[np.ndarray],
    weighted: Callable[[float, Sequence[np.ndarray]], LowRank | Train],
    mean_size: float,
) -> Reference:
    """For the maximum norm, given the reference's errors and the local tolerance on its meshes.

    `weighted` is its low-rank form, to an accuracy under densities. `mean_size` is its L2 norm.
    """
    if reference.status in GAVE_UP and reference.attainable > reference.size / 10:
        # No terms come near f everywhere, so they are fitted in the mean, to resemble it.
        return replace(reference, unchecked_error=0, attainable=RESEMBLANCE * mean_size)
    tolerance = max(reference.base_error, 2 * FLOOR * reference.size, FLOOR**2)
    allowances = list(map(Allowance.of, meshes, [e / tolerance for e in errors], tails, relaxed))
    pinned = tuple(
        (ends[0] or own.vanishes[0], ends[1] or own.vanishes[1])
        for ends, own in zip(reference.pinned, tails)
    )
    densities = list(map(Allowance.density, allowances, meshes))

    def low_rank(measures: Measures, accuracy: float) -> LowRank | Train:
        noise = FLOOR / 5 * reference.size * math.sqrt(math.prod(map(len, densities)))
        return weighted(max(accuracy / 3, noise), densities)

    return replace(
        reference,
        low_rank=low_rank,
        pinned=pinned,
        allowances=allowances,
        relaxations=list(map(Allowance, meshes, relaxed)),
    )
