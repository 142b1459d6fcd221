"""Problems from their solutions, by autodiff, and errors by a rule that is not the library's."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

import jaxquark as jq
from experiments.energy import POINTS, graded_rule, slope

SIDES = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}


def at(value, *x):
    return value(*x) if callable(value) else value + 0 * x[0]


def matrix(diffusion, axes):
    if isinstance(diffusion, list):
        return diffusion
    return [[diffusion if m == n else 0 for n in range(axes)] for m in range(axes)]


def flux(u, diffusion, axis):
    def component(*x):
        row = matrix(diffusion, len(x))[axis]
        return sum(at(a, *x) * slope(u, n)(*x) for n, a in enumerate(row))

    return component


def problem(u, domain, diffusion=1, convection=None, reaction=0, alphas=None):
    """The arguments of `solve`. `alphas` has those of Robin sides, with 0 for Neumann's."""

    def rhs(*x):
        total = at(reaction, *x) * u(*x)
        for n in range(len(x)):
            total -= slope(flux(u, diffusion, n), n)(*x)
            total += at(convection[n], *x) * slope(u, n)(*x) if convection else 0
        return total

    def condition(name):
        if name not in (alphas or {}):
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


def errors(a, u, diffusion=1, reaction=0, rough=(), **_):
    """The relative error in energy, without its boundary terms, and the largest in the values."""
    points, weights = graded_rule(rough, POINTS[len(a.domain)])
    axes = [low + (high - low) * points for low, high in a.domain]
    grid, mass = np.meshgrid(*axes, indexing="ij"), reduce(np.multiply.outer, [weights] * len(axes))
    exact = [np.asarray(f(*grid)) for f in (u, *(slope(u, n) for n in range(len(axes))))]
    orders = np.eye(len(axes), dtype=int).tolist()
    ours = [np.asarray(f.on_grid(*axes)) for f in (a, *(a.derivative(*n) for n in orders))]

    def energy(values, *slopes):
        total = jnp.maximum(at(reaction, *grid), 0) * values**2
        for m, row in enumerate(matrix(diffusion, len(axes))):
            total += sum(at(entry, *grid) * slopes[m] * s for entry, s in zip(row, slopes))
        return float(np.sum(mass * total))

    misses = list(map(np.subtract, ours, exact))
    return np.sqrt(energy(*misses) / energy(*exact)), abs(misses[0]).max() / abs(exact[0]).max()
