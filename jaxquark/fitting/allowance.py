"""Where a fit in the maximum norm aims at more, or at less, than its tolerance."""

from typing import NamedTuple

import numpy as np

from jaxquark.axis.map import AxisMap

EXCUSED = 3  # times the error of the interpolant, which the terms cannot follow
# The mesh of the weights has at least these breaks. Polynomials err most near the ends.
BREAKS = np.union1d(np.arange(17) / 16, [2.0**-8, 2.0**-6, 1 - 2.0**-6, 1 - 2.0**-8])
TAIL = 2.0 ** -np.arange(1.0, 24)  # and these, at an end where the aim falls


class Allowance(NamedTuple):
    """A multiple of the tolerance for each cell of a mesh along one axis."""

    mesh: np.ndarray
    factors: np.ndarray

    @classmethod
    def even(cls, mesh: np.ndarray) -> "Allowance":
        mesh = np.union1d(mesh, BREAKS)
        return cls(mesh, np.ones(len(mesh) - 1))

    @classmethod
    def of(
        cls, mesh: np.ndarray, errors: np.ndarray, decays: tuple[bool, bool], least: float
    ) -> "Allowance":
        """Given the interpolant's errors on a mesh, and the lowest aim, both over the tolerance.

        Toward an infinite end at which f is integrable the aim falls like dt/dx, so that the
        error is integrable too.
        """
        near = TAIL[least < 16 * TAIL**2]
        fine = np.unique(np.r_[mesh, BREAKS, near * decays[0], 1 - near * decays[1]])
        distances = np.where(decays, np.c_[fine[1:], 1 - fine[:-1]], 1).min(axis=1)
        aims = np.clip(4 * distances**2, min(least, 1), 1)
        return cls(fine, np.maximum(aims, EXCUSED * cls(mesh, errors).at(fine[:-1])))

    def at(self, t: np.ndarray) -> np.ndarray:
        return self.factors[np.searchsorted(self.mesh[1:-1], t, side="right")]

    def density(self, mesh: np.ndarray) -> np.ndarray:
        """Weights under which each cell of a mesh counts alike, whatever its size."""
        least = np.minimum(self.at(mesh[:-1]), self.at(np.nextafter(mesh[1:], 0)))
        return 1 / (np.diff(mesh) * least**2)


def decaying_ends(side: AxisMap, t: np.ndarray, sizes: np.ndarray) -> tuple[bool, bool]:
    """The infinite ends toward which sizes of at most 1 fall faster than 1/x."""
    low, high = (
        bool(np.isinf(end) and np.all((sizes <= distances**1.1)[distances < 2.0**-40]))
        for end, distances in zip(side, (t, 1 - t))
    )
    return low, high
