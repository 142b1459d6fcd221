"""The battery at three tolerances in L2, judged by its own error rule."""

import sys

import jax

import jaxquark as jq
from experiments.report import print_table
from tests.support.battery import BATTERY, true_error

TOLERANCES = (1e-3, 1e-6, 1e-8)


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    misses, estimates = [], []

    def cell(name: str, tol: float) -> str:
        a = jq.approximate(BATTERY[name].f, BATTERY[name].domain, tol=tol, norm="L2")
        error = true_error(BATTERY[name], a)
        misses.append(error / tol)
        estimates.append(a.error / error)
        return f"{a.size:,} ({error / tol:.2f})"

    columns = ["Terms (true error / tol)", *(f"{tol:.0e}" for tol in TOLERANCES)]
    print_table(columns, ([name, *(cell(name, tol) for tol in TOLERANCES)] for name in names))
    print(f"\nThe true error is at most {max(misses):.2f} tol.")
    print(f"`a.error` is {min(estimates):.2f} to {max(estimates):.2f} times the true error.")


if __name__ == "__main__":
    main(sys.argv[1:] or list(BATTERY))
