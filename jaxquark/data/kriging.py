"""Gaussian-process regression. Many samples are cut into tiles, whose fits are blended."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from jaxquark._util.arrays import tensor_grid
from jaxquark.data.covariance import Covariance
from jaxquark.data.samples import Model, Scatter, boxes

WHOLE = 1500  # samples that make one tile
CORES = (64, 256)  # the most samples in the box of a tile: from `MANY` samples on, and below
MANY = 200_000
OVERLAP = 0.1  # share of a box's side by which its tile reaches beyond it
PROBES, NEAREST = 5, 40  # places along each side of a tile, and the samples near each that join it
CHUNK = 2**16  # covariances that are formed at a time


class _Tile(NamedTuple):
    corners: np.ndarray
    members: np.ndarray
    coefficients: np.ndarray


def krige(data: Scatter, covariance: Covariance) -> Model:
    """The posterior mean. Its leave-one-out residuals come from the inverse covariance matrix."""
    rest, plane = covariance.detrended(data)
    residuals, precisions, tiles = np.zeros_like(data.values), np.zeros(data.size), []
    noises = np.zeros(data.size)
    for corners, core, members in _tiles(data, covariance):
        own, local = rest.take(members), covariance
        while (lower := local.factor(own)) is None:
            local = local._replace(noise=10 * local.noise)
        inverse = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        coefficients = inverse.T @ (inverse @ own.values)
        precisions[core] = np.sum(inverse[:, : len(core)] ** 2, axis=0)
        residuals[core], noises[core] = coefficients[: len(core)], local.noise / data.weights[core]
        tiles.append(_Tile(corners, members, coefficients))

    def on_grid(lines: Sequence[np.ndarray]) -> np.ndarray:
        sums = np.zeros((*map(len, lines), data.values.shape[1]))
        totals = np.zeros((*sums.shape[:-1], 1))
        for corners, members, coefficients in tiles:
            window, tapers = zip(*map(_taper, lines, corners.T))
            points = tensor_grid([line[own] for line, own in zip(lines, window)])
            parts = np.array_split(points, len(points) * len(members) // CHUNK + 1)
            values = [
                covariance.between(part, data.points[members]) @ coefficients for part in parts
            ]
            values = np.concatenate(values) + covariance.trend(points) @ plane
            taper = reduce(np.multiply.outer, tapers)[..., None]
            sums[window] += taper * values.reshape(sums[window].shape)
            totals[window] += taper
        return sums / totals

    misses, leverages = residuals / precisions[:, None], (1 - noises * precisions).clip(0, 1)
    error = data.rms(misses * np.sqrt(leverages)[:, None])
    fitted = data.values - residuals * noises[:, None]
    return Model(on_grid, fitted, data.values - misses, error, data.per_side)


def _tiles(data: Scatter, covariance: Covariance) -> Iterator[tuple[np.ndarray, ...]]:
    """The corners of each, the samples in its box, and those followed by their neighbours."""
    most = WHOLE if data.size <= WHOLE else CORES[data.size < MANY]
    tree = KDTree(covariance.embedded(data.points), balanced_tree=False)
    for corners, core in boxes(data.points, most, covariance.lengths):
        corners = corners + np.outer([-OVERLAP, OVERLAP], corners[1] - corners[0])
        probes = tensor_grid([np.linspace(low, high, PROBES) for low, high in corners.clip(0, 1).T])
        near = tree.query(covariance.embedded(probes), min(NEAREST, data.size))[1]
        yield corners, core, np.r_[core, np.setdiff1d(near, core)]


def _taper(line: np.ndarray, ends: np.ndarray) -> tuple[slice, np.ndarray]:
    """The points between the ends, and weights that rise smoothly from each end."""
    window = slice(*np.searchsorted(line, ends[0] + np.array([0, ends[1] - ends[0]])))
    inward = np.minimum(line[window] - ends[0], ends[1] - line[window]) / (ends[1] - ends[0])
    return window, np.sin(np.pi / 2 * np.minimum(inward / (2 * OVERLAP), 1)) ** 2
