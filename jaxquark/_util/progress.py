"""The progress bar of long jobs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

DELAY = 2  # seconds before a bar appears unasked


def progress_bar(progress: bool | None, **options: object) -> tqdm:
    """True shows the bar and False hides it; None shows it on a terminal, after a delay."""
    if sys.stderr is None or getattr(sys.stderr, "closed", False):  # as under pythonw
        progress = False
    if progress is None:
        return tqdm(disable=None, delay=DELAY, leave=False, **options)
    return tqdm(disable=not progress, leave=False, **options)


@contextmanager
def stages(progress: bool | None, name: str) -> Iterator[Callable[[str], None]]:
    """A function that announces the next stage of a job of unknown length."""
    layout = "{desc}: stage {n}{postfix} [{elapsed}]"
    with progress_bar(progress, desc=name, bar_format=layout, mininterval=0, miniters=1) as bar:

        def announce(stage: str) -> None:
            bar.set_postfix_str(stage, refresh=False)
            bar.update()

        yield announce
