"""Other ways to approximate a function on the unit square, each tuned against the true error.

A peer yields the settings with which it meets the tolerance; the benchmark takes the smallest.
The tuning, which its users could not do, is not counted in its samples or its time.
"""

import itertools
import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.fft import dctn
from scipy.interpolate import RectBivariateSpline, make_interp_spline

from experiments.report import timed
from tests.support.battery import Case, graded_rule, relative_error

SIZES = (33, 65, 129, 257, 513, 1025, 2049)  # of sample grids
BAOBZI_CALLS = 500_000  # it calls Python for each sample, and has no limit of its own


class Entry(NamedTuple):
    terms: int
    bytes: int  # 8 for each term or knot, and 4 for the index of a term in a sparse set
    samples: int
    seconds: float


Entries = Iterator[Entry]


class Judge:
    """The battery's error rule, with the function's values computed once."""

    def __init__(self, case: Case, tol: float) -> None:
        (self.x, u), (self.y, v) = (graded_rule(rough, 61) for rough in case.rough)
        self.case, self.tol, self.weights = case, tol, np.outer(u, v)
        self.exact = self.sample(self.x, self.y)
        self.norm = np.sqrt(np.sum(self.weights * self.exact**2))

    def sample(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.case.f(*np.meshgrid(x, y, indexing="ij"))

    def error(self, values: np.ndarray) -> float:
        return float(np.sqrt(np.sum(self.weights * (values - self.exact) ** 2)) / self.norm)

    def passes(self, values: np.ndarray) -> bool:
        return self.error(values) <= self.tol

    def fewest(self, coefficients: np.ndarray, across: np.ndarray, along: np.ndarray) -> int | None:
        """How many of the largest terms of a tensor basis, given at the rule's points, will do."""
        if not self.passes(across @ coefficients @ along.T):
            return None
        norms = [np.sqrt(self.weights.sum(1 - n) @ b**2) for n, b in enumerate((across, along))]
        sizes = np.abs(coefficients) * np.outer(*norms)
        cuts = np.sort(sizes, axis=None)[::-1]
        return 1 + first(
            len(cuts), lambda n: self.passes(across @ (coefficients * (sizes >= cuts[n])) @ along.T)
        )


def first(end: int, holds: Callable[[int], bool]) -> int:
    return bisect_left(range(end), True, key=holds)


def clustered(n: int) -> np.ndarray:
    return np.sin(np.linspace(0, np.pi / 2, n)) ** 2


@cache
def chebyshev_series(judge: Judge, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    t = (1 + np.cos(np.pi * (np.arange(n) + 0.5) / n)) / 2
    series, seconds = timed(lambda: dctn(judge.sample(t, t)) / n**2)
    series[0] /= 2
    series[:, 0] /= 2
    return series, chebvander(2 * judge.x - 1, n - 1), chebvander(2 * judge.y - 1, n - 1), seconds


def chebyshev(judge: Judge) -> Entries:
    """The largest coefficients of a tensor Chebyshev series."""
    for n in SIZES:
        series, across, along, seconds = chebyshev_series(judge, n)
        if terms := judge.fewest(series, across, along):
            yield Entry(terms, 12 * terms, n * n, seconds)


def low_rank(judge: Judge) -> Entries:
    """Chebfun2's format, by an SVD. Its samples are those of a cross approximation of that size."""
    for n in SIZES:
        series, across, along, seconds = chebyshev_series(judge, n)
        if judge.passes(across @ series @ along.T):
            break
    else:
        return
    (u, s, vt), more = timed(partial(np.linalg.svd, series))

    def passes(rank: int, rows: int, columns: int) -> bool:
        left = across[:, :rows] @ u[:rows, :rank] * s[:rank]
        return judge.passes(left @ (vt[:rank, :columns] @ along.T[:columns]))

    def entry(rank: int) -> Entry:
        both = first(n, lambda k: passes(rank, k, k))
        columns = first(both, lambda k: passes(rank, both, k))
        terms = rank * (columns + first(both, lambda k: passes(rank, k, columns)))
        return Entry(terms, 8 * terms, 2 * rank * n, seconds + more)

    least = first(n, lambda rank: passes(rank, n, n))
    yield from map(entry, (least, least + 1))


def fitpack(judge: Judge) -> Entries:
    """SciPy's quintic smoothing splines, which place their own knots."""
    for nx, ny in [(257, 257), (769, 769), (8193, 33), (33, 8193)]:
        x, y = clustered(nx), clustered(ny)
        values, sampling = timed(partial(judge.sample, x, y))
        fit = partial(RectBivariateSpline, x, y, values, kx=5, ky=5)
        if not judge.passes(fit()(judge.x, judge.y)):
            continue
        smoothing = values.size * (judge.tol * judge.norm) ** 2
        for _ in range(4):
            try:
                with warnings.catch_warnings(action="ignore"):
                    spline, seconds = timed(partial(fit, s=smoothing))
            except ValueError:  # it gives up on a small s
                break
            miss, terms = (
                judge.error(spline(judge.x, judge.y)) / judge.tol,
                len(spline.get_coeffs()),
            )
            if miss <= 1:
                knots = sum(map(len, spline.get_knots()))
                yield Entry(terms, 8 * (terms + knots), values.size, sampling + seconds)
            smoothing *= np.clip((0.95 / miss) ** 2, 0.01, 100)
        return


def interpax(judge: Judge) -> Entries:
    """Its bicubic interpolation, which stores three derivatives beside each value."""
    from interpax import Interpolator2D

    grid = [t.ravel() for t in np.meshgrid(judge.x, judge.y, indexing="ij")]
    for n in SIZES[:-1]:
        for t in (np.linspace(0, 1, n), clustered(n)):
            if judge.passes(RectBivariateSpline(t, t, judge.sample(t, t))(judge.x, judge.y)):

                def build(t: np.ndarray = t) -> Callable:
                    return Interpolator2D(t, t, judge.sample(t, t), "cubic2")

                if judge.passes(np.reshape(build()(*grid), judge.exact.shape)):
                    yield Entry(n * n, 32 * n * n, n * n, timed(build)[1])
                    return


def wavelets(judge: Judge) -> Entries:
    """The largest coefficients of PyWavelets' separable transform, read by quintic splines."""
    import pywt

    for name, n in itertools.product(("bior4.4", "bior6.8"), (512, 2048)):
        t, options = np.linspace(0, 1, n), {"wavelet": name, "mode": "antireflect"}
        result, seconds = timed(lambda t=t, o=options: pywt.fswavedecn(judge.sample(t, t), **o))
        unit = np.eye(len(result.coeffs))
        basis = pywt.waverec([unit[part] for part in result.coeff_slices[0]], axis=0, **options)
        spline = make_interp_spline(t, basis[:n], 5)
        if terms := judge.fewest(result.coeffs, spline(judge.x), spline(judge.y)):
            yield Entry(terms, 12 * terms, n * n, seconds)


def baobzi_tree(case: Case, order: int, tol: float, split: int = 1) -> tuple[Callable | None, int]:
    """A tree, or None if it takes too many samples, and their number."""
    from baobzi import Baobzi

    half = np.full(2, 0.5005)  # on the exact square it takes a symmetric function for resolved
    calls = itertools.count()

    def sample(point: list[float]) -> float:  # a constant makes it stop
        return case.f(point[0], point[1]) if next(calls) < BAOBZI_CALLS else 1.0

    tree, samples = Baobzi(sample, 2, order, half, half, tol, split_multi_eval=split), next(calls)
    return tree if samples <= BAOBZI_CALLS else None, samples


def baobzi_setting(case: Case, order: int, tol: float) -> float | None:
    """The loosest of its own tolerances with which the true error is within ours."""
    for setting in 2.0 ** -np.arange(4, 50, 2):
        if not (tree := baobzi_tree(case, order, setting)[0]):
            break
        if relative_error(case, lambda *p, t=tree: t(np.stack(p, -1)).reshape(p[0].shape)) <= tol:
            return setting
    return None


def baobzi(judge: Judge) -> Entries:
    """It samples each box of its quadtree once, which tells the number of leaves."""
    for order in (8, 12):
        if setting := baobzi_setting(judge.case, order, judge.tol):
            (_, samples), seconds = timed(partial(baobzi_tree, judge.case, order, setting))
            terms = (3 * samples + order**2) // 4
            yield Entry(terms, 8 * terms, samples, seconds)


def tasmanian(judge: Judge) -> Entries:
    """Local polynomial sparse grids, refined and then pruned by their L2-scaled surpluses."""
    from Tasmanian import SparseGrid

    points = np.stack(np.meshgrid(judge.x, judge.y, indexing="ij"), -1).reshape(-1, 2)

    def scales(grid: SparseGrid) -> np.ndarray:
        return np.sqrt(grid.getHierarchicalSupport().prod(axis=1, keepdims=True))

    def build(threshold: float, limits: list[int]) -> SparseGrid:
        grid = SparseGrid()
        grid.makeLocalPolynomialGrid(2, 1, 2, -1, "localp", limits)
        grid.setDomainTransform(np.array([[0.0, 1.0]] * 2))
        while grid.getNumNeeded() and grid.getNumLoaded() < 30_000:
            grid.loadNeededValues(judge.case.f(*grid.getNeededPoints().T)[:, None])
            grid.setSurplusRefinement(threshold, 0, "classic", llfScaleCorrection=scales(grid))
        grid.clearRefinement()
        return grid

    def passes(grid: SparseGrid, terms: int) -> bool:
        pruned = SparseGrid()
        pruned.copyGrid(grid)
        pruned.removePointsByHierarchicalCoefficient(0.0, 0, scales(grid), terms)
        return judge.passes(pruned.evaluateBatch(points).reshape(judge.exact.shape))

    rough = [bool(places) for places in judge.case.rough]  # it crashes past a level sum of 31
    limits = {(True, False): [24, 7], (False, True): [7, 24]}.get(tuple(rough), [15, 16])
    for threshold in judge.tol / np.array([10, 100]):
        grid, seconds = timed(partial(build, threshold, limits))
        if (samples := grid.getNumLoaded()) < 30_000 and passes(grid, samples):
            percent = 1 + first(
                100, lambda p, g=grid, n=samples: passes(g, n * (p + 1) // 100 or 1)
            )
            terms = samples * percent // 100
            yield Entry(terms, 12 * terms, samples, seconds)
            return


# The name in the tables: the peer, and the module that it needs.
PEERS = {
    "Chebyshev": (chebyshev, "scipy"),
    "Low rank": (low_rank, "scipy"),
    "SciPy": (fitpack, "scipy"),
    "interpax": (interpax, "interpax"),
    "PyWavelets": (wavelets, "pywt"),
    "baobzi": (baobzi, "baobzi"),
    "Tasmanian": (tasmanian, "Tasmanian"),
}
