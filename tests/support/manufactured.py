"""Problems from their solutions, by autodiff, and errors by a rule that is not the library's."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import numpy as np

import jaxquark as jq
from tests.support.energy import POINTS, graded_rule, slope

SIDES = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}  # axis and normal


def at(value: Any, *x: Any) -> Any:
    return value(*x) if callable(value) else value + 0 * x[0]


def matrix(diffusion: Any, axes: int) -> list[list[Any]]:
    if isinstance(diffusion, list):
        return diffusion
    return [[diffusion if m == n else 0 for n in range(axes)] for m in range(axes)]


def flux(u: Callable, diffusion: Any, axis: int) -> Callable:
    def component(*x: Any) -> Any:
        row = matrix(diffusion, len(x))[axis]
        return sum(at(a, *x) * slope(u, n)(*x) for n, a in enumerate(row))

    return component


def problem(
    u: Callable,
    domain: Sequence[Any],
    diffusion: Any = 1,
    convection: Any = None,
    reaction: Any = 0,
    alphas: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The arguments of `solve`. `alphas` has those of Robin sides, with 0 for Neumann's."""

    def rhs(*x: Any) -> Any:
        total = at(reaction, *x) * u(*x)
        for n in range(len(x)):
            total -= slope(flux(u, diffusion, n), n)(*x)
            total += at(convection[n], *x) * slope(u, n)(*x) if convection else 0
        return total

    def condition(name: str) -> Any:
        if not alphas or name not in alphas:
            return jax.jit(u)
        (axis, sign), alpha = SIDES[name], alphas[name]
        g = jax.jit(lambda *x: at(alpha, *x) * u(*x) + sign * flux(u, diffusion, axis)(*x))
        return jq.Robin(alpha, g) if alpha else jq.Neumann(g)

    sides = [
        name
        for name, (axis, _) in SIDES.items()
        if axis < len(domain) and not isinstance(domain[axis], jq.PeriodicAxis)
    ]
    coefficients = {"diffusion": diffusion, "convection": convection, "reaction": reaction}
    boundary = {name: condition(name) for name in sides}
    return {"rhs": jax.jit(rhs), "domain": domain, "boundary": boundary} | coefficients


def errors(
    a: jq.Approximant,
    u: Callable,
    diffusion: Any = 1,
    reaction: Any = 0,
    rough: tuple[float, ...] = (),
    **_: Any,
) -> tuple[float, float]:
    """The relative error in energy, and the largest in the values. `rough` is on (0, 1)."""
    points, weights = graded_rule(rough, POINTS[len(a.domain)])
    axes = [low + (high - low) * points for low, high in a.domain]
    grid, mass = np.meshgrid(*axes, indexing="ij"), reduce(np.multiply.outer, [weights] * len(axes))
    exact = [np.asarray(jax.jit(f)(*grid)) for f in (u, *(slope(u, n) for n in range(len(axes))))]
    orders = np.eye(len(axes), dtype=int).tolist()
    ours = [np.asarray(f.on_grid(*axes)) for f in (a, *(a.derivative(*n) for n in orders))]
    rows = [[np.asarray(at(entry, *grid)) for entry in row] for row in matrix(diffusion, len(axes))]

    def energy(values: np.ndarray, *slopes: np.ndarray) -> float:
        total = np.maximum(np.asarray(at(reaction, *grid)), 0) * values**2
        for row, first in zip(rows, slopes):
            total += sum(entry * first * second for entry, second in zip(row, slopes))
        return float(np.sum(mass * total))

    misses = list(map(np.subtract, ours, exact))
    return np.sqrt(energy(*misses) / energy(*exact)), abs(misses[0]).max() / abs(exact[0]).max()
