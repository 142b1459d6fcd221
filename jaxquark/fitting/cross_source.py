"""The source that resolves a callable by cross approximation, from few samples."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxquark._util.arrays import Channels, real_columns
from jaxquark._util.status import GAVE_UP
from jaxquark.calling.function import Function
from jaxquark.domain.link import Link
from jaxquark.domain.norm import Measure, Measures
from jaxquark.fitting.cell_source import look_at, sampled
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Constraints, OwnError, Source, ToleranceFactors
from jaxquark.fitting.verification import Verifier
from jaxquark.lowrank.decompositions import LowRank, Train
from jaxquark.poly.series import Points, Values
from jaxquark.sampling import probes
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.cross import Cross
from jaxquark.sampling.fibres import Memo
from jaxquark.sampling.h1_sampler import SampledSlopes, h1_sampler
from jaxquark.sampling.max_sampler import Tails, tails_from
from jaxquark.sampling.pattern_search import DISTANCES, limits_at
from jaxquark.sampling.residual_norms import Largest, MeanSquare, WithSlopes
from jaxquark.sampling.sampler import FLOOR, Transform

# Few points can find a third of an error that is concentrated, so an error within the cross's share
# of the tolerance counts so many times more.
DOUBT = 2
RESEMBLANCE = 0.05  # a relative L2 error
LARGER = 1e50  # times the values of the first look, from where squares are not safe
# Of f on the boundary, at the worst points; by whether the norm is pointwise.
LIMITS = {False: 2, True: 8}


class _Surprise(Exception):
    """Raised with values that the channels cannot hold."""


def source_for(
    function: Function,
    settings: Settings,
    look: CheckPoints | None = None,
    transform: Transform | None = None,
    link: Link | None = None,
) -> Source:
    """The source that the settings ask for. Only a pointwise norm has a transform and a link."""
    if settings.is_cross:
        return CrossSource(function, settings, look, transform, link)(1)
    return sampled(function, settings, look)


class CrossSource:
    """Verification against f is the cross's own, so the pipeline's takes no more samples."""

    def __init__(
        self,
        function: Function,
        settings: Settings,
        look: CheckPoints | None,
        transform: Transform | None,
        link: Link | None,
    ) -> None:
        self._link = link
        self._kind = Largest if settings.norm.is_pointwise else MeanSquare
        self._shape, self._parts = function.shape, 1  # slopes from autodiff are further outputs
        if settings.norm.slopes:
            sampler, function = h1_sampler(function)
            if sampler is SampledSlopes:
                self._kind = WithSlopes
            else:
                self._parts += settings.axes
        self._settings, self._transform = settings, transform or (lambda points, values: values)
        self._look = look or look_at(function, settings)
        self._memo = Memo(function, self._look, settings.budget.limits.samples)
        self._start()

    def __call__(self, share: float) -> Source:
        while True:
            try:
                return self._resolved(share)
            except _Surprise as surprise:
                points, values = surprise.args
                extents = np.full_like(points, probes.TOUCHING)
                self._look = self._look.join(CheckPoints(points, extents, values))
                self._start()

    def _start(self) -> None:
        values, settings = self._transform(self._look.points, self._look.values), self._settings
        scale = 2.0 ** (math.frexp(np.abs(values).max())[1] - 1)
        self._channels = Channels(self._shape, np.iscomplexobj(values), scale)
        self._residual_norm = self._kind(settings.domain)
        limits, finds_breaks = settings.budget.limits, settings.finds_breaks
        self._cross = Cross(
            self._memo, self._columns, self._look, self._residual_norm, limits, finds_breaks
        )

    def _columns(self, points: Points) -> Values:
        values = self._transform(points, raw := self._memo(points))
        _, is_complex, scale = self._channels
        is_odd = (abs(values) / LARGER > scale) | (not is_complex) & (values.imag != 0)
        if is_odd.any():
            raise _Surprise(points[is_odd.any(axis=1)], raw[is_odd.any(axis=1)])
        return real_columns((values.astype(complex) if is_complex else values.real) / scale)

    def _resolved(self, share: float) -> Source:
        cross, settings, function = self._cross, self._settings, self._memo.function
        tol, atol = settings.budget.tol, min(settings.budget.atol / self._channels.scale, LARGER)
        error, status = cross.resolve(
            share * self._residual_norm.share * tol, share * self._residual_norm.share * atol
        )
        train, size = cross.interpolant.train.with_ranks(), cross.size
        tolerance, count = max(tol * size, atol), cross.known.values.shape[1] // self._parts
        known = cross.known.clear_of_breaks(function.domain).join(self._limits(tolerance))
        extents = np.minimum(
            known.extents, self._residual_norm.widths(known.points, range(settings.axes)) / 4
        )
        known = CheckPoints(known.points, extents, known.values[:, :count])

        def low_rank(measures: Measures, accuracy: float) -> LowRank | Train:
            f = self._measured(train, measures)
            if settings.is_train:
                return Train.of(f.factors, f.cores, accuracy)
            return LowRank.of(*f.to_tucker(), accuracy)

        unchecked = error + DOUBT * min(error, share * self._residual_norm.share * tolerance)
        source = Source(
            low_rank,
            settings.norm,
            size,
            tolerance,
            self._channels,
            Constraints(settings.zero_boundary, function.domain, self._link),
            Verifier(lambda t: train(t)[:, :count], known, 0, lambda: 10**9).error_of,
            OwnError(unchecked, error / 3, status, cross.costly_axes if settings.axes > 2 else ()),
            lambda: function.samples,
            self,
        )
        if not isinstance(self._residual_norm, Largest):
            return source

        errors = self._residual_norm.profiles()
        tails = tails_from(function.domain, cross.known, size, tolerance)
        source = replace(
            source, own=source.own._replace(attainable=max(error, *map(np.max, errors)))
        )
        return _with_allowances(source, train, errors, tails)

    def _measured(self, train: Train, measures: Measures) -> Train:
        """The values, or a slope on the unit box."""
        axis = measures.index(Measure.SLOPES) if Measure.SLOPES in measures else None
        if self._parts == 1:
            return train if axis is None else train.derivative(axis)
        parts = np.split(train.cores[-1], self._parts, axis=-1)
        last = parts[0] if axis is None else parts[1 + axis] * self._settings.domain[axis].width
        return train._replace(cores=(*train.cores[:-1], last))

    def _limits(self, tolerance: float) -> CheckPoints:
        """Those of f beside the worst points on the boundary, if they may matter."""
        known, domain = self._cross.known, self._memo.function.domain
        is_pointwise, innermost = (
            self._settings.norm.is_pointwise,
            self._residual_norm.sampler.innermost,
        )
        ends = probes.ends(domain, innermost)
        inward = 1.0 * (known.points <= ends[0]) - (known.points >= ends[1])
        misses_sq = np.where(inward.any(axis=1), self._cross.misses_sq(), -1)
        most = min(LIMITS[is_pointwise], max(self._memo.available, 0) // len(DISTANCES))
        worst = np.argsort(-misses_sq, kind="stable")[:most]
        worst = worst[misses_sq[worst] >= (0 if is_pointwise else tolerance**2)]
        points = np.where(inward, inward < 0, known.points)[worst]
        return limits_at(
            self._columns, points, inward[worst], known.extents[worst], domain, innermost
        )


def _with_allowances(
    source: Source, train: Train, errors: Sequence[np.ndarray], tails: Sequence[Tails]
) -> Source:
    """For the maximum norm, given the train's errors on its meshes."""
    if source.own.status in GAVE_UP and source.own.attainable > source.size / 10:
        # No train comes near f everywhere, so it is fitted in the mean, to resemble it.
        attainable = RESEMBLANCE * train.root_mean_square()
        return replace(source, own=source.own._replace(unchecked=0, attainable=attainable))
    meshes = [factor.meshes[0] for factor in train.factors]
    tolerance = max(source.base_error, 2 * FLOOR * source.size, FLOOR**2)
    allowances = list(map(ToleranceFactors.of, meshes, [e / tolerance for e in errors], tails))
    pinned = tuple(
        (ends[0] or own.vanishes[0], ends[1] or own.vanishes[1])
        for ends, own in zip(source.constraints.pinned, tails)
    )
    densities = list(map(ToleranceFactors.density, allowances, meshes))

    def low_rank(measures: Measures, accuracy: float) -> Train:
        noise = FLOOR / 5 * source.size * math.sqrt(math.prod(map(len, densities)))
        return train.weighted(densities, max(accuracy / 3, noise))

    constraints = source.constraints._replace(pinned=pinned, allowances=allowances)
    return replace(source, form=low_rank, constraints=constraints)
