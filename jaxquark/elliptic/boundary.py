"""Dirichlet data: their values at the nodes of the sides, and their jumps."""

from collections.abc import Sequence

import numpy as np

from jaxquark.axis.map import Warp
from jaxquark.elliptic.data import Data
from jaxquark.elliptic.equation import Datum, Equation
from jaxquark.elliptic.modes import nodes

# A step between neighbouring floats is a jump above this share of the data. A root like
# (1 - x)^0.2 stays below it. Smaller jumps show in the error instead.
JUMP = 1e-3
ROUNDING = 1e-14  # share of the solution's size below which data count as zero, as sin(π) should
BISECTIONS = 64  # more than it takes to reach neighbouring floats

Jump = tuple[float, list[float]]  # its height and its place


def largest_jump(
    equation: Equation, data: Data, meshes: Sequence[np.ndarray], size: float
) -> float:
    """The largest jump in a corner or on a side. One that is plain to see is an error."""
    if len(meshes) == 1 or not equation.dirichlet:
        return 0
    domain, lines = equation.domain, list(map(nodes, meshes))
    sides = equation.side_values(data, lines)
    jumps = [
        (abs(sides[0][-top, right] - sides[1][-right, top]), [domain[0][right], domain[1][top]])
        for right, top in np.ndindex(2, 2)
        if {(0, right), (1, top)} <= equation.dirichlet.keys()
    ]
    for (axis, end), datum in equation.dirichlet.items():
        along, found = domain[1 - axis], sides[axis][:, end]
        if callable(datum.value):
            jumps.append(_largest_step(datum, data, lines[1 - axis]))
        if along.warp is Warp.WRAP:
            jumps.append((abs(found[-1] - found[0]), datum.point(domain, along.low)))
    height, (x, y) = max(jumps, default=(0, [0, 0]))
    extent = np.ptp(np.hstack([sides[axis][:, end] for axis, end in equation.dirichlet]))
    if height > max(JUMP * extent, ROUNDING * size):
        raise ValueError(
            f"boundary jumps by {height:.3g} at ({x:.6g}, {y:.6g}), so no solution has finite "
            f"energy. Replace the jump by a steep ramp, or subtract a harmonic function that "
            f"has the same jump, such as the angle around that point."
        )
    return float(height)


def _largest_step(datum: Datum, data: Data, t: np.ndarray) -> Jump:
    """The largest step that bisection finds between some points of a side."""

    def g(s: np.ndarray) -> np.ndarray:
        return data(datum, [s, s]).ravel()

    ends, values = np.array([t[:-1], t[1:]]), np.array([g(t[:-1]), g(t[1:])])
    each = np.arange(len(t) - 1)
    for _ in range(BISECTIONS):
        middle = ends.mean(axis=0)
        between = g(middle)
        flatter = np.abs(values - between).argmin(axis=0)
        ends[flatter, each], values[flatter, each] = middle, between
    steps = np.abs(values[1] - values[0])
    place = data.function(datum).domain[0].from_unit(ends[0, steps.argmax()])
    return float(steps.max()), datum.point(data.domain, float(place))
