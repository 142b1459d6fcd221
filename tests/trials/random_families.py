"""Does a batch ever claim a tolerance that it has missed? Random families, judged at points.

    python -m tests.trials.random_families [bits] [families] [first seed]

Each member is a sum of two edges, corners, kinks, layers, peaks or waves, with its own powers,
widths and heights. As in `random_local`, most families get a jump, a wide range, a pole or a second
output. The last kind has a faint cusp that moves, and few terms, so that many members nearly miss.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxquark as jq
from experiments.report import print_table, timed
from tests.trials import random_local

KINDS = (*random_local.KINDS, "moving cusp")
MEMBERS = {1: 40, 2: 20}  # by the number of axes


class RandomFamily(NamedTuple):
    f: Callable[..., Any]  # of NumPy or jax.numpy, a parameter, and a point
    parameters: np.ndarray
    rough: Callable[[np.ndarray], tuple[tuple[float, ...], ...]]
    pole: dict[int, float]
    options: dict[str, Any]


def feature(random: np.random.Generator, axes: int) -> tuple[Callable[..., Any], np.ndarray]:
    """A function of three numbers from 0 to 1 and a point, and the place where it is rough."""
    kind = random.choice(["edge", "corner", "kink", "layer", "peak", "wave"])
    axis, slopes = random.integers(axes), random.normal(size=axes)
    place = random.random(axes) if kind in ("kink", "peak") else random.integers(2, size=axes)

    def f(xp: Any, p: Any, *x: Any) -> Any:
        power, phase = 0.6 + 2 * p[0], sum(slope * t for slope, t in zip(slopes, x)) + p[1]
        across, squared = abs(x[axis] - place[axis]), sum((t - c) ** 2 for t, c in zip(x, place))
        shapes = {
            "edge": lambda: across**power * xp.cos(phase),
            "kink": lambda: across**power * xp.cos(phase),
            "corner": lambda: squared ** (power / 2),
            "layer": lambda: xp.exp(phase / 2 - across * 10 ** (1 + 4 * p[0])),
            "peak": lambda: 1 / (1 + squared * 100 ** (1 + p[0] * (2.3 if axes == 1 else 1.2))),
            "wave": lambda: xp.sin(10 ** (0.5 + p[0] * (1.6 if axes == 1 else 0.7)) * phase),
        }
        return 10 ** (2 * p[2] - 1) * shapes[kind]()

    return f, place


def random_family(seed: int, bits: int) -> RandomFamily:
    """Half have the default tolerance. Parameters are numbers that float32 holds."""
    random, axes, kind = np.random.default_rng([3, seed]), 1 + seed % 2, KINDS[seed // 2 % 6]
    (first, second), places = zip(feature(random, axes), feature(random, axes))
    at = random.choice([0.0, 1.0, random.random()], axes) if kind == "pole" else random.random(axes)
    pole = dict(enumerate(at[: random.integers(1, axes + 1)])) if kind == "pole" else {}
    tols = {32: (1e-4, -5, -3), 64: (1e-6, -9 if axes == 1 else -7, -3)}[bits]
    options = {"tol": tols[0] if seed // 12 % 2 else 10 ** random.uniform(*tols[1:])}
    if kind == "moving cusp":
        options["max_candidates"] = 2000 if axes == 1 else 800

    def f(xp: Any, p: Any, *x: Any) -> Any:
        one, other, decades = first(xp, p[:3], *x), second(xp, p[3:6], *x), bits * (p[6] - 0.5) / 2
        squared = sum((x[n] - t) ** 2 for n, t in pole.items())
        cusp = sum((t - c) ** 2 for t, c in zip(x, p[7:])) ** (0.2 + p[6] / 2)
        outputs = {
            "plain": lambda: [one + other],
            "jump": lambda: [one + other + p[6] * (x[0] >= at[0]) * xp.cos(sum(x))],
            "wide range": lambda: [(one + other) * 10 ** (decades * xp.tanh(2 * x[0] - 1))],
            "pole": lambda: [one + other + (0.1 + p[7]) * squared ** -(0.05 + 0.4 * p[6])],
            "outputs": lambda: [one, 10**decades * other],
            "moving cusp": lambda: [one + options["tol"] * 10 ** (1 + 2 * p[5]) * cusp],
        }
        return xp.stack(xp.broadcast_arrays(*outputs[kind](), sum(x))[:-1], axis=-1)

    def rough(p: np.ndarray) -> tuple[tuple[float, ...], ...]:
        own = p[7 : 7 + axes] if kind == "moving cusp" else at
        return tuple(tuple(set(line.tolist())) for line in np.transpose([*places, own]))

    parameters = random.random((MEMBERS[axes], 9), np.float32).astype(float)
    return RandomFamily(f, parameters, rough, pole, options)


def judged(family: RandomFamily) -> tuple[jq.Batch, np.ndarray, float]:
    """The batch, each member's largest error over the allowed one, and the CPU seconds."""
    f, parameters, rough, pole, options = family
    domain = [(0, 1)] * len(rough(parameters[0]))
    with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
        build = partial(jq.approximate_batch, partial(f, jnp), parameters, domain, **options)
        b, seconds = timed(build)
    own = (
        random_local.Problem(partial(f, np, p), rough(p), pole, options["tol"]) for p in parameters
    )
    return b, np.array(list(map(random_local.true_share, own, b))), seconds


def main(bits: int = 64, count: int = 36, first: int = 0) -> None:
    jax.config.update("jax_enable_x64", bits == 64)
    found: dict[str, list] = {kind: [] for kind in KINDS}
    for seed in range(first, first + count):
        family, kind = random_family(seed, bits), KINDS[seed // 2 % 6]
        b, shares, seconds = judged(family)
        found[kind] += zip(b.converged, shares, b.error / family.options["tol"])
        worst = shares[b.converged].max(initial=0)
        print(f"seed {seed}, {kind}: {worst:.2g} of tol, {seconds:.1f} s, {b}", file=sys.stderr)
        if seed % 12 == 11:
            jax.clear_caches()

    def row(kind: str) -> tuple:
        converged, shares, claimed = map(np.array, zip(*found[kind]))
        counts = f"{converged.sum()} of {len(shares)}", int(np.sum(shares[converged] > 1))
        return kind, *counts, shares[converged].max(initial=0), np.min(claimed / shares)

    columns = ["Kind", "Converged", "False claims", "Largest true error over the allowed one"]
    print_table([*columns, "Least `error` over the true one"], map(row, KINDS))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
