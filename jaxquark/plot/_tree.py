"""The picture of a tree, coloured by degree."""

from typing import Any

import numpy as np

from jaxquark.axis.map import AxisMap, Domain
from jaxquark.formats.points import to_domain
from jaxquark.plot._canvas import Axes, axes_or_new, pyplot
from jaxquark.plot._scale import Scale
from jaxquark.results import Approximant
from jaxquark.tree import Tree

OWN_COLOURS = 6  # degrees with a colour each; higher ones share one for each doubling
DOT_SIZES = (1.5, 7)  # the least and the greatest diameter, in points
MARGIN = 0.02  # share of the axes that keeps the outermost dots whole


def tree(a: Approximant | Tree, *, ax: Axes | None = None, stretch: bool = True) -> Axes:
    """Draw a tree, with each node coloured by the highest total degree that it holds.

    In one dimension a node is a bar over its interval, at its level. In two dimensions the
    rectangles overlap, so a node is a dot at the centre of its rectangle, as in a sparse grid.

    Args:
        a: An approximant that has a tree, or a tree, which is drawn on the unit box.
        ax: The matplotlib axes to draw on. By default those of a new figure.
        stretch: Whether to widen the parts of each axis where the nodes are too small to be seen.
    """
    drawn, domain = _tree_and_domain(a)
    ax, (colours, ticks) = axes_or_new(ax), _colours(int(drawn.degrees.max()))
    marks = (_bars if len(domain) == 1 else _dots)(ax, drawn, domain, stretch, colours)
    bar = ax.figure.colorbar(marks, ax=ax, label="degree")
    bar.set_ticks(list(ticks), labels=list(ticks.values()))
    bar.minorticks_off()
    return ax


def _tree_and_domain(a: object) -> tuple[Tree, Domain]:
    if isinstance(a, Tree):
        return a, (AxisMap(0.0, 1.0),) * a.boxes.shape[1]
    if not isinstance(a, Approximant):
        raise TypeError(f"This picture needs an Approximant or a Tree; got {type(a).__name__}.")
    if a.tree is None:
        raise ValueError(
            "This approximant has no tree: arithmetic and JAX's transformations drop it. Draw "
            "near_best_tree(a.indices, a.coefficients, a.frame) instead."
        )
    return a.tree, a.domain


def _colours(top: int) -> tuple[dict[str, Any], dict[float, str]]:
    """The colour map, and the places and labels of its ticks."""
    from matplotlib.colors import BoundaryNorm

    starts = [0]
    while starts[-1] <= top:
        starts.append(starts[-1] + 1 if starts[-1] < OWN_COLOURS else min(2 * starts[-1], top + 1))
    ticks = {
        (low + end - 1) / 2: f"{low}" if end == low + 1 else f"{low}–{end - 1}"
        for low, end in zip(starts, starts[1:])
    }
    palette = pyplot().get_cmap("turbo", len(ticks) + 1)
    return {"cmap": palette, "norm": BoundaryNorm(np.array(starts) - 0.5, palette.N)}, ticks


def _bars(ax: Axes, drawn: Tree, domain: Domain, stretch: bool, colours: dict[str, Any]) -> Any:
    from matplotlib.collections import PolyCollection

    levels, ends = drawn.nodes[:, :1].astype(float), to_domain(domain[0], drawn.boxes[:, 0])
    corners = np.stack([ends[:, [0, 1, 1, 0]], levels + [-0.5, -0.5, 0.5, 0.5]], axis=-1)
    outline = min(0.5, 50 / len(levels))  # or the lines would hide the bars of a large tree
    bars = PolyCollection(
        list(corners), array=drawn.degrees, edgecolors="white", linewidths=outline, **colours
    )
    ax.add_collection(bars)
    Scale.of(domain[0], drawn.boxes, stretch).apply(ax, "x")
    ax.set(ylim=(levels.max() + 0.5, -0.5), ylabel="level")
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    return bars


def _dots(ax: Axes, drawn: Tree, domain: Domain, stretch: bool, colours: dict[str, Any]) -> Any:
    order = np.argsort(drawn.degrees, kind="stable")  # a node and its copy share a centre
    centres = drawn.boxes[order].mean(axis=2).T
    points, gap = [], 1.0
    for name, side, unit in zip("xy", domain, centres):
        scale = Scale.of(side, unit, stretch)
        scale.apply(ax, name, MARGIN)
        points.append(to_domain(side, unit))
        gap = np.diff(scale.position(np.unique(points[-1]))).min(initial=gap)
    length = min(ax.bbox.size) * 72 / ax.figure.dpi
    size = np.clip(0.9 * gap * length, *DOT_SIZES)
    return ax.scatter(points[0], points[1], size**2, drawn.degrees[order], linewidths=0, **colours)
