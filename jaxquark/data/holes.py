"""Values for the masked samples of a grid, from a spline in tension. It is exact for a plane."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxquark._util.arrays import tensor_grid
from jaxquark.data.likelihood import mix, stack

# The weights of slopes and of curvature, in units of the mean gap. With the last there is no
# overshoot, and with the first the error for smooth data is least.
TENSIONS = ((0, 1), (0.3, 1), (1, 0))


def fill(
    sites: Sequence[np.ndarray],
    values: Float[np.ndarray, "*site channel"],
    holes: Bool[np.ndarray, "*site"],
) -> tuple[Float[np.ndarray, "*site channel"], float]:
    """The filled values, and their likely error. Moved copies of the holes choose the tension."""
    if not holes.any():
        return values, 0
    flat, missing = values.reshape(holes.size, -1), holes.ravel()
    trend, (stiffness, masses) = _plane(sites, flat, missing), _linear_elements(sites)
    bending = stiffness @ sparse.diags_array(1 / masses) @ stiffness
    energies = [(a * stiffness + b * bending).tocsr() for a, b in TENSIONS]

    def filled(energy: sparse.csr_array, unknown: np.ndarray) -> np.ndarray:
        rows, result = energy[unknown], flat.copy()
        load = rows[:, ~unknown] @ (flat - trend)[~unknown]
        factors = splu(
            rows[:, unknown].tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        )
        result[unknown] = trend[unknown] - factors.solve(load)
        return result

    moved = np.roll(holes, [n // 3 + 1 for n in holes.shape], range(holes.ndim)).ravel() & ~missing
    if not moved.any() or (moved | missing).all():
        return filled(energies[1], missing).reshape(values.shape), 0
    misses = [(filled(energy, moved | missing) - flat)[moved] for energy in energies]
    shares = stack(misses)
    mean = sum(share * filled(energy, missing) for share, energy in zip(shares, energies) if share)
    error = np.linalg.norm(mix(shares, misses)) / math.sqrt(moved.sum())
    return np.where(missing[:, None], mean, flat).reshape(values.shape), float(error)


def _plane(sites: Sequence[np.ndarray], values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    points = tensor_grid(sites)
    points, mean = points - points[~missing].mean(axis=0), values[~missing].mean(axis=0)
    return mean + points @ np.linalg.lstsq(points[~missing], values[~missing] - mean, 1e-9)[0]


def _linear_elements(sites: Sequence[np.ndarray]) -> tuple[sparse.csr_array, np.ndarray]:
    """The stiffness matrix, and the diagonal of the lumped mass matrix."""
    stiffnesses, masses = [], []
    for t in sites:
        gaps, n = np.diff(t) / np.diff(t).mean(), len(t)
        steps = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
        stiffnesses.append(steps.T @ (steps / gaps[:, None]))
        masses.append(sparse.diags_array(abs(steps).T @ gaps / 2))
    parts = ([*masses[:n], own, *masses[n + 1 :]] for n, own in enumerate(stiffnesses))
    stiffness = sum(reduce(sparse.kron, part) for part in parts)
    return sparse.csr_array(stiffness), reduce(sparse.kron, masses).diagonal()
