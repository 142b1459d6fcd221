"""Few terms for a sum of two Kronecker products, by a sweep in the modes of the second axis.

A generalised SVD diagonalises both factors of the second axis at once. Each of its modes then has a
triangular factor of its own on the first axis, and back substitution runs as in `sweep`. Modes
whose ratios of singular values are near each other share that factor. This changes the norm a
little, but not the best coefficients, and the exact error decides.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxquark._util.arrays import along, norms_sq, unfold
from jaxquark.linalg.kronecker import KroneckerProblem, Part, Subset
from jaxquark.linalg.least_squares import Factor, r_factor
from jaxquark.linalg.stepwise import Goal
from jaxquark.linalg.sweep import TINY, first_penalty, fit_row, search_penalty, spendable

BIN = 4.0  # ratios within this factor share a triangular factor
REORDERINGS = 3  # together they save about a sixth of the terms


def modal_selection(problem: KroneckerProblem, goal: Goal) -> Subset:
    """Few terms for a problem of two parts, by sweeps in mode coordinates.

    The sweep needs the most important elements first. Forward selection gives a first order, and
    trial sweeps then move up the elements that have the most terms.
    """
    first, second = problem.parts
    orders = [_forward_order(second, 0), _forward_order(first, 1)]
    form = ModalForm.of(first, second)
    floor_sq = problem.errors_sq(form.solve()).sum()
    budget = spendable(goal.error_sq, floor_sq)
    for _ in range(REORDERINGS):
        form = form.ordered(*orders)
        used = form.sweep(first_penalty(form.coordinates, budget, goal.max_columns)).any(axis=-1)
        counts = used.sum(axis=1), used.sum(axis=0)
        orders = [o[np.argsort(-n[o], kind="stable")] for o, n in zip(orders, counts)]
    form = form.ordered(*orders)

    def sweep(penalty: float) -> tuple[np.ndarray, float]:
        coefficients = form.sweep(penalty)
        return coefficients, max(problem.errors_sq(coefficients).sum() - floor_sq, 0)

    return search_penalty(sweep, form.coordinates, budget, goal.max_columns)


def least_error_sq(problem: KroneckerProblem) -> float:
    """That of the best coefficients of all products, which must serve all parts at once."""
    paired = problem.paired()
    return float(paired.errors_sq(ModalForm.of(*paired.parts).solve()).sum())


class ModalForm(NamedTuple):
    """The squared error Σ ‖coordinates[:, k] - weights[k] · across[bins[k]] C modes[k]‖² of C.

    The sum is over the modes k. It is within a factor √BIN of what C adds to the least error.
    """

    across: list[Float[np.ndarray, "rows rows"]]  # an upper triangular factor for each bin
    bins: np.ndarray
    weights: Float[np.ndarray, " modes"]
    modes: Float[np.ndarray, "modes columns"]
    coordinates: Float[np.ndarray, "rows modes channels"]
    rows: np.ndarray  # the element of the first axis that each row of C stands for
    columns: np.ndarray  # and that of the second

    @classmethod
    def of(cls, first: Part, second: Part) -> "ModalForm":
        """Diagonalise the second axis, and factor the first for each bin of modes."""
        (x1, y1), (x2, y2) = first.r_factors, second.r_factors
        # Small sines lose their digits. With this balance they matter little beside the cosines.
        ratios = np.sqrt(norms_sq(x1.T) / norms_sq(x2.T))
        balance = min(ratios[ratios > 0], default=1.0)  # a constant has no slope
        roots = first.weight**0.5, second.weight**0.5
        left, right, modes = _generalised_svd(roots[0] * balance * y1, roots[1] * y2)
        cosines, sines = (np.sqrt(norms_sq(u.T) + TINY) for u in (left, right))
        loads = [
            root * along(u.T, part.coordinates, 1)
            for root, u, part in zip(roots, (left, right), (first, second))
        ]
        levels, bins = np.unique(np.round(np.emath.logn(BIN, sines / cosines)), return_inverse=True)
        sines /= BIN ** levels[bins]
        across, coordinates = [], np.empty_like(first.coordinates)
        for number, ratio in enumerate(BIN**levels):
            q, r = np.linalg.qr(np.r_[x1 / balance, ratio * x2])
            own, (upper, lower) = bins == number, np.split(q, 2)
            # In the coordinates of q, one eigenbasis solves the normal equations of all its modes.
            shares, basis = np.linalg.eigh(upper.T @ upper)
            load = along(upper.T, loads[0][:, own], 0) + along(lower.T / ratio, loads[1][:, own], 0)
            squares = np.outer(shares, cosines[own] ** 2) + np.outer(1 - shares, sines[own] ** 2)
            coordinates[:, own] = along(basis, along(basis.T, load, 0) / squares[..., None], 0)
            across.append(r)
        weights, places = np.sqrt(cosines * sines), map(np.arange, coordinates.shape[:2])
        return cls(across, bins, weights, modes, coordinates * weights[:, None], *places)

    def ordered(self, rows: np.ndarray, columns: np.ndarray) -> "ModalForm":
        """The same problem with the elements of the axes in these orders."""
        across, coordinates = [], np.empty_like(self.coordinates)
        for own, factor in self._factors():
            r, rotated, _ = factor.take(np.argsort(self.rows)[rows])
            coordinates[:, own] = rotated.reshape(len(r), own.sum(), -1)
            across.append(r)
        modes = self.modes[:, np.argsort(self.columns)[columns]]
        return ModalForm(across, self.bins, self.weights, modes, coordinates, rows, columns)

    def solve(self) -> Float[np.ndarray, "rows columns channels"]:
        """The best coefficients of all products."""
        fitted = np.empty_like(self.coordinates)
        for own, factor in self._factors():
            fitted[:, own] = factor.solve().reshape(len(fitted), own.sum(), -1)
        solved = np.linalg.solve(self.modes, unfold(fitted / self.weights[:, None], 1))
        return self._unordered(solved.reshape(len(solved), len(fitted), -1).swapaxes(0, 1))

    def sweep(self, term_penalty: float) -> Float[np.ndarray, "rows columns channels"]:
        """Sparse coefficients, by back substitution with a penalised fit of each row."""
        coefficients, fitted = np.zeros((2, *self.coordinates.shape))
        for i in reversed(range(len(fitted))):
            line = np.array([r[i, i:] for r in self.across])[self.bins] * self.weights[:, None]
            row = self.coordinates[i] - np.einsum("kj,jkc->kc", line[:, 1:], fitted[i + 1 :])
            if np.sum(row**2) > term_penalty:
                r, row, _ = Factor.of(line[:, :1] * self.modes, row)
                coefficients[i] = fit_row(r, row, term_penalty)
                fitted[i] = self.modes @ coefficients[i]
        return self._unordered(coefficients)

    def _factors(self) -> list[tuple[np.ndarray, Factor]]:
        """For each bin, the mask of its modes and their problem on the first axis."""
        masks = [self.bins == number for number in range(len(self.across))]
        targets = [unfold(self.coordinates[:, own], 0) for own in masks]
        return [(own, Factor(r, t, t[:0])) for own, r, t in zip(masks, self.across, targets)]

    def _unordered(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[np.ix_(np.argsort(self.rows), np.argsort(self.columns))]


def _generalised_svd(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, V and W with a = UW and b = VW, where UᵀU and VᵀV are diagonal and sum to the identity.

    Columns of a may be smaller than those of b by more than the precision. They keep their digits
    if the QR takes them first, with b on top, and the SVD takes them last.
    """
    order = np.argsort(-norms_sq(b.T) / norms_sq(a.T), kind="stable")
    q, r = np.linalg.qr(np.r_[b, a][:, order])
    q, r = q[:, ::-1], r[::-1, np.argsort(order)]
    u, cosines, rotation = scipy.linalg.svd(q[len(b) :], lapack_driver="gesvd")
    return u * cosines, q[: len(b)] @ rotation.T, rotation @ r


def _forward_order(part: Part, axis: int) -> np.ndarray:
    """The elements of an axis in the order in which forward selection takes them for one part.

    With so many targets, the jitted `forward_selection` would take far longer to compile than this.
    """
    vectors, left = part.r_factors[axis].T, list(range(part.coordinates.shape[axis]))
    products, order = vectors @ r_factor(unfold(part.coordinates, axis).T).T, []
    while left:
        squares = norms_sq(vectors) + TINY
        best = int(np.argmax(norms_sq(products) / squares))
        shares = vectors @ vectors[best] / squares[best]
        vectors, products = (
            np.delete(a - np.outer(shares, a[best]), best, 0) for a in (vectors, products)
        )
        order.append(left.pop(best))
    return np.array(order)
