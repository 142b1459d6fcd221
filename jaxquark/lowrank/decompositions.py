"""The Tucker and tensor-train decompositions, in which each axis can be treated on its own."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxquark._util.arrays import along, pad, real_columns, unfold
from jaxquark.lowrank.cores import Core, advance, right_orthogonal, stacked
from jaxquark.poly.series import CellSeries, Points, tensor_cells

FIRST_RANK, MAX_RANK = 48, 384
OVERSAMPLING = 10  # random directions beyond the rank, which make sure that none is missed
CHUNK = 4096  # points that are evaluated at a time, for one channel

CHUNK_FLOATS = 2**19  # of the products that are formed at a time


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


class Train(NamedTuple):
    """Π_k Σ_i cores[k][:, i] u_ki(x_k), a product of matrices: an extended tensor train.

    Any factors and cores can be evaluated. `of` makes the canonical form that the singular values
    need: the u are orthonormal, all cores but the last have orthonormal columns, and each index
    counts singular vectors, the most important first.
    """

    factors: tuple[CellSeries, ...]
    cores: tuple[Core, ...]

    @classmethod
    def of(cls, factors: Sequence[CellSeries], cores: Sequence[Core], accuracy: float) -> "Train":
        """Orthonormalise any functions and cores, and round to an L2 error of `accuracy`."""
        bases, triangles = zip(*(np.linalg.qr(factor.matrix) for factor in factors))
        orthonormal = tuple(map(CellSeries.with_coefficients, factors, bases))
        train = cls(orthonormal, tuple(along(r, core, 1) for r, core in zip(triangles, cores)))
        return train._rounded(accuracy)._rounded(0)  # each cut disturbs the singular vectors before

    @classmethod
    def from_tucker(cls, f: LowRank) -> "Train":
        """With two axes, a higher-order SVD is a canonical train whose first core is trivial."""
        is_curve = len(f.factors) == 1
        return cls(f.factors, (f.core[None],) if is_curve else (np.eye(len(f.core))[None], f.core))

    @classmethod
    def total(cls, trains: Sequence["Train"]) -> "Train":
        """The sum, whose ranks add up."""
        if len(trains) == 1:
            return trains[0]
        factors = []
        for own in zip(*(train.factors for train in trains)):
            mesh = np.unique(np.concatenate([u.meshes[0] for u in own]))
            series = [u.on_mesh(mesh).coefficients for u in own]
            series = [pad(s, len(s), max(s.shape[1] for s in series)) for s in series]
            factors.append(CellSeries(*tensor_cells([mesh]), np.concatenate(series, axis=2)))
        return cls(tuple(factors), tuple(stacked(*(train.cores for train in trains))))

    @classmethod
    def constant(cls, values: Float[np.ndarray, " channels"], axes: int) -> "Train":
        one = CellSeries.on_meshes([np.arange(2.0)], np.ones((1, 1)))
        return cls((one,) * axes, (*[np.ones((1, 1, 1))] * (axes - 1), values[None, None]))

    def times(self, factors: Any) -> "Train":
        """With a factor for all channels, or one for each."""
        return Train(self.factors, (*self.cores[:-1], self.cores[-1] * factors))

    def to_tucker(self) -> LowRank:
        """The same functions, with the product of the cores."""
        return LowRank(self.factors, reduce(partial(np.tensordot, axes=1), self.cores)[0])

    def with_ranks(self) -> "Train":
        """The zero function gets ranks of one, in place of none."""
        if all(core.size for core in self.cores):
            return self
        factors = (f.with_coefficients(np.ones((len(f.matrix), 1))) for f in self.factors)
        last = np.zeros((1, 1, self.cores[-1].shape[2]))
        return Train(tuple(factors), (*(np.zeros((1, 1, 1)) for _ in self.cores[1:]), last))

    def weighted(self, densities: Sequence[np.ndarray], accuracy: float) -> "Train":
        """The same decomposition for a mean square that has a density on each factor's cells."""
        roots = list(map(np.sqrt, densities))
        train = Train.of(list(map(CellSeries.scaled, self.factors, roots)), self.cores, accuracy)
        factors = (f.scaled(1 / root) for f, root in zip(train.factors, roots))
        return Train(tuple(factors), train.cores)

    @property
    def norm(self) -> float:
        """Of the canonical form, in the mean square that it was made for."""
        return float(np.linalg.norm(self.cores[-1]))

    def root_mean_square(self) -> float:
        """Of any factors and cores, from their Gram matrices."""
        gram = np.ones((1, 1))
        for factor, core in zip(self.factors, self.cores):
            weighted = factor.matrix.T @ factor.matrix @ np.tensordot(gram, core, 1)
            gram = np.tensordot(core, weighted, ([0, 1], [0, 1]))
        return float(np.sqrt(max(np.trace(gram), 0)))

    def derivative(self, axis: int) -> "Train":
        factors = (f.derivative(0) if n == axis else f for n, f in enumerate(self.factors))
        return Train(tuple(factors), self.cores)

    def split_values(self, axis: int) -> np.ndarray:
        """The singular values of the split after an axis. After the last they are ones."""
        squares = np.ones(self.cores[-1].shape[2])
        for core in self.cores[:axis:-1]:
            squares = np.sum(core**2, axis=1) @ squares
        return np.sqrt(squares)

    def centre(self, axis: int) -> Core:
        """The core of an axis when all others are orthogonal: its entries are coordinates."""
        return self.cores[axis] * self.split_values(axis)

    def singular_values(self, axis: int) -> np.ndarray:
        """Those that belong to the functions of an axis."""
        return np.linalg.norm(unfold(self.centre(axis), 1), axis=1)

    def __call__(self, t: Points) -> Float[np.ndarray, "m channels"]:
        """The values, or with fewer cores than axes, the row vectors that those leave."""
        widest = max(core.shape[1] * core.shape[2] ** (len(core) > 1) for core in self.cores)
        step, parts = max(CHUNK_FLOATS // (widest + 1), 64), []
        for chunk in np.split(t, range(step, len(t), step)):
            state = np.ones((len(chunk), 1))
            for factor, core, x in zip(self.factors, self.cores, chunk.T):
                state = advance(state, factor(x[:, None]), core)
            parts.append(state)
        return np.concatenate(parts)

    def _rounded(self, accuracy: float) -> "Train":
        """TT-SVD, with an SVD of each axis's functions on the way. The factors are orthonormal."""
        cores, factors = right_orthogonal(self.cores), []
        spare_sq, cuts = accuracy**2, 2 * len(cores) - 1

        def leading(matrix: np.ndarray) -> np.ndarray:
            """Left singular vectors, within an equal share of the error that is left."""
            nonlocal spare_sq, cuts
            vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
            rank = np.sum(np.cumsum(values[::-1] ** 2) > spare_sq / cuts) or 1
            spare_sq, cuts = max(spare_sq - np.sum(values[rank:] ** 2), 0), cuts - 1
            return vectors[:, :rank]

        for axis, factor in enumerate(self.factors):
            vectors = leading(unfold(cores[axis], 1))
            factors.append(factor.with_coefficients(factor.matrix @ vectors))
            cores[axis] = core = along(vectors.T, cores[axis], 1)
            if axis + 1 < len(cores):
                vectors = leading(matrix := core.reshape(-1, core.shape[2]))
                cores[axis] = vectors.reshape(*core.shape[:2], -1)
                cores[axis + 1] = np.tensordot(vectors.T @ matrix, cores[axis + 1], 1)
        return Train(tuple(factors), tuple(cores))
