"""Six of NIST's benchmarks for adaptive refinement (NISTIR 7668), beside the hp code Hermes.

    python -m experiments.benchmarks.nist [problem ...]

`solve` gets Hermes's error as its tolerance. That figure is Hermes's own estimate of its relative
H¹ error, while ours are measured against the exact solution, after `truncate`. Times are CPU
seconds of a first call of `solve`.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxquark as jq
from experiments.report import print_table, timed
from tests.support.energy import graded_rule, rhs_for, slope

UNIT, CENTRED = [(0, 1), (0, 1)], [(-1, 1), (-1, 1)]
EPSILON, WIND = 0.1, (2, 1)  # the diffusion and the convection of the boundary layer
CONTRAST, EXPONENT, RHO, SIGMA = 161.4476387975881, 0.1, np.pi / 4, -14.92256510455152  # Kellogg's
# In each quadrant Kellogg's solution is r^EXPONENT · amplitude · cos(EXPONENT (θ - phase)).
AMPLITUDES = np.cos(EXPONENT * np.array([np.pi / 2 - SIGMA, RHO, SIGMA, np.pi / 2 - RHO]))
PHASES = np.array([np.pi / 2 - RHO, np.pi - SIGMA, np.pi + RHO, 3 * np.pi / 2 + SIGMA])

# r^0.1 and x^0.6 have the share r^0.2 of their squared energy within r of the singularity. This
# many graded panels reach 1e-50, and so miss 1e-10 of it.
DEPTH = 150


class Problem(NamedTuple):
    name: str
    domain: list[tuple[float, float]]
    arguments: dict[str, Any]  # of `solve`, by keyword
    exact: Callable[[Array, Array], Array]
    hermes_unknowns: int
    hermes_error: float
    singular: float | None = None  # the coordinate of the singularity, on either axis

    def solve(self, tol: float) -> jq.Approximant:
        """The solution. `converged` tells of a missed tolerance, in place of a warning."""
        with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
            return jq.solve(domain=self.domain, tol=tol, **self.arguments)


class Norms(NamedTuple):
    h1: float
    energy: float


def radius(x: Array, y: Array) -> Array:
    """The distance from the origin, with derivatives of zero at the origin itself."""
    square = x**2 + y**2
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


@jax.jit
def analytic(x: Array, y: Array) -> Array:
    return (16 * x * (1 - x) * y * (1 - y)) ** 10


@jax.jit
def peak(x: Array, y: Array) -> Array:
    return jnp.exp(-1000 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))


@jax.jit
def layer(x: Array, y: Array) -> Array:
    return jnp.expm1((x - 1) / EPSILON) * jnp.expm1((y - 1) / EPSILON) * jnp.cos(jnp.pi * (x + y))


@jax.jit
def layer_rhs(x: Array, y: Array) -> Array:
    transport = sum(speed * slope(layer, axis)(x, y) for axis, speed in enumerate(WIND))
    return rhs_for(layer, EPSILON)(x, y) + transport


@jax.jit
def line(x: Array, y: Array) -> Array:
    return x**0.6 + 0 * y


@jax.jit
def line_rhs(x: Array, y: Array) -> Array:
    return jnp.where(x > 0, 0.24 * x**-1.4, 0) + 0 * y


@jax.jit
def front(x: Array, y: Array) -> Array:
    return jnp.arctan(50 * (radius(x - 0.5, y - 0.5) - 0.25))


def quadrant(x: Array, y: Array) -> Array:
    """From 0 to 3, anticlockwise."""
    return jnp.where(y >= 0, jnp.where(x >= 0, 0, 1), jnp.where(x >= 0, 3, 2))


@jax.jit
def kellogg(x: Array, y: Array) -> Array:
    amplitude, phase = (jnp.take(values, quadrant(x, y)) for values in (AMPLITUDES, PHASES))
    angle = jnp.arctan2(y, x) % (2 * jnp.pi)
    return radius(x, y) ** EXPONENT * amplitude * jnp.cos(EXPONENT * (angle - phase))


@jax.jit
def chequerboard(x: Array, y: Array) -> Array:
    return jnp.where(quadrant(x, y) % 2 == 0, CONTRAST, 1.0)


PROBLEMS = {
    "analytic": Problem("Analytic", UNIT, {"rhs": rhs_for(analytic)}, analytic, 1721, 4.1e-6),
    "peak": Problem("Peak", UNIT, {"rhs": rhs_for(peak), "boundary": peak}, peak, 1721, 6.9e-6),
    "layer": Problem(
        "Boundary layer",
        CENTRED,
        {"rhs": layer_rhs, "diffusion": EPSILON, "convection": WIND, "boundary": layer},
        layer,
        511,
        7.2e-6,
    ),
    "line": Problem(
        "Line singularity", UNIT, {"rhs": line_rhs, "boundary": line}, line, 357, 1.4e-2, singular=0
    ),
    "front": Problem(
        "Wave front",
        UNIT,
        {"rhs": rhs_for(front), "boundary": front},
        front,
        1501,
        7.9e-3,
        singular=0.5,
    ),
    "kellogg": Problem(
        "Kellogg",
        CENTRED,
        {"rhs": 0, "diffusion": chequerboard, "boundary": kellogg},
        kellogg,
        3121,
        9.5e-3,
        singular=0,
    ),
}


def rule(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss rule for either axis, built outwards from the singularity to keep small distances."""
    (low, high), start = problem.domain[0], problem.singular
    if start is None:
        start, (points, weights) = low, graded_rule((), 24)
    else:
        points, weights = graded_rule((0,), 8, DEPTH if start == 0 else 30)
    lengths = [end - start for end in (low, high) if end != start]
    return start + np.outer(lengths, points).ravel(), np.outer(np.abs(lengths), weights).ravel()


def norms(problem: Problem, u: jq.Approximant | None = None) -> Norms:
    """The norms of the exact solution, less u if that is given."""
    points, weights = rule(problem)
    grid = np.meshgrid(points, points, indexing="ij")
    # u rounds smaller distances from 0 away, and would then take its slopes from the wrong side.
    gap = np.spacing(abs(float(problem.domain[0][0])))
    visible = np.copysign(np.maximum(np.abs(points), gap), points)

    def squares(exact: Callable, *orders: int) -> np.ndarray:
        ours = 0 if u is None else np.asarray(u.derivative(*orders).on_grid(visible, visible))
        return (np.asarray(jax.jit(exact)(*grid)) - ours) ** 2

    def coefficient(name: str, default: float) -> np.ndarray:
        given = problem.arguments.get(name, default)
        return np.asarray(given(*grid) if callable(given) else given)

    values = squares(problem.exact, 0, 0)
    slopes = squares(slope(problem.exact, 0), 1, 0) + squares(slope(problem.exact, 1), 0, 1)
    energy = coefficient("diffusion", 1) * slopes + coefficient("reaction", 0).clip(0) * values
    return Norms(*(float(np.sqrt(weights @ part @ weights)) for part in (values + slopes, energy)))


def errors(u: jq.Approximant, problem: Problem) -> Norms:
    """The relative errors of u."""
    return Norms(*(miss / size for miss, size in zip(norms(problem, u), norms(problem))))


def row(problem: Problem) -> list[Any]:
    tol = problem.hermes_error
    u, seconds = timed(partial(problem.solve, tol))
    size = u.size
    with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
        u = u.truncate()
    return [
        problem.name,
        f"{tol:.1e}",
        size,
        u.size,
        *(f"{error:.1e}" for error in errors(u, problem)),
        f"{u.error:.1e}" + ("" if u.converged else ", not converged"),
        f"{seconds:.1f} s",
        problem.hermes_unknowns,
        f"{problem.hermes_error:.1e}",
    ]


def main(names: list[str]) -> None:
    ours = [
        "Problem",
        "`tol`",
        "Terms",
        "Truncated",
        "H¹ error",
        "Energy error",
        "`u.error`",
        "Time",
    ]
    rows = (row(PROBLEMS[name]) for name in names)
    print_table([*ours, "Hermes's unknowns", "Hermes's error"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:] or list(PROBLEMS))
