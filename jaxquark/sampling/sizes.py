"""The size that a pointwise error is relative to. The rule runs in NumPy and under `jit` alike.

In the local norm it is the larger of |f| and the median of |f| on the block around a point, held
between a floor and a top. The other two norms are its extremes: the maximum norm has its floor at
the top, and the relative norm has no medians.
"""

from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxquark._util.arrays import lengths, module_of
from jaxquark._util.precision import HEADROOM
from jaxquark.domain.norm import Norm
from jaxquark.poly.quadrature import lattice

BLOCKS = 32  # along each axis of the unit box
PER_BLOCK = 8  # points that give its median
STEEP = 4  # times their lower quartile; where f is steeper, so few may overrate the median
# A floor may be lowered while the cells are at most so many, or so many times those without it.
AMPLE_CELLS, MORE_CELLS = 400, 4
LOWEST = 1e-100  # of the usual size: a Gaussian has then fallen for 21 standard deviations
ROUNDINGS = 8  # of the largest value, which the range of f must exceed by 1/tol to be the top
OWN_ROUNDING = 32 * float(np.finfo(float).eps)  # the least such share, which a fit's sums lose

ByOutput = Float[Any, "*n outputs"]


class LocalSize(NamedTuple):
    """For each output, the medians, and the most that a size may be.

    Along each axis `medians` is a binary heap: entry 1 is the least over all blocks, the entries
    2n and 2n + 1 are those over the halves of entry n, and the blocks start at `BLOCKS`.
    """

    medians: Float[Any, "*heaps outputs"]
    top: ByOutput

    def on_cells(self, low: Any, high: Any, least: ByOutput, aims: Any = 1) -> ByOutput:
        """A lower bound on each cell, given one of |f|. The medians count `aims` times."""
        xp = module_of(low)
        first = (low * BLOCKS).astype(np.int32).clip(0, BLOCKS - 1)
        last = (xp.ceil(high * BLOCKS).astype(np.int32) - 1).clip(first, BLOCKS - 1)
        entries = xp.asarray(_common_entries())[first, last]
        medians = xp.asarray(self.medians)[tuple(entries.T)]
        return xp.minimum(xp.maximum(medians * aims, least), self.top[None])


def heap_of(medians: Float[Any, "*blocks outputs"]) -> Float[Any, "*heaps outputs"]:
    """The `medians` of a `LocalSize`, from those of the blocks."""
    xp = module_of(medians)
    for axis in range(medians.ndim - 1):
        levels = [xp.moveaxis(medians, axis, 0)]
        while len(levels[0]) > 1:
            levels.insert(0, xp.minimum(levels[0][::2], levels[0][1::2]))
        medians = xp.moveaxis(xp.concatenate([levels[0], *levels]), 0, axis)
    return medians


@cache
def median_points(axes: int) -> Float[np.ndarray, "m axes"]:
    """Evenly spread points, for the medians of a function that is cheap."""
    return lattice(PER_BLOCK * BLOCKS**axes, axes)


class ByBlock(NamedTuple):
    """Which of some scattered points lie in each block. Rows that are too short end in -1."""

    points: Int[Any, "*blocks most"]
    ranks: Int[Any, "*blocks 1 2"]  # of the lower median and quartile, after zeros for the rest

    @classmethod
    def of(cls, t: Float[np.ndarray, "m axes"]) -> "ByBlock":
        shape = [BLOCKS] * t.shape[1]
        indices = np.minimum(t * BLOCKS, BLOCKS - 1).astype(np.int16)
        block = reduce(lambda index, following: index * BLOCKS + following, indices.T)
        sizes = np.bincount(block, minlength=BLOCKS ** len(shape))
        points = np.full((len(sizes), sizes.max()), -1)
        points[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(block, kind="stable")
        ranks = (sizes.max() - sizes)[:, None] + (sizes[:, None] - 1) // [2, 4]
        return cls(points.reshape(*shape, -1), ranks.reshape(*shape, 1, 2))

    def medians(self, moduli: ByOutput) -> Float[Any, "*blocks outputs"]:
        """Zero where a block is empty."""
        xp = module_of(moduli)
        table = xp.where(self.points[..., None] < 0, 0, moduli[self.points]).swapaxes(-1, -2)
        bits = table.view(f"i{table.dtype.itemsize}")  # XLA sorts floats five times slower
        found = xp.take_along_axis(xp.sort(bits, stable=False), self.ranks, -1).view(table.dtype)
        return xp.minimum(found[..., 0], STEEP * found[..., 1])


def block_medians(t: Float[np.ndarray, "m axes"], moduli: ByOutput) -> ByOutput:
    """From scattered points that are not traced."""
    return ByBlock.of(t).medians(moduli)


class Extremes(NamedTuple):
    """What the samples have shown of f as a whole."""

    largest: ByOutput
    spread: ByOutput  # its range
    longest: Any  # the largest length of all outputs together
    usual: ByOutput  # the largest value at evenly spread points

    @property
    def size(self) -> ByOutput:
        """The usual one, unless that has missed all of f."""
        return module_of(self.usual).where(self.usual > 0, self.usual, self.largest)


class SizeBounds(NamedTuple):
    """A size is held between a floor and the top. The floor lies between the other two."""

    top: ByOutput
    ceiling: ByOutput
    lowest: ByOutput

    @classmethod
    def of(
        cls, norm: Norm, seen: Extremes, tol: Any, dtype: np.dtype, coarser: float = 1
    ) -> "SizeBounds":
        """Where a large offset makes rounding the top, the ceiling is `coarser` times higher."""
        xp, top = module_of(seen.largest), seen.largest
        if norm.fails_at_roots:
            lowest = _lowest_floor(xp.zeros_like(top), tol, dtype)
            return cls(xp.full_like(top, np.inf), lowest, lowest)
        ceiling = top
        if norm.has_floor:
            top, ceiling = (_resolved_range(seen, own, dtype) for own in (tol, tol / coarser))
        if len(top) > 1:  # together the outputs stay within the maximum norm
            length = lengths(ceiling)
            ceiling = ceiling * xp.minimum(seen.longest / xp.where(length > 0, length, 1), 1)
        top = xp.minimum(top, ceiling)
        return cls(top, ceiling, xp.minimum(_lowest_floor(seen.size, tol, dtype), top))

    def beside_poles(self, usual: ByOutput) -> "SizeBounds":
        """A pole makes the top meaningless, so the floor stays below f's usual size."""
        xp = module_of(usual)
        return SizeBounds(self.top, xp.minimum(self.ceiling, usual), xp.minimum(self.lowest, usual))


def _resolved_range(seen: Extremes, tol: Any, dtype: np.dtype) -> ByOutput:
    """The range of f, as far as floats can resolve that to `tol`, and at most its largest value."""
    xp, eps = module_of(seen.largest), float(np.finfo(dtype).eps)
    least = max(ROUNDINGS * eps, OWN_ROUNDING) / xp.maximum(tol, eps) * seen.largest
    return xp.minimum(xp.maximum(seen.spread, least), seen.largest)


def _lowest_floor(usual: ByOutput, tol: Any, dtype: np.dtype) -> ByOutput:
    """The floor of a function of this size, if nothing holds it up. Its errors do not underflow."""
    xp, limits = module_of(usual), np.finfo(dtype)
    return xp.maximum(LOWEST * usual, HEADROOM * float(limits.tiny) / xp.maximum(tol, limits.eps))


def tail_aims(low: Any, high: Any, is_infinite: np.ndarray, reach: float) -> Float[Any, "cells 1"]:
    """The share of its size at which a cell aims, within 1/`reach` of an infinite end.

    An even error has no integral to infinity. So a fit aims lower there, as dt/dx does.
    """
    xp = module_of(low)
    distances = xp.where(is_infinite[None], xp.stack([high, 1 - low], axis=-1), 1).min(axis=2)
    return (xp.minimum(reach * distances, 1) ** 2).prod(axis=1, keepdims=True)


@cache
def _common_entries() -> np.ndarray:
    """For two blocks, the lowest entry of the heap that covers both."""
    first, last = np.indices((BLOCKS, BLOCKS), np.int32)
    return (BLOCKS + first) >> np.frexp(first ^ last)[1]
