"""Does `adapt` ever claim the local norm where it has missed it? Random functions tell.

python -m tests.trials.random_traced [count] [first seed] [bits]

Each has two outputs of unlike size. An output is a sum of the features of `random_trees`, and may
have an offset, a factor that spans many decades, and a pole. The judge is f in NumPy and float64,
with the sizes of `local_rule`. Each is built from nothing, and from the result for a function whose
features lie a little aside.
"""

import sys
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxquark as jq
from experiments.report import print_table
from tests.support.battery import graded_rule
from tests.support.local_rule import local_sizes
from tests.trials.random_trees import FEATURES, JUMP, SHARES, Feature, random_feature, shapes

MAX_CELLS, OUTPUTS = 1024, 2
TOLERANCES = {32: (-5, -2.5), 64: (-10, -3)}  # as powers of ten
DECADES = {32: 10, 64: 60}  # the most by which an output is scaled, and that it spans
# In floats: the distance within which a pole is not judged, and the move that may change f near it.
CORE, MOVE, NEAR = 2**10, 32, 1 / 16
ROUNDINGS = 128  # of f, over tol: the highest floor of a function that is nearly constant


class Output(NamedTuple):
    features: Feature  # with a row for each
    offset: Any
    decades: Any  # along each axis
    pole: Any  # its height
    centre: Any
    across: Any  # 1 for each axis along which the pole falls
    power: Any  # 0 for a logarithm
    scale: Any


def random_output(random: np.random.Generator, axes: int, bits: int) -> Output:
    """Jumps are left out, as no polynomials converge on them."""
    heights = 10 ** random.uniform(-1, 1, FEATURES) * (np.arange(FEATURES) <= random.integers(2))
    features = [random_feature(random, axes, height) for height in heights]
    features = [p._replace(kind=p.kind + (p.kind == JUMP)) for p in features]
    if bits == 32:  # the others fall between floats, and mostly do not converge
        features = [p._replace(width=max(p.width, 1e-3), power=p.power + 0.6) for p in features]
    has_offset, is_wide, has_pole, is_at_an_end = random.random(4) < (0.2, 0.4, 0.25, 0.5)
    centre = random.uniform(0.01, 0.99, axes)
    across = np.ones(axes) if random.random() < 0.5 else np.eye(axes)[random.integers(axes)]
    return Output(
        jax.tree.map(lambda *leaves: np.stack(leaves), *features),
        offset=has_offset * 10 ** random.uniform(0, 4),
        decades=is_wide * -random.uniform(0, DECADES[bits] / axes**2, axes),
        pole=has_pole * random.choice([-1, 1]) * 10 ** random.uniform(-1, 1),
        centre=centre.round() if is_at_an_end else centre,
        across=across,
        power=across.sum() * random.choice([0, random.uniform(0.1, 0.8), 1], p=[0.15, 0.7, 0.15]),
        scale=10 ** (random.uniform(-1, 0.2) * DECADES[bits]),
    )


def random_problem(seed: int, axes: int, bits: int) -> tuple[list[Output], float]:
    random = np.random.default_rng([seed, axes, bits])
    outputs = [random_output(random, axes, bits) for _ in range(OUTPUTS)]
    outputs = jax.tree.map(lambda leaf: np.asarray(leaf, f"float{bits}").astype(float), outputs)
    return outputs, 10 ** random.uniform(*TOLERANCES[bits])


def distance(xp: Any, p: Output, x: tuple) -> Any:
    return xp.sqrt(sum(counts * (t - c) ** 2 for t, c, counts in zip(x, p.centre, p.across)))


def value(xp: Any, p: Output, parts: Any, x: tuple) -> Any:
    r = distance(xp, p, x)
    pole = xp.where(p.pole == 0, 0, p.pole * xp.where(p.power == 0, -xp.log(r), r**-p.power))
    return p.scale * ((p.offset + parts) * 10 ** sum(d * t for d, t in zip(p.decades, x)) + pole)


def exact(p: Output, *x: np.ndarray) -> np.ndarray:
    features = (Feature(*row) for row in zip(*p.features))
    with np.errstate(all="ignore"):
        parts = sum(q.height * shapes(np, q, *x)[int(q.kind)]() for q in features if q.height)
        return value(np, p, parts, x)


@jax.jit
def build(outputs: list[Output], tol: float, start: Any = None) -> tuple[jq.Piecewise, jax.Array]:
    """The result, and its integral."""
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *outputs)

    def output(x: tuple, p: Output) -> jax.Array:
        def part(q: Feature) -> jax.Array:
            return q.height * jax.lax.switch(q.kind.astype(int), shapes(jnp, q, *x))

        return value(jnp, p, jax.vmap(part)(p.features).sum(), x)

    box = [(0, 1)] * len(outputs[0].centre)
    c = jq.adapt(
        lambda *x: jax.vmap(partial(output, x))(stack),
        box,
        tol=tol,
        max_cells=MAX_CELLS,
        start=start,
    )
    return c, c.integral()


def earlier(p: Output, random: np.random.Generator) -> Output:
    """Features have moved by up to their width, and a pole by up to 1/100."""
    q, share = p.features, 10 ** random.uniform(-6, 0)
    moved = q.centre + share * q.width[:, None] * random.uniform(-1, 1, q.centre.shape)
    features = q._replace(centre=moved.clip(0, 1), height=q.height * (1 + share))
    return p._replace(features=features, centre=(p.centre * (1 + share / 100)).clip(0, 1))


def places(outputs: list[Output], axis: int) -> list[float]:
    found = [p.features.centre[p.features.height > 0, axis] for p in outputs]
    return [0, 1, *np.concatenate(found), *(p.centre[axis] for p in outputs if p.pole)]


def judged_lines(outputs: list[Output], c: jq.Piecewise) -> list[np.ndarray]:
    """Floats of the build: even, graded toward the features, and beside and between the edges."""
    lines, is_line, dtype = [], len(c.domain) == 1, c.cells.dtype
    for axis, edges in enumerate(np.asarray(c.cells).swapaxes(0, 1)):
        edges, steps = np.unique(edges), np.geomspace(1e-17, 0.1, 400 if is_line else 25)
        shares = np.sin(np.linspace(0, np.pi / 2, 40 if is_line else 4)[:-1]) ** 2
        between = edges[:-1, None] + np.diff(edges)[:, None] * shares
        graded = np.add.outer(places(outputs, axis), np.r_[-steps, 0, steps])
        even = np.linspace(0, 1, 10_007 if is_line else 151)
        t = np.concatenate([between.ravel(), np.nextafter(edges, 0), graded.ravel(), even])
        lines.append(np.unique(t.clip(0, 1).astype(dtype)).astype(float))
    return lines


def true_share(outputs: list[Output], c: jq.Piecewise, tol: float) -> float:
    """The largest error over what the norm allows. It is infinite if a floor is above the range."""
    lines, eps, worst = judged_lines(outputs, c), float(np.finfo(c.cells.dtype).eps), 0.0
    x = tuple(np.meshgrid(*lines, indexing="ij", sparse=True))
    fits = np.moveaxis(np.asarray(c.on_grid(*lines), float), -1, 0)
    for p, fit, floor in zip(outputs, fits, np.asarray(c.floor, float)):
        f, sizes = exact(p, *x), local_sizes(partial(exact, p), lines)[..., 0]
        counts, misses = np.isfinite(f), abs(fit - f)
        if p.pole:
            gap, spacing = distance(np, p, x) + 1e-20, eps / 2 * np.max(p.across * p.centre)
            counts &= gap > max(CORE * spacing, 2.0**-45)
            slope = abs(p.scale * p.pole) * max(p.power, 1) * gap ** (-p.power - 1)
            misses -= MOVE * spacing * slope * (gap < NEAR)
        elif floor > 1.01 * max(np.ptp(f), ROUNDINGS * eps / tol * abs(f).max()):
            return np.inf
        worst = max(worst, np.max(misses[counts] / np.maximum(sizes, floor)[counts]) / tol)
    return worst


def integral_error(outputs: list[Output], integral: np.ndarray) -> float:
    """That of a pole in one variable, over the integral of |f|. A wrong verdict is infinite."""
    if any(p.pole and p.power >= p.across.sum() for p in outputs):
        return 0 if np.isnan(integral).all() else np.inf
    if not np.isfinite(integral).all():
        return np.inf
    (t, w), worst = graded_rule(tuple(places(outputs, 0)), 997, 8, 44), 0.0
    for p, found in zip(outputs, integral):
        if p.pole and len(p.centre) == 1:
            rest, sides = exact(p._replace(pole=0), t), np.r_[p.centre, 1 - p.centre] + 1e-300
            pole = (
                sides ** (1 - p.power) / (1 - p.power) if p.power else sides * (1 - np.log(sides))
            )
            pole = p.scale * p.pole * pole.sum()
            worst = max(worst, abs(found - w @ rest - pole) / (w @ abs(rest) + abs(pole)))
    return worst


def trials(seeds: range, axes: int, has_start: bool = False) -> np.ndarray:
    """Rows: whether it has a pole, whether it converged, and the two errors if it has."""
    rows, bits = [], jnp.finfo(jnp.zeros(()).dtype).bits
    for seed in seeds:
        outputs, tol = random_problem(seed, axes, bits)
        random = np.random.default_rng(seed)
        start = build([earlier(p, random) for p in outputs], tol)[0] if has_start else None
        (c, integral), share, error = build(outputs, tol, start), 0.0, 0.0
        if c.converged:
            share, error = (
                true_share(outputs, c, tol),
                integral_error(outputs, np.asarray(integral)),
            )
        rows.append([any(p.pole for p in outputs), bool(c.converged), share, error])
        if share > 1 or np.isinf(error):
            print(
                f"seed {seed}: {share:.3g} times tol={tol:.1e}, integral {integral}, {c}",
                flush=True,
            )
    return np.array(rows)


def main(count: int = 1000, first: int = 0, *precisions: int) -> None:
    table = []
    for bits in precisions or (32, 64):
        for (axes, share), has_start in product(SHARES.items(), (False, True)):
            with jax.enable_x64(bits == 64):
                rows = trials(range(first, first + round(share * count)), axes, has_start)
            poles, converged, shares, errors = rows.T
            counts = (
                f"{converged.sum():.0f} of {len(rows)}",
                f"{poles @ converged:.0f} of {poles.sum():.0f}",
            )
            integrals = (
                int(np.isinf(errors).sum()),
                f"{errors[np.isfinite(errors)].max():.0e}" if axes == 1 else None,
            )
            table.append(
                [bits, axes, has_start, *counts, int(np.sum(shares > 1)), shares.max(), *integrals]
            )
    columns = [
        "Bits",
        "Variables",
        "With `start`",
        "Converged",
        "Of those with a pole",
        "False claims",
    ]
    columns += ["Largest true error over the allowed one", "Wrong verdicts on divergence"]
    print_table([*columns, "Largest error of a pole's integral"], table)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
