"""The least-squares step of a fit, in the format that its targets have."""

from collections.abc import Sequence

import numpy as np

from jaxquark.fitting.pursued import select_by_pursuit
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Reference, Target
from jaxquark.fitting.terms import Terms, select_bases, select_terms
from jaxquark.fitting.trains import select_train
from jaxquark.lowrank.train import Train
from jaxquark.pursuit.grid import GridValues


def select(
    targets: Sequence[Target],
    goal: float,
    reference: Reference,
    settings: Settings,
    densities: Sequence[np.ndarray] = (),
) -> Terms:
    """A basis for each axis, and then sparse terms or a sparse train within the goal."""
    if isinstance(reference.form, GridValues):
        return select_by_pursuit(reference.form, goal, settings)
    if isinstance(targets[0].function, Train):
        return select_train(targets, goal, reference, settings, densities)
    bases = select_bases(targets, goal, reference, settings, densities)
    return select_terms(bases, targets, goal, settings)
