"""What the pipeline needs of a function, whatever it comes from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from jaxquark._util.arrays import Channels
from jaxquark._util.status import Status
from jaxquark.domain.axes import Domain
from jaxquark.domain.link import Link
from jaxquark.fitting.norm import BOUNDARY_WEIGHT, Measures, Norm
from jaxquark.formats.host_forms import HostForm
from jaxquark.frame.boundary import Ends
from jaxquark.frame.indices import Rows
from jaxquark.lowrank.decompositions import LowRank, Train
from jaxquark.poly.series import Points, Values
from jaxquark.pursuit.grid_problem import GridValues
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.max_sampler import Tails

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


class Target(NamedTuple):
    """A part of the norm: its weight, what it measures, and what it should find there."""

    weight: float
    measures: Measures
    function: LowRank | Train


class Truth(NamedTuple):
    """The function itself, for verification. Its values are real columns."""

    f: Callable[[Points], Values]
    known: CheckPoints  # from which the search starts
    fresh: int  # the first so many are a quadrature rule that the reference was not made from
    available: Callable[[], int]  # the samples that it may still take


@dataclass(frozen=True)
class Reference:
    """An accurate stand-in for the function. Sizes and errors are in units of `channels.scale`."""

    # The low-rank form of what these measures find, to an accuracy; its type decides the format
    # of the result. Data that have no low rank give their values on a grid instead.
    form: Callable[[Measures, float], LowRank | Train] | GridValues
    norm: Norm
    size: float  # in that norm
    tolerance: float
    channels: Channels
    pinned: tuple[Ends, ...]  # the sides on which every term is to be zero
    domain: Domain | None = None  # with the breaks, if the source has found any
    link: Link | None = None
    samples: Callable[[], int | None] = lambda: None  # how many it has taken so far
    truth: Truth | None = None
    # In the maximum norm, the error to aim at along each axis, as a multiple of the tolerance.
    allowances: Sequence[Allowance] = ()
    unchecked_error: float = 0  # the part of its own error that the truth cannot show
    attainable: float = 0  # the least error that is worth aiming at
    status: Status | None = None  # the cause, if one of those two is large
    costly_axes: tuple[int, ...] = ()  # of more than two, those that have taken most of the work
    candidates: Sequence[Rows] | None = None  # for each axis, if the source prescribes them
    densities: Sequence[np.ndarray] = ()  # of the mean square, on the mesh of each axis
    boundary_weight: float = BOUNDARY_WEIGHT  # of the norm's penalties
    # If the targets only approximate the true norm: a fit's squared error in it, over that in them.
    true_share: Callable[[HostForm], float] | None = None
    # The distances of a fit from the samples, if its error is to be measured on those.
    misses: Callable[[HostForm], np.ndarray] | None = None

    @property
    def base_error(self) -> float:
        """What allowances are multiples of: the tolerance, or the best that the samples allow."""
        return max(self.tolerance, self.attainable if self.status is Status.MAX_SAMPLES else 0)

    def targets(self, accuracy: float) -> list[Target]:
        """The low-rank form of each part of the norm, and then of each penalty."""
        if isinstance(self.form, GridValues):
            return []
        parts = self.norm.parts(len(self.pinned))
        parts += self.norm.penalties(self.pinned, self.boundary_weight)
        each = accuracy / np.sqrt(len(parts))
        return [Target(w, m, self.form(m, each / np.sqrt(w))) for w, m in parts if w > 0]


# A source gives a reference that is good enough for a share of the tolerance.
Source = Callable[[float], Reference]
