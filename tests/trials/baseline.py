"""Terms, samples and true errors of many fits, beside the stored ones that the tests hold them to.

python -m tests.trials.baseline [--store] [group ...]
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxquark as jq
from experiments.report import geometric_mean, print_table, timed
from tests.support import energy
from tests.support.battery import BATTERY, Case, true_error
from tests.trials.random_functions import random_case

STORED = Path(__file__).with_name("baseline.json")
SQUARE = [(0, 1), (0, 1)]

OTHERS = {
    "x log x": Case(lambda x: x * np.log(x), ((0,),)),
    "arc": Case(lambda x: (x * (1 - x)) ** 0.8, ((0, 1),)),
    "runge": Case(lambda x: 1 / (1 + 100 * (2 * x - 1) ** 2), ((),)),
    "front": Case(lambda x: np.tanh(300 * (x - 0.37)), ((0.37,),)),
    "chirp": Case(lambda x: np.sin(80 * x**2), ((),)),
    "bessel": Case(lambda x: special.jv(0.8, 40 * x), ((0,),)),
    "two kinks": Case(lambda x: abs(x - 0.2) + abs(x - 0.71) ** 1.3, ((0.2, 0.71),)),
    "thin layer": Case(lambda x: np.cos(3 * x) - np.exp(-1e4 * x), ((0,),)),
    "near pole": Case(lambda x: 1 / (1.001 - x), ((1,),)),
    "flat": Case(lambda x: np.exp(-0.05 / x), ((0,),)),
    "exp xy": Case(lambda x, y: np.exp(3 * x * y), ((), ())),
    "ripple": Case(lambda x, y: np.cos(12 * (x * x + y)), ((), ())),
    "r² log r": Case(lambda x, y: (x * x + y * y) * np.log(x * x + y * y), ((0,), (0,))),
    "sum root": Case(lambda x, y: (x + y) ** 0.6, ((0,), (0,))),
    "parabolic": Case(lambda x, y: (x * x + y) ** 0.8, ((0,), (0,))),
    "two edges": Case(lambda x, y: x**0.9 * (1 - y) ** 1.2 + x * y, ((0,), (1,))),
    "heat": Case(lambda x, y: special.erf(x / np.sqrt(y + 1e-3)), ((0,), (0,))),
    "gaussian": Case(lambda x, y: np.exp(-200 * ((x - 0.3) ** 2 + (y - 0.7) ** 2)), ((), ())),
    "crease": Case(lambda x, y: abs(y - 0.6) * np.exp(x * y), ((), (0.6,))),
    "side layer": Case(
        lambda x, y: np.sin(2 * y + x) + np.exp((x - 1) * 500 * (1 + y)), ((1,), ())
    ),
    "cauchy": Case(lambda x, y: 1 / (0.01 + x + y), ((0,), (0,))),
    "gamma": Case(lambda x, y: special.gammainc(1 + 3 * y, 6 * x), ((0,), ())),
}
RANDOM_SEEDS = range(2000, 2010)
NOT_IN_H1 = ("cusp", "kepler")  # the slopes of the second are integrable only just
ZERO_AT_THE_LEFT = ("edge", "root", "x log x", "heat", "gamma", "bessel")


class Job(NamedTuple):
    """A fit, its tolerance, and its true relative error by a rule that is not the library's."""

    build: Callable[[], jq.Approximant]
    tol: float
    true_error: Callable[[jq.Approximant], float]


def h1_error(case: Case, a: jq.Approximant) -> float:
    """The relative error in H1, with the slopes of f from differences of fourth order."""
    rules = [energy.graded_rule(rough, energy.POINTS[len(case.rough)]) for rough in case.rough]
    axes, weights = zip(*rules)
    grid, mass = np.meshgrid(*axes, indexing="ij"), reduce(np.multiply.outer, weights)
    pairs = [(a.on_grid(*axes), case.f(*grid))]
    for unit, w in zip(np.eye(len(axes), dtype=int), np.meshgrid(*weights, indexing="ij")):
        h = 2.0 ** np.floor(np.log2(w / 10))
        far, near = (
            np.subtract(*(case.f(*(x + s * h * e for x, e in zip(grid, unit))) for s in (n, -n)))
            for n in (2, 1)
        )
        pairs.append((a.derivative(*unit.tolist()).on_grid(*axes), (8 * near - far) / (12 * h)))
    misses = sum(np.sum(mass * (np.asarray(ours) - truth) ** 2) for ours, truth in pairs)
    return float(np.sqrt(misses / sum(np.sum(mass * truth**2) for _, truth in pairs)))


def fit(case: Case, tol: float, **options: object) -> Job:
    rule = h1_error if options.get("norm") == "H1" else true_error
    build = partial(jq.approximate, case.f, case.domain, tol=tol, **{"norm": "L2"} | options)
    return Job(build, tol, partial(rule, case))


def fewest(*arguments: Any, **options: Any) -> jq.Approximant:
    return jq.solve(*arguments, **options).truncate()


def manufactured(u: Callable, domain: list, rough: tuple, tol: float, **operator: float) -> Job:
    rhs = energy.rhs_for(u, **operator)
    build = partial(fewest, rhs, domain, boundary=jax.jit(u), tol=tol, **operator)
    return Job(build, tol, partial(energy.energy_error, u=u, rough=rough, **operator))


def unit_load(integral: float, tol: float, **operator: float) -> Job:
    build = partial(fewest, 1, SQUARE, tol=tol, **operator)
    return Job(build, tol, partial(energy.error_by_energy, integral=integral, **operator))


def jobs() -> dict[str, dict[str, Job]]:
    """The fits by group and name."""
    cases = BATTERY | OTHERS
    return {
        "L2": {name: fit(case, 1e-6) for name, case in BATTERY.items()}
        | {name: fit(case, 1e-7) for name, case in OTHERS.items()}
        | {f"random {seed}": fit(*random_case(seed)) for seed in RANDOM_SEEDS},
        "H1": {
            name: fit(case, 1e-3 if name in BATTERY else 1e-4, norm="H1")
            for name, case in cases.items()
            if name not in NOT_IN_H1
        },
        "options": {
            f"{name}, zero boundary": fit(
                cases[name],
                1e-6,
                zero_boundary=[(True, False), (False, False)][: len(cases[name].rough)],
            )
            for name in ZERO_AT_THE_LEFT
        }
        | {
            f"{name}, {label}": fit(cases[name], 1e-5, **option)
            for name in ("corner", "kink", "cusp", "two edges")
            for label, option in [
                ("paper", {"frame": jq.Frame(3)}),
                ("tree", {"refit": False, "frame": jq.Frame(6, enriched=True)}),
            ]
        },
        "solve": {
            "poisson": unit_load(0.0351442537387884, 1e-5),
            "wide layers": unit_load(
                energy.layered_integral(0.1), 1e-5, diffusion=0.01, reaction=1
            ),
            "layers": unit_load(energy.layered_integral(1e-3), 1e-5, diffusion=1e-6, reaction=1),
            "corner": manufactured(energy.corner_singularity(0, 0), SQUARE, (0,), 1e-4),
            "smooth": manufactured(
                lambda x, y: jnp.exp(x * y) * jnp.sin(4 * x), SQUARE, (), 1e-9, reaction=3
            ),
            "peak": manufactured(
                lambda x, y: jnp.exp(-300 * ((x - 0.3) ** 2 + (y - 0.3) ** 2)), SQUARE, (0.3,), 1e-4
            ),
            "side layer": manufactured(
                lambda x, y: (1 - jnp.exp(-1e4 * x)) * jnp.cos(y), SQUARE, (0,), 1e-6
            ),
            "front": manufactured(lambda x, y: jnp.tanh(8 * (x + y - 1)), SQUARE, (), 1e-4),
            "bar": manufactured(
                lambda x: x**0.8 + jnp.sin(9 * x), [(0, 1)], (0,), 1e-3, reaction=1
            ),
            "thin bar": manufactured(
                lambda x: x + jnp.exp(-1e5 * x), [(0, 1)], (0,), 1e-9, diffusion=1e-10, reaction=1
            ),
        },
    }


def measure(job: Job) -> dict:
    a = job.build()
    return {
        "terms": a.size,
        "samples": a.samples,
        "converged": a.converged,
        "error": float(f"{a.error:.3g}"),
        "true error": float(f"{job.true_error(a):.3g}"),
    }


def stored() -> dict[str, dict[str, dict]]:
    return json.loads(STORED.read_text("utf-8"))


def store(results: dict[str, dict[str, dict]]) -> None:
    """Write one fit a line."""
    dump = partial(json.dumps, ensure_ascii=False)
    groups = [
        f"{dump(group)}: {{\n" + ",\n".join(f"  {dump(n)}: {dump(r)}" for n, r in fits.items())
        for group, fits in results.items()
    ]
    STORED.write_text("{\n" + "\n},\n".join(groups) + "\n}\n}\n", "utf-8")


def main(arguments: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jq.ConvergenceWarning)
    groups = {name: group for name, group in jobs().items() if name in arguments} or jobs()
    results = {
        name: {n: measure(job) for n, job in group.items()} for name, group in groups.items()
    }
    if "--store" in arguments:
        store((stored() if STORED.exists() else {}) | results)
    rows = []
    for name, group in groups.items():
        fits, before = results[name], stored()[name]
        terms, samples = (
            [fits[n][key] / before[n][key] for n in fits] for key in ("terms", "samples")
        )
        miss = max(fits[n]["true error"] / job.tol for n, job in group.items())
        seconds = geometric_mean(timed(job.build)[1] for job in group.values())
        rows.append(
            [
                name,
                len(fits),
                geometric_mean(terms),
                max(terms),
                geometric_mean(samples),
                miss,
                seconds,
            ]
        )
    columns = [
        "Terms over stored",
        "At most",
        "Samples over stored",
        "Error over tol",
        "Warm seconds",
    ]
    print_table(["Group", "Fits", *columns], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
