"""Orbits integrated by diffrax in an approximated potential, and a gradient through the solve.

Hernquist's potential of a galaxy has a cusp at its centre, and circular orbits in closed form.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxquark as jq
from examples.checks import check

RADIUS, DURATION = 1.0, 10.0


def hernquist(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return -1 / (1 + np.hypot(x, y))


def motion(time: Array, state: Array, potential: jq.Approximant) -> Array:
    position, velocity = state
    return jnp.stack([velocity, -jnp.stack(jax.grad(potential, (0, 1))(*position))])


@jax.jit
def fly(potential: jq.Approximant, speed: Array) -> Array:
    """The final position and velocity of a star that starts at right angles to its radius."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(motion),
        diffrax.Tsit5(),
        t0=0,
        t1=DURATION,
        dt0=0.01,
        y0=jnp.array([[RADIUS, 0], [0, speed]]),
        args=potential,
        stepsize_controller=diffrax.PIDController(rtol=1e-9, atol=1e-9),
    )
    return solution.ys[-1]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    potential = jq.approximate(hernquist, [(-1.5, 1.5), (-1.5, 1.5)], tol=1e-6)
    print(potential)

    # A slow star dives toward the cusp, and must keep its true energy and angular momentum.
    (x, y), (u, v) = fly(potential, 0.1)
    check("energy", (u**2 + v**2) / 2 + hernquist(x, y), 0.1**2 / 2 + hernquist(RADIUS, 0), 1e-4)
    check("angular momentum", x * v - y * u, 0.1 * RADIUS, 1e-3)

    # On a circle, a heavier galaxy turns the star faster, with the root of its mass.
    frequency = 1 / (RADIUS**0.5 * (1 + RADIUS))

    def final_x(mass: Array) -> Array:
        return fly(mass * potential, jnp.sqrt(mass) * frequency * RADIUS)[0, 0]

    x, slope = jax.jit(jax.value_and_grad(final_x))(1.0)
    angle = frequency * DURATION
    check("final x on a circle", x, RADIUS * np.cos(angle), 1e-3)
    check("its slope in the mass", slope, -RADIUS * np.sin(angle) * angle / 2, 1e-3)


if __name__ == "__main__":
    main()
