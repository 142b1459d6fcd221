"""Helpers under JAX's transformations: loops in lockstep, and derivatives without values.

`lax.while_loop` keeps finished members as they are by a `where` over its whole state, at each step.
That copy costs far more than a step that changes a few rows. These loops do without it, so their
bodies must leave a finished member alone.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

State = TypeVar("State")

# A primitive, as a scan may drop a custom_jvp, and x - stop_gradient(x) would compute x in vain.
_primitive = Primitive("jaxquark_tangent_of")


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


def tangent_of(x: Array) -> Array:
    """Zeros whose derivatives of all orders are those of x."""
    return _primitive.bind(x)


_primitive.def_impl(jnp.zeros_like)
_primitive.def_abstract_eval(lambda x: x)
mlir.register_lowering(_primitive, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
ad.defjvp(_primitive, lambda change, x: change)
batching.defvectorized(_primitive)
