"""Traceable least squares on a subset of the products of the axes' elements.

With each axis factored as QR, the coefficients C have the coordinates Rx C Ryᵀ in an orthonormal
basis. A solver finds the C on the subset whose coordinates are nearest to given ones. It also
whitens: a step of length one in its variables changes the function by about one in norm.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact, Int

from jaxquark._util.arrays import check_memory, einsum, matmul
from jaxquark._util.host import eager_float64
from jaxquark.linalg.kronecker import Positions

Coordinates = Inexact[Array, "*elements"]
Vector = Inexact[Array, " terms"]

# Entries of the matrix that `Direct` factors. The first takes seconds and holds about 2,500 terms;
# the second takes minutes and gigabytes, and is the last resort.
CHEAP, AFFORDABLE = 2e7, 3e8
# `Rows` converges if its whitening stretches a random step by no more than this. The terms of a
# fit give under 30, and the nearly dependent terms of a sum of fits give millions.
MAX_STRETCH = 300
QR_COPIES = 5  # of its matrix, which `damped_qr` and its caller hold at one time
FEWER_TERMS = "Use fewer terms: truncate the approximant, or build it with a larger tol."


def damped_qr(matrix: np.ndarray, damping: float) -> tuple[np.ndarray, np.ndarray]:
    """Factor by QR with Tikhonov damping: damping·I goes below the matrix, but not into Q."""
    stacked = np.r_[matrix, damping * np.eye(matrix.shape[1])]
    basis, r_factor = scipy.linalg.qr(stacked, mode="economic", check_finite=False)
    return basis[: len(matrix)], r_factor


class Direct(NamedTuple):
    """The exact solution, from one QR factorisation of all terms."""

    reached: tuple[Int[Any, " reached"], ...]  # the coordinates that some term has
    basis: Float[Any, "reached terms"]
    r_factor: Float[Any, "terms terms"]

    def solve(self, coordinates: Coordinates, steps: int) -> Vector:
        return self.unwhiten(matmul(coordinates[self.reached], self.basis))

    def unwhiten(self, white: Vector) -> Vector:
        return solve_triangular(self.r_factor, white)


class Rows(NamedTuple):
    """For many terms: block back substitution, from the last row of C to the first.

    That sweep is exact for a function in the span. For others its error can be a hundred times the
    least, so conjugate gradients follow it. Rows are padded to one width.
    """

    across: Float[Any, "rows rows"]  # Rx with its columns divided by its diagonal
    bases: Float[Any, "rows columns width"]
    r_factors: Float[Any, "rows width width"]
    slots: tuple[Int[Any, " terms"], ...]  # each term's row, and its place in that row

    def solve(self, coordinates: Coordinates, steps: int) -> Vector:
        white = einsum("ijk,ij->ik", self.bases, coordinates)[self.slots]
        fitted, transposed = jax.vjp(self.coordinates, white)

        def correlate(target: Coordinates) -> Vector:
            return transposed(target)[0]

        correction, _ = jax.scipy.sparse.linalg.cg(
            lambda step: correlate(self.coordinates(step)),
            correlate(coordinates - fitted),
            tol=float(jnp.finfo(white.dtype).eps) ** 0.5,
            maxiter=steps,
        )
        return self.unwhiten(white + correction)

    def unwhiten(self, white: Vector) -> Vector:
        own = self._sweep(white)[0]
        return solve_triangular(self.r_factors, own[..., None])[..., 0][self.slots]

    def coordinates(self, white: Vector) -> Coordinates:
        return self._sweep(white)[1]

    def _sweep(self, white: Vector) -> tuple[Array, Coordinates]:
        """What each row adds to the rows below it, in its own basis; and the sums."""

        def step(fitted: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
            index, shares, basis, wanted = row
            inherited = matmul(shares, fitted)
            own = wanted - matmul(inherited, basis)
            added = matmul(basis, own)
            return fitted.at[index].set(added), (own, inherited + added)

        rows, columns, width = self.bases.shape
        padded = jnp.zeros((rows, width), white.dtype).at[self.slots].set(white)
        inputs = jnp.arange(rows), self.across, self.bases, padded
        return jax.lax.scan(step, jnp.zeros((rows, columns), white.dtype), inputs, reverse=True)[1]


def solver(r_factors: list[np.ndarray], positions: Positions, damping: float) -> Direct | Rows:
    """Choose `Direct` if it is cheap, or if `Rows` would not converge. Arrays are float64."""
    reached = _staircase(tuple(map(len, r_factors)), positions)
    entries = (len(reached[0]) + len(positions[0])) * len(positions[0])
    if len(r_factors) > 1 and entries > CHEAP:
        rows = _rows(*r_factors, positions=positions)
        if _stretch(rows) <= MAX_STRETCH:
            return rows
        if entries > AFFORDABLE:
            raise ValueError(
                f"These {len(positions[0])} terms are too many and too nearly dependent to fit on, "
                f"as those of a sum can be. Get better ones from approximate(a, a.domain)."
            )
    check_memory(QR_COPIES * entries, f"Factoring {len(positions[0]):,} terms", FEWER_TERMS)
    factors = (r[np.ix_(at, terms)] for r, at, terms in zip(r_factors, reached, positions))
    return Direct(reached, *damped_qr(reduce(np.multiply, factors), damping))


def _staircase(shape: tuple[int, ...], positions: Positions) -> Positions:
    """The factors are triangular, so a term has coordinates only up to its own position."""
    mask = np.zeros(shape, bool)
    mask[positions] = True
    for axis in range(mask.ndim):
        mask = np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)
    return np.nonzero(mask)


def _rows(*factors: np.ndarray, positions: Positions) -> Rows:
    (across, along), (row, column) = factors, positions
    width, place = np.bincount(row).max(), np.zeros_like(row)
    floats = 2 * len(across) * (len(along) + width) * width  # each is copied once
    check_memory(floats, f"Factoring {len(row):,} terms", FEWER_TERMS)
    bases = np.zeros((len(across), len(along), width))
    r_factors = np.tile(np.eye(width), (len(across), 1, 1))
    for i in range(len(across)):
        terms = np.flatnonzero(row == i)
        place[terms], n = np.arange(len(terms)), len(terms)
        bases[i, :, :n], r_factors[i, :n, :n] = np.linalg.qr(across[i, i] * along[:, column[terms]])
    return Rows(across / np.diag(across), bases, r_factors, (row, place))


def _stretch(rows: Rows) -> float:
    step = np.random.default_rng(0).normal(size=len(rows.slots[0]))
    with eager_float64():
        change = np.asarray(jax.jit(Rows.coordinates)(rows, step))
    return float(scipy.linalg.norm(change.ravel(), check_finite=False) / np.linalg.norm(step))
