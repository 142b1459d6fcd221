"""Fit and verify every member in L2 on given terms, a chunk of members at a time."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquark._util.progress import progress_bar
from jaxquark.batch.devices import COPIED, SPLIT, Devices
from jaxquark.batch.family import Family
from jaxquark.fitting.grids import Grids, checking_grids
from jaxquark.fitting.projection import Projector, compare, projector, rounded
from jaxquark.fitting.settings import Settings
from jaxquark.formats.space import Space
from jaxquark.sampling.traceable import Values

CHUNK_VALUES = 2**20  # of f on each device at a time; more would leave a CPU's cache
STEPS = 8  # of conjugate gradients: the terms were chosen for the sweep, and each fit is verified


class Fits(NamedTuple):
    """Arrays with the members first. All are NaN for a member that is not finite."""

    coefficients: Any
    distance: Any
    norm: Any
    largest: Any


def fit_members(
    family: Family, space: Space, settings: Settings, devices: Devices, progress: bool | None
) -> Fits:
    """The fits of all members, on the host."""
    dtype = settings.budget.precision.dtype
    checks = rounded(checking_grids(space, dtype, settings.resolution, settings.places), dtype)
    shared = devices.put((projector(space, dtype), checks), COPIED)
    points = shared[0].grid.points, shared[1].points

    def sample(leaves: list, points: tuple) -> list[Values]:
        return [family.sample(leaves, grids) for grids in points]

    one = jax.eval_shape(sample, family.take(np.arange(1)), points)
    size = devices.chunk_size(len(family), CHUNK_VALUES // sum(values.size for values in one))
    # f is compiled apart, and anew for each batch, since what it closes over may have changed.
    sampled, fitted = devices.parallel(sample), _compiled(devices)

    def launch(members: np.ndarray) -> Fits:
        return fitted(sampled(devices.put(family.take(members), SPLIT), points), shared)

    chunks: list[Fits] = []
    with progress_bar(progress, desc="fit", total=len(family), unit="member") as bar:
        for members, fits in devices.in_chunks(launch, np.arange(len(family)), size):
            chunks.append(fits)
            bar.update(len(members))
    return Fits(*map(np.concatenate, zip(*chunks)))


def fit_chunk(values: list[Values], shared: tuple[Projector, Grids]) -> Fits:
    """The kernel: from members' values on the fitting and the checking grids to their fits."""
    arrays, checks = shared

    def fit(fitted: Values, fresh: Values) -> Fits:
        coefficients = arrays.fit(fitted, STEPS)
        seen = compare(arrays.grid, arrays.positions, coefficients, fitted)
        unseen = compare(checks, arrays.positions, coefficients, fresh)
        # Two rules disagree where f is rougher than both, and then both may be too low.
        distance = jnp.maximum(seen.distance, unseen.distance)
        distance += jnp.abs(seen.distance - unseen.distance)
        fits = Fits(coefficients, distance, unseen.norm, jnp.maximum(seen.largest, unseen.largest))
        return jax.tree.map(lambda a: jnp.where(jnp.isfinite(distance), a, jnp.nan), fits)

    return jax.vmap(fit)(*values)


@lru_cache
def _compiled(devices: Devices) -> Callable[[Any, Any], Any]:
    return devices.parallel(fit_chunk)
