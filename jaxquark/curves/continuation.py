"""Follow a singular curve from one of its points, by predictor and corrector.

Each step is a whole segment: a graph over one axis, whose nodes are all located at once. It is
accepted if its series decays, and otherwise halved. So an arc ends at a corner, at a junction and
where it fades. It is then continued: a cut where f is smooth does no harm, and beyond a critical
point it follows the steep ridge that the curve turns into.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from jaxquark.curves.locating import Located, Sample, located
from jaxquark.poly.arcs import EXACT, Arc, clenshaw, series_through, tail_of, unit_nodes
from jaxquark.poly.series import Points

FIRST, SHORTEST, LONGEST = 2.0**-14, 2.0**-17, 1 / 4  # lengths of steps
GROWTH, EARLY_GROWTH = 2, 8  # after a step, and after one that no failure has come before
STEEPEST = 2  # slope of a first segment
BRACKET = 0.04  # of a step: how far from its prediction the last node is looked for
CLEAR = 100  # times the error of a located point: the least bracket, in which it still stands out
NOISY = 2.0**-30  # a first segment that is rougher than this is no curve
VAGUEST = 2.0**-16  # a curve that cannot be located better is left to refinement
VAGUE = 1000  # times the error at its seed, from where an arc has faded
BEYOND = 8  # shortest steps, by which an arc is continued
GAP, WIDEST_GAP = 2.0**-40, 2.0**-23  # that samples keep from it, besides any band
ONWARD, INSIDE = 1 / 8, 2.0**-10  # so far it then goes straight, if it ends so far inside
MOST_STEPS, LOOP = 400, 16  # after each so many it is checked for a loop


class Seed(NamedTuple):
    """A short segment of a curve, and how well that curve can be located."""

    nodes: Points
    error: float
    is_sharp: bool
    band: float

    @classmethod
    def at(cls, f: Sample, point: np.ndarray, error: float) -> "Seed | None":
        """That from a point with this error, if a curve goes through it."""
        length = max(FIRST, 3 * CLEAR * error)
        for axis in 1, 0:
            nodes = np.tile(point, (len(unit_nodes()), 1))
            nodes[:, 1 - axis] += length * unit_nodes() * np.sign(0.5 - point[1 - axis] or 1)
            radii = length * np.maximum(STEEPEST * unit_nodes(), 1 / 2)
            nodes[:, axis], errors, is_sharp, bands = located(f, nodes, axis, radii)
            tail = float(tail_of(series_through(nodes[:, axis])))
            if tail <= max(NOISY, own := errors.max()) and abs(nodes[0] - point).max() < length / 4:
                error = max(EXACT, own, 4 * tail)
                seed = cls(nodes, error, bool(is_sharp.any()), float(bands.max()))
                return seed if error <= VAGUEST else None
        return None

    @property
    def shortest(self) -> float:
        return max(SHORTEST, 3 * CLEAR * self.error, 16 * self.band)


def followed(f: Sample, seed: Seed, known: Sequence[Arc]) -> Arc | None:
    """The arc through a seed, as far as it is smooth and new. None if no step succeeds."""
    way = _Way(f, seed, known)
    if not way.goes_round():
        way.segments = [nodes[::-1] for nodes in way.segments[::-1]]
        way.goes_round()
    if not way.steps:
        return None
    series = series_through(np.swapaxes(way.segments, 1, 2))
    gap = float(np.clip(8 * way.error * way.is_sharp, GAP, WIDEST_GAP))
    return Arc(series, way.error, gap + 1.25 * way.band)


class _Way:
    """The nodes of the segments so far, and the worst that has been seen of the curve."""

    def __init__(self, f: Sample, seed: Seed, known: Sequence[Arc]) -> None:
        self._f, self._seed, self._known, self.segments = f, seed, known, [seed.nodes]
        self.error, self.is_sharp, self.band = seed.error, seed.is_sharp, seed.band
        self.steps = 0

    def goes_round(self) -> bool:
        """Go on from the last node. False unless the curve closes."""
        growth, shortest, is_known = EARLY_GROWTH, self._seed.shortest, False
        length = growth * float(np.ptp(self.segments[-1], axis=0).max())
        for _ in range(MOST_STEPS):
            axis, nodes = self._predicted(length)
            shares = unit_nodes()[((nodes >= 0) & (nodes <= 1)).all(axis=1).cumprod() == 0]
            if len(shares):  # it leaves the square
                length = self._to_boundary(length, shares[0])
                axis, nodes = self._predicted(length)
            if length < shortest:
                break
            if not self._is_corrected(nodes, axis, length):
                growth, length = GROWTH, length / 2
                continue
            self.segments.append(nodes)
            self.steps += 1
            if self._closes(axis):
                return True
            if is_known := self._is_known(nodes):
                break
            length = min(growth * length, LONGEST)
        self.segments.append(nodes := self._predicted(BEYOND * shortest)[1])
        if abs(nodes[-1] - 0.5).max() < 0.5 - INSIDE and not is_known:
            tangent = (way := nodes[-1] - nodes[0]) / abs(way).max()
            self.segments.append(nodes[-1] + np.outer(ONWARD * unit_nodes(), tangent))
        return False

    def _is_known(self, nodes: Points) -> bool:
        """Whether a segment ends along another arc, or has run into a loop of this one."""
        arcs = list(self._known)
        if len(self.segments) % LOOP == 0:
            arcs.append(Arc(series_through(np.swapaxes(self.segments[:-1], 1, 2)), 0, 0))
        return any(
            arc.distances(nodes[-4::3]).max() < CLEAR * (arc.error + self.error) for arc in arcs
        )

    def _predicted(self, length: float) -> tuple[int, Points]:
        """The axis across a step and its nodes, from the end of the arc so far."""
        last = self.segments[-1]
        own = float(np.ptp(last, axis=0).max())
        shares = 1 - min(length / own, 1) * unit_nodes()
        tail = clenshaw(series_through(last.T), shares[:, None]) - last[-1]
        axis = int(abs(tail[1]).argmin())
        graph = Polynomial.fit(tail[:, 1 - axis], tail[:, axis], 3 if length <= GROWTH * own else 2)
        steps = -np.sign(tail[1, 1 - axis]) * length * unit_nodes()
        return axis, last[-1] + np.c_[steps, graph(steps) - graph(0)][:, :: 2 * axis - 1]

    def _to_boundary(self, length: float, share: float) -> float:
        """The length of a step that ends just inside, as far as the prediction tells."""
        nodes = self._predicted(length := length * share)[1]
        overshoot = np.maximum(-nodes, nodes - 1).max(axis=1)
        inside = np.interp(0, np.maximum.accumulate(overshoot), unit_nodes())
        return float(length * inside * (1 - BRACKET))

    def _is_corrected(self, nodes: Points, axis: int, length: float) -> bool:
        """Move the nodes to the curve, and tell whether it is smooth through them."""
        least = max(CLEAR * self.error, 8 * self.band)
        found = located(
            self._f, nodes[1:], axis, np.maximum(BRACKET * length * unit_nodes()[1:], least)
        )
        nodes[1:, axis] = found.places
        error = max(self._seed.error, found.errors.max())
        allowed = min(error, VAGUE * self._seed.error, VAGUEST)
        if not (error <= CLEAR * allowed and tail_of(series_through(nodes[:, axis])) <= allowed):
            return False
        self._note(found, allowed)
        return True

    def _note(self, found: Located, error: float) -> None:
        self.error, self.band = max(self.error, error), max(self.band, float(found.bands.max()))
        self.is_sharp |= bool(found.is_sharp.any())

    def _closes(self, axis: int) -> bool:
        """Whether the last segment has reached the first node. It is then cut off there."""
        nodes, first = self.segments[-1], self.segments[0][0]
        share = (first - nodes[0])[1 - axis] / (nodes[-1] - nodes[0])[1 - axis]
        if len(self.segments) < 4 or not 0 < share <= 1:
            return False
        cut = clenshaw(series_through(nodes.T), share * unit_nodes()[:, None])
        if is_closed := bool(abs(cut[-1] - first).max() < CLEAR * self.error):
            self.segments[-1] = cut
        return is_closed
