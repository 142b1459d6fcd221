"""Small, fast, differentiable approximants of functions with edges, corners and layers.

The names below are the public interface. Everything in the sub-packages is private.
"""

from jaxquark import plot
from jaxquark._adapt import adapt
from jaxquark._approximate import approximate, expand
from jaxquark._approximate_batch import approximate_batch
from jaxquark._data import fit_grid, fit_scattered
from jaxquark._elliptic import eigen, solve
from jaxquark._formulas import common_roots, compose
from jaxquark._load import load
from jaxquark._minimize import minimize
from jaxquark._util.status import ConvergenceWarning
from jaxquark.batch import Batch
from jaxquark.domain.axes import LogAxis, PeriodicAxis
from jaxquark.elliptic.equation import Neumann, Robin
from jaxquark.frame import Frame
from jaxquark.results import Approximant, Piecewise, TensorTrain
from jaxquark.tree import best_tree, check_axioms, grow_tree, near_best_tree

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
