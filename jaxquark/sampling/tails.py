"""The ends of an infinite axis, toward which a function may vanish or be integrable."""

from typing import NamedTuple

import numpy as np

from jaxquark.axis.map import Domain
from jaxquark.frame.boundary import Ends
from jaxquark.lowrank.series import Points

FASTER = 1.1  # the power of 1/x above which a function counts as integrable
NEGLIGIBLE = 0.01  # of the tolerance: a smaller limit counts as zero


class Tails(NamedTuple):
    """A uniform error has no integral to infinity. So where f has one, a fit aims lower."""

    vanishes: Ends
    decays: Ends  # faster than 1/x
    least: float  # the lowest aim, as a share of the tolerance

    def aims(self, distances: np.ndarray) -> np.ndarray:
        """The share of the tolerance at distances from a decaying end. It falls like dt/dx."""
        return np.clip(4 * distances**2, self.least, 1)


def tails_of(
    domain: Domain, points: Points, sizes: np.ndarray, near: float, tol: float, floor: float
) -> list[Tails]:
    """From the sizes of f near the ends. These, `tol` and its `floor` are over the norm of f."""
    vanishes, decays = np.zeros((2, len(domain), 2), bool)
    for axis, end in np.argwhere(np.isinf(domain)):
        distances = abs(points[:, axis] - end)
        if (is_near := distances < near).any():
            vanishes[axis, end] = np.all(sizes[is_near] <= NEGLIGIBLE * tol)
            decays[axis, end] = np.all((sizes <= distances**FASTER)[is_near])
    least = floor / max(tol, floor)
    pairs = zip(vanishes.tolist(), decays.tolist())
    return [Tails((a, b), (c, d), least) for (a, b), (c, d) in pairs]
