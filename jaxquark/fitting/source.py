"""What the pipeline needs of a function, whatever it comes from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import Channels
from jaxquark._util.host import on_host
from jaxquark._util.status import Status
from jaxquark.domain.axes import Domain
from jaxquark.domain.norm import Measures, Norm
from jaxquark.formats.host_forms import HostForm, host_form
from jaxquark.formats.spaces import Space, TrainSpace
from jaxquark.frame.boundary import Ends
from jaxquark.frame.indices import Rows
from jaxquark.lowrank.decompositions import LowRank, Train
from jaxquark.pursuit.grid_problem import GridValues
from jaxquark.tree import Tree


class Target(NamedTuple):
    """A part of the norm: its weight, what it measures, and what it should find there."""

    weight: float
    measures: Measures
    function: LowRank | Train


class Terms(NamedTuple):
    """The chosen terms or train. Coefficients have the paper's scaling, in the target's units."""

    space: Space | TrainSpace
    coefficients: np.ndarray
    errors_sq: np.ndarray  # the exact squared distance from each target, with its weight
    status: Status | None  # the limit that kept them from their goal
    tree: Tree | None = None
    misses: np.ndarray | None = None  # for values on a grid: the distances from the measured ones


class Constraints(NamedTuple):
    """What a source prescribes for the terms, beside their error."""

    pinned: tuple[Ends, ...]  # the sides on which every term is to be zero
    domain: Domain | None = None  # with the breaks, if the source has found any
    candidates: Sequence[Rows] | None = None  # for each axis
    densities: Sequence[np.ndarray] = ()  # of the mean square, on the mesh of each axis


class OwnError(NamedTuple):
    """How far a source is from the function that it stands for."""

    unchecked: float = 0  # the part that `error_of` cannot show
    attainable: float = 0  # the least error that is worth aiming at
    status: Status | None = None  # the cause, if one of those two is large
    costly_axes: tuple[int, ...] = ()  # of more than two, those that have taken most of the work


class Attempt(NamedTuple):
    """The terms of one round."""

    terms: Terms
    targets: Sequence[Target]
    loss: float  # what 32-bit mode adds to their error

    @on_host()
    def on_host(self) -> HostForm:
        return host_form(self.terms.space, self.terms.coefficients)


class Measurement(NamedTuple):
    error: float
    max_error: float | None = None  # in the user's units
    is_stepwise: bool = False  # on a few samples, where a tighter aim may gain nothing at first


@dataclass(frozen=True)
class Source:
    """An accurate stand-in for a function. Sizes and errors are in units of `channels.scale`."""

    # The low-rank form of what these measures find, to an accuracy; its type decides the format
    # of the result. Data that have no low rank give their values on a grid instead.
    form: Callable[[Measures, float], LowRank | Train] | GridValues
    norm: Norm
    size: float  # in that norm
    tolerance: float
    channels: Channels
    constraints: Constraints
    error_of: Callable[["Source", Attempt], Measurement]
    own: OwnError = OwnError()
    samples: Callable[[], int | None] = lambda: None  # how many it has taken so far
    tighten: Callable[[float], "Source"] | None = None  # to a share of the tolerance, if it can

    def targets(self, accuracy: float) -> list[Target]:
        """The low-rank form of each part of the norm, and then of each penalty."""
        if isinstance(self.form, GridValues):
            return []
        parts = self.norm.parts(len(self.constraints.pinned))
        parts += self.norm.penalties(self.constraints.pinned)
        each = accuracy / np.sqrt(len(parts))
        return [Target(w, m, self.form(m, each / np.sqrt(w))) for w, m in parts if w > 0]
