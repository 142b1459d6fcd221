"""Fibres, a function on lines parallel to one axis, and interpolation in their span."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import cell_of, is_in, norms_sq
from jaxquark._util.status import Limits, Status
from jaxquark.calling.calls import JAX_LENGTHS
from jaxquark.calling.function import Function
from jaxquark.domain.axes import AxisMap
from jaxquark.formats.partition import DEGREE
from jaxquark.frame.parameters import half_of
from jaxquark.linalg.skeleton import Skeleton, new_directions
from jaxquark.poly.quadrature import unit_gauss
from jaxquark.poly.series import CellSeries, Points, Values, tensor_cells
from jaxquark.sampling import interpolants, probes
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.edges import EdgeDetector, Searches
from jaxquark.sampling.h1_sampler import SampledSlopes
from jaxquark.sampling.interpolants import Interpolant, node_points
from jaxquark.sampling.max_sampler import LineFactors, PointwiseSampler
from jaxquark.sampling.sampler import Resolved, Sampler

STEP, SHIFT = 2.0**-20, 2.0**-10  # of a difference across a break, and to a parallel line
ALIKE = 100  # the most that the square of such a difference falls from one line to the other

STALL = 48  # samples of a fibre that stand for a first look, when it is judged to be noisy
BEYOND_NODES = 0.01  # share of a cell that lies between its last node and its edge
NEW = 0.3  # times its own accuracy: a fibre that is nearer to the span of the others is left out


class OutOfSamples(Exception):
    """Raised in place of a call that would pass the limit."""


class Memo:
    """A function on the unit box that remembers its values, and takes at most `limit` samples."""

    def __init__(self, function: Function, known: CheckPoints, limit: int) -> None:
        self.function, self.limit = function, limit
        self._rows = dict(zip(keys(known.points), range(len(known.points))))
        self._values, self._count = known.values, len(known.values)

    def __call__(self, points: Points) -> Values:
        wanted = keys(points)
        if new := {key: n for n, key in enumerate(wanted) if key not in self._rows}:
            self.check(len(new))
            self._store(self.function(points[list(new.values())]))
            self._rows.update(zip(new, range(self._count - len(new), self._count)))
        return self._values[np.fromiter(map(self._rows.get, wanted), int, len(wanted))]

    @property
    def available(self) -> int:
        """The samples that are left. Calls of JAX code are padded."""
        return self.limit - self.function.samples - JAX_LENGTHS[-1]

    def check(self, count: int) -> None:
        if count > self.available:
            raise OutOfSamples

    def _store(self, values: Values) -> None:
        end, dtype = self._count + len(values), np.result_type(self._values, values)
        if end > len(self._values) or dtype != self._values.dtype:
            self._values = np.resize(self._values, (2 * end, values.shape[1])).astype(dtype)
        self._values[self._count : end], self._count = values, end


def keys(points: Points) -> list[bytes]:
    """A hashable value for each row."""
    return np.ascontiguousarray(points).view(f"V{8 * points.shape[1]}").ravel().tolist()


class FunctionOnLine(Function):
    """`values` on the line through `anchor`. It counts the points that it is asked for."""

    def __init__(
        self,
        memo: Memo,
        values: Callable[[Points], Values],
        axis: int,
        anchor: np.ndarray,
        cuts: np.ndarray,
    ) -> None:
        self._cuts, self.may_hide = cuts, memo.function.may_hide
        self._memo, self._values, self.axis, self.anchor = memo, values, axis, anchor
        self.domain, self.samples = (memo.function.domain[axis],), 0

    def __call__(self, t: Points) -> Values:
        self.samples += len(t)
        return self._values(on_line(self.anchor, self.axis, t[:, 0]))

    @property
    def edges(self) -> list[np.ndarray]:
        return [np.union1d(self.domain[0].edges, self._cuts)]

    def at(self, x: Points) -> Values:
        self._memo.check(len(x))
        whole = self._memo.function
        return whole.at(on_line(whole.on_box(self.anchor[None])[0], self.axis, x[:, 0]))

    def shares_breaks(self, knots: np.ndarray) -> bool:
        """Whether a parallel line has them too, judged by fourth differences across them."""
        t = (knots[:, None] + max(STEP, self.domain[0].margin) * np.r_[-3:6:2]).ravel() % 1
        steps = SHIFT * np.sign(0.51 - self.anchor) / np.arange(1, len(self.anchor) + 1)
        points = np.r_[
            on_line(self.anchor, self.axis, t), on_line(self.anchor + steps, self.axis, t)
        ]
        differences = np.diff(self._values(points).reshape(2 * len(knots), 5, -1), 4, axis=1)
        own, beside = norms_sq(differences).reshape(2, -1)
        return bool(np.all(ALIKE * beside >= own))


def on_line(point: np.ndarray, axis: int, t: np.ndarray) -> Points:
    """Copies of a point, with the coordinates t on one axis."""
    points = np.tile(point, (len(t), 1))
    points[:, axis] = t
    return points


class FibreTolerance(NamedTuple):
    """A fibre may have the error max(tol·size, atol), where the size is its own."""

    tol: float
    atol: float
    limits: Limits
    steepness_sq: float = 0  # in H1: the squared slope across the line, for each unit of error
    factors: LineFactors | None = None  # in a pointwise norm


class Fibre:
    """The sampler of one line. `mix` combines its outputs into functions of the axis's span."""

    def __init__(self, line: FunctionOnLine, sampler: Sampler, accuracy: FibreTolerance) -> None:
        self.line, self.sampler, self.mix = line, sampler, np.zeros(0)
        self.resolved = Resolved(sampler.interpolant)
        self._profile: np.ndarray | None = None
        self.refine(accuracy)

    def refine(self, accuracy: FibreTolerance) -> None:
        """The first two check points are the ends. Each stands for the gap up to the next node."""
        if self.resolved.status is Status.NOISE:
            return
        sampler, gaps = self.sampler, np.full(2, probes.TOUCHING)
        self.accuracy, self._profile, sampler.limits = accuracy, None, accuracy.limits
        if isinstance(sampler, SampledSlopes):
            sampler.value_weight = 1 + accuracy.steepness_sq
        if isinstance(sampler, PointwiseSampler) and accuracy.factors:
            sampler.factors = accuracy.factors
        for _ in range(1 if isinstance(sampler, PointwiseSampler) else 2):  # a gap has no weight
            sampler.seen.extents[:2, 0] = gaps
            self.resolved = sampler.refine(accuracy.tol, accuracy.atol / sampler.scale, 1)
            if self.resolved.status:
                break
            gaps = BEYOND_NODES * np.diff(self.mesh)[[0, -1]]
        self.aim = max(accuracy.tol * self.size, accuracy.atol)

    def profile(self, mesh: np.ndarray) -> np.ndarray:
        """In the maximum norm: the largest error on each cell of a finer mesh."""
        if self._profile is None:
            assert isinstance(self.sampler, PointwiseSampler)
            self._profile = self.sampler.profile(self.resolved.interpolant)
        at = cell_of(self.mesh, mesh[:-1])
        return self._profile[at] * self.sampler.scale

    @property
    def size(self) -> float:
        return self.sampler.size(self.resolved.interpolant) * self.sampler.scale

    @property
    def mesh(self) -> np.ndarray:
        return self.resolved.interpolant.meshes[0]

    @property
    def error(self) -> float:
        """What is left if the aim was missed."""
        return max(self.resolved.error, self.resolved.hidden_error) * self.sampler.scale

    def __call__(self, t: Points) -> Values:
        return self.resolved.interpolant(t) * self.sampler.scale


class FibreSpan:
    """The fibres along one axis, and as many nodes, whose values determine a combination of them.

    That is empirical interpolation: `cardinal` holds the combinations that are 1 at one node and 0
    at the others. `weights(t)` is what a squared error counts for, on the cell of `mesh` around t.
    The values may jump on the faces of some `holes`.
    """

    def __init__(
        self,
        memo: Memo,
        values: Callable[[Points], Values],
        axis: int,
        kind: type[Sampler],
        finds_breaks: bool,
        weights: Callable[[np.ndarray], np.ndarray],
        holes: Float[np.ndarray, "holes axes 2"],
    ) -> None:
        self._holes = holes
        self._memo, self._values, self._axis, self._kind = memo, values, axis, kind
        self._searches, self._weights = Searches.frugal() if finds_breaks else None, weights
        self.fibres: list[Fibre] = []
        self.mesh, self.nodes = self._edges, np.zeros(0)
        self._tree = self.mesh, _ancestors(self.mesh, self.mesh)
        self.cardinal = CellSeries.on_meshes([self.mesh], np.zeros((len(self.mesh) - 1, 0)))

    def residual(self, point: np.ndarray) -> Values:
        """The error at a point of interpolation along this axis alone."""
        values = self._values(on_line(point, self._axis, np.r_[self.nodes, point[self._axis]]))
        return values[-1:] - self.cardinal(point[None, self._axis, None]) @ values[:-1]

    def add(self, point: np.ndarray, known: CheckPoints, accuracy: FibreTolerance) -> bool:
        """Resolve the fibre through a point, and keep it if it is new to the span.

        `known` holds values of the function. Those on the line must agree with the fibre.
        """
        fibre = self._fibre(point, known, accuracy)
        if fibre.line.domain[0] != self._side:
            if not self._adopt_breaks(fibre.line):
                fibre = self._fibre(point, known, accuracy)
            self.refine([other.accuracy for other in self.fibres])
        before, self.mesh = self.mesh, np.union1d(self.mesh, fibre.mesh)
        t, weights = self._candidates()
        old, new = self.cardinal(t), fibre(t)
        least = NEW * max(fibre.aim, fibre.error)
        roots = self._candidates(accuracy.steepness_sq)[1][:, None]
        fibre.mix = new_directions(old * roots, new * roots, least)
        if not fibre.mix.size:
            self.mesh = before
            return False
        self.fibres.append(fibre)
        self._interpolate(np.c_[old, new @ fibre.mix], t, weights)
        return True

    def refine(self, accuracies: Sequence[FibreTolerance]) -> None:
        """Resolve each fibre further."""
        for fibre, accuracy in zip(self.fibres, accuracies):
            fibre.refine(accuracy)
            if fibre.line.domain[0] != self._side and self._adopt_breaks(fibre.line):
                return self.refine(accuracies)
        self.mesh = np.unique(np.concatenate([self._edges, *(f.mesh for f in self.fibres)]))
        if self.fibres:
            t, weights = self._candidates()
            self._interpolate(np.hstack([f(t) @ f.mix for f in self.fibres]), t, weights)
        return None

    @property
    def _side(self) -> AxisMap:
        return self._memo.function.domain[self._axis]

    @property
    def _edges(self) -> np.ndarray:
        return np.union1d(self._side.edges, self._holes[:, self._axis])

    def _candidates(self, steepness_sq: float = 0) -> tuple[Points, np.ndarray]:
        """The mesh's Gauss points and then the other nodes, with the roots of their weights."""
        grid = _gauss_points(self.mesh)
        t = np.r_[grid, np.setdiff1d(self.nodes, grid)]
        shares = np.full(len(t), 1 / (DEGREE + 1))
        shares[: len(grid)] = np.resize(unit_gauss(DEGREE + 1).weights, len(grid))
        return t[:, None], np.sqrt(
            shares * (self._weights(t) + steepness_sq * probes.widths(self.mesh, t))
        )

    def _interpolate(self, columns: np.ndarray, t: Points, weights: np.ndarray) -> None:
        """Choose the nodes and form the cardinal functions, given a basis at the candidates."""
        rows, cardinal = Skeleton.of(columns, weights, np.isin(t[:, 0], self.nodes))
        low, width = tensor_cells([self.mesh])
        values = cardinal[: len(low) * (DEGREE + 1)].reshape(len(low), DEGREE + 1, -1)
        self.nodes = t[rows, 0]
        self.cardinal = CellSeries(low, width, interpolants.interpolate(values, width))

    def _fibre(self, point: np.ndarray, known: CheckPoints, accuracy: FibreTolerance) -> Fibre:
        """A resolved fibre that agrees with its ends, the point, and its values at the nodes."""
        axis, mesh = self._axis, self._first_mesh(point, accuracy.atol)
        line = FunctionOnLine(self._memo, self._values, axis, point, self._holes[:, axis])
        ends = probes.ends(line.domain, self._kind.innermost)[:, 0]
        own = known.take(np.delete(known.points == point, axis, axis=1).all(axis=1))
        t = np.r_[ends, point[axis], self.nodes, _gauss_points(mesh)]
        extents = np.r_[np.ones_like(t), own.extents[:, axis]]
        t = np.r_[t, own.points[:, axis]]
        look = CheckPoints(t[:, None], extents[:, None], self._values(on_line(point, axis, t)))

        sampler = self._kind(line, look, accuracy.limits, meshes=[mesh])
        sampler.first_samples = STALL
        across = np.delete(self._holes, axis, axis=1), np.delete(point, axis)[None]
        if self._searches and not any(is_in(box, across[1])[0] for box in across[0]):
            sampler.edges = EdgeDetector(line, sampler, self._searches)
        return Fibre(line, sampler, accuracy)

    def _first_mesh(self, point: np.ndarray, aim: float) -> np.ndarray:
        """The cells that the fibre's interpolant in the span needs, which saves their ancestors.

        Where a feature moves from line to line, that interpolant is far rougher than any fibre.
        """
        if not self.fibres:
            return self._edges
        at_nodes = self._values(on_line(point, self._axis, self.nodes))
        mesh = self._coarsened(
            self.cardinal.with_coefficients(self.cardinal.matrix @ at_nodes), aim
        )
        is_useful = len(mesh) <= 2 * len(self._coarsened(self.fibres[-1], aim))
        return mesh if is_useful else self._edges

    def _coarsened(self, u: Callable[[Points], Values], aim: float) -> np.ndarray:
        """A part of the mesh that resolves a known function."""
        if self._tree[0] is not self.mesh:
            self._tree = self.mesh, _ancestors(self._edges, self.mesh)
        low, width, parent = self._tree[1]
        own, tails_sq = (
            probes.widths(self.mesh, low),
            Interpolant.of(u, *np.c_[low, width].T[..., None]).tails_sq,
        )
        errors_sq = tails_sq[:, 0] * self._weights(low) / own * (width > own)
        is_leaf, is_split = parent < 0, np.zeros(len(low) + 1, bool)
        while (cuts := is_leaf & (errors_sq > aim**2 / is_leaf.sum())).any():
            is_split[:-1] |= cuts
            is_leaf = (is_split[parent] | (parent < 0)) & ~is_split[:-1]
        return np.append(np.sort(low[is_leaf]), 1)

    def _adopt_breaks(self, line: FunctionOnLine) -> bool:
        """Give a line's new breaks to all fibres. One on a curve ends the search for breaks."""
        (side,), function = line.domain, self._memo.function
        knots = np.setdiff1d(side.knots, self._side.knots)
        if len(line.anchor) > 1 and len(knots) and not line.shares_breaks(knots):
            self._searches, line.domain = None, (self._side,)
            for fibre in self.fibres:
                fibre.sampler.edges = None
            return False
        function.domain = (*function.domain[: line.axis], side, *function.domain[line.axis + 1 :])
        self.nodes = self.nodes[side.is_clear(self.nodes)]
        for fibre in self.fibres:
            fibre.sampler.restart((side,))
            fibre.line.domain = (side,)
        return True


def _ancestors(edges: np.ndarray, mesh: np.ndarray) -> list[np.ndarray]:
    """The low end, the width and the parent of each cell on the way from segments to a mesh."""
    cells = [(low, high - low, -1) for low, high in pairwise(edges.tolist())]
    for parent, (low, width, _) in enumerate(cells):  # the list grows
        if mesh[mesh.searchsorted(low, "right")] < low + width:
            step = float(half_of(low, width))
            cells += [(low, step, parent), (low + step, width - step, parent)]
    return list(map(np.array, zip(*cells)))


def _gauss_points(mesh: np.ndarray) -> np.ndarray:
    return node_points(*tensor_cells([mesh])).ravel()
