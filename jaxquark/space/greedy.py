"""Greedy least squares: add the column that gains most, or drop the one that costs least.

Both are one computation. With the columns v of a system and the products p = vᵀ·targets, adding
a column gains |p|²/|v|². With the dual vectors in place of the columns, p holds the coefficients,
and the same ratio is the cost of dropping. Either way, the other vectors then lose their
component along v.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxquark._util.arrays import capacity, matmul, pad
from jaxquark._util.host import eager_float64
from jaxquark.space.system import Factor, triangle_of

SMALLEST = 64  # columns; below this a smaller kernel saves less than it costs to compile
LARGEST = 256  # columns to drop from; beyond this a step leaves the processor's cache
ORTHOGONAL = 1e-12  # overlap of unit columns below which their costs are independent


def add(
    columns: Float[np.ndarray, "m n"], targets: Float[np.ndarray, "m k"], least: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The columns in the order of their entry, and their gains, while those exceed `least`."""
    order, scores = _run(columns.T, columns.T @ targets, -1.0, -least, steps)
    return order, -scores


def drop(factor: Factor, most: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The columns in the order of their exit, and their costs, while those stay below `most`."""
    alive, order, costs = np.arange(len(factor.triangle)), [], []
    if np.abs(np.triu(factor.triangle, 1)).max(initial=0) < ORTHOGONAL:
        squares = np.sum(factor.coordinates**2, axis=1)
        cheap = np.argsort(squares, kind="stable")[: np.sum(squares < most)]
        return cheap, squares[cheap]
    while True:  # the duals lose digits as they shrink, so they are made anew after each half
        duals = scipy.linalg.lapack.dtrtri(factor.triangle)[0]
        steps = len(alive) - (capacity(len(alive)) // 2 if len(alive) > SMALLEST else 0)
        dropped, scores = _drop_some(duals, duals @ factor.coordinates, most, steps)
        order.append(alive[dropped])
        costs.append(scores)
        if len(dropped) < steps or steps == len(alive):
            return np.concatenate(order), np.concatenate(costs)
        left = np.delete(np.arange(len(alive)), dropped)
        alive, factor = alive[left], factor.take(left)


def _drop_some(
    duals: np.ndarray, coefficients: np.ndarray, most: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of many columns only the cheapest enter the kernel, and the rest catch up in one product."""
    if len(duals) <= LARGEST:
        return _run(duals, coefficients, 1.0, most, steps)
    alive, order, costs = np.arange(len(duals)), [], []
    while steps:
        alone = np.sum(coefficients**2, axis=1) / np.sum(duals**2, axis=1)
        pool = np.argsort(alone, kind="stable")[:LARGEST]
        limit = min(most, 2 * alone[pool[-1]] + np.finfo(float).tiny)
        vectors = triangle_of(duals[pool].T).T
        taken, scores = _run(vectors, coefficients[pool], 1.0, limit, min(steps, LARGEST // 2))
        order.append(alive[gone := pool[taken]])
        costs.append(scores)
        if not len(gone):
            break
        basis, triangle = np.linalg.qr(duals[gone].T)
        lost = scipy.linalg.solve_triangular(triangle, coefficients[gone], trans="T")
        alive, duals, coefficients = (np.delete(a, gone, 0) for a in (alive, duals, coefficients))
        overlaps = duals @ basis
        duals -= overlaps @ basis.T
        coefficients -= overlaps @ lost
        steps -= len(gone)
    return np.concatenate(order), np.concatenate(costs)


def _run(
    vectors: np.ndarray, products: np.ndarray, sign: float, limit: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    size = capacity(max(vectors.shape), SMALLEST)
    width = capacity(products.shape[1], size // 4)
    arrays = pad(vectors, size, size), pad(products, size, width), np.arange(size) < len(vectors)
    with eager_float64():
        taken, order, scores = jax.device_get(
            _deflate(*arrays, float(sign), float(limit), min(int(steps), len(vectors)))
        )
    return order[:taken], scores[:taken]


@jax.jit
def _deflate(
    vectors: Array, products: Array, alive: Array, sign: Array, limit: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """Take the vector with the least signed score, again and again, while that is below `limit`."""

    def rate(vectors: Array, products: Array, alive: Array) -> Array:
        squares = jnp.sum(vectors**2, axis=1)
        usable = alive & (squares > 0)
        return jnp.where(usable, sign * jnp.sum(products**2, axis=1) / squares, jnp.inf)

    def step(state: tuple) -> tuple:
        taken, order, scores, rates, vectors, products, alive = state
        best = jnp.argmin(rates)
        overlaps = matmul(vectors, vectors[best])
        shares = (overlaps / overlaps[best])[:, None]
        rest = (
            vectors - shares * vectors[best][None],
            products - shares * products[best][None],
            alive.at[best].set(False),
        )
        order, scores = order.at[taken].set(best), scores.at[taken].set(rates[best])
        return taken + 1, order, scores, rate(*rest), *rest

    arrays = vectors, products, alive
    start: tuple = (0, jnp.zeros(len(alive), int), jnp.zeros(len(alive)), rate(*arrays), *arrays)
    return jax.lax.while_loop(lambda s: (s[0] < steps) & (s[3].min() < limit), step, start)[:3]
