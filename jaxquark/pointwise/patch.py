"""One patch of a train in a pointwise norm: a cross on its box, which leaves holes to others."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import is_in
from jaxquark._util.status import GAVE_UP, Status
from jaxquark.calling.function import Function, FunctionOnBox
from jaxquark.domain.axes import Domain
from jaxquark.fitting.settings import IN_PATCHES
from jaxquark.formats.format import Expansion
from jaxquark.formats.spaces import Space, TrainBlock, TrainSpace
from jaxquark.frame import hats
from jaxquark.lowrank.decompositions import Train
from jaxquark.pointwise.train_factors import (
    Allowance,
    Joints,
    farthest,
    in_hats_and_bubbles,
    rounded,
)
from jaxquark.pointwise.train_tolerance import TrainTolerance
from jaxquark.poly.series import Points
from jaxquark.sampling import probes
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.cross import Cross
from jaxquark.sampling.fibres import Memo, OutOfSamples
from jaxquark.sampling.max_sampler import PointwiseSampler, Tails, tails_from
from jaxquark.sampling.patch_search import Box, Hole, NewHoles, PatchSearch
from jaxquark.sampling.residual_norms import Largest, ToleranceFactors

RANKS, TERMS = 0.25, 0.2  # shares of the allowed error: for lower ranks, and for hats and bubbles
LOOK = 32  # evenly spread points for each axis, in the first look at a hole
LEVELLED = 256  # points of a hole, from which the constant of the patches before is read
BESIDE = 2.0**-12  # of its side: how far from the faces of a hole they are checked
MIDDLE = 0.618  # of a hole, away from its singular point: f there is its constant
LIMITS = 8  # of f on the boundary, at the worst points

Look = tuple[Points, ...]  # points and extents
Columns = Float[np.ndarray, "m channels"]


class Crossed(NamedTuple):
    """What the cross of a patch has found. Values and errors are in the tolerance's units."""

    train: Train
    holes: list[Hole]
    level: float  # the least error that is allowed outside them
    error: float  # over that
    status: Status | None
    costly_axes: tuple[int, ...]
    checks: CheckPoints  # outside the holes
    tails: list[Tails]


class Patch:
    """Its points are those of its own unit box, unless they are said to be the whole one's."""

    crossed: Crossed

    def __init__(
        self, memo: Memo, tolerance: TrainTolerance, box: Box, look: Look, suspects: Points
    ) -> None:
        """`memo` has f on the box. Holes are looked for at the `suspects` before a cross starts."""
        self.function, self.tolerance, self.box = memo.function, tolerance, box
        self._memo, self._look, self._suspects, self._floor = memo, look, suspects, 1.0
        levels = tolerance.level + np.log2(np.diff(box)[:, 0])
        self._search = PatchSearch(self.function, self.columns, levels.tolist())
        self._factors = [
            ToleranceFactors((own.mesh - low) / (high - low), own.factors)
            for own, (low, high) in zip(tolerance.factors, box)
        ]
        self._cross: Cross | None = None
        self.children: list[Patch] = []
        self.cores: list[Box] = []  # holes that are too near to a pole for a patch

    @property
    def available(self) -> int:
        return self._memo.available

    @property
    def whole_checks(self) -> CheckPoints:
        points, extents, values = self.crossed.checks
        return CheckPoints(self._on_whole(points), extents * np.diff(self.box).T, values)

    def family(self) -> Iterator["Patch"]:
        """This patch and all within it, parents first."""
        yield self
        for child in self.children:
            yield from child.family()

    def columns(self, points: Points) -> Columns:
        """The real values that a cross resolves."""
        if len(self.tolerance.slabs):
            points = self._on_own(self.tolerance.outside_slabs(self._on_whole(points)))
        return self.tolerance.columns(self._on_whole(points), self._memo(points))

    def resolved(self, floor: float, share: float, samples: int | None = None) -> Crossed:
        """Aim at a share of what the floor allows, until the function's count reaches `samples`."""
        self._floor = floor
        while True:
            self._level = self._least_allowed()
            self._search.aim = share * Largest.share * self._level
            if self._cross is None:
                self._cross = self._started()
                continue  # with any new holes, the level may have changed
            try:
                error, status = self._cross.resolve(0, self._search.aim, samples)
                break
            except NewHoles:
                self._look, self._cross = self._cross.known[:2], None
        cross, domain = self._cross, self.function.domain
        checks = cross.known.clear_of_breaks(domain).join(cross.limits_on_boundary(LIMITS, 0))
        checks = checks.take(self._is_outside_holes(checks.points))
        widths = self._norm.widths(checks.points, range(len(domain)))
        return Crossed(
            cross.interpolant.train.with_ranks(),
            list(self._search.holes),
            self._level,
            error / self._level,
            status,
            cross.costly_axes if len(domain) > 2 else (),
            checks._replace(extents=np.minimum(checks.extents, widths / 4)),
            tails_from(domain, cross.known, cross.size, self._level),
        )

    def close(self) -> None:
        """Keep what was last accepted, as the cross has gone on beyond it and has failed."""
        self._cross = None

    def confront(self, checks: CheckPoints) -> bool:
        """Show the cross those points of the whole box that lie in this one, if it can go on."""
        points, extents, _ = checks.take(is_in(self.box, checks.points))
        if self._cross and len(points := self._on_own(points)) and not self.crossed.status:
            with suppress(OutOfSamples):
                extents = extents / np.diff(self.box).T
                self._cross.confront(CheckPoints(points, extents, self._filled(points)))
                return True
        return False

    def fill_holes(self, whole: Function, floor: float, share: float) -> None:
        """Give each hole a patch, and so on, as far as the samples go."""
        known, self.children = {child.box.tobytes(): child for child in self.children}, []
        self.cores = []
        for hole in self.crossed.holes:
            if self.tolerance.is_core(box := self._on_whole(hole.box.T).T):
                self.cores.append(box)
                continue
            with suppress(OutOfSamples):
                if not (child := known.get(box.tobytes())):
                    child = self._child(whole, hole)
                    child.crossed = child.resolved(floor, share)
                self.children.append(child)
                child.fill_holes(whole, floor, share)

    def stored(
        self, whole: Domain, share: float, before: Sequence[Callable[[Points], Columns]] = ()
    ) -> Iterator[tuple[Expansion, Points]]:
        """What this patch and those within it add to some before, and where that may miss most.

        Storing may add a share of the usual error, but keeps no nearer to a cross that gave up.
        """
        (f, holes, _, error, status, _, checks, tails), domain = self.crossed, self.function.domain
        own_share = max(share, error / 2 * (status in GAVE_UP))
        allowance = self._allowance(RANKS * own_share)
        if before:
            values: np.ndarray = np.sum(
                [g(self._on_whole(checks.points[:LEVELLED])) for g in before], 0
            )
            offset = Train.constant((values.max(axis=0) + values.min(axis=0)) / 2, len(domain))
            if own_share > 1 and farthest(f, offset, allowance)[1] < allowance.error:
                return
            f = Train.total([f, offset.times(-1)])
        f, peaks = rounded(f, allowance)
        pinned = (self.box % 1 == 0) & self.tolerance.settings.zero_boundary
        pinned |= [own.vanishes for own in tails]
        cuts = [np.ravel([hole.box[axis] for hole in holes]) for axis in range(len(domain))]
        joints = list(map(Joints, domain, pinned.tolist(), cuts))
        axes, others = in_hats_and_bubbles(f, self._allowance(TERMS * own_share), joints, peaks)
        frame, lines = self.tolerance.settings.frame, []
        for terms, side, (low, high) in zip(axes, whole, self.box):
            rows = hats.rows_of(low + (high - low) * terms.supports, terms.degrees)
            lines.append(Space(frame, (side,), rows))
        blocks = tuple(TrainBlock(terms.factor, core) for terms, core in zip(axes, f.cores))
        masks = jax.tree.map(lambda array: np.ones(array.shape, bool), blocks)
        space = TrainSpace(tuple(lines), (masks,), self.function.shape, self.tolerance.is_complex)
        peaks = np.vstack([peaks, others, *(hole.centre for hole in holes)]).clip(*self._ends)
        yield Expansion(space.packed([blocks]), space), self._on_whole(peaks)
        f = Train(tuple(terms.functions for terms in axes), f.cores)
        for child in self.children:
            yield from child.stored(whole, share, [*before, lambda t: f(self._on_own(t))])

    @property
    def _ends(self) -> Points:
        return probes.ends(self.function.domain, PointwiseSampler.innermost)

    def _on_whole(self, points: Points) -> Points:
        return self.box[:, 0] + points * np.diff(self.box).T

    def _on_own(self, points: Points) -> Points:
        return (points - self.box[:, 0]) / np.diff(self.box).T

    def _child(self, whole: Function, hole: Hole) -> "Patch":
        """Its first look has this one's points too, as they may have met a narrow feature."""
        function = FunctionOnBox(whole, box := self._on_whole(hole.box.T).T)
        ends, (low, high) = probes.ends(function.domain, PointwiseSampler.innermost), hole.box.T
        centre = ((hole.centre - low) / (high - low))[None].clip(*ends)
        points, extents = probes.small_look(LOOK * len(box), centre, ends)
        known, spans = (array[is_in(hole.box, self._look[0])] for array in self._look)
        points = np.r_[points, ((known - low) / (high - low)).clip(*ends)]
        extents = np.r_[extents, np.minimum(spans / (high - low), 1)]
        self._memo.check(2 * len(points))
        memo = Memo(function, CheckPoints(points, extents, function(points)), self._memo.limit)
        return Patch(memo, self.tolerance, box, (points, extents), centre)

    def _started(self) -> Cross:
        suspects, self._suspects = self._suspects, self._suspects[:0]
        with suppress(OutOfSamples):
            for point in suspects:
                if self._is_outside_holes(point[None])[0]:
                    self._search.inspect_at(point)
        self._norm, settings = (
            Largest(self._search, self._shares, self._factors),
            self.tolerance.settings,
        )
        limits = settings.budget.limits._replace(level=self.tolerance.level)
        outputs = min(math.prod(self.function.shape), IN_PATCHES // 2)  # they fill the last core
        limits = limits._replace(terms=limits.terms // IN_PATCHES * outputs)
        finds_breaks = settings.finds_breaks and bool(np.diff(self.box).min() == 1)
        around = [self._around(hole.box) for hole in self._search.holes]
        is_affordable = sum(len(points) for points, _ in around) < self.available // 2
        points, extents = map(np.concatenate, zip(self._look, *around * is_affordable))
        look = CheckPoints(points, extents, points[:, :0])
        return Cross(self._memo, self._filled, look, self._norm, limits, finds_breaks)

    def _filled(self, points: Points) -> Columns:
        """The columns, but a constant in each hole, which raises the ranks by only a few."""
        points = points.copy()
        for hole in self._search.holes:
            points[is_in(hole.box, points)] = hole.box[:, 0] + np.diff(hole.box).T * MIDDLE
        return self.columns(points)

    def _around(self, hole: Box) -> Look:
        """Points on both sides of the faces of a hole, where errors are largest."""
        local = probes.small_look(0, np.zeros((0, len(hole))), np.arange(2.0))[0]
        steps = BESIDE * (1.0 * (local == 1) - (local == 0))
        points = hole[:, 0] + np.diff(hole).T * np.r_[local + steps, local - steps]
        return points.clip(*self._ends), np.tile(np.diff(hole).T / 4, (len(points), 1))

    def _is_outside_holes(self, points: Points) -> np.ndarray:
        inside = [is_in(hole.box, points) for hole in self._search.holes]
        return ~np.any([np.zeros(len(points), bool), *inside], axis=0)

    def _least_allowed(self) -> float:
        """Near a pole that lies far above the floor."""
        allowed = self.tolerance.allowed(self._filled(points := self._look[0]), self._floor)
        rises = self.tolerance.beside_poles(self._on_whole(points))
        return max(float((allowed / rises).min()), self._floor)

    def _shares(self, residuals: Columns, values: Columns) -> np.ndarray:
        """The residuals, scaled to what they would be where the least error is allowed."""
        allowed = self.tolerance.allowed(values, self._floor) / self._level
        allowed = np.minimum(allowed, 1) if self._factors else allowed  # those rise as f does
        return (self.tolerance.lengths_of(residuals) / allowed).max(axis=1)

    def _allowance(self, share: float) -> Allowance:
        """A share of the least error that is allowed. Toward infinity it falls as dt/dx does."""

        def factors(axis: int, mesh: np.ndarray) -> np.ndarray:
            tails = self.crossed.tails[axis]
            aims = tails.aims(np.where(tails.decays, np.c_[mesh[1:], 1 - mesh[:-1]], 1).min(axis=1))
            return aims * (self._factors[axis].on_cells(mesh) if self._factors else 1)

        is_by_channel = self.tolerance.settings.norm.is_by_output
        share /= 2**0.5 if is_by_channel and self.tolerance.is_complex else 1
        return Allowance(share * self.crossed.level, factors, is_by_channel)
