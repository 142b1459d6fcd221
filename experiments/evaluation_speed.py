"""Evaluation at a million random points on one core, beside SciPy, interpax and baobzi.

    python -m experiments.evaluation_speed [function ...]

Each peer gets the smallest grid, or the loosest setting, that meets the tolerance, and its fastest
way to evaluate. Peers that are not installed are left out. Times are CPU times, the best of a few
warm runs that take turns.
"""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import jax
import numpy as np
from scipy.interpolate import NdBSpline, RectBivariateSpline
from threadpoolctl import threadpool_limits

import jaxquark as jq
from experiments.battery import BATTERY, Case, relative_error

TOL, POINTS, REPEATS = 1e-6, 10**6, 5
FUNCTIONS = list(BATTERY)[:10]
GRID_SIZES = (32, 45, 64, 91, 128, 181, 256, 362, 512, 724, 1024)
BAOBZI_ORDER = 6  # its lowest, and its fastest
RATIOS = [
    ("table", "SciPy"),
    ("table", "interpax"),
    ("table", "baobzi"),
    ("call", "SciPy"),
    ("table", "table with gradient"),
    ("call", "call with gradient"),
]

Runs = Iterator[tuple[str, Callable[[], object]]]


def ours(case: Case, points: np.ndarray) -> Runs:
    a, (x, y) = jq.approximate(case.f, case.domain, tol=TOL), jax.device_put(list(points.T))
    call = jax.jit(lambda f, x, y: f(x, y))
    with_gradient = jax.jit(lambda f, x, y: jax.vmap(jax.value_and_grad(f, (0, 1)))(x, y))
    table = a.tabulate()
    if relative_error(case, table) > 1.1 * TOL:
        print(f"The table misses the tolerance: {table}", file=sys.stderr)
    yield "call", partial(a, x, y)
    yield "call with gradient", partial(with_gradient, a, x, y)
    yield "table", partial(call, table, x, y)
    yield "table with gradient", partial(with_gradient, table, x, y)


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
    if find_spec("interpax"):
        from interpax import Interpolator2D

        arguments = Interpolator2D(t, t, values, "cubic2"), *jax.device_put([x, y])
        yield "interpax", partial(jax.jit(lambda f, x, y: f(x, y)), *arguments)


def baobzi(case: Case, points: np.ndarray) -> Runs:
    if not find_spec("baobzi"):
        return
    from baobzi import Baobzi

    half = np.full(2, 0.5005)  # on the exact square it takes a symmetric function for resolved
    build = partial(Baobzi, lambda p: case.f(p[0], p[1]), 2, BAOBZI_ORDER, half, half)
    for tol in 2.0 ** -np.arange(4, 30):
        tree = build(tol)
        error = relative_error(case, lambda *p, t=tree: t(np.stack(p, -1)).reshape(p[0].shape))
        if error <= TOL:
            yield "baobzi", partial(tree, points)
            yield "baobzi", partial(build(tol, split_multi_eval=0), points)
            return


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


def main(names: list[str]) -> None:
    columns = ["table", "call", "SciPy", "interpax", "baobzi"]
    print("| Function |", " | ".join(columns + [f"{a} / {b}" for a, b in RATIOS]), "|")
    print("|---" * (1 + len(columns) + len(RATIOS)) + "|")
    rows = []
    for name in names:
        found = rates(BATTERY[name])
        ratios = [found[a] / found.get(b, math.nan) for a, b in RATIOS]
        rows.append([found.get(column, math.nan) for column in columns] + ratios)
        print_row(name, rows[-1])
    print_row("geometric mean", np.exp(np.log(rows).mean(axis=0)))


def print_row(name: str, row: list[float]) -> None:
    cells = ("–" if math.isnan(number) else f"{number:.3g}" for number in row)
    print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    with threadpool_limits(1):
        main(sys.argv[1:] or FUNCTIONS)
