"""The roots of an expansion in one variable.

Between its turning points a function is monotone. Turning points that cannot be told from zero
are roots, and there is one more root wherever two neighbours differ in sign.
"""

import warnings

import numpy as np
from jaxtyping import Float
from numpy.polynomial import polynomial

from jaxquark._util.precision import working_dtype
from jaxquark.axis.map import AxisMap
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.mesh import Mesh
from jaxquark.formats.pieces import exact_mesh, pieces
from jaxquark.formats.points import to_domain
from jaxquark.formats.space import Space

ROUNDINGS = 16  # of the terms' sizes: a value below this has no sign
PEAK_FACTOR = 4  # the largest error was sampled, and at a kink the true one is a few times larger
CELL_FACTOR = 10  # how far the error on a cell may rise above its root mean square there
CEILING = 3  # times √error: at a pole or a jump the error is large, but so is the function
WIDE = 0.01  # of the domain: zeros this far apart are a stretch, and not one multiple root
BISECTIONS = 110  # enough for all digits of a root in the smallest cell next to 0


def roots(
    space: Space, coefficients: np.ndarray, outcome: Outcome, atol: float | None
) -> Float[np.ndarray, " n"]:
    """Find the ascending roots in the domain, by bisection between turning points."""
    if len(space.domain) != 1:
        raise ValueError(
            "roots needs a function of one variable. Fix the other, as in a.slice(y=0.5).roots()."
        )
    if atol is not None and not 0 <= atol < np.inf:
        raise ValueError(f"atol must be a number from 0 up, or None; got {atol!r}.")
    unit = HostExpansion.of(space, coefficients)
    (axis,), column = unit.axes, unit.dense[:, 0]
    mesh, series = exact_mesh(axis), pieces(axis) @ column
    sizes = np.abs(pieces(axis)).sum(axis=1) @ np.abs(column)
    allowed = _local_errors(unit, mesh, outcome) if atol is None else float(atol) / unit.scale
    allowed = allowed + ROUNDINGS * np.finfo(working_dtype()).eps * sizes
    t = _turning_points(series, mesh)
    values = _values(series, mesh, t)
    signs = np.where(np.abs(values) <= allowed[mesh.find(t)], 0, np.sign(values))
    _check_isolated(t, signs, space.domain[0])
    return to_domain(space.domain[0], _from_signs(series, mesh, t, signs))


def _local_errors(unit: HostExpansion, mesh: Mesh, outcome: Outcome) -> Float[np.ndarray, " cells"]:
    """How far the fit may be from its function on each cell, if all its error were there."""
    error, peak, norm = outcome.error or 0, (outcome.max_error or 0) / unit.scale, unit.norm()
    anywhere = min(PEAK_FACTOR * peak, CEILING * np.sqrt(error) * norm)
    return np.minimum(anywhere, CELL_FACTOR * error * norm / np.sqrt(2 * mesh.radii))


def _check_isolated(t: np.ndarray, signs: np.ndarray, side: AxisMap) -> None:
    if not signs.any():
        raise ValueError(
            "This approximant cannot be told from zero anywhere, so every point is a root. If it "
            "is only small, pass a smaller atol."
        )
    edges = np.flatnonzero(np.diff(np.r_[False, signs == 0, False]))
    for first, last in zip(t[edges[::2]], t[edges[1::2] - 1]):
        if last - first > WIDE:
            low, high = to_domain(side, np.array([first, last]))
            warnings.warn(
                f"The approximant cannot be told from zero between {low:g} and {high:g}, so one "
                f"root stands for all of that stretch. A tighter fit may resolve it.",
                stacklevel=4,
            )


def _from_signs(series: np.ndarray, mesh: Mesh, t: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """One root for each change of sign, and one for each other run of turning points at zero."""
    clear = np.flatnonzero(signs)
    left, right = clear[:-1], clear[1:]
    crosses = signs[left] != signs[right]
    crossings = _bisect(series, mesh, t[left[crosses]], t[right[crosses]], signs[left[crosses]])
    touches = t[(left + right) // 2][~crosses & (right > left + 1)]
    return np.sort(np.r_[crossings, touches, t[[0, -1]][signs[[0, -1]] == 0]])


def _values(series: np.ndarray, mesh: Mesh, t: np.ndarray) -> np.ndarray:
    cell = mesh.find(t)
    u = (t - mesh.centres[cell]) / mesh.radii[cell]
    return polynomial.polyval(u, series[cell].T, tensor=False)


def _turning_points(series: np.ndarray, mesh: Mesh) -> np.ndarray:
    """The ends, and the points between them at which the function changes direction."""
    candidates = [mesh.breaks]
    for slope, centre, radius in zip(polynomial.polyder(series, axis=1), mesh.centres, mesh.radii):
        if abs(slope[0]) <= np.abs(slope[1:]).sum():  # or else it keeps its sign on the cell
            slope = polynomial.polytrim(slope, np.finfo(float).eps * np.abs(slope).max())
            u = polynomial.polyroots(slope).real  # rounding can make a close pair complex
            candidates.append(centre + radius * u[np.abs(u) < 1])
    t = np.unique(np.concatenate(candidates))
    directions = np.sign(np.diff(_values(series, mesh, t)))
    return t[np.r_[True, directions[:-1] != directions[1:], True]]


def _bisect(
    series: np.ndarray, mesh: Mesh, low: np.ndarray, high: np.ndarray, low_signs: np.ndarray
) -> np.ndarray:
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        beyond = np.sign(_values(series, mesh, middle)) == low_signs
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    return high
