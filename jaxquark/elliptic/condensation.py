"""A direct solver for the Galerkin system: static condensation, and sparse LU on the cells' edges.

It works in the Lagrange basis, which loses digits on very narrow cells, so it only preconditions.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from jaxquark._util.arrays import transform
from jaxquark.domain.norm import Measure
from jaxquark.elliptic.form import Form, values
from jaxquark.elliptic.modes import POINTS, EndWeights, at_nodes, cell_nodes, lagrange
from jaxquark.elliptic.system import Coordinates, ModalSystem

SHIFT = 1e-6  # a reaction, relative to the least diffusion, that fixes a free mean


class Condensation:
    """The factors of the matrix. A call applies its inverse to modal coordinates."""

    def __init__(
        self, system: ModalSystem, widths: Sequence[np.ndarray], ends: Sequence[EndWeights]
    ) -> None:
        form, axes = system.form, len(widths)
        if system.floats.any():
            least = min(form.diffusion(axis).min() for axis in range(axes))
            form = form.plus(values(axes), SHIFT * least)
        numbers = [_unknowns(len(w), weights) for w, weights in zip(widths, ends)]
        self._scales, self._to_modes = system.scales, []
        for w, basis, own in zip(widths, system.axes, numbers):
            first = np.unique(own, return_index=True)[1][int(own.min() < 0) :]
            self._to_modes.append(np.linalg.inv(at_nodes(w, basis)[first]))
        places, self._size = _places(numbers), system.scales.size
        is_inner = np.pad(np.ones((POINTS - 2,) * axes, bool), 1).ravel()
        inner, outer = np.flatnonzero(is_inner), np.flatnonzero(~is_inner)
        self._inner, self._outer = places[:, inner], places[:, outer]

        def condensed(matrices: np.ndarray) -> tuple[np.ndarray, ...]:
            inverse = np.linalg.inv(matrices[:, inner[:, None], inner])
            lower = matrices[:, outer[:, None], inner]
            upper = inverse @ matrices[:, inner[:, None], outer]
            return inverse, lower, upper, matrices[:, outer[:, None], outer] - lower @ upper

        strips = [condensed(_cell_matrices(form, widths, n)) for n in range(len(widths[0]))]
        self._inverse, self._lower, self._upper, schur = map(np.concatenate, zip(*strips))
        rows, columns = np.broadcast_arrays(self._outer[:, :, None], self._outer[:, None])
        entries = schur.ravel(), (rows.ravel(), columns.ravel())
        self._edges = np.setdiff1d(self._outer, self._size)
        matrix = scipy.sparse.csc_array(entries, (self._size + 1,) * 2)[self._edges][:, self._edges]
        self._lu = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def __call__(self, residual: Coordinates) -> Coordinates:
        load = transform([t.T for t in self._to_modes], residual / self._scales)
        load = np.pad(load.reshape(self._size, -1), ((0, 1), (0, 0)))  # Dirichlet nodes go last
        u, inside = np.zeros_like(load), self._inverse @ load[self._inner]
        np.subtract.at(load, self._outer, self._lower @ inside)
        u[self._edges] = self._lu.solve(load[self._edges])
        u[self._inner] = inside - self._upper @ u[self._outer]
        return transform(self._to_modes, u[:-1].reshape(residual.shape)) / self._scales


def _unknowns(cells: int, weights: EndWeights) -> np.ndarray:
    """The number of the unknown at each node of an axis, or -1 where u is given."""
    numbers = np.arange(cell_nodes(cells).max() + 1)
    if weights is None:
        return numbers % numbers[-1]
    numbers -= weights[0] == math.inf
    return np.r_[numbers[:-1], -1] if weights[1] == math.inf else numbers


def _places(numbers: Sequence[np.ndarray]) -> np.ndarray:
    """For each cell, the unknowns at its nodes. Dirichlet nodes get the number after the last."""
    places, is_given, size = np.zeros((1, 1), int), np.zeros((1, 1), bool), 1
    for own in numbers:
        local, count = own[cell_nodes(len(own) // (POINTS - 1))][None, :, None], own.max() + 1
        shape = len(places) * local.shape[1], -1
        places = (places[:, None, :, None] * count + local).reshape(shape)
        is_given, size = (is_given[:, None, :, None] | (local < 0)).reshape(shape), size * count
    return np.where(is_given, size, places)


def _cell_matrices(form: Form, widths: Sequence[np.ndarray], strip: int) -> np.ndarray:
    """The form on the Lagrange polynomials of the cells in one strip, by sum factorisation."""
    total = np.zeros(())
    for (test, trial), c in form.coefficients.items():
        x, *others = map(_products, widths, test, trial)
        points = np.arange(strip * x.shape[1], (strip + 1) * x.shape[1])
        array = x[strip].T @ c.take(points, axis=0, mode="wrap").reshape(len(points), -1)
        for y in others:  # a constant, or a pair of ends, is repeated for each cell
            lines = array.take(range(len(y) * y.shape[1]), axis=1, mode="wrap")
            array = lines.reshape(len(array), len(y), -1).swapaxes(0, 1) @ y
        total = total + array
    if len(widths) == 1:
        return total.reshape(1, POINTS, POINTS)
    return total.reshape(-1, *[POINTS] * 4).swapaxes(2, 3).reshape(-1, POINTS**2, POINTS**2)


def _products(widths: np.ndarray, test: Measure, trial: Measure) -> np.ndarray:
    """For each cell and point, the products of two of its Lagrange polynomials."""
    products = _local(widths, test)[..., None] * _local(widths, trial)[:, :, None]
    return products.reshape(len(widths), -1, POINTS**2)


def _local(widths: np.ndarray, measure: Measure) -> np.ndarray:
    """What a measure finds in each cell's Lagrange polynomials. Only the outer cells have ends."""
    if measure is not Measure.ENDS:
        return lagrange()[measure] * widths[:, None, None] ** (0.5 - measure.derivative)
    ends = np.zeros((len(widths), 2, POINTS))
    ends[0, 0, 0] = ends[-1, 1, -1] = 1
    return ends
