"""What every picture starts from: matplotlib, a checked result, and axes that can be stretched.

Near a singularity the cells halve again and again, so the axis becomes logarithmic in the distance
from that place, wherever it is. The picture keeps the user's coordinates.
"""

import math
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxquark.domain.axes import AxisMap, Warp
from jaxquark.domain.points import to_domain
from jaxquark.results import OnCurves, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any


def pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxquark.plot needs matplotlib. Install it with: pip install 'jaxquark[plot]'"
        ) from error
    return pyplot


def axes_or_new(ax: Axes | None) -> Axes:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def line_style(given: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """The caller's keywords over our defaults, with short forms such as `lw` spelt out."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return defaults | normalize_kwargs(given, Line2D)


def as_approximant(a: object, with_curves: bool = False) -> Any:
    """The terms of a result of one or two variables. Of a derivative, those of the function."""
    if not isinstance(a, Result) or len(a.domain) > 2:
        raise TypeError(
            f"This picture needs a result of one or two variables, such as an Approximant; got "
            f"{type(a).__name__}. Make one with approximate, fit_grid or fit_scattered, or take "
            f"one member b[i] of a batch, or a slice of a train."
        )
    whole: Any = a._expanded("A picture")
    return whole if isinstance(whole, OnCurves) and with_curves else whole._as_terms("A picture")


if TYPE_CHECKING:
    from matplotlib.axis import Axis

NARROWEST = 1 / 48  # share of the side below which all cells are drawn equally wide
LEAST_STRETCH = 8  # ratio of magnifications; a smaller one is not worth an odd axis
TICKS = 6  # their labels can be long
TICK_PLAY = 0.04  # share of the axis by which a tick may move to reach a round number


class Scale(NamedTuple):
    """A map from a side of the box to positions from 0 to 1: its warp, then piecewise linear."""

    side: AxisMap
    breaks: np.ndarray  # in x, or on the unit interval if the side has a warp
    positions: np.ndarray

    @classmethod
    def of(cls, side: AxisMap, knots: np.ndarray, stretch: bool) -> "Scale":
        """The linear scale, or one that shows each cell between knots of the unit interval."""
        breaks = np.union1d(knots, [0, 1])
        breaks = np.unique(to_domain(side, breaks)) if side.is_affine else breaks
        shares = np.diff(breaks) / np.ptp(breaks)
        widths = np.maximum(shares, NARROWEST)
        if stretch and np.max(widths / shares) > LEAST_STRETCH * np.min(widths / shares):
            return cls(side, breaks, np.r_[0, np.cumsum(widths)] / widths.sum())
        return cls(side, breaks[[0, -1]], np.array([0.0, 1.0]))

    def position(self, x: np.ndarray) -> np.ndarray:
        if not self.side.is_affine:
            x = np.maximum(self.side.to_unit(np.asarray(x, float)), -1)
        return _continued(x, self.breaks, self.positions)

    def point(self, position: np.ndarray) -> np.ndarray:
        x = _continued(position, self.positions, self.breaks)
        return x if self.side.is_affine else self.side.point(x)

    def apply(self, ax: Axes, name: str, margin: float = 0) -> None:
        """Make this the scale of the axis "x" or "y"."""
        if len(self.breaks) == 2 and self.side.warp is not Warp.ARCTAN:
            logarithmic = {f"{name}scale": "log"} if self.side.warp is Warp.LOG else {}
            ax.set(**{f"{name}label": name}, **logarithmic)
        else:
            getattr(ax, f"set_{name}scale")("function", functions=(self.position, self.point))
            ax.set(**{f"{name}label": f"{name} (stretched)"})
            self._mark(getattr(ax, f"{name}axis"))
        ax.set(**{f"{name}lim": self.point(np.array([-margin, 1 + margin]))})

    def _mark(self, axis: "Axis") -> None:
        middles = np.linspace(0, 1, TICKS)[1:-1]
        inner = map(_roundest, self.point(middles - TICK_PLAY), self.point(middles + TICK_PLAY))
        ticks = np.insert(self.point(np.arange(2.0)), 1, list(inner)).tolist()
        labels = [f"{self.side.low:g}", *map(_label, ticks[1:-1]), f"{self.side.high:g}"]
        axis.set_ticks(ticks, labels, fontsize="small")


def _continued(x: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation, continued beyond the ends with the mean slope."""
    beyond = x - np.clip(x, known[0], known[-1])
    return np.interp(x, known, values) + beyond * (np.ptp(values) / np.ptp(known))


def _roundest(low: float, high: float) -> float:
    """The number between two others that has the fewest decimal places."""
    middle, first = float(low + high) / 2, -math.ceil(math.log10(max(abs(low), abs(high), 1e-300)))
    return next(x for n in range(first, first + 19) if low <= (x := round(middle, n)) <= high)


def _label(x: float) -> str:
    """The number, or a shorter sum such as 1-1e-9."""
    texts = [f"{x:.15g}"]
    for digits in range(1, 4):
        base = float(f"{x:.{digits}g}")
        rest = float(f"{x - base:.0e}")
        if rest and abs(base + rest - x) <= 2 * math.ulp(x):
            texts.append(f"{base:g}{rest:+.0e}")
    return min(texts, key=len).replace("e-0", "e-").replace("-", "\N{MINUS SIGN}")
