"""Functions with curves, the cost of looking for them, and CO₂ beside CoolProp's bicubic table.

    python -m experiments.benchmarks.curves

Times are CPU times on one core. CoolProp keeps its tables in a temporary folder.
"""

import math
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import CoolProp
import jax
import numpy as np

import jaxquark as jq
from examples.carbon_dioxide import BOX, density
from experiments.report import geometric_mean, print_table, timed, use_one_core
from jaxquark.pointwise import tree_build
from tests.support.battery import BATTERY
from tests.support.battery_curves import CURVED, local_error, slope_error

POINTS, REPEATS = 100_000, 5
CALL = jax.jit(lambda f, *x: f(*x))


def fetch(run: Callable) -> np.ndarray:
    return np.asarray(run())


def row(name: str) -> list:
    case = CURVED[name]
    a, seconds = timed(partial(jq.approximate, case.f, case.domain))
    errors = (f"{measure(case, a):.1e}" for measure in (local_error, slope_error))
    return [name, a.converged, a.size, a.samples, *errors, seconds]


def cost_of_looking(f: Callable) -> float:
    """The time of a default build, over that of one in which no curve is looked for."""
    times = []
    for first in [tree_build.FIRST_WATCH, math.inf] * REPEATS:
        with mock.patch.object(tree_build, "FIRST_WATCH", first):
            times.append(timed(partial(jq.approximate, f))[1])
    return min(times[::2]) / min(times[1::2])


def carbon_dioxide(folder: str) -> None:
    exact = np.vectorize(density, otypes=[float])
    x = np.random.default_rng(0).uniform(*np.transpose(BOX), (POINTS, 2)).T
    (a, seconds), truth = timed(partial(jq.approximate, exact, BOX)), exact(*x)
    print(f"\n{a} took {a.samples:,} samples and {seconds:.1f} s.")
    CoolProp.CoolProp.set_config_string(CoolProp.ALTERNATIVE_TABLES_DIRECTORY, f"{folder}/")
    state = CoolProp.AbstractState("BICUBIC&HEOS", "CO2")

    def bicubic() -> np.ndarray:
        """A refusal counts as an infinite error."""
        return np.nan_to_num([density(t, p, state) for t, p in zip(*x.tolist())], nan=np.inf)

    table, points = a.tabulate(), jax.device_put(list(x))
    stored = sum(path.stat().st_size for path in Path(folder).rglob("single_phase_logpT*"))
    runs = {
        "Approximant": (partial(CALL, a, *points), a.coefficients.nbytes),
        "Its table": (partial(CALL, table, *points), table.coefficients.nbytes),
        "CoolProp's bicubic": (bicubic, stored),
    }
    rows = []
    for name, (run, size) in runs.items():
        errors = np.nanquantile(abs(run() / truth - 1), [0.99, 0.999, 1], method="nearest")
        rate = POINTS / 1e6 / min(timed(partial(fetch, run))[1] for _ in range(REPEATS))
        rows.append([name, *(f"{error:.1e}" for error in errors), size, rate])
    print_table(["CO₂", "99 %", "99.9 %", "Largest", "Bytes", "Million points a second"], rows)


def main() -> None:
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    np.seterr(all="ignore")
    columns = ["Function", "Converged", "Terms", "Samples", "Values", "Slopes", "Seconds"]
    print_table(columns, map(row, CURVED))
    costs = [cost_of_looking(case.f) for case in BATTERY.values() if len(case.rough) == 2]
    print(f"\nTime with the search: {geometric_mean(costs):.2f}, at most {max(costs):.2f}.")
    with tempfile.TemporaryDirectory() as folder:
        carbon_dioxide(folder)


if __name__ == "__main__":
    main()
