"""A fit in a pointwise norm: grow the tree, verify it, join its leaves, and trim the terms."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxquark._util.host import on_host
from jaxquark._util.status import Status
from jaxquark.calling.calls import JAX_LENGTHS
from jaxquark.calling.function import Function
from jaxquark.domain.link import Link
from jaxquark.fitting import pipeline
from jaxquark.fitting.cell_source import look_at
from jaxquark.fitting.cross_source import source_for
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.relative_norm import fit_relative
from jaxquark.fitting.settings import Settings
from jaxquark.formats.interpolation import SAMPLES
from jaxquark.pointwise import evidence
from jaxquark.pointwise.assembly import Joined
from jaxquark.pointwise.bisection import Bisection, Indices
from jaxquark.pointwise.cell_samples import FrugalGrids, FullGrids
from jaxquark.pointwise.tolerance import Slack, Tolerance
from jaxquark.pointwise.train_build import fit_train
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.edges import EdgeDetector, Searches
from jaxquark.sampling.sampler import RESOLUTION, Transform
from jaxquark.sampling.sizes import BLOCKS, median_points

RESERVE = 0.1  # share of the samples that growth leaves to verification
STALLED = 8  # times the samples of a full first look, after which growth gives in to noise
EVERY = 10  # levels, at which growth looks for breaks, as a jump would take it to the finest
PATIENCE = 6  # steps of a search for a break, after which it gives up on a cusp
REPAIRS = 3  # rounds of halving for the sake of neighbours, once growth has hit a limit
BISECTIONS, NEARLY = 12, 0.9  # of a floor's logarithm, until the terms are this share of the most
# A curve is looked for beyond so many nodes, and again at so many times those, if a level has added
# so many rough ones.
FIRST_WATCH, NEXT_WATCH, ON_A_CURVE = 150, 3, 10

Watch = Callable[[np.ndarray], None]


def fit_function(
    function: Function,
    settings: Settings,
    announce: Callable[[str], None] = lambda stage: None,
    look: CheckPoints | None = None,
    slack: Slack | None = None,
    watch: Watch | None = None,
) -> Fit:
    """The fit of a callable in any norm: by the tree if that is pointwise, or by least squares.

    `watch` is shown the rough cells of a tree whenever that has grown a good deal.
    """

    def fit(
        own: Settings,
        look: CheckPoints | None,
        transform: Transform | None = None,
        link: Link | None = None,
    ) -> Fit:
        if not own.norm.is_pointwise:
            announce("resolve")
            return pipeline.fit(source_for(function, own, look), own, announce)
        with on_host(), np.errstate(all="ignore"):
            look = look or look_at(function, own)
            announce("resolve")
            if own.is_train:
                return fit_train(function, own, look, transform, slack, link)
            build = TreeBuild(function, own, look, transform, slack, link, watch)
            joined = build.resolved()
            announce("choose terms")
            return build.within_limit(joined)

    if settings.norm.fails_at_roots and settings.norm.unit is None:
        return fit_relative(function, settings, look or look_at(function, settings), fit)
    return fit(settings, look)


class TreeBuild:
    """Holds the tree of one function. New breaks start it again, and join the function's domain."""

    def __init__(
        self,
        function: Function,
        settings: Settings,
        look: CheckPoints,
        transform: Transform | None = None,
        slack: Slack | None = None,
        link: Link | None = None,
        watch: Watch | None = None,
    ) -> None:
        self._watch = watch
        self._function, self._settings, self._limits = function, settings, settings.budget.limits
        self._transform, self._link = transform or (lambda points, values: values), link
        self._checks = look._replace(values=self._transform(look.points, look.values))
        self._tolerance = Tolerance(settings, self._checks, slack)
        self._patience = STALLED * max(len(look.points), RESOLUTION[settings.axes] ** settings.axes)
        kind = FrugalGrids if settings.is_cross and settings.axes > 1 else FullGrids
        self._grids, self._edges = kind(self._values, self._tolerance), None
        if settings.finds_breaks:
            searches = Searches([np.zeros(0)] * settings.axes, PATIENCE)
            self._edges = EdgeDetector(function, self._scaled, searches)
            least = np.min(self._tolerance.highest / self._scale) / 10
            function.domain = self._edges.at_seams(least, self._spare())
        self._start()

    def resolved(self) -> Joined:
        """Grow until neither check points nor neighbours contradict a leaf."""
        hopeless = 0
        while True:
            self._grow()
            tree, had_poles = self._tree, self._tolerance.has_poles
            leaves = tree.leaves(tree.final_floor)
            if self._has_new_sizes(leaves) or self._has_new_breaks(leaves, True):
                continue
            if evidence.contradicts(tree, leaves, self._checks, self._available()):
                continue
            joined = Joined.of(tree, leaves, tree.final_floor, self._settings)
            hopeless += bool(tree.status)
            if had_poles == self._tolerance.has_poles and (
                hopeless > REPAIRS or not joined.has_conflicts()
            ):
                return joined

    def within_limit(self, joined: Joined) -> Fit:
        """The trimmed terms. If they are too many, those of a smaller tree.

        That has a higher floor, which beyond the ceiling is a looser tolerance. But if growth has
        not resolved f, it has fewer levels instead, and so stays right wherever f is smooth.
        """
        fit, most, tolerance = self._trimmed(joined), self._limits.terms, self._tolerance
        if len(fit.space) <= most:
            return fit
        if self._tree.status and not fit.outcome.converged:
            finest = float(np.median(joined.basis.leaves.volume))
            while len((fit := self._coarse(joined.floor, finest)).space) > most and finest < 1:
                finest *= max(len(fit.space) / most, 2) ** self._settings.axes
            if len(fit.space) <= most:
                return fit
        low = math.log((joined.allowed / tolerance.highest).min())
        high = math.log((SAMPLES**2 * tolerance.largest / tolerance.highest).max())
        best = self._coarse(math.exp(high))
        for _ in range(BISECTIONS):
            fit = self._coarse(math.exp(middle := (low + high) / 2))
            low, high, best = (middle, high, best) if len(fit.space) > most else (low, middle, fit)
            if len(best.space) > NEARLY * most:
                break
        return best

    def _coarse(self, floor: float, finest: float = 0) -> Fit:
        leaves = self._tree.leaves(floor, finest)
        evidence.contradicts(self._tree, leaves, self._checks, self._available())
        return self._trimmed(Joined.of(self._tree, leaves, floor, self._settings), Status.MAX_TERMS)

    def _trimmed(self, joined: Joined, limit: Status | None = None) -> Fit:
        fit = joined.trimmed(self._function.shape, self._link, limit)
        return fit._replace(outcome=replace(fit.outcome, samples=self._function.samples))

    def _values(self, points: Points) -> Values:
        return self._transform(points, self._function(points))

    @property
    def _scale(self) -> np.ndarray:
        return np.where(self._tolerance.usual > 0, self._tolerance.usual, 1)

    def _scaled(self, points: Points) -> Values:
        return self._values(points) / self._scale

    def _available(self) -> int:
        return self._limits.samples - self._function.samples - JAX_LENGTHS[-1]

    def _spare(self) -> int:
        return self._available() - int(RESERVE * self._limits.samples)

    def _start(self) -> None:
        domain = self._function.domain
        if any(side.breaks for side in domain):
            self._checks = self._checks.clear_of_breaks(domain)
        self._tree = Bisection(self._grids, domain, self._tolerance, self._limits, self._spare)
        self._watched = len(self._tree.nodes.parent) + FIRST_WATCH
        self._sized = 0  # the number of nodes when the medians were last taken from the tree

    def _grow(self) -> None:
        is_frugal = self._settings.is_cross
        while len(new := self._tree.step(self._function.samples > self._patience, not is_frugal)):
            nodes = self._tree.nodes
            if self._grids.is_refuted:
                self._start()
                continue
            if (
                not self._tolerance.has_medians
                and np.diff(nodes.boxes[new]).min(axis=1).max() > 1 / BLOCKS
            ):
                self._has_new_sizes(np.flatnonzero(~nodes.cuts.any(axis=1)))
            if self._watch and len(nodes.parent) > self._watched:
                allowed = self._tree.allowed(new, 1)[:, None]
                if len(rough := new[(nodes.rough[new] > allowed).any(axis=(1, 2))]) >= ON_A_CURVE:
                    self._watched = NEXT_WATCH * len(nodes.parent)
                    self._watch(nodes.boxes[rough])
            levels = np.frexp(np.diff(nodes.boxes[new])[..., 0])[1]
            is_due = ((levels % EVERY == 1) & (nodes.halves[new] != 0)).any(axis=1)
            if is_due.any():
                self._has_new_breaks(new[is_due & ~nodes.cuts[new].any(axis=1)], False)

    def _has_new_breaks(self, nodes: Indices, are_leaves: bool) -> bool:
        """Start again if there are any, and enough samples for their segments."""
        if not self._edges or not len(nodes):
            return False
        domain = evidence.with_breaks(self._tree, self._edges, nodes, are_leaves, self._spare())
        cost = math.prod((len(side.breaks) + 1) * SAMPLES for side in domain)
        if domain == self._function.domain or 4 * cost > self._spare():
            return False
        if self._tree.witnesses:
            self._checks = self._checks.join(self._tree.witnesses)
        self._function.domain = domain
        self._start()
        return True

    def _has_new_sizes(self, leaves: Indices) -> bool:
        """After a small first look, the medians are those of the interpolant."""
        tree = self._tree
        if self._tolerance.has_medians or len(tree.nodes.parent) < 1.5 * self._sized:
            return False
        points, self._sized = median_points(self._settings.axes), len(tree.nodes.parent)
        self._tolerance.set_medians(points, tree.series(leaves)(points))
        tree.update_sizes()
        return True
