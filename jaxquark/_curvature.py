"""Coordinates in which a quadratic loss is round.

Whitening by the norm suits a loss that weighs all of the box alike. One that sees a few points,
or derivatives, is still badly conditioned after it. If such a loss is quadratic, its curvature is
the same everywhere, and can be measured once and taken out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = Float[Array, " n"]

# Directions that the loss hardly sees are not stretched fully, or rounding errors and the last bit
# of misfit would drive the function far out along them. Each curvature is raised by:
FAINT = 1e-6  # this share of the mean curvature,
MARGIN = 100  # and so many times its rounding error.


def conjugate_basis(loss: Callable[[Vector], Array], size: int) -> Float[Array, "n n"]:
    """A matrix B for which loss(B z) has unit curvature, or the identity if loss is not quadratic.

    It takes differences of gradients, as many losses have no second derivative in JAX.
    """
    identity, probe = jnp.eye(size), jax.random.normal(jax.random.key(0), (size,), float)
    eps = jnp.finfo(identity.dtype).eps
    value, origin = jax.value_and_grad(loss)(0 * probe)
    slope = jnp.linalg.norm(origin)
    reach = jnp.maximum(1, jnp.abs(value) / jnp.where(slope > 0, slope, jnp.inf))

    def bend(direction: Vector) -> Vector:
        return (jax.grad(loss)(reach * direction) - origin) / reach

    def measured() -> Array:
        hessian = jax.lax.map(bend, identity)
        curvatures, directions = jnp.linalg.eigh(hessian)
        sizes, noise = jnp.abs(curvatures), jnp.abs(hessian - hessian.T).max()
        return directions / jnp.sqrt(sizes + FAINT * sizes.mean() + MARGIN * noise)[None]

    forward, backward = jax.lax.map(bend, jnp.stack([probe, -2 * probe]))
    quadratic = jnp.abs(2 * forward + backward).max() < eps ** (1 / 3) * jnp.abs(forward).max()
    return jax.lax.cond(quadratic, measured, lambda: identity)
