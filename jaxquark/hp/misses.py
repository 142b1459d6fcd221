"""The errors of leaves in a pointwise norm.

They are absolute and kept for each group, as what is allowed changes while the tree grows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquark.hp.pointwise import ByGroup, ByGroupAndAxis, over_axes
from jaxquark.hp.problem import TracedProblem
from jaxquark.hp.scales import SizeBounds
from jaxquark.pointwise.bisection import NEAR_A_POLE
from jaxquark.pointwise.verdict import AT_A_ROOT
from jaxquark.sampling.cells import ByAxis
from jaxquark.sampling.sizes import BLOCKS

# Rounding is in proportion to a cell's largest values, so splits help its least. But at a root it
# follows the slope, which stays. There the values of a wide cell are so many times the median.
ROOT_RANGE = 4 * BLOCKS
ROUNDINGS = 3  # times the estimate of its noise: the most that rounding makes of a leaf's error

MissTable = Float[Array, "fields groups nodes"]


class Misses(NamedTuple):
    """For some nodes. All is zero for one that is not a leaf."""

    least: ByGroup  # a lower bound of the size, before any floor or top
    largest: ByGroup  # of |f|
    reach: ByGroup  # the size at which splits no longer gain on rounding
    errors: ByGroupAndAxis  # infinite where f is not finite
    noise: ByGroupAndAxis  # the error that rounding explains

    @classmethod
    def of(cls, table: MissTable) -> "Misses":
        return cls(*(row.T for row in table[:3]), *(part.T for part in jnp.split(table[3:], 2)))

    @staticmethod
    def reach_of(problem: TracedProblem, least: ByGroup, largest: ByGroup) -> ByGroup:
        """Given both bounds of |f|."""
        return jnp.where((least == 0) & problem.is_local, largest / ROOT_RANGE, largest)

    @property
    def table(self) -> MissTable:
        return jnp.concatenate([*(a.T[None] for a in self[:3]), *(a.T for a in self[3:])])

    @property
    def total(self) -> ByGroup:
        return over_axes(self.errors)

    @property
    def most_noise(self) -> ByGroup:
        return ROUNDINGS * self.noise.sum(axis=2)

    def beside_poles(self, bounds: SizeBounds, width: ByAxis) -> "Misses":
        """Narrow cells do not pursue rounding errors, which grow without bound toward a pole.

        Where a line of roots runs into it, the size is a share of the values beside that line.
        """
        is_narrow, is_near = (
            bounds.has_poles[None] & (width < limit).any(axis=1, keepdims=True)
            for limit in (1 / BLOCKS, NEAR_A_POLE)
        )
        return self._replace(
            least=jnp.where(is_near, jnp.maximum(self.least, AT_A_ROOT * self.largest), self.least),
            noise=jnp.where(is_narrow[..., None], self.most_noise[..., None], self.noise),
        )

    def free(self, bounds: SizeBounds, can_split: Bool[Array, "cells axes"]) -> ByGroupAndAxis:
        """The errors that splits can lower, or can bring nearer to what is allowed."""
        gain = bounds.allowed(self.least) / bounds.allowed(jnp.maximum(self.least, self.reach))
        is_free = can_split[:, None] & (self.errors > gain[..., None] * self.noise)
        return jnp.where(is_free, self.errors, 0)


def unbounded(dtype: jnp.dtype) -> float:
    """The cap on a share, as at a root. Infinity would mean that f is undefined."""
    return float(jnp.finfo(dtype).eps) ** -2


def shares(errors: ByGroup, allowed: ByGroup) -> ByGroup:
    """Errors over what is allowed."""
    capped = jnp.minimum(errors / allowed, unbounded(errors.dtype))
    return jnp.where(jnp.isinf(errors), errors, capped)


def shares_by_axis(errors: ByGroupAndAxis, allowed: ByGroup) -> ByGroupAndAxis:
    """The same along each axis. The cap applies to the total, so that the axes still differ."""
    least = over_axes(errors) * (1 / unbounded(errors.dtype))
    return jnp.where(jnp.isinf(errors), errors, errors / jnp.maximum(allowed, least)[..., None])
