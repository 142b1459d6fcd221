"""The picture of a tree, coloured by degree."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.formats.synthesis import synthesis
from jaxquark.frame import indices
from jaxquark.plot._canvas import Axes, Scale, as_approximant, axes_or_new, pyplot
from jaxquark.results import Approximant
from jaxquark.tree import Tree

UnitBoxes = Float[np.ndarray, "node axis 2"]  # the ends of intervals in the unit box

OWN_COLOURS = 6  # degrees with a colour each; higher ones share one for each doubling
DOT_SIZES = (1.5, 7)  # the least and the greatest diameter, in points
MARGIN = 0.02  # share of the axes that keeps the outermost dots whole


def tree(
    a: Approximant | Tree,
    *,
    ax: Axes | None = None,
    stretch: bool = True,
    cells: bool = False,
    cmap: Any = "turbo",
) -> Axes:
    """Draw a tree, with each node coloured by the highest total degree that it holds.

    In one dimension a node is a bar over its interval, at its level. In two dimensions the
    rectangles overlap, so a node is a dot at the centre of its rectangle, as in a sparse grid.

    Args:
        a: An approximant that has a tree, or a tree, which is drawn on the unit box.
        ax: The matplotlib axes to draw on. By default those of a new figure.
        stretch: Whether to widen the parts of each axis where the nodes are too small to be seen.
        cells: Draw only the nodes that own terms of an approximant, coloured by the highest total
            degree of those terms. In two dimensions they are rectangles, small ones on top. For
            hats and bubbles they are the leaves, which tile the box.
        cmap: A matplotlib colour map, or its name.
    """
    boxes, degrees, domain = _owning_cells(a) if cells else _nodes(a)
    ax, (colours, ticks) = axes_or_new(ax), _colours(int(degrees.max(initial=0)), cmap)
    draw = _bars if len(domain) == 1 else _rectangles if cells else _dots
    marks = draw(ax, boxes, degrees, domain, stretch, colours)
    bar = ax.figure.colorbar(marks, ax=ax, label="degree")
    bar.set_ticks(list(ticks), labels=list(ticks.values()))
    bar.minorticks_off()
    return ax


def _nodes(a: object) -> tuple[UnitBoxes, np.ndarray, Domain]:
    if isinstance(a, Tree):
        return a.boxes, a.degrees, (AxisMap(0.0, 1.0),) * a.boxes.shape[1]
    if not isinstance(a, Approximant):
        raise TypeError(f"This picture needs an Approximant or a Tree; got {type(a).__name__}.")
    if a.tree is None:
        raise ValueError(
            "This approximant has no tree: arithmetic and JAX's transformations drop it. Draw "
            "near_best_tree(a.indices, a.coefficients, a.frame) instead."
        )
    return a.tree.boxes, a.tree.degrees, a.domain


def _owning_cells(a: Any) -> tuple[UnitBoxes, np.ndarray, Domain]:
    """The cells that own terms, and the highest total degree among each one's own terms.

    `Tree.degrees` would not do: a node passes its degree down a chain, to the smallest cells.
    """
    a = as_approximant(a)
    if a._format.space.has_leaves:
        own = synthesis(a._format.space)
        return np.stack([own.leaves.low, own.leaves.high], -1), own.highest_degrees(), a.domain
    rows = indices.as_rows(a.frame, a.indices)
    cells, owner = np.unique(
        np.stack(indices.owners(a.frame, rows), -1), axis=0, return_inverse=True
    )
    degrees = np.zeros(len(cells), int)
    np.maximum.at(degrees, owner.ravel(), indices.degrees(rows).sum(axis=1))
    return (cells[..., 1:] + [0, 1]) / 2.0 ** cells[..., :1], degrees, a.domain


def _colours(top: int, cmap: Any) -> tuple[dict[str, Any], dict[float, str]]:
    """The colour map, and the places and labels of its ticks."""
    from matplotlib.colors import BoundaryNorm

    starts = [0]
    while starts[-1] <= top:
        starts.append(starts[-1] + 1 if starts[-1] < OWN_COLOURS else min(2 * starts[-1], top + 1))
    ticks = {
        (low + end - 1) / 2: f"{low}" if end == low + 1 else f"{low}–{end - 1}"
        for low, end in zip(starts, starts[1:])
    }
    palette = pyplot().get_cmap(cmap).resampled(len(ticks) + 1)
    return {"cmap": palette, "norm": BoundaryNorm(np.array(starts) - 0.5, palette.N)}, ticks


def _bars(
    ax: Axes,
    boxes: UnitBoxes,
    degrees: np.ndarray,
    domain: Domain,
    stretch: bool,
    colours: dict[str, Any],
) -> Any:
    from matplotlib.collections import PolyCollection

    levels, ends = -np.log2(np.diff(boxes[:, 0])), domain[0].point(boxes[:, 0])
    corners = np.stack([ends[:, [0, 1, 1, 0]], levels + [-0.5, -0.5, 0.5, 0.5]], axis=-1)
    outline = min(0.5, 50 / max(len(levels), 1))  # or lines would hide the bars of a large tree
    bars = PolyCollection(
        list(corners), array=degrees, edgecolors="white", linewidths=outline, **colours
    )
    ax.add_collection(bars)
    Scale.of(domain[0], boxes, stretch).apply(ax, "x")
    ax.set(ylim=(levels.max(initial=0) + 0.5, -0.5), ylabel="level")
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    return bars


def _rectangles(
    ax: Axes,
    boxes: UnitBoxes,
    degrees: np.ndarray,
    domain: Domain,
    stretch: bool,
    colours: dict[str, Any],
) -> Any:
    from matplotlib.collections import PolyCollection

    widths = np.ptp(boxes, axis=2)
    order = np.lexsort((-widths.max(axis=1), -widths.prod(axis=1)))  # large cells are drawn first
    x, y = (side.point(boxes[order, n]) for n, side in enumerate(domain))
    corners = np.stack([x[:, [0, 1, 1, 0]], y[:, [0, 0, 1, 1]]], axis=-1)
    rectangles = PolyCollection(
        list(corners), array=degrees[order], edgecolors="black", linewidths=0.4, **colours
    )
    ax.add_collection(rectangles)
    for n, (name, side) in enumerate(zip("xy", domain)):
        Scale.of(side, boxes[:, n], stretch).apply(ax, name)
    return rectangles


def _dots(
    ax: Axes,
    boxes: UnitBoxes,
    degrees: np.ndarray,
    domain: Domain,
    stretch: bool,
    colours: dict[str, Any],
) -> Any:
    order = np.argsort(degrees, kind="stable")  # a node and its copy share a centre
    centres = boxes[order].mean(axis=2).T
    points, gap = [], 1.0
    for name, side, unit in zip("xy", domain, centres):
        scale = Scale.of(side, unit, stretch)
        scale.apply(ax, name, MARGIN)
        points.append(side.point(unit))
        gap = np.diff(scale.position(np.unique(points[-1]))).min(initial=gap)
    length = min(ax.bbox.size) * 72 / ax.figure.dpi
    size = np.clip(0.9 * gap * length, *DOT_SIZES)
    return ax.scatter(points[0], points[1], size**2, degrees[order], linewidths=0, **colours)
