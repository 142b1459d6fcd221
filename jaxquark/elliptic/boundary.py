"""Dirichlet data: one function for each side of the box."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxquark.axis.map import AxisMap, Domain
from jaxquark.elliptic.data import blaming, scalar_function
from jaxquark.elliptic.diagonalisation import Sides
from jaxquark.elliptic.modes import nodes
from jaxquark.fitting.settings import Settings
from jaxquark.sampling.sampler import Sampler, first_look

# A step between neighbouring floats is a jump above this share of the data. A root like
# (1 - x)^0.2 stays below it. Smaller jumps show in the error instead.
JUMP = 1e-3
ROUNDING = 1e-14  # share of the solution's size below which data count as zero, as sin(π) should
BISECTIONS = 64  # more than it takes to reach neighbouring floats


class Side:
    """The data where one variable is fixed at an end. In one dimension that is a constant."""

    def __init__(self, g: Callable[..., Any], domain: Domain, axis: int, end: int) -> None:
        self.domain, self.axis, self.fixed = domain, axis, domain[axis][end]
        along = domain[1 - axis] if len(domain) == 2 else AxisMap(0, 1)
        self.function = scalar_function("boundary", lambda s: g(*self.point(s)), (along,))

    def point(self, s: Any) -> list[Any]:
        return [self.fixed + 0 * s if n == self.axis else s for n in range(len(self.domain))]

    def __call__(self, t: np.ndarray) -> np.ndarray:
        with blaming(f"boundary, along the side where {'xy'[self.axis]} = {self.fixed:g}"):
            return self.function(t[:, None])[:, 0]

    def breaks(self, settings: Settings, size: float) -> np.ndarray:
        """A mesh on which no narrow feature can hide from a solution of this size."""
        budget, own = settings.budget, Settings.checked(self.function.domain)
        places = settings.places[:, [1 - self.axis]]
        look = first_look(self.function, own.resolution, places, own.budget.limits)
        sampler = Sampler(self.function, look, own.budget.limits)
        atol = budget.tol * size / sampler.scale
        return sampler.resolve(budget.tol, atol, budget.SAMPLING)[0].interpolant.meshes[0]

    def largest_step(self, t: np.ndarray) -> tuple[float, list[float]]:
        """The height and place of the largest step that bisection finds between some points."""
        ends, values = np.array([t[:-1], t[1:]]), np.array([self(t[:-1]), self(t[1:])])
        each = np.arange(len(t) - 1)
        for _ in range(BISECTIONS):
            middle = ends.mean(axis=0)
            between = self(middle)
            flatter = np.abs(values - between).argmin(axis=0)
            ends[flatter, each], values[flatter, each] = middle, between
        steps = np.abs(values[1] - values[0])
        place = self.function.domain[0].from_unit(ends[0, steps.argmax()])
        return float(steps.max()), self.point(float(place))


class Boundary:
    """All sides. Meshes are on the unit box, and values in the user's units."""

    def __init__(self, g: Callable[..., Any], domain: Domain) -> None:
        self.domain = domain
        self.sides = [[Side(g, domain, axis, end) for end in (0, 1)] for axis in range(len(domain))]

    def sample(self, meshes: Sequence[np.ndarray]) -> Sides:
        return [
            np.array([side(t) for side in pair]) for pair, t in zip(self.sides, side_nodes(meshes))
        ]

    def refine(
        self, meshes: Sequence[np.ndarray], settings: Settings, size: float
    ) -> list[np.ndarray]:
        """Meshes that resolve the data too."""
        if len(meshes) == 1:
            return list(meshes)
        return [
            np.unique(np.concatenate([mesh, *(side.breaks(settings, size) for side in pair)]))
            for mesh, pair in zip(meshes, self.sides[::-1])
        ]

    def largest_jump(self, meshes: Sequence[np.ndarray], size: float) -> float:
        """The largest jump in a corner or on a side. One that is plain to see is an error."""
        if len(meshes) == 1:
            return 0
        across, along = values = self.sample(meshes)
        gaps = np.abs(across[:, [0, -1]] - along[:, [0, -1]].T)
        corner = np.unravel_index(gaps.argmax(), gaps.shape)
        jumps = [(float(gaps.max()), [side[end] for side, end in zip(self.domain, corner)])]
        for pair, t in zip(self.sides, side_nodes(meshes)):
            jumps += [side.largest_step(t) for side in pair]
        height, (x, y) = max(jumps)
        if height > max(JUMP * np.ptp(np.hstack(values)), ROUNDING * size):
            raise ValueError(
                f"boundary jumps by {height:.3g} at ({x:.6g}, {y:.6g}), so no solution has finite "
                f"energy. Replace the jump by a steep ramp, or subtract a harmonic function that "
                f"has the same jump, such as the angle around that point."
            )
        return height


def side_nodes(meshes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each axis, where the sides at its ends are sampled along the other."""
    return [nodes(mesh) for mesh in meshes[::-1]] if len(meshes) == 2 else [np.zeros(1)]
