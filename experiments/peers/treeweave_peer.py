"""Bytes and evaluation speed of tables beside treeweave, at the same largest error.

    python -m experiments.peers.treeweave_peer [function ...]

jaxquark runs with norm="max" and the default table. treeweave gets the loosest tolerance, in steps
of √2, whose true error meets the same bound. It is left out if it is not installed or if its limits
come first, and means are over the other functions. The bytes of an approximant are those of its
saved file, and those of a table include its search arrays.

Rates are in million points a second, on the same million random points and on one core: the best
CPU time of a few warm runs that take turns. "jit" has its points in JAX's arrays, and "eager" is a
plain call on NumPy's. treeweave runs with and without `out=`, and the faster counts. It picks the
processor's vector instructions, so `f_many` is compiled with -O2 -march=native, and "plain" is
the same with -O2 alone. "single" is a loop in C over calls that are not inlined. treeweave's
package has no C interface to set beside that.
"""

import ctypes
import math
import sys
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np
import scipy
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import jaxquark as jq
from experiments.report import geometric_mean, print_table, timed, use_one_core
from jaxquark.results.result import Table
from tests.support.battery import BATTERY, Case, largest_error
from tests.support.compiled import Compiled

TOL, POINTS, REPEATS = 1e-6, 10**6, 7
SETTINGS = TOL * 2 ** np.arange(8, -8, -0.5)
MAX_MEBIBYTES = 2
# A column is a measured figure or the ratio of two.
TABLES = {
    "Bytes": ["approximant", "table", "treeweave", "treeweave / approximant", "table / treeweave"],
    "Largest error": ["approximant", "table", "treeweave"],
    "Rate": [
        "treeweave",
        *(f"{own} / treeweave" for own in ("jit", "eager", "f_many", "plain")),
        "f_many / single",
    ],
}
NATIVE = "-O2 -march=native"
LOOP = """
void loop(size_t n, const double *x, double *values);
void loop(size_t n, const double *x, double *values)
{
    void (*volatile one)(const double *, double *) = f;
    for (size_t i = 0; i < n; i++) one(x + i * f_AXES, values + i);
}
"""

CALL = jax.jit(lambda f, *points: f(*points))

Figures = dict[tuple[str, str], float]  # by table and column


def file_bytes(a: jq.Approximant) -> int:
    with TemporaryDirectory() as folder:
        a.save(path := Path(folder, "a.npz"))
        return path.stat().st_size


def table_bytes(table: Table) -> int:
    """Of all arrays that its kernel reads."""
    kernel = table._format.kernel(table.coefficients[:, None], POINTS, ())
    return sum(array.nbytes for array in jax.tree.leaves(kernel))


def tuned_treeweave(case: Case) -> tuple[Any, float] | None:
    """The fit and its true error, unless the limits on memory and depth come first."""
    import treeweave

    low, high = map(list, zip(*case.domain))
    for tol in SETTINGS:
        try:
            fit = treeweave.fit(
                lambda x: case.f(*x),
                low,
                high,
                tol,
                tol_kind="absolute_max",
                max_memory_mib=MAX_MEBIBYTES,
            )
        except RuntimeError:
            break
        if (error := largest_error(case, partial(on_arrays, fit))) <= TOL:
            return fit, error
    return None


def on_arrays(fit: Callable[[np.ndarray], np.ndarray], *points: np.ndarray) -> np.ndarray:
    return fit(np.stack(points, axis=-1).reshape(-1, len(points))).reshape(points[0].shape)


def measure(case: Case) -> Figures:
    a = jq.approximate(case.f, case.domain, norm="max", tol=TOL)
    table, rows = a.tabulate(), np.random.default_rng(0).random((POINTS, len(case.domain)))
    columns = list(rows.T.copy())
    found: Figures = defaultdict(lambda: math.nan)
    for name, f, size in ("approximant", a, file_bytes(a)), ("table", table, table_bytes(table)):
        found["Bytes", name], found["Largest error", name] = size, largest_error(case, f)
    runs = [
        ("jit", partial(CALL, table, *jax.device_put(columns))),
        ("eager", partial(table, *columns)),
    ]
    runs += in_c(table.to_c(), rows)
    if find_spec("treeweave") and (peer := tuned_treeweave(case)):
        fit, found["Largest error", "treeweave"] = peer
        found["Bytes", "treeweave"] = fit.memory_usage
        runs += [("treeweave", partial(fit, rows, out=out)) for out in (None, np.empty(POINTS))]
    return found | {("Rate", name): rate for name, rate in rates(runs).items()}


def in_c(source: str, rows: np.ndarray) -> list[tuple[str, Callable]]:
    native, values = Compiled(source + LOOP, options=NATIVE), np.empty(len(rows))
    return [
        ("f_many", partial(native.many, rows, values)),
        ("plain", partial(Compiled(source).many, rows, values)),
        (
            "single",
            partial(native.library.loop, ctypes.c_size_t(len(rows)), rows.ctypes, values.ctypes),
        ),
    ]


def rates(runs: list[tuple[str, Callable]]) -> dict[str, float]:
    best: dict[str, float] = defaultdict(float)
    for name, run in runs * REPEATS:
        seconds = timed(lambda run=run: jax.block_until_ready(run()))[1]
        best[name] = max(best[name], POINTS / 1e6 / seconds)
    return best


def bessel() -> None:
    """K_ν(x) over forty decades, to a relative 1e-8, beside SciPy's own function."""
    a = jq.approximate(scipy.special.kv, [(0, 10), jq.LogAxis(1e-3, 50)], tol=1e-8, norm="relative")
    t, source = np.random.default_rng(0).random((2, POINTS)), a.to_c()
    rows = np.stack([side.point(own) for side, own in zip(a.domain, t)], axis=1)
    error = abs(Compiled(source)(*rows.T) / scipy.special.kv(*rows.T) - 1).max()
    runs = [
        ("`kv`", partial(scipy.special.kv, *rows.T)),
        ("`to_scipy`", partial(a.to_scipy(), rows)),
    ]
    found = rates(
        [
            *runs,
            ("jit", partial(CALL, a.tabulate(), *jax.device_put(list(rows.T)))),
            *in_c(source, rows),
        ]
    )
    print(f"\nK_ν(x) has a relative error of {error:.1e}, from {len(source):,} bytes of C.")
    print_table(
        ["Call", "ns", "Times as fast as `kv`"],
        ([name, 1e3 / rate, rate / found["`kv`"]] for name, rate in found.items()),
    )


def entry(found: Figures, title: str, column: str) -> float:
    first, *other = (found[title, name] for name in column.split(" / "))
    return first / other[0] if other else first


def main(names: list[str]) -> None:
    results = [measure(BATTERY[name]) for name in tqdm(names)]
    for title, columns in TABLES.items():
        rows = [[entry(found, title, column) for column in columns] for found in results]
        compared = [row for row in rows if not np.isnan(row).any()] or rows
        rows.append(list(map(geometric_mean, zip(*compared))))
        labels = [*names, "geometric mean"]
        print_table([title, *columns], ([label, *row] for label, row in zip(labels, rows)))


if __name__ == "__main__":
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    with threadpool_limits(1):
        main(sys.argv[1:] or list(BATTERY))
        bessel()
