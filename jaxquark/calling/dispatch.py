"""Points go to f in chunks, which keep the workers busy and are stored as they come back."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxquark.calling.cache import Cache, Owner, Quantity
from jaxquark.calling.calls import Answer, Call
from jaxquark.calling.workers import SERIAL, Failure, Workers, started
from jaxquark.poly.series import Points, Values

CHUNK_SECONDS = 0.5  # the work that a kill may lose on each worker
# A vectorised f may take long for any call, however short. A chunk takes so many times that long.
OVERHEADS = 4
CHUNKS_PER_WORKER = 16  # that are handed over together; some workers idle during the last
GROWTH = 4  # of chunks that are not timed, over the points so far
WORTH_A_FLUSH = 0.05  # seconds of work; waiting for the disk takes a few milliseconds


@dataclass(frozen=True)
class Resources:
    """Who evaluates f, where its values are kept, and who hears how many of a batch are done."""

    workers: Workers = SERIAL
    cache: Cache | None = None
    owner: Owner = Owner()
    report: Callable[[int, int], None] = lambda done, total: None


@contextmanager
def resources(
    workers: Any, cache: Any, owner: Owner, report: Callable[[int, int], None]
) -> Iterator[Resources]:
    """Those that the options `workers` and `cache` name, for the time of a build."""
    with ExitStack() as stack:
        pool = stack.enter_context(started(workers))
        store = None if cache is None else stack.enter_context(closing(Cache(cache)))
        yield Resources(pool, store, owner, report)


class Dispatcher:
    """Gets the values of a function whose style is known. `first` is a timed call in that style."""

    def __init__(
        self, call: Call, quantity: Quantity, given: Resources, first: Answer, quickest: float
    ) -> None:
        self._call, self._quantity, self._given = call, quantity, given
        self._latest, self._quickest, self._done = first, quickest, len(first.values)
        self._is_costly = quickest > WORTH_A_FLUSH

    def values(self, x: Points) -> Values:
        """From the cache where it has them."""
        if (cache := self._given.cache) is None:
            return self.computed(x)
        missing = cache.missing(self._quantity, x)
        for rows, answer in self._answers(missing):
            # From then on, as a commit that skips the disk puts earlier values at risk too.
            self._is_costly |= answer.seconds > WORTH_A_FLUSH
            cache.store(self._quantity, missing[rows], answer.values, flush=self._is_costly)
        return cache.values(self._quantity, x)

    def computed(self, x: Points) -> Values:
        """From f itself."""
        parts = {rows.start: answer.values for rows, answer in self._answers(x)}
        return np.concatenate([parts[start] for start in sorted(parts)])

    def _answers(self, x: Points) -> Iterator[tuple[slice, Answer]]:
        """The chunks as they are done. They go out in waves, each sized by the one before."""
        workers, done = self._given.workers, 0
        self._given.report(done, len(x))
        while done < len(x):
            size = workers.size()
            length = self._length(math.ceil((len(x) - done) / size))
            count = 1 if workers is SERIAL else CHUNKS_PER_WORKER * size
            chunks = [slice(start, start + length) for start in range(done, len(x), length)[:count]]
            for n, answer in workers.run([partial(self._call, x[rows]) for rows in chunks]):
                if isinstance(answer, Failure):
                    raise answer.error
                yield chunks[n], answer
                if len(answer.values) == length:
                    self._latest = answer
                self._quickest = min(self._quickest, answer.seconds)
                self._done += len(answer.values)
                self._given.report(done := done + len(answer.values), len(x))

    def _length(self, share: int) -> int:
        """The points of a chunk, given each worker's share of those that are left."""
        call, has_cache = self._call, self._given.cache is not None
        if call.style.is_vectorised and self._given.workers is SERIAL and not has_cache:
            # Rounding in f can depend on the length of its arrays, so no clock sets it here.
            return call.padded(GROWTH * self._done)
        if has_cache and not call.style.is_vectorised:
            return 1
        seconds = max(CHUNK_SECONDS, OVERHEADS * self._quickest * call.style.is_vectorised)
        timely = int(len(self._latest.values) * seconds / max(self._latest.seconds, 1e-9))
        if min(timely, share) < call.block:
            return 1
        return min(timely - timely % call.block, call.padded(share))
