"""Evidence against a proxy that its own samples do not give.

A panel can look smooth although f has a narrow peak between its nodes, or a jump between its last
node and its edge. Values of f from elsewhere expose the first, and the neighbouring panel the
second.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquark.fitting.proxy import Proxy, energy, nodes
from jaxquark.sampling.function import Points, Values

Errors = Float[np.ndarray, "panels axes"]

SURPRISE = 100  # a squared residual counts where it exceeds the panel's own estimate so many times
GRADED_LEVELS = 44  # how near to the boundary, or to a named point, the first look goes
PLACES_ON_A_FACE = np.array([0.03, 0.5, 0.97])


class Witnesses(NamedTuple):
    """Values of f, each with the sides of the box that it speaks for."""

    points: Points
    extents: Points
    values: Values

    def join(self, other: "Witnesses") -> "Witnesses":
        return Witnesses(*map(np.concatenate, zip(self, other)))


def lattice(count: int, axes: int) -> Points:
    """Evenly spread points of which no two share a coordinate, and none is dyadic."""
    n = np.arange(count) + 1 / np.e
    return np.stack([n / count, n * (np.sqrt(5) - 1) / 2 % 1][:axes], axis=1)


def first_look(resolution: int, places: Points) -> tuple[Points, Points]:
    """Points and extents: a lattice, and clouds that close in on the boundary and on `places`."""
    axes = places.shape[1]
    points, extents = [lattice(resolution**axes, axes)], [np.ones((resolution**axes, axes))]
    # A centre is NaN along the axes over which its cloud spreads evenly.
    faces = np.stack(np.meshgrid(*[[np.nan, 0, 1]] * axes), axis=-1).reshape(-1, axes)[1:]
    for centre in [*faces, *places]:
        even = np.isnan(centre)
        spread = lattice(GRADED_LEVELS * (16 if even.any() else 4), axes + 1)[:, :axes]
        depth = spread[:, :1] * GRADED_LEVELS + spread[:, -1:] * np.arange(axes)
        signs = np.where(np.arange(len(spread))[:, None] >> np.arange(axes) & 1, 1, -1)
        signs = np.select([centre == 0, centre == 1], [1, -1], signs)
        cloud = np.where(even, spread[:, -1:], centre + signs * 2.0**-depth)
        inside = ((cloud > 0) & (cloud < 1)).all(axis=1)
        points.append(cloud[inside])
        extents.append(np.where(even, 1, 2.0**-depth)[inside])
    return np.concatenate(points), np.concatenate(extents)


def contradictions(proxy: Proxy, witnesses: Witnesses) -> Errors:
    """The squared error that each panel's worst witness suggests, under the axis to be cut."""
    panels = proxy.locate(witnesses.points)
    residuals = energy(proxy.evaluate(witnesses.points, panels) - witnesses.values)
    width = proxy.width[panels]
    volumes = np.minimum(witnesses.extents, width).prod(axis=1)
    return _charge(proxy, panels, np.argmax(width / witnesses.extents, axis=1), residuals, volumes)


def mismatches(proxy: Proxy) -> Errors:
    """The same from jumps between neighbours, which can hide in the margin beyond the nodes."""
    axes = proxy.low.shape[1]
    errors = np.zeros_like(proxy.tails)
    places = PLACES_ON_A_FACE if axes > 1 else np.zeros(1)
    for normal, side in np.ndindex(axes, 2):
        local = np.where(np.arange(axes) == normal, side, places[:, None])
        points = (proxy.low[:, None] + proxy.width[:, None] * local).reshape(-1, axes)
        inner = np.flatnonzero(points[:, normal] != side)
        points, own = points[inner], inner // len(places)
        other = proxy.locate(points if side else np.nextafter(points, 0))
        jumps = energy(proxy.evaluate(points, own) - proxy.evaluate(points, other))
        jumps -= SURPRISE * (proxy.tails.sum(axis=1) / proxy.volume)[own]
        volumes = np.minimum(proxy.width[own], proxy.width[other]).prod(axis=1) * nodes(0)[0]
        # Narrowing the neighbour along the face first lets a thin ridge be followed quickly.
        excess = np.where(np.arange(axes) == normal, 1.5, proxy.width[other] / proxy.width[own])
        errors += _charge(proxy, other, np.argmax(excess, axis=1), jumps, volumes)
    return errors


def _charge(
    proxy: Proxy, panels: np.ndarray, axes: np.ndarray, squares: np.ndarray, volumes: np.ndarray
) -> Errors:
    expected = (proxy.tails.sum(axis=1) / proxy.volume)[panels]
    errors = np.zeros_like(proxy.tails)
    np.maximum.at(errors, (panels, axes), (squares - SURPRISE * expected) * volumes)
    return errors
