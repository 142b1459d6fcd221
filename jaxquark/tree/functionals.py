"""The error functionals of a tree, for arrays of nodes. They run in NumPy and under `jit` alike."""

from typing import Any

from jaxquark._util.arrays import module_of

BULK = 1e-3  # a round splits no leaf whose ẽ is below this share of the largest


def modified_errors(errors: Any, inherited: Any, depth: Any) -> Any:
    """The roots of the modified errors ẽ, with 1/ẽ = 1/e + 1/ẽ(parent), from the roots of both.

    True local errors do not grow from parent to child, so that ẽ ≥ e / (depth + 1). Estimates can
    grow, when a feature is found late. The bound keeps such a leaf from waiting for all others.
    """
    xp = module_of(errors)
    is_bounded = errors < inherited * xp.sqrt(xp.maximum(depth, 1))
    ratios = xp.where(is_bounded, errors, 0) / xp.where(is_bounded, inherited, 1)
    return errors / xp.sqrt(1 + xp.where(is_bounded, ratios**2, depth))


def mark(modified_sq: Any, errors_sq: Any, total_sq: Any, goal_sq: Any) -> Any:
    """Which leaves to split, of those with the largest ẽ in descending order: Dörfler marking.

    The errors e of all leaves sum to `total_sq`. Those that stay fit in half the goal.
    """
    left_sq = total_sq - (errors_sq.cumsum() - errors_sq)
    return (left_sq > goal_sq / 2) & (modified_sq >= BULK * modified_sq[0]) & (errors_sq > 0)


def trimmed(as_leaf: Any, children: Any, tie: float = 1) -> tuple[Any, Any]:
    """E of some nodes, and whether trimming makes them leaves.

    `as_leaf` is the error of a node with its best polynomial, and `children` the sum of its
    children's E. Both may include a penalty for each coefficient.
    """
    return module_of(as_leaf).minimum(as_leaf, children), as_leaf <= children * tie
