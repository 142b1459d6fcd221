"""The local norm of a result's error, from its definition and from f alone."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.ndimage

from tests.support.battery import Case, graded_rule

BLOCKS, PER_BLOCK = 32, 16  # along each axis, for the medians

Lines = Sequence[np.ndarray]


def judged_lines(rough: Sequence[Sequence[float]]) -> list[np.ndarray]:
    """Even points, the ends, the rough places, and points that close in on those."""
    lines = []
    for places in rough:
        near = np.add.outer(places, np.outer([-1, 1], 2.3 ** -np.arange(18, 42))).ravel()
        rule = graded_rule(tuple(places), 101 if len(rough) > 1 else 4999)[0][:: len(rough)]
        lines.append(np.unique(np.r_[0, 1, places, near, rule].clip(0, 1)))
    return lines


def on_grid(f: Callable[..., np.ndarray], lines: Lines) -> np.ndarray:
    """With one last axis of outputs."""
    with np.errstate(all="ignore"):
        return f(*np.meshgrid(*lines, indexing="ij")).reshape(*map(len, lines), -1)


def local_sizes(f: Callable[..., np.ndarray], lines: Lines) -> np.ndarray:
    """The larger of |f| and the medians of the blocks beside each point, and at most f's range."""
    t, axes = (np.arange(BLOCKS * PER_BLOCK) + 0.4) / (BLOCKS * PER_BLOCK), len(lines)
    moduli = abs(on_grid(f, [t] * axes)).reshape(*[BLOCKS, PER_BLOCK] * axes, -1)
    medians = np.median(moduli, axis=(1, 3)[:axes])
    medians = scipy.ndimage.maximum_filter(medians, [3] * axes + [1], mode="nearest")
    nearby = medians[np.ix_(*(np.minimum(x * BLOCKS, BLOCKS - 1).astype(int) for x in lines))]
    exact = on_grid(f, lines)
    finite = exact[np.isfinite(exact).all(axis=-1)]
    spread = np.hypot(np.ptp(finite.real, axis=0), np.ptp(finite.imag, axis=0))
    return np.minimum(np.maximum(abs(exact), nearby), spread)


def local_error(case: Case, a: Any, excused: Callable[..., np.ndarray] | None = None) -> float:
    """On the unit box, wherever f is finite. `excused` gives an error that does not count."""
    lines = judged_lines(case.rough)
    exact = on_grid(case.f, lines)
    with np.errstate(all="ignore"):
        misses = abs(np.asarray(a.on_grid(*lines)).reshape(exact.shape) - exact)
        misses -= on_grid(excused, lines) if excused else 0
        shares = misses / np.maximum(local_sizes(case.f, lines), np.ravel(a.floor))
    return float(np.max(np.nan_to_num(shares, nan=np.inf), where=np.isfinite(exact), initial=0))
