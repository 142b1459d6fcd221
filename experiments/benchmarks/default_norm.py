"""The default norm: terms, errors in values and slopes, and the times of builds and products.

    python -m experiments.benchmarks.default_norm [section ...]

Times are the best CPU times of a few warm runs that take turns, on one core. treeweave builds from
the same Python function at its own tolerance of 1e-6. It is left out if it is not installed.
"""

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import combinations

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxquark as jq
from experiments.report import geometric_mean, in_new_process, print_table, timed, use_one_core
from tests.support import battery_slopes
from tests.support.battery import BATTERY, Case, largest_error
from tests.support.local_rule import local_error

REPEATS = 7
TIMED = ["corner", "lshape", "kink", "cone", "peak", "franke", "ridge"]
WAYS = {"Default": {}, '`norm="max"`': {"norm": "max"}, "Frugal": {"sampling": "frugal"}}
PLANAR = [name for name, case in BATTERY.items() if len(case.rough) == 2]


def best_times(*runs: Callable[[], object]) -> list[float]:
    """In milliseconds."""
    return np.min([[1e3 * timed(run)[1] for run in runs] for _ in range(REPEATS)], axis=0).tolist()


def with_means(rows: list[list]) -> list[list]:
    return [*rows, ["geometric mean", *map(geometric_mean, list(zip(*rows))[1:])]]


def sizes_row(name: str) -> list:
    case = BATTERY[name]
    a, b, c = (jq.approximate(case.f, norm=norm) for norm in (None, "max", "L2"))
    errors = 1e6 * local_error(case, a), 1e6 * largest_error(case, b)
    return [name, a.size, errors[0], a.samples, b.size, errors[1], b.samples, c.size]


def sizes() -> Iterator:
    own = ["True error / tol", "Samples"]
    yield "At 1e-06", "Terms", *own, '`"max"`: terms', *own, '`"L2"`: terms'
    yield from with_means(list(map(sizes_row, PLANAR)))
    yield from (sizes_row(name) for name in BATTERY if name not in PLANAR)


def slope_errors(name: str, **options: str) -> list[float]:
    case = battery_slopes.SLOPES[name]
    a = jq.approximate(lambda x, y: case.f(x, y, np), **options)
    return battery_slopes.errors(case, lambda x, y, orders: a.derivative(*orders)(x, y))


def slopes() -> Iterator:
    yield "Value, slope, curvature", *WAYS
    for name in battery_slopes.SLOPES:
        found = (slope_errors(name, **options) for options in WAYS.values())
        yield name, *(", ".join(f"{error:.1e}" for error in errors) for errors in found)


def treeweave_build(case: Case) -> Callable[[], object]:
    import treeweave

    low, high = map(list, zip(*case.domain))
    return partial(treeweave.fit, lambda x: case.f(*x), low, high, 1e-6, tol_kind="absolute_max")


def cold_build(name: str) -> dict:
    return {"seconds": timed(partial(jq.approximate, BATTERY[name].f))[1]}


def builds() -> Iterator:
    yield "Milliseconds", "Default", '`"max"`', '`"L2"`', "treeweave", "Over the default", "Cold"
    rows = []
    for name in TIMED:
        runs = [partial(jq.approximate, BATTERY[name].f, norm=n) for n in (None, "max", "L2")]
        runs += [treeweave_build(BATTERY[name])] if find_spec("treeweave") else []
        times, cold = [*best_times(*runs), math.nan][:4], in_new_process(cold_build, name)
        rows.append([name, *times, times[3] / times[0], 1e3 * cold["seconds"]])
    yield from with_means(rows)


def products() -> Iterator:
    yield "Products of", "Pairs", "Median and most milliseconds", "Median terms"
    for names in PLANAR, [name for name in BATTERY if name not in PLANAR]:
        pairs = list(combinations([jq.approximate(BATTERY[name].f) for name in names], 2))
        times = [best_times(lambda a=a, b=b: a * b)[0] for a, b in pairs]
        terms = int(np.median([(a * b).size for a, b in pairs]))
        label = f"{len(pairs[0][0].domain)} variables"
        yield label, len(pairs), f"{np.median(times):.0f} and {max(times):.0f}", terms


def main() -> None:
    sections = {section.__name__: section for section in (sizes, slopes, builds, products)}
    for name in sys.argv[1:] or sections:
        rows = sections[name]()
        print_table(next(rows), rows)


if __name__ == "__main__":
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    with threadpool_limits(1), warnings.catch_warnings(action="error"):
        main()
