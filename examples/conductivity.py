"""Recover the conductivity of a plate from temperature readings, by Gauss-Newton through `solve`.

The plate is heated evenly. Its left side is held at 0, air cools its right side, and the other two
are insulated. The logarithm of its conductivity is an unknown quadratic.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxquark as jq
from examples.checks import check

PLATE = [(0, 2), (0, 1)]
SIDES = {"right": jq.Robin(2, 0), "bottom": jq.Neumann(0), "top": jq.Neumann(0)}
SENSORS = np.linspace(0.2, 2, 7), np.linspace(0, 1, 5)
TRUTH, NOISE, STEPS = np.array([0.3, 0.5, -0.6, -0.4, 0.3, 0.2]), 1e-5, 3


def conductivity(p: Array) -> Callable[[Array, Array], Array]:
    def k(x: Array, y: Array) -> Array:
        s, t = x - 1, 2 * y - 1
        return jnp.exp(p[0] + p[1] * s + p[2] * t + p[3] * s**2 + p[4] * s * t + p[5] * t**2)

    return k


def temperature(p: Array, **options: Any) -> jq.Approximant:
    return jq.solve(1, PLATE, diffusion=conductivity(p), boundary=SIDES, **options)


def gauss_newton(p: Array, readings: Array, terms: jq.Approximant) -> Array:
    def residuals(p: Array) -> tuple[Array, Array]:
        misses = (temperature(p, terms=terms).on_grid(*SENSORS) - readings).ravel()
        return misses, misses

    linearised = jax.jit(jax.jacfwd(residuals, has_aux=True))
    for _ in range(STEPS):
        jacobian, misses = linearised(p)
        p = p - jnp.linalg.lstsq(jacobian, misses)[0]
        print(f"the readings were off by {jnp.abs(misses).max():.1e}")
    return p


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    readings = temperature(TRUTH, tol=1e-6).on_grid(*SENSORS)
    readings += NOISE * np.random.default_rng(0).normal(size=readings.shape)

    p = jnp.full(len(TRUTH), 0.1)  # not 0: a uniform plate would give terms with no y in them
    for tol in (1e-2, 1e-4):  # the terms follow the estimate
        p = gauss_newton(p, readings, temperature(p, tol=tol))

    for point in ((0.3, 0.2), (1.0, 0.5), (1.8, 0.9)):
        check(
            f"conductivity at {point}", conductivity(p)(*point), conductivity(TRUTH)(*point), 2e-3
        )


if __name__ == "__main__":
    main()
