"""Small, fast, differentiable approximants of functions with edges, corners and layers.

The names below are the public interface. Everything in the sub-packages is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxquark import plot
from jaxquark._adapt import adapt
from jaxquark._approximate import approximate, expand
from jaxquark._approximate_batch import approximate_batch
from jaxquark._formulas import common_roots, compose
from jaxquark._load import load
from jaxquark._util.status import ConvergenceWarning
from jaxquark.batch import Batch
from jaxquark.domain.axes import LogAxis, PeriodicAxis
from jaxquark.frame import Frame
from jaxquark.results import Approximant, Piecewise, TensorTrain
from jaxquark.tree import best_tree, check_axioms, grow_tree, near_best_tree

if TYPE_CHECKING:
    from jaxquark._data import fit_grid, fit_scattered
    from jaxquark._elliptic import eigen, solve
    from jaxquark._minimize import minimize
    from jaxquark.elliptic.equation import Neumann, Robin

# These need optax or much of SciPy, so they are imported when they are first used.
_LAZY = {
    "fit_grid": "_data",
    "fit_scattered": "_data",
    "eigen": "_elliptic",
    "solve": "_elliptic",
    "minimize": "_minimize",
    "Neumann": "elliptic.equation",
    "Robin": "elliptic.equation",
}

__all__ = [
    "Approximant",
    "Batch",
    "ConvergenceWarning",
    "Frame",
    "LogAxis",
    "Neumann",
    "PeriodicAxis",
    "Piecewise",
    "Robin",
    "TensorTrain",
    "adapt",
    "approximate",
    "approximate_batch",
    "eigen",
    "expand",
    "best_tree",
    "check_axioms",
    "common_roots",
    "compose",
    "fit_grid",
    "fit_scattered",
    "grow_tree",
    "load",
    "minimize",
    "near_best_tree",
    "plot",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
