"""The interpolant of a cross approximation, and how one pivot extends it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark.lowrank.series import Points, Values
from jaxquark.lowrank.train import Train
from jaxquark.sampling.bonds import Bond, joined
from jaxquark.sampling.checks import CheckPoints
from jaxquark.sampling.fibres import Accuracy, Fibre, FibreSpan
from jaxquark.sampling.gauges import MeanSquare
from jaxquark.sampling.memo import Memo

Accuracies = Callable[[int, np.ndarray], Accuracy]  # for the fibre along an axis through a point


class CrossInterpolant:
    """A span of fibres for each axis, and a train that couples their nodes.

    `train` is replaced whole, so it stays valid if the samples run out during a step.
    """

    def __init__(
        self, memo: Memo, values: Callable[[Points], Values], gauge: MeanSquare, finds_breaks: bool
    ) -> None:
        self._values, self._gauge, self._axes = values, gauge, range(len(memo.function.domain))
        self.spans = gauge.spans = [
            FibreSpan(memo, values, n, gauge.sampler, finds_breaks, partial(self._on_axis, n))
            for n in self._axes
        ]
        self._bonds = [Bond(values, self._of_prefixes) for _ in self._axes[1:]]
        self._update()

    @property
    def fibres(self) -> list[Fibre]:
        return [fibre for span in self.spans for fibre in span.fibres]

    def pivot(
        self, point: np.ndarray, least: float, known: CheckPoints, accuracies: Accuracies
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
                    weight = self._gauge.weights(suffix, self._axes[n + 1 :])[0]
                    has_grown |= bond.add(suffix, least / np.sqrt(weight))
            prefixes = bond.prefixes
            cores.append(bond.core)
            if len(tried := joined(prefixes, suffix)):
                point = tried[self._scores(tried, self.train(tried) - self._values(tried)).argmax()]
        self._update()
        return has_grown

    def refine(self, accuracies: Accuracies) -> None:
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
        return norms_sq(residuals) * self._gauge.weights(points, self._axes)

    def _on_axis(self, axis: int, t: np.ndarray) -> np.ndarray:
        return self._gauge.weights(t[:, None], [axis])

    def _of_prefixes(self, prefixes: Points) -> np.ndarray:
        return self._gauge.weights(prefixes, range(prefixes.shape[1]))
