"""Does the default ever claim a tolerance that it has missed? Random functions, judged at points.

    python -m tests.trials.random_local [bits] [count] [first seed] [sampling]

Each is a sum of edges, corners, kinks, layers, peaks and waves. Every fifth is left as it is. The
others get a jump, a range of up to forty decades, a pole, or a second output of unlike size.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxquark as jq
from experiments.report import print_table, timed
from tests.support.battery import Case
from tests.support.local_rule import local_error
from tests.trials.random_functions import feature, random_sum

KINDS = ("plain", "jump", "wide range", "pole", "outputs")
NEAREST = 1e-14, 2**16  # to a pole, and the same in floats; the finest cells lie within either
FLOATS = 64  # by which a point beside a pole may be moved


class Problem(NamedTuple):
    f: Callable[..., np.ndarray]  # with a last axis of outputs
    rough: tuple[tuple[float, ...], ...]
    pole: dict[int, float]  # its place along the axes that it depends on
    tol: float


def random_problem(seed: int, bits: int, narrowest: float = 0) -> Problem:
    """Half have the default tolerance. Peaks are at least so narrow as the sampling promises."""
    random, axes, kind = np.random.default_rng([2, seed]), 1 + seed % 2, KINDS[seed % len(KINDS)]
    base, other = (random_sum(random, axes, lambda *a: feature(*a, narrowest)) for _ in range(2))
    lattice = np.meshgrid(*[np.linspace(0, 1, 201)] * axes, sparse=True)
    low, span, pole = base.f(*lattice).min(), np.ptp(base.f(*lattice)), {}
    axis, place, height = int(random.integers(axes)), random.random(), 10 ** random.uniform(-2, 1)
    rough = [set(places) for places in base.rough]
    if kind == "pole":
        at = random.choice([0.0, 1.0, place, random.random()], axes)
        pole = dict(enumerate(at)) if random.random() < 0.6 else {axis: at[0]}
    for n, places in enumerate(other.rough if kind == "outputs" else ()):
        rough[n] |= set(places)
    for n, t in ({axis: place} if kind == "jump" else pole).items():
        rough[n].add(t)
    decades, power = random.uniform(-1, 1) * (20 if bits == 32 else 40), random.uniform(0.1, 1.5)

    def f(*x: np.ndarray) -> np.ndarray:
        values = base.f(*x) + 0 * sum(x)
        if kind == "jump":
            values = values + height * (x[axis] >= place) * np.cos(sum(x))
        if kind == "wide range":
            values = values * 10 ** (decades * np.tanh((x[axis] - 0.5) * 2) / 2)
            values = (
                values
                if seed % 3
                else 10 ** (decades * np.tanh((base.f(*x) - low) / (span + 1) + x[axis]) / 2)
            )
        if kind == "pole":
            values = values + height * sum((x[n] - t) ** 2 for n, t in pole.items()) ** (-power / 2)
        outputs = [values, 10 ** (decades / 2) * other.f(*x)][: 1 + (kind == "outputs")]
        return np.stack(np.broadcast_arrays(*outputs), axis=-1)

    tols = {32: (1e-4, -5, -3), 64: (1e-6, -9 if axes == 1 else -7, -3)}[bits]
    tol = tols[0] if seed // 10 % 2 else 10 ** random.uniform(*tols[1:])
    return Problem(f, tuple(map(tuple, rough)), pole, tol)


def true_share(problem: Problem, a: jq.Approximant) -> float:
    """The largest error over what the local norm allows at its place."""

    def beside_the_pole(*x: np.ndarray) -> np.ndarray:
        distance = np.sqrt(sum((x[n] - t) ** 2 for n, t in problem.pole.items()))[..., None]
        spacing = max(np.spacing(list(problem.pole.values())))
        moved = FLOATS * spacing / distance * abs(problem.f(*x))
        return np.where(distance < max(NEAREST[0], NEAREST[1] * spacing), np.inf, moved)

    excused = beside_the_pole if problem.pole else None
    return local_error(Case(problem.f, problem.rough), a, excused) / problem.tol


def main(bits: int = 64, count: int = 1000, first: int = 0, sampling: str | None = None) -> None:
    jax.config.update("jax_enable_x64", bits == 64)
    warnings.simplefilter("ignore", UserWarning)  # the table reports what they say
    rows = []
    for seed in range(first, first + count):
        problem = random_problem(seed, bits, 1 / 25 if sampling == "frugal" else 0)
        domain, options = [(0, 1)] * len(problem.rough), {"tol": problem.tol, "sampling": sampling}
        a, seconds = timed(lambda f=problem.f, d=domain, o=options: jq.approximate(f, d, **o))
        share = true_share(problem, a)
        rows.append((seed % len(KINDS), a.converged, share, a.size, seconds))
        if not a.converged or share > 1:
            found = f"{share:.2g} times tol={problem.tol:.1e}, {seconds:.1f} s"
            print(f"seed {seed}, {KINDS[seed % len(KINDS)]}: {found}, {a}", file=sys.stderr)
        if seed % 50 == 0:
            jax.clear_caches()
    kinds, converged, shares, sizes, times = map(np.array, zip(*rows))
    columns = ["Kind", "Converged", "False claims", "Largest true error over the allowed one"]
    print_table(
        [*columns, "Median terms", "Median and most seconds"],
        (
            (
                name,
                f"{converged[own].sum()} of {own.sum()}",
                int(np.sum(converged[own] & (shares[own] > 1))),
                shares[own & converged].max(initial=0),
                int(np.median(sizes[own])),
                f"{np.median(times[own]):.2f} and {times[own].max():.1f}",
            )
            for name, own in zip(KINDS, kinds == np.c_[: len(KINDS)])
        ),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:4]), *sys.argv[4:])
