"""Evaluation at a million random points on one core, beside SciPy, interpax and baobzi.

    python -m experiments.benchmarks.evaluation_speed [function ...]
    python -m experiments.benchmarks.evaluation_speed --memory    # ten million points; needs Linux

Each peer gets the smallest grid, or the loosest setting, that meets the tolerance, and its fastest
way to evaluate. "SciPy, coarse" has 32 × 32 knots whatever its error, as a bound on what a better
choice of knots could gain. Peers that are not installed are left out. Times are CPU times, the best
of a few warm runs that take turns.
"""

import math
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
from scipy.interpolate import NdBSpline, RectBivariateSpline
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import jaxquark as jq
from experiments.peers.surfaces import baobzi_setting, baobzi_tree
from experiments.report import peak_megabytes, print_table, use_one_core
from tests.support.battery import BATTERY, Case, relative_error

TOL, POINTS, REPEATS = 1e-6, 10**6, 3
FUNCTIONS = list(BATTERY)[:10]
GRID_SIZES = (32, 45, 64, 91, 128, 181, 256, 362, 512, 724, 1024)
BAOBZI_ORDER = 6  # its lowest, and its fastest
RATES = ["table", "call", "SciPy", "SciPy, coarse", "interpax", "baobzi"]
RATIOS = [
    ("table", "SciPy"),
    ("table", "interpax"),
    ("table", "baobzi"),
    ("call", "SciPy"),
    ("call", "SciPy, coarse"),
    ("table", "table with gradient"),
    ("call", "call with gradient"),
]

CALL = jax.jit(lambda f, x, y: f(x, y))
WITH_GRADIENT = jax.jit(lambda f, x, y: jax.vmap(jax.value_and_grad(f, (0, 1)))(x, y))

Runs = Iterator[tuple[str, Callable[[], object]]]


def ours(case: Case, points: np.ndarray) -> Runs:
    a, (x, y) = jq.approximate(case.f, case.domain, tol=TOL), jax.device_put(list(points.T))
    table = a.tabulate()
    if relative_error(case, table) > 1.1 * TOL:
        print(f"The table misses the tolerance: {table}", file=sys.stderr)
    yield "call", partial(a, x, y)
    yield "call with gradient", partial(WITH_GRADIENT, a, x, y)
    yield "table", partial(CALL, table, x, y)
    yield "table with gradient", partial(WITH_GRADIENT, table, x, y)


def splines(case: Case, points: np.ndarray) -> Runs:
    """Bicubic splines on even or Chebyshev grids; on the largest grid if none is fine enough."""
    even = (np.linspace(0, 1, n) for n in GRID_SIZES)
    for t in (t for grid in even for t in (np.sin(np.pi / 2 * grid) ** 2, grid)):
        values = case.f(t[:, None], t[None])
        spline = RectBivariateSpline(t, t, values)
        if relative_error(case, lambda x, y, s=spline: s(x[:, 0], y[0])) <= TOL:
            break
    x, y = points.T.copy()
    yield "SciPy", partial(spline.ev, x, y)
    coefficients = spline.get_coeffs().reshape(values.shape)
    yield "SciPy", partial(NdBSpline(spline.get_knots(), coefficients, 3), points)
    coarse = np.linspace(0, 1, GRID_SIZES[0])
    small = RectBivariateSpline(coarse, coarse, case.f(coarse[:, None], coarse[None]))
    yield "SciPy, coarse", partial(small.ev, x, y)
    if find_spec("interpax"):
        from interpax import Interpolator2D

        arguments = Interpolator2D(t, t, values, "cubic2"), *jax.device_put([x, y])
        yield "interpax", partial(CALL, *arguments)


def baobzi(case: Case, points: np.ndarray) -> Runs:
    if find_spec("baobzi") and (setting := baobzi_setting(case, BAOBZI_ORDER, TOL)):
        for split in (0, 1):
            yield "baobzi", partial(baobzi_tree(case, BAOBZI_ORDER, setting, split)[0], points)


def rates(case: Case) -> dict[str, float]:
    """Million points a second."""
    points = np.random.default_rng(0).random((POINTS, 2))
    runs = [run for source in (ours, splines, baobzi) for run in source(case, points)]
    best: dict[str, float] = {}
    for name, run in runs * REPEATS:
        start = time.process_time()
        jax.block_until_ready(run())
        best[name] = max(best.get(name, 0), POINTS / 1e6 / (time.process_time() - start))
    return best


def memory() -> None:
    """How far the peak of the process rises above what it holds with the points in place."""
    a = jq.approximate(BATTERY["peak"].f, BATTERY["peak"].domain, tol=1e-8)
    points = np.random.default_rng(0).random((2, 10 * POINTS))
    x, y = jax.block_until_ready(jax.device_put(list(points)))
    print(f"| {a.size} terms | Seconds, with compilation | MB, with results |\n|---|---|---|")
    before = reset_peak()
    for name, run in {
        "call": lambda a, x, y: a(x, y),
        "call under jit": CALL,
        "call with gradient": WITH_GRADIENT,
        "gradient in the coefficients": jax.jit(jax.grad(lambda a, x, y: a(x, y).sum())),
    }.items():
        reset_peak()
        start = time.process_time()
        jax.block_until_ready(run(a, x, y))
        print(f"| {name} | {time.process_time() - start:.1f} | {peak_megabytes() - before:.0f} |")


def reset_peak() -> float:
    Path("/proc/self/clear_refs").write_text("5")
    return peak_megabytes()


def main(names: list[str]) -> None:
    found = [defaultdict(lambda: math.nan, rates(BATTERY[name])) for name in tqdm(names)]
    print_with_means(names, RATES, [[row[column] for column in RATES] for row in found])
    ratios = [[row[a] / row[b] for a, b in RATIOS] for row in found]
    print_with_means(names, [f"{a} / {b}" for a, b in RATIOS], ratios)


def print_with_means(names: list[str], columns: list[str], rows: list[list[float]]) -> None:
    means = np.exp(np.ma.masked_invalid(np.log(rows)).mean(axis=0)).filled(math.nan)
    labelled = zip([*names, "geometric mean"], np.round([*rows, means], 1).tolist())
    print_table(["Function", *columns], ([name, *row] for name, row in labelled))


if __name__ == "__main__":
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    with threadpool_limits(1):
        if sys.argv[1:] == ["--memory"]:
            memory()
        else:
            main(sys.argv[1:] or FUNCTIONS)
