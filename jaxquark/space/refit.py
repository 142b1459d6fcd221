"""From all products to a few terms: by the paper's tree alone, or by a refit within the tree."""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxquark.frame import Frame
from jaxquark.frame.indices import Rows
from jaxquark.space.products import Products
from jaxquark.space.pruning import prune
from jaxquark.tree import Tree, near_best_tree

TREE_SHARE = 0.1  # of the error that the tree may discard before a refit, which uses it better
BEYOND = 0.2  # share of a floor that is too high already that may be added, to save terms


class Choice(NamedTuple):
    rows: Rows
    coefficients: np.ndarray  # in the paper's scaling, with a column for each channel
    tree: Tree
    error: float  # squared
    capped: bool  # whether `max_terms` kept it from its goal


def refit(products: Products, error: float, max_terms: int) -> Choice:
    """Grow the near-best tree, then fit anew and keep only those of its terms that pay."""
    budget, best = _budget(products, error), products.solve()
    rows, coefficients = products.terms(best, np.ones(best.shape[:-1], bool))
    tree = _grow(rows, coefficients, products.axes[0].dictionary.frame, TREE_SHARE**2 * budget)
    allowed = tree.kept.reshape(best.shape[:-1])
    pruned = prune(products.triangles, products.coordinates, allowed, budget, max_terms)
    terms = products.terms(pruned.coefficients, pruned.kept)
    capped = pruned.error > budget and allowed.sum() > max_terms
    return Choice(*terms, tree, products.floor + pruned.error, capped)


def cut(products: Products, error: float, max_terms: int) -> Choice:
    """The paper's approximant: the terms in the first tree that is good enough, unchanged."""
    best = products.solve()
    rows, coefficients = products.terms(best, np.ones(best.shape[:-1], bool))
    choice = first_tree(
        rows,
        coefficients,
        products.axes[0].dictionary.frame,
        lambda kept: products.excess(best * kept.reshape(*best.shape[:-1], 1)),
        _budget(products, error),
        max_terms,
    )
    return choice._replace(error=products.floor + choice.error)


def first_tree(
    rows: Rows,
    coefficients: np.ndarray,
    frame: Frame,
    loss: Callable[[np.ndarray], float],
    budget: float,
    max_terms: int,
) -> Choice:
    """Stop growth where the `loss` of the kept terms meets the budget, or before `max_terms`."""

    def after(steps: int) -> Tree:
        return near_best_tree(rows, coefficients, frame, steps=steps)

    def is_enough(steps: int) -> bool:
        kept = after(steps).kept
        return kept.sum() > max_terms or loss(kept) <= budget

    last = _grow(rows, coefficients, frame, TREE_SHARE**4 * budget).steps
    steps = bisect_left(range(last), True, key=is_enough)
    tree = after(steps)
    capped = tree.kept.sum() > max_terms
    tree = after(steps - 1) if steps and capped else tree
    kept = tree.kept & (np.cumsum(tree.kept) <= max_terms)  # the root alone can hold too many
    return Choice(rows[kept], coefficients[kept], tree, loss(kept), capped)


def _budget(products: Products, error: float) -> float:
    return error**2 - products.floor if products.floor < error**2 else BEYOND * products.floor


def _grow(rows: Rows, coefficients: np.ndarray, frame: Frame, discard: float) -> Tree:
    total = max(float(np.sum(coefficients**2)), 4 * discard)
    return near_best_tree(
        rows, coefficients, frame, tol=np.sqrt(discard / total) if discard else None
    )
