"""A train in a pointwise norm: lower its floor, give each hole a patch, and verify their sum.

A patch is about constant in each of its holes, and the next one adds what is left of f there. So
the result is a plain sum of trains, whose algebra needs no boxes. On their faces it steps by its
error.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxquark._util.host import eager_float64
from jaxquark._util.status import AMPLE_SAMPLES, GAVE_UP, Status
from jaxquark.calling.function import Function
from jaxquark.domain.link import Link
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.relative_norm import OutOfRange, settings_for, sums_for
from jaxquark.fitting.settings import Settings
from jaxquark.formats.format import Expansion
from jaxquark.formats.train_algebra import as_patches
from jaxquark.pointwise.patch import Patch
from jaxquark.pointwise.tolerance import Slack
from jaxquark.pointwise.train_errors import TrainErrors
from jaxquark.pointwise.train_tolerance import Logarithm, TrainTolerance
from jaxquark.poly.series import Points
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.cross import Surprise
from jaxquark.sampling.fibres import Memo, OutOfSamples
from jaxquark.sampling.sampler import Transform
from jaxquark.sampling.sizes import MORE_CELLS

ROUNDS, TIGHTER = 3, 0.4  # after a miss, the next round aims at this share of the error
LOWER = 32  # the floor goes down by this factor at a time
FOR_A_LOGARITHM = 10  # times the samples so far
BISECTIONS = 8  # of the logarithm of the error, for a train that is too large


def fit_train(
    function: Function,
    settings: Settings,
    look: CheckPoints,
    transform: Transform | None = None,
    slack: Slack | None = None,
    link: Link | None = None,
) -> Fit:
    """A plain sum has an exact algebra, so a logarithm is stored only if a low floor is costly."""
    memo, may_try = Memo(function, look, 0), settings.may_store_logarithm
    while True:
        try:
            build = partial(TrainBuild, memo, settings, look, transform, slack, link)
            plain = build()
            if not (may_try and (logarithm := plain.tolerance.logarithm())):
                return plain.fit()
            may_try, look = False, plain.tolerance.look
            if not logarithm.is_needed and plain.lower_floor(MORE_CELLS * function.samples):
                return plain.fit()
            return _of_logarithm(function, settings, look, logarithm) or build().fit()
        except Surprise as surprise:
            look = look.join(surprise.checks)


def _of_logarithm(
    function: Function, settings: Settings, look: CheckPoints, logarithm: Logarithm
) -> Fit | None:
    """None unless it takes few samples. That of a sum of peaks has a high rank."""
    scaling, units, floor, _ = logarithm
    allowed = np.log1p(settings.budget.tol * units)
    samples = min(FOR_A_LOGARITHM * function.samples, settings.budget.limits.samples // 2)
    own = replace(
        settings_for(scaling, settings.with_limits(samples=samples)), may_store_logarithm=False
    )
    with suppress(OutOfRange, OutOfSamples):
        fit = fit_train(
            function,
            own,
            look,
            partial(sums_for, scaling),
            lambda t: np.tile(allowed, (len(t), 1)),
            scaling.link,
        )
        outcome = replace(
            fit.outcome,
            norm=scaling.norm._replace(name=settings.norm.name),
            tolerance=settings.budget.tol,
            floor=floor.reshape(function.shape)[()],
        )
        if outcome.converged:
            return fit._replace(outcome=outcome, size=float(abs(look.values).max()))
    return None


class TrainBuild:
    """Holds the patches of one function. Its floor is a share of the ceiling."""

    def __init__(
        self,
        memo: Memo,
        settings: Settings,
        look: CheckPoints,
        transform: Transform | None,
        slack: Slack | None,
        link: Link | None,
    ) -> None:
        self._function, self._limits, self._link = memo.function, settings.budget.limits, link
        memo.limit, transform = self._limits.samples, transform or (lambda points, values: values)
        self.tolerance = tolerance = TrainTolerance(memo, transform, settings, look, slack)
        box = np.tile([0.0, 1], (settings.axes, 1))
        self._root = Patch(memo, tolerance, box, tolerance.look[:2], tolerance.extremes)
        self._floor = math.inf

    def lower_floor(self, samples: int | None = None) -> bool:
        """Resolve the first patch at ever lower floors, and tell whether the least was reached.

        Beyond what the ceiling takes, that may cost a few times as much, or be ample.
        """
        root, least = self._root, self.tolerance.least_floor
        self._floor = least if least * LOWER > 1 else 1
        root.crossed = root.resolved(self._floor, 1, samples)
        ample = AMPLE_SAMPLES * (not root.crossed.holes and not self.tolerance.is_frugal)
        most = samples or max(MORE_CELLS * self._function.samples, ample)
        while self._floor > least and not root.crossed.status and 2 * self._function.samples < most:
            crossed = root.resolved(floor := max(self._floor / LOWER, least), 1, most)
            if crossed.status in (*GAVE_UP, Status.ROUNDING):
                root.close()
                break
            root.crossed, self._floor = crossed, floor
        return self._floor <= least and root.crossed.status not in GAVE_UP

    def fit(self) -> Fit:
        """The first round that meets the tolerance, or that a limit keeps from it."""
        if self._floor == math.inf:
            self.lower_floor()
        for number in range(ROUNDS):
            self._root.fill_holes(self._function, self._floor, share := TIGHTER**number)
            errors = TrainErrors(*self._assembled(share), self._root, self._floor)
            if errors.cause or not len((misses := errors.misses).points) or number == ROUNDS - 1:
                break
            for patch in list(self._root.family()):
                if patch.confront(misses):
                    patch.crossed = patch.resolved(self._floor, share)
        limit = Status.MAX_TERMS if len(errors.train.space) > self._limits.terms else None
        errors = self._within_limit() if limit else errors
        (coefficients, space), outcome = errors.train, errors.outcome(limit, self._link)
        units = np.broadcast_to(self.tolerance.highest, math.prod(space.outputs))
        coefficients = space.times_outputs(coefficients, units)
        return Fit(replace(space, link=self._link), coefficients, outcome, errors.size)

    def _assembled(self, share: float) -> tuple[Expansion, Points]:
        """The sum of all patches, and points at which storing has changed them most."""
        parts, peaks = zip(*self._root.stored(self._function.domain, share))
        with eager_float64():
            return jax.device_get(as_patches(parts)), np.concatenate(peaks)

    def _within_limit(self) -> TrainErrors:
        """The nearest train that has at most `max_terms` numbers, or else zero."""
        largest = (self.tolerance.sizes / self.tolerance.highest).max() / self._floor
        low, high = 0.0, math.log(2 + 100 * largest)
        for _ in range(BISECTIONS):
            size = len(self._assembled(math.exp(middle := (low + high) / 2))[0].space)
            low, high = (middle, high) if size > self._limits.terms else (low, middle)
        (coefficients, space), peaks = self._assembled(math.exp(high))
        if len(space) > self._limits.terms:
            space = replace(space, masks=jax.tree.map(np.zeros_like, space.masks[:1]))
        return TrainErrors(Expansion(coefficients[: len(space)], space), peaks, self._root, 1)
