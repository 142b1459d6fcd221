"""A picture of a function of several variables: its slices along the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxquark.formats.points import to_domain
from jaxquark.plot._canvas import Axes, pyplot
from jaxquark.plot._values import function
from jaxquark.results import Result

COLUMNS = 5
PANEL = 2.4  # inches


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
