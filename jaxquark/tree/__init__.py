"""Quarklet trees (arXiv 2504.02513, sections 3 to 5). This package knows no functions."""

from jaxquark.tree.best import best_tree
from jaxquark.tree.general import check_axioms, grow_tree
from jaxquark.tree.near_best import near_best_tree
from jaxquark.tree.tree import Tree

__all__ = ["Tree", "best_tree", "check_axioms", "grow_tree", "near_best_tree"]
