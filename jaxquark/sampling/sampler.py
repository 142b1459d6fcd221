"""Adaptive sampling: split the cells of an interpolant until it resolves the function."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark._util.status import GAVE_UP, Limits, Status
from jaxquark.calling.calls import JAX_LENGTHS
from jaxquark.calling.function import Function
from jaxquark.domain.axes import Domain
from jaxquark.formats.partition import DEGREE
from jaxquark.frame.parameters import finest_level
from jaxquark.poly.series import CellSeries, Points, Values
from jaxquark.sampling import check_points, interpolants
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.edges import EdgeDetector
from jaxquark.sampling.interpolants import TAIL, ByAxis, Interpolant, node_points
from jaxquark.sampling.pattern_search import limit_points
from jaxquark.tree.functionals import mark

UNDERESTIMATE = 3  # about how much the top degrees understate the error at a singularity
# A cell's squared error is about so many times its tails', times their share of the middle degrees.
BY_DECAY = 100
# Sampling has stalled if it has doubled the cells so often without halving the squared error.
STALLED_DOUBLINGS = 3
SPREAD = 0.2  # share of the box that noise fills, where a layer or a curve does not

History = list[tuple[Interpolant, float]]  # growing interpolants, and their squared errors

RESOLUTION = {1: 4096, 2: 128}  # of the first look along each axis, by the number of axes
FLOOR = 1e-15  # relative error below which the top degrees are rounding errors
# Cells are searched for breaks if they have this share of the squared goal: once refinement is
# done, or as soon as they are this narrow, as a jump would otherwise take it to the finest level.
SUSPECT, DEEP = 1e-4, 2.0**-10
LEAST_RESERVE = 40  # samples for verification, however small the budget
SEARCHING = 0.2  # share of the last samples that fresh points leave to the search for the worst
PACE = 1 / 3  # share of the spare samples for one round, so the last go where they help most

Transform = Callable[[Points, Values], Values]


class Resolved(NamedTuple):
    """An interpolant, and what is known about it if it is less accurate than was asked for."""

    interpolant: Interpolant
    status: Status | None = None
    error: float = 0  # as far as check points can see it
    hidden_error: float = 0  # in places too narrow for them


def given_up(history: History, status: Status, tolerance: float, limits: Limits) -> Resolved:
    """Unless the last interpolant may still do, settle for one that is quick to fit."""
    f, error_sq = history[-1]
    if UNDERESTIMATE * np.sqrt(error_sq) > tolerance:
        most = max(limits.reduced().elements, longest(history[0][0]))
        f, error_sq = [pair for pair in history if longest(pair[0]) <= most][-1]
    return Resolved(f, status, UNDERESTIMATE * np.sqrt(error_sq))


def measured(resolved: Resolved, fresh: CheckPoints, tolerance: float) -> tuple[Resolved, float]:
    """The errors of an interpolant that has used up the samples, and the factor on its estimate.

    The top degrees overstate the error of a smooth function many times, so the fit aims at half
    of what fresh points measure. At a singularity those can miss much of it. What slowly decaying
    series suggest beyond them counts as hidden, as far as it decides on convergence.
    """
    f = resolved.interpolant
    if not (suggested_sq := UNDERESTIMATE**2 * f.tails_sq.sum()):
        return resolved, 1
    seen_sq = fresh.extents.prod(axis=1) @ norms_sq(f(fresh.points) - fresh.values)
    middle_sq = f.spectra_sq[..., DEGREE // 2 :][..., :TAIL].sum(axis=-1)
    decay = f.tails_sq / np.where(middle_sq > 0, middle_sq, 1)
    rough_sq = np.sum(f.tails_sq * np.minimum(BY_DECAY * decay, UNDERESTIMATE))
    factor = min(np.sqrt(seen_sq / suggested_sq) / 2, 1)
    hidden = min(np.sqrt(max(rough_sq - seen_sq, 0) / suggested_sq) * resolved.error, tolerance)
    return resolved._replace(error=factor * resolved.error, hidden_error=hidden), factor


def has_stalled(history: History, first_look: int) -> bool:
    """Whether a small error is spread over the box, and more samples have not lowered it.

    A fast wave also stalls for a while, so this is judged well beyond the first look.
    """
    f, error_sq = history[-1][0], history[-1][0].tails_sq.sum()
    earlier = [g.tails_sq.sum() for g, _ in history if len(g) <= len(f) >> STALLED_DOUBLINGS]
    fine = f.values[..., 0].size > 8 * first_look
    spread = np.sqrt(f.tails_sq.sum(axis=1) * f.volume).sum() ** 2 > SPREAD * error_sq
    return fine and spread and bool(earlier) and earlier[-1] < 2 * error_sq < 1e-3 * f.norm**2


def longest(f: CellSeries) -> int:
    """Into how many intervals the cells' edges cut an axis, at most."""
    return max(map(len, f.meshes)) - 1


def denoised(history: History) -> Resolved:
    """The smallest interpolant that differs from the last by little more than noise."""
    last, tails_sq = history[-1][0], history[-1][0].tails_sq.sum()
    random = np.random.default_rng(0)
    cell = random.choice(len(last), 20_000, p=last.volume / last.volume.sum())
    some = cell, random.integers(last.values.shape[1], size=len(cell))
    points, values = node_points(last.low, last.width)[some], last.values[some]
    noise_sq = tails_sq * (DEGREE + 1) / TAIL / last.axes  # it spreads evenly over the degrees
    close = (f for f, _ in history if norms_sq(f(points) - values).mean() <= 2.5 * noise_sq)
    return Resolved(next(close, last), Status.NOISE, 1.2 * np.sqrt(noise_sq))


def first_look(function: Function, resolution: int, places: Points, limits: Limits) -> CheckPoints:
    """The function's values at the first points: at all of them if they are a third of the samples.

    A smaller budget goes to the cells first, and leaves the look as little as a sixth.
    """
    points, extents = _shuffled_look(resolution, tuple(map(tuple, places)), places.shape[1])
    most = max(limits.samples - 2 * len(points), limits.samples // 6)
    return CheckPoints(points[:most], extents[:most], function(points[:most]))


@lru_cache(2)
def _shuffled_look(resolution: int, places: tuple, axes: int) -> tuple[Points, Points]:
    points, extents = check_points.first_look(resolution, np.reshape(places, (-1, axes)))
    order = np.random.default_rng(0).permutation(len(points))
    points, extents = points[order], extents[order]
    points.flags.writeable = extents.flags.writeable = False
    return points, extents


class Sampler:
    """Resolves a function in L2. Values are divided by `scale`, so that their squares are safe.

    It adds the breaks that it finds to the function's domain. `transform` is applied to all values.
    The first cells are those of `meshes`, or else the segments.
    A sampler for another norm overrides how errors are weighted and summed.
    """

    floor = FLOOR
    reserve = 0.1  # share of the samples that is kept for verification
    innermost: float | None = None  # how near to an end at 0 limits are taken; else its margin

    def __init__(
        self,
        function: Function,
        look: CheckPoints,
        limits: Limits,
        finds_breaks: bool = False,
        transform: Transform | None = None,
        meshes: Sequence[np.ndarray] = (),
    ) -> None:
        self.function, self.limits = function, limits
        self._transform = transform or (lambda points, values: values)
        values, axes = self._transform(look.points, look.values), len(function.domain)
        self.scale = 2.0 ** (math.frexp(np.abs(values).max())[1] - 1)
        self.seen = look._replace(values=values / self.scale)
        self.interpolant = Interpolant.on_grid(self, meshes or function.edges)
        self.first_samples = max(len(values) * 5 // 6, RESOLUTION[axes] ** axes)
        self._fresh: tuple[Interpolant, CheckPoints] | None = None
        self._trusted = 1.0  # share of the estimated errors that a fit should aim at
        self.edges = EdgeDetector(function, self) if finds_breaks else None

    def __call__(self, points: Points) -> Values:
        return self._transform(points, self.function(points)) / self.scale

    @property
    def available(self) -> int:
        """The samples that are left."""
        return self.limits.samples - self.function.samples - JAX_LENGTHS[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of f's outputs."""
        return self.function.shape

    def parts(self, f: Interpolant) -> list[CellSeries]:
        """The values, and then any slopes that the norm counts, on the unit box."""
        return [f]

    def size(self, f: Interpolant) -> float:
        """The norm of the function."""
        return f.norm

    def weights(self, f: Interpolant) -> ByAxis:
        """What a squared L2 error counts for in the norm."""
        return np.ones_like(f.width)

    def total(self, errors_sq: ByAxis) -> float:
        """The squared error of all cells, from their weighted ones."""
        return float(errors_sq.sum())

    def limits_of(self, f: Interpolant) -> CheckPoints:
        """The function's limits on the boundary and at the breaks."""
        return limit_points(self, f, self.function.domain, self.available, self.innermost)

    def resolve(self, tol: float, atol: float, share: float) -> tuple[Resolved, CheckPoints]:
        """An interpolant, and fresh values of f that it was not made from and that agree with it.

        It aims at a share of the tolerance max(tol·size, atol), with `atol` in units of `scale`.
        """
        while True:
            resolved = self.refine(tol, atol, share)
            f = resolved.interpolant
            if self._fresh is None or self._fresh[0] is not f:
                points, extents = self._fresh_points(f)
                fresh = CheckPoints(points, extents, self(points))
                self._fresh = f, fresh
                self.seen = self.seen.join(self._fresh[1])
            errors_sq = self.weights(f) * self._residuals_sq(f, self._fresh[1])
            enough_sq = self._enough_sq(self._goal_sq(f), np.inf if resolved.status else 0)
            agrees = self.total(errors_sq * self._can_split(f)) <= enough_sq
            if resolved.status is Status.MAX_SAMPLES:
                resolved, self._trusted = measured(resolved, self._fresh[1], self._tolerance(f))
            if agrees or resolved.status in GAVE_UP:
                return resolved, self._fresh[1]

    def refine(self, tol: float, atol: float, share: float) -> Resolved:
        """Split cells until neither their tails nor the check points show a larger error."""
        self._tol, self._atol, self._share = tol, min(atol, 1 / FLOOR**2), share
        if self.edges:
            self.restart(self.edges.at_seams(self._goal_sq(self.interpolant) ** 0.5, self._spare))
        history: History = []
        while True:
            f = self.interpolant
            goal_sq, weights, free = self._goal_sq(f), self.weights(f), self._can_split(f)
            noise_sq = f.tails_sq * (free & (f.tails_sq <= self._rounding_sq(f)))
            errors_sq = weights * (f.tails_sq - noise_sq)
            rounding_sq = self.total(weights * noise_sq)
            stuck_sq = self.total(errors_sq * ~free) + rounding_sq
            is_smooth = self.total(errors_sq * free) <= self._enough_sq(goal_sq, stuck_sq)
            if self._found_breaks(SUSPECT * goal_sq / weights, 1 if is_smooth else DEEP):
                history = []
                continue
            if is_smooth:
                errors_sq += self._contradictions_sq(f)
            error_sq, deep_sq = self.total(errors_sq * free), self.total(errors_sq * ~free)
            if max(error_sq, deep_sq + rounding_sq) <= goal_sq:
                return Resolved(f)
            if error_sq <= self._enough_sq(goal_sq, deep_sq + rounding_sq):
                status = Status.MAX_LEVEL if deep_sq > rounding_sq else Status.FLOAT_SPACING
                return Resolved(f, status, *UNDERESTIMATE * np.sqrt([rounding_sq, deep_sq]))
            if not history or len(f) > 1.3 * len(history[-1][0]):
                history.append((f, error_sq))
                if has_stalled(history, self.first_samples):
                    return denoised(history)
            modified = f.modified_errors(np.sqrt((errors_sq * free).sum(axis=1)))
            cuts = self._marked(errors_sq * free, modified, goal_sq)
            cuts = self._affordable(cuts, _urgencies_sq(errors_sq * free, modified))
            if not cuts.any() or longest(f) > self.limits.elements:
                status = Status.MAX_CANDIDATES if cuts.any() else Status.MAX_SAMPLES
                history.append((f, error_sq + deep_sq))
                return given_up(history, status, self._tolerance(f), self.limits)
            self._split(cuts, modified)

    def _found_breaks(self, least_sq: ByAxis, widest: float) -> bool:
        if self.edges is None:
            return False
        return self.restart(self.edges.in_cells(self.interpolant, least_sq, widest, self._spare))

    def restart(self, domain: Domain) -> bool:
        """Start from the segments if there are new breaks, and enough samples for those."""
        cost = math.prod((len(side.breaks) + 1) * (DEGREE + 1) for side in domain)
        if domain == self.function.domain or 4 * cost > self._spare:
            return False
        self._keep_nodes(np.arange(len(self.interpolant)))
        self.seen = self.seen.clear_of_breaks(domain)
        self.function.domain = domain
        self.interpolant = Interpolant.on_grid(self, self.function.edges)
        return True

    @property
    def _spare(self) -> int:
        """The samples that are left, less the reserve."""
        reserve = max(int(self.reserve * self.limits.samples), LEAST_RESERVE)
        return self.limits.samples - reserve - self.function.samples

    def _enough_sq(self, goal_sq: float, stuck_sq: float) -> float:
        """The error of the cells that can be split, below which that is of no more use."""
        return max(goal_sq, stuck_sq)

    def _fresh_points(self, f: Interpolant) -> tuple[Points, Points]:
        return check_points.fresh_points(
            f, int((1 - SEARCHING) * self.available), self.function.samples
        )

    def _volumes(self, f: Interpolant) -> np.ndarray | None:
        """What a check point in each cell counts for, if not for its extents."""
        return None

    def _contradictions_sq(self, f: Interpolant) -> ByAxis:
        """The weighted errors that check points and neighbours show."""
        jumps_sq = check_points.jumps_sq(f, self.function.edges, self._volumes(f))
        return self.weights(f) * (self._residuals_sq(f, self.seen) + jumps_sq)

    def _residuals_sq(self, f: Interpolant, points: CheckPoints) -> ByAxis:
        return check_points.residuals_sq(f, points, self._volumes(f))

    def _marked(self, errors_sq: ByAxis, modified: np.ndarray, goal_sq: float) -> np.ndarray:
        return _cuts(errors_sq, modified, goal_sq)

    def _tolerance(self, f: Interpolant) -> float:
        return max(self._tol * self.size(f), self._atol)

    def _goal_sq(self, f: Interpolant) -> float:
        return max(self._share * self._tolerance(f), self.floor * self.size(f)) ** 2

    def _can_split(self, f: Interpolant) -> np.ndarray:
        level = finest_level(f.high, self.limits.level)
        return interpolants.can_split(f.width, self._spacings(f), level)

    def _spacings(self, f: Interpolant) -> ByAxis:
        return interpolants.spacings(self.function.domain, f.low, f.low + f.width)

    def _rounding_sq(self, f: Interpolant) -> ByAxis:
        """The squared noise from rounding the nodes to floats, which no split can lower."""
        return interpolants.rounding_sq(f.spectra_sq, f.width, self._spacings(f))

    def _split(self, cuts: np.ndarray, modified: np.ndarray) -> None:
        self._keep_nodes(np.flatnonzero(cuts.any(axis=1)))
        self.interpolant = self.interpolant.split(self, cuts, modified)

    def _keep_nodes(self, parents: np.ndarray) -> None:
        """The nodes of the cells that go become check points."""
        f = self.interpolant
        points = node_points(f.low[parents], f.width[parents])
        extents = np.broadcast_to(f.width[parents, None] / DEGREE, points.shape)
        arrays = points, extents, f.values[parents]
        self.seen = self.seen.join(CheckPoints(*(a.reshape(-1, a.shape[-1]) for a in arrays)))

    def _affordable(self, cuts: np.ndarray, urgencies_sq: ByAxis) -> np.ndarray:
        """The most urgent cuts that a share of the spare samples allows, or one if they all do."""
        order = np.argsort(-urgencies_sq, axis=None, kind="stable")
        order = order[cuts.flat[order]]
        # A cut in two gives two new cells, and so does a second cut of the same cell.
        most = max(self._spare, 0) // (2 * (DEGREE + 1) ** cuts.shape[1])
        cuts.flat[order[math.ceil(PACE * most) :]] = False
        return cuts


def _urgencies_sq(errors_sq: ByAxis, modified: np.ndarray) -> ByAxis:
    """The ẽ of each cell, which it shares among its axes as it does its error."""
    sums_sq = errors_sq.sum(axis=1, keepdims=True)
    return modified[:, None] ** 2 * (errors_sq / np.where(sums_sq > 0, sums_sq, 1))


def _cuts(errors_sq: ByAxis, modified: np.ndarray, goal_sq: float) -> np.ndarray:
    """Mark by ẽ, along each axis.

    A cell that is marked along both axes takes two steps of the tree at once, and the halves in
    between are not sampled. One step at a time takes up to 1.6 times the samples.
    """
    modified_sq, total_sq = _urgencies_sq(errors_sq, modified), errors_sq.sum(axis=1).sum()
    order, cuts = np.argsort(-modified_sq, axis=None, kind="stable"), np.zeros_like(errors_sq, bool)
    cuts.flat[order] = mark(modified_sq.flat[order], errors_sq.flat[order], total_sq, goal_sq)
    return cuts
