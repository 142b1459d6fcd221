"""Recover a singular field from noisy means of it, with `minimize`.

Each observation is the mean of the field over a rectangle (0, x) × (0, y). The field is known
to be singular at the origin, but its exponent and its shape are not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxquark as jq
from examples.checks import check

POWER, NOISE = 1 / 3, 1e-6
EDGES = np.linspace(0, 1, 41) ** 2  # the rectangles' sides, closer together near the origin
NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)


def field(x: Array, y: Array) -> Array:
    return (x + y) ** POWER


def observe() -> np.ndarray:
    """The means of the field from their closed form, with noise."""
    x, y, p = EDGES[1:, None], EDGES[None, 1:], POWER + 2
    integrals = ((x + y) ** p - x**p - y**p) / (p * (p - 1))
    return integrals / (x * y) + NOISE * np.random.default_rng(0).normal(size=integrals.shape)


def predict(u: jq.Approximant) -> Array:
    """The same means of an approximant, by Gauss quadrature between the edges."""
    half = np.diff(EDGES)[:, None] / 2
    points, weights = (EDGES[:-1, None] + half * (NODES + 1)).ravel(), (half * WEIGHTS).ravel()
    averaging = (points < EDGES[1:, None]) * weights / EDGES[1:, None]
    return averaging @ u.on_grid(points, points) @ averaging.T


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # Only its terms are used. Least squares has the fewest, so that the data can determine them.
    guess = jq.approximate(lambda x, y: np.sqrt(x + 2 * y), tol=1e-6, norm="L2")
    data = observe()
    found = jq.minimize(lambda u: jnp.mean((predict(u) - data) ** 2), 0 * guess, steps=50)

    error = found.misfit(field)
    print(f"{guess.size} unknowns, {data.size} observations, relative error {error:.1e}")
    if not error < 2e-4:
        raise AssertionError("The field was not recovered.")
    check("value at (0.5, 0.25)", found(0.5, 0.25), 0.75**POWER, 2e-4)
    check("value at (0.01, 0.02)", found(0.01, 0.02), 0.03**POWER, 2e-3)
    exponent = jnp.log(found(0.5, 0.5) / found(0.005, 0.005)) / jnp.log(100)
    check("exponent of the singularity", exponent, POWER, 5e-3)


if __name__ == "__main__":
    main()
