"""A proxy as a short sum of products, so that each axis can be expanded on its own."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float

from jaxquark._util.arrays import along, unfold
from jaxquark.axis.quadrature import legendre, unit_gauss
from jaxquark.fitting.proxy import DEGREE, Proxy

FIRST_RANK, MAX_RANK = 48, 384
SPARE = 10  # random directions beyond the rank, which make sure that none is missed


class Piecewise(NamedTuple):
    """Functions of one variable, in the orthonormal Legendre bases of the cells between breaks."""

    breaks: np.ndarray
    coefficients: Float[np.ndarray, "cells degrees functions"]

    def __call__(self, t: np.ndarray) -> Float[np.ndarray, "m functions"]:
        cells = np.searchsorted(self.breaks[1:-1], t, side="right")
        width = np.diff(self.breaks)[cells]
        basis = legendre((t - self.breaks[cells]) / width, DEGREE) / np.sqrt(width)[:, None]
        size = (len(t), (DEGREE + 1) * (len(self.breaks) - 1))
        matrix = scipy.sparse.bsr_array((basis[:, None], cells, np.arange(len(t) + 1)), size)
        return matrix @ self.coefficients.reshape(size[1], -1)


class Panels(NamedTuple):
    """Polynomials on dyadic panels, as a proxy holds them."""

    low: np.ndarray
    width: np.ndarray
    coefficients: np.ndarray


class Separated(NamedTuple):
    """Σ core[a, b] u_a(x) v_b(y), with orthonormal u and v: a higher-order SVD."""

    factors: tuple[Piecewise, ...]
    core: Float[np.ndarray, "*ranks channels"]

    def strengths(self, axis: int) -> np.ndarray:
        """The singular values that belong to the functions of an axis."""
        return np.linalg.norm(unfold(self.core, axis), axis=1)


def separate(proxy: Proxy | Panels, accuracy: float) -> Separated:
    """A randomised SVD with the given error. Complex outputs become pairs of real channels."""
    panels = np.ascontiguousarray(proxy.coefficients).view(float)
    axes = range(proxy.low.shape[1])
    breaks, lifts = zip(*(common_cells(proxy.low[:, a], proxy.width[:, a]) for a in axes))
    rank, random = FIRST_RANK, np.random.default_rng(0)
    while True:
        bases = [_range(panels, lifts, axis, rank, random) for axis in axes]
        core = _core(panels, [_on_panels(lift, basis) for lift, basis in zip(lifts, bases)])
        vectors, values = zip(*(_left_singular(core, axis) for axis in axes))
        ranks = [
            int(np.sum(np.cumsum(s[::-1] ** 2) > accuracy**2 / len(axes))) or 1 for s in values
        ]
        if max(ranks) <= rank - SPARE or rank >= MAX_RANK:
            break
        rank *= 2
    factors = []
    for axis in axes:
        rotation = vectors[axis][:, : ranks[axis]]
        core = along(rotation.T, core, axis)
        functions = (bases[axis] @ rotation).reshape(-1, DEGREE + 1, ranks[axis])
        factors.append(Piecewise(breaks[axis], functions))
    return Separated(tuple(factors), core)


def restriction(low: np.ndarray, width: np.ndarray) -> Float[np.ndarray, "parts fine coarse"]:
    """From a polynomial's coefficients on the unit interval to those on parts of it."""
    t, w = unit_gauss(DEGREE + 1)
    coarse = legendre(low[:, None] + width[:, None] * t, DEGREE) * np.sqrt(width)[:, None, None]
    return (legendre(t, DEGREE).T * w) @ coarse


def common_cells(low: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, scipy.sparse.sparray]:
    """All panels' edges along an axis, and the map from the panels' bases to the cells' bases."""
    breaks = np.union1d(low, low + width)
    first, end = np.searchsorted(breaks, [low, low + width])
    panel = np.repeat(np.arange(len(low)), end - first)
    starts = np.r_[0, np.cumsum(end - first)]
    cell = first[panel] + np.arange(len(panel)) - starts[panel]
    parts = np.stack([breaks[cell] - low[panel], np.diff(breaks)[cell]]) / width[panel]
    distinct, which = np.unique(parts, axis=1, return_inverse=True)
    blocks = restriction(*distinct)[which] * np.sqrt(width[panel])[:, None, None]
    size = ((DEGREE + 1) * len(low), (DEGREE + 1) * (len(breaks) - 1))
    return breaks, scipy.sparse.bsr_array((blocks.swapaxes(1, 2), cell, starts), size).T


def _on_panels(lift: scipy.sparse.sparray, functions: np.ndarray) -> np.ndarray:
    return (lift.T @ functions).reshape(-1, DEGREE + 1, functions.shape[1])


def _range(
    panels: np.ndarray, lifts: tuple, axis: int, rank: int, random: np.random.Generator
) -> np.ndarray:
    """An orthonormal basis for random combinations of the function's slices along an axis."""
    panels = np.moveaxis(panels, axis + 1, 1)
    slices = np.zeros((len(panels), DEGREE + 1, rank))
    others = [lift for other, lift in enumerate(lifts) if other != axis]
    probes = [_on_panels(lift, random.normal(size=(lift.shape[0], rank))) for lift in others]
    for channel in np.moveaxis(panels, -1, 0):
        slices += random.normal(size=rank) * (channel @ probes[0] if probes else channel[..., None])
    return scipy.linalg.qr(lifts[axis] @ slices.reshape(-1, rank), mode="economic")[0]


def _core(panels: np.ndarray, bases: list[np.ndarray]) -> np.ndarray:
    first = bases[0].reshape(-1, bases[0].shape[-1]).T
    if len(bases) == 1:
        return first @ panels.reshape(first.shape[1], -1)
    channels = np.moveaxis(panels, -1, 0)
    return np.stack([first @ (c @ bases[1]).reshape(first.shape[1], -1) for c in channels], axis=-1)


def _left_singular(core: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.svd(unfold(core, axis), full_matrices=False)[:2]
