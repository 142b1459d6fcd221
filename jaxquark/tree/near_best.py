"""The paper's near-best tree for given coefficients."""

from numpy.typing import ArrayLike

from jaxquark.frame import Frame
from jaxquark.tree import inputs
from jaxquark.tree.energies import tabulate
from jaxquark.tree.growth import grow, trim
from jaxquark.tree.inputs import read_terms
from jaxquark.tree.tree import Tree, assemble


def near_best_tree(
    indices: ArrayLike,
    coefficients: ArrayLike,
    frame: Frame,
    *,
    steps: int | None = None,
    tol: float | None = None,
) -> Tree:
    """Grow and trim the near-best quarklet tree of arXiv 2504.02513.

    Growth ends at the first limit that it meets, and at the latest when nothing is discarded.

    Args:
        indices: Rows (p, j, k) for each term and axis: the shape is `(n, d, 3)` with d = 1 or 2,
            or `(n, 3)`. An enriched frame takes the kind as a fourth column.
        coefficients: Real or complex, with shape `(n, ...)`. Energies add over trailing axes.
        frame: The frame that the indices refer to.
        steps: The most steps N to take.
        tol: Stop once `tree.error` is at most tol² Σ|c|².

    Example:
        >>> indices = [(0, 0, 0), (1, 0, 0), (0, 1, 1), (0, 5, 9)]
        >>> near_best_tree(indices, [8, 4, 2, 0.5], Frame(order=3), tol=0.1)
        Tree(nodes=3, cardinality=5, kept=3/4, steps=2, error=0.25)
    """
    terms = read_terms(indices, coefficients, frame)
    limits = inputs.limit("steps", steps, 0), inputs.allowed_error(tol, terms.energy.sum())
    table, owner = tabulate(terms)
    growth = grow(table, *limits)
    return assemble(table, trim(table, growth), growth.errors, owner, terms.degree)
