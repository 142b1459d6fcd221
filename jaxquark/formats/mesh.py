"""A partition of the unit interval at dyadic points, with a branch-free search for its cells."""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquark.frame.parameters import on_grid_of_breaks

MAX_BITS = 12  # a node of the search tree then takes 16 KB, and fits a first-level cache
SMALLEST_RADIUS = 2.0**-53  # the centre of a smaller cell near 1 is no float


def take(array: Array | np.ndarray, index: Int[Array, "*m"]) -> Array:
    """Rows at indices that are known to be valid."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Locator:
    """A search tree that reads `bits` binary digits of a point in each of `depth` steps.

    An entry of `nodes` is the offset of the next node, or ~cell once the cell is known.
    """

    nodes: Int[np.ndarray, " entries"]
    centres: tuple[Float[np.ndarray, " cells"], ...]  # a sum: one float32 cannot hold a deep one
    slopes: Float[np.ndarray, " cells"]
    bits: int = field(metadata={"static": True})
    depth: int = field(metadata={"static": True})

    def __call__(self, t: Float[Array, " m"]) -> tuple[Array, Array, Array]:
        """The cell, the position u in it from -1 to 1, and du/dt. The end cells extend outward."""
        rest, entry = jnp.clip(t, 0, 1), jnp.zeros(t.shape, jnp.int32)
        for _ in range(self.depth):
            rest = rest * 2**self.bits
            digit = jnp.minimum(jnp.floor(rest), 2**self.bits - 1)
            below = take(self.nodes, jnp.maximum(entry, 0) + digit.astype(jnp.int32))
            rest, entry = rest - digit, jnp.where(entry < 0, entry, below)
        cell = ~entry
        for part in self.centres:
            t = t - take(part, cell)
        slope = take(self.slopes, cell)
        return cell, t * slope, slope


@dataclass(frozen=True, eq=False)
class Mesh:
    """The cells between ascending breaks, each with a polynomial of `powers` coefficients."""

    breaks: Float[np.ndarray, " cells+1"]
    powers: int

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Mesh) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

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

    def find(self, t: np.ndarray) -> np.ndarray:
        """The cells of points on the host. A break belongs to the cell on its right."""
        return np.searchsorted(self.breaks[1:-1], t, side="right")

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
        nodes, bits, depth = self._tree
        rounded = self.centres.astype(dtype)
        rest = (self.centres - rounded).astype(dtype)
        centres = (rounded, rest) if rest.any() else (rounded,)
        return Locator(nodes, centres, (1 / self.radii).astype(dtype), bits, depth)

    @cached_property
    def _tree(self) -> tuple[np.ndarray, int, int]:
        level = max(max(b.as_integer_ratio()[1] for b in self.breaks.tolist()).bit_length() - 1, 1)
        depth = -(-level // MAX_BITS)
        bits = -(-level // depth)
        # In units of the last digit, since a float cannot hold the digits beyond the 53rd.
        breaks = (self.breaks * 2.0 ** (bits * depth)).astype(np.int64)
        layers, starts, used = [], np.zeros(1, np.int64), 0
        for step in reversed(range(depth)):
            width = 1 << bits * step
            lows = (starts[:, None] + width * np.arange(1 << bits)).ravel()
            cell = np.searchsorted(breaks, lows, side="right") - 1
            divided = breaks[cell + 1] < lows + width
            starts, used = lows[divided], used + len(lows)
            layers.append(np.where(divided, used + ((np.cumsum(divided) - 1) << bits), ~cell))
        return np.concatenate(layers).astype(np.int32), bits, depth


Meshes = tuple[Mesh, ...]  # one for each axis
