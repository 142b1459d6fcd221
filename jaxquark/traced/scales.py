"""The error that a pointwise norm allows in a traced build, from what has been seen of f so far.

The rule is that of `sampling/sizes.py`. Every array has an entry for each group of channels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.arrays import lengths
from jaxquark._util.transforms import varying_like
from jaxquark.sampling import sizes
from jaxquark.sampling.interpolants import ByAxis
from jaxquark.traced.cell_bounds import ByGroup, Grids, group_lengths
from jaxquark.traced.problem import TracedAim, TracedProblem

# A traced build computes in the caller's precision. So where a large offset makes rounding the
# top, the floor may have to be so many times higher.
COARSER = 4

Groups = Float[Array, " groups"]


class Seen(NamedTuple):
    """What the samples have shown. Only the local norm takes a look before the tree grows."""

    medians: Float[Array, "*heaps groups"] | None
    usual: Groups  # the largest |f| at that look
    longest: Float[Array, ""]  # and the largest length of all outputs together
    largest: Groups
    ends: Float[Array, "2 channels"]  # the largest value of -f, and that of f

    @classmethod
    def at_first(cls, problem: TracedProblem) -> "Seen":
        zeros = jnp.zeros(problem.groups, problem.aim.tol.dtype)
        ends = jnp.full((2, problem.program.channels), -np.inf, zeros.dtype)
        seen = cls(None, zeros, zeros[0], zeros, ends)
        if not problem.norm.has_floor:
            return seen
        points = sizes.median_points(len(problem.capacity.domain))
        lines = jnp.asarray(points.T[..., None], zeros.dtype)
        values = problem.sample(list(varying_like(lines, (problem.arguments, problem.aim))))
        values = values.reshape(len(points), -1)
        moduli = jnp.nan_to_num(group_lengths(problem, values))
        usual = moduli.max(axis=0)
        blocks = sizes.ByBlock.of(points)
        if points.shape[1] > 1:  # so few points lie unevenly, and their middle one may be too high
            blocks = blocks._replace(ranks=blocks.ranks - np.array([1, 0]))
        seen = seen._replace(
            medians=sizes.heap_of(blocks.medians(moduli)),
            usual=usual,
            longest=lengths(moduli).max(),
        )
        return seen.with_values(values.T[None], usual[None], jnp.ones(1, bool))

    def with_values(self, values: Grids, largest: ByGroup, counts: Bool[Array, " n"]) -> "Seen":
        """After the grids that count."""
        values = values.reshape(*values.shape[:2], -1)
        counted = counts[:, None, None] & ~jnp.isnan(values)
        ends = [jnp.where(counted, part, -np.inf).max(axis=(0, 2)) for part in (-values, values)]
        seen = self._replace(ends=jnp.maximum(self.ends, jnp.stack(ends)))
        return seen.with_largest(jnp.where(counts[:, None], largest, 0))

    def with_largest(self, largest: ByGroup) -> "Seen":
        return self._replace(largest=jnp.maximum(self.largest, largest.max(axis=0)))

    def on_cells(self, problem: TracedProblem, low: ByAxis, width: ByAxis, least: ByGroup) -> Array:
        """A lower bound of the size on each cell, given one of |f|, before any floor or top."""
        if self.medians is None:
            return least if problem.norm.is_by_output else jnp.zeros_like(least)
        rule = sizes.LocalSize(self.medians, jnp.full_like(self.usual, np.inf))
        return rule.on_cells(low, low + width, least, aims_of(problem, low, width))


class TracedTolerance(NamedTuple):
    """The bounds of the sizes, and the errors that those allow."""

    aim: TracedAim
    top: Groups
    ceiling: Groups
    lowest: Groups
    has_poles: Bool[Array, " groups"]  # or anything else that no floor makes up for

    @classmethod
    def of(cls, problem: TracedProblem, seen: Seen, lasting: Groups) -> "TracedTolerance":
        """Given the largest errors that will stay. If one is a pole's, the top has no meaning."""
        aim, norm = problem.aim, problem.norm
        ranges = seen.ends.sum(axis=0).reshape(-1, problem.groups).max(axis=0)
        spread = jnp.maximum(ranges, seen.largest - seen.usual)
        longest = jnp.maximum(seen.longest, seen.largest.max())
        extremes = sizes.Extremes(seen.largest, spread, longest, seen.usual)
        bounds = sizes.SizeBounds.of(norm, extremes, aim.tol, spread.dtype, COARSER)
        if not norm.has_floor:
            return cls(
                aim, bounds.top, bounds.ceiling, bounds.ceiling, jnp.zeros_like(spread, bool)
            )
        has_poles = lasting > aim.allowed(bounds.ceiling)
        top, ceiling, lowest = bounds.beside_poles(jnp.where(has_poles, extremes.size, np.inf))
        return cls(aim, top, ceiling, lowest, has_poles)

    def allowed(self, sizes: ByGroup, floor: Groups | None = None) -> ByGroup:
        """The error where f has these sizes. By default the floor is the lowest."""
        floor = self.lowest if floor is None else floor
        held = jnp.maximum(jnp.minimum(sizes, self.top[None]), floor[None])
        return jnp.maximum(self.aim.allowed(held), jnp.finfo(held.dtype).tiny)

    def floor_for(self, errors: Groups) -> Groups:
        """The lowest floor that allows these errors, or else the ceiling."""
        return self._size_for(errors).clip(self.lowest, self.ceiling)

    def stated(self, floor: Groups, seen: Seen) -> Groups:
        """That of a result. It includes `atol`, and below the least median it no longer matters."""
        if seen.medians is not None:
            median = seen.medians[(1,) * (seen.medians.ndim - 1)]
            floor = jnp.maximum(floor, jnp.minimum(median, self.top))
        return jnp.maximum(floor, self._size_for(self.aim.atol))

    def _size_for(self, errors: Array) -> Array:
        return errors / jnp.maximum(self.aim.tol, jnp.finfo(self.top.dtype).tiny)


def aims_of(problem: TracedProblem, low: ByAxis, width: ByAxis) -> Array | float:
    """The share of its median, and of the floor, at which each cell aims."""
    is_infinite = np.isinf(problem.capacity.domain)
    if not is_infinite.any():
        return 1.0
    return sizes.tail_aims(low, low + width, is_infinite, sizes.BLOCKS)
