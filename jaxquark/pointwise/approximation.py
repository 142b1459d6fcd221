"""A fit in a pointwise norm: grow the tree, verify it, join its leaves, and trim the terms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import tensor_grid
from jaxquark._util.host import on_host
from jaxquark._util.status import Status
from jaxquark.axis.map import Domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.settings import Settings
from jaxquark.formats.interpolation import SAMPLES, Interpolation
from jaxquark.formats.points import to_domain
from jaxquark.formats.space import Space
from jaxquark.formats.synthesis import Shapes, Synthesis
from jaxquark.lowrank.series import Points, Tiling, Values
from jaxquark.pointwise import evidence, joining
from jaxquark.pointwise.allowed import Slack, Tolerance
from jaxquark.pointwise.bisection import MEASURED, Bisection, Indices
from jaxquark.pointwise.poles import Poles
from jaxquark.sampling.checks import CheckPoints
from jaxquark.sampling.edges import EdgeDetector, Searches
from jaxquark.sampling.function import JAX_LENGTHS, Function
from jaxquark.sampling.sampler import RESOLUTION, Transform
from jaxquark.sampling.sizes import BLOCKS, median_points

USED = 0.9  # share of the allowed error that a result may have; the rest is for its estimates
CONFLICT = 0.5  # share of it that joining may take, before the neighbours of a leaf are halved
PEAK = 1.2  # the largest error of an interpolant, over that at its worst check point
RESERVE = 0.1  # share of the samples that growth leaves to verification
STALLED = 8  # times the samples of a full first look, after which growth gives in to noise
EVERY = 10  # levels, at which growth looks for breaks, as a jump would take it to the finest
PATIENCE = 6  # steps of a search for a break, after which it gives up on a cusp
NEAR_A_POLE = 2.0**-16  # width of cells on which the rounding of points counts as the pole's
BISECTIONS = 8  # of the floor's logarithm, in the search for one at which the terms are few enough


class Joined(NamedTuple):
    """All terms on some leaves. Errors have a row for each leaf."""

    leaves: Indices
    basis: Synthesis
    coefficients: np.ndarray
    target: Shapes  # what the terms are to give on each leaf
    remainders: np.ndarray  # the error of that
    allowed: np.ndarray
    floor: float


def fit_by_tree(
    function: Function,
    settings: Settings,
    look: CheckPoints,
    announce: Callable[[str], None] = lambda stage: None,
    transform: Transform | None = None,
    slack: Slack | None = None,
) -> Fit:
    """Hats and bubbles for `transform` of the function's values."""
    with on_host(), np.errstate(all="ignore"):
        build = TreeBuild(function, settings, look, transform, slack)
        announce("resolve")
        joined = build.resolved()
        announce("choose terms")
        return build.within_limit(joined)


class TreeBuild:
    """Holds the tree of one function. New breaks start it again, and join the function's domain."""

    def __init__(
        self,
        function: Function,
        settings: Settings,
        look: CheckPoints,
        transform: Transform | None = None,
        slack: Slack | None = None,
    ) -> None:
        self._function, self._settings, self._limits = function, settings, settings.budget.limits
        self._transform = transform or (lambda points, values: values)
        self._checks = look._replace(values=self._transform(look.points, look.values))
        self._tolerance = Tolerance(settings, self._checks, slack)
        self._patience = STALLED * max(len(look.points), RESOLUTION[settings.axes] ** settings.axes)
        searches = Searches([np.zeros(0)] * settings.axes, PATIENCE)
        self._edges = EdgeDetector(function, self._scaled, searches) if settings.finds_breaks else None
        if self._edges:
            least = self._tolerance.tol / 10
            function.domain = self._edges.at_seams(least, self._spare())
        self._start()

    def resolved(self) -> Joined:
        """Grow until neither check points nor neighbours contradict a leaf."""
        while True:
            self._grow()
            tree = self.tree
            leaves = tree.leaves(tree.final_floor)
            if self._has_new_sizes(leaves) or self._has_new_breaks(leaves, True):
                continue
            if evidence.contradicts(tree, leaves, self._checks, self._available()):
                continue
            had_poles, joined = self._tolerance.has_poles, self._joined(leaves, tree.final_floor)
            if had_poles == self._tolerance.has_poles and not self._has_conflicts(joined):
                return joined

    def within_limit(self, joined: Joined) -> Fit:
        """The trimmed terms. If they are too many, those of the lowest floor at which they are not.

        Beyond the ceiling, a higher floor is a looser tolerance.
        """
        best, most = self._trimmed(joined), self._limits.terms
        if len(best.space) <= most:
            return best
        tolerance = self._tolerance
        low = math.log(max(joined.floor, (joined.allowed / tolerance.highest).min()))
        high = math.log(SAMPLES * (tolerance.largest / tolerance.highest).max())
        best = self._coarse(math.exp(high))
        for _ in range(BISECTIONS):
            fit = self._coarse(math.exp(middle := (low + high) / 2))
            low, high, best = (middle, high, best) if len(fit.space) > most else (low, middle, fit)
        return best

    def _coarse(self, floor: float) -> Fit:
        leaves = self.tree.leaves(floor)
        evidence.contradicts(self.tree, leaves, self._checks, self._available())
        return self._trimmed(self._joined(leaves, floor), Status.MAX_TERMS)

    def _values(self, points: Points) -> Values:
        return self._transform(points, self._function(points))

    def _scaled(self, points: Points) -> Values:
        return self._values(points) / np.where(self._tolerance.usual > 0, self._tolerance.usual, 1)

    def _available(self) -> int:
        return self._limits.samples - self._function.samples - JAX_LENGTHS[-1]

    def _spare(self) -> int:
        return self._available() - int(RESERVE * self._limits.samples)

    def _start(self) -> None:
        domain = self._function.domain
        self._checks = self._checks.clear_of_breaks(domain) if any(s.breaks for s in domain) else self._checks
        self.tree = Bisection(self._values, domain, self._tolerance, self._limits, self._spare)
        self._sized = 0  # the number of nodes when the medians were last taken from the tree

    def _grow(self) -> None:
        is_frugal = self._settings.is_cross
        while len(new := self.tree.step(self._function.samples > self._patience, not is_frugal)):
            nodes = self.tree.nodes
            levels = np.frexp(np.diff(nodes.boxes[new])[..., 0])[1]
            is_due = ((levels % EVERY == 1) & (nodes.halves[new] != 0)).any(axis=1)
            if is_due.any():
                self._has_new_breaks(new[is_due & ~nodes.cuts[new].any(axis=1)], False)

    def _has_new_breaks(self, nodes: Indices, are_leaves: bool) -> bool:
        """Start again if there are any, and enough samples for their segments."""
        if not self._edges or not len(nodes):
            return False
        domain = evidence.with_breaks(self.tree, self._edges, nodes, are_leaves, self._spare())
        cost = math.prod((len(side.breaks) + 1) * SAMPLES for side in domain)
        if domain == self._function.domain or 4 * cost > self._spare():
            return False
        if self.tree.witnesses:
            self._checks = self._checks.join(self.tree.witnesses)
        self._function.domain = domain
        self._start()
        return True

    def _has_new_sizes(self, leaves: Indices) -> bool:
        """After a small first look, the medians are those of the interpolant."""
        if self._tolerance.has_medians or self._sized == len(self.tree.nodes.parent):
            return False
        points, self._sized = median_points(self._settings.axes), len(self.tree.nodes.parent)
        self._tolerance.set_medians(points, self.tree.series(leaves)(points))
        self.tree.update_sizes()
        self.tree.nodes.is_verified[:] = False
        return True

    def _joined(self, leaves: Indices, floor: float) -> Joined:
        tree, nodes, domain = self.tree, self.tree.nodes, self._function.domain
        cells, allowed, target = tree.tiling(leaves), tree.allowed(leaves, floor), tree.shapes[leaves]
        remainders = np.maximum(nodes.error[leaves], PEAK * nodes.miss[leaves]).max(axis=1)
        jumps = evidence.jumps(tree, leaves, cells, allowed + 4 * remainders)
        basis = joining.basis_on(cells, domain, jumps, self._settings.zero_boundary)
        interpolation = Interpolation.of(basis, (remainders / self._tolerance.highest).max(axis=1))
        assert interpolation
        misses = remainders > CONFLICT * tree.allowed(leaves, 0)
        if self._tolerance.name == "local" and misses.any():
            poles = Poles.of(tree.series(leaves), domain, misses, tree.allowed(leaves, 0))
            if poles.outputs.any():
                self._tolerance.has_poles = True
                blocks = basis(interpolation(poles.levelled(target)))
                blocks = basis(interpolation(poles.with_means(cells, blocks, domain)))
                is_near = (cells.width.min(axis=1) < NEAR_A_POLE)[:, None]
                is_excused = poles.outputs | is_near & (remainders <= 2 * nodes.noise[leaves, 0])
                is_excused &= remainders > MEASURED / 4 * allowed
                remainders = np.where(is_excused, 0, remainders)
                padded = np.pad(blocks, [(0, 0), *[(0, SAMPLES - basis.count)] * cells.axes, (0, 0)])
                target = np.where(is_excused.reshape(len(leaves), *[1] * cells.axes, -1), padded, target)
        rounding = np.finfo(self._tolerance.dtype).eps * nodes.powers[leaves]
        remainders = remainders + rounding * (remainders > 0)
        return Joined(leaves, basis, interpolation(target), target, remainders, allowed, floor)

    def _has_conflicts(self, joined: Joined) -> bool:
        return False

    def _trimmed(self, joined: Joined, limit: Status | None = None) -> Fit:
        leaves, basis, coefficients, target, remainders, allowed, floor = joined
        tolerance, settings, nodes = self._tolerance, self._settings, self.tree.nodes
        budgets = np.maximum(USED * allowed - remainders, remainders / 2 * (remainders > allowed))
        budgets = np.maximum(budgets, allowed / 20)
        kept, distances = joining.trimmed(basis, coefficients, target, budgets, tolerance.lengths)
        errors = distances + remainders
        sizes = np.minimum(tolerance.sizes(nodes.boxes[leaves], nodes.least[leaves], False), tolerance.top)
        shares = errors / tolerance.allowed(sizes, nodes.slack[leaves], 1)
        converged = bool(shares.max() <= 1)
        if tolerance.name == "local":
            unmet = errors > tolerance.allowed(sizes, nodes.slack[leaves])
            least = np.maximum(min(floor, 1) * tolerance.ceiling, tolerance.least_median)
            least = np.maximum(np.maximum(least, tolerance.lowest), tolerance.atol / tolerance.tol)
            needed = np.minimum((errors * unmet).max(axis=0) / (USED * tolerance.tol), tolerance.ceiling)
            least = np.maximum(least, needed * converged)
            shares = errors / tolerance.allowed(np.maximum(sizes, least), nodes.slack[leaves])
        space = Space(settings.frame, self._function.domain, basis.entities.rows(kept))
        outcome = Outcome(
            shares.max() * tolerance.tol,
            float(np.hypot.reduce(errors, axis=1).max()),
            converged,
            self._function.samples,
            settings.norm,
            tolerance.tol,
            None if converged else limit or self.tree.status or Status.MAX_LEVEL,
        )
        return Fit(space, coefficients[kept].reshape(kept.sum(), *self._function.shape), outcome, float(tolerance.ceiling.max()))
