"""A partition of many terms into groups of neighbours, each small enough to be refitted exactly."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

WIDE_RATIO = 4  # times the span of a group's centres: a term this wide is not local to the group
CUT_QUANTILES = (0.35, 0.65)  # a cut is random between these, so groups differ from round to round


def groups(
    supports: Float[np.ndarray, "term axis 2"], size: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Partition terms by recursive bisection into groups of at most `size`, coarse ones first.

    Terms that are wide for their group are set apart before it is cut. A group of fine terms thus
    meets only a small part of the data, and a round costs about as much as a few passes over them.
    """
    low, high = supports.T.copy()
    centres, widths = (low + high) / 2, high - low
    pending = [np.arange(len(supports))]
    while pending:
        members = pending.pop()
        if len(members) <= size:
            yield members
            continue
        spans = np.ptp(centres.take(members, axis=1), axis=1)
        axis = np.argmax(spans / np.exp(np.log(widths.take(members, axis=1)).mean(axis=1)))
        wide = widths[axis, members] > WIDE_RATIO * spans[axis]
        if wide.any() and not wide.all():
            pending += [members[~wide], members[wide]]
        else:
            members = members[np.argsort(centres[axis, members], kind="stable")]
            pending += np.split(members, [int(random.uniform(*CUT_QUANTILES) * len(members))])
