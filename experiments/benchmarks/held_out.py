"""Errors on held-out samples of real data, beside SciPy's best method for the job.

    python -m experiments.benchmarks.held_out [data set ...]

Series and sites have one sample in five held out. A grid keeps every second row and column. Errors
are root mean squares over all splits, and times are CPU seconds for one split. A series
gets the better of a smoothing spline and a thin-plate RBFInterpolator.
"""

import sys
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from scipy.interpolate import RBFInterpolator, RectBivariateSpline, make_smoothing_spline
from threadpoolctl import threadpool_limits

import jaxquark as jq
from experiments.benchmarks.real_data import GRIDS, SCATTERED
from experiments.report import geometric_mean, print_table, timed

FOLDS = 5
SPLITS = {400: 10, 3000: 5, 20_000: 2, np.inf: 1}  # by the most samples
SMOOTHINGS = np.r_[0, np.logspace(-4, 3, 15)]  # for points whose mean spacing is about 1
NEIGHBOURS, DIRECT = 50, 2000  # RBFInterpolator takes so many, beyond so many samples
GRID_TOL = 1e-6

Split = tuple  # a call for our predictions, one for each of SciPy's, and the true values


def smoothing_spline(points: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Its smoothing is chosen by generalised cross-validation, within a range that needs units."""
    x, which, counts = np.unique(points, return_inverse=True, return_counts=True)
    means, step = np.bincount(which.ravel(), values) / counts, np.diff(x).mean()
    return make_smoothing_spline(x / step, means, counts)(at[:, 0] / step)


def thin_plate(points: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """On standardised coordinates, with its smoothing chosen by cross-validation."""
    scale = len(points) ** (1 / points.shape[1]) / (12**0.5 * points.std(axis=0))
    points, fold = points * scale, np.arange(len(points)) % FOLDS
    rbf = partial(RBFInterpolator, neighbors=NEIGHBOURS if len(points) > DIRECT else None)

    def error_sq(smoothing: float) -> float:
        total = 0.0
        for n in range(FOLDS if len(points) < DIRECT // 2 else 1):
            held = np.flatnonzero(fold == n)[:DIRECT]
            fit = rbf(np.delete(points, held, 0), np.delete(values, held), smoothing=smoothing)
            total += np.sum((fit(points[held]) - values[held]) ** 2)
        return total

    has_copies = len(np.unique(points, axis=0)) < len(points)
    return rbf(points, values, smoothing=min(SMOOTHINGS[int(has_copies) :], key=error_sq))(
        at * scale
    )


def scattered_splits(name: str, sizes: list[int]) -> Iterator[Split]:
    points, values = SCATTERED[name]()
    domain = np.c_[points.min(axis=0), points.max(axis=0)]
    peers = (thin_plate, smoothing_spline) if points.shape[1] == 1 else (thin_plate,)

    def ours(points: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        a = jq.fit_scattered(points, values, domain=domain)
        sizes.append(a.size)
        return a(*at.T)

    for split in range(next(n for most, n in SPLITS.items() if len(values) <= most)):
        held = (
            np.random.default_rng(split // FOLDS).permutation(len(values)) % FOLDS == split % FOLDS
        )
        arguments = points[~held], values[~held], points[held]
        yield (
            partial(ours, *arguments),
            *(partial(peer, *arguments) for peer in peers),
            values[held],
        )


def grid_splits(name: str, sizes: list[int]) -> Iterator[Split]:
    def ours(x: np.ndarray, y: np.ndarray, coarse: np.ndarray, held: np.ndarray) -> np.ndarray:
        a = jq.fit_grid((x[::2], y[::2]), coarse, tol=GRID_TOL)
        sizes.append(a.size)
        return np.asarray(a.on_grid(x, y))[held]

    def bicubic(x: np.ndarray, y: np.ndarray, coarse: np.ndarray, held: np.ndarray) -> np.ndarray:
        return RectBivariateSpline(x[::2], y[::2], coarse)(x, y)[held]

    for first in 0, 1:
        values = GRIDS[name]().astype(float)[first:, first:]
        x, y = (np.arange(n - 1 + n % 2) for n in values.shape)
        values, held = values[: len(x), : len(y)], (x[:, None] | y) % 2 == 1
        arguments = x, y, values[::2, ::2], held
        yield partial(ours, *arguments), partial(bicubic, *arguments), values[held]


def row(name: str) -> list:
    sizes: list[int] = []
    splits, count = (
        (grid_splits, GRIDS[name]().size)
        if name in GRIDS
        else (scattered_splits, len(SCATTERED[name]()[1]))
    )
    squares, seconds = [], []
    for *methods, truth in splits(name, sizes):
        predictions, times = zip(*map(timed, methods))
        squares.append(np.mean((np.array(predictions) - truth) ** 2, axis=1))
        seconds.append(times)
    errors, times = np.sqrt(np.mean(squares, axis=0)), np.median(seconds, axis=0)
    both = [0, 1 + errors[1:].argmin()]
    (ours, theirs), costs = errors[both].tolist(), [int(np.median(sizes)), *times[both].tolist()]
    return [name, count, len(squares), ours, theirs, f"{ours / theirs:.3f}", *costs]


def main(names: list[str]) -> None:
    ratios = []

    def rows() -> Iterator[list]:
        for cells in map(row, names or [*SCATTERED, *GRIDS]):
            ratios.append(float(cells[5]))
            yield cells

    errors = ["Held-out error", "SciPy's", "Ratio"]
    print_table(["Data", "Samples", "Splits", *errors, "Terms", "Seconds", "SciPy's"], rows())
    print(f"\nGeometric mean of the ratios: {geometric_mean(ratios):.3f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with threadpool_limits(1):
        main(sys.argv[1:])
