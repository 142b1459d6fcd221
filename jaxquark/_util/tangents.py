"""The opposite of `lax.stop_gradient`: the derivatives of an array without its value."""

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

# A primitive, as a scan may drop a custom_jvp, and x - stop_gradient(x) would compute x in vain.
_primitive = Primitive("jaxquark_tangent_of")


def tangent_of(x: Array) -> Array:
    """Zeros whose derivatives of all orders are those of x."""
    return _primitive.bind(x)


_primitive.def_impl(jnp.zeros_like)
_primitive.def_abstract_eval(lambda x: x)
mlir.register_lowering(_primitive, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
ad.defjvp(_primitive, lambda change, x: change)
batching.defvectorized(_primitive)
