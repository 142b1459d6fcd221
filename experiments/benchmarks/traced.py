"""Traced builds: the battery through `adapt`, and batches whose singularity moves.

Name sections as arguments to run only those. Times are CPU seconds on one core. The sections
`battery` and `moving` are in L2.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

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
CAPITAL = 0.05, 8.0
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


def consumption(c: Callable, k: jax.Array, *shock: jax.Array) -> jax.Array:
    """A step of time iteration in a growth model with a limit on borrowing, by bisection."""
    z, shocks = (shock[0], 0.2 + 0.8 * shock[0] + 0.05 * np.r_[-1, 0, 1]) if shock else (1, None)
    wealth = z * k**0.36 + 0.9 * k

    def halve(_: int, ends: tuple) -> tuple:
        saved = (ends[0] + ends[1]) / 2
        following = c(saved) if shocks is None else c(saved, shocks)
        gain = 0.95 * jnp.mean((0.36 * z * saved**-0.64 + 0.9) / following**2)
        is_low = (wealth - saved) ** -2 < gain
        return jnp.where(is_low, saved, ends[0]), jnp.where(is_low, ends[1], saved)

    ends = 0 * wealth + CAPITAL[0], jnp.minimum(wealth, CAPITAL[1])
    return wealth - jax.lax.fori_loop(0, 45, halve, ends)[0]


def start() -> Iterator[tuple]:
    """The tenth step of some iterations, from the cells of the ninth and from nothing."""
    yield "Iteration", "Cells", "Samples", "Times fewer", "ms", "Times as fast", "Converged"
    iterations = {
        "A growth model": ([CAPITAL], lambda c, k: consumption(c, k)),
        "The same with shocks": ([CAPITAL, (0.7, 1.3)], lambda c, *x: consumption(c, *x)),
        "A root with a factor": ([(0, 1)], lambda c, x: (1 + c(x / 2)) ** 0.5 * x**0.5 + x),
        "A kink that moves": (
            [(0, 1)],
            lambda c, x: jnp.maximum(c(x / 2) / 2 + 0.3, jnp.exp(x) - 0.8),
        ),
        "A corner": ([(0, 1)] * 2, lambda c, x, y: jnp.sqrt(x + y + x * c(x / 2, y / 2) / 4)),
    }
    for name, (box, g) in iterations.items():
        counts: list[int] = []

        def tally(x: np.ndarray, *_: Any, counts: list[int] = counts) -> np.ndarray:
            counts.append(x.size)
            return x

        @partial(jax.jit, static_argnums=(1, 2))
        def step(c: Any, is_warm: bool, is_counted: bool, box: list = box, g: Callable = g) -> Any:
            def f(x: jax.Array, *y: jax.Array) -> jax.Array:
                if is_counted:
                    x = jax.pure_callback(tally, x, x, *y, vmap_method="broadcast_all")
                return g(c, x, *y)

            return jq.adapt(f, box, start=c if is_warm else None)

        c, found = jq.adapt(lambda *x: 0.3 + x[0] / 4, box), []
        for _ in range(9):
            c = step(c, True, False)
        for is_warm in True, False:
            counts.clear()
            jax.block_until_ready((step(c, is_warm, True), step(c, is_warm, False)))
            run = partial(step, c, is_warm, False)
            found.append(
                (
                    sum(counts),
                    min(timed(lambda run=run: jax.block_until_ready(run()))[1] for _ in range(5)),
                )
            )
        (samples, seconds), (all_samples, all_seconds), c = *found, step(c, True, False)
        yield (
            name,
            int(c.num_cells),
            samples,
            all_samples / samples,
            1e3 * seconds,
            all_seconds / seconds,
            bool(c.converged),
        )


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
        section.__name__: section
        for section in (default, compilation, start, battery, pointwise, moving)
    }
    for name in sys.argv[1:] or sections:
        rows = sections[name]()
        print_table(next(rows), rows)


if __name__ == "__main__":
    main()
