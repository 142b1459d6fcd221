"""Sums and multiples of expansions. Concrete ones are computed in NumPy, and compile nothing."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxquark._util.arrays import distinct, is_traced, scatter
from jaxquark._util.placement import fetched, namespace, placed
from jaxquark._util.precision import working_dtype
from jaxquark.axis.map import Domain, without_breaks
from jaxquark.formats.integrals import as_axes
from jaxquark.formats.link import Link
from jaxquark.formats.space import Space
from jaxquark.formats.train_space import Static
from jaxquark.frame import Frame, hats
from jaxquark.frame.indices import Kind

SCALARS: tuple[type, ...] = (Number, np.ndarray, np.generic, jax.Array)


class Expansion(NamedTuple):
    coefficients: Inexact[Array, "terms *outputs"]
    space: Space


def check_scalar(value: Any) -> None:
    """Refuse the other operand of an arithmetic operator, unless it is one number."""
    if not isinstance(value, SCALARS) or getattr(value, "shape", ()) != ():
        raise TypeError(
            f"A result can be combined with another, or with a scalar; got "
            f"{type(value).__name__}. Make a callable an approximant first, and for an array use "
            f"compose(lambda v: v * array, a)."
        )


def as_scalar(value: Any) -> Any:
    """Such a number in the working precision."""
    check_scalar(value)
    dtype = np.result_type(working_dtype(), 1j if jnp.iscomplexobj(value) else 1)
    return namespace(value).asarray(value, dtype)


def as_fixed(values: Any, domain: Domain) -> dict[int, Any]:
    """Check the argument of `slice`."""
    if not isinstance(values, Mapping) or not 0 < len(values) < len(domain):
        raise ValueError(
            f"slice takes a dict from axes to values, as in a.slice({{0: 0.5}}), that leaves "
            f"at least one of the {len(domain)} variables; got {values!r}. To fix all, call it."
        )
    for x in values.values():
        if np.ndim(x):
            raise ValueError(
                f"slice takes one number; got shape {np.shape(x)}. For more, use vmap."
            )
    return dict(zip(as_axes(list(values), domain), values.values()))


@placed
def scaled(operation: Callable[[Any, Any], Any], coefficients: Array, scalar: Any) -> Array:
    """The product or the quotient of coefficients and a user's scalar."""
    return operation(*fetched(coefficients, as_scalar(scalar)))


def is_plain(value: Any) -> bool:
    """Whether it is one finite real number that is not traced, which a link can take in."""
    is_concrete = isinstance(value, SCALARS) and not is_traced(value)
    return (
        is_concrete and not (np.iscomplexobj(value) or np.ndim(value)) and bool(np.isfinite(value))
    )


def relinked(space: Static, factor: Any = 1, shift: Any = 0) -> Static:
    """The space on which the same coefficients of a logarithm give factor · values + shift."""
    scale, offset = np.array(space.link) * float(factor)
    return replace(space, link=Link.of(scale, offset + float(shift)))


@placed
def negated(coefficients: Array) -> Array:
    return -fetched(coefficients)[0]


@placed
def constant(value: Any, like: Expansion) -> Expansion:
    """A constant with the frame, domain and outputs of another expansion."""
    space, height = constant_terms(like.space.frame, like.space.domain)
    if like.space.has_leaves:  # so that a sum has them too
        ramps = hats.rows_of(np.array([[0.0, 0, 1], [0, 1, 1]]), np.ones(2, int))
        space = replace(
            space, rows=np.array(list(itertools.product(ramps, repeat=len(space.domain))))
        )
    shape = len(space), *like.coefficients.shape[1:]
    return Expansion(namespace(value).full(shape, as_scalar(value) / height), space)


def constant_terms(frame: Frame, domain: Domain) -> tuple[Space, float]:
    """Terms whose sum is a constant, and that constant."""
    if frame.enriched:
        rows, height = [(0, 0, 0, int(Kind.POLYNOMIAL))], 1.0
    else:  # the B-splines of the coarsest level sum to one
        level = frame.coarsest_level
        rows = [(0, level - 1, k, int(Kind.PAPER)) for k in range(1 - frame.order, 2**level)]
        height = 2 ** (level / 2)
    space = Space(frame, domain, np.array(list(itertools.product(rows, repeat=len(domain)))))
    return space, height ** len(domain)


def check_alike(left: Static, right: Static, *outputs: tuple[int, ...]) -> None:
    """Refuse a sum of results that do not fit together, given the shapes of their outputs."""
    for name, ours, theirs in (
        ("frame", left.frame, right.frame),
        ("domain", without_breaks(left.domain), without_breaks(right.domain)),
        ("shape of outputs", *outputs),
    ):
        if ours != theirs:
            raise ValueError(
                f"A sum needs one {name}; got {ours} and {theirs}. Build both parts alike, or "
                f"on one domain make a new fit: compose(np.add, a, b)."
            )


@placed
def add(left: Expansion, right: Expansion) -> Expansion:
    """The sum on the terms of `left`, followed by those that only `right` has."""
    check_alike(left.space, right.space, left.coefficients.shape[1:], right.coefficients.shape[1:])
    parts = fetched(left.coefficients, right.coefficients)
    if left.space == right.space:
        return Expansion(parts[0] + parts[1], left.space)
    rows, places = distinct(np.concatenate([left.space.rows, right.space.rows]))
    sides = zip(left.space.domain, right.space.domain)
    domain = tuple(ours.with_breaks(ours.breaks + theirs.breaks) for ours, theirs in sides)
    space = Space(left.space.frame, domain, rows)
    both = namespace(*parts).concatenate(parts)
    return Expansion(scatter(both, (places,), (len(space),)), space)
