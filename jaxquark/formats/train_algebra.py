"""Exact operations on tensor trains: contractions, sums, multiples and norms. All are traceable.

Each is a function of the blocks. Applied to their masks, it tells which entries of the result can
be other than zero, and only those are stored.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import along, distinct, einsum, lengths_over, module_of, scatter
from jaxquark._util.placement import alike, fetched, namespace, placed
from jaxquark._util.precision import working_dtype
from jaxquark._util.transforms import tangent_of
from jaxquark.formats.evaluation import as_outputs, real_columns_of
from jaxquark.formats.format import Expansion, Rows, check_alike
from jaxquark.formats.patches import padded_blocks
from jaxquark.formats.spaces import Blocks, Space, TrainBlock, TrainSpace, with_factor
from jaxquark.formats.term_algebra import constant_terms, integrated_elements
from jaxquark.lowrank.cores import stacked, triangular_factors
from jaxquark.poly.design_matrix import r_factor_of


def _blocks(train: Expansion) -> list[Blocks]:
    return train.space.blocks(train.coefficients)


def _ones(train: Expansion) -> list[Blocks]:
    """The blocks with 1 for each stored number."""
    return train.space.blocks(np.ones(len(train.space)))


def stored(values: list[Blocks], ones: list[Blocks], like: TrainSpace, **changes: Any) -> Expansion:
    """The entries of `values` at which `ones` is not zero."""
    masks = jax.tree.map(lambda n: n != 0, tuple(map(tuple, ones)))
    space = replace(like, masks=masks, **changes)
    return Expansion(space.packed(values), space)


@placed
def value(train: Expansion, rows: Rows) -> Array:
    """The outputs that a linear functional along every axis gives."""
    patches, rows = alike(_blocks(train), dict(rows))
    columns = sum(_absorbed(blocks, rows)[0].core[0] for blocks in patches)
    return as_outputs(columns, (), train.space.channels)


@placed
def contracted(train: Expansion, rows: Rows) -> Expansion:
    """The train of the other axes, after a linear functional along each of some.

    A further patch goes if a functional is known not to see it.
    """
    (patches, rows), space = alike(_blocks(train), dict(rows)), train.space
    known = {axis: row for axis, row in rows.items() if isinstance(row, np.ndarray)}
    values, ones = list[Blocks](), list[Blocks]()
    for blocks, marks, used in zip(patches, _ones(train), space.used):
        if not values or all(row[:, used[axis]].any() for axis, row in known.items()):
            values.append(_absorbed(blocks, rows))
            ones.append(_absorbed(marks, {n: np.ones(row.shape) for n, row in rows.items()}))
    lines = tuple(line for axis, line in enumerate(space.lines) if axis not in rows)
    return stored(values, ones, space, lines=lines)


@placed
def as_terms(train: Expansion) -> Expansion:
    """A train of one or two axes as a sum of products of their elements."""
    space, (values, ones) = train.space, (sum(map(_dense, own(train))) for own in (_blocks, _ones))
    positions = np.nonzero(np.any(ones, axis=-1))
    rows = np.concatenate([line.rows[at] for line, at in zip(space.lines, positions)], axis=1)
    coefficients = as_outputs(values[positions], (len(rows),), space.channels)  # type: ignore[index]
    return Expansion(coefficients, Space(space.frame, space.domain, rows, space.link))


def _absorbed(blocks: Blocks, rows: Rows) -> Blocks:
    """Each contracted axis is a matrix, which joins the next core, or at the end the last."""
    kept, carried = [], None
    for axis, block in enumerate(blocks):
        if carried is not None:
            block = block._replace(core=along(carried, block.core, 0))
        carried = block.applied(rows[axis])[:, 0] if axis in rows else None
        kept += [block] * (axis not in rows)
    if carried is None:
        return kept
    return _with_channels(kept, carried) if kept else [TrainBlock(None, carried[None])]


def _with_channels(blocks: Blocks, mixing: Any) -> Blocks:
    return [*blocks[:-1], blocks[-1]._replace(core=along(mixing.T, blocks[-1].core, 2))]


def _dense(blocks: Blocks) -> Float[Any, "*elements channels"]:
    """The coefficients of all products of the elements of one or two axes."""
    first, *others = (core if f is None else along(f, core, 1) for f, core in blocks)
    return along(first[0], others[0], 0) if others else first[0]


@placed
def multiple(train: Expansion, scalar: Any) -> Expansion:
    """A complex scalar mixes the channels of each output, and a real one scales the last core."""
    (coefficients, scalar), space = fetched(train.coefficients, scalar), train.space
    xp = namespace(coefficients, scalar)
    if not np.iscomplexobj(scalar):
        return Expansion(xp.where(space.in_last_core, coefficients * scalar, coefficients), space)
    rotation = xp.array([[scalar.real, scalar.imag], [-scalar.imag, scalar.real]])
    rotation, outputs = rotation[: 1 + space.is_complex], np.eye(math.prod(space.outputs))
    patches, mixing = alike(_blocks(train), xp.kron(outputs, rotation))
    values = [_with_channels(blocks, mixing) for blocks in patches]
    ones = [_with_channels(own, np.kron(outputs, np.ones(rotation.shape))) for own in _ones(train)]
    return stored(values, ones, space, is_complex=True)


@placed
def total(left: Expansion, right: Expansion) -> Expansion:
    """The sum. The ranks of the first patches add up, and the other patches stay apart."""
    check_alike(left.space, right.space, left.space.outputs, right.space.outputs)
    if left.space.is_complex != right.space.is_complex:
        left, right = (t if t.space.is_complex else multiple(t, 1 + 0j) for t in (left, right))
    both, second = as_patches([left, right]), len(left.space.masks)

    def summed(patches: list[Blocks]) -> list[Blocks]:
        factors, cores = zip(*(zip(*patches[n]) for n in (0, second)))
        joined = [namespace(*pair).concatenate(pair, axis=1) for pair in zip(*factors)]
        first = list(map(TrainBlock, joined, stacked(*cores)))
        return [first, *patches[1:second], *patches[second + 1 :]]

    return stored(summed(_blocks(both)), summed(_ones(both)), both.space)


@placed
def as_patches(trains: Sequence[Expansion]) -> Expansion:
    """The sum that has the patches of all these, on the elements of all."""
    lines, places = [], []
    for own in zip(*(train.space.lines for train in trains)):
        rows, at = distinct(np.concatenate([line.rows for line in own]))
        side = own[0].domain[0].with_breaks(sum((line.domain[0].breaks for line in own), ()))
        lines.append(Space(own[0].frame, (side,), rows))
        places.append(np.split(at, np.cumsum(list(map(len, own)))[:-1]))

    def spread(block: TrainBlock, line: Space, at: np.ndarray) -> TrainBlock:
        factor, core = with_factor(block)
        return TrainBlock(scatter(factor, (at,), (len(line),)), core)

    def patches(parts: Iterable[list[Blocks]]) -> list[Blocks]:
        pairs = zip(parts, zip(*places))
        return [list(map(spread, blocks, lines, at)) for own, at in pairs for blocks in own]

    values, ones = patches(alike(*map(_blocks, trains))), patches(map(_ones, trains))
    return stored(values, ones, trains[0].space, lines=tuple(lines))


@placed
def constant(values: Any, space: TrainSpace) -> Expansion:
    """One number for all outputs, or one for each, as a train of rank one."""
    terms = (constant_terms(space.frame, line.domain, line.has_leaves) for line in space.lines)
    lines, heights = zip(*terms)
    cores = (np.full((1, len(line), 1), 1 / height) for line, height in zip(lines, heights))
    blocks = [TrainBlock(None, core.astype(working_dtype())) for core in cores]
    row = real_columns_of(namespace(values).broadcast_to(*fetched(values), (1, *space.outputs)))
    scaled, ones = _with_channels(*alike(blocks, row)), _with_channels(blocks, np.ones(row.shape))
    return stored([scaled], [ones], space, lines=lines, is_complex=np.iscomplexobj(values))


@placed
def norms(train: Expansion, factors: list | None = None) -> Float[Array, "*outputs"]:
    """By QR, which keeps the digits of a small difference. Further patches are small themselves.

    The factors are those of each axis's Gram matrix, by default in the plain mean square.
    """
    space = train.space
    (first, *_), matrices = alike(_blocks(train), factors or list(map(r_factor_of, space.axes)))
    cores = list(map(TrainBlock.applied, first, matrices))
    is_on_host = module_of(cores[0]) is np
    by_channel = (_norms if is_on_host else _jitted_norms)(cores)
    if len(space.masks) > 1:
        blocks, matrices = alike(padded_blocks(space, train.coefficients), matrices)
        by_channel = (_with_patches if is_on_host else _jitted_patches)(
            by_channel, blocks, matrices
        )
    by_output = lengths_over(by_channel.reshape(-1, 1 + space.is_complex).T, 1)
    return by_output.reshape(space.outputs)


def _with_patches(first: Any, blocks: Blocks, matrices: list) -> Any:
    """The norms of the sum, from those of the first patch and the other inner products."""
    xp, patches = module_of(first), len(blocks[0].core)
    product = einsum if xp is jnp else partial(np.einsum, optimize=True)
    largest = abs(blocks[-1].core).max(axis=(0, 1, 2))
    largest = jax.lax.stop_gradient(largest) if xp is jnp else largest
    scales, grams = (
        xp.where(largest > 0, largest, 1),
        xp.ones((patches, patches, 1, 1), first.dtype),
    )
    blocks = [*blocks[:-1], blocks[-1]._replace(core=blocks[-1].core / scales[None, None, None])]
    for (factors, cores), matrix in zip(blocks, matrices):
        functions = along(matrix, factors, 1)
        left = product("pqab,paic->pqbic", grams, cores)
        left = product("pqbic,pqij->pqbjc", left, product("pei,qej->pqij", functions, functions))
        grams = product("pqbjc,qbjd->pqcd", left, cores)
    others = xp.diagonal(grams, axis1=2, axis2=3).reshape(patches**2, -1)[1:].sum(axis=0)
    squares = (first / scales) ** 2 + others
    return scales * xp.where(squares <= 0, 0, xp.sqrt(xp.where(squares <= 0, 1, squares)))


def _norms(cores: list) -> Any:
    """QR has no derivative at a deficient rank, so that comes from Gram matrices."""
    xp = module_of(cores[0])
    fixed = jax.lax.stop_gradient(cores) if xp is jnp else cores
    largest = xp.stack([abs(core).max() for core in fixed])
    scales = xp.where(largest > 0, largest, 1)  # squares must neither overflow nor vanish
    found = lengths_over(triangular_factors(list(map(xp.divide, fixed, scales)))[-1], 1)
    if xp is jnp:
        gram = jnp.ones((1, 1), found.dtype)
        for core in map(jnp.divide, cores, scales):
            gram = einsum("ab,aic,bid->cd", gram, core, core)
        squares = found**2 + tangent_of(jnp.diag(gram))
        found = jnp.where(found == 0, 0, jnp.sqrt(jnp.where(found == 0, 1, squares)))
    return scales.prod() * found


_jitted_norms, _jitted_patches = jax.jit(_norms), jax.jit(_with_patches)


@placed
def antiderivative(train: Expansion, axis: int) -> Expansion:
    """The exact one along an affine axis, of the same ranks."""
    frame, side = replace(train.space.frame, enriched=True), train.space.domain[axis]
    lines = [replace(line, frame=frame) for line in train.space.lines]
    rows, sparse = integrated_elements(train.space.axes[axis])
    lines[axis], matrix = Space(frame, (side,), rows[:, None]), sparse.toarray()

    def changed(blocks: Blocks, matrix: np.ndarray) -> Blocks:
        factor, core = blocks[axis]
        own = (None, along(matrix, core, 1)) if factor is None else (along(matrix, factor, 0), core)
        return [*blocks[:axis], TrainBlock(*own), *blocks[axis + 1 :]]

    values = [changed(own, (matrix * side.width).astype(working_dtype())) for own in _blocks(train)]
    ones = [changed(own, abs(matrix)) for own in _ones(train)]
    return stored(values, ones, train.space, lines=tuple(lines))
