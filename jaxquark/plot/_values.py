"""Pictures of values: a result, its error, and its slices along the axes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxquark._util.host import eager_float64
from jaxquark.calculus.uncertainty import on_unit
from jaxquark.calling.function import Function, domain_of
from jaxquark.domain.points import to_domain
from jaxquark.plot._canvas import Axes, Scale, as_approximant, axes_or_new, line_style, pyplot
from jaxquark.results import Approximant, OnCurves, Result

PIXELS = {1: 4000, 2: 400}  # points along each axis, by the number of axes
POINTS_PER_CELL = 8  # a curve also follows the knots, so that it shows the narrowest peak
DIPS = 0.02  # share of the points that is cut off below: the error is zero wherever it turns sign

COLUMNS = 5
PANEL = 2.4  # inches


def function(a: Result, *, ax: Axes | None = None, stretch: bool = False, **style: Any) -> Axes:
    """Draw an approximant: a curve for each output in one dimension, an image in two.

    A complex output gives two curves. The image of complex or several outputs shows their length.

    Args:
        a: A result of one or two variables.
        ax: The matplotlib axes to draw on. By default those of a new figure.
        stretch: Whether to widen the parts of each axis where the knots are too close to be seen.
        **style: Keywords for matplotlib: those of `plot` for curves, such as `color`, and those of
            `pcolormesh` for an image, such as `cmap` or `vmin`. Its `label` names the colour bar.
    """
    whole = as_approximant(a, with_curves=True)
    ax, scales = axes_or_new(ax), _scales(whole, stretch)
    grid = _grid(whole, scales)
    values = _on_grid(a, grid)
    channels = np.ascontiguousarray(values).view(float)
    if len(grid) == 1:
        ax.plot(*grid, channels, **style)
    elif channels.shape[-1] == 1:
        _image(ax, scales, channels[..., 0], style)
    else:
        _image(ax, scales, _length(values), {"label": "length of the outputs"} | style)
    for curve in a.curves:
        ax.plot(*curve.T, color="white", linewidth=0.8)
    return _framed(ax, scales)


def error(
    a: Result,
    f: Callable[..., Any],
    *,
    ax: Axes | None = None,
    stretch: bool = True,
    **style: Any,
) -> Axes:
    """Draw |a - f| on a logarithmic scale. Several outputs give the length of the difference.

    Args:
        a: A result of one or two variables.
        f: Any callable that `approximate` takes. It is asked for 160,000 points in two dimensions.
        ax: The matplotlib axes to draw on. By default those of a new figure.
        stretch: Whether to widen the parts of each axis where the knots are too close to be seen.
        **style: Keywords for matplotlib, as in `function`.
    """
    whole = as_approximant(a, with_curves=True)
    truth = Function(f, domain_of(f, a.domain), confined=partial(_confined, whole))
    truth.may_have_bands = bool(a.curves)
    if truth.shape != a._outputs:
        raise ValueError(
            f"f has outputs of shape {truth.shape}, but the approximant has "
            f"{a._outputs}. Pass the function that it approximates."
        )
    ax, scales = axes_or_new(ax), _scales(whole, stretch)
    grid = _grid(whole, scales)
    values = _on_grid(a, grid)
    unit = np.meshgrid(*(side.to_unit(x) for side, x in zip(a.domain, grid)), indexing="ij")
    is_inside, errors = ~np.isnan(_length(values)), np.full(values.shape[:-1], np.nan)
    errors[is_inside] = _length(values[is_inside] - truth(np.stack(unit, axis=-1)[is_inside]))
    errors = np.maximum(
        errors, np.quantile(errors[errors > 0], DIPS) if (errors > 0).any() else 1e-17
    )
    if len(grid) == 1:
        ax.semilogy(*grid, errors, **line_style(style, linewidth=0.8))
        ax.set_ylabel("absolute error")
    else:
        defaults = {"label": "absolute error", "norm": "log", "cmap": "magma"}
        _image(ax, scales, errors, defaults | style)
    return _framed(ax, scales)


def _confined(a: Approximant, x: np.ndarray) -> np.ndarray:
    """Points of the box, with y moved between its limits."""
    if not (isinstance(a, OnCurves) and a._format.geometry.limits):
        return x
    t = a._format.geometry.trapezoids.nearest(tuple(map(on_unit, a.domain, x.T)))
    return np.c_[x[:, 0], a.domain[1].from_unit(t[1])]


def _scales(a: Approximant, stretch: bool) -> list[Scale]:
    knots = (
        a._on_host().meshes
        if isinstance(a, OnCurves)
        else (own.knots for own in a._format.space.axes)
    )
    return [Scale.of(side, own, stretch) for side, own in zip(a.domain, knots)]


def _grid(a: Approximant, scales: list[Scale]) -> list[np.ndarray]:
    """The middles of the pixels along each axis; none lies on the boundary."""
    grid = [scale.point(_middles(PIXELS[len(scales)])) for scale in scales]
    if len(grid) == 2:
        return grid
    knots = a._format.space.axes[0].knots
    inner = knots[:-1, None] + np.diff(knots)[:, None] * _middles(POINTS_PER_CELL)
    return [np.union1d(grid[0], a.domain[0].from_unit(inner))]


def _middles(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def _on_grid(a: Result, grid: list[np.ndarray]) -> np.ndarray:
    """The values with all outputs on one last axis, in float64, which deep cells need."""
    with eager_float64():
        return np.asarray(a.on_grid(*grid)).reshape(*map(len, grid), -1)


def _length(values: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(np.abs(values), axis=-1)


def _image(ax: Axes, scales: list[Scale], values: np.ndarray, style: dict[str, Any]) -> None:
    xs, ys = (scale.point(np.linspace(0, 1, n + 1)) for scale, n in zip(scales, values.shape))
    style = {"rasterized": True, **style}
    mesh = ax.pcolormesh(xs, ys, values.T, **style)
    ax.figure.colorbar(mesh, ax=ax, label=style.get("label", ""))


def _framed(ax: Axes, scales: list[Scale]) -> Axes:
    for name, scale in zip("xy", scales):
        scale.apply(ax, name)
    return ax


def slices(
    a: Result,
    point: Sequence[float] | None = None,
    *,
    axes: Sequence[Axes] | None = None,
    stretch: bool = False,
    **style: Any,
) -> list[Axes]:
    """Draw the function along each axis through a point, in one panel for each variable.

    For an image of two variables, pass a slice to `function`.

    Args:
        a: A result of two or more variables.
        point: Where the slices cross, which a dotted line marks. By default the domain's centre.
        axes: The matplotlib axes to draw on, one for each variable. By default a new figure's.
        stretch: Whether to widen the parts of each axis where the knots are too close to be seen.
        **style: Keywords for matplotlib's `plot`, such as `color`.
    """
    if not isinstance(a, Result) or len(a.domain) < 2:
        raise TypeError(f"slices needs a result of two or more variables; got {a!r}.")
    count, centre = len(a.domain), [float(to_domain(side, np.array(0.5))) for side in a.domain]
    at = np.asarray(centre if point is None else point, float)
    if at.shape != (count,) or not np.isfinite(a(*at)).all():
        raise ValueError(f"point must lie in the domain {list(a.domain)}; got {point!r}.")
    panels = _panels(count) if axes is None else list(np.ravel(np.array(axes, object)))
    if len(panels) != count:
        raise ValueError(
            f"axes must hold one for each of the {count} variables; got {len(panels)}."
        )
    for axis, ax in enumerate(panels):
        line = a.slice({n: x for n, x in enumerate(at) if n != axis})
        function(line, ax=ax, stretch=stretch, **style)
        ax.axvline(at[axis], color="0.5", linestyle=":", linewidth=0.8)
        ax.set_xlabel(f"axis {axis}")
    return panels


def _panels(count: int) -> list[Axes]:
    rows = -(-count // COLUMNS)
    columns = -(-count // rows)
    figure = pyplot().figure(figsize=(PANEL * columns, PANEL * rows), layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    return [
        first,
        *(figure.add_subplot(rows, columns, n + 1, sharey=first) for n in range(1, count)),
    ]
