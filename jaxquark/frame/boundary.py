"""The part of a frame that is zero at one end of the interval, or at both."""

import numpy as np
from jaxtyping import Bool

from jaxquark.frame.atoms import pack
from jaxquark.frame.indices import Kind, Rows
from jaxquark.frame.parameters import MAX_LEVEL, FrameParameters

Ends = tuple[bool, bool]  # a statement about the lower end, and about the upper end

ZERO = 1e-12  # an end's value is rounding error below this share of the piece's coefficients


def vanishes(frame: FrameParameters, rows: Rows, ends: Ends) -> Bool[np.ndarray, " n"]:
    """Which elements are zero at all the marked ends."""
    if not any(ends):
        return np.ones(len(rows), bool)
    atoms, (degree, _, shift, kind) = pack(frame, rows), rows.T
    result = ~np.isin(kind, (Kind.POLYNOMIAL, Kind.WAVE)) & (atoms.start >= 0)
    result &= (atoms.beyond == 0) | (not ends[1])
    for end in np.flatnonzero(ends):
        piece = atoms.pieces[np.arange(len(rows)), end * (atoms.length.astype(int) - 1)]
        value = piece @ (2.0 * end - 1) ** np.arange(piece.shape[1])
        reaches = (atoms.start, atoms.end)[end] == end
        result &= ~reaches | (np.abs(value) <= ZERO * np.abs(piece).sum(axis=1))
        result &= (kind != Kind.PINNED) | (degree > 1) | (shift == end)
    return result | (kind == Kind.RAMP)


def pinned_ends(frame: FrameParameters, rows: Rows) -> Ends:
    """The ends at which all the elements are zero."""
    low, high = (vanishes(frame, rows, ends).all() for ends in ((True, False), (False, True)))
    return bool(low), bool(high)


def pinned_polynomials(degree: int, ends: Ends) -> Rows:
    """A basis of the polynomials up to a degree that are zero at one or two marked ends."""
    line = [] if all(ends) else [(1, 0, ends.index(True), Kind.PINNED)]
    return np.array(line + [(p, 0, 0, Kind.PINNED) for p in range(2, degree + 1)])


def ramps(frame: FrameParameters, rows: Rows, end: int) -> Rows:
    """The ramps that can take the place of the outermost quarks among the rows, at one end.

    With a ramp, a function that falls to zero in a thin layer needs only the quarks in that layer.
    Without, its level part would have to be built from the quarks of all coarser levels.
    """
    degree, level, shift, kind = rows.T
    outermost = shift == (2.0 ** np.minimum(level, MAX_LEVEL) - 1 if end else 1 - frame.order)
    quarks = rows[outermost & (degree == 0) & (kind == Kind.QUARK)]
    return np.c_[quarks[:, :3], np.full(len(quarks), Kind.RAMP)]
