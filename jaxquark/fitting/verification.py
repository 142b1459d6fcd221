"""The error of a fit, from values of f that the fit has not seen."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxquark.axis.map import AxisMap
from jaxquark.fitting.proxy import Proxy, energy
from jaxquark.fitting.separation import Separated
from jaxquark.fitting.witnesses import Witnesses, lattice
from jaxquark.formats.space import Space
from jaxquark.results import Approximant
from jaxquark.sampling.function import Points

PER_PANEL = {1: 12, 2: 40}  # fresh points, by the number of axes
IN_ALL = (3000, 60_000)  # bounds on their total, which come before the number for each panel
CHUNK = 4096


class Verdict(NamedTuple):
    error: float
    max_error: float


def fresh_points(proxy: Proxy, available: int, seed: int) -> tuple[Points, Points]:
    """A randomly shifted lattice on each panel, denser at its edges, and the points' extents."""
    panels, axes = proxy.low.shape
    count = max(min(np.clip(PER_PANEL[axes] * panels, *IN_ALL), available) // panels, 1)
    shifts = np.random.default_rng(seed).random((panels, 1, axes))
    angles = np.pi * ((lattice(count, axes) + shifts) % 1)
    points = proxy.low[:, None] + proxy.width[:, None] * np.sin(angles / 2) ** 2
    extents = proxy.width[:, None] * np.sin(angles) * np.pi / 2 / count ** (1 / axes)
    return points.reshape(-1, axes), extents.reshape(-1, axes)


def verify(
    space: Space, coefficients: np.ndarray, separated: Separated, distance: float, fresh: Witnesses
) -> Verdict:
    """Compare a fit a with f, given its exact squared `distance` from the separated function g.

    A few points for each panel estimate ‖a - f‖² only roughly. They estimate ‖a - g‖² with nearly
    the same fault, which is known and so can be taken out. The rough estimate still bounds the
    result, as the distance includes the damping, which is all of it where the fit is exact.
    """
    weights, truth = fresh.extents.prod(axis=1), np.ascontiguousarray(fresh.values).view(float)
    fit = _values(space, coefficients, fresh.points)
    misses = energy(fit - truth)
    apart = energy(fit - _contract(separated.factors, separated.core, fresh.points))
    rough = weights @ misses
    corrected = np.clip(distance + rough - weights @ apart, rough / 2, 100 * rough)
    return Verdict(np.sqrt(corrected), np.sqrt(misses.max()))


def rounding_error(space: Space, coefficients: np.ndarray, fresh: Witnesses) -> float:
    """What evaluation in 32-bit mode adds, measured at points that it can represent."""
    weights = fresh.extents.prod(axis=1)
    points = np.random.default_rng(0).choice(fresh.points, 500, p=weights / weights.sum())
    points = points.astype(np.float32)
    unit = Space(space.frame, (AxisMap(0, 1),) * points.shape[1], space.rows)
    single = np.asarray(Approximant(jnp.asarray(coefficients), unit)(*points.T))
    return np.sqrt(energy(single - _values(space, coefficients, points.astype(float))).mean())


def _values(space: Space, coefficients: np.ndarray, points: Points) -> np.ndarray:
    dense = np.zeros((*map(len, space.axes), coefficients.shape[1]))
    dense[space.positions] = coefficients
    return _contract([axis.sample for axis in space.axes], dense, points)


def _contract(functions: Sequence, core: np.ndarray, points: Points) -> np.ndarray:
    """Σ core[a, b] u_a(x) v_b(y) at scattered points, given the functions of each axis."""
    step, parts = max(CHUNK // core.shape[-1], 256), []
    for chunk in np.split(points, range(step, len(points), step)):
        first, *others = (function(t) for function, t in zip(functions, chunk.T))
        values = np.tensordot(first, core, 1)
        for matrix in others:
            values = np.einsum("mi,mi...->m...", matrix, values)
        parts.append(values)
    return np.concatenate(parts)
