"""Warnings for samples that are likely mistakes, such as a code for a missing value."""

import numpy as np

FEWEST = 8  # samples, among which one can stand out
MOST_WILD = 0.01  # share of the samples; more are a feature of the data
GAP = 8  # times as far from the median as the next, beyond the ratio of that one to its next


def wild_sample(name: str, columns: np.ndarray, numbers: np.ndarray) -> str | None:
    """Name the farthest of a few rows that are far from all others. `numbers` are the user's."""
    distances = np.hypot.reduce(abs(columns - np.median(columns, axis=0)), axis=1)
    most = max(int(MOST_WILD * len(columns)), 1)
    farthest = np.sort(distances)[::-1][: most + 2]
    if len(columns) < FEWEST or not farthest.all():
        return None
    ratios = farthest[:-1] / farthest[1:]
    if not (is_gap := ratios[:-1] > GAP * ratios[1:]).any():
        return None
    others = int(np.flatnonzero(is_gap)[-1])
    return (
        f"{name.format(numbers[distances.argmax()])} is {farthest[0] / farthest[others + 1]:.3g} "
        f"times as far from the median as any ordinary sample"
        + f", and {others} more are far too"
        * bool(others)
        + ". A least-squares fit is ruled by such a sample. If it is a mistake, or stands for a "
        "missing value, leave it out."
    )
