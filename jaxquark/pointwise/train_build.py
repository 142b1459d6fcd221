"""A train in a pointwise norm: cross its patches, store what each adds to those before, and verify.

A patch is about constant in each of its holes, and the next one adds what is left of f there. So
the result is a plain sum of trains, whose algebra needs no boxes. On their faces it steps by its
error.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquark._util.arrays import is_in
from jaxquark._util.host import eager_float64
from jaxquark._util.status import AMPLE_SAMPLES, GAVE_UP, Status
from jaxquark.calling.calls import JAX_LENGTHS
from jaxquark.calling.function import Function
from jaxquark.domain.link import Link
from jaxquark.domain.points import to_domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.relative_norm import OutOfRange, Scaling, Transform, settings_for, sums_for
from jaxquark.fitting.settings import Settings
from jaxquark.formats.format import Expansion
from jaxquark.formats.host_forms import HostTrain
from jaxquark.formats.spaces import Space, TrainBlock, TrainSpace
from jaxquark.formats.train_algebra import as_patches
from jaxquark.frame import hats
from jaxquark.lowrank.decompositions import Train
from jaxquark.pointwise.assembly import USED
from jaxquark.pointwise.patch import Patch
from jaxquark.pointwise.tolerance import Slack
from jaxquark.pointwise.train_factors import Joints, farthest, in_hats_and_bubbles, rounded
from jaxquark.pointwise.train_tolerance import TrainTolerance
from jaxquark.poly.series import Points
from jaxquark.sampling import probes
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.cross import Surprise
from jaxquark.sampling.fibres import OutOfSamples
from jaxquark.sampling.max_sampler import PointwiseSampler
from jaxquark.sampling.pattern_search import climb
from jaxquark.sampling.sizes import MORE_CELLS

RANKS, TERMS = 0.25, 0.2  # shares of the allowed error: for lower ranks, and for hats and bubbles
LEVELLED = (
    256  # points of a hole, at which the constant is found that the patches before have there
)
ROUNDS, TIGHTER = 3, 0.4
LOWER = 32  # the floor goes down by this factor at a time
SEARCHES = 16  # for the largest error, from the worst check points
ROUNDED = 1024  # check points at which rounding is measured
ARITHMETIC = 4  # the error of sums in the caller's mode, over that of rounding their coefficients
DOUBT = 1.2  # the largest error, over the one that they find
BISECTIONS = 8  # of the logarithm of the error, for a train that is too large


def fit_train(
    function: Function,
    settings: Settings,
    look: CheckPoints,
    transform: Transform | None = None,
    slack: Slack | None = None,
    link: Link | None = None,
) -> Fit:
    """It starts again whenever f turns out to be far larger than was known, or complex."""
    transform, may_store_logarithm = transform or (lambda points, values: values), True
    while True:
        try:
            build = TrainBuild(function, settings, look, transform, slack, link)
            floor, scaling = build.tolerance.least_floor()
            if scaling and may_store_logarithm:
                may_store_logarithm = False
                if fit := _of_logarithm(function, settings, build.tolerance.look, scaling):
                    return fit
            return build.fit(floor)
        except Surprise as surprise:
            look = look.join(surprise.checks)


def _of_logarithm(
    function: Function, settings: Settings, look: CheckPoints, scaling: Scaling
) -> Fit | None:
    """In the local norm, if it takes few samples. That of a sum of peaks has a high rank."""
    samples = min(function.samples + AMPLE_SAMPLES, settings.budget.limits.samples // 2)
    own = settings_for(scaling, settings.with_limits(samples=samples))
    with suppress(OutOfRange):
        fit = fit_train(function, own, look, partial(sums_for, scaling), link=scaling.link)
        least, norm = abs(look.values).min(axis=0), scaling.norm._replace(name=settings.norm.name)
        assert scaling.link
        floor = np.where(
            scaling.link.offset, scaling.unit * 3 * abs(look.values).max(axis=0), least
        )
        known = {"norm": norm, "tolerance": settings.budget.tol}
        outcome = replace(fit.outcome, floor=floor.reshape(function.shape)[()], **known)
        if outcome.converged:
            return fit._replace(outcome=outcome, size=float(abs(look.values).max()))
    return None


class Verified(NamedTuple):
    """A train, and its errors at some points of the whole box, in the tolerance's units."""

    train: Expansion
    checks: CheckPoints
    errors: np.ndarray  # with a column for each size
    rounding: np.ndarray  # the part of those that the caller's precision adds


class TrainBuild:
    """Holds the patches of one function. The floor is a share of the ceiling."""

    def __init__(
        self,
        function: Function,
        settings: Settings,
        look: CheckPoints,
        transform: Transform,
        slack: Slack | None,
        link: Link | None,
    ) -> None:
        self._function, self._settings, self._link = function, settings, link
        self._limits, self._floor, self._transform = settings.budget.limits, 1.0, transform
        sums = look._replace(values=transform(look.points, look.values))
        self.tolerance = TrainTolerance(
            function, lambda t: transform(t, function(t)), settings, sums, slack
        )
        self._look = look

    def fit(self, least_floor: float) -> Fit:
        """The first round that meets the tolerance at the lowest floor that is affordable."""
        more = self.tolerance.look.take(
            np.arange(len(self._look.points), len(self.tolerance.look.points))
        )
        look = self._look.join(more._replace(values=self._function(more.points)))
        box = np.tile([0.0, 1], (self._settings.axes, 1))
        self._root = Patch(
            self._function, self._transform, self.tolerance, self._settings, box, look
        )
        self._root.suspects = self.tolerance.extremes
        is_open = self._lower_floor(least_floor)
        self._fill_holes(self._root, 1)
        for number in range(ROUNDS):
            found = self._verified(share := TIGHTER**number)
            misses = (found.errors > self._allowed(*found.checks[::2], self._floor)).any(axis=1)
            if (
                not misses.any()
                or number == ROUNDS - 1
                or self._cause(found) is not Status.ROUNDING
            ):
                break
            for patch in list(self._patches(self._root)):
                if (is_open or patch is not self._root) and patch.confront(
                    found.checks.take(misses)
                ):
                    patch.crossed = patch.resolve(self._floor, share)
            self._fill_holes(self._root, share)
        if len(found.train.space) > self._limits.terms:
            return self._as_fit(self._within_limit(), Status.MAX_TERMS)
        return self._as_fit(found, self._cause(found))

    def _lower_floor(self, least: float) -> bool:
        """Resolve the first patch at ever lower floors. False if its cross has ended in a limit."""
        root = self._root
        self._floor = least if least * LOWER > 1 else 1
        root.crossed = root.resolve(self._floor, 1)
        most = max(MORE_CELLS * self._function.samples, AMPLE_SAMPLES * (not root.crossed.holes))
        while self._floor > least and not root.crossed.status and 2 * self._function.samples < most:
            crossed = root.resolve(floor := max(self._floor / LOWER, least), 1, most)
            if crossed.status in (*GAVE_UP, Status.ROUNDING):
                return False
            root.crossed, self._floor = crossed, floor
        return True

    def _fill_holes(self, patch: Patch, share: float) -> None:
        """Give each hole a patch, unless it has one or the samples are spent."""
        known, patch.children = {child.box.tobytes(): child for child in patch.children}, []
        for hole in patch.crossed.holes:
            box = patch.on_whole(hole.box.T).T
            if not (child := known.get(box.tobytes())):
                if self._available() < self._limits.samples // 10:
                    continue
                child = patch.child(self._function, hole)
                child.crossed = child.resolve(self._floor, share)
            patch.children.append(child)
            self._fill_holes(child, share)

    def _patches(self, patch: Patch) -> Iterator[Patch]:
        yield patch
        for child in patch.children:
            yield from self._patches(child)

    def _available(self) -> int:
        return self._limits.samples - self._function.samples - JAX_LENGTHS[-1]

    def _stored(
        self, patch: Patch, before: Sequence[Callable], share: float
    ) -> Iterator[tuple[Expansion, Points]]:
        """What a patch and those within it add to the sum so far, and where they miss most."""
        (f, holes, _, error, status, _, _, tails), domain = patch.crossed, patch.function.domain
        boxes = np.reshape([hole.box for hole in holes], (len(holes), len(domain), 2))
        own_share = max(
            share, error / 2 * (status in GAVE_UP)
        )  # nearer to so poor a cross is no use
        allowance = patch.allowance(RANKS * own_share)
        if before:
            values = sum(
                own(patch.on_whole(patch.crossed.checks.points[:LEVELLED])) for own in before
            )
            offset = Train.constant(
                (np.max(values, axis=0) + np.min(values, axis=0)) / 2, len(domain)
            )
            if own_share > 1 and farthest(f, offset, allowance)[1] < allowance.error:
                return
            f = Train.total([f, offset.times(-1)])
        fewer, peaks = rounded(f, allowance)
        pinned = (patch.box % 1 == 0) & self._settings.zero_boundary | [t.vanishes for t in tails]
        joints = list(
            map(Joints, domain, pinned.tolist(), boxes.swapaxes(0, 1).reshape(len(domain), -1))
        )
        axes, others = in_hats_and_bubbles(fewer, patch.allowance(TERMS * own_share), joints, peaks)
        own = Train(tuple(axis.functions for axis in axes), fewer.cores)
        peaks = np.r_[peaks, others].clip(*probes.ends(domain, PointwiseSampler.innermost))
        lines = tuple(
            Space(
                self._settings.frame,
                (side,),
                hats.rows_of(low + (high - low) * a.supports, a.degrees),
            )
            for a, side, (low, high) in zip(axes, self._function.domain, patch.box)
        )
        blocks = [TrainBlock(axis.factor, core) for axis, core in zip(axes, own.cores)]
        masks = (tuple(jax.tree.map(lambda array: np.ones(array.shape, bool), blocks)),)
        space = TrainSpace(lines, masks, self._function.shape, self.tolerance.is_complex)
        yield Expansion(space.packed([blocks]), space), patch.on_whole(peaks)
        before = [*before, lambda points: own(patch.on_own(points))]
        for child in patch.children:
            yield from self._stored(child, before, share)

    def _assembled(self, share: float) -> tuple[Expansion, Points]:
        parts, peaks = zip(*self._stored(self._root, (), share))
        with eager_float64():
            return jax.device_get(as_patches(parts)), np.concatenate(peaks)

    def _within_limit(self) -> Verified:
        """The nearest that has at most `max_terms` numbers, or else zero."""
        low, high = (
            0.0,
            math.log(
                2 + 100 * (self.tolerance.largest / self.tolerance.highest).max() / self._floor
            ),
        )
        for _ in range(BISECTIONS):
            size = len(self._assembled(math.exp(middle := (low + high) / 2))[0].space)
            low, high = (middle, high) if size > self._limits.terms else (low, middle)
        return self._verified(math.exp(high), self._limits.terms)

    def _verified(self, share: float, most: float = math.inf) -> Verified:
        """Compare with f at all check points, and search on from the worst."""
        (train, peaks), root, lengths = self._assembled(share), self._root, self.tolerance.lengths
        if len(train.space) > most:
            masks = jax.tree.map(np.zeros_like, train.space.masks)
            train = Expansion(np.zeros(0), replace(train.space, masks=masks))
        result, domain = HostTrain.of(train.space, train.coefficients), self._function.domain

        def widths(points: Points) -> Points:
            pairs = zip(result.axes, points.T)
            return np.stack([probes.widths(axis.knots, t) for axis, t in pairs], axis=1)

        def misses(points: Points, values: np.ndarray) -> np.ndarray:
            found = result(points) * result.scale
            errors = lengths(root.outputs(found - values))
            if self.tolerance.has_poles:  # none counts in a core that adds nothing to an integral
                is_core = (widths(points) <= 4 * self.tolerance.finest(points)).any(axis=1)
                masses = lengths(root.outputs(found)) * widths(points).prod(axis=1, keepdims=True)
                errors[is_core[:, None] & (masses < 1)] = 0
            return errors

        def shares(points: Points, values: np.ndarray) -> np.ndarray:
            return (misses(points, values) / self._allowed(points, values, self._floor)).max(axis=1)

        checks = reduce(CheckPoints.join, map(_whole_checks, self._patches(root)))
        with suppress(OutOfSamples):
            checks = checks.join(CheckPoints(peaks, widths(peaks) / 16, root.columns(peaks)))
        checks = checks.clear_of_breaks(domain)
        errors = misses(checks.points, checks.values)
        order = np.argsort(-(errors / self._allowed(*checks[::2], self._floor)).max(axis=1))
        with suppress(OutOfSamples):
            available = min(self._available(), self._function.samples // 4)
            found = climb(root.columns, shares, checks.take(order[:SEARCHES]), domain, available)
            checks, errors = checks.join(found), np.r_[errors, misses(found.points, found.values)]
        rounding, some = np.zeros_like(errors), order[:: -(-len(order) // ROUNDED)]
        rounding[some] = self._rounding(train, result, checks.points[some]) * (errors[some] > 0)
        return Verified(train, checks, DOUBT * (errors + rounding), rounding)

    def _rounding(self, train: Expansion, exact: HostTrain, points: Points) -> np.ndarray:
        """The error of calls in the caller's precision, from that of rounding the coefficients."""
        steps = np.random.default_rng(0).uniform(-1, 1, len(train.space))
        moved = train.coefficients * (1 + steps * self._settings.budget.precision.eps / 2)
        coarse = HostTrain.of(train.space, moved)
        changes = coarse(points) * coarse.scale - exact(points) * exact.scale
        return ARITHMETIC * self.tolerance.lengths(self._root.outputs(changes))

    def _allowed(self, points: Points, values: np.ndarray, floor: Any) -> np.ndarray:
        allowed = self.tolerance.allowed(self._root.outputs(values), floor)
        allowed = np.maximum(allowed, self.tolerance.slack(points))
        return np.maximum(allowed, floor * self.tolerance.beside_poles(points))

    def _cause(self, found: Verified) -> Status:
        """Why the worst point has so large an error."""
        shares = found.errors / self._allowed(*found.checks[::2], self._floor)
        worst = np.unravel_index(shares.argmax(), shares.shape)
        point, patches = found.checks.points[worst[0]], list(self._patches(self._root))
        statuses = [p.crossed.status for p in patches if is_in(p.box, point[None])[0]]
        is_on_side = abs(point[:, None] - [0, 1]) < 1e-3
        if gave_up := [status for status in statuses if status in GAVE_UP]:
            return gave_up[0]
        if 2 * found.rounding[worst] > found.errors[worst]:
            return Status.FLOAT32 if self._settings.budget.precision.bits == 32 else Status.ROUNDING
        if (is_on_side & self._settings.zero_boundary).any() and shares.max() > 2:
            return Status.NONZERO_BOUNDARY
        if self._available() < self._limits.samples // 10:
            return Status.MAX_SAMPLES
        return statuses[-1] or (Status.MAX_LEVEL if self.tolerance.has_poles else Status.ROUNDING)

    def _as_fit(self, found: Verified, cause: Status) -> Fit:
        (coefficients, space), checks, errors, _ = found
        tolerance, norm, floor = self.tolerance, self._settings.norm, None
        shares = errors / self._allowed(*checks[::2], 1)
        worst, converged = shares.max(axis=1).argmax(), bool(shares.max() <= 1)
        if tolerance.norm.has_floor:
            rises = tolerance.beside_poles(checks.points)
            needed = (errors / rises * (errors > self._allowed(*checks[::2], self._floor))).max(
                axis=0
            )
            floors = np.clip(needed / USED, self._floor, 1)
            shares = errors / self._allowed(*checks[::2], floors)
            floor = floors * tolerance.highest / tolerance.tol * (tolerance.largest > 0)
            floor = floor.reshape(space.outputs)[()]
        errors, size = errors * tolerance.highest, float(tolerance.sizes.max())
        error, asked = float(shares.max()) * tolerance.tol, tolerance.tol
        if tolerance.norm.is_uniform:
            error = norm.relative(float(errors.max()), size)
            asked = norm.relative(float(tolerance.highest.max()), size or float(errors.max()))
        if self._link:
            sums = checks.values * tolerance.highest
            errors = np.expm1(errors) * abs(np.array(self._link.scale)) * np.exp(sums)
        outcome = Outcome(
            error,
            float(np.hypot.reduce(errors, axis=1).max()),
            converged,
            self._function.samples,
            norm,
            asked,
            None if converged else cause,
            place=tuple(map(float, map(to_domain, space.domain, checks.points[worst]))),
            costly_axes=self._root.crossed.costly_axes,
            floor=floor,
        )
        units = np.broadcast_to(tolerance.highest, math.prod(space.outputs))
        coefficients = space.times_outputs(coefficients, units)
        return Fit(replace(space, link=self._link), coefficients, outcome, size)


def _whole_checks(patch: Patch) -> CheckPoints:
    points, extents, values = patch.crossed.checks
    return CheckPoints(patch.on_whole(points), extents * np.diff(patch.box).T, values)
