"""The samples and terms of `sampling="frugal"`, beside the default's and the most frugal peer's.

python -m experiments.frugal [function ...]
"""

import sys

import jax
import numpy as np

import jaxquark as jq
from experiments.battery import BATTERY, true_error
from experiments.report import geometric_mean, print_table

TOL = 1e-6
# The fewest of any peer of `experiments.benchmark`, tuned against the true error at no cost.
PEER_SAMPLES = dict(zip(BATTERY, (289, 445, 2625, 1560, 1005, 4398, 258, 13291, 264, 15697)))


def row(name: str) -> list:
    case, peer = BATTERY[name], PEER_SAMPLES[name]
    a, default = (
        jq.approximate(case.f, tol=TOL, sampling=way, norm="L2") for way in ("frugal", None)
    )
    samples = [a.samples, default.samples, peer, a.samples / peer]
    return [name, true_error(case, a) / TOL, *samples, a.size, a.size / default.size]


def main(names: list[str]) -> None:
    rows = [row(name) for name in names or PEER_SAMPLES]
    means = ["geometric mean", *map(geometric_mean, list(zip(*rows))[1:])]
    samples = ["Samples", "The default's", "Best peer's", "Over the peer's"]
    columns = [f"At {TOL:.0e}", "True error / tol", *samples, "Terms", "Over the default's"]
    print_table(columns, [*rows, means])

    smooth = {"exp(x)": lambda x: np.exp(x), "exp(xy)": lambda x, y: np.exp(x * y)}
    rows = [
        [n, jq.approximate(f, tol=TOL, sampling="frugal", norm="L2").samples]
        for n, f in smooth.items()
    ]
    print_table(["Function", "Samples"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
