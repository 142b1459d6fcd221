"""Exact operations on sums of terms. Concrete ones run in NumPy, and compile nothing."""

import itertools
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.polynomial.legendre import legint
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from jaxquark._util.arrays import along, distinct, lengths_over, scatter
from jaxquark._util.placement import fetched, namespace, placed
from jaxquark._util.precision import working_dtype
from jaxquark.domain.axes import Domain
from jaxquark.domain.link import Link
from jaxquark.formats.direct_sums import dense, on_terms
from jaxquark.formats.format import Expansion, check_alike
from jaxquark.formats.host_forms import leaf_series
from jaxquark.formats.spaces import Space
from jaxquark.frame import DEFAULT_FRAME, Frame, hats
from jaxquark.frame.indices import INTEGRATED, MOST_INTEGRALS, Kind, as_rows, integrands, weights
from jaxquark.frame.parameters import BREAK_BITS
from jaxquark.poly.candidates import polynomials
from jaxquark.poly.design_matrix import r_factor_of
from jaxquark.poly.dictionary import CACHED_AXES, Dictionary
from jaxquark.poly.series import Tiling


@placed
def against_terms(matrices: list, space: Space, coefficients: Array, first: int = 0) -> Array:
    """Apply one matrix to the elements of each axis, from the axis `first` on."""
    if not space.has_leaves:
        return applied(matrices, dense(space, coefficients, first))
    return applied(matrices[1:], on_terms(matrices[0], space, coefficients, first), 1)


@placed
def applied(matrices: list, values: Any, first: int = 0) -> Any:
    """Apply one matrix to each dimension from `first` on."""
    values, *matrices = fetched(values, *matrices)
    if namespace(values, *matrices) is jnp:
        return _applied(matrices, values, first)
    found = values
    for axis, matrix in enumerate(matrices, first):
        found = along(matrix, found, axis)
    return found.astype(values.dtype)


@partial(jax.jit, static_argnums=2)
def _applied(matrices: list[Array], values: Array, first: int) -> Array:
    for axis, matrix in enumerate(jax.lax.optimization_barrier(matrices), first):
        values = along(matrix, values, axis)
    return values


@placed
def norms(space: Space, coefficients: Inexact[Array, "terms *outputs"]) -> Float[Array, "*outputs"]:
    """From each output's coordinates in an orthonormal basis."""
    if space.has_leaves:
        coordinates = leaf_series(space, fetched(coefficients)[0])[1]
    else:
        coordinates = applied(list(map(r_factor_of, space.axes)), dense(space, coefficients))
    found = lengths_over(coordinates, len(space.axes) + space.has_leaves)
    return found.reshape(coefficients.shape[1:]).astype(coefficients.real.dtype)


@placed
def constant(values: Any, like: Expansion) -> Expansion:
    """A constant with the frame, domain and outputs of another expansion."""
    space, height = constant_terms(like.space.frame, like.space.domain, like.space.has_leaves)
    shape = len(space), *like.coefficients.shape[1:]
    xp, (values,) = namespace(values), fetched(values)
    return Expansion(xp.broadcast_to(xp.asarray(values / height), shape), space)


def constant_terms(frame: Frame, domain: Domain, in_hats: bool = False) -> tuple[Space, float]:
    """Terms whose sum is a constant, and that constant. A sum with hats keeps its leaves."""
    if in_hats:
        rows, height = (
            hats.rows_of(np.array([[0.0, 0, 1], [0, 1, 1]]), np.ones(2, int)).tolist(),
            1.0,
        )
    elif frame.enriched:
        rows, height = [(0, 0, 0, int(Kind.POLYNOMIAL))], 1.0
    else:  # the B-splines of the coarsest level sum to one
        level = frame.coarsest_level
        rows = [(0, level - 1, k, int(Kind.PAPER)) for k in range(1 - frame.order, 2**level)]
        height = 2 ** (level / 2)
    space = Space(frame, domain, np.array(list(itertools.product(rows, repeat=len(domain)))))
    return space, height ** len(domain)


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


@lru_cache(CACHED_AXES)
def integrated_elements(elements: Dictionary) -> tuple[np.ndarray, csr_array]:
    """Rows, and the coefficients in those of each element's integral from 0.

    A polynomial gives polynomials. A spline gives an element that is constant beyond its end, and
    where it was such a constant itself, a rise from there on.
    """
    if integrands(elements.rows)[1].max(initial=0) >= MOST_INTEGRALS:
        raise ValueError(
            f"A spline can be integrated {MOST_INTEGRALS} times. Make a new fit first, with "
            f"approximate(a, a.domain)."
        )
    atoms, own = elements.atoms, eye_array(len(elements), format="csr")
    roots = np.sqrt(2 * np.arange(atoms.legendre.max(initial=0) + 2) + 1)
    series = legint(atoms.blended(np.diag(roots[:-1])), lbnd=-1, scl=0.5) / roots[:, None]
    is_spline, rises = atoms.length > 0, (atoms.beyond != 0) & (atoms.end < 1)
    starts = (atoms.end[rises] * 2**BREAK_BITS).astype(np.int64)
    rows = np.r_[
        polynomials(len(series)),
        elements.rows[is_spline] + [0, 0, 0, INTEGRATED],
        np.outer(starts, [0, 1, 0, 0]) + [1, 0, 2**BREAK_BITS, Kind.RISE],
    ]
    heights = diags_array((atoms.beyond * (1 - atoms.end))[rises])
    parts = csr_array(series) @ own[atoms.legendre >= 0], own[is_spline], heights @ own[rises]
    matrix = diags_array(weights(elements.frame, rows)) @ vstack(parts, format="csr")
    matrix = csr_array(matrix @ diags_array(1 / elements.weights))
    rows, places = distinct(rows[is_used := abs(matrix).sum(axis=1) > 0])
    return rows, csr_array(eye_array(len(rows), format="csr")[places].T @ matrix[is_used])


@placed
def antiderivative(terms: Expansion, axis: int) -> Expansion:
    """The exact antiderivative, which is linear in the coefficients."""
    coefficients, space = terms
    frame = replace(space.frame, enriched=True)
    if not len(space):
        return terms
    rows, matrix = integrated_elements(space.axes[axis])
    images = matrix[:, space.positions[axis]].tocoo()
    products = space.rows[images.col]
    products[:, axis] = rows[images.row]
    products, places = distinct(products)
    factors = (images.data * space.domain[axis].width).astype(working_dtype())
    parts = (
        fetched(coefficients)[0][images.col].T * factors.reshape(*[1] * (coefficients.ndim - 1), -1)
    ).T
    return Expansion(
        scatter(parts, [places], [len(products)]), Space(frame, space.domain, products)
    )


@placed
def on_cells(
    cells: Tiling,
    shapes: Inexact[Any, "cells *shapes_then_outputs"],
    domain: Domain,
    link: Link | None,
) -> Expansion:
    """Polynomials on cells as terms. Each has its own ramps, so they may be discontinuous."""
    block = shapes.shape[1 : 1 + cells.axes]
    shape = np.indices(block).reshape(cells.axes, -1).T[None]
    low, high = (
        np.broadcast_to(t[:, None], (len(cells), *shape.shape[1:])) for t in (cells.low, cells.high)
    )
    peaks = np.select([shape == 0, shape == 1], [low, high], np.nan)
    rows = hats.rows_of(np.stack([low, peaks, high], axis=-1), shape).reshape(-1, cells.axes, 4)
    coefficients = shapes.reshape(len(rows), *shapes.shape[1 + cells.axes :])
    return Expansion(coefficients, Space(DEFAULT_FRAME, domain, as_rows(DEFAULT_FRAME, rows), link))
