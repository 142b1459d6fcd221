"""The elements of each axis and the entries that are stored: all that is static about a train."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import along, scatter
from jaxquark._util.channels import Channels
from jaxquark._util.placement import namespace
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.map import Domain
from jaxquark.formats.link import Link
from jaxquark.formats.space import Space
from jaxquark.frame import Frame


class TrainBlock(NamedTuple):
    """The arrays of one axis: its matrix at x is Σ ψ_j(x) factor[j, i] core[:, i].

    Without a factor, the core has a matrix for each element ψ_j.
    """

    factor: Any  # (elements, functions), or None
    core: Any  # (rank before, functions, rank after)

    def applied(self, rows: Float[Any, "rows elements"]) -> Any:
        """The core whose functions are linear functionals of the elements, such as their values."""
        return along(rows if self.factor is None else along(rows, self.factor, 0), self.core, 1)


def as_functions(block: TrainBlock) -> TrainBlock:
    """The coefficients of the functions that a kernel evaluates, and the core if there is one."""
    if block.factor is not None:
        return block
    return TrainBlock(block.core.swapaxes(0, 1).reshape(block.core.shape[1], -1), None)


@dataclass(frozen=True, eq=False)
class TrainSpace:
    """A train's coefficients are one real vector: the entries of its blocks that `masks` marks.

    The last rank counts the channels: the outputs, and two for a complex one. Spaces with equal
    fields are equal and hash alike, so they share their traces.
    """

    lines: tuple[Space, ...]  # for each axis, its side and its elements
    masks: tuple[TrainBlock, ...]
    outputs: tuple[int, ...] = ()
    is_complex: bool = False
    link: Link | None = None  # from the product of the matrices to the values

    has_leaves = False

    def __len__(self) -> int:
        return len(self._positions)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, TrainSpace) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple:
        return TrainSpace, (self.lines, self.masks, self.outputs, self.is_complex, self.link)

    def __repr__(self) -> str:
        return f"TrainSpace({len(self)} numbers on {self.domain})"

    @property
    def frame(self) -> Frame:
        return self.lines[0].frame

    @cached_property
    def domain(self) -> Domain:
        return tuple(line.domain[0] for line in self.lines)

    @property
    def axes(self) -> tuple[Dictionary, ...]:
        """The elements along each axis."""
        return tuple(line.axes[0] for line in self.lines)

    @property
    def has_steps(self) -> bool:
        return any(line.has_steps for line in self.lines)

    @property
    def channels(self) -> Channels:
        return Channels(self.outputs, self.is_complex, 1.0)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(mask.core.shape[2] for mask in self.masks[:-1])

    @cached_property
    def in_last_core(self) -> np.ndarray:
        """Marks the coefficients of the last core. The train is linear in those."""
        return np.arange(len(self)) >= len(self) - self.masks[-1].core.sum()

    def blocks(self, coefficients: Float[Array | np.ndarray, " size"]) -> list[TrainBlock]:
        """The dense arrays, which are NumPy's unless the coefficients are traced or far away."""
        masks, structure = jax.tree.flatten(list(self.masks))
        ends = np.cumsum([mask.size for mask in masks]).tolist()
        entries = scatter(coefficients, (self._positions,), (ends[-1],))
        arrays = (entries[end - m.size : end].reshape(m.shape) for m, end in zip(masks, ends))
        return jax.tree.unflatten(structure, arrays)

    def packed(self, blocks: Sequence[TrainBlock]) -> Any:
        """The inverse of `blocks`."""
        arrays = jax.tree.leaves(list(blocks))
        return namespace(*arrays).concatenate([array.ravel() for array in arrays])[self._positions]

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.flatnonzero(np.concatenate([m.ravel() for m in jax.tree.leaves(self.masks)]))

    @cached_property
    def _key(self) -> tuple:
        shapes = tuple(tuple(map(np.shape, mask)) for mask in self.masks)
        stored = self._positions.tobytes()
        return self.lines, shapes, stored, self.outputs, self.is_complex, self.link


Static = TypeVar("Static", Space, TrainSpace)  # the static part of a result, in either format
