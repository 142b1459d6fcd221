"""The patches of a train, padded to one shape, so that all of them share their compiled code."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import block_diag, csr_array, eye_array

from jaxquark._util.arrays import module_of, pad
from jaxquark._util.placement import fetched
from jaxquark._util.precision import rounded_up
from jaxquark.domain.chain_rule import Orders
from jaxquark.formats.evaluation import Kernel, Points
from jaxquark.formats.horner import HornerKernel
from jaxquark.formats.spaces import TrainBlock, TrainSpace, with_factor
from jaxquark.formats.synthesis import Entries
from jaxquark.poly.mesh import Locator, Mesh, Search, TensorLocator
from jaxquark.poly.pieces import exact_mesh, pieces

CACHED_SPACES = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PatchKernel:
    """A sum of kernels of any one kind, with stacked arrays. Each runs only if it has points."""

    stack: Kernel
    boxes: Float[np.ndarray, "patches axes 2"]

    @property
    def footprint(self) -> int:
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.stack)
        return shapes.footprint

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        points = jnp.stack(t, axis=1)

        def values(patch: Array | int) -> list[Array]:
            return jax.tree.map(lambda a: jnp.asarray(a)[patch], self.stack)(t, wanted, adjoint)

        def added(patch: Array, sums: list[Array]) -> list[Array]:
            low, high = jnp.asarray(self.boxes)[patch].T[:, None]
            is_inside = ((points >= low) & (points < high)).all(axis=1, keepdims=True)

            def with_patch() -> list[Array]:
                return [s + jnp.where(is_inside, v, 0) for s, v in zip(sums, values(patch))]

            return jax.lax.cond(is_inside.any(), with_patch, lambda: sums)

        return jax.lax.fori_loop(0, len(self.boxes), added, list(map(jnp.zeros_like, values(0))))


def padded_blocks(space: TrainSpace, coefficients: Float[Any, " size"]) -> list[TrainBlock]:
    """For each axis the factors and the cores, with the patches as a first dimension."""
    (coefficients,) = fetched(coefficients)
    xp, sources = module_of(coefficients), _sources(space)
    entries = xp.concatenate([np.arange(2, dtype=coefficients.dtype), coefficients])
    sources = sources if xp is np else jax.lax.optimization_barrier(sources)  # folding is slow
    return jax.tree.map(lambda at: entries[at], sources)


@lru_cache(CACHED_SPACES)
def _sources(space: TrainSpace) -> list[TrainBlock]:
    """Where each entry is among 0, 1 and the coefficients."""
    patches = space.blocks(np.arange(2, len(space) + 2, dtype=np.int32))
    return jax.tree.map(_stacked, *(list(map(with_factor, blocks)) for blocks in patches))


def _stacked(*arrays: np.ndarray, fill: float = 0) -> np.ndarray:
    shape = np.max([array.shape for array in arrays], axis=0).tolist()
    return np.stack([pad(array, *shape, fill=fill) for array in arrays])


class AxisTables(NamedTuple):
    """The map from the factors of an axis to power series on each patch's own mesh."""

    matrix: csr_array
    shape: tuple[int, ...]  # patches, cells and powers
    locator: Locator

    def kernel(self, factors: Float[Any, "patches elements functions"]) -> HornerKernel:
        columns = factors.reshape(self.matrix.shape[1], factors.shape[2])
        if module_of(columns) is np:
            series = (self.matrix @ columns).astype(columns.dtype)
        else:
            series = Entries.of(self.matrix, columns.dtype).times(columns, self.matrix.shape[0])
        return HornerKernel(series.reshape(*self.shape, -1), TensorLocator((self.locator,)))


@lru_cache(CACHED_SPACES)
def axis_tables(space: TrainSpace, dtype: np.dtype) -> list[AxisTables]:
    found = []
    for elements, used in zip(space.axes, zip(*space.used)):
        own, identity = list(map(elements.take, used)), eye_array(len(elements), format="csr")
        meshes = list(map(exact_mesh, own))
        shape = max(mesh.cells for mesh in meshes), max(mesh.powers for mesh in meshes)
        series = (pad(pieces(axis), *shape).reshape(-1, len(axis)) for axis in own)
        matrix = block_diag([csr_array(s) @ identity[at] for s, at in zip(series, used)], "csr")
        found.append(AxisTables(matrix, (len(own), *shape), _locator(meshes, dtype)))
    return found


def _locator(meshes: list[Mesh], dtype: np.dtype) -> Locator:
    """By bisection, which is the same for all meshes."""
    edges = _stacked(*(mesh.breaks[1:] for mesh in meshes), fill=1)
    centres, slopes = _stacked(*(m.centres for m in meshes)), (1 / m.radii for m in meshes)
    parts = [centres.astype(dtype), (centres - centres.astype(dtype)).astype(dtype)]
    search = Search(None, rounded_up(np.where(edges < 1, edges, np.inf), dtype))
    return Locator(search, tuple(parts[: 1 + parts[1].any()]), _stacked(*slopes).astype(dtype))
