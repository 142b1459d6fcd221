"""Adaptive cross approximation in any number of variables: pivot until fresh points agree."""

import math
from collections.abc import Callable

import numpy as np

from jaxquark._util.arrays import norms_sq, real_columns
from jaxquark._util.status import Limits, Status
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points, Values
from jaxquark.sampling import probes
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.fibres import FibreTolerance, Memo, OutOfSamples
from jaxquark.sampling.pattern_search import DISTANCES, climb, limits_at
from jaxquark.sampling.pivoting import CrossInterpolant
from jaxquark.sampling.residual_norms import MeanSquare
from jaxquark.sampling.sampler import FLOOR

PLACES, ORDER, STEP = 24, 6, 1e-3
MEDIAN = 0.6745  # of the size of a standard normal variable

FIBRES = 1 / 2  # share of the goal for the errors of the fibres
LEAST = 0.3  # of the goal, or of a smaller residual at the pivot: what all axes together may ignore
HIDDEN = 1 / 8  # share of a cell's side in which a layer can hide from the other check points
FAILURES, TIGHTER, TIGHTEST = 3, 4, 1e-3  # after so many useless pivots, they and fibres aim lower
AMPLIFIED = 10  # the largest residual of an interpolant of noise, over its size, for each bond
MAX_RANK = 128
CORES, FEWEST_TERMS = 2, 100_000  # the cores may hold so many times max_terms, or times that least
AT_FAULT = 1 / 4  # of the costliest axis's cells times functions, from where an axis is named
ROUGH = 0.1  # from this relative error on, the interpolant's norm is not the function's
FRESH = 1.5  # points in a batch, for each cell and each node
SEARCHING = 0.15  # share of the samples that a search for peaks of the residual may add
BORDER = 1 / 64  # a residual so near the boundary is that of a feature which the look has met
RESERVE, MOST_RESERVED = 1 / 8, 2000  # of the samples, to measure a cross that runs out of them
SHORTLIST, SHORT_STEPS = 256, 3  # check points, and the steps that look only at those
FIRST_ALLOWANCE = 1 / 20  # of the samples, for one fibre of each axis; it doubles when that pays


class Surprise(Exception):
    """Raised with values that the columns of a cross cannot hold."""

    def __init__(self, points: Points, values: Values) -> None:
        self.checks = CheckPoints(points, np.full_like(points, probes.TOUCHING), values)


def as_columns(
    points: Points, raw: Values, scaled: Values, is_complex: bool, most: float
) -> Values:
    """Scaled values of f as real columns, unless they are too large or unexpectedly complex."""
    is_odd = ((abs(scaled) > most) | (not is_complex) & (scaled.imag != 0)).any(axis=1)
    if is_odd.any():
        raise Surprise(points[is_odd], raw[is_odd])
    return real_columns(scaled.astype(complex) if is_complex else scaled.real)


def noise_level(f: Callable[[Points], Values], axes: int) -> float:
    """The standard deviation of noise that fills most of the unit box.

    High differences with a small step leave only noise. Their median over the box ignores
    singularities, and rounding errors that are large in a small part.
    """
    starts = STEP + (1 - (ORDER + 2) * STEP) * lattice(PLACES, axes)
    points = starts + STEP * np.arange(ORDER + 1)[:, None, None]
    values = f(points.reshape(-1, axes)).reshape(ORDER + 1, PLACES, -1)
    (differences,) = np.diff(values, ORDER, axis=0)
    return math.sqrt(np.median(norms_sq(differences)) / math.comb(2 * ORDER, ORDER)) / MEDIAN


class Cross:
    """Resolves `values`, which are real columns of moderate size and come from the memo.

    Each step pivots at the check point with the largest weighted residual. It ends when two
    batches of fresh points and a search from the worst of them show that the goal is met.
    """

    def __init__(
        self,
        memo: Memo,
        values: Callable[[Points], Values],
        look: CheckPoints,
        residual_norm: MeanSquare,
        limits: Limits,
        finds_breaks: bool,
    ) -> None:
        self._memo, self._values, self._residual_norm, self._limits = (
            memo,
            values,
            residual_norm,
            limits,
        )
        self._axes = range(look.points.shape[1])
        self.known = look._replace(values=values(look.points))
        self.interpolant = CrossInterpolant(memo, values, residual_norm, finds_breaks)
        self._rule = np.zeros(len(look.points))  # quadrature weights of the latest fresh points
        share = FIRST_ALLOWANCE / len(self._axes) if len(self._axes) > 1 else 1
        self._allowance = max(int(share * limits.samples), 100)
        self._peaks: list[int] = []  # the check points that searches have found
        self._shortlists: list[np.ndarray] = []
        self._tighter = 1.0
        self._stopped: Status | None = None

    def resolve(
        self, tol: float, atol: float, samples: int | None = None
    ) -> tuple[float, Status | None]:
        """Aim at max(tol·size, atol). Returns the measured error, and what kept it from less.

        `samples` may set a lower limit on the function's count.
        """
        self._tol, self._atol = max(tol, 5 * FLOOR), atol
        if not self._stopped:
            samples = min(samples or self._limits.samples, self._limits.samples)
            self._memo.limit = samples - min(int(RESERVE * samples), MOST_RESERVED)
            try:
                self._stopped = self._grow()
            except OutOfSamples:
                self._stopped = Status.MAX_SAMPLES
            self._memo.limit = self._limits.samples
            if self._stopped:
                self._draw(min(4 * self._batch(), MOST_RESERVED), is_first=True)
        statuses = (fibre.resolved.status for fibre in self.interpolant.fibres)
        floor, status = self._floor()
        status = self._stopped or status or next(filter(None, statuses), None)
        return max(self._error(), floor), status

    @property
    def size(self) -> float:
        size = self._residual_norm.size(self.interpolant.train, self.known)
        if self._stopped and self._error() > ROUGH * size:
            sampled = self._residual_norm.error(
                self.known.points, norms_sq(self.known.values), self._rule
            )
            return min(size, sampled or size)
        return size

    @property
    def costly_axes(self) -> tuple[int, ...]:
        """Those with the most functions on the most cells: the ones to blame for a high rank."""
        costs = [len(span.nodes) * (len(span.mesh) - 1) for span in self.interpolant.spans]
        return tuple(n for n, cost in enumerate(costs) if cost >= AT_FAULT * max(costs))

    def misses_sq(self) -> np.ndarray:
        """The squared residuals at the check points, or 0 where their side of a break is unsure."""
        return self._misses_sq(self.known)

    def _misses_sq(self, checks: CheckPoints) -> np.ndarray:
        domain, (points, _, values) = self._memo.function.domain, checks
        is_clear = np.all([side.is_clear(t) for side, t in zip(domain, points.T)], axis=0)
        return self._squares(points, values) * is_clear

    def limits_on_boundary(self, most: int, least: float) -> CheckPoints:
        """Those of f beside the worst points on the boundary that miss by at least so much."""
        (points, extents, _), domain = self.known, self._memo.function.domain
        innermost = self._residual_norm.sampler.innermost
        ends = probes.ends(domain, innermost)
        inward = 1.0 * (points <= ends[0]) - (points >= ends[1])
        misses_sq = np.where(inward.any(axis=1), self.misses_sq(), -1)
        most = min(most, max(self._memo.available, 0) // len(DISTANCES))
        worst = np.argsort(-misses_sq, kind="stable")[:most]
        worst = worst[misses_sq[worst] >= least**2]
        points = np.where(inward, inward < 0, points)[worst]
        return limits_at(self._values, points, inward[worst], extents[worst], domain, innermost)

    def confront(self, checks: CheckPoints) -> None:
        """Add check points that stand for their whole cells."""
        self._peaks += range(len(self._rule), len(self._rule) + len(checks.points))
        self.known, self._rule = (
            self.known.join(checks),
            np.pad(self._rule, (0, len(checks.points))),
        )

    def _squares(self, points: Points, values: Values) -> np.ndarray:
        return self._residual_norm.squares(self.interpolant.train(points) - values, values)

    def _error(self) -> float:
        return self._residual_norm.error(self.known.points, self.misses_sq(), self._rule)

    def _grow(self) -> Status | None:
        passed = 0
        useless: list[np.intp] = []
        while True:
            self._goal = max(self._tol * self.size, self._atol)
            self._residual_norm.excuse(self._goal)
            floor, status = self._floor()
            amplified = AMPLIFIED * (len(self._axes) - 1) * self._residual_norm.point_share**0.5
            goal = max(self._goal, 2 * floor, amplified * self._noise())
            scores, error = self._scores_of_worst(goal) or self._scores(goal)
            if max(error, scores.max()) > goal:
                if limit := self._limit():
                    return limit
                scores[useless] = 0
                useless = [] if self._pivot(scores, goal) else [*useless, scores.argmax()]
                if len(useless) == FAILURES:
                    if self._tighter < TIGHTEST:
                        return status or Status.ROUNDING
                    self._tighter, useless = self._tighter / TIGHTER, []
                    self.interpolant.refine(self._accuracy)
                passed = 0
            elif status is Status.MAX_SAMPLES and goal > self._goal:
                self._allowance *= 2
                self.interpolant.refine(self._accuracy)
                passed = 0
            elif not passed and self._lags():
                self.interpolant.refine(self._accuracy)
            elif (passed := passed + 1) <= 2:
                self._draw(self._batch(), is_first=passed == 1)
            elif passed == 3:
                self._search(scores)
            else:
                return None

    def _scores_of_worst(self, goal: float) -> tuple[np.ndarray, float] | None:
        """In a pointwise norm, a few steps in a row look only at the points that were worst."""
        if not self._shortlists:
            return None
        some, scores = self.known.take(at := self._shortlists.pop()), np.zeros(len(self._rule))
        scores[at] = np.sqrt(
            self._misses_sq(some) * self._residual_norm.weights(some.points, self._axes)
        )
        if scores.max() > goal:
            return scores, scores.max()
        self._shortlists = []
        return None

    def _scores(self, goal: float) -> tuple[np.ndarray, float]:
        """The error that each check point suggests, and the error of all by quadrature.

        A point on the boundary stands for a thin layer, until no other point shows an error. A
        peak stands for its whole cell, as higher ones are likely beyond the nearest fibres, but
        not across the boundary, where the residual of any interpolant is largest.
        """
        misses_sq, (points, extents, _) = self.misses_sq(), self.known
        error = self._residual_norm.error(points, misses_sq, self._rule)
        parts = np.minimum(extents / self._residual_norm.widths(points, self._axes), 1)
        peaks = points[self._peaks]
        of_peaks = np.where(np.minimum(peaks, 1 - peaks) <= probes.TOUCHING, HIDDEN, 1)
        for own in parts, np.where(extents <= probes.TOUCHING, np.maximum(parts, HIDDEN), parts):
            weights = self._residual_norm.point_share * self._residual_norm.weights(
                points, self._axes, own
            )
            weights[self._peaks] = self._residual_norm.weights(peaks, self._axes, of_peaks)
            if max(error, (scores := np.sqrt(weights * misses_sq)).max()) > goal:
                break
        if self._residual_norm.point_share == 1 and (worst := np.flatnonzero(scores > goal)).size:
            self._shortlists = [worst[np.argsort(-scores[worst])[:SHORTLIST]]] * SHORT_STEPS
        return scores, error

    def _pivot(self, scores: np.ndarray, goal: float) -> bool:
        least = (
            LEAST * min(goal, scores.max()) / len(self._axes) / self._residual_norm.point_share**0.5
        )
        point = self.known.points[scores.argmax()]
        return self.interpolant.pivot(point, least * self._tighter, self.known, self._accuracy)

    def _limit(self) -> Status | None:
        cores = self.interpolant.train.cores
        if max(max(core.shape[:2]) for core in cores) >= MAX_RANK:
            return Status.MAX_RANK
        if sum(core.size for core in cores) > CORES * max(self._limits.terms, FEWEST_TERMS):
            return Status.MAX_RANK
        if max(len(span.mesh) for span in self.interpolant.spans) > self._limits.elements:
            return Status.MAX_CANDIDATES
        return None

    def _accuracy(self, axis: int, point: np.ndarray) -> FibreTolerance:
        """A fibre in a narrow strip may be less accurate, but may come to span a wider one."""
        share = FIBRES * self._tighter / math.sqrt(len(self._axes))
        (volume, steepness_sq), (floor, status) = self._strip(axis, point), self._floor()
        noise = max(floor if status is Status.NOISE else 0, self._noise())
        atol = max(share * self._goal / volume**0.25, noise)
        level = self._limits.level - self._memo.function.level_of(axis)
        limits = self._limits._replace(samples=self._allowance, level=level)
        factors = self._residual_norm.along(axis, point)
        return FibreTolerance(share * self._tol / 2, atol, limits, steepness_sq, factors)

    def _lags(self) -> bool:
        """Whether a fibre was resolved for a much larger function than this has proved to be."""
        return any(
            fibre.accuracy.atol > 2 * self._accuracy(fibre.line.axis, fibre.line.anchor).atol
            for fibre in self.interpolant.fibres
            if not fibre.resolved.status
        )

    def _strip(self, axis: int, point: np.ndarray) -> tuple[float, float]:
        """What the cells around a line count for, and the squared slope of errors across them."""
        others = [n for n in self._axes if n != axis]
        (steepness_sq,) = self._residual_norm.steepness_sq(point[None, others], others)
        return self._residual_norm.weights(point[None, others], others)[0] / (
            1 + steepness_sq
        ), steepness_sq

    def _floor(self) -> tuple[float, Status | None]:
        """The largest error of a fibre that has missed its aim, and the cause."""
        errors = [
            (fibre.error * math.sqrt(self._strip(fibre.line.axis, fibre.line.anchor)[0]), status)
            for fibre in self.interpolant.fibres
            if (status := fibre.resolved.status) in self._residual_norm.limiting
        ]
        return max(errors, key=lambda pair: pair[0], default=(0.0, None))

    def _noise(self) -> float:
        """The fibres' noise, as far as it fills the box. Pivots below it would only amplify it."""
        noisy = [f.error for f in self.interpolant.fibres if f.resolved.status is Status.NOISE]
        return min(max(noisy), noise_level(self._values, len(self._axes))) if noisy else 0

    def _batch(self) -> int:
        sizes = sum(len(span.mesh) - 1 + len(span.nodes) for span in self.interpolant.spans)
        return int(FRESH * sizes) + 5 * (len(self._axes) - 1) ** 2

    def _draw(self, count: int, is_first: bool) -> None:
        """Take fresh points. A second batch joins the quadrature rule of the first."""
        fibres = self.interpolant.fibres[: max(self._memo.available, 0) // 2]
        pivots = np.reshape([fibre.line.anchor for fibre in fibres], (-1, len(self._axes)))
        if self._stopped:
            count = min(count, self._memo.available - len(pivots) - len(probes.POWERS))
        if count > 0:
            meshes = [span.mesh for span in self.interpolant.spans]
            points, extents, rule = probes.importance_rule(meshes, pivots, count, len(self._rule))
            points = points.clip(
                *probes.ends(self._residual_norm.domain, self._residual_norm.sampler.innermost)
            )
            self.known = self.known.join(CheckPoints(points, extents, self._values(points)))
            self._rule = np.r_[0 * self._rule, rule] if is_first else np.r_[self._rule, rule] / 2

    def _search(self, scores: np.ndarray) -> None:
        """Add the points that a pattern search finds from the worst point and from the highest one.

        The second shows a cusp inside the domain that the fibres have only passed by.
        """

        def score(points: Points, values: Values) -> np.ndarray:
            weights = self._residual_norm.weights(points, self._axes)
            return np.sqrt(self._squares(points, values) * weights)

        is_inside = np.all((self.known.points > BORDER) & (self.known.points < 1 - BORDER), axis=1)
        highest = (self.misses_sq() * is_inside).argmax()
        starts = self.known.take(np.union1d(scores.argmax(), highest))
        radii = np.minimum(
            starts.extents, self._residual_norm.widths(starts.points, self._axes) / 2
        )
        available = min(int(SEARCHING * self._memo.function.samples), self._memo.available)
        domain = self._memo.function.domain
        self.confront(climb(self._values, score, starts._replace(extents=radii), domain, available))
