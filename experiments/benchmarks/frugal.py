"""The samples of `sampling="frugal"` in three norms, beside the default's and the best peer's.

python -m experiments.benchmarks.frugal [function ...]
"""

import sys

import jax
import numpy as np

import jaxquark as jq
from experiments.report import geometric_mean, print_table
from tests.support.battery import BATTERY, largest_error, true_error
from tests.support.local_rule import local_error

TOL = 1e-6
# The fewest of any peer of `benchmark.py`, tuned against the true error at no cost.
PEER_SAMPLES = dict(zip(BATTERY, (289, 445, 2625, 1560, 1005, 4398, 258, 13291, 264, 15697)))


def row(name: str) -> list:
    case, peer = BATTERY[name], PEER_SAMPLES[name]
    local, largest, mean = (
        jq.approximate(case.f, tol=TOL, sampling="frugal", norm=norm)
        for norm in ("local", "max", "L2")
    )
    errors = local_error(case, local), largest_error(case, largest), true_error(case, mean)
    samples = [a.samples for a in (jq.approximate(case.f, tol=TOL), local, largest, mean)]
    return [name, max(errors) / TOL, *samples, peer, mean.samples / peer]


def main(names: list[str]) -> None:
    rows = [row(name) for name in names or PEER_SAMPLES]
    means = ["geometric mean", *map(geometric_mean, list(zip(*rows))[1:])]
    samples = ["Thorough", "Frugal", '`"max"`', '`"L2"`', "Best peer", "L2 over the peer"]
    print_table([f"Samples at {TOL:.0e}", "Worst true error / tol", *samples], [*rows, means])

    smooth = {"exp(x)": lambda x: np.exp(x), "exp(xy)": lambda x, y: np.exp(x * y)}
    rows = [[n, jq.approximate(f, tol=TOL, sampling="frugal").samples] for n, f in smooth.items()]
    print_table(["Function", "Samples"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
