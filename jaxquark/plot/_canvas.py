"""What every picture starts from: matplotlib, axes to draw on, and a checked approximant."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxquark.results import Approximant, Result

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


def as_approximant(a: object) -> Approximant:
    """The terms of a result of one or two variables. Of a derivative, those of the function."""
    if not isinstance(a, Result) or len(a.domain) > 2:
        raise TypeError(
            f"This picture needs a result of one or two variables, such as an Approximant; got "
            f"{type(a).__name__}. Make one with approximate, fit_grid or fit_scattered, or take "
            f"one member b[i] of a batch, or a slice of a train."
        )
    return a._expanded("A picture")._as_terms("A picture")
