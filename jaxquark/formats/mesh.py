"""A partition of the unit interval at multiples of 2⁻⁵³, and the places of points in its cells."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxquark.formats.search import Search, search_for, take
from jaxquark.frame.parameters import on_grid_of_breaks

SMALLEST_RADIUS = 2.0**-53  # the centre of a smaller cell near 1 is no float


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
