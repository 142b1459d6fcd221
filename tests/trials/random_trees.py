"""Does `adapt` ever claim a tolerance that it has missed? 10,000 random functions tell.

python -m tests.trials.random_trees [count] [max_cells] [first seed] [L2, max or relative]
"""

import sys
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxquark as jq
from experiments.report import print_table
from tests.support.battery import Case, error_on_cells, largest_error_on_cells

CUSP, POINT, JUMP, FRONT, LAYER, PEAK, BUMP = range(7)
FEATURES = 3  # at most, in one function
NARROWEST = {1: 1 / 1000, 2: 1 / 25}  # the stated width of a feature that is sure to be seen
SHARES = {1: 3 / 4, 2: 1 / 4}  # of the functions; the rule in two variables has a million points
PANELS, ORDER, LEVELS = {1: 997, 2: 37}, {1: 8, 2: 5}, 44
FINE_ORDER = 13  # exact for the square of a polynomial error; for results that are near tol


class Feature(NamedTuple):
    kind: Any
    axis: Any
    centre: Any
    width: Any
    power: Any
    slopes: Any
    height: Any


def random_feature(random: np.random.Generator, axes: int, height: float) -> Feature:
    """One in four lies just beside a dyadic point, where it can hide from the cells' nodes."""
    kind, centre = random.integers(7), random.random(axes)
    if random.random() < 1 / 4:
        shift = random.choice([-1, 1], axes) * 10 ** random.uniform(-10, -2, axes)
        centre = random.integers(1, 16, axes) / 16 + shift
    centre = centre.round() if kind == LAYER else centre
    least = NARROWEST[axes] / 2 if kind in (PEAK, BUMP) else 1e-9
    width = np.exp(random.uniform(np.log(least), np.log(0.1)))
    power, slopes = random.uniform(0.2, 2.5), random.normal(size=axes)
    return Feature(kind, random.integers(axes), centre, width, power, slopes, height)


def shapes(xp: Any, p: Feature, *x: Any) -> list:
    """A function of no arguments for each kind."""
    across = xp.where(p.axis == 0, x[0] - p.centre[0], x[-1] - p.centre[-1])
    distance = xp.sqrt(sum((t - c) ** 2 for t, c in zip(x, p.centre)))
    wave = xp.cos(sum(slope * t for slope, t in zip(p.slopes, x)))
    return [
        lambda: abs(across) ** p.power * wave,
        lambda: distance**p.power,
        lambda: xp.sign(across) * wave,
        lambda: xp.tanh(across / p.width) * wave,
        lambda: xp.exp(-abs(across) / p.width) * wave,
        lambda: xp.exp(-((2 * distance / p.width) ** 2)),  # 2 % of its height at a radius `width`
        lambda: xp.maximum(1 - (distance / p.width) ** 2, 0) ** 4,
    ]


def random_function(seed: int, axes: int) -> tuple[list[Feature], float]:
    """One to three features, and a tolerance from 1e-9 to 1e-3."""
    random = np.random.default_rng([seed, axes])
    heights = 10 ** random.uniform(-1, 1, FEATURES) * (
        np.arange(FEATURES) <= random.integers(FEATURES)
    )
    return [random_feature(random, axes, h) for h in heights], 10 ** random.uniform(-9, -3)


def random_shift(seed: int, tol: float) -> tuple[float, float]:
    """For the relative norm: a constant that is added to f, and atol. Either may be zero."""
    random = np.random.default_rng([seed, 0])
    shift, atol = 10 ** random.uniform(-6, 1.5), max(tol * 10 ** random.uniform(-6, 0), 1e-13)
    return shift * (random.random() < 2 / 3), atol * (random.random() < 1 / 2)


@partial(jax.jit, static_argnums=(4, 5))
def build(
    features: list[Feature], shift: float, tol: float, atol: float, max_cells: int, norm: str
) -> jq.Piecewise:
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *features)

    def f(*x: jax.Array) -> jax.Array:
        parts = jax.vmap(lambda p: p.height * jax.lax.switch(p.kind, shapes(jnp, p, *x)))(stack)
        return shift + parts.sum()

    box = [(0, 1)] * len(features[0].centre)
    return jq.adapt(f, box, tol=tol, atol=atol, norm=norm, max_cells=max_cells)


def as_case(features: list[Feature], shift: float) -> Case:
    """f in NumPy, and the places toward which a rule must be graded."""
    features, axes = [p for p in features if p.height], len(features[0].centre)
    rough = tuple(
        tuple(p.centre[n] for p in features if p.axis == n or p.kind in (POINT, PEAK, BUMP))
        for n in range(axes)
    )
    return Case(
        lambda *x: shift + sum(p.height * shapes(np, p, *x)[p.kind]() for p in features), rough
    )


def true_error(case: Case, c: jq.Piecewise, tol: float, atol: float) -> float:
    """In the norm of the build."""
    if c.error_norm != "L2":
        return largest_error_on_cells(case, c, atol / tol if c.error_norm == "relative" else None)
    axes = len(c.domain)
    error = error_on_cells(case, c, PANELS[axes], ORDER[axes], LEVELS)
    is_close = c.converged and error > 0.8 * tol
    return error_on_cells(case, c, PANELS[axes], FINE_ORDER, LEVELS) if is_close else error


def trials(seeds: range, axes: int, max_cells: int, norm: str = "L2") -> np.ndarray:
    """Rows: whether it converged, its true error over tol, and `error` over the true error."""
    rows = []
    for seed in seeds:
        features, tol = random_function(seed, axes)
        shift, atol = random_shift(seed, tol) if norm == "relative" else (0.0, 0.0)
        c = build(features, shift, tol, atol, max_cells, norm)
        error = true_error(as_case(features, shift), c, tol, atol)
        rows.append((bool(c.converged), error / tol, float(c.error) / max(error, 1e-300)))
        if c.converged and error > tol:
            print(f"seed {seed}: tol {tol:.1e}, true error {error:.1e}, {c}", flush=True)
    return np.array(rows)


def main(count: int = 10_000, max_cells: int = 512, first: int = 0, norm: str = "L2") -> None:
    jax.config.update("jax_enable_x64", True)
    table = []
    for axes, share in SHARES.items():
        rows = trials(range(first, first + round(share * count)), axes, max_cells, norm)
        converged, misses, estimates = rows[:, 0] == 1, rows[:, 1], rows[:, 2]
        within = (estimates[~converged] > 0.5) & (estimates[~converged] < 2)
        false_claims, worst = int(np.sum(misses[converged] > 1)), misses[converged].max(initial=0)
        table.append(
            [
                axes,
                len(rows),
                int(converged.sum()),
                false_claims,
                worst,
                f"{within.sum()} of {len(within)}",
            ]
        )
    columns = [
        "Variables",
        "Functions",
        "Converged",
        "Of those, true error above tol",
        "Largest true error over tol",
        "Of the others, `error` within a factor 2",
    ]
    print_table(columns, table)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:4]), *sys.argv[4:])
