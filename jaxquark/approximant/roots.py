"""The roots of an expansion in one variable.

Between its turning points a function is monotone. Turning points that cannot be told from zero
are roots, and there is one more root wherever two neighbours differ in sign.
"""

import numpy as np
from jaxtyping import Float
from numpy.polynomial import polynomial

from jaxquark.approximant.host import Unit
from jaxquark.approximant.mesh import Mesh
from jaxquark.approximant.pieces import exact_mesh, pieces
from jaxquark.approximant.points import to_domain, working_dtype
from jaxquark.approximant.report import Report
from jaxquark.space.space import Space

ROUNDINGS = 16  # of the terms' sizes: a value below this has no sign
RMS_FACTOR = 10  # away from ends and singularities, an error peaks at a few times its mean
PEAK_FACTOR = 2  # the largest error was sampled, so the true one is somewhat larger
BISECTIONS = 110  # enough for all digits of a root in the smallest cell next to 0


def roots(
    space: Space, coefficients: np.ndarray, report: Report, atol: float | None
) -> Float[np.ndarray, " n"]:
    """The ascending roots in the domain."""
    if len(space.domain) != 1:
        raise ValueError(
            "roots needs a function of one variable. Fix the other, as in a.slice(y=0.5).roots()."
        )
    if atol is not None and not 0 <= atol < np.inf:
        raise ValueError(f"atol must be a number from 0 up, or None; got {atol!r}.")
    unit = Unit.of(space, coefficients)
    tolerances = _default_atol(unit, report) if atol is None else (float(atol), float(atol))
    return to_domain(space.domain[0], _unit_roots(unit, *tolerances))


def _default_atol(unit: Unit, report: Report) -> tuple[float, float]:
    """How far the fit may be from its function in the interior, and at an end."""
    peak = PEAK_FACTOR * (report.max_error or 0)
    return min(peak, RMS_FACTOR * (report.error or 0) * unit.norm() * unit.scale), peak


def _unit_roots(unit: Unit, atol: float, end_atol: float) -> np.ndarray:
    (axis,), coefficients = unit.axes, unit.dense[:, 0]
    mesh, series = exact_mesh(axis), pieces(axis) @ coefficients
    sizes = np.abs(pieces(axis)).sum(axis=1) @ np.abs(coefficients)
    t = _turning_points(series, mesh)
    values = _values(series, mesh, t)
    allowed = np.r_[end_atol, np.full(len(t) - 2, atol), end_atol] / unit.scale
    rounding = ROUNDINGS * np.finfo(working_dtype()).eps * sizes[mesh.find(t)]
    signs = np.where(np.abs(values) <= allowed + rounding, 0, np.sign(values))
    if not signs.any():
        raise ValueError(
            "This approximant cannot be told from zero anywhere, so every point is a root. If it "
            "is only small, pass a smaller atol."
        )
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
