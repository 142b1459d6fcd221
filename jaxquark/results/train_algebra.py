"""Exact operations on tensor trains: contraction of axes, sums and multiples. All are traceable.

Each is a function of the blocks. Applied to their masks, it tells which entries of the result can
be other than zero, and only those are stored.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import along, distinct, module_of, scatter
from jaxquark._util.placement import alike, fetched, namespace, placed
from jaxquark._util.precision import working_dtype
from jaxquark.formats.evaluation import as_outputs
from jaxquark.formats.space import Space
from jaxquark.formats.train import as_functions
from jaxquark.formats.train_integrals import Rows
from jaxquark.formats.train_space import TrainBlock, TrainSpace
from jaxquark.lowrank.cores import stacked
from jaxquark.results.algebra import Expansion, check_alike, constant_terms

Blocks = list[TrainBlock]


class StoredTrain(NamedTuple):
    """A train's coefficients, and where they belong."""

    coefficients: Float[Any, " size"]
    space: TrainSpace

    def blocks(self) -> Blocks:
        return self.space.blocks(self.coefficients)

    def ones(self) -> Blocks:
        """The blocks with 1 for each stored number."""
        return self.space.blocks(np.ones(len(self.space)))


def stored(values: Blocks, ones: Blocks, like: TrainSpace, **changes: Any) -> StoredTrain:
    """The entries of `values` at which `ones` is not zero."""
    space = replace(like, masks=tuple(jax.tree.map(lambda n: n != 0, ones)), **changes)
    return StoredTrain(space.packed(values), space)


@placed
def value(train: StoredTrain, rows: Rows) -> Array:
    """The outputs that a linear functional along every axis gives."""
    (last,) = _absorbed(*alike(train.blocks(), dict(rows)))
    return as_outputs(last.core[0], (), train.space.channels)


@placed
def contracted(train: StoredTrain, rows: Rows) -> StoredTrain:
    """The train of the other axes, after a linear functional along each of some."""
    values = _absorbed(*alike(train.blocks(), dict(rows)))
    ones = _absorbed(train.ones(), {axis: np.ones(row.shape) for axis, row in rows.items()})
    lines = tuple(line for axis, line in enumerate(train.space.lines) if axis not in rows)
    return stored(values, ones, train.space, lines=lines)


@placed
def as_terms(train: StoredTrain) -> Expansion:
    """A train of one or two axes as a sum of products of their elements."""
    space, positions = train.space, np.nonzero(_dense(train.ones()).any(axis=-1))
    rows = np.concatenate([line.rows[at] for line, at in zip(space.lines, positions)], axis=1)
    coefficients = as_outputs(_dense(train.blocks())[positions], (len(rows),), space.channels)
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
def multiple(train: StoredTrain, scalar: Any) -> StoredTrain:
    """A complex scalar mixes the channels of each output, and a real one scales the last core."""
    (coefficients, scalar), space = fetched(train.coefficients, scalar), train.space
    xp = namespace(coefficients, scalar)
    if not np.iscomplexobj(scalar):
        return StoredTrain(xp.where(space.in_last_core, coefficients * scalar, coefficients), space)
    rotation = xp.array([[scalar.real, scalar.imag], [-scalar.imag, scalar.real]])
    rotation, outputs = rotation[: 1 + space.is_complex], np.eye(math.prod(space.outputs))
    values = _with_channels(*alike(train.blocks(), xp.kron(outputs, rotation)))
    ones = _with_channels(train.ones(), np.kron(outputs, np.ones(rotation.shape)))
    return stored(values, ones, space, is_complex=True)


@placed
def total(left: StoredTrain, right: StoredTrain) -> StoredTrain:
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

    values, ones = summed(*alike(left.blocks(), right.blocks())), summed(left.ones(), right.ones())
    return stored(values, ones, left.space, lines=tuple(lines))


def _with_factor(block: TrainBlock) -> TrainBlock:
    """A merged block as a factor, and a core of ones that puts each function in its place."""
    if block.factor is not None:
        return block
    before, _, after = block.core.shape
    places = module_of(block.core).eye(before * after, dtype=block.core.dtype)
    return TrainBlock(as_functions(block).factor, places.reshape(before, after, -1).swapaxes(1, 2))


def ones_like(space: TrainSpace) -> StoredTrain:
    """The real constant 1 in each output."""
    lines, heights = zip(*(constant_terms(space.frame, line.domain) for line in space.lines))
    cores = (np.full((1, len(line), 1), 1 / height) for line, height in zip(lines, heights))
    blocks = [TrainBlock(None, core) for core in cores]
    blocks = _with_channels(blocks, np.ones((1, math.prod(space.outputs))))
    blocks = jax.tree.map(lambda core: core.astype(working_dtype()), blocks)
    return stored(blocks, blocks, space, lines=lines, is_complex=False)
