"""Polynomials on the cells of a mesh, and their projection on other intervals.

Coefficients belong to the Legendre polynomials that are orthonormal on each cell. Points within a
cell are never formed on the unit interval, where rounding would move them near its upper end.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxquark._util.arrays import runs
from jaxquark.axis.quadrature import legendre, legendre_slopes, unit_gauss

Series = Float[np.ndarray, "cells degrees functions"]


def overlaps(
    breaks: np.ndarray, low: np.ndarray, width: np.ndarray
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Each pair of an interval and a cell of the mesh that overlap, by interval."""
    first = np.searchsorted(breaks, low, side="right") - 1
    return runs(np.searchsorted(breaks, low + width) - first, first)


def restriction(
    low: np.ndarray, width: np.ndarray, degree: int
) -> Float[np.ndarray, "parts fine coarse"]:
    """From a polynomial's coefficients on the unit interval to those on parts of it."""
    t, w = unit_gauss(degree + 1)
    coarse = legendre(low[:, None] + width[:, None] * t, degree) * np.sqrt(width)[:, None, None]
    return (legendre(t, degree).T * w) @ coarse


def project(
    breaks: np.ndarray,
    series: Series,
    low: np.ndarray,
    width: np.ndarray,
    degree: int,
    derivative: int = 0,
    density: np.ndarray | None = None,
) -> tuple[Series, Float[np.ndarray, " intervals"]]:
    """The L2 projections on polynomials of a degree on some intervals, which may overlap.

    Also returns the squared L2 norm of the error on each interval, or that of its derivative.
    A `density` on the cells weights those norms, but not the projections.
    """
    interval, cell = overlaps(breaks, low, width)
    start = np.maximum(low[interval], breaks[cell])
    size = np.minimum((low + width)[interval], breaks[cell + 1]) - start
    t, w = unit_gauss(max(series.shape[1], degree + 1))

    def weighted_basis(low: np.ndarray, width: np.ndarray, degree: int) -> np.ndarray:
        """At the Gauss points of each overlap, times the roots of their weights."""
        local = ((start - low) / width)[:, None] + (size / width)[:, None] * t
        return legendre(local, degree) * np.sqrt(np.outer(size / width, w))[..., None]

    own = weighted_basis(breaks[cell], np.diff(breaks)[cell], series.shape[1] - 1)
    basis = weighted_basis(low[interval], width[interval], degree)
    firsts, values = np.searchsorted(interval, np.arange(len(low))), own @ series[cell]
    fits = found = np.add.reduceat(basis.swapaxes(1, 2) @ values, firsts)
    if derivative:
        slopes = legendre_slopes(series.shape[1] - 1) @ series[cell]
        values = own @ slopes / np.diff(breaks)[cell, None, None]
        found = legendre_slopes(degree) @ fits / width[:, None, None]
    values -= basis @ found[interval]
    errors_sq = np.einsum("pqn,pqn->p", values, values) * (1 if density is None else density[cell])
    return fits, np.add.reduceat(errors_sq, firsts)
