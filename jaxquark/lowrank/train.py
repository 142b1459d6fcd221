"""The tensor-train decomposition of a function, in which each axis can be treated on its own."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import along, unfold
from jaxquark.lowrank.cores import Core, advance, right_orthogonal
from jaxquark.lowrank.series import CellSeries, Points
from jaxquark.lowrank.tucker import LowRank

CHUNK_FLOATS = 2**19  # of the products that are formed at a time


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
