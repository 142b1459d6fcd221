"""The progress bar of long jobs."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

DELAY = 2  # seconds before a bar appears unasked
TIMED = 1  # seconds of sampling before its pace is trusted; the first calls may compile
SLOW = 10  # seconds for one batch of samples, from which on f counts as slow
REDRAW = 0.1  # seconds between counts of samples


def progress_bar(progress: bool | None, **options: object) -> tqdm:
    """True shows the bar and False hides it; None shows it on a terminal, after a delay."""
    if sys.stderr is None or getattr(sys.stderr, "closed", False):  # as under pythonw
        progress = False
    if progress is None:
        return tqdm(disable=None, delay=DELAY, leave=False, **options)
    return tqdm(disable=not progress, leave=False, **options)


class Stages:
    """Announces the next stage of a job of unknown length, and how far its sampling has come."""

    def __init__(self, bar: tqdm, if_slow: str) -> None:
        self._bar, self._if_slow, self._stage, self._advice = bar, if_slow, "", ""
        self._started = self._drawn = time.monotonic()

    def __call__(self, stage: str) -> None:
        self._stage = stage
        self._draw(stage, 1)

    def sampled(self, done: int, total: int) -> None:
        """Show the time ahead in a batch of samples, which starts with none done."""
        now = time.monotonic()
        if not done:
            self._started = now
        elif now - self._started >= TIMED and (now - self._drawn >= REDRAW or done == total):
            seconds = (now - self._started) * total / done
            if seconds >= SLOW and self._if_slow:
                self._advice = f"; {self._if_slow}"
            ahead = tqdm.format_interval(seconds * (1 - done / total))
            self._draw(f"{self._stage} {done}/{total}, {ahead} ahead", 0)

    def _draw(self, text: str, steps: int) -> None:
        self._drawn = time.monotonic()
        self._bar.set_postfix_str(text + self._advice, refresh=False)
        self._bar.update(steps)


@contextmanager
def stages(progress: bool | None, name: str, if_slow: str = "") -> Iterator[Stages]:
    """The bar of a job in stages. It adds the advice `if_slow` once sampling has proved slow."""
    layout = "{desc}: stage {n}{postfix} [{elapsed}]"
    with progress_bar(progress, desc=name, bar_format=layout, mininterval=0, miniters=0) as bar:
        yield Stages(bar, if_slow)
