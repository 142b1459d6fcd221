"""Hats and bubbles: the local basis of the continuous piecewise polynomials.

They span the same functions as the quarks of order 2. On one cell, with u from -1 to 1, the
*shapes* are the ramps (1 - u)/2 and (1 + u)/2, and then the bubbles P(p - 2) - P(p) of the Legendre
polynomials, so that shape p has the degree p from 1 on. A hat is two ramps that meet at its peak.
"""

from functools import cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import leg2poly, legvander
from scipy.special import comb

from jaxquark.frame.indices import Kind, Rows
from jaxquark.frame.parameters import as_entries, as_places

# The start, the peak and the end of elements on the unit interval. A bubble's peak is NaN.
Supports = Float[np.ndarray, "*n 3"]


def supports(rows: Rows) -> Supports:
    """Those of hats and bubbles."""
    places = as_places(rows[..., :3])
    bubbles = np.where([False, True, False], np.nan, places[..., [1, 1, 2]])
    return np.where(rows[..., 3:] == Kind.HAT, places, bubbles)


def rows_of(places: Supports, degrees: np.ndarray) -> Rows:
    """The inverse of `supports`, given the degrees of the bubbles."""
    is_bubble = np.isnan(places[..., 1])
    start, peak, end = np.moveaxis(as_entries(np.nan_to_num(places)), -1, 0)
    first, second = np.where(is_bubble, degrees, start), np.where(is_bubble, start, peak)
    return np.stack([first, second, end, np.where(is_bubble, Kind.BUBBLE, Kind.HAT)], axis=-1)


@cache
def to_legendre(count: int) -> Float[np.ndarray, "degrees shapes"]:
    """The first shapes in the Legendre polynomials with P(1) = 1."""
    series = np.eye(count, k=2) - np.eye(count)
    series[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    return series


@cache
def to_powers(count: int) -> Float[np.ndarray, "powers shapes"]:
    """The same in the powers of u."""
    columns = (leg2poly(column) for column in to_legendre(count).T)
    return np.transpose([np.pad(column, (0, count - len(column))) for column in columns])


def shapes(t: np.ndarray, count: int) -> Float[np.ndarray, "*t shapes"]:
    """Their values at points of a cell, which runs from 0 to 1."""
    return legvander(2 * t - 1, count - 1) @ to_legendre(count)


@cache
def peaks(count: int) -> Float[np.ndarray, " shapes"]:
    """Their largest moduli."""
    return abs(shapes(np.linspace(0, 1, 1001), count)).max(axis=0)


def on_parts(
    places: Supports, low: np.ndarray, high: np.ndarray, count: int
) -> Float[np.ndarray, "n shapes degrees"]:
    """Elements in the shapes of intervals on which they are polynomials.

    Each bubble has the column of its degree, and a hat the column 1.
    """
    start, peak, end = places.T
    matrices, is_hat = np.zeros((len(low), count, count)), ~np.isnan(peak)
    foot, ends = np.c_[np.where(low < peak, start, end)][is_hat], np.c_[low, high][is_hat]
    matrices[is_hat, :2, 1] = (ends - foot) / (peak[is_hat, None] - foot)
    is_whole = ~is_hat & (low == start) & (high == end)
    matrices[is_whole, 2:, 2:] = np.eye(count - 2)
    part = ~is_hat & ~is_whole
    first, last = ((t[part] - start[part]) / (end - start)[part] for t in (low, high))
    matrices[part, :, 2:] = _restricted(first + last - 1, last - first, count)[..., 2:]
    matrices[part, :2] *= np.stack([first > 0, last < 1], 1)[
        ..., None
    ]  # bubbles are zero at their ends
    return matrices


def shifted_powers(
    centre: np.ndarray, radius: np.ndarray, count: int
) -> Float[np.ndarray, "n count count"]:
    """Column n holds the coefficients of (centre + radius · u)ⁿ, by the binomial theorem."""
    k, n = np.indices((count, count))
    centres, radii = (np.vander(x, count, increasing=True) for x in (centre, radius))
    return comb(n, k) * centres[:, np.maximum(n - k, 0)] * radii[:, :, None]


def _restricted(centre: np.ndarray, radius: np.ndarray, count: int) -> np.ndarray:
    """Through power series, so that high degrees on a tiny part are tiny and not rounding noise."""
    return from_powers(count) @ shifted_powers(centre, radius, count) @ to_powers(count)


@cache
def from_powers(count: int) -> Float[np.ndarray, "shapes powers"]:
    inverse = np.linalg.inv(to_powers(count))
    return np.r_[inverse[:2], np.triu(inverse, 0)[2:]]
