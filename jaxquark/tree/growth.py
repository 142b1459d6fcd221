"""The paper's BIVARIATE_NEARBEST_TREE and BIVARIATE_TRIM on a table of local errors.

The functionals Ẽ and a are harmonic sums, so we store their reciprocals, which only add. Both
contain 1/ẽ of the parent. Siblings share that term and only siblings are compared, so we leave it
out. Then a node's first values depend on that node alone, and all nodes can start at once.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, Int

from jaxquark._util.arrays import capacity, pad
from jaxquark._util.host import cpu_device, eager_float64
from jaxquark.tree.functionals import trimmed
from jaxquark.tree.nodes import NONE, TIE, ErrorTable
from jaxquark.tree.tree import Shape

SMALLEST_CAPACITY = 2**15  # nodes; larger would cost small problems more than a millisecond
ENTRIES_PER_NODE = 4  # room for local errors, so that their number rarely makes a new shape
STEPS_PER_CALL = 4096  # enough to hide the cost of a call, and Ctrl-C still works

# The columns of the state: E, 1/Ẽ, 1/a, b and r, which change, and then 1/e_0 and the floor.
ERROR, PENALTY, DELAY, NEXT, REFINEMENTS, ENTRY_PENALTY, FLOOR = range(7)
# The columns of the links, after those of the three children.
PARENT, FIRST, LAST = 3, 4, 5


class Growth(NamedTuple):
    errors: Float[np.ndarray, " step"]  # E at the root, from step 0 on
    error: Float[np.ndarray, " node"]  # E
    refinements: Int[np.ndarray, " node"]  # r


def grow(table: ErrorTable, steps: float, allowed_error: float) -> Growth:
    """Refine until the steps are used up or the error is allowed."""
    count = len(table.axis)
    size = capacity(max(count + 1, len(table.excess) // ENTRIES_PER_NODE + 1), SMALLEST_CAPACITY)
    arrays = (
        _first_state(table, size),
        _links(table, size),
        pad(table.excess, ENTRIES_PER_NODE * size),
    )
    errors = [table.error(0, 0)[None]]
    with eager_float64(), jax.set_mesh(None):  # the caller's mesh must not claim the kernel
        state, links, excess = jax.device_put(arrays, cpu_device())
        while steps > 0 and errors[-1][-1] > allowed_error:
            limit = int(min(steps, STEPS_PER_CALL))
            state, history, taken = _kernel(state, links, excess, limit, allowed_error)
            errors.append(np.asarray(history)[: int(taken)])
            steps -= limit
    final = np.asarray(state)[:count]
    return Growth(np.concatenate(errors), final[:, ERROR], final[:, REFINEMENTS].astype(np.int64))


def trim(table: ErrorTable, growth: Growth) -> Shape:
    """Make a leaf of degree r wherever that is as good as the subtree."""
    node = np.arange(len(table.axis))
    is_leaf = trimmed(table.error(slice(None), growth.refinements), growth.error, TIE)[1]
    children = np.where(is_leaf[:, None], NONE, table.children[node, table.axis])
    return Shape(node, table.axis, children, growth.refinements)


def _first_state(table: ErrorTable, size: int) -> Float[np.ndarray, "size 7"]:
    """Every node as a leaf. The last row stands for NONE: it has no error and is never chosen."""
    state = np.zeros((size, 7))
    nodes = state[: len(table.axis)]
    nodes[:, ERROR] = error = table.error(slice(None), 0)
    with np.errstate(divide="ignore"):
        nodes[:, PENALTY] = nodes[:, DELAY] = nodes[:, ENTRY_PENALTY] = 1 / error
    nodes[:, NEXT], nodes[:, FLOOR] = np.arange(len(nodes)), table.floor
    state[NONE, DELAY] = np.inf
    return state


def _links(table: ErrorTable, size: int) -> Int[np.ndarray, "size 6"]:
    """Each node's children, its parent (`size` for the root), and where its errors are."""
    node = np.arange(len(table.axis), dtype=np.int32)
    children = table.children[node, table.axis]
    parent = np.full(size, size, np.int32)
    for child in children.T:  # a node and its unused copy have the same halves; the node is first
        np.minimum.at(parent, child, node)
    links = np.zeros((size, 6), np.int32)
    links[: len(node), :3], links[:, PARENT] = children, parent
    links[: len(node), FIRST], links[: len(node), LAST] = table.first, table.last
    return links


@partial(jax.jit, donate_argnums=0)
def _kernel(*arguments: Any) -> tuple[Array, Array, Array]:
    """`_take_steps`, with a hint that XLA should compile it as one piece of machine code.

    Without the hint the CPU dispatches each operation of the loops, which takes ten times as long.
    """
    results = jax.jit(_take_steps)(*arguments)
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _take_steps(
    state: Array, links: Array, excess: Array, limit: int, allowed_error: float
) -> tuple[Array, Array, Array]:
    """The state after up to `limit` steps, the error after each, and their number."""

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        state, _, taken = carry
        return (taken < limit) & (state[0, ERROR] > allowed_error)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, history, taken = carry
        leaf = state[0, NEXT].astype(jnp.int32)
        state, _ = jax.lax.while_loop(lambda at: at[1] < len(links), climb, (state, leaf))
        return state, put(history, state[0, ERROR], taken), taken + 1

    def climb(at: tuple[Array, Array]) -> tuple[Array, Array]:
        state, node = at
        return put(state, _updated(state, links, excess, node), node), links[node, PARENT]

    put = partial(jax.lax.dynamic_update_index_in_dim, axis=0)
    return jax.lax.while_loop(unfinished, step, (state, jnp.zeros(STEPS_PER_CALL), jnp.int32(0)))


def _updated(state: Array, links: Array, excess: Array, node: Array) -> Array:
    """A node's row of the state after one more refinement at or under it."""
    own, link = state[node], links[node]
    one, two, three = (state[link[n]] for n in range(3))
    dead_end = link[0] == NONE

    refinements = own[REFINEMENTS] + 1
    raised = (
        own[FLOOR] + excess[jnp.minimum(link[FIRST] + refinements.astype(jnp.int32), link[LAST])]
    )
    split = one[ERROR] + two[ERROR] + three[ERROR]
    error = jnp.where(dead_end, raised, trimmed(raised, split)[0])
    penalty = own[PENALTY] + 1 / error

    soonest = jnp.minimum(jnp.minimum(one[DELAY], two[DELAY]), three[DELAY])
    delay = jnp.where(dead_end, penalty, jnp.maximum(own[ENTRY_PENALTY] + soonest, penalty))
    leaf = three[NEXT]
    for child in (two, one):  # on a tie the first child wins
        leaf = jnp.where(child[DELAY] <= soonest * TIE, child[NEXT], leaf)
    leaf = jnp.where(dead_end, own[NEXT], leaf)
    return jnp.stack([error, penalty, delay, leaf, refinements, own[ENTRY_PENALTY], own[FLOOR]])
