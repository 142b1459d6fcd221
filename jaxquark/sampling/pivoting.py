"""The interpolant of a cross approximation: its nested cores, and how one pivot extends it.

Between two axes the train has a few prefixes, the first coordinates of points. They are chosen
among the pairs of an earlier prefix and a node, so that values there determine the columns that
some suffixes give. With two axes every node is a prefix, and the last core holds f on all pairs.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark.linalg.skeleton import Skeleton, new_directions
from jaxquark.lowrank.decompositions import Train
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.fibres import Fibre, FibreSpan, FibreTolerance, Memo, keys
from jaxquark.sampling.residual_norms import MeanSquare

NEW = 0.3  # of the least residual that counts: a column nearer to the others is left out

# For the fibre along an axis through a point.
FibreTolerances = Callable[[int, np.ndarray], FibreTolerance]


def joined(firsts: Points, lasts: Points) -> Points:
    """Each row of `firsts` followed by each row of `lasts`."""
    return np.c_[firsts.repeat(len(lasts), axis=0), np.tile(lasts, (len(firsts), 1))]


class Bond:
    """The prefixes after one axis, and the core of that axis.

    `weights(prefixes)` is what a squared error at each counts for.
    """

    def __init__(
        self, values: Callable[[Points], Values], weights: Callable[[Points], np.ndarray]
    ) -> None:
        self._values, self._weights = values, weights
        self._suffixes: list[tuple[np.ndarray, np.ndarray]] = []  # with combinations of outputs
        self._candidates = self.prefixes = np.zeros((0, 1))
        self._columns, self.core = np.zeros((0, 0)), np.zeros((0, 0, 0))

    def interpolate(self, earlier: Points, nodes: np.ndarray) -> None:
        """Choose the prefixes among the pairs of an earlier one and a node."""
        candidates = joined(earlier, nodes[:, None])
        if not earlier.shape[1]:  # the fibres of the first axis are its columns
            self.prefixes, self.core = candidates, np.eye(len(nodes))[None]
        elif not (len(candidates) and np.array_equal(candidates, self._candidates)):
            rows = dict(zip(keys(self._candidates), range(len(self._candidates))))
            at = np.array([rows.get(key, -1) for key in keys(candidates)], int)
            columns = np.empty((len(at), self._columns.shape[1]))
            columns[at < 0] = self._columns_at(candidates[at < 0])
            columns[at >= 0] = self._columns[at[at >= 0]]
            self._candidates, self._columns = candidates, columns
            self._shape = len(earlier), len(nodes)
            self._choose()

    def add(self, suffix: Points, least: float) -> bool:
        """Keep the column of a suffix if it is farther than `least` from the others."""
        new = self._values(joined(self._candidates, suffix))
        weights = np.sqrt(self._weights(self._candidates))[:, None]
        mix = new_directions(self._columns * weights, new * weights, NEW * least)
        if mix.size:
            self._suffixes.append((suffix, mix))
            self._columns = np.c_[self._columns, new @ mix]
            self._choose()
        return bool(mix.size)

    def _columns_at(self, rows: Points) -> np.ndarray:
        if not (self._suffixes and len(rows)):
            return np.zeros((len(rows), self._columns.shape[1]))
        suffixes, mixes = zip(*self._suffixes)
        values = self._values(joined(rows, np.vstack(suffixes))).reshape(len(rows), len(mixes), -1)
        return np.concatenate([values[:, n] @ mix for n, mix in enumerate(mixes)], axis=1)

    def _choose(self) -> None:
        rows, cardinal = np.zeros(0, int), self._columns
        if self._columns.size:
            old = set(keys(self.prefixes))
            preferred = np.array([key in old for key in keys(self._candidates)])
            weights = np.sqrt(self._weights(self._candidates))
            rows, cardinal = Skeleton.of(self._columns, weights, preferred)
        self.prefixes, self.core = self._candidates[rows], cardinal.reshape(*self._shape, len(rows))


class CrossInterpolant:
    """A span of fibres for each axis, and a train that couples their nodes.

    `train` is replaced whole, so it stays valid if the samples run out during a step.
    """

    def __init__(
        self,
        memo: Memo,
        values: Callable[[Points], Values],
        residual_norm: MeanSquare,
        finds_breaks: bool,
    ) -> None:
        self._values, self._residual_norm, self._axes = (
            values,
            residual_norm,
            range(len(memo.function.domain)),
        )
        self.spans = residual_norm.spans = [
            FibreSpan(
                memo,
                values,
                n,
                residual_norm.sampler,
                finds_breaks,
                partial(self._on_axis, n),
                residual_norm.holes,
            )
            for n in self._axes
        ]
        self._bonds = [Bond(values, self._of_prefixes) for _ in self._axes[1:]]
        self._update()

    @property
    def fibres(self) -> list[Fibre]:
        return [fibre for span in self.spans for fibre in span.fibres]

    def pivot(
        self, point: np.ndarray, least: float, known: CheckPoints, accuracies: FibreTolerances
    ) -> bool:
        """Extend each span and bond whose weighted residual exceeds `least`. True if any grew.

        Between two axes the point moves to the prefix with the largest residual, as in rook
        pivoting. The train's residual is a sum of those of its steps at such points.
        """
        has_grown, prefixes = False, np.zeros((1, 0))
        cores: list[np.ndarray] = []

        def counts(residuals: Values) -> bool:
            return bool(self._scores(point[None], residuals) > least**2)

        for n, span in enumerate(self.spans):
            if counts(span.residual(point)):
                has_grown |= span.add(point, known, accuracies(n, point))
            if n == len(self._bonds):
                break
            bond, suffix = self._bonds[n], point[None, n + 1 :]
            bond.interpolate(prefixes, span.nodes)
            if n:
                head = Train(tuple(s.cardinal for s in self.spans), (*cores, bond.core))
                values = self._values(np.r_[joined(bond.prefixes, suffix), point[None]])
                if counts(values[-1:] - head(point[None]) @ values[:-1]):
                    weight = self._residual_norm.weights(suffix, self._axes[n + 1 :])[0]
                    has_grown |= bond.add(suffix, least / np.sqrt(weight))
            prefixes = bond.prefixes
            cores.append(bond.core)
            if len(tried := joined(prefixes, suffix)):
                point = tried[self._scores(tried, self.train(tried) - self._values(tried)).argmax()]
        self._update()
        return has_grown

    def refine(self, accuracies: FibreTolerances) -> None:
        """Resolve all fibres further."""
        for n, span in enumerate(self.spans):
            span.refine([accuracies(n, fibre.line.anchor) for fibre in span.fibres])
        self._update()

    def _update(self) -> None:
        prefixes, cores = np.zeros((1, 0)), []
        for span, bond in zip(self.spans, self._bonds):
            bond.interpolate(prefixes, span.nodes)
            prefixes = bond.prefixes
            cores.append(bond.core)
        nodes = self.spans[-1].nodes
        last = self._values(joined(prefixes, nodes[:, None]))
        cores.append(last.reshape(len(prefixes), len(nodes), last.shape[1]))
        self.train = Train(tuple(span.cardinal for span in self.spans), tuple(cores))

    def _scores(self, points: Points, residuals: Values) -> np.ndarray:
        return norms_sq(residuals) * self._residual_norm.weights(points, self._axes)

    def _on_axis(self, axis: int, t: np.ndarray) -> np.ndarray:
        return self._residual_norm.weights(t[:, None], [axis])

    def _of_prefixes(self, prefixes: Points) -> np.ndarray:
        return self._residual_norm.weights(prefixes, range(prefixes.shape[1]))
