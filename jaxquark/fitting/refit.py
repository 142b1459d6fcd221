"""From an expansion to terms: the paper's tree bounds them, and the refit chooses within it."""

import numpy as np

from jaxquark.fitting.expansion import Expansion
from jaxquark.frame import Frame
from jaxquark.space.pruning import Pruned, prune
from jaxquark.tree import Tree, near_best_tree

TREE_SHARE = 0.1  # of the error that the tree may discard; the refit puts it to better use


def grow(expansion: Expansion, frame: Frame, error: float) -> Tree:
    """The near-best tree for the coefficients of all products of the expansion's elements."""
    everything = np.ones(expansion.coordinates.shape[:-1], bool)
    rows, coefficients = expansion.terms(expansion.solve(), everything)
    allowed = TREE_SHARE * error
    return near_best_tree(
        rows, coefficients, frame, tol=allowed / max(np.linalg.norm(coefficients), 2 * allowed)
    )


def refit(expansion: Expansion, tree: Tree, error: float, max_terms: int) -> Pruned:
    """Few of the tree's terms, with new coefficients, that are within `error` of the function."""
    allowed = tree.kept.reshape(expansion.coordinates.shape[:-1])
    budget = max(error**2 - expansion.floor, 0.02 * expansion.floor)
    return prune(expansion.triangles, expansion.coordinates, allowed, budget, max_terms)
