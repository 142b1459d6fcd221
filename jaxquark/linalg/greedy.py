"""Forward selection (orthogonal least squares) and backward elimination of columns.

Both are one computation. With the columns v of a system and the products p = vᵀ·targets, adding
a column gains |p|²/|v|². With the dual vectors in place of the columns, p holds the coefficients,
and the same ratio is the cost of dropping. Either way, the other vectors then lose their
component along v. Gains and costs are changes of the squared error.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxquark._util.arrays import capacity, matmul, norms_sq, pad
from jaxquark._util.host import eager_float64
from jaxquark.linalg.least_squares import Factor, r_factor

SMALLEST = 64  # columns; below this a smaller kernel saves less than it costs to compile
LARGEST = 256  # columns to drop from; beyond this a step leaves the processor's cache
ORTHOGONAL = 1e-12  # cosine between columns below which their costs are independent


def forward_selection(
    columns: Float[np.ndarray, "m n"], targets: Float[np.ndarray, "m k"], least: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The columns in the order of their entry, and their gains, while those exceed `least`."""
    order, scores = _run(columns.T, columns.T @ targets, -1.0, -least, steps)
    return order, -scores


def backward_elimination(
    factor: Factor, budget: float = np.inf, *, max_cost: float = np.inf, keep: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The columns in the order of their exit, and their costs.

    It stops before the sum of the costs exceeds `budget` or one of them reaches `max_cost`, but
    not while more than `keep` columns are left.
    """
    count, r = len(factor.r_factor), factor.r_factor
    if np.all(np.abs(np.triu(r, 1)) <= ORTHOGONAL * np.abs(np.diag(r))):
        order = np.argsort(alone := norms_sq(factor.coordinates), kind="stable")
        costs = alone[order]
    else:
        duals, order, costs = _Duals(factor), np.zeros(0, int), np.zeros(0)
        while (left := count - len(order)) and (costs.sum() <= budget or left > keep):
            limit = np.inf if left > keep else min(max_cost, budget - costs.sum())
            gone, paid, is_last = duals.drop_cheapest(limit)
            order, costs = np.append(order, gone), np.append(costs, paid)
            if is_last:
                break
    affordable = (np.cumsum(costs) <= budget) & (costs < max_cost)
    wanted = np.logical_and.accumulate(affordable) | (np.arange(len(order)) < count - keep)
    return order[wanted], costs[wanted]


class _Duals:
    """The dual vectors and the coefficients of the columns that are left, a block at a time."""

    def __init__(self, factor: Factor) -> None:
        self._factor, self._columns = factor, np.arange(len(factor.r_factor))
        self._renew()

    def _renew(self) -> None:
        self._left = np.arange(len(self._columns))  # among the columns of the factor
        self._vectors = scipy.linalg.lapack.dtrtri(self._factor.r_factor)[0]
        self._coefficients = self._vectors @ self._factor.coordinates
        self._gone = self._left[:0]  # by the last block
        # Duals lose digits as they shrink, so they are made anew when half of them have gone.
        self._fewest = capacity(len(self._left)) // 2 if len(self._left) > SMALLEST else 0

    def drop_cheapest(self, limit: float) -> tuple[np.ndarray, np.ndarray, bool]:
        """The next columns to go, their costs, and whether the one after them costs `limit`."""
        self._catch_up()
        steps, pool = len(self._left) - self._fewest, np.arange(len(self._left))
        vectors, bound = self._vectors, np.inf
        if len(pool) > LARGEST:  # only the cheapest enter the kernel
            alone = norms_sq(self._coefficients) / norms_sq(vectors)
            pool, steps = np.argsort(alone, kind="stable")[:LARGEST], min(steps, LARGEST // 2)
            vectors, bound = r_factor(vectors[pool].T).T, 2 * alone[pool[-1]] + np.finfo(float).tiny
        taken, costs = _run(vectors, self._coefficients[pool], 1.0, min(limit, bound), steps)
        self._gone = pool[taken]
        is_last = not len(taken) or (len(taken) < steps and len(self._left) <= LARGEST)
        return self._columns[self._left[self._gone]], costs, is_last

    def _catch_up(self) -> None:
        """Project the duals of the last block out of the others."""
        if not len(gone := self._gone):
            return
        self._left = np.delete(self._left, gone)
        if len(self._left) <= self._fewest:
            self._factor, self._columns = self._factor.take(self._left), self._columns[self._left]
            self._renew()
        else:
            basis, r = np.linalg.qr(self._vectors[gone].T)
            lost = scipy.linalg.solve_triangular(r, self._coefficients[gone], trans="T")
            self._vectors = np.delete(self._vectors, gone, 0)
            overlaps = self._vectors @ basis
            self._vectors -= overlaps @ basis.T
            self._coefficients = np.delete(self._coefficients, gone, 0) - overlaps @ lost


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
