"""A partition of many terms into groups of neighbours, each small enough to be refitted exactly."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

WIDE = 4  # times the span of a group's centres: a term this wide is not local to the group
CUTS = (
    0.35,
    0.65,
)  # a cut falls between these quantiles, so that no seam stays from round to round


def groups(
    supports: Float[np.ndarray, "term axis 2"], size: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Groups of at most `size` terms, coarse ones first.

    Terms that are wide for their group are set apart before it is cut. A group of fine terms thus
    meets only a small part of the data, and a round costs about as much as a few passes over them.
    """
    centres, widths = supports.mean(axis=2), supports[..., 1] - supports[..., 0]
    pending = [np.arange(len(supports))]
    while pending:
        members = pending.pop()
        if len(members) <= size:
            yield members
            continue
        spans = np.ptp(centres[members], axis=0)
        axis = np.argmax(spans / np.median(widths[members], axis=0))
        wide = widths[members, axis] > WIDE * spans[axis]
        if wide.any() and not wide.all():
            pending += [members[~wide], members[wide]]
        else:
            members = members[np.argsort(centres[members, axis], kind="stable")]
            pending += np.split(members, [int(random.uniform(*CUTS) * len(members))])
