"""Exact operations on tensor trains: contractions, sums, multiples and norms. All are traceable.

Each is a function of the blocks. Applied to their masks, it tells which entries of the result can
be other than zero, and only those are stored.
"""

import math
from dataclasses import replace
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
from jaxquark.formats.spaces import Space, TrainBlock, TrainSpace, as_functions
from jaxquark.formats.term_algebra import constant_terms, integrated_elements
from jaxquark.lowrank.cores import stacked, triangular_factors
from jaxquark.poly.design_matrix import r_factor_of

Blocks = list[TrainBlock]


def _blocks(train: Expansion) -> Blocks:
    return train.space.blocks(train.coefficients)


def _ones(train: Expansion) -> Blocks:
    """The blocks with 1 for each stored number."""
    return train.space.blocks(np.ones(len(train.space)))


def stored(values: Blocks, ones: Blocks, like: TrainSpace, **changes: Any) -> Expansion:
    """The entries of `values` at which `ones` is not zero."""
    space = replace(like, masks=tuple(jax.tree.map(lambda n: n != 0, ones)), **changes)
    return Expansion(space.packed(values), space)


@placed
def value(train: Expansion, rows: Rows) -> Array:
    """The outputs that a linear functional along every axis gives."""
    (last,) = _absorbed(*alike(_blocks(train), dict(rows)))
    return as_outputs(last.core[0], (), train.space.channels)


@placed
def contracted(train: Expansion, rows: Rows) -> Expansion:
    """The train of the other axes, after a linear functional along each of some."""
    values = _absorbed(*alike(_blocks(train), dict(rows)))
    ones = _absorbed(_ones(train), {axis: np.ones(row.shape) for axis, row in rows.items()})
    lines = tuple(line for axis, line in enumerate(train.space.lines) if axis not in rows)
    return stored(values, ones, train.space, lines=lines)


@placed
def as_terms(train: Expansion) -> Expansion:
    """A train of one or two axes as a sum of products of their elements."""
    space, positions = train.space, np.nonzero(_dense(_ones(train)).any(axis=-1))
    rows = np.concatenate([line.rows[at] for line, at in zip(space.lines, positions)], axis=1)
    coefficients = as_outputs(_dense(_blocks(train))[positions], (len(rows),), space.channels)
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
    values = _with_channels(*alike(_blocks(train), xp.kron(outputs, rotation)))
    ones = _with_channels(_ones(train), np.kron(outputs, np.ones(rotation.shape)))
    return stored(values, ones, space, is_complex=True)


@placed
def total(left: Expansion, right: Expansion) -> Expansion:
    """The sum, on the elements of both. Their ranks add up."""
    check_alike(left.space, right.space, left.space.outputs, right.space.outputs)
    if left.space.is_complex != right.space.is_complex:
        left, right = (t if t.space.is_complex else multiple(t, 1 + 0j) for t in (left, right))
    lines, places = [], []
    for ours, theirs in zip(left.space.lines, right.space.lines):
        rows, at = distinct(np.concatenate([ours.rows, theirs.rows]))
        side = ours.domain[0].with_breaks(ours.domain[0].breaks + theirs.domain[0].breaks)
        lines.append(Space(ours.frame, (side,), rows))
        places.append(np.split(at, [len(ours)]))

    def summed(*parts: Blocks) -> Blocks:
        first, second = (list(map(_with_factor, blocks)) for blocks in parts)
        factors = []
        for line, at, pair in zip(lines, places, zip(first, second)):
            spread = [scatter(b.factor, (own,), (len(line),)) for b, own in zip(pair, at)]
            factors.append(namespace(*spread).concatenate(spread, axis=1))
        cores = stacked([block.core for block in first], [block.core for block in second])
        return list(map(TrainBlock, factors, cores))

    values, ones = summed(*alike(_blocks(left), _blocks(right))), summed(_ones(left), _ones(right))
    return stored(values, ones, left.space, lines=tuple(lines))


def _with_factor(block: TrainBlock) -> TrainBlock:
    """A merged block as a factor, and a core of ones that puts each function in its place."""
    if block.factor is not None:
        return block
    before, _, after = block.core.shape
    places = module_of(block.core).eye(before * after, dtype=block.core.dtype)
    return TrainBlock(as_functions(block).factor, places.reshape(before, after, -1).swapaxes(1, 2))


@placed
def constant(values: Any, space: TrainSpace) -> Expansion:
    """One number for all outputs, or one for each, as a train of rank one."""
    lines, heights = zip(*(constant_terms(space.frame, line.domain) for line in space.lines))
    cores = (np.full((1, len(line), 1), 1 / height) for line, height in zip(lines, heights))
    blocks = [TrainBlock(None, core.astype(working_dtype())) for core in cores]
    row = real_columns_of(namespace(values).broadcast_to(*fetched(values), (1, *space.outputs)))
    scaled, ones = _with_channels(*alike(blocks, row)), _with_channels(blocks, np.ones(row.shape))
    return stored(scaled, ones, space, lines=lines, is_complex=np.iscomplexobj(values))


@placed
def norms(train: Expansion, factors: list | None = None) -> Float[Array, "*outputs"]:
    """By QR, which keeps the digits of a small difference.

    The factors are those of each axis's Gram matrix, by default in the plain mean square.
    """
    blocks, matrices = alike(_blocks(train), factors or list(map(r_factor_of, train.space.axes)))
    cores = list(map(TrainBlock.applied, blocks, matrices))
    by_channel = (_norms if module_of(cores[0]) is np else _jitted_norms)(cores)
    by_output = lengths_over(by_channel.reshape(-1, 1 + train.space.is_complex).T, 1)
    return by_output.reshape(train.space.outputs)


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


_jitted_norms = jax.jit(_norms)


@placed
def antiderivative(train: Expansion, axis: int) -> Expansion:
    """The exact one along an affine axis, of the same ranks."""
    frame, side = replace(train.space.frame, enriched=True), train.space.domain[axis]
    lines = [replace(line, frame=frame) for line in train.space.lines]
    rows, sparse = integrated_elements(train.space.axes[axis])
    lines[axis], matrix = Space(frame, (side,), rows[:, None]), sparse.toarray()

    def changed(blocks: list[TrainBlock], matrix: np.ndarray) -> list[TrainBlock]:
        factor, core = blocks[axis]
        own = (None, along(matrix, core, 1)) if factor is None else (along(matrix, factor, 0), core)
        return [*blocks[:axis], TrainBlock(*own), *blocks[axis + 1 :]]

    values = changed(_blocks(train), (matrix * side.width).astype(working_dtype()))
    return stored(values, changed(_ones(train), abs(matrix)), train.space, lines=tuple(lines))
