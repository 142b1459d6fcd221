"""The accuracy, size and speed of formulas, distributions, contours and calls at one point.

    python -m experiments.benchmarks.calculus [section ...]

Times are CPU times on one core, the best of a few warm runs. Errors come from independent rules.
"""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.stats
from threadpoolctl import threadpool_limits

import jaxquark as jq
from experiments.report import geometric_mean, print_table, timed, use_one_core
from tests.support.battery import BATTERY, Case, largest_error, true_error
from tests.trials.random_functions import ORDER, feature, random_sum

TOL, REPEATS, CALLS = 1e-6, 2, 2000

# Each function with the one after it in the battery, and the last of a dimension with the first.
NAMES = [[name for name, case in BATTERY.items() if len(case.rough) == n] for n in (1, 2)]
PAIRS = [pair for names in NAMES for pair in zip(names, names[1:] + names[:1])]

# Twenty operations on a running value v and the two functions a and b, which lie within (-3, 3).
STEPS: list[Callable[[Any, Any, Any], Any]] = [
    lambda v, a, b: v * b,
    lambda v, a, b: v + a,
    lambda v, a, b: np.sin(v),
    lambda v, a, b: v**2,
    lambda v, a, b: v + 1,
    lambda v, a, b: b / v,
    lambda v, a, b: np.tanh(v),
    lambda v, a, b: v - a / 2,
    lambda v, a, b: np.exp(v),
    lambda v, a, b: np.hypot(v, b),
    lambda v, a, b: v**1.5,
    lambda v, a, b: np.log1p(v),
    lambda v, a, b: v * a,
    lambda v, a, b: np.arctan(v),
    lambda v, a, b: v + 2,
    lambda v, a, b: 1 / v,
    lambda v, a, b: np.cos(v),
    lambda v, a, b: v**3,
    lambda v, a, b: v + b / 4,
    lambda v, a, b: v * v,
]
CHAINS = [("root", "wave"), ("cusp", "spike"), ("corner", "franke"), ("kink", "edge_y")]


FORMULAS: list[Callable[[Any, Any], Any]] = [
    lambda a, b: a * b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: np.tanh(a) * b,
    lambda a, b: np.hypot(a, b + 20) - 20,
    lambda a, b: np.cos(a - b) ** 2,
]


def best_time(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the least seconds after a first run that compiles."""
    result = call()
    return result, min(timed(call)[1] for _ in range(REPEATS))


def built(case: Case) -> jq.Approximant:
    return jq.approximate(case.f, case.domain, tol=TOL, norm="L2")


def of_pair(g: Callable[[Any, Any], Any], names: Sequence[str]) -> Case:
    return of_cases(g, *(BATTERY[name] for name in names))


def of_cases(g: Callable[[Any, Any], Any], first: Case, second: Case) -> Case:
    rough = tuple(a + b for a, b in zip(first.rough, second.rough))
    return Case(lambda *x: g(first.f(*x), second.f(*x)), rough)


def product_row(names: Sequence[str]) -> list:
    (a, b), building = best_time(lambda: [built(BATTERY[name]) for name in names])
    product, seconds = best_time(lambda: a * b)
    exact = of_pair(np.multiply, names)
    of_parts = Case(lambda *x: _values(a, x) * _values(b, x), exact.rough)
    errors = true_error(of_parts, product), true_error(exact, product), product.error
    times = seconds, seconds / building, seconds / best_time(partial(built, exact))[1]
    return [" × ".join(names), *times, product.size, *(e / TOL for e in errors)]


def _values(a: jq.Approximant, points: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(a(*points) if len(points) == 1 else a.on_grid(points[0][:, 0], points[1][0]))


def products(pairs: Sequence[Sequence[str]] = PAIRS) -> None:
    rows: list[list] = []
    columns = ["Product", "Seconds", "Over building both", "Over a direct fit", "Terms"]
    columns += ["From a(x) b(x), over tol", "From f g, over tol", "`error` over tol"]
    print_table(columns, (rows.append(row := product_row(names)) or row for names in pairs))
    both, direct = (geometric_mean(row[n] for row in rows) for n in (2, 3))
    print(f"\nGeometric means of the ratios of time: {both:.2f} and {direct:.2f}")


def chain(a: Any, b: Any) -> Any:
    """The steps on approximants, or on their functions' values."""
    value = a
    for step in STEPS:
        value = step(value, a, b)
    return value


def chain_row(names: Sequence[str]) -> list:
    result, seconds = timed(partial(chain, *(built(BATTERY[name]) for name in names)))
    exact = of_pair(chain, names)
    direct, error = built(exact), true_error(exact, result)
    sizes = result.size, direct.size, result.size / direct.size
    return [", ".join(names), seconds, error / TOL, result.error / TOL, *sizes]


def chains(pairs: Sequence[Sequence[str]] = CHAINS) -> None:
    columns = ["a, b", "Seconds", "True error over tol", "`error` over tol", "Terms"]
    print_table([*columns, "Terms of a direct fit", "Ratio"], map(chain_row, pairs))


def formula_row(seed: int) -> list:
    """Of two random singular functions. Every third is in the maximum norm."""
    random, g = np.random.default_rng(seed), FORMULAS[seed % len(FORMULAS)]
    cases = [random_sum(random, 1 + seed % 2, feature) for _ in range(2)]
    tol, norm = 10 ** random.uniform(-7, -3), "L2" if seed % 3 else "max"
    with warnings.catch_warnings(action="ignore"):  # the table counts the misses
        parts = [jq.approximate(case.f, case.domain, tol=tol, norm=norm) for case in cases]
        result = g(*parts)
    exact = of_cases(g, *cases)
    with np.errstate(invalid="ignore"):
        error = true_error(exact, result, ORDER) if seed % 3 else largest_error(exact, result)
    is_sound = all(part.converged for part in parts) and error > 0  # NaN if the formula underflows
    return [norm, is_sound, result.error / error]


def formulas(count: int = 60) -> None:
    found = list(map(formula_row, range(count)))
    rows = []
    for norm in ("L2", "max"):
        ratios = [ratio for own, is_sound, ratio in found if own == norm and is_sound]
        rows.append([norm, len(ratios), *np.quantile(ratios, [0, 0.5, 0.9, 1])])
    columns = ["Norm", "Formulas", "`error` over the true error: least", "Median", "90 %", "Most"]
    print_table(columns, rows)


def distribution_row(tol: float) -> list:
    beta, graded = scipy.stats.beta(0.75, 1.5), np.geomspace(1e-16, 1e-3, 2000)
    density = jq.approximate(beta.pdf, (0, 1), tol=tol)
    cdf, integrating = timed(density.antiderivative)
    quantile, inverting = timed(cdf.inverse)
    x = np.unique(np.r_[np.linspace(0, 1, 200_001), graded, 1 - graded])
    values, misses = np.asarray(cdf(x)), abs(quantile(x) - beta.ppf(x))
    fall = np.max(np.maximum.accumulate(values) - values)
    errors = abs(values - beta.cdf(x)).max(), fall, cdf.error, misses.max(), quantile.error
    return [tol, density.error, *map(float, errors), integrating + inverting]


def distribution() -> None:
    columns = ["tol", "`error` of the density", "F: largest error", "Largest fall", "`error`"]
    columns += ["Quantiles: largest error", "`error`", "Seconds for both"]
    print_table(columns, map(distribution_row, (1e-4, 1e-5, 1e-6)))


def curves() -> None:
    bowl = jq.approximate(lambda x, y: x**2 + y**2, [(-1, 1), (-1, 1)], tol=TOL)
    lines, tracing = best_time(partial(bowl.contours, 0.25))
    length = sum(np.hypot(*np.diff(line, axis=0).T).sum() for line in lines)
    closed = sum(np.array_equal(line[0], line[-1]) for line in lines)
    waves = jq.approximate(
        lambda x, y: np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y), [(0.1, 0.9)] * 2, tol=TOL
    )
    slopes = waves.derivative(1, 0), waves.derivative(0, 1)
    points, solving = best_time(partial(jq.common_roots, *slopes))
    exact = np.array([[1, 1], [1, 3], [2, 2], [3, 1], [3, 3]]) / 4
    miss = abs(points[:, None] - exact).max(axis=2).min(axis=0).max()
    rows = [
        ["Circle", f"{len(lines)}, of which {closed} closed", abs(length - np.pi), tracing],
        ["Critical points", len(points), miss, solving],
    ]
    print_table(["Problem", "Found", "Error of the length or the places", "Seconds"], rows)


def microseconds(f: Callable[..., Any], *point: Any) -> float:
    """Of a call whose result becomes a Python number."""
    return best_time(lambda: [float(f(*point)) for _ in range(CALLS)])[1] / CALLS * 1e6


def call_rows(names: Sequence[str]) -> Iterator[list]:
    for name in names:
        a = jq.approximate(BATTERY[name].f)
        point = (0.3, 0.4)[: len(a.domain)]
        eager, jitted = microseconds(a, *point), microseconds(jax.jit(a), *point)
        in_scipy = microseconds(a.to_scipy(), point if len(point) > 1 else point[0])
        yield [name, a.size, eager, jitted, eager / jitted, in_scipy]


def calls(names: Sequence[str] = ("root", "corner", "franke", "cone", "ridge")) -> None:
    columns = ["Function", "Terms", "Eager, µs", "`jax.jit(a)`, µs", "Ratio", "`to_scipy()`, µs"]
    print_table(columns, call_rows(names))


if __name__ == "__main__":
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    parts = {
        part.__name__: part for part in (products, chains, formulas, distribution, curves, calls)
    }
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
