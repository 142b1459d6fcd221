"""Whether `solve` tells the truth on random problems whose solutions are known.

    python -m tests.trials.random_elliptic [count [first seed]]

The materials are layers along each axis, with contrasts up to 1e6. The solution is a smooth
function of the resistances from the lower sides, so that its flux is continuous. Flows, reactions
of either sign, the kinds of the sides, the units and the tolerance are random too.
"""

import sys
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxquark as jq
from tests.support.manufactured import SIDES, errors, problem


def random_problem(seed: int) -> tuple[dict[str, Any], Any, tuple[float, ...]]:
    """The arguments of `solve`, the solution, and the interfaces on the unit interval."""
    random = np.random.default_rng(seed)
    axes, unit = 1 + seed % 2, 10 ** random.uniform(-3, 3)
    lows, widths = unit * random.normal(size=axes), unit * 10 ** random.uniform(-0.5, 0.5, axes)
    edges = [np.r_[0, np.sort(random.random(random.integers(5 // axes))), 1] for _ in range(axes)]
    layers = [10 ** (random.uniform(-3, 3, len(e) - 1) / axes) for e in edges]
    waves, phases = random.normal(0, 4, (3, axes)), random.uniform(0, 6, 3)

    def on_unit_box(*x: Any) -> list[Any]:
        return [(s - low) / width for s, low, width in zip(x, lows, widths)]

    def exact(*x: Any) -> Any:
        resistances = []
        for t, e, k in zip(on_unit_box(*x), edges, layers):
            at, sums = jnp.searchsorted(e[1:-1], t), np.r_[0, np.cumsum(np.diff(e) / k)]
            resistances.append(
                (jnp.take(sums, at) + (t - jnp.take(e, at)) / jnp.take(k, at)) / sums[-1]
            )
        return sum(
            jnp.sin(sum(map(jnp.multiply, w, resistances)) + p) for w, p in zip(waves, phases)
        )

    def diffusion(*x: Any) -> Any:
        total = unit**2 * (2 + jnp.sin(sum(map(jnp.multiply, waves[0], on_unit_box(*x)))))
        for t, e, k in zip(on_unit_box(*x), edges, layers):
            total *= jnp.take(k, jnp.searchsorted(e[1:-1], t))
        return total

    least = np.prod([k.min() for k in layers])
    speed = least * unit * 10 ** random.uniform(0, 3) * (random.random() < 0.4)
    convection = tuple(speed * random.normal(size=axes)) if speed else None
    height = least * random.choice([0, 0, 1, 1e4, -30])
    reaction = (lambda *x: height * (1 + on_unit_box(*x)[0] ** 2)) if height else 0
    names = [name for name, (axis, _) in SIDES.items() if axis < axes]
    free = [name for name in names[1:] if random.random() < 0.5 and not speed]
    alphas = {name: unit * random.choice([0, 10 ** random.uniform(-4, 4)]) for name in free}
    domain = list(zip(lows, lows + widths))
    arguments = problem(exact, domain, jax.jit(diffusion), convection, reaction, alphas)
    arguments["tol"] = 10 ** random.uniform(-10 if axes == 1 else -6, -2)
    return arguments, exact, tuple(t for e in edges for t in e[1:-1])


def main(count: int = 100, first: int = 0) -> None:
    converged, shares, ratios = 0, [], []
    for seed in range(first, first + count):
        arguments, exact, interfaces = random_problem(seed)
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
            u = jq.solve(**arguments)
        seconds, tol = time.process_time() - start, arguments["tol"]
        error, largest = errors(u, exact, rough=interfaces, **arguments)
        print(
            f"{seed}: {u}, tol {tol:.1e}, true {error:.1e}, values {largest:.1e}, {seconds:.1f} s"
        )
        converged += u.converged
        shares += [error / tol] * u.converged
        ratios.append(u.error / error)
        jax.clear_caches()
    print(f"{converged} of {count} converge, with true errors up to {max(shares):.2f} of tol.")
    print(f"u.error is from {min(ratios):.2f} to {max(ratios):.2f} of the true error.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
