"""The right-hand side, resolved as far as the solution can feel it."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxquark.elliptic.operator import Operator
from jaxquark.fitting.proxy import DEGREE, Proxy, energy
from jaxquark.fitting.sampling import Sampler
from jaxquark.fitting.separation import common_cells
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.witnesses import Witnesses
from jaxquark.sampling.function import Function

FIRST_SHARE = 0.1  # of its own norm that the error may be, before the solution's size is known
EDGE = 0.1  # share of its width from which a panel's error at the boundary is felt


class Source(Sampler):
    """A sampler for the dual of the energy norm. The function need not be square integrable.

    It may cause an error of `allowed` in the solution, in units of `scale`, or of `share` times a
    bound on its own effect.
    """

    def __init__(self, function: Function, settings: Settings, operator: Operator) -> None:
        super().__init__(function, settings)
        self.operator = operator
        self.share, self.allowed = FIRST_SHARE, 0.0
        self.earlier: list[Proxy] = [self.proxy]

    def importance(self, proxy: Proxy) -> np.ndarray:
        """An error in a strip moves the solution in proportion to the strip's width."""
        reach, widths = self._reach(proxy), proxy.width / np.sqrt(self.operator.stiffness)
        at_edge = (proxy.low == 0) | (proxy.low + proxy.width == 1)
        felt = (
            reach * np.minimum(reach, widths.min(axis=1, keepdims=True)) / self.operator.coercivity
        )
        return np.where(at_edge, np.minimum(felt, (EDGE * widths) ** 2), felt)

    def norm(self, proxy: Proxy) -> float:
        squares = self._reach(proxy)[:, 0] ** 2 * proxy.volume
        return float(np.sqrt(squares @ energy(proxy.coefficients)))

    def tolerance(self, proxy: Proxy) -> float:
        return max(self.share * self.norm(proxy), self.allowed)

    def _reach(self, proxy: Proxy) -> Float[np.ndarray, "panels 1"]:
        """How far a source is felt: to the boundary, or until the reaction has absorbed it."""
        distances = np.minimum(np.minimum(proxy.low + proxy.width, 1 - proxy.low), 0.5)
        rates = (self.operator.stiffness / distances**2).max(axis=1, keepdims=True)
        return (rates + max(self.operator.mass, 0)) ** -0.5

    def _contradictions(self, proxy: Proxy, witnesses: Witnesses) -> np.ndarray:
        """A value counts the less the nearer it is to the boundary, where rhs may be infinite."""
        points = witnesses.points
        depth = np.minimum(points, 1 - points) / (EDGE * proxy.width[proxy.locate(points)])
        extents = witnesses.extents * np.clip(depth, 1e-30, 1) ** 2
        return super()._contradictions(proxy, witnesses._replace(extents=extents))

    def _split(self, cuts: np.ndarray) -> None:
        self.earlier.append(self.proxy)
        super()._split(cuts)


def project(proxy: Proxy, meshes: Sequence[np.ndarray]) -> Float[np.ndarray, "*coordinates 1"]:
    """A proxy's exact coordinates in the orthonormal Legendre bases of the products of cells."""
    first, *others = map(_overlaps, proxy.low.T, proxy.width.T, meshes)
    if not others:
        return first @ proxy.coefficients.reshape(-1, 1)
    count = np.arange(len(proxy) + 1)
    panels = scipy.sparse.bsr_array((proxy.coefficients[..., 0], count[:-1], count))
    return (first @ panels @ others[0].T).toarray()[..., None]


def _overlaps(low: np.ndarray, width: np.ndarray, breaks: np.ndarray) -> scipy.sparse.sparray:
    """The inner products of the cells' bases with the panels' bases, along one axis."""
    _, lift = common_cells(np.r_[low, breaks[:-1]], np.r_[width, np.diff(breaks)])
    columns, panels = lift.tocsc(), (DEGREE + 1) * len(low)
    cells = columns[:, panels:] * np.repeat(np.diff(breaks) ** -0.5, DEGREE + 1)
    return (cells.T @ columns[:, :panels]).tobsr((DEGREE + 1,) * 2)
