"""Index sets: which rows (p, j, k, kind) exist, their weights, and the tree cells that own them.

Inside the library a row always has four columns. Users see the fourth in enriched frames only.
"""

from enum import IntEnum

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxquark.frame.parameters import BREAK_BITS, DEEP_LEVEL, MAX_LEVEL, FrameParameters, as_places

Rows = Int[np.ndarray, "*n 4"]


class Kind(IntEnum):
    """The fourth column of a row. Saved files hold these numbers."""

    PAPER = 0  # a quarklet, or on level j0 - 1 a quark of level j0
    QUARK = 1  # a quark of a level above j0
    POLYNOMIAL = 2  # the orthonormal Legendre polynomial of degree p, with j = k = 0
    PINNED = 3  # a polynomial of unit norm that is zero at both ends, or for p = 1 at the end k
    RAMP = 4  # 1 - x less the first B-spline of level j, or x less the last; k is that B-spline's
    # For periodic axes:
    WAVE = 5  # √2 sin(π(p + 1)x) for odd p, and √2 cos(πpx) for even p, with j = k = 0
    WRAPPED = 6  # an inner quark with k < 0, whose part below 0 continues below 1
    # For breaks, whose places are given in units of 2^-BREAK_BITS:
    SEGMENT = 7  # on [j, k) only: 1, a line, or a polynomial that is zero at both ends
    RISE = 8  # 0 up to j, 1 from k, and linear between them
    AFTER = 9  # the B-spline of level j that starts at k with a jump in its p-th derivative
    BEFORE = 10  # its mirror image, which ends at k
    # For the pointwise norms, with the weight 1 and places as `as_entries` gives them:
    HAT = 11  # the row holds its start, its peak of height 1, and its end; below 0 it wraps around
    BUBBLE = 12  # on [j, k) only: the Legendre polynomial of degree p - 2 less that of degree p


# Added n times to the kind of a spline that does not wrap: its n-th integral from its start, which
# is constant from its end on. A ramp stands for its spline alone.
INTEGRATED, MOST_INTEGRALS = 16, 32
BREAK_DEGREE = 7  # of the elements for breaks
BUBBLE_DEGREE = 15  # the highest; beyond it a bubble's power series would cancel too much
WRAPPED_LEVEL = 3  # the coarsest on which a quark is shorter than the period


def as_rows(frame: FrameParameters, indices: ArrayLike) -> Rows:
    """Check a user's array of rows `(n, ..., 3 or 4)`, and give it four int64 columns."""
    given = np.asarray(indices)
    if given.ndim < 2 or given.shape[-1] not in (3, 4):
        raise ValueError(
            f"indices must be rows (p, j, k), with a fourth column for the kind in an enriched "
            f"frame; got an array of shape {given.shape}."
        )
    if given.dtype.kind not in "iu" and given.size:
        raise ValueError(f"indices must be integers; got {given.dtype}. Use .astype(int).")
    rows = np.zeros((*given.shape[:-1], 4), np.int64)
    rows[..., : given.shape[-1]] = given
    for broken, rule in _rules(frame, rows):
        if broken.any():
            place = tuple(np.argwhere(broken)[0])
            raise ValueError(
                f"Row {place[0]} of indices holds {given[place].tolist()}, which is not in "
                f"{frame}: {rule}."
            )
    return rows


def integrands(rows: Rows) -> tuple[Rows, np.ndarray]:
    """The rows of the elements before they were integrated, and how often each was."""
    counts = np.maximum(rows[..., 3], 0) // INTEGRATED
    return rows - counts[..., None] * np.array([0, 0, 0, INTEGRATED]), counts


def _rules(frame: FrameParameters, rows: Rows) -> list[tuple[np.ndarray, str]]:
    rows, integrals = integrands(rows)
    (start, level, shift, kind), degree = np.moveaxis(rows, -1, 0), degrees(rows)
    j0, lowest_shift = frame.coarsest_level, 1 - frame.order
    paper, quarks = kind == Kind.PAPER, is_quark(frame, rows)
    pinned = kind == Kind.PINNED
    end = np.where(pinned, 1 + (degree == 1), 1 << np.clip(level, j0, MAX_LEVEL))
    astray = (shift < 0) | (shift >= end)
    on_segment, one_sided, whole = is_on_segment(rows), is_one_sided(rows), 1 << BREAK_BITS
    reach = (degree + 1) * 2.0 ** (BREAK_BITS - np.clip(level, 0, MAX_LEVEL))
    is_integrable = ~is_polynomial(rows) & (kind != Kind.WRAPPED) & (~on_segment | (level >= 0))
    is_integrable &= start >= 0
    room = np.where(kind == Kind.AFTER, whole - shift, shift)
    first, middle, last = np.moveaxis(places := as_places(rows[..., :3]), -1, 0)
    is_ordered = (middle >= 0) & (middle <= last) & (last <= 1)
    is_ordered &= ((rows[..., :3] <= whole) | (places > 2.0 ** (-2 * DEEP_LEVEL))).all(axis=-1)
    is_hat = is_ordered & (first <= middle) & (first < last) & (first >= last - 1)
    return [
        (degree < 0, "the degree p must be at least 0"),
        (
            (~paper | (integrals > 0)) & (not frame.enriched),
            "only an enriched frame has kinds other than 0",
        ),
        (
            ~np.isin(kind, list(Kind)) | (integrals > MOST_INTEGRALS * is_integrable),
            f"the kind must be from 0 to {max(Kind):d}, or for an integrated spline a multiple of "
            f"{INTEGRATED} more",
        ),
        (
            ~on_segment & ~is_hat_or_bubble(rows) & (level > MAX_LEVEL),
            f"the level j must be at most {MAX_LEVEL}",
        ),
        (paper & (level < j0 - 1), f"the level j must be at least {j0 - 1}, that of the quarks"),
        (quarks & ~paper & (level <= j0), f"a quark of kind 1 or 4 needs a level above {j0}"),
        (
            (kind == Kind.RAMP) & ((degree != 0) | ((shift != lowest_shift) & (shift != end - 1))),
            f"a ramp has p = 0, and k = {lowest_shift} or 2^j - 1",
        ),
        ((kind == Kind.POLYNOMIAL) & ((level != 0) | (shift != 0)), "a polynomial has j = k = 0"),
        (
            quarks & ((shift < lowest_shift) | (shift >= end)),
            f"a quark needs {lowest_shift} <= k < 2^max(j, {j0})",
        ),
        (
            pinned & ((degree < 1) | (level != 0) | astray),
            "a pinned polynomial has p >= 1 and j = k = 0, or p = k = 1",
        ),
        (paper & ~quarks & astray, "a quarklet needs 0 <= k < 2^j"),
        (
            (kind == Kind.WAVE) & ((degree < 1) | (level != 0) | (shift != 0)),
            "a wave has p >= 1 and j = k = 0",
        ),
        (
            (kind == Kind.WRAPPED) & ((level < WRAPPED_LEVEL) | (shift >= 0)),
            f"a wrapped quark needs j >= {WRAPPED_LEVEL} and k < 0",
        ),
        (
            (on_segment | one_sided) & ((shift < 0) | (shift > whole) | (degree > BREAK_DEGREE)),
            f"an element at a break needs 0 <= k <= 2^{BREAK_BITS} and p <= {BREAK_DEGREE}",
        ),
        (
            on_segment & ((level >= shift) | (level < (kind == Kind.SEGMENT) * (shift - whole))),
            "a segment needs j < k, and only one of kind 7 may wrap around, at most once",
        ),
        ((kind == Kind.RISE) & (degree != 1), "a rise has p = 1"),
        (
            one_sided & ((level < 0) | (reach > room)),
            "a one-sided B-spline must lie within the unit interval",
        ),
        (
            (kind == Kind.HAT) & ~(is_hat & ((start >= 0) | (level == 0))),
            f"a hat needs its start, peak and end in that order and up to 2^{BREAK_BITS}, and only "
            f"one with its peak at 0 may wrap around",
        ),
        (
            (kind == Kind.BUBBLE)
            & ~(is_ordered & (middle < last) & (degree >= 2) & (degree <= BUBBLE_DEGREE)),
            f"a bubble needs 2 <= p <= {BUBBLE_DEGREE} and 0 <= j < k <= 2^{BREAK_BITS}",
        ),
    ]


def public_rows(frame: FrameParameters, rows: Rows) -> np.ndarray:
    """Rows as users see them."""
    return rows if frame.enriched else rows[..., :3]


def is_quark(frame: FrameParameters, rows: Rows) -> np.ndarray:
    """Which rows name a quark. A ramp names the one that it is made from."""
    level, kind = rows[..., 1], rows[..., 3]
    coarse = (kind == Kind.PAPER) & (level < frame.coarsest_level)
    return coarse | np.isin(kind, (Kind.QUARK, Kind.RAMP, Kind.WRAPPED))


def is_polynomial(rows: Rows) -> np.ndarray:
    """Which rows name an algebraic or a trigonometric polynomial on the whole interval."""
    return np.isin(rows[..., 3], (Kind.POLYNOMIAL, Kind.PINNED, Kind.WAVE))


def is_on_segment(rows: Rows) -> np.ndarray:
    return np.isin(rows[..., 3], (Kind.SEGMENT, Kind.RISE))


def is_one_sided(rows: Rows) -> np.ndarray:
    return np.isin(rows[..., 3], (Kind.AFTER, Kind.BEFORE))


def is_hat_or_bubble(rows: Rows) -> np.ndarray:
    return (rows[..., 3] == Kind.HAT) | (rows[..., 3] == Kind.BUBBLE)


def is_discontinuous(rows: Rows) -> np.ndarray:
    (start, peak, end, kind), degree = np.moveaxis(rows, -1, 0), degrees(rows)
    is_half = ((start == peak) | (peak == end)) & (as_places(peak) % 1 > 0)
    steps = (kind == Kind.SEGMENT) & (degree < 2) | is_one_sided(rows) & (degree == 0)
    return steps | (kind == Kind.HAT) & is_half


def degrees(rows: Rows) -> np.ndarray:
    """The p of each row. As a quark of order 2, a hat has p = 0."""
    return np.where(rows[..., 3] % INTEGRATED == Kind.HAT, 0, rows[..., 0])


def weights(frame: FrameParameters, rows: Rows) -> Float[np.ndarray, "*n"]:
    """The paper's w = (p + 1)^(δ/2) of each row. A tensor product multiplies them."""
    is_unweighted = is_hat_or_bubble(integrands(rows)[0])
    return np.where(is_unweighted, 1, (degrees(rows) + 1.0) ** (frame.delta / 2))


def owners(frame: FrameParameters, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The level and shift of the dyadic cell that owns each row in the tree."""
    rows = integrands(rows)[0]
    order, j0, is_local = frame.order, frame.coarsest_level, is_hat_or_bubble(rows)
    counts = np.ceil(as_places(rows[..., :3]) * 2.0**BREAK_BITS).astype(np.int64)
    start, level, shift = np.moveaxis(np.where(is_local[..., None], counts, rows[..., :3]), -1, 0)
    kind = rows[..., 3]
    start = np.where(kind == Kind.HAT, np.maximum(start, 0), level)
    depth = np.clip(BREAK_BITS + 1 - np.frexp(np.maximum(shift - start, 1))[1], 0, MAX_LEVEL)
    middle = (start + shift - 1) >> (BREAK_BITS + 1 - depth)
    at_root = is_polynomial(rows) | is_on_segment(rows) | is_local
    level, shift = level * ~at_root, shift * ~at_root
    coarse, one_sided = (kind == Kind.PAPER) & (level < j0), is_one_sided(rows)
    fine = is_quark(frame, rows) & ~coarse
    spread, count = (2**j0 - 1) * (shift * coarse + order - 1), 2**j0 + order - 2
    nearest = (2 * spread + count) // (2 * count)
    under = np.clip(shift + order // 2, 0, (1 << np.maximum(level, 0)) - 1) // 2
    beside = (shift - (kind == Kind.BEFORE)) >> (BREAK_BITS - level)
    return (
        np.select([coarse, fine, is_local], [j0, level - 1, depth], level),
        np.select([coarse, fine, one_sided, is_local], [nearest, under, beside, middle], shift),
    )
