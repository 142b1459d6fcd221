"""Continuous piecewise polynomials on one axis, in a basis that diagonalises the operator."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from numpy.polynomial import legendre as series
from scipy.special import roots_jacobi

from jaxquark.axis.quadrature import legendre, legendre_slopes
from jaxquark.axis.system import Measure
from jaxquark.sampling.cells import DEGREE


class Modes(NamedTuple):
    """The lines 1 - t and t, and then functions that are zero at both ends.

    Those are orthogonal both in their values and in their slopes. Values and slopes are given by
    their coordinates in the orthonormal Legendre bases of the cells.
    """

    values: Float[Any, "coordinates n"]
    slopes: Float[Any, "coordinates n"]
    interpolation: Float[Any, "n nodes"]  # the coefficients from the values at `nodes`

    def seen_by(self, measure: Measure) -> Any:
        return self.slopes if measure is Measure.SLOPES else self.values


def nodes(breaks: np.ndarray) -> np.ndarray:
    """The Gauss-Lobatto points of all cells, with each break once."""
    return np.append(breaks[:-1, None] + np.diff(breaks)[:, None] * _lobatto()[:-1], 1)


def modes(breaks: np.ndarray) -> Modes:
    """The modes of a dyadic mesh."""
    return _modes(tuple(breaks))


@lru_cache(2)  # an axis often keeps its mesh, or has that of the other
def _modes(points: tuple[float, ...]) -> Modes:
    breaks = np.array(points)
    values, slopes = _hierarchical(breaks)
    # The slopes are orthonormal, so an SVD of the values finds the modes. With the largest columns
    # first it keeps the digits of the narrowest modes, which a Gram matrix would lose.
    order = 2 + np.argsort(-np.linalg.norm(values[:, 2:], axis=0), kind="stable")
    r = scipy.linalg.qr(values[:, order], mode="r", check_finite=False)[0][: len(order)]
    _, sizes, rotation = scipy.linalg.svd(r, check_finite=False)
    sizes = np.maximum(sizes, np.diff(breaks).min() / DEGREE**3)  # rounding can make them zero
    values, slopes = (
        np.c_[matrix[:, :2], matrix[:, order] @ rotation.T / np.sqrt(sizes)]
        for matrix in (values, slopes)
    )
    interpolation = np.zeros((values.shape[1],) * 2)
    interpolation[0, 0] = interpolation[1, -1] = 1
    for cell, width in enumerate(np.diff(breaks)):
        local = slopes[(DEGREE + 1) * cell :][: DEGREE + 1, 2:] * sizes / np.sqrt(width)
        interpolation[2:, DEGREE * cell :][:, : DEGREE + 1] += local.T @ _differentiation()
    return Modes(values, slopes, interpolation)


def _hierarchical(breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and slopes of the lines, a hat for each inner break, and the cells' bubbles."""
    widths, inner = np.diff(breaks), breaks[1:-1]
    ticks = (inner * 2**60).astype(np.int64)
    radius = (ticks & -ticks) / 2**60  # the hat at k/2^j, with k odd, reaches 1/2^j far
    hats = np.maximum(radius - np.abs(breaks[:, None] - inner), 0) / np.sqrt(2 * radius)
    at_breaks = np.c_[1 - breaks, breaks, hats]
    rises, roots = np.diff(at_breaks, axis=0), np.sqrt(widths)[:, None]
    lines = np.zeros((2, len(widths), DEGREE + 1, len(breaks)))
    lines[0, :, 0] = (at_breaks[:-1] + rises / 2) * roots
    lines[0, :, 1] = rises * roots / np.sqrt(12)
    lines[1, :, 0] = rises / roots
    slopes = np.eye(DEGREE + 1)[:, 1:-1]
    norms = np.sqrt(2 * np.arange(DEGREE + 1) + 1)[:, None]
    values = series.legint(slopes * norms, lbnd=-1, scl=0.5)[:-1] / norms
    bubbles = np.kron(np.diag(widths), values), np.kron(np.eye(len(widths)), slopes)
    values, slopes = (np.c_[a.reshape(len(b), -1), b] for a, b in zip(lines, bubbles))
    return values, slopes


@cache
def _lobatto() -> np.ndarray:
    return np.r_[0, (roots_jacobi(DEGREE - 1, 1, 1)[0] + 1) / 2, 1]


@cache
def _differentiation() -> np.ndarray:
    """From values at the Lobatto points to the coordinates of the slope."""
    return legendre_slopes(DEGREE) @ np.linalg.inv(legendre(_lobatto(), DEGREE))
