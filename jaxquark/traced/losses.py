"""What trimming loses in each norm, how much it may lose, and the error of its result.

Losses are in units of the distance allowed, for which float32 is enough.
"""

from functools import cache
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.arrays import along
from jaxquark._util.precision import HEADROOM
from jaxquark.formats.partition import DEGREE
from jaxquark.poly.series import restriction
from jaxquark.sampling.interpolants import TAIL, Blocks
from jaxquark.traced import cell_bounds
from jaxquark.traced.cell_bounds import ByGroup, over_axes
from jaxquark.traced.cell_tree import CellTree, shares, unbounded
from jaxquark.traced.marking import ACCEPTED, SHARE
from jaxquark.traced.problem import TracedProblem
from jaxquark.traced.scales import Groups, aims_of

# Verification estimates the interpolant's error, and may be too low by this factor at a jump or a
# point singularity. The error of trimming is exact, or a bound.
MARGIN = 2
USED = 0.98  # of what the interpolant leaves of the tolerance; the rest is for rounding
# The same from an earlier result, in a pointwise norm. Trimming makes jumps between the cells, and
# the next f inherits them. If they were near the tolerance, it would spend all cells on those.
IN_ITERATIONS = 0.03
NEGLIGIBLE = 0.1  # share of its error that a result may still drop if it has missed the tolerance
# The penalties that are tried, times the number of leaves. The first drops nothing.
PENALTIES = np.r_[0, 2.0 ** np.arange(-10, 5)].astype(np.float32)
# A floor that the number of cells has stopped rises so much. A tenth of it does not merge the cells
# that have followed noise in two variables, and more only costs digits.
BACK_OFF = 100
LARGEST = 1e30  # so that sums of losses are finite

Choices = Float[Array, "cells choices"]  # of a degree for each axis


class Losses(Protocol):
    """A norm's part in trimming. `history` is what it keeps of the leaves under each node."""

    def penalties(self, splits: Array) -> Float[Array, " penalties"]:
        """The prices of a coefficient that are tried."""

    def history(self) -> Any:
        """That of all nodes, before any split is undone."""

    def merged(self, history: Any, coarse: Blocks, detail: Blocks) -> Any:
        """The history of a parent, from those of its two children and their two-scale transform."""

    def may_merge(self, history: Any) -> Bool[Array, " nodes"]:
        """False if no ancestor of a node can become a leaf, and none needs its E."""

    def is_resolved(self, history: Any, blocks: Blocks) -> Bool[Array, " cells"]:
        """Whether the top degrees are so small that growth would not split a cell."""

    def costs(self, history: Any, blocks: Blocks) -> Choices:
        """What is minimised beside the penalties."""

    def best(self, root: Array, penalties: Array) -> Array:
        """The largest penalty that meets the tolerance, given E of the root for each."""

    def verdict(
        self, history: Any, blocks: Blocks, choice: Array, used: Array
    ) -> tuple[Array, Array]:
        """The relative error with these choices, and whether it meets the tolerance."""


def squared_losses(problem: TracedProblem, tree: CellTree) -> Losses:
    allowed, tiny = problem.allowed(tree.size), jnp.finfo(tree.size.dtype).tiny
    residual = jnp.hypot(tree.error, tree.stuck) + jnp.where(tree.size > 0, HEADROOM * tiny, 0)
    unit = jnp.maximum(USED * (allowed - MARGIN * residual), NEGLIGIBLE * residual)
    unit = jnp.where(jnp.isfinite(residual), jnp.maximum(unit, tiny), 1)
    return SquaredLosses(tree, allowed, residual, unit)


class SquaredLosses(NamedTuple):
    """L2, in which all cells share one budget. A node's history is its squared distance."""

    tree: CellTree
    allowed: Array
    residual: Array
    unit: Array  # the distance that trimming may add

    def penalties(self, splits: Array) -> Array:
        return PENALTIES / (splits + 1).astype(np.float32)

    def history(self) -> Array:
        return jnp.zeros_like(self.unit, np.float32, (len(self.tree.coefficients),))

    def merged(self, history: Array, coarse: Blocks, detail: Blocks) -> Array:
        return self._energies(detail).sum() + history.sum()

    def may_merge(self, history: Array) -> Bool[Array, " nodes"]:
        return jnp.ones_like(history, bool)

    def is_resolved(self, history: Array, blocks: Blocks) -> Bool[Array, " cells"]:
        tails_sq = self.costs(history, blocks)[:, _without_tail(blocks)]
        return tails_sq * (self.tree.splits + 1).astype(np.float32) <= SHARE**2

    def costs(self, history: Array, blocks: Blocks) -> Choices:
        """e_p. Sums of squares do not cancel."""
        return along(~kept(blocks.ndim - 2), self._energies(blocks), 1) + history[:, None]

    def best(self, root: Array, penalties: Array) -> Array:
        """E is concave in μ and its slope is the number of terms, so a secant bounds the error."""
        bounds_sq = root[:-1] - penalties[:-1] * jnp.diff(root) / jnp.diff(penalties)
        return jnp.max(jnp.where(bounds_sq <= 1, np.arange(len(bounds_sq), dtype=np.int32), 0))

    def verdict(
        self, history: Array, blocks: Blocks, choice: Array, used: Array
    ) -> tuple[Array, Array]:
        lost_sq = jnp.take_along_axis(self.costs(history, blocks), choice[:, None], axis=1)[:, 0]
        distance = self.unit * jnp.sqrt(lost_sq.sum(where=used)).astype(self.unit.dtype)
        error = _relative(self.residual + distance, self.tree.size)
        return error, MARGIN * self.residual + distance <= self.allowed

    def _energies(self, blocks: Blocks) -> Float[Array, "cells coefficients"]:
        return _single(((blocks * (1 / self.unit)) ** 2).sum(axis=-1).reshape(len(blocks), -1))


class _Bounds(NamedTuple):
    """Over the leaves under each node."""

    distance: Array  # of its polynomial from theirs
    residual: Array  # their largest measured error, as a share of what is allowed
    unit: ByGroup  # the least error that they allow
    volume: Array


class LargestLoss(NamedTuple):
    """A pointwise norm, in which each cell has its own budget and takes the fewest terms within it.

    So a cell that misses the tolerance costs the others no accuracy.
    """

    problem: TracedProblem
    leaves: _Bounds
    floor: Groups  # of the result
    tolerance: Array  # the relative error that is a share of 1

    @classmethod
    def of(cls, problem: TracedProblem, tree: CellTree, holds_pole: Array) -> "LargestLoss":
        """The errors that growth has left set the floor.

        Trimming aims lower where those are stuck or of rounding, as they concern only a few cells.
        A cell that holds a pole stays as it is, unless all its values are as small as noise.
        """
        nodes, misses, bounds = tree.nodes(), tree.misses(), tree.bounds
        strictest, needs = bounds.allowed(misses.least), MARGIN / USED * misses.total
        free = over_axes(misses.free(bounds, jnp.isfinite(nodes.noise)))
        is_left = free > jnp.maximum(misses.most_noise, ACCEPTED * strictest)
        aimed = bounds.floor_for(BACK_OFF * jnp.where(is_left, free, 0).max(axis=0))
        floor = bounds.floor_for(jnp.where(needs > strictest, needs, 0).max(axis=0))
        floor = bounds.stated(jnp.maximum(floor, aimed), tree.seen)
        residual = shares(misses.total, bounds.allowed(misses.least, floor)).max(axis=1)
        aims = aims_of(problem, nodes.low, nodes.width)
        unit = bounds.allowed(jnp.maximum(misses.least, aims * aimed[None]))
        unit = jnp.where(holds_pole & (misses.largest > unit), jnp.finfo(unit.dtype).tiny, unit)
        leaves = _Bounds(jnp.zeros_like(residual, np.float32), residual, unit, nodes.width.prod(1))
        if problem.norm.is_uniform:
            return cls(problem, leaves, floor, _relative(strictest[0, 0], bounds.top[0]))
        return cls(problem, leaves, floor, problem.aim.tol)

    def penalties(self, splits: Array) -> Array:
        return jnp.ones(1, np.float32)

    def history(self) -> _Bounds:
        return self.leaves

    def merged(self, history: _Bounds, coarse: Blocks, detail: Blocks) -> _Bounds:
        """No check point has seen the rounding errors of the parent, so they count too."""
        changes = along(two_scale_matrix()[DEGREE + 1 :].T, detail[0], 0)
        change = self._peaks(history, changes.reshape(2, *detail.shape[1:])).sum(axis=2).max(axis=1)
        parent = _Bounds(
            (history.distance + change).max(keepdims=True),
            history.residual.max(keepdims=True),
            history.unit.min(axis=0, keepdims=True),
            history.volume.sum(keepdims=True),
        )
        rounding = self._peaks(parent, 2 * jnp.finfo(coarse.dtype).eps * coarse).sum(axis=2).max()
        return _Bounds(parent.distance[0] + rounding, *(field[0] for field in parent[1:]))

    def may_merge(self, history: _Bounds) -> Bool[Array, " nodes"]:
        return history.distance <= self._budget(history)

    def is_resolved(self, history: _Bounds, blocks: Blocks) -> Bool[Array, " cells"]:
        return self._distances(history, blocks)[:, _without_tail(blocks)] <= SHARE

    def costs(self, history: _Bounds, blocks: Blocks) -> Choices:
        fits = self._distances(history, blocks) <= self._budget(history)[:, None]
        return jnp.where(fits, 0, np.float32(np.inf))

    def best(self, root: Array, penalties: Array) -> Array:
        return jnp.int32(0)

    def verdict(
        self, history: _Bounds, blocks: Blocks, choice: Array, used: Array
    ) -> tuple[Array, Array]:
        lost = jnp.take_along_axis(self._distances(history, blocks), choice[:, None], axis=1)[:, 0]
        distance = lost.astype(history.residual.dtype)
        share = jnp.max(history.residual + distance, where=used, initial=0)
        converged = jnp.all(MARGIN * history.residual + distance <= 1, where=used)
        error = jnp.where(share > 0, self.tolerance * share, 0)
        return jnp.where(share < unbounded(share.dtype) / 2, error, jnp.inf), converged

    def _budget(self, history: _Bounds) -> Array:
        share = IN_ITERATIONS if self.problem.capacity.warm_resolution else USED
        return jnp.maximum(share * (1 - MARGIN * history.residual), 0).astype(np.float32)

    def _distances(self, history: _Bounds, blocks: Blocks) -> Choices:
        dropped = along(~kept(blocks.ndim - 2), self._peaks(history, blocks), 2)
        return dropped.max(axis=1) + history.distance[:, None]

    def _peaks(self, history: _Bounds, blocks: Blocks) -> Float[Array, "cells groups coefficients"]:
        return _single(
            cell_bounds.peaks(self.problem, blocks, history.volume) / history.unit[..., None]
        )


@cache
def kept(axes: int) -> Bool[np.ndarray, "choices coefficients"]:
    """Which coefficients each choice of a degree for each axis keeps."""
    degrees = np.indices([DEGREE + 1] * axes).reshape(axes, -1)
    return np.logical_and.reduce(degrees[:, None] <= degrees[:, :, None])


@cache
def two_scale_matrix() -> np.ndarray:
    """An orthogonal matrix whose first half of rows projects two halves on their parent."""
    parts = restriction(np.array([0, 0.5]), np.array([0.5, 0.5]), DEGREE).reshape(-1, DEGREE + 1)
    return np.vstack([parts.T, np.linalg.qr(parts, mode="complete")[0][:, DEGREE + 1 :].T])


def _without_tail(blocks: Blocks) -> int:
    """The choice that drops the top degrees."""
    return sum((DEGREE - TAIL) * (DEGREE + 1) ** axis for axis in range(blocks.ndim - 2))


def _single(losses: Array) -> Array:
    return jnp.where(losses < LARGEST, losses, LARGEST).astype(np.float32)


def _relative(error: Array, size: Array) -> Array:
    return jnp.where(size > 0, error / size, jnp.sign(error))
