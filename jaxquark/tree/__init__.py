"""Quarklet trees (arXiv 2504.02513, sections 3 to 5). This package knows no functions."""

from jaxquark.tree.near_best import near_best_tree
from jaxquark.tree.tree import Tree

__all__ = ["Tree", "near_best_tree"]
