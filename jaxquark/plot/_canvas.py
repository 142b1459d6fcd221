"""What every picture starts from: matplotlib, axes to draw on, and a checked approximant."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxquark.results import Approximant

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


def check_approximant(a: object) -> None:
    if not isinstance(a, Approximant):
        raise TypeError(
            f"This picture needs an Approximant; got {type(a).__name__}. Make one with "
            f"approximate, fit_grid or fit_scattered, or take one member b[i] of a batch, or a "
            f"slice of a train."
        )
