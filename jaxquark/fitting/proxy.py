"""A stand-in for the function: polynomials on the dyadic panels of a binary partition."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxquark._util.arrays import along
from jaxquark.axis.quadrature import legendre, unit_gauss
from jaxquark.sampling.function import Points, Values

DEGREE = 11  # higher saves samples on smooth functions, and wastes them at singularities
TAIL = 2  # the top degrees that measure the error: one even and one odd
CHUNK = 1 << 21  # coefficients gathered at a time


@cache
def nodes(axis: int) -> np.ndarray:
    """Gauss points, stretched a little on later axes so that none lies on a diagonal."""
    return 0.5 + (unit_gauss(DEGREE + 1).points - 0.5) * (1 + axis / 271)


def panel_points(low: Points, width: Points) -> Float[np.ndarray, "panels *nodes axes"]:
    grid = np.stack(np.meshgrid(*map(nodes, range(low.shape[1])), indexing="ij"), axis=-1)
    spread = (slice(None), *[None] * low.shape[1])
    return low[spread] + width[spread] * grid


def energy(array: np.ndarray) -> np.ndarray:
    """The sum of squares over all dimensions but the first."""
    return np.sum(np.abs(array) ** 2, axis=tuple(range(1, array.ndim)))


@dataclass(frozen=True, eq=False)
class Proxy:
    """Panels with the values of f on their nodes, and the tree of splits that leads to them."""

    low: Points
    width: Points
    values: Inexact[np.ndarray, "panels *nodes outputs"]
    node: Int[np.ndarray, " panels"]  # each panel's place in the tree
    first_child: Int[np.ndarray, " tree"]  # 0 for a leaf
    middle: Float[np.ndarray, "tree axes"]  # where a node is cut; infinite on an uncut axis

    @classmethod
    def whole(cls, f: Callable[[Points], Values], axes: int) -> "Proxy":
        low, width, root = np.zeros((1, axes)), np.ones((1, axes)), np.zeros(1, int)
        return cls(low, width, _sample(f, low, width), root, root, np.inf * width)

    def __len__(self) -> int:
        return len(self.low)

    @cached_property
    def cells(self) -> int:
        """Into how many intervals the panels' edges cut an axis, at most."""
        return max(len(np.unique(edges)) for edges in self.low.T)

    @cached_property
    def volume(self) -> np.ndarray:
        return self.width.prod(axis=1)

    @cached_property
    def coefficients(self) -> Inexact[np.ndarray, "panels *degrees outputs"]:
        """Of the Legendre polynomials whose mean square on the panel is 1."""
        array = self.values
        for axis in range(self.low.shape[1]):
            array = along(np.linalg.inv(legendre(nodes(axis), DEGREE)), array, axis + 1)
        return array

    @cached_property
    def norm(self) -> float:
        return float(np.sqrt(self.volume @ energy(self.coefficients)))

    @cached_property
    def tails(self) -> Float[np.ndarray, "panels axes"]:
        """The squared error that each panel's top degrees suggest, along each axis."""
        axes = range(1, self.low.shape[1] + 1)
        tails = [energy(self.coefficients.take(range(-TAIL, 0), axis)) for axis in axes]
        return np.stack(tails, axis=1) * self.volume[:, None]

    def split(
        self, f: Callable[[Points], Values], cuts: Bool[np.ndarray, "panels axes"]
    ) -> "Proxy":
        """Halve panels along the marked axes, and sample the parts."""
        bits = 1 << np.arange(cuts.shape[1])
        corners = (np.arange(1 << cuts.shape[1])[:, None] & bits) > 0
        kept, parents = ~cuts.any(axis=1), np.flatnonzero(cuts.any(axis=1))
        cuts, half = cuts[parents], self.width[parents] / 2
        parent, corner = np.nonzero((corners[None] <= cuts[:, None]).all(axis=2))
        low = self.low[parents][parent] + corners[corner] * half[parent]
        width = np.where(cuts, half, 2 * half)[parent]

        first = len(self.first_child) + len(corners) * np.arange(len(parents))
        added = len(corners) * len(parents)
        first_child = np.r_[self.first_child, np.zeros(added, int)]
        middle = np.r_[self.middle, np.full((added, len(bits)), np.inf)]
        first_child[self.node[parents]] = first
        middle[self.node[parents]] = np.where(cuts, self.low[parents] + half, np.inf)
        return Proxy(
            np.r_[self.low[kept], low],
            np.r_[self.width[kept], width],
            np.r_[self.values[kept], _sample(f, low, width)],
            np.r_[self.node[kept], first[parent] + corner],
            first_child,
            middle,
        )

    def locate(self, t: Points) -> Int[np.ndarray, " m"]:
        """The panel that holds each point."""
        node, bits = np.zeros(len(t), int), 1 << np.arange(t.shape[1])
        moving = np.flatnonzero(self.first_child[node])
        while len(moving):
            at = node[moving]
            node[moving] = self.first_child[at] + (t[moving] >= self.middle[at]) @ bits
            moving = moving[self.first_child[node[moving]] > 0]
        panel = np.zeros(len(self.first_child), int)
        panel[self.node] = np.arange(len(self))
        return panel[node]

    def evaluate(self, t: Points, panels: np.ndarray) -> Values:
        """The polynomials of the given panels, each at its own point."""
        step, parts = max(1, CHUNK // self.coefficients[0].size), []
        local = (t - self.low[panels]) / self.width[panels]
        for first in range(0, max(len(t), 1), step):
            array = self.coefficients[panels[first : first + step]]
            for s in local[first : first + step].T:
                array = np.einsum("mi,mi...->m...", legendre(s, DEGREE), array)
            parts.append(array)
        return np.concatenate(parts)


def _sample(f: Callable[[Points], Values], low: Points, width: Points) -> np.ndarray:
    points = panel_points(low, width)
    return f(points.reshape(-1, low.shape[1])).reshape(*points.shape[:-1], -1)
