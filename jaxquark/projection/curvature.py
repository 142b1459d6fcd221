"""Variables and units in which L-BFGS starts well on a given loss.

Whitening by the norm suits a loss that weighs all of the box alike. One that sees a few points,
or derivatives, is still badly conditioned after it. If such a loss is quadratic, its curvature is
the same everywhere, and can be measured once and taken out.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquark._util.arrays import matmul

Vector = Float[Array, " n"]

MAX_MEASURED = 2500  # variables; the curvature costs a gradient for each, and their cube in flops
# Directions that the loss hardly sees are not stretched fully, or rounding errors and the last bit
# of misfit would drive the function far out along them. Each curvature is raised by:
FAINT = 1e-6  # this share of the mean curvature,
MARGIN = 100  # and so many times its rounding error.


def natural_units(
    loss: Callable[[Vector], Array], size: int
) -> tuple[Callable[[Vector], Vector], Array]:
    """A linear map B and a unit: loss(B z) / unit falls with slope one, over a length of about one.

    The curvature comes from differences of gradients, as many losses have no second derivative
    in JAX.
    """
    value, gradient = jax.value_and_grad(loss)(jnp.zeros(size))
    slope = _length(gradient)
    reach = jnp.maximum(1, jnp.abs(value) / slope)  # a line search shortens faster than it extends
    if not 0 < size <= MAX_MEASURED:
        return partial(jnp.multiply, reach), reach * slope

    def bend(direction: Vector) -> Vector:
        return (jax.grad(loss)(reach * direction) - gradient) / reach

    def conjugate() -> Array:
        hessian = jax.lax.map(bend, jnp.eye(size))
        curvatures, directions = jnp.linalg.eigh(hessian)
        sizes, noise = jnp.abs(curvatures), jnp.abs(hessian - hessian.T).max()
        basis = directions / jnp.sqrt(sizes + FAINT * sizes.mean() + MARGIN * noise)[None]
        return basis * _length(matmul(gradient, basis))

    full, half = jax.lax.map(bend, jnp.outer(jnp.array([1, 0.5]), -gradient / slope))
    nearly = jnp.finfo(full.dtype).eps ** (1 / 3)
    is_quadratic = jnp.abs(full - 2 * half).max() < nearly * jnp.abs(full).max()
    basis = jax.lax.cond(is_quadratic, conjugate, lambda: reach * jnp.eye(size))
    return partial(matmul, basis), _length(matmul(gradient, basis))


def _length(vector: Vector) -> Array:
    """The norm without overflow; one in place of zero or NaN, so that it can serve as a unit."""
    largest = jnp.abs(vector).max(initial=0)
    length = largest * jnp.linalg.norm(vector / largest)
    return jnp.where(length > 0, length, 1)
