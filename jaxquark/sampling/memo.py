"""The values of a function that have been paid for, so that none is asked for twice."""

import numpy as np

from jaxquark.lowrank.series import Points, Values
from jaxquark.sampling.checks import CheckPoints
from jaxquark.sampling.function import JAX_LENGTHS, Function


class OutOfSamples(Exception):
    """Raised in place of a call that would pass the limit."""


class Memo:
    """A function on the unit box that remembers its values, and takes at most `limit` samples."""

    def __init__(self, function: Function, known: CheckPoints, limit: int) -> None:
        self.function, self.limit = function, limit
        self._rows = dict(zip(keys(known.points), range(len(known.points))))
        self._values, self._count = known.values, len(known.values)

    def __call__(self, points: Points) -> Values:
        wanted = keys(points)
        if new := {key: n for n, key in enumerate(wanted) if key not in self._rows}:
            self.check(len(new))
            self._store(self.function(points[list(new.values())]))
            self._rows.update(zip(new, range(self._count - len(new), self._count)))
        return self._values[np.fromiter(map(self._rows.get, wanted), int, len(wanted))]

    @property
    def available(self) -> int:
        """The samples that are left. Calls of JAX code are padded."""
        return self.limit - self.function.samples - JAX_LENGTHS[-1]

    def check(self, count: int) -> None:
        if count > self.available:
            raise OutOfSamples

    def _store(self, values: Values) -> None:
        end, dtype = self._count + len(values), np.result_type(self._values, values)
        if end > len(self._values) or dtype != self._values.dtype:
            self._values = np.resize(self._values, (2 * end, values.shape[1])).astype(dtype)
        self._values[self._count : end], self._count = values, end


def keys(points: Points) -> list[bytes]:
    """A hashable value for each row."""
    return np.ascontiguousarray(points).view(f"V{8 * points.shape[1]}").ravel().tolist()
