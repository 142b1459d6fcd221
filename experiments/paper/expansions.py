"""`expand` in the paper's frame: each order on the battery in L2, and the default order in H1."""

import warnings
from collections.abc import Callable, Iterator

import jax

import jaxquark as jq
from experiments.paper.power_error import h1_error
from experiments.report import geometric_mean, print_table, timed
from jaxquark.fitting.settings import DEFAULT_TOL
from jaxquark.frame.parameters import ORDERS
from tests.support.battery import BATTERY, TRACEABLE, true_error
from tests.support.energy import energy_error

LOOSER = (10, 100)  # multiples of its tolerance at which an expansion is truncated
POWERS = {0.6: 0.05, 0.75: 1e-3, 1.5: 1e-7}  # with their tolerances in H1
IN_H1 = {"root": 1e-4, "wave": 1e-6, "corner": 1e-4, "lshape": 1e-5, "kink": 1e-5, "franke": 1e-6}


def order_row(frame: jq.Frame, bits: int) -> list:
    tol = DEFAULT_TOL[bits]
    with (
        jax.enable_x64(bits == 64),
        warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning),
    ):
        runs = [timed(lambda f=case.f: jq.expand(f, frame=frame)) for case in BATTERY.values()]
        results, seconds = zip(*runs)
        worst = max(map(true_error, BATTERY.values(), results)) / tol
        cut = [e.truncate(tol=LOOSER[-1] * tol, refit=False) for e in results]
    name = f"{frame.order}{', enriched' * frame.enriched}"
    sizes = (round(geometric_mean(e.size for e in group)) for group in (results, cut))
    return [name, bits, sum(e.converged for e in results), worst, *sizes, max(seconds)]


def h1_rows() -> Iterator[list]:
    for power, tol in POWERS.items():
        e, row = expanded(lambda x, y, power=power: x**power + 0 * y, tol)
        yield [f"x₁^{power}", f"{tol:g}", h1_error(power, e) / tol, *row]
    for name, tol in IN_H1.items():
        f, rough = TRACEABLE[name]
        e, row = expanded(f, tol)
        yield [name, f"{tol:g}", energy_error(e, f, sum(rough, ()), reaction=1) / tol, *row]


def expanded(f: Callable, tol: float) -> tuple[jq.Approximant, list]:
    """The expansion in H1; and its terms, those of its truncations and of a refit, and its time."""
    e, seconds = timed(lambda: jq.expand(f, tol=tol, norm="H1"))
    cut = [e.truncate(tol=k * tol, refit=False).size if k * tol < 1 else None for k in LOOSER]
    refitted = jq.approximate(f, tol=tol, norm="H1", frame=e.frame)
    return e, [e.size, *cut, refitted.size, seconds]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    frames = [*map(jq.Frame, ORDERS), jq.Frame(ORDERS[-1], enriched=True)]
    cut = [f"Cut at {k} tol" for k in LOOSER]
    columns = ["Converged", "True error / tol, largest", "Terms", cut[-1], "Seconds, most"]
    rows = (order_row(frame, bits) for bits in (64, 32) for frame in frames)
    print_table(["Order", "Bits", *columns], rows)
    columns = ["True error / tol", "Terms", *cut, "With a refit", "Seconds"]
    print_table(["Function", "tol", *columns], h1_rows())


if __name__ == "__main__":
    main()
