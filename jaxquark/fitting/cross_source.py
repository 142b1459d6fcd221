"""The source that resolves a callable by cross approximation, from few samples."""

import math

import numpy as np

from jaxquark._util.arrays import Channels
from jaxquark.calling.function import Function
from jaxquark.domain.norm import Measure, Measures
from jaxquark.fitting.cell_source import look_at, sampled
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Constraints, OwnError, Source
from jaxquark.fitting.verification import Verifier
from jaxquark.lowrank.decompositions import LowRank, Train
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.cross import Cross, Surprise, as_columns
from jaxquark.sampling.fibres import Memo
from jaxquark.sampling.h1_sampler import SampledSlopes, h1_sampler
from jaxquark.sampling.residual_norms import MeanSquare, WithSlopes

# Few points can find a third of an error that is concentrated, so an error within the cross's share
# of the tolerance counts so many times more.
DOUBT = 2
LARGER = 1e50  # times the values of the first look, from where squares are not safe
LIMITS = 2  # of f on the boundary, at the worst points


def source_for(function: Function, settings: Settings, look: CheckPoints | None = None) -> Source:
    """The source that the settings ask for."""
    if settings.is_cross:
        return CrossSource(function, settings, look)(1)
    return sampled(function, settings, look)


class CrossSource:
    """Verification against f is the cross's own, so the pipeline's takes no more samples."""

    def __init__(self, function: Function, settings: Settings, look: CheckPoints | None) -> None:
        self._kind, self._settings = MeanSquare, settings
        self._shape, self._parts = function.shape, 1  # slopes from autodiff are further outputs
        if settings.norm.slopes:
            sampler, function = h1_sampler(function)
            if sampler is SampledSlopes:
                self._kind = WithSlopes
            else:
                self._parts += settings.axes
        self._look = look or look_at(function, settings)
        self._memo = Memo(function, self._look, settings.budget.limits.samples)
        self._start()

    def __call__(self, share: float) -> Source:
        while True:
            try:
                return self._resolved(share)
            except Surprise as surprise:
                self._look = self._look.join(surprise.checks)
                self._start()

    def _start(self) -> None:
        values, settings = self._look.values, self._settings
        scale = 2.0 ** (math.frexp(np.abs(values).max())[1] - 1)
        self._channels = Channels(self._shape, np.iscomplexobj(values), scale)
        self._residual_norm = self._kind(settings.domain)
        limits, finds_breaks = settings.budget.limits, settings.finds_breaks
        self._cross = Cross(
            self._memo, self._columns, self._look, self._residual_norm, limits, finds_breaks
        )

    def _columns(self, points: Points) -> Values:
        _, is_complex, scale = self._channels
        return as_columns(points, values := self._memo(points), values / scale, is_complex, LARGER)

    def _resolved(self, share: float) -> Source:
        cross, settings, function = self._cross, self._settings, self._memo.function
        tol, atol = settings.budget.tol, min(settings.budget.atol / self._channels.scale, LARGER)
        error, status = cross.resolve(
            share * self._residual_norm.share * tol, share * self._residual_norm.share * atol
        )
        train, size = cross.interpolant.train.with_ranks(), cross.size
        tolerance, count = max(tol * size, atol), cross.known.values.shape[1] // self._parts
        known = cross.known.clear_of_breaks(function.domain)
        known = known.join(cross.limits_on_boundary(LIMITS, tolerance))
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
        return Source(
            low_rank,
            settings.norm,
            size,
            tolerance,
            self._channels,
            Constraints(settings.zero_boundary, function.domain),
            Verifier(lambda t: train(t)[:, :count], known, 0, lambda: 10**9).error_of,
            OwnError(unchecked, error / 3, status, cross.costly_axes if settings.axes > 2 else ()),
            lambda: function.samples,
            self,
        )

    def _measured(self, train: Train, measures: Measures) -> Train:
        """The values, or a slope on the unit box."""
        axis = measures.index(Measure.SLOPES) if Measure.SLOPES in measures else None
        if self._parts == 1:
            return train if axis is None else train.derivative(axis)
        parts = np.split(train.cores[-1], self._parts, axis=-1)
        last = parts[0] if axis is None else parts[1 + axis] * self._settings.domain[axis].width
        return train._replace(cores=(*train.cores[:-1], last))
