"""Sums and multiples of expansions."""

import itertools
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxquark.formats.space import Space
from jaxquark.frame.indices import Kind

SCALARS: tuple[type, ...] = (Number, np.ndarray, np.generic, jax.Array)


class Expansion(NamedTuple):
    coefficients: Inexact[Array, "terms *outputs"]
    space: Space


def as_scalar(value: Any) -> Array:
    """Check the other operand of an arithmetic operator."""
    if not isinstance(value, SCALARS) or getattr(value, "shape", ()) != ():
        raise TypeError(
            f"An approximant can be added to another, or combined with a scalar; got "
            f"{type(value).__name__}. For products and other formulas, approximate the formula: "
            f"approximate(lambda x: a(x) * b(x), a.domain)."
        )
    return jnp.asarray(float(value) if isinstance(value, int) else value)


def constant(value: Any, like: Expansion) -> Expansion:
    """A constant with the frame, domain and outputs of another expansion."""
    frame, domain = like.space.frame, like.space.domain
    if frame.enriched:
        rows, height = [(0, 0, 0, int(Kind.POLYNOMIAL))], 1.0
    else:  # the B-splines of the coarsest level sum to one
        level = frame.coarsest_level
        rows = [(0, level - 1, k, int(Kind.PAPER)) for k in range(1 - frame.order, 2**level)]
        height = 2 ** (level / 2)
    space = Space(frame, domain, np.array(list(itertools.product(rows, repeat=len(domain)))))
    shape = len(space), *like.coefficients.shape[1:]
    return Expansion(jnp.full(shape, as_scalar(value) / height ** len(domain)), space)


def add(left: Expansion, right: Expansion) -> Expansion:
    """The sum on the terms of `left`, followed by those that only `right` has."""
    for name, ours, theirs in (
        ("frame", left.space.frame, right.space.frame),
        ("domain", left.space.domain, right.space.domain),
        ("shape of outputs", left.coefficients.shape[1:], right.coefficients.shape[1:]),
    ):
        if ours != theirs:
            raise ValueError(
                f"A sum needs one {name}; got {ours} and {theirs}. Build both parts alike, or "
                f"approximate their sum as a new function."
            )
    if left.space == right.space:
        return Expansion(left.coefficients + right.coefficients, left.space)
    rows = np.concatenate([left.space.rows, right.space.rows])
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    space = Space(left.space.frame, left.space.domain, rows[np.sort(first)])
    both = jnp.concatenate([left.coefficients, right.coefficients])
    places = np.argsort(np.argsort(first))[which.ravel()]
    return Expansion(jax.ops.segment_sum(both, places, len(space)), space)
