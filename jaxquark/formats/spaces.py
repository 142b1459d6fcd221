"""A box and its elements: all that is static about terms, about a train, and about derivatives.

A derivative is a sum of these with the same coefficients, so what is exact for an expansion is
exact for its derivatives too. The evaluation kernels do not take such spaces.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquark._util.arrays import ByValue, Channels, along, distinct, module_of, scatter
from jaxquark._util.placement import namespace
from jaxquark.domain.axes import Domain
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.link import Link
from jaxquark.frame import Frame, hats
from jaxquark.frame.atoms import MAX_POLYNOMIAL_DEGREE
from jaxquark.frame.indices import is_discontinuous, is_hat_or_bubble
from jaxquark.poly.dictionary import CACHED_AXES, DerivedDictionary, Dictionary
from jaxquark.poly.trapezoids import Geometry


@dataclass(frozen=True, eq=False)
class Space(ByValue):
    """Each term is a product of one weighted frame element for each axis.

    Spaces with equal fields are equal and hash alike, so they share their traces. What a space
    caches is on the host, and never traced.
    """

    frame: Frame
    domain: Domain
    rows: Int[np.ndarray, "terms axes 4"]
    link: Link | None = None  # from the sum of the terms to the values, in the relative norm

    def __post_init__(self) -> None:
        rows = np.array(self.rows, np.int64, order="C")
        rows.flags.writeable = False
        object.__setattr__(self, "rows", rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __reduce__(self) -> tuple:
        return Space, (self.frame, self.domain, self.rows, self.link)

    def __repr__(self) -> str:
        return f"Space({len(self)} terms on {self.domain})"

    @cached_property
    def _key(self) -> tuple:
        return self.frame, self.domain, self.rows.tobytes(), self.link

    @cached_property
    def _factors(self) -> list[tuple[Dictionary, np.ndarray]]:
        found = map(distinct, np.moveaxis(self.rows, 1, 0))
        return [(Dictionary(self.frame, rows), positions) for rows, positions in found]

    @property
    def is_plain(self) -> bool:
        """Whether the terms are continuous, and there is no link and no change of variable."""
        is_warped = not all(side.is_affine for side in self.domain)
        return not (self.link or is_warped or is_discontinuous(self.rows).any())

    @cached_property
    def has_leaves(self) -> bool:
        """Whether all elements are hats and bubbles, so that few cells resolve the terms."""
        return bool(len(self) and is_hat_or_bubble(self.rows).all())

    @property
    def is_local(self) -> bool:
        """The same. Only this one holds for a train of hats and bubbles too."""
        return self.has_leaves

    @cached_property
    def has_steps(self) -> bool:
        """Whether it jumps away from the breaks, as the terms of cells and tables do."""
        is_half = is_discontinuous(self.rows) & is_hat_or_bubble(self.rows)
        peaks = hats.supports(self.rows)[..., 1]
        pairs = zip(peaks.T, is_half.T, self.domain)
        return not all(np.isin(t[own], side.edges).all() for t, own, side in pairs)

    @property
    def axes(self) -> tuple[Dictionary, ...]:
        """The distinct elements along each axis, in the order in which the terms first use them.

        A fit lists its terms so that the elements of the first axis come most important first.
        """
        return tuple(dictionary for dictionary, _ in self._factors)

    @property
    def positions(self) -> tuple[np.ndarray, ...]:
        """Where each term finds its element in each of the `axes`."""
        return tuple(positions for _, positions in self._factors)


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


def with_factor(block: TrainBlock) -> TrainBlock:
    """A merged block as a factor, and a core of ones that puts each function in its place."""
    if block.factor is not None:
        return block
    before, _, after = block.core.shape
    places = module_of(block.core).eye(before * after, dtype=block.core.dtype)
    return TrainBlock(as_functions(block).factor, places.reshape(before, after, -1).swapaxes(1, 2))


Blocks = Sequence[TrainBlock]  # of one train, by axis


@dataclass(frozen=True, eq=False)
class TrainSpace(ByValue):
    """A sum of trains, its *patches*. All but the first are zero outside a small box.

    The coefficients are one real vector: the entries of the blocks that `masks` marks. The last
    rank counts the channels: the outputs, and two for a complex one. Spaces with equal fields are
    equal and hash alike, so they share their traces.
    """

    lines: tuple[Space, ...]  # for each axis, its side and the elements of all patches
    masks: tuple[tuple[TrainBlock, ...], ...]  # by patch and axis
    outputs: tuple[int, ...] = ()
    is_complex: bool = False
    link: Link | None = None  # from the sum to the values

    has_leaves = False

    def __len__(self) -> int:
        return len(self._positions)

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
    def is_local(self) -> bool:
        """Whether all elements are hats and bubbles."""
        return all(line.has_leaves for line in self.lines)

    @property
    def has_steps(self) -> bool:
        return any(line.has_steps for line in self.lines)

    @property
    def channels(self) -> Channels:
        return Channels(self.outputs, self.is_complex, 1.0)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The largest among the patches."""
        by_axis = list(zip(*self.masks))[:-1]
        return tuple(max(mask.core.shape[2] for mask in masks) for masks in by_axis)

    @cached_property
    def in_last_core(self) -> np.ndarray:
        """Marks the coefficients of the last cores. The sum is linear in those."""
        sizes = map(size_of, self.masks)
        lasts = (masks[-1].core.sum() for masks in self.masks)
        return np.concatenate([np.arange(n) >= n - last for n, last in zip(sizes, lasts)])

    def times_outputs(self, coefficients: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The coefficients with each output times its factor."""
        channels = np.concatenate([np.nonzero(masks[-1].core)[-1] for masks in self.masks])
        each = np.ones(len(self))
        each[self.in_last_core] = factors[channels // (1 + self.is_complex)]
        return coefficients * each

    @cached_property
    def used(self) -> list[list[np.ndarray]]:
        """For each patch and axis, the positions of its elements, or of one if it has none."""
        marks = ([as_functions(mask).factor.any(axis=1) for mask in own] for own in self.masks)
        return [[np.flatnonzero(m) if m.any() else np.zeros(1, int) for m in own] for own in marks]

    @cached_property
    def boxes(self) -> Float[np.ndarray, "patches axes 2"]:
        """Outside these the patches are zero. One that reaches the boundary goes on beyond it."""
        boxes = np.tile([-np.inf, np.inf], (len(self.masks), len(self.lines), 1))
        for patch, axis in np.ndindex(boxes.shape[:2]):
            atoms = self.axes[axis].atoms.take(self.used[patch][axis])
            low, high = atoms.start.min(), np.where(atoms.beyond, 1, atoms.end).max()
            if low >= 0 and (atoms.legendre < 0).all():
                boxes[patch, axis] = low or -np.inf, high if high < 1 else np.inf
        return boxes

    def blocks(self, coefficients: Float[Array | np.ndarray, " size"]) -> list[Blocks]:
        """The dense arrays, which are NumPy's unless the coefficients are traced or far away."""
        masks, structure = jax.tree.flatten(list(map(list, self.masks)))
        ends = np.cumsum([mask.size for mask in masks]).tolist()
        entries = scatter(coefficients, (self._positions,), (ends[-1],))
        arrays = (entries[end - m.size : end].reshape(m.shape) for m, end in zip(masks, ends))
        return jax.tree.unflatten(structure, arrays)

    def packed(self, patches: Sequence[Blocks]) -> Any:
        """The inverse of `blocks`."""
        arrays = jax.tree.leaves(list(patches))
        return namespace(*arrays).concatenate([array.ravel() for array in arrays])[self._positions]

    def parted(self, coefficients: Any) -> list[tuple[Any, "TrainSpace"]]:
        """The coefficients of each patch, and its space, which has only its own elements."""
        ends = np.cumsum(list(map(len, self._parts))).tolist()
        return [(coefficients[end - len(own) : end], own) for own, end in zip(self._parts, ends)]

    @cached_property
    def _parts(self) -> list["TrainSpace"]:
        if len(self.masks) == 1:
            return [self]
        parts = []
        for masks, used in zip(self.masks, self.used):
            lines = (replace(line, rows=line.rows[at]) for line, at in zip(self.lines, used))
            own = (
                TrainBlock(None, core[:, at]) if factor is None else TrainBlock(factor[at], core)
                for (factor, core), at in zip(masks, used)
            )
            parts.append(replace(self, lines=tuple(lines), masks=(tuple(own),)))
        return parts

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.flatnonzero(np.concatenate([m.ravel() for m in jax.tree.leaves(self.masks)]))

    @cached_property
    def _key(self) -> tuple:
        shapes = tuple(np.shape(array) for own in self.masks for mask in own for array in mask)
        stored = self._positions.tobytes()
        return self.lines, shapes, stored, self.outputs, self.is_complex, self.link


def size_of(masks: Blocks) -> int:
    """The numbers that one patch stores."""
    return sum(int(mask.sum()) for mask in jax.tree.leaves(list(masks)))


@dataclass(frozen=True)
class CurvedSpace:
    """Terms on the grid to which some curves of a domain are straightened."""

    terms: Space  # without a link
    domain: Domain
    geometry: Geometry
    link: Link | None = None

    has_leaves, is_local, has_steps = False, True, True

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def frame(self) -> Frame:
        return self.terms.frame


Static = TypeVar("Static", Space, TrainSpace)  # the static part of a result, in either format


@dataclass(frozen=True, eq=False)
class DerivedSpace(Space):
    """The terms of a space, each replaced by one of its partial derivatives."""

    orders: Orders = ()

    def __reduce__(self) -> tuple:
        return DerivedSpace, (self.frame, self.domain, self.rows, None, self.orders)

    @cached_property
    def _key(self) -> tuple:
        return self.frame, self.domain, self.rows.tobytes(), self.orders

    @cached_property
    def has_leaves(self) -> bool:
        """Along a warped axis a derivative is no polynomial on them."""
        is_warped = any(n and not side.is_affine for n, side in zip(self.orders, self.domain))
        return super().has_leaves and not is_warped

    @cached_property
    def axes(self) -> tuple[Dictionary, ...]:
        return tuple(
            DerivedDictionary(axis.frame, axis.rows, side, order) if order else axis
            for (axis, _), side, order in zip(self._factors, self.domain, self.orders)
        )


@lru_cache(CACHED_AXES)
def derived(space: Space | TrainSpace, orders: Orders) -> Any:
    """The space on which the same coefficients give a derivative of the sum, before any link."""
    if not isinstance(space, Space):
        orders = orders or (0,) * len(space.lines)
        lines = tuple(derived(line, (order,)) for line, order in zip(space.lines, orders))
        return replace(space, lines=lines, link=None)
    if not any(orders):
        return replace(space, link=None) if space.link else space
    orders = tuple(min(n, MAX_POLYNOMIAL_DEGREE + 1) for n in orders)
    return DerivedSpace(space.frame, space.domain, space.rows, None, orders)
