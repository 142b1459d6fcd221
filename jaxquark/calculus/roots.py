"""The roots of an expansion in one variable.

Between its turning points a function is monotone. Turning points that cannot be told from zero
are roots, and there is one more root wherever two neighbours differ in sign.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import polynomial

from jaxquark._util.arrays import cell_of
from jaxquark._util.precision import ROUNDINGS, working_dtype
from jaxquark._util.status import callers_level
from jaxquark.calculus.uncertainty import PEAK_FACTOR, Profile, ceiling_of, local_errors
from jaxquark.domain.axes import AT_A_POLE, MARGIN, AxisMap, Warp
from jaxquark.domain.points import to_domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.host_forms import host_terms
from jaxquark.formats.spaces import Space
from jaxquark.poly.mesh import Mesh
from jaxquark.poly.quadrature import lattice

STEPS = 150  # a few suffice, except at a jump
SECANTS = 10  # after so many steps, every other one is a bisection

WIDE = 0.01  # of the domain: zeros this far apart are a stretch, and not one multiple root
EVEN_POINTS = 256  # that show the usual size of a function and of its error
SMALL = 0.01  # of that size: a larger derivative is no root, however vague its error


def false_position(
    f: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ends: tuple[np.ndarray, np.ndarray],
    values: tuple[np.ndarray, np.ndarray],
    enough: np.ndarray | float = 0,
) -> np.ndarray:
    """A point of each bracket where |f| is at most `enough`, or where f changes sign.

    f takes points, and the indices of their brackets. Without a change of sign between the ends,
    the result is the end at which f is smaller.
    """
    a, b, fa, fb = (np.array(own, float) for own in (*ends, *values))
    enough, crosses = np.broadcast_to(enough, a.shape), np.sign(fa) * np.sign(fb) < 0
    b, active = np.where(~crosses & (abs(fa) <= abs(fb)), a, b), np.flatnonzero(crosses)
    for step in range(STEPS):
        if not len(active):
            break
        share = fb[active] / (fb[active] - fa[active]) if step < SECANTS or step % 2 else 0.5
        c = b[active] + share * (a[active] - b[active])
        turned = np.sign(fc := f(c, active)) != np.sign(fb[active])
        a[active] = np.where(turned, b[active], a[active])
        fa[active] = np.where(turned, fb[active], fa[active] / 2)
        b[active], fb[active] = c, fc
        active = active[(abs(a[active] - c) > 2 * abs(np.spacing(c))) & (abs(fc) > enough[active])]
    return b


class TurningPoints(NamedTuple):
    """An expansion's pieces, and its signs at its turning points."""

    series: np.ndarray
    mesh: Mesh
    t: np.ndarray
    signs: np.ndarray  # 0 where it is within its likely error of zero
    is_unsure: np.ndarray  # where it is beyond that, but within its possible error


def roots(
    space: Space, coefficients: np.ndarray, errors: Outcome | Profile, atol: float | None
) -> Float[np.ndarray, " n"]:
    """Find the ascending roots in the domain, by false position between turning points."""
    if atol is not None and not 0 <= atol < np.inf:
        raise ValueError(f"atol must be a number from 0 up, or None; got {atol!r}.")
    if (survey := _survey(space, coefficients, errors, atol)) is None:
        return np.zeros(0)
    (series, mesh, t, signs, is_unsure), (side,) = survey, space.domain
    if not signs.any():
        raise ValueError(
            "This approximant cannot be told from zero anywhere, so every point is a root. If it "
            "is only small, pass a smaller atol."
        )
    if is_unsure.any():
        _warn(
            f"Near {to_domain(side, t[is_unsure][0]):g} the approximant is smaller than its error"
        )
    found = np.sort(np.r_[_crossings(series, mesh, t, signs, side), _touches(t, signs, side)])
    return _on_side(found, side)


def sign_changes(space: Space, coefficients: np.ndarray, errors: Profile) -> np.ndarray:
    """Only the roots across which the sign clearly changes, of an expansion without a link."""
    survey = _survey(space, coefficients, errors, None)
    assert survey is not None
    return _on_side(_crossings(*survey[:4], space.domain[0]), space.domain[0])


def _survey(
    space: Space, coefficients: np.ndarray, errors: Outcome | Profile, atol: float | None
) -> TurningPoints | None:
    """None if the link keeps the values from zero."""
    unit, (side,) = host_terms(space, coefficients), space.domain
    mesh, series, sizes = unit.on_line()
    if space.link:  # the values are zero where the sum has a certain level
        with np.errstate(all="ignore"):
            level = space.link.inverse(np.zeros(()), ())
        if not np.isfinite(level):
            return None
        series[:, 0] -= level / unit.scale
        atol = atol and atol / abs(space.link.offset[0])
    t = _turning_points(series, mesh, side)
    values, cells = _values(series, mesh, t), cell_of(mesh.breaks, t)
    if atol is not None:
        likely = possible = np.full(len(t), float(atol) / unit.scale)
    elif isinstance(errors, Outcome):
        likely, possible = local_errors(unit, 2 * mesh.radii[cells], errors)
        # The largest error lies somewhere, and a mean square hides it best on the finest cells.
        is_finest = mesh.radii[cells] == mesh.radii.min()
        possible = np.maximum(possible, is_finest * (errors.max_error or 0) / unit.scale)
    else:
        possible = PEAK_FACTOR * errors(t[:, None]).max(axis=1) / unit.scale
        even = lattice(EVEN_POINTS, 1)
        usual = abs(_values(series, mesh, even[:, 0]))
        ceiling = min(ceiling_of(errors(even) / unit.scale, usual), SMALL * usual.mean())
        likely, possible = np.minimum(possible, ceiling), np.minimum(possible, usual.mean())
    allowed = likely + ROUNDINGS * np.finfo(working_dtype()).eps * sizes[cells]
    signs = np.where(np.abs(values) <= allowed, 0, np.sign(values))
    return TurningPoints(series, mesh, t, signs, (signs != 0) & (np.abs(values) <= possible))


def _warn(fault: str) -> None:
    warnings.warn(
        f"{fault}, so roots may be missing there. A smaller tol, or norm='local' or 'relative', "
        f"may resolve it.",
        stacklevel=callers_level(),
    )


def _crossings(
    series: np.ndarray, mesh: Mesh, t: np.ndarray, signs: np.ndarray, side: AxisMap
) -> np.ndarray:
    """One root for each change of sign, unless the function jumps across zero, as at a pole."""
    clear = np.flatnonzero(signs)
    left, right = clear[:-1], clear[1:]
    is_jump = (right == left + 1) & np.isin(t[right], side.knots)
    reach = AT_A_POLE * side.margin / MARGIN
    ends = np.stack([t[left], t[right]])
    near, far = (
        abs(_values(series, mesh, own.ravel().clip(0, 1))).reshape(2, -1)
        for own in (ends, ends + np.c_[[-reach, reach]] / WIDE)
    )
    is_jump |= (ends[1] - ends[0] < reach) & (near > (1 + WIDE) * far).all(axis=0)
    crosses = (signs[left] != signs[right]) & ~is_jump
    low, high = ends[:, crosses]
    values = _values(series, mesh, low), _values(series, mesh, high)
    return false_position(lambda t, _: _values(series, mesh, t), (low, high), values)


def _touches(t: np.ndarray, signs: np.ndarray, side: AxisMap) -> list[float]:
    """One root for each short run of turning points at zero, across which the sign stays."""
    edges, padded = np.flatnonzero(np.diff(np.r_[False, signs == 0, False])), np.r_[0, signs, 0]
    found = []
    for first, last in zip(edges[::2], edges[1::2] - 1):
        low, high = to_domain(side, t[[first, last]])
        if np.isinf([low, high]).any():
            _warn(f"The approximant cannot be told from zero toward {max(low, high, key=abs):g}")
        elif t[last] - t[first] > WIDE:
            _warn(f"The approximant cannot be told from zero between {low:g} and {high:g}")
        elif padded[first] * padded[last + 2] >= 0:
            at = 0 if first == 0 else -1 if last == len(t) - 1 else (first + last + 1) // 2
            found.append(t[at])
    return found


def _on_side(t: np.ndarray, side: AxisMap) -> np.ndarray:
    """In the user's variable. The two ends of a period are one root."""
    if side.warp is Warp.WRAP and len(t) and t[-1] == 1:
        t = np.union1d(0, t[:-1])
    return to_domain(side, t)


def _values(series: np.ndarray, mesh: Mesh, t: np.ndarray) -> np.ndarray:
    cell = cell_of(mesh.breaks, t)
    u = (t - mesh.centres[cell]) / mesh.radii[cell]
    return polynomial.polyval(u, series[cell].T, tensor=False)


def _turning_points(series: np.ndarray, mesh: Mesh, side: AxisMap) -> np.ndarray:
    """The ends of the segments, and the points at which the function changes direction."""
    ends = np.r_[side.edges, np.nextafter(side.edges[1:-1], 0)]
    candidates = [mesh.breaks, ends]
    for slope, centre, radius in zip(polynomial.polyder(series, axis=1), mesh.centres, mesh.radii):
        if abs(slope[0]) <= np.abs(slope[1:]).sum():  # or else it keeps its sign on the cell
            slope = polynomial.polytrim(slope, np.finfo(float).eps * np.abs(slope).max())
            u = polynomial.polyroots(slope).real  # rounding can make a close pair complex
            candidates.append(centre + radius * u[np.abs(u) < 1])
    t = np.unique(np.concatenate(candidates))
    directions = np.sign(np.diff(_values(series, mesh, t)))
    return t[np.r_[True, directions[:-1] != directions[1:], True] | np.isin(t, ends)]
