"""The errors of leaves in a pointwise norm.

They are absolute and kept for each group, as what is allowed changes while the tree grows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquark.hp.pointwise import ByGroup, ByGroupAndAxis, over_axes
from jaxquark.hp.scales import Seen, SizeBounds
from jaxquark.pointwise.bisection import NEAR_A_POLE
from jaxquark.pointwise.verdict import AT_A_ROOT
from jaxquark.sampling.cells import ByAxis

MissTable = Float[Array, "fields groups nodes"]


class Misses(NamedTuple):
    """For some nodes. All is zero for one that is not a leaf."""

    least: ByGroup  # a lower bound of the size, before any floor or top
    largest: ByGroup  # of |f|
    errors: ByGroupAndAxis  # infinite where f is not finite
    noise: ByGroupAndAxis  # the error that rounding explains

    @classmethod
    def of(cls, table: MissTable) -> "Misses":
        return cls(table[0].T, table[1].T, *(part.T for part in jnp.split(table[2:], 2)))

    @property
    def table(self) -> MissTable:
        return jnp.concatenate([self.least.T[None], self.largest.T[None], *(a.T for a in self[2:])])

    @property
    def total(self) -> ByGroup:
        return over_axes(self.errors)

    def beside_poles(self, seen: Seen, width: ByAxis) -> "Misses":
        """Where a line of roots runs into a pole, the size is a share of the values beside it."""
        least = jnp.maximum(self.least, AT_A_ROOT * self.largest)
        return self._replace(least=jnp.where(_is_near_a_pole(seen, width), least, self.least))

    def free(
        self, bounds: SizeBounds, seen: Seen, width: ByAxis, can_split: Bool[Array, "cells axes"]
    ) -> ByGroupAndAxis:
        """The errors that splits can lower, or can bring nearer to what is allowed.

        Rounding is in proportion to a cell's largest values, to which splits raise its least.
        """
        gain = bounds.allowed(self.least) / bounds.allowed(jnp.maximum(self.least, self.largest))
        gain = jnp.where(_is_near_a_pole(seen, width), 1, gain)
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


def _is_near_a_pole(seen: Seen, width: ByAxis) -> Bool[Array, "cells groups"]:
    return seen.has_poles[None] & (width < NEAR_A_POLE).any(axis=1, keepdims=True)
