"""A partition of the unit interval at multiples of 2⁻⁵³, and branch-free searches for its cells.

A break belongs to the cell on its right, and the end cells extend outward. Minima, maxima and
conversions to integers are written as selects and bit casts: XLA's own take care of NaN and of
overflow, which here costs as much as the look-up.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquark._util.arrays import ByValue, cell_of, count_below, take
from jaxquark._util.precision import rounded_up
from jaxquark.frame.parameters import on_grid_of_breaks

MAX_BITS = 12  # a node of the search tree then takes 16 KB, and fits a first-level cache
MOST_DIGITS = 5 * MAX_BITS  # that the integers of a search tree can hold
ENTRIES = 64  # for each break, in the nodes along one path; beyond that a tree takes more steps
MAX_COMPARED = 8  # so many comparisons cost less than one more step in the tree

SMALLEST_RADIUS = 2.0**-53  # the centre of a smaller cell near 1 is no float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UniformSearch:
    """The first `bits` binary digits of a point, which are its cell on a uniform mesh."""

    bits: int = field(metadata={"static": True})

    def __call__(self, t: Float[Array, " m"]) -> Int[Array, " m"]:
        return _digits(_clipped(t, 0), self.bits)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RadixSearch:
    """A tree that reads `bits` binary digits of a point in each of `depth` steps.

    An entry of `nodes` is the offset of the next node, or ~cell once the cell is known.
    """

    nodes: Int[np.ndarray, " entries"]
    bits: int = field(metadata={"static": True})
    depth: int = field(metadata={"static": True})

    @classmethod
    def of(cls, breaks: np.ndarray) -> "RadixSearch":
        level = max(int(levels_of(breaks).max()), 1)
        depth = -(-level // MAX_BITS)
        while (
            depth > 1
            and depth * 2 ** -(-level // depth) > ENTRIES * len(breaks)
            and level + depth < MOST_DIGITS
        ):
            depth += 1
        bits = -(-level // depth)
        # In units of the last digit, since a float cannot hold the digits beyond the 53rd.
        breaks = (breaks * 2.0 ** (bits * depth)).astype(np.int64)
        layers, starts, used = [], np.zeros(1, np.int64), 0
        for step in reversed(range(depth)):
            width = 1 << bits * step
            lows = (starts[:, None] + width * np.arange(1 << bits)).ravel()
            cell = np.searchsorted(breaks, lows, side="right") - 1
            divided = breaks[cell + 1] < lows + width
            starts, used = lows[divided], used + len(lows)
            layers.append(np.where(divided, used + ((np.cumsum(divided) - 1) << bits), ~cell))
        return cls(np.concatenate(layers).astype(np.int32), bits, depth)

    def __call__(self, t: Float[Array, " m"]) -> Int[Array, " m"]:
        rest, entry = _clipped(t, 0), jnp.zeros(t.shape, jnp.int32)
        for _ in range(self.depth):
            index, rest = _digits(rest, self.bits)
            entry = jnp.where(entry < 0, entry, take(self.nodes, jnp.maximum(entry, 0) + index))
        return ~entry


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExponentSearch:
    """One look-up of a point's exponent and its first `bits` digits, for meshes graded toward 0.

    The entries of `cells` run from 2**-octaves to 1, with 2**bits in each octave.
    """

    cells: Int[np.ndarray, " entries"]
    bits: int = field(metadata={"static": True})

    @classmethod
    def of(cls, breaks: np.ndarray) -> "ExponentSearch | None":
        """None if the table would be larger than a node of the tree."""
        fractions, exponents = np.frexp(breaks[1:])
        bits, octaves = int(levels_of(2 * fractions).max()), 2 - int(exponents[0])
        if octaves << bits > 1 << MAX_BITS:
            return None
        lows = np.outer(2.0 ** np.arange(-octaves, 0), 1 + np.arange(1 << bits) / (1 << bits))
        cells = cell_of(breaks, np.append(lows, 1))
        return cls(cells.astype(np.int32), bits)

    def __call__(self, t: Float[Array, " m"]) -> Int[Array, " m"]:
        octaves, floats = (len(self.cells) - 1) >> self.bits, jnp.finfo(t.dtype)
        key = _as_bits(_clipped(t, 2.0**-octaves)) >> (floats.nmant - self.bits)
        first = (floats.maxexp - 1 - octaves) << self.bits
        return take(self.cells, key.astype(jnp.int32) - first)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Search:
    """A search by digits, and comparisons with the breaks that it leaves out.

    Without the former it is a bisection, whose compiled code serves all meshes of one size.
    """

    digits: UniformSearch | RadixSearch | ExponentSearch | None
    compared: Float[np.ndarray, " breaks"]

    def __call__(self, t: Float[Array, " m"]) -> Int[Array, " m"]:
        if self.digits is None:
            return count_below(self.compared, t)
        cell = self.digits(t)
        for place in self.compared:
            cell = jnp.where(t >= place, cell + 1, cell)
        return cell

    def in_precision(self, dtype: np.dtype) -> "Search":
        return Search(self.digits, rounded_up(self.compared, dtype))


def search_for(breaks: np.ndarray) -> Search:
    """The search with the fewest steps. It compares with a few breaks of many digits."""
    steps = -(-levels_of(breaks) // MAX_BITS)
    is_deep = steps > np.sort(steps)[:-MAX_COMPARED].max(initial=1)
    if is_deep.any() and (whole := ExponentSearch.of(breaks)):
        return Search(whole, breaks[:0])
    if levels_of(breaks[~is_deep]).max() > MOST_DIGITS:
        return Search(whole := ExponentSearch.of(breaks), breaks[:0] if whole else breaks[1:-1])
    tree = RadixSearch.of(breaks[~is_deep])
    return Search((tree.depth > 1 and ExponentSearch.of(breaks[~is_deep])) or tree, breaks[is_deep])


def levels_of(numbers: np.ndarray) -> np.ndarray:
    """How many binary digits each number has after the point."""
    return np.array([x.as_integer_ratio()[1].bit_length() - 1 for x in numbers.tolist()])


def _clipped(t: Array, least: float) -> Array:
    return jnp.where(t > least, jnp.where(t < 1, t, 1), least)


def _digits(t: Array, bits: int) -> tuple[Array, Array]:
    """The first few of numbers from 0 to 1 as an integer, and the others as such a number."""
    scaled, last = t * 2**bits, 2**bits - 1
    digits = jnp.where(scaled < last, jnp.floor(scaled), last)
    return _as_bits(digits + 2.0 ** jnp.finfo(t.dtype).nmant).astype(
        jnp.int32
    ) & last, scaled - digits


def _as_bits(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Locator:
    """Finds the cells of points, and their places within them."""

    search: Search
    centres: tuple[Float[np.ndarray, " cells"], ...]  # a sum: one float32 cannot hold a deep one
    slopes: Float[np.ndarray, " cells"]

    def __call__(self, t: Float[Array, " m"]) -> tuple[Array, Array, Array]:
        """The cell, the position u in it from -1 to 1, and du/dt. The end cells extend outward."""
        cell = self.search(t)
        for part in self.centres:
            t = t - take(part, cell)
        slope = take(self.slopes, cell)
        return cell, t * slope, slope


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TensorLocator:
    """The same on a tensor mesh, along each axis."""

    axes: tuple[Locator, ...]

    def __call__(self, t: tuple[Float[Array, " m"], ...]) -> list[tuple[Array, Array, Array]]:
        return [locate(x) for locate, x in zip(self.axes, t)]


@dataclass(frozen=True, eq=False)
class Mesh(ByValue):
    """The cells between ascending breaks, each with a polynomial of `powers` coefficients."""

    breaks: Float[np.ndarray, " cells+1"]
    powers: int

    @cached_property
    def _key(self) -> tuple[bytes, int]:
        return self.breaks.tobytes(), self.powers

    @property
    def cells(self) -> int:
        return len(self.breaks) - 1

    @property
    def size(self) -> int:
        return self.cells * self.powers

    @property
    def radii(self) -> np.ndarray:
        return np.diff(self.breaks) / 2

    @property
    def centres(self) -> np.ndarray:
        return self.breaks[:-1] + self.radii

    def split(self, cells: np.ndarray) -> "Mesh":
        """The mesh with some cells halved."""
        return Mesh(np.union1d(self.breaks, on_grid_of_breaks(self.centres[cells])), self.powers)

    def split_dyadically(self, cells: np.ndarray) -> "Mesh":
        """The mesh with some cells cut near their centres, at points with few binary digits."""
        step = np.ldexp(0.5, np.frexp(self.radii[cells])[1])  # a power of two, within the radius
        places = np.round(self.centres[cells] / step) * step
        return Mesh(np.union1d(self.breaks, places), self.powers)

    def can_split(self, cells: np.ndarray) -> bool:
        return bool(np.all(self.radii[cells] > SMALLEST_RADIUS))

    def locator(self, dtype: np.dtype) -> Locator:
        rounded = self.centres.astype(dtype)
        rest = (self.centres - rounded).astype(dtype)
        centres = (rounded, rest) if rest.any() else (rounded,)
        return Locator(self._search.in_precision(dtype), centres, (1 / self.radii).astype(dtype))

    @cached_property
    def _search(self) -> Search:
        return search_for(self.breaks)


Meshes = tuple[Mesh, ...]  # one for each axis


def tensor_locator(meshes: Iterable[Mesh], dtype: np.dtype) -> TensorLocator:
    return TensorLocator(tuple(mesh.locator(dtype) for mesh in meshes))
