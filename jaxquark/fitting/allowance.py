"""Where a train in the maximum norm aims at more, or at less, than its tolerance."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from jaxquark.sampling.tails import Tails

EXCUSED = 3  # times the error of the interpolant, which the terms cannot follow
# The mesh of the weights has at least these breaks. Polynomials err most near the ends.
BREAKS = np.union1d(np.arange(17) / 16, [2.0**-8, 2.0**-6, 1 - 2.0**-6, 1 - 2.0**-8])
TAIL = 2.0 ** -np.arange(1.0, 24)  # and these, at an end where the aim falls


class Allowance(NamedTuple):
    """A multiple of the tolerance for each cell of a mesh along one axis."""

    mesh: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, mesh: np.ndarray, errors: np.ndarray, tails: Tails) -> "Allowance":
        """Given the interpolant's errors on a mesh, over the tolerance.

        An error on one interval is a step at its ends, so it excuses its neighbours too.
        """
        near = TAIL[tails.aims(2 * TAIL) > tails.least]
        fine = np.unique(np.r_[mesh, BREAKS, near * tails.decays[0], 1 - near * tails.decays[1]])
        aims = tails.aims(np.where(tails.decays, np.c_[fine[1:], 1 - fine[:-1]], 1).min(axis=1))
        excused = EXCUSED * scipy.ndimage.maximum_filter1d(cls(mesh, errors).at(fine[:-1]), 3)
        return cls(fine, np.maximum(excused, aims))

    def at(self, t: np.ndarray) -> np.ndarray:
        return self.factors[np.searchsorted(self.mesh[1:-1], t, side="right")]

    def density(self, mesh: np.ndarray) -> np.ndarray:
        """Weights under which each cell of a mesh counts alike, whatever its size."""
        least = np.minimum(self.at(mesh[:-1]), self.at(np.nextafter(mesh[1:], 0)))
        return 1 / (np.diff(mesh) * least**2)
