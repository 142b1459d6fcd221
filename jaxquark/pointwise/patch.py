"""One patch of a train in a pointwise norm: a cross on its box, which leaves holes to others."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import is_in, real_columns
from jaxquark._util.status import Status
from jaxquark.calling.function import Function, FunctionOnBox
from jaxquark.fitting.relative_norm import Transform
from jaxquark.fitting.settings import IN_PATCHES, LARGEST, Settings
from jaxquark.lowrank.decompositions import Train
from jaxquark.pointwise.train_factors import Allowance
from jaxquark.pointwise.train_tolerance import TrainTolerance
from jaxquark.poly.series import Points, Values
from jaxquark.sampling import probes
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.cross import Cross, as_columns
from jaxquark.sampling.fibres import Memo, OutOfSamples
from jaxquark.sampling.max_sampler import PointwiseSampler, Tails, tails_from
from jaxquark.sampling.patch_search import Box, Hole, NewHoles, PatchSearch
from jaxquark.sampling.residual_norms import Largest, ToleranceFactors

HIGHER = 4  # times the largest value that was known, from where the tolerance is set anew
LOOK = 32  # evenly spread points for each axis, in the first look at a hole
BESIDE = 2.0**-12  # of its side: how far from a hole it is checked
MIDDLE = 0.618  # of a hole, but not where its singular point is: f there is its constant
LIMITS = 8  # of f on the boundary, at the worst points


class Crossed(NamedTuple):
    """What the cross of a patch has found. Values and errors are in the tolerance's units."""

    train: Train
    holes: list[Hole]
    level: float  # the least error that is allowed outside them
    error: float  # over that
    status: Status | None
    costly_axes: tuple[int, ...]
    checks: CheckPoints
    tails: list[Tails]


class Patch:
    """Its points are those of its own unit box, unless they are said to be the whole one's."""

    crossed: Crossed

    def __init__(
        self,
        function: Function,
        transform: Transform,
        tolerance: TrainTolerance,
        settings: Settings,
        box: Box,
        look: CheckPoints,
    ) -> None:
        """`function` and the raw values of `look` belong to the box."""
        self.function, self.box, self.children = function, box, list[Patch]()
        self._transform, self._tolerance, self._settings = transform, tolerance, settings
        self._memo = Memo(function, look, settings.budget.limits.samples)
        levels = -np.log2(tolerance.finest(box[:, 1]) / np.diff(box)[:, 0])
        self._search = PatchSearch(function, self.columns, levels.tolist())
        self._look, self._floor = look, 1.0
        self.suspects = look.points[:0]  # where holes are looked for before the cross starts
        self._factors = [
            ToleranceFactors((own.mesh - low) / (high - low), own.factors)
            for own, (low, high) in zip(tolerance.factors, box)
        ]
        self._cross: Cross | None = None

    def child(self, whole: Function, hole: Hole) -> "Patch":
        """The patch for a hole. Its first look has what is known there."""
        function, (low, high) = FunctionOnBox(whole, box := self.on_whole(hole.box.T).T), hole.box.T
        ends = probes.ends(function.domain, PointwiseSampler.innermost)
        centre = ((hole.centre - low) / (high - low))[None].clip(*ends)
        points, extents = probes.small_look(LOOK * len(box), centre, ends)
        known = self.crossed.checks.take(is_in(hole.box, self.crossed.checks.points))
        points = np.r_[points, ((known.points - low) / (high - low)).clip(*ends)]
        extents = np.r_[extents, np.minimum(known.extents / (high - low), 1)]
        look = CheckPoints(points, extents, function(points))
        child = Patch(function, self._transform, self._tolerance, self._settings, box, look)
        child.suspects = centre
        return child

    def on_whole(self, points: Points) -> Points:
        return self.box[:, 0] + points * np.diff(self.box).T

    def on_own(self, points: Points) -> Points:
        return (points - self.box[:, 0]) / np.diff(self.box).T

    def columns(self, points: Points) -> Float[np.ndarray, "m channels"]:
        """The real values that the cross resolves."""
        tolerance, whole = self._tolerance, self.on_whole(points)
        scaled = self._transform(whole, raw := self._memo(points)) / tolerance.highest
        most = np.maximum(HIGHER * tolerance.largest / tolerance.highest, 1)
        most = np.where(tolerance.has_poles | (not tolerance.tol), np.inf, most)
        return as_columns(whole, raw, scaled, tolerance.is_complex, most).clip(-LARGEST, LARGEST)

    def outputs(self, columns: np.ndarray) -> Values:
        return real_columns(columns).view(complex) if self._tolerance.is_complex else columns

    def resolve(self, floor: float, share: float, samples: int | None = None) -> Crossed:
        """Aim at a share of what the floor allows, until the function's count reaches `samples`."""
        self._floor = floor
        while True:
            self._level = self._least_allowed()
            self._search.aim = goal = share * Largest.share * self._level
            try:
                if self._cross is None:
                    self._cross = self._started()
                    continue
                error, status = self._cross.resolve(0, goal, samples)
                break
            except NewHoles:
                self._keep_look()
        cross, domain = self._cross, self.function.domain
        limits = cross.limits_on_boundary(LIMITS, 0)
        checks = cross.known._replace(values=self.columns(cross.known.points))
        checks = checks.clear_of_breaks(domain).join(
            limits.take(self._is_outside_holes(limits.points))
        )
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

    def confront(self, checks: CheckPoints) -> bool:
        """Show the cross those points of the whole box that lie in this one, if there are any."""
        points, extents, _ = checks.take(is_in(self.box, checks.points))
        if self._cross and len(points := self.on_own(points)):
            extents = extents / np.diff(self.box).T
            self._cross.confront(CheckPoints(points, extents, self._filled(points)))
        return len(points) > 0

    def allowance(self, share: float) -> Allowance:
        """A share of the least error that is allowed. Toward infinity it falls as dt/dx does."""

        def factors(axis: int, mesh: np.ndarray) -> np.ndarray:
            tails = self.crossed.tails[axis]
            aims = tails.aims(np.where(tails.decays, np.c_[mesh[1:], 1 - mesh[:-1]], 1).min(axis=1))
            return aims * (self._factors[axis].on_cells(mesh) if self._factors else 1)

        def lengths(columns: np.ndarray) -> np.ndarray:
            return self._tolerance.lengths(self.outputs(columns)).max(axis=-1)

        return Allowance(share * self.crossed.level, factors, lengths)

    def _started(self) -> Cross:
        suspects, self.suspects = self.suspects, self.suspects[:0]
        with suppress(OutOfSamples):
            for point in suspects:
                if self._is_outside_holes(point[None])[0]:
                    self._search.inspect_at(point)
        self._norm = Largest(self._search, self._shares, self._factors)
        limits, is_first = self._settings.budget.limits, bool(np.diff(self.box).min() == 1)
        limits = limits._replace(terms=limits.terms // IN_PATCHES, level=self._tolerance.level)
        finds_breaks = self._settings.finds_breaks and is_first
        around = [self._around(hole.box) for hole in self._search.holes]
        points, extents = map(np.concatenate, zip(self._look[:2], *around))
        look = CheckPoints(points, extents, points[:, :0])
        return Cross(self._memo, self._filled, look, self._norm, limits, finds_breaks)

    def _filled(self, points: Points) -> np.ndarray:
        """The columns, but a constant in each hole, which raises the ranks by only a few."""
        points = points.copy()
        for box in self._norm.holes:
            points[is_in(box, points)] = box[:, 0] + np.diff(box).T * MIDDLE
        return self.columns(points)

    def _around(self, hole: Box) -> tuple[Points, Points]:
        """Points and extents on both sides of the faces of a hole, where errors are largest."""
        local = probes.small_look(0, np.zeros((0, len(hole))), np.arange(2.0))[0]
        steps = BESIDE * (1.0 * (local == 1) - (local == 0))
        points = hole[:, 0] + np.diff(hole).T * np.r_[local + steps, local - steps]
        points = points.clip(*probes.ends(self.function.domain, PointwiseSampler.innermost))
        return points, np.tile(np.diff(hole).T / 4, (len(points), 1))

    def _keep_look(self) -> None:
        assert self._cross
        self._look, self._cross = self._cross.known, None

    def _is_outside_holes(self, points: Points) -> np.ndarray:
        inside = [is_in(hole.box, points) for hole in self._search.holes]
        return ~np.any([np.zeros(len(points), bool), *inside], axis=0)

    def _least_allowed(self) -> float:
        """Near a pole that lies far above the floor."""
        points = self._look.points[self._is_outside_holes(self._look.points)]
        allowed = self._tolerance.allowed(self.outputs(self.columns(points)), self._floor)
        rises = self._tolerance.beside_poles(self.on_whole(points))
        return (
            max(float((allowed / rises).min(initial=math.inf)), self._floor) if len(points) else 1
        )

    def _shares(self, residuals: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The residuals, scaled to what they would be where the least error is allowed."""
        allowed = self._tolerance.allowed(self.outputs(values), self._floor) / self._level
        allowed = np.minimum(allowed, 1) if self._factors else allowed
        return (self._tolerance.lengths(self.outputs(residuals)) / allowed).max(axis=1)
