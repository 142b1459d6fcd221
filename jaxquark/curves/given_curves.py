"""The curves that a user names: limits of y and breaks of y that are functions of x."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxquark.calling.function import Function
from jaxquark.curves.continuation import Seed, followed
from jaxquark.curves.locating import FINEST
from jaxquark.domain.axes import AxisMap, Domain, Warp
from jaxquark.domain.box import as_domain
from jaxquark.fitting.settings import Settings
from jaxquark.poly.arcs import EXACT, Arc, Panels
from jaxquark.poly.series import Points, Values

LOOK, SEEDS = 4096, 128  # points along x: for the range of a limit, and from which arcs start
KNOWN = 2.0**-24  # a point so near to an arc is one of it
INSIDE = 4  # floats between a sample and a limit

Graph = Callable[[np.ndarray], np.ndarray]  # y over x, both in the user's units


class GivenCurves(NamedTuple):
    """The user's `domain` and `breaks` without their functions, and those functions."""

    domain: Any
    breaks: Any
    limits: Sequence[Graph]  # none, or the lower and the upper one
    graphs: Sequence[Graph]

    @classmethod
    def of(cls, domain: Any, breaks: Any) -> "GivenCurves":
        """The side of y becomes the least one that holds both limits."""
        sides, lists = _rows(domain), _rows(breaks)
        for name, rows in ("domain", sides), ("breaks", lists):
            marks = [any(map(callable, row)) for row in rows]
            if any(marks) and marks != [False, True]:
                raise ValueError(
                    f"{name} may hold functions only for y in two variables, as in "
                    f"domain=[(0, 1), (0, lambda x: 1 - x)] or breaks=[[], [np.sin]]. Swap the "
                    f"arguments of f if need be."
                )
        has_limits, has_graphs = (len(r) == 2 and any(map(callable, r[1])) for r in (sides, lists))
        if not (has_limits or has_graphs) or domain is not None and len(sides) != 2:
            return cls(domain, breaks, (), ())
        (side,), limits, graphs = as_domain((0, 1) if domain is None else domain[0]), [], []
        if side.warp is Warp.ARCTAN or has_limits and len(sides[1]) != 2:
            raise ValueError(
                f"Curves need a finite side of x, and y a pair of limits; got {domain!r}. Cut the "
                f"domain off, or change variables."
            )
        if has_limits:
            limits = [_as_graph(own, side) for own in sides[1]]
            domain = [side, _range(limits, side)]
        if has_graphs:
            graphs = [_as_graph(own, side) for own in lists[1] if callable(own)]
            breaks = [breaks[0], [own for own in lists[1] if not callable(own)]]
        return cls(domain, breaks, limits, graphs)

    def check(self, settings: Settings) -> None:
        if (self.limits or self.graphs) and not suits_curves(settings):
            raise ValueError(
                "Curves in domain or breaks need a pointwise norm and finite sides, without "
                "low_rank or zero_boundary. Leave those options out, or cut the domain off."
            )

    def confined(self, x: Points) -> Points:
        """Points of the user's box, with y moved between the limits."""
        if not self.limits:
            return x
        low, high = (limit(x[:, 0]) for limit in self.limits)
        step = np.minimum(INSIDE * np.spacing(np.maximum(abs(low), abs(high))), (high - low) / 2)
        return np.c_[x[:, 0], x[:, 1].clip(low + step, high - step)]

    def on_unit(self, domain: Domain) -> tuple[list[Arc], Panels | None]:
        """Their arcs, as those of a jump from below each graph to above it, and the limits."""

        def height(graph: Graph, t: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                y = graph(domain[0].point(t))
                return (
                    domain[1]
                    .with_breaks(())
                    .to_unit(y.clip(0) if domain[1].warp is Warp.LOG else y)
                )

        def is_above(graph: Graph, points: Points) -> Values:
            return 1.0 * (points[:, 1] > height(graph, points[:, 0]))[:, None]

        arcs, t = list[Arc](), (np.arange(SEEDS) + 0.382) / SEEDS
        for graph in *self.limits, *self.graphs:
            points = np.c_[t, height(graph, t)]
            points = points[(points[:, 1] > KNOWN) & (points[:, 1] < 1 - KNOWN)]
            while len(points := points[is_new(points, arcs)]):
                if seed := Seed.at(partial(is_above, graph), points[len(points) // 2], FINEST):
                    arcs += filter(None, [followed(partial(is_above, graph), seed, arcs)])
                points = np.delete(points, len(points) // 2, axis=0)
        if not self.limits:
            return arcs, None
        return arcs, Panels.of(lambda t: np.c_[*(height(g, t) for g in self.limits)], (0, 1), EXACT)


def suits_curves(settings: Settings) -> bool:
    is_tree = settings.axes == 2 and settings.norm.is_pointwise and not settings.is_train
    return is_tree and not (np.isinf(settings.domain).any() or np.any(settings.zero_boundary))


def is_new(points: Points, arcs: Sequence[Arc], errors: Any = 0) -> np.ndarray:
    """Which of some points with these errors lie on none of the arcs."""
    found = np.ones(len(points), bool)
    for arc in arcs if len(points) else ():
        found &= arc.distances(points) > KNOWN + 4 * (arc.gap + arc.error + errors)
    return found


def _rows(given: Any) -> list[list[Any]]:
    """The entries for each axis. What has another form is left to the checks of numbers."""
    if not isinstance(given, list | tuple):
        return [[given]]
    return [list(row) if isinstance(row, list | tuple) else [row] for row in given]


def _as_graph(given: Any, side: AxisMap) -> Graph:
    if not callable(given):
        return partial(np.full_like, fill_value=float(given))
    function = Function(given, (side,))
    if function.shape or np.iscomplexobj(function.trial[1]):
        raise ValueError(
            f"A curve must give one real y for each x; got the shape {function.shape}."
        )
    return lambda x: function.at(x.clip(*side.inside(np.dtype(float)))[:, None])[:, 0]


def _range(limits: Sequence[Graph], side: AxisMap) -> tuple[float, float]:
    """The least value of the lower limit, and the greatest of the upper one."""
    low, high = (limit(x := side.point(np.linspace(0, 1, LOOK + 1))) for limit in limits)
    if not (
        is_valid := np.isfinite(low + high) & (low <= high + EXACT * np.ptp([low, high]))
    ).all():
        at = (
            np.argmin(is_valid)
            if np.isfinite(low + high).all()
            else np.argmin(np.isfinite(low + high))
        )
        raise ValueError(
            f"The limits of y must be finite and in order, but at x = {x[at]:.6g} they are "
            f"{low[at]:.6g} and {high[at]:.6g}. Shorten the side of x to where they are."
        )
    ends = []
    for sign, limit, values in (1, limits[0], low), (-1, limits[1], high):
        around = x[(np.argmin(sign * values) + np.array([-1, 1])).clip(0, LOOK)]
        found = scipy.optimize.minimize_scalar(
            lambda t, sign=sign, limit=limit: sign * limit(np.array([t]))[0],
            bounds=around,
            options={"xatol": EXACT * side.width},
        )
        ends.append(float(f"{sign * min(found.fun, (sign * values).min()):.15g}"))
    return (round(ends[0], 15) if abs(ends[0]) < EXACT * np.ptp(ends) else ends[0]) + 0.0, ends[1]
