"""Exact solutions, and errors in the energy norm by a quadrature that is not the library's."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

import jaxquark as jq

PANELS = 23  # a prime number keeps the rule off dyadic knots
POINTS = {1: 40, 2: 7}  # on each panel, by the number of axes


def graded_rule(
    rough: tuple[float, ...], count: int, depth: int = 75
) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss rule on (0, 1) that closes in on the rough places, and on 0 by `depth` panels."""
    breaks = [np.linspace(0, 1, PANELS + 1)]
    for place in rough:
        distances = 2.1 ** -np.arange(32 if place else depth) / PANELS
        breaks += [place - distances, [place], place + distances]
    edges = np.unique(np.clip(np.concatenate(breaks), 0, 1))
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def slope(u: Callable, axis: int) -> Callable:
    """A partial derivative of a JAX function that works on arrays of points."""
    return lambda *x: jax.jvp(u, x, tuple(0 * t + (n == axis) for n, t in enumerate(x)))[1]


def rhs_for(u: Callable, diffusion: float = 1, reaction: float = 0) -> Callable:
    """The right-hand side that makes u the solution."""

    def rhs(*x: jax.Array) -> jax.Array:
        return reaction * u(*x) - diffusion * sum(slope(slope(u, n), n)(*x) for n in range(len(x)))

    return jax.jit(rhs)


def energy_error(
    a: jq.Approximant,
    u: Callable,
    rough: tuple[float, ...] = (),
    diffusion: float = 1,
    reaction: float = 0,
) -> float:
    """The relative error of a. With a reaction of 1 it is that in H1."""
    points, weights = graded_rule(rough, POINTS[len(a.domain)])
    axes = [low + (high - low) * points for low, high in a.domain]
    grid, mass = np.meshgrid(*axes, indexing="ij"), reduce(np.multiply.outer, [weights] * len(axes))
    parts = [(reaction, a, u)] if reaction else []
    for n, orders in enumerate(np.eye(len(axes), dtype=int).tolist()):
        parts.append((diffusion, a.derivative(*orders), slope(u, n)))
    squares = np.zeros(2)
    for weight, ours, exact in parts:
        truth = np.asarray(jax.jit(exact)(*grid))
        misses = np.asarray(ours.on_grid(*axes)) - truth
        squares += [weight * np.sum(mass * np.abs(values) ** 2) for values in (misses, truth)]
    return float(np.sqrt(squares[0] / squares[1]))


def error_by_energy(
    u: jq.Approximant, integral: float, diffusion: float = 1, reaction: float = 0
) -> float:
    """The relative error for a load of 1 and zero boundary values, given the exact integral."""
    slopes = sum(u.derivative(*orders).norm() ** 2 for orders in [(1, 0), (0, 1)])
    energy = diffusion * slopes + reaction * u.norm() ** 2
    return float(abs(1 - (2 * u.integral() - energy) / integral) ** 0.5)


def corner_singularity(x0: float, y0: float) -> Callable:
    """The harmonic function r^(2/3) sin(2θ/3) around a corner of the unit square."""

    def u(x: jax.Array, y: jax.Array) -> jax.Array:
        x, y = jnp.abs(x - x0), jnp.abs(y - y0)
        return jnp.hypot(x, y) ** (2 / 3) * jnp.sin(2 / 3 * jnp.arctan2(y, x))

    return jax.jit(u)


def layered_integral(width: float) -> float:
    """∫u for -ε²Δu + u = 1 on the unit square with zero boundary values, by a sine series."""
    if width < 0.02:  # the sides and the corners then interact by less than exp(-50)
        return 1 - 4 * width + 16 / np.pi * width**2
    k = np.pi * np.arange(1, 400_000, 2)
    rate = np.hypot(k, 1 / width)
    return float(np.sum(8 * (1 - 2 * np.tanh(rate / 2) / rate) / (k * rate * width) ** 2))
