"""The dyadic meshes that carry the modes."""

import numpy as np

from jaxquark.axis.dictionary import Dictionary

COARSEST = np.linspace(0, 1, 5)
GRADING = 3  # levels by which a cell at an end is refined at once: there one is seldom enough
# A cell of degree 11 resolves about as much as these do.
SPLINE_CELLS = 4  # cells of a quark or quarklet
TURN = 3  # radians by which half of it advances a polynomial's oscillation


def split(breaks: np.ndarray, marked: np.ndarray, narrowest: float = 0) -> np.ndarray:
    """Halve the marked cells, and grade the first and the last toward their ends."""
    widths = np.diff(breaks)
    graded = [widths[end] * 0.5 ** np.arange(1, GRADING + 1) * marked[end] for end in (0, -1)]
    lower, upper = (distances[distances >= narrowest] for distances in graded)
    return np.unique(np.r_[breaks, (breaks[:-1] + widths / 2)[marked], lower, 1 - upper])


def mesh_for(axis: Dictionary) -> np.ndarray:
    """A mesh whose modes can fit what the elements can."""
    atoms, breaks = axis.atoms, COARSEST
    while True:
        overlap = (breaks[:-1, None] < atoms.end) & (breaks[1:, None] > atoms.start)
        turns = (atoms.legendre.max(initial=0) + 0.5) * np.diff(np.arcsin(np.sqrt(breaks)))
        finest = (overlap * atoms.cells).max(axis=1, initial=1)
        wide = (np.diff(breaks) * finest > SPLINE_CELLS) | (turns > TURN)
        if not wide.any():
            return split(breaks, np.isin(np.arange(len(wide)), (0, len(wide) - 1)))
        breaks = np.union1d(breaks, ((breaks[:-1] + breaks[1:]) / 2)[wide])
