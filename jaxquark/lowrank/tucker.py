"""The Tucker decomposition of a function, in which each axis can be treated on its own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxquark._util.arrays import along, unfold
from jaxquark._util.channels import real_columns
from jaxquark.lowrank.series import CellSeries, Points

FIRST_RANK, MAX_RANK = 48, 384
OVERSAMPLING = 10  # random directions beyond the rank, which make sure that none is missed
CHUNK = 4096  # points that are evaluated at a time, for one channel


class LowRank(NamedTuple):
    """Σ core[a, b] u_a(x) v_b(y), with orthonormal u and v: a higher-order SVD."""

    factors: tuple[CellSeries, ...]
    core: Float[np.ndarray, "*ranks channels"]

    @classmethod
    def of(cls, factors: Sequence[CellSeries], core: np.ndarray, accuracy: float) -> "LowRank":
        """Orthonormalise any functions of each axis, and truncate to an L2 error of `accuracy`."""
        orthonormal = []
        for axis, factor in enumerate(factors):
            span = np.linalg.qr(unfold(core, axis))[0]  # few columns if there are few slices
            basis, r = scipy.linalg.qr(factor.matrix @ span, mode="economic")
            orthonormal.append(factor.with_coefficients(basis))
            core = along(r @ span.T, core, axis)
        return cls(tuple(orthonormal), core).truncated(accuracy)

    def divided(self, divisors: Sequence[np.ndarray]) -> "LowRank":
        factors = (f.scaled(1 / divisor) for f, divisor in zip(self.factors, divisors))
        return LowRank(tuple(factors), self.core)

    def truncated(self, accuracy: float) -> "LowRank":
        """The truncated higher-order SVD with an L2 error of at most `accuracy`."""
        factors, core = [], self.core
        for axis, factor in enumerate(self.factors):
            vectors, values, _ = np.linalg.svd(unfold(core, axis), full_matrices=False)
            rank = np.sum(np.cumsum(values[::-1] ** 2) > accuracy**2 / len(self.factors)) or 1
            factors.append(factor.with_coefficients(factor.matrix @ vectors[:, :rank]))
            core = along(vectors[:, :rank].T, core, axis)
        return LowRank(tuple(factors), core)

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.core))

    def singular_values(self, axis: int) -> np.ndarray:
        """Those that belong to the functions of an axis."""
        return np.linalg.norm(unfold(self.core, axis), axis=1)

    def __call__(self, t: Points) -> Float[np.ndarray, "m channels"]:
        return contract([lambda x, f=f: f(x[:, None]) for f in self.factors], self.core, t)


def contract(functions: Sequence[Callable], core: np.ndarray, t: Points) -> np.ndarray:
    """Σ core[a, b] u_a(x) v_b(y) at scattered points, given the functions of each axis."""
    step, parts = max(CHUNK // core.shape[-1], 256), []
    for chunk in np.split(t, range(step, len(t), step)):
        first, *others = (function(x) for function, x in zip(functions, chunk.T))
        values = np.tensordot(first, core, 1)
        for matrix in others:
            values = np.einsum("mi,mi...->m...", matrix, values)
        parts.append(values)
    return np.concatenate(parts)


def compress(f: CellSeries, accuracy: float) -> LowRank:
    """A randomised SVD with an L2 error of `accuracy`. Complex outputs become pairs of channels."""
    if f.axes > 2:
        raise NotImplementedError(f"compress takes one or two axes; got {f.axes}.")
    cells = np.moveaxis(real_columns(f.coefficients), -1, 0)
    cells = cells.reshape(*cells.shape[:3], -1)  # a matrix for each channel and cell
    maps = [f.to_mesh(axis, mesh) for axis, mesh in enumerate(f.meshes)]
    rank, random = FIRST_RANK, np.random.default_rng(0)

    def on_cells(axis: int, functions: np.ndarray) -> np.ndarray:
        return (maps[axis].T @ functions).reshape(len(f), -1, functions.shape[1])

    def find_range(axis: int) -> np.ndarray:
        """An orthonormal basis for random combinations of the slices along an axis."""
        probes = np.ones((1, rank))
        if f.axes == 2:
            probes = on_cells(1 - axis, random.normal(size=(maps[1 - axis].shape[0], rank)))
        slices = sum(random.normal(size=rank) * (c.swapaxes(1, axis + 1) @ probes) for c in cells)
        return scipy.linalg.qr(maps[axis] @ np.reshape(slices, (-1, rank)), mode="economic")[0]

    while True:
        bases = [find_range(axis) for axis in range(f.axes)]
        first, *second = (on_cells(axis, basis) for axis, basis in enumerate(bases))
        inner = [c @ second[0] if second else c[..., 0] for c in cells]
        core = np.stack([np.tensordot(first, c, ([0, 1], [0, 1])) for c in inner], axis=-1)
        factors = tuple(CellSeries.on_meshes([mesh], b) for mesh, b in zip(f.meshes, bases))
        result = LowRank(factors, core).truncated(accuracy)
        if max(result.core.shape[:-1]) <= rank - OVERSAMPLING or rank >= MAX_RANK:
            return result
        rank *= 2
