"""The cores of a train that interpolates on the nodes of its axes: nested cross approximation.

Between two axes the train has a few prefixes, the first coordinates of points. They are chosen
among the pairs of an earlier prefix and a node, so that values there determine the columns that
some suffixes give. With two axes every node is a prefix, and the last core holds f on all pairs.
"""

from collections.abc import Callable

import numpy as np

from jaxquark.linalg.skeleton import Skeleton, new_directions
from jaxquark.lowrank.series import Points, Values
from jaxquark.sampling.memo import keys

NEW = 0.3  # of the least residual that counts: a column nearer to the others is left out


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
        self._columns = self.core = np.zeros((0, 0, 0))

    def interpolate(self, earlier: Points, nodes: np.ndarray) -> None:
        """Choose the prefixes among the pairs of an earlier one and a node."""
        candidates = joined(earlier, nodes[:, None])
        if not earlier.shape[1]:  # the fibres of the first axis are its columns
            self.prefixes, self.core = candidates, np.eye(len(nodes))[None]
        elif not np.array_equal(candidates, self._candidates):
            self._candidates, self._shape = candidates, (len(earlier), len(nodes))
            self._columns = self._columns_of(self._suffixes)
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

    def _columns_of(self, suffixes: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        if not suffixes:
            return np.zeros((len(self._candidates), 0))
        values = self._values(joined(self._candidates, np.vstack([s for s, _ in suffixes])))
        values = values.reshape(len(self._candidates), len(suffixes), -1)
        return np.concatenate([values[:, n] @ mix for n, (_, mix) in enumerate(suffixes)], axis=1)

    def _choose(self) -> None:
        rows, cardinal = np.zeros(0, int), self._columns
        if self._columns.size:
            old = set(keys(self.prefixes))
            preferred = np.array([key in old for key in keys(self._candidates)])
            weights = np.sqrt(self._weights(self._candidates))
            rows, cardinal = Skeleton.of(self._columns, weights, preferred)
        self.prefixes, self.core = self._candidates[rows], cardinal.reshape(*self._shape, len(rows))
