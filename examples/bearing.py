"""A shaft in a journal bearing: diffrax builds an approximant at every step, under jit and grad.

The oil resists the shaft with the inverse cube of the film's thickness. That has a peak where the
film is thinnest, which travels round with the shaft and narrows as the gap closes, so no fixed
terms would do. A load that turns at half the shaft's speed squeezes the film out, and for a short
bearing with a full film and a light shaft this half-speed whirl has a closed form.

Lengths are in clearances, and the shaft spins by one radian in unit time.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxquark as jq
from examples.checks import check

FIRST_GAP, LAST_GAP, DURATION = 0.1, 0.001, 10.0
MAX_CELLS = 32


def direction(angle: Array) -> Array:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def motion(time: Array, state: tuple[Array, Array], load: Array) -> tuple[Array, Array]:
    """The velocity of the shaft's centre at which the film's force balances the load."""
    centre, _ = state

    def resistance(angle: Array) -> Array:
        normal = direction(angle)
        return jnp.outer(normal, normal) / (1 - centre @ normal) ** 3

    # Only the integral counts, so a mean square will do. It is far quicker than the default.
    film = jq.adapt(resistance, (0, 2 * np.pi), tol=1e-8, norm="L2", max_cells=MAX_CELLS)
    squeeze = jnp.linalg.solve(film.integral(), load * direction(time / 2))
    whirl = jnp.stack([-centre[1], centre[0]]) / 2
    # Traced code cannot warn, so the state also holds the time for which builds have failed.
    # A NaN would not do in its place: even in a rejected step it makes the gradient NaN.
    return whirl + squeeze, jnp.where(film.converged, 0.0, 1.0)


def final_gap(load: Array) -> tuple[Array, tuple[Array, Array]]:
    """The film's least thickness at the end, its angle, and whether all builds converged."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(motion),
        diffrax.Tsit5(),
        t0=0,
        t1=DURATION,
        dt0=0.01,
        y0=(jnp.array([1 - FIRST_GAP, 0]), jnp.zeros(())),
        args=load,
        stepsize_controller=diffrax.PIDController(rtol=1e-12, atol=1e-12),
    )
    (x, y), failed = (ys[-1] for ys in solution.ys)
    return 1 - jnp.hypot(x, y), (jnp.arctan2(y, x) % (2 * np.pi), failed == 0)


def impulse(gap: float) -> float:
    """The load times the time that it takes to push a centred shaft to this gap."""
    return np.pi * (1 - gap) / (gap * (2 - gap)) ** 1.5


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    load = (impulse(LAST_GAP) - impulse(FIRST_GAP)) / DURATION
    (gap, (angle, converged)), slope = jax.jit(jax.value_and_grad(final_gap, has_aux=True))(load)
    if not converged:
        raise RuntimeError("A build has missed its tolerance. Raise MAX_CELLS.")
    check("final gap", gap, LAST_GAP, 1e-6)
    check("its angle", angle, DURATION / 2, 1e-6)
    exact = DURATION / jax.grad(impulse)(LAST_GAP)
    check("d log gap / d log load", slope * load / gap, exact * load / LAST_GAP, 1e-6)


if __name__ == "__main__":
    main()
