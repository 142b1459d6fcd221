"""Traced builds: the battery through `adapt`, and batches whose singularity moves.

Name sections as arguments to run only those. Times are CPU seconds on one core. The sections
`battery` and `moving` are in L2.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import jaxquark as jq
from experiments.report import in_new_process, peak_megabytes, print_table, timed, use_one_core
from jaxquark.formats.partition import NORMS
from tests.support.battery import (
    BATTERY,
    TRACEABLE,
    Case,
    error_on_cells,
    largest_error_on_cells,
    true_error,
)
from tests.support.local_rule import local_error

TOL, FEW_CELLS = 1e-6, (1, 2, 4, 8, 16, 32)
MEMBERS, LOOPED = 10_000, 40
RULES = {1: (61, 10, 34), 2: (7, 8, 8)}  # panels, their points, and graded levels
FAMILIES: dict[str, Callable] = {
    "abs(x − s)^0.5": lambda xp, s, x: abs(x - s) ** 0.5,
    "hypot(x − s, y − s)": lambda xp, s, x, y: xp.hypot(x - s, y - s),
}


def adapted(name: str, tol: float, max_cells: int = 256, norm: str = "L2") -> jq.Piecewise:
    """A function of the battery. All with the same number of variables share one compilation."""
    axes = len(BATTERY[name].rough)
    return _adapted(axes, max_cells, norm, _names(axes).index(name), tol)


def _names(axes: int) -> list[str]:
    return [name for name, case in BATTERY.items() if len(case.rough) == axes]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _adapted(axes: int, max_cells: int, norm: str, index: int, tol: float) -> jq.Piecewise:
    f = partial(jax.lax.switch, index, [TRACEABLE[name].f for name in _names(axes)])
    return jq.adapt(f, [(0, 1)] * axes, tol=tol, norm=norm, max_cells=max_cells)


def battery() -> Iterator[tuple]:
    yield (
        "Function",
        "Cells",
        "Terms",
        "Over `approximate`",
        "Converged",
        "True error / tol",
        "ms",
        "With too few cells: `error` / true",
    )
    for name, case in BATTERY.items():
        c = adapted(name, TOL)
        seconds = min(
            timed(lambda n=name: jax.block_until_ready(adapted(n, TOL)))[1] for _ in range(5)
        )
        few = [adapted(name, TOL, cells) for cells in FEW_CELLS]
        pairs = [(short, true_error(case, short, order=8)) for short in few]
        if any(short.converged and true > TOL for short, true in pairs):
            raise AssertionError(f"{name} claims a tolerance that it has missed.")
        ratios = [float(short.error) / true for short, true in pairs if not short.converged]
        size, over = int(c.size), int(c.size) / jq.approximate(case.f, tol=TOL, norm="L2").size
        estimates = f"{min(ratios):.2f} to {max(ratios):.2f}"
        yield (
            name,
            int(c.num_cells),
            size,
            over,
            bool(c.converged),
            true_error(case, c, 8) / TOL,
            1e3 * seconds,
            estimates,
        )


def default() -> Iterator[tuple]:
    """The battery in the local norm, beside the maximum norm, with 1,024 cells."""
    columns = "Function", "Cells", "Terms", "Converged", "Floor", "True error / tol", "ms"
    yield *columns, "Cells in `max`", "ms in `max`"

    def timed_build(name: str, norm: str) -> tuple[jq.Piecewise, float]:
        build = partial(adapted, name, TOL, 1024, norm)
        return build(), 1e3 * min(
            timed(lambda: jax.block_until_ready(build()))[1] for _ in range(5)
        )

    for name, case in BATTERY.items():
        (c, ms), (other, other_ms) = (timed_build(name, norm) for norm in ("local", "max"))
        found = bool(c.converged), f"{c.floor:.0e}", local_error(case, c) / TOL
        yield name, int(c.num_cells), int(c.size), *found, ms, int(other.num_cells), other_ms


def compilation() -> Iterator[tuple]:
    """The seconds of a first call in each norm."""
    yield "Family", *NORMS

    def first_call(f: Callable, norm: str) -> float:
        jax.clear_caches()
        return timed(lambda: jax.jit(lambda s: jq.adapt(partial(f, jnp, s), norm=norm))(0.37))[1]

    for name, f in FAMILIES.items():
        yield name, *(min(first_call(f, norm) for _ in range(2)) for norm in NORMS)


def pointwise() -> Iterator[tuple]:
    """The battery in the maximum norm, and a function that falls by 176 decades in the relative."""
    yield "Function", "Cells", "Terms", "Converged", "`error` / tol", "True error / tol", "ms"

    def row(name: str, build: Callable, case: Case, tol: float, floor: float | None) -> tuple:
        c = build()
        seconds = min(timed(lambda: jax.block_until_ready(build()))[1] for _ in range(3))
        errors = float(c.error) / tol, largest_error_on_cells(case, c, floor) / tol
        return name, int(c.num_cells), int(c.size), bool(c.converged), *errors, 1e3 * seconds

    for name, case in BATTERY.items():
        yield row(name, partial(adapted, name, TOL, 1024, "max"), case, TOL, None)
    options = {"tol": 1e-10, "norm": "relative", "max_cells": 512}
    erfc = jax.jit(lambda: jq.adapt(lambda t: jax.scipy.special.erfc(20 * t), **options))
    case = Case(lambda t: scipy.special.erfc(20 * t), ((),))
    yield row("erfc on (0, 20), relative 1e-10", erfc, case, options["tol"], 0)


def moving() -> Iterator[tuple]:
    yield (
        "Family",
        "Converged",
        "Worst true error",
        "First call, s",
        "µs a member",
        "`approximate`, ms",
        "Times as fast",
        "Terms over its terms",
        "At most",
        "Peak GB",
    )
    for name in FAMILIES:
        yield name, *in_new_process(_family, name)["row"]


def _family(name: str) -> dict:
    use_one_core()
    f, s = FAMILIES[name], np.linspace(0.2, 0.8, MEMBERS)
    build = partial(jq.approximate_batch, partial(f, jnp), s, tol=TOL, norm="L2", shared=False)
    first, (b, warm) = timed(build)[1], timed(build)
    peak, some = (
        peak_megabytes() / 1024,
        np.arange(MEMBERS // LOOPED // 2, MEMBERS, MEMBERS // LOOPED),
    )

    def loop() -> list[int]:
        return [jq.approximate(partial(f, np, p), tol=TOL, norm="L2").size for p in s[some]]

    _, (sizes, looped) = loop(), timed(loop)
    cases = (Case(partial(f, np, p), ((p,),) * len(b.domain)) for p in s)
    worst = max(error_on_cells(case, c, *RULES[len(b.domain)]) for case, c in zip(cases, b))
    times = first, 1e6 * warm / MEMBERS, 1e3 * looped / LOOPED, looped / LOOPED / (warm / MEMBERS)
    terms = b.size[some].sum() / sum(sizes), np.max(b.size[some] / sizes)
    return {"row": [f"{b.converged.sum():,} of {MEMBERS:,}", f"{worst:.1e}", *times, *terms, peak]}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    use_one_core()
    sections = {
        section.__name__: section for section in (default, compilation, battery, pointwise, moving)
    }
    for name in sys.argv[1:] or sections:
        rows = sections[name]()
        print_table(next(rows), rows)


if __name__ == "__main__":
    main()
