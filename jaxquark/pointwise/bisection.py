"""The tree of a pointwise fit: halve the cells that miss their allowed error, level by level.

Every node keeps its interpolant and its errors. So the leaves can be chosen again for any floor, or
for a looser tolerance, without new samples.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxquark._util.arrays import overlapping
from jaxquark._util.status import Limits, Status
from jaxquark.domain.axes import Domain, Warp
from jaxquark.formats.interpolation import INSET, SAMPLES
from jaxquark.formats.synthesis import Shapes, as_series, split_boxes
from jaxquark.frame.parameters import finest_level, half_of, with_deep_cells
from jaxquark.pointwise.cell_samples import FullGrids, cell_points
from jaxquark.pointwise.estimates import Estimates, estimates
from jaxquark.pointwise.tolerance import Tolerance
from jaxquark.poly.series import CellSeries, Points, Tiling, Values, tensor_cells
from jaxquark.sampling import interpolants
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.max_sampler import HINT
from jaxquark.sampling.sizes import AMPLE_CELLS, MORE_CELLS, OWN_ROUNDING, ByOutput
from jaxquark.tree import Tree

# Shares of the allowed error: for a cell's own estimate, for what a check point shows, and for
# rounding to the caller's precision. Trimming spends the rest.
ESTIMATED, MEASURED, ROUNDED = 1 / 8, 1 / 3, 0.4
ANISOTROPY = 4  # a cell is not halved along an axis whose error is so many times the smaller
NOISE = 4  # times the rounding of the samples and of their places, below which halving is no use
# A node is in noise if for so many generations no sibling has gained this factor on its parent,
# and if its error is below this share of the function.
GENERATIONS, GAIN, FAINT = 3, 64, 0.03
PROBES, SMALLER = 8, 1024  # cells on which that is tested, and the ratio of the volumes
TINY = 2.0**-24  # a width below which that is never fine detail, however few samples were taken
NEAR_A_POLE = 2.0**-16  # width of cells on which rounding, in large values, counts as a pole's
SINGULAR = 4e-4  # of the rise of f across a cell: the least error at a pole or a sharp cusp
# Such a cell, if it rises by so many tolerances, is not halved until rounding hides that error.
HIGH = 1000
BAND = 1e-3  # where cells may run out, a round leaves those below this share of the top urgency
BACK_OFF = 1000  # a floor that the cells' count has stopped rises so much, to clear any noise

Indices = Int[np.ndarray, " n"]
ByAxis = Float[np.ndarray, "nodes axes outputs"]


class TreeNodes(NamedTuple):
    """Parents come before their children. Errors have the columns of the `Tolerance`."""

    boxes: Float[np.ndarray, "nodes axes 2"]
    parent: Indices  # -1 for the first cells
    halves: Int[np.ndarray, "nodes axes"]  # -1 for the parent's lower half, 1 for its upper, or 0
    streak: Indices  # of ancestors that are the same half of theirs
    cuts: Bool[np.ndarray, "nodes axes"]  # along which it has been halved
    can_split: Bool[np.ndarray, "nodes axes"]
    spacing: Float[np.ndarray, "nodes axes"]  # how far rounding may move a sample
    error: ByAxis
    rough: ByAxis
    slow: ByAxis
    rise: ByAxis
    least: Float[np.ndarray, "nodes outputs"]
    powers: Float[np.ndarray, "nodes outputs"]
    noise: ByAxis
    miss: ByAxis  # the largest at a check point
    forced: Float[np.ndarray, "nodes axes"]  # the urgency that it has for a neighbour's sake
    size: Float[np.ndarray, "nodes outputs"]
    slack: Float[np.ndarray, "nodes outputs"]
    stalled: Indices  # generations without a gain
    is_noisy: Bool[np.ndarray, " nodes"]
    is_verified: Bool[np.ndarray, " nodes"]


class Bisection:
    """Grows the tree of a function, of which it may take as many samples as `spare` says."""

    def __init__(
        self,
        grids: FullGrids,
        domain: Domain,
        tolerance: Tolerance,
        limits: Limits,
        spare: Callable[[], int],
    ) -> None:
        self.grids, self.domain, self.tolerance = grids, domain, tolerance
        self._limits, self._spare, self._shapes = limits, spare, list[Shapes]()
        self.witnesses: CheckPoints | None = None  # points that have contradicted a node
        self._errors: list[float] = []  # the largest estimate before each step
        self.floor = 0.0  # as a share of the ceiling
        self.status: Status | None = None  # the limit that has ended growth
        self._meshes = first_meshes(domain)
        low, width = tensor_cells(self._meshes)
        first, halves = np.zeros(len(low), int), np.zeros(low.shape, int)
        boxes = np.stack([low, low + width], -1)
        self.nodes = self._new_nodes(*grids.first(boxes), boxes, first - 1, halves, first)

    @property
    def shapes(self) -> Shapes:
        self._shapes = [np.concatenate(self._shapes)] if self._shapes[1:] else self._shapes
        return self._shapes[0]

    def tiling(self, at: Indices) -> Tiling:
        low, high = np.moveaxis(self.nodes.boxes[at], -1, 0)
        return Tiling(low, high - low)

    def series(self, at: Indices) -> CellSeries:
        return as_series(self.tiling(at), self.shapes[at])

    def allowed(self, at: Indices | slice, floor: float) -> np.ndarray:
        """The error to aim at, which stays above the rounding of the fit itself."""
        rounding = OWN_ROUNDING * np.minimum(self.nodes.size[at], self.tolerance.largest)
        return self.tolerance.allowed(
            self.nodes.size[at], np.maximum(self.nodes.slack[at], rounding), floor
        )

    def is_singular(self, at: Indices) -> Bool[np.ndarray, "n axes outputs"]:
        return self.nodes.error[at] > SINGULAR * self.nodes.rise[at]

    def step(self, may_stall: bool, speculates: bool) -> Indices:
        """Halve the leaves that need it, and return the new nodes. Noise ends it if `may_stall`."""
        nodes = self.nodes
        if (is_stalled := (nodes.stalled >= GENERATIONS) & ~nodes.cuts.any(axis=1)).any():
            is_stalled &= may_stall | (np.diff(nodes.boxes).min(axis=(1, 2)) < TINY)
            sizes = np.maximum(nodes.least, self.tolerance.usual)
            is_stalled &= (nodes.error.max(axis=1) <= FAINT * sizes).all(axis=1)
            stalled = np.flatnonzero(is_stalled & (self.urgencies().max(axis=1) > 1))
            nodes.is_noisy[stalled] = len(stalled) and self._stays_rough(stalled)
        urgencies = self.urgencies() * nodes.can_split
        self.floor, cells = self._affordable_floor(urgencies)
        urgencies *= ~nodes.cuts.any(axis=1, keepdims=True)
        band = BAND * min(urgencies.max(), 1) * (2 * cells > AMPLE_CELLS)
        cuts = urgencies > max(self.floor, band)
        if not len(parents := np.flatnonzero(cuts.any(axis=1))):
            self.status = None
            return parents
        costs = 2 ** cuts[parents].sum(axis=1) * SAMPLES ** len(self.domain)
        if costs.sum() > (spare := self._spare()):
            order = np.argsort(-urgencies[parents].max(axis=1), kind="stable")
            most = max(spare / 3, min(costs[order[0]], spare))  # the last go where they help most
            parents, speculates = parents[order[np.cumsum(costs[order]) <= most]], False
        if not len(parents) or self._is_too_fine():
            self.status = Status.MAX_CANDIDATES if len(parents) else Status.MAX_SAMPLES
            return parents[:0]
        self._errors.append(nodes.error[parents].max())
        ahead = self._levels_ahead(parents, cuts[parents]) if speculates else 0 * parents
        ahead *= costs.sum() * (1 + ahead.max()) < spare
        ends = nodes.boxes[parents]
        toward = np.where(nodes.halves[parents] > 0, ends[..., 1], ends[..., 0])
        return self._split(parents, cuts[parents], ahead, toward)

    def urgencies(self) -> Float[np.ndarray, "nodes axes"]:
        """The floor below which each node misses along each axis. Above 1 it misses at any."""
        nodes, allowed = self.nodes, self.allowed(slice(None), 0)[:, None]
        needs = np.maximum(nodes.error * (1 / ESTIMATED), nodes.miss * (1 / MEASURED))
        needs *= np.maximum(nodes.error, nodes.miss) > nodes.noise
        rounding = np.finfo(self.tolerance.dtype).eps / ROUNDED * nodes.powers
        if (rounding > allowed[:, 0]).any():  # halving brings the large values nearer to the size
            helps = (nodes.powers > 3 * nodes.size) & (nodes.size > 0)
            is_narrow = np.diff(nodes.boxes).min(axis=1) < NEAR_A_POLE
            helps &= ~is_narrow | (nodes.powers < GAIN * self.tolerance.usual)
            is_steepest = nodes.rise >= nodes.rise.max(axis=1, keepdims=True)
            needs = np.maximum(needs, (rounding * helps)[:, None] * is_steepest)
        needs *= (needs > allowed) & (needs >= needs.max(axis=1, keepdims=True) / ANISOTROPY)
        urgencies = np.maximum((needs / self.tolerance.highest).max(axis=2), nodes.forced)
        return (
            urgencies * ~self._is_settled(allowed[:, 0])[:, None]
            if nodes.is_noisy.any()
            else urgencies
        )

    def leaves(self, floor: float, finest: float = 0) -> Indices:
        """Those of the least tree that splits all nodes which miss and are above a volume."""
        parent, is_split = self.nodes.parent, self.nodes.cuts.any(axis=1)
        is_kept = _with_ancestors(np.r_[self.urgencies().max(axis=1) > floor, True], parent)
        if finest:
            is_kept[:-1] &= np.diff(self.nodes.boxes).prod(axis=(1, 2)) > finest
        return np.flatnonzero(is_kept[parent] & ~(is_kept[:-1] & is_split))

    @property
    def final_floor(self) -> float:
        return min(BACK_OFF * self.floor, 1)

    def record(self, at: Indices, misses: np.ndarray, extents: Points) -> None:
        """Note the misses of check points. A node whose own errors hint at one is cut by those."""
        nodes = self.nodes
        errors = nodes.error[at]
        largest = errors.max(axis=1, keepdims=True)
        spans = np.diff(nodes.boxes[at]) / extents[..., None]
        is_widest = spans > spans.max(axis=1, keepdims=True) / 1.5
        shares = np.where(misses[:, None] < HINT * largest, errors / largest, is_widest)
        np.maximum.at(nodes.miss, at, misses[:, None] * shares)

    def force(self, at: Indices, urgencies: np.ndarray, toward: Points, ahead: Indices) -> bool:
        """Halve nodes although their own errors are small, and again on the way to some points.

        Once growth has hit a limit, the halves keep the node's polynomial. False if nothing is new.
        """
        nodes = self.nodes
        urgencies = urgencies * nodes.can_split[at] * (nodes.forced[at] == 0)
        order = np.flatnonzero(urgencies.any(axis=1))
        order = order[np.unique(at[order], return_index=True)[1]]
        ahead = np.maximum(ahead, nodes.streak[at] * (nodes.streak[at] > 2))
        costs = 2 ** np.sum(urgencies > 0, axis=1) * SAMPLES ** len(self.domain) * (1 + ahead)
        if not self.status and costs[order].sum() > self._spare():
            self.status = Status.MAX_SAMPLES
        nodes.forced[at[order]] += urgencies[order]  # a mark along the other axis stays
        if len(new := order[~nodes.cuts[at[order]].any(axis=1)]):
            self._split(at[new], urgencies[new] > 0, ahead[new], toward[new], not self.status)
        return bool(len(order))

    def update_sizes(self) -> None:
        self.nodes.size[:] = self.tolerance.sizes(self.nodes.boxes, self.nodes.least)

    def as_tree(self, leaves: Indices, degrees: Indices, terms: int, error: float) -> Tree:
        """The nodes down to these leaves. Several first cells hang from one more."""
        is_leaf = np.zeros(len(self.nodes.parent) + 1, bool)
        is_leaf[leaves] = True
        at = np.flatnonzero(_with_ancestors(is_leaf.copy(), self.nodes.parent)[:-1])
        boxes, parents = self.nodes.boxes[at], self.nodes.parent[at]
        columns, own = [], np.zeros(len(at), int)
        own[is_leaf[at]] = degrees
        for (low, high), mesh in zip(boxes.transpose(1, 2, 0), self._meshes):
            segment = np.searchsorted(mesh, low, side="right") - 1
            count = np.round(np.diff(mesh)[segment] / (high - low))
            levels = np.round(np.log2(count)).astype(int)
            shifts = np.round((low - mesh[segment]) / np.diff(mesh)[segment] * 2.0**levels)
            columns += [
                levels + (len(mesh) - 2).bit_length(),
                (segment << levels) + shifts.astype(int),
            ]
        nodes = np.column_stack(columns + [0 * own] * (len(columns) > 2))
        parents, extra = (
            np.where(parents < 0, -1, np.searchsorted(at, parents)),
            int(np.sum(parents < 0) > 1),
        )
        return Tree(
            np.pad(nodes, [(extra, 0), (0, 0)]),
            np.r_[[-1] * extra, parents + extra].astype(int),
            np.pad(own, (extra, 0)),
            np.ones(terms, bool),
            np.square([*self._errors, error]),
            np.concatenate([np.broadcast_to([0.0, 1], (extra, *boxes.shape[1:])), boxes]),
        )

    def _affordable_floor(self, urgencies: np.ndarray) -> tuple[float, int]:
        """The lowest at which the leaves are few enough, and their number without any."""
        cuts = np.where(self.nodes.cuts.any(axis=1, keepdims=True), self.nodes.cuts, urgencies > 0)
        urgencies = urgencies.max(axis=1)
        added = (2 ** cuts.sum(axis=1) - 1) * (urgencies > 0)
        if added.sum() < AMPLE_CELLS:
            return 0.0, added.sum()
        most = max(
            AMPLE_CELLS, MORE_CELLS * (np.sum(self.nodes.parent < 0) + added @ (urgencies > 1))
        )
        order = np.argsort(-urgencies)
        return float(urgencies[order][np.cumsum(added[order]) >= most].max(initial=0)), added.sum()

    def _is_too_fine(self) -> bool:
        lows, most = self.nodes.boxes[..., 0].T, self._limits.elements
        return lows.shape[1] > most and max(len(np.unique(low)) for low in lows) > most

    def _levels_ahead(self, parents: Indices, cuts: np.ndarray) -> Indices:
        """How often the same half will be halved again, if its error goes on falling as it has.

        A singularity at an end then takes a few rounds, and not one for each level.
        """
        nodes = self.nodes
        repeats = (nodes.streak[parents] > 1) & (cuts == (nodes.halves[parents] != 0)).all(axis=1)
        if not repeats.any():
            return 0 * parents
        own, before = (nodes.error[at].max(axis=1) for at in (parents, nodes.parent[parents]))
        excess = own / (ESTIMATED * self.allowed(parents, self.floor))
        levels = np.nan_to_num(np.log(excess) / np.log(np.maximum(before / own, 1.01))).max(axis=1)
        return (levels.clip(0, nodes.streak[parents]) * repeats).astype(int)

    def _split(
        self,
        parents: Indices,
        cuts: np.ndarray,
        ahead: Indices,
        toward: Points,
        samples: bool = True,
    ) -> Indices:
        """Halve some nodes, and then `ahead` times more the part of each that holds a point."""
        old, count, parts, inner = self.nodes, len(self.nodes.parent), [], []
        old.cuts[parents], origins = cuts, parents
        boxes, halves, streak = old.boxes[parents], old.halves[parents], old.streak[parents]
        while len(parents):
            middles = boxes[..., 0] + half_of(boxes[..., 0], boxes[..., 1] - boxes[..., 0])
            at, new = split_boxes(boxes, cuts, middles)
            own = np.sign(new - boxes[at]).sum(axis=2).astype(int)
            parts.append(
                (new, parents[at], own, (streak[at] + 1) * (own == halves[at]).all(axis=1))
            )
            if len(again := np.flatnonzero(ahead[at] > 0)):
                holds = (own[again] == np.where(toward < middles, -1, 1)[at[again]]) | (
                    own[again] == 0
                )
                again = again[
                    (holds & (self._can_split(new[again]) >= cuts[at[again]])).all(axis=1)
                ]
            boxes, halves, streak, at = new[again], own[again], parts[-1][3][again], at[again]
            parents, cuts, ahead, toward = count + again, cuts[at], ahead[at] - 1, toward[at]
            inner.append((parents, cuts))
            count += len(new)
        boxes, parent, halves, streak = map(np.concatenate, zip(*parts))
        values, doubts = (
            self.grids.later(boxes, self.floor) if samples else self._restricted(origins, boxes)
        )
        new_nodes = self._new_nodes(values, doubts, boxes, parent, halves, streak)
        self.nodes = nodes = TreeNodes(*map(np.concatenate, zip(old, new_nodes)))
        for parents, cuts in inner:
            nodes.cuts[parents], nodes.forced[parents] = cuts, nodes.forced[nodes.parent[parents]]
        children = np.arange(len(old.parent), count)
        self._count_stalls(children)
        self._confront(children)
        return children

    def _restricted(self, at: Indices, boxes: np.ndarray) -> tuple[Values, np.ndarray]:
        """The polynomials of some nodes on the grids of cells within them, and their errors."""
        own = overlapping(boxes, self.nodes.boxes[at])[1]
        points = cell_points(boxes)
        values = self.series(at)(points, own.repeat(len(points) // len(boxes)))
        return values, np.maximum(self.nodes.error, self.nodes.miss)[at[own]].max(axis=1)

    def _new_nodes(
        self,
        values: Values,
        doubts: np.ndarray,
        boxes: np.ndarray,
        parent: Indices,
        halves: np.ndarray,
        streak: Indices,
    ) -> TreeNodes:
        (low, high), tolerance = np.moveaxis(boxes, -1, 0), self.tolerance
        tolerance.see(values)
        shapes, found = estimates(values.reshape(len(low), *[SAMPLES] * low.shape[1], -1))
        self._shapes.append(shapes)
        own = Estimates(*map(tolerance.lengths, found))
        is_high = own.rise > min(HIGH * tolerance.tol, FAINT) * tolerance.usual
        deep = finest_level(high, with_deep_cells(self._limits.level))  # a faint cusp may end there
        level = np.where(is_high.any(axis=2), self._limits.level, deep)
        spacing, can_split = spacing_on(boxes, self.domain, level)
        noise = noise_of(own, spacing / (high - low))[:, None] + 0 * own.error
        is_high &= own.error > SINGULAR * own.rise
        is_narrow = SINGULAR * (high - low) < 2 * NOISE * spacing.max(axis=1, keepdims=True)
        can_split &= ~(is_narrow & (is_high & (noise > SINGULAR * own.rise)).any(axis=2))
        no = np.zeros(len(low), bool)
        return TreeNodes(
            *(boxes, parent, halves, streak, np.zeros_like(can_split), can_split, spacing, *own),
            noise=noise,
            miss=doubts[:, None] * (own.error >= own.error.max(axis=1, keepdims=True) / 2),
            forced=np.zeros_like(low),
            size=tolerance.sizes(boxes, own.least),
            slack=tolerance.slack(boxes),
            stalled=np.zeros_like(parent),
            is_noisy=no,
            is_verified=no.copy(),
        )

    def _can_split(self, boxes: np.ndarray) -> np.ndarray:
        low, high = boxes[..., 0], boxes[..., 1]
        return interpolants.can_split(
            high - low, interpolants.spacings(self.domain, low, high), self._limits.level
        )

    def _count_stalls(self, children: Indices) -> None:
        nodes, parents = self.nodes, self.nodes.parent[children]
        is_cut = nodes.cuts[parents, :, None]
        own, before = ((nodes.error[at] * is_cut).max(axis=1) for at in (children, parents))
        has_gained = np.zeros(len(nodes.parent), bool)
        enough = np.maximum(nodes.noise[children, 0], ESTIMATED * self.allowed(children, 0))
        has_gained[parents[(own <= np.maximum(before / GAIN, enough)).all(axis=1)]] = True
        nodes.stalled[children] = (nodes.stalled[parents] + 1) * ~has_gained[parents]

    def _stays_rough(self, at: Indices) -> bool:
        """Whether some of these nodes are no smoother on a far smaller cell, as fine detail is."""
        at = at[:: -(-len(at) // PROBES)]
        low, high = np.moveaxis(self.nodes.boxes[at], -1, 0)
        width = (high - low) * SMALLER ** (-1 / len(self.domain))
        if len(at) * SAMPLES ** len(self.domain) > self._spare():
            return True
        values = self.grids.values(cell_points(np.stack([low + width, low + 2 * width], axis=-1)))
        found = estimates(values.reshape(len(at), *[SAMPLES] * len(self.domain), -1))[1]
        errors = self.tolerance.lengths(found.error).max(axis=1)
        return bool(np.any(GAIN * errors > self.nodes.error[at].max(axis=1)))

    def _confront(self, children: Indices) -> None:
        """Compare new nodes with the witnesses in them, so that growth follows those at once."""
        if self.witnesses is None:
            return
        points, extents, values = self.witnesses
        spots = np.stack([points, np.nextafter(points, 2)], axis=-1)
        which, child = overlapping(spots, self.nodes.boxes[children])
        if len(which):
            series = as_series(self.tiling(children[child]), self._shapes[-1][child])
            found = series(points[which], np.arange(len(which)))
            self.record(
                children[child], self.tolerance.lengths(found - values[which]), extents[which]
            )

    def _is_settled(self, allowed: np.ndarray) -> Bool[np.ndarray, " nodes"]:
        """The nodes in noise, those that only the noise under them contradicts, and their heirs."""
        nodes = self.nodes
        errors, volumes = nodes.error.max(axis=1), np.diff(nodes.boxes).prod(axis=1)
        peak, total = np.zeros((2, len(errors) + 1, errors.shape[1]))
        at = np.flatnonzero(nodes.is_noisy)
        own, weighted = errors[at], (errors * volumes)[at]
        while (at >= 0).any():
            own, weighted, at = own[at >= 0], weighted[at >= 0], at[at >= 0]
            np.maximum.at(peak, at, own)
            np.add.at(total, at, weighted)
            at = nodes.parent[at]
        is_smooth = errors <= np.maximum(ESTIMATED * allowed, 3 * total[:-1] / volumes)
        agrees = nodes.miss.max(axis=1) <= np.maximum(
            MEASURED * allowed, math.sqrt(HINT) * peak[:-1]
        )
        is_settled = np.r_[(is_smooth & agrees).all(axis=1) & peak[:-1].any(axis=1), False]
        while (is_heir := is_settled[nodes.parent] & ~is_settled[:-1]).any():
            is_settled[:-1] |= is_heir
        return is_settled[:-1]


def first_meshes(domain: Domain) -> list[np.ndarray]:
    """The segments. A hat across a seam needs a cell on each side of it."""
    return [
        np.arange(3) / 2 if side.warp is Warp.WRAP and len(side.edges) == 2 else side.edges
        for side in domain
    ]


def spacing_on(boxes: np.ndarray, domain: Domain, level: Any) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis, how far rounding may move a sample, and whether a cell can be halved."""
    low, high = np.moveaxis(boxes, -1, 0)
    spacing = interpolants.spacings(domain, low, high)
    can_split = interpolants.can_split(high - low, spacing, level)
    for axis, side in enumerate(domain):
        if side.breaks:  # samples keep their distance from those
            is_near = INSET * (high - low)[:, axis] < side.margin
            spacing[is_near & np.isin(boxes[:, axis], side.knots).any(1), axis] = side.margin
    return spacing, can_split


def noise_of(own: Estimates, blur: interpolants.ByAxis) -> ByOutput:
    """The error that halving cannot lower, given the spacing over the width. Traceable."""
    return NOISE * ((own.rise * blur[..., None]).sum(axis=1) + np.finfo(float).eps * own.powers)


def _with_ancestors(marks: np.ndarray, parent: Indices) -> np.ndarray:
    """Mark those of the marked nodes too. The last mark is for the parent of the first cells."""
    at = np.flatnonzero(marks[:-1])
    while len(at):
        at = parent[at[at >= 0]]
        at = at[~marks[at]]
        marks[at] = True
    return marks
