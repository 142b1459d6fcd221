"""Loops whose members under `vmap` all take the same number of steps.

`lax.while_loop` keeps finished members as they are by a `where` over its whole state, at each step.
That copy costs far more than a step that changes a few rows. These loops do without it, so their
bodies must leave a finished member alone.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

State = TypeVar("State")


@jax.custom_batching.custom_vmap
def most(count: Array) -> Array:
    """A count, or under `vmap` the largest count of all members."""
    return count


@most.def_vmap
def _most_of_members(size: int, batched: Any, counts: Array) -> tuple[Array, bool]:
    return most(counts.max(initial=0)), False


def repeat(count: Array, step: Callable[[Array, State], State], state: State) -> State:
    """`state = step(n, state)` for n from 0 up to at least `count` - 1."""
    return jax.lax.fori_loop(0, most(count), step, state)


def repeat_while(
    goes_on: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """`state = step(state)` at least as long as `goes_on(state)`."""
    return jax.lax.while_loop(lambda s: most(goes_on(s).astype(jnp.int32)) > 0, step, state)


def varying_like(state: State, inputs: Any) -> State:
    """A loop's first state, typed under `shard_map` to vary between devices as its inputs do."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    zero = sum(jnp.zeros_like(x, jnp.int32, shape=()) for x in jax.tree.leaves(inputs))
    return jax.tree.map(lambda a: a + jnp.asarray(zero, a.dtype), state)
