"""What the pipeline needs of a function, whatever it comes from; and the source that samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxquark._util.channels import Channels, real_columns
from jaxquark._util.status import Status
from jaxquark.axis.system import Measure
from jaxquark.fitting.norm import Measures, Norm
from jaxquark.fitting.settings import Settings
from jaxquark.frame.boundary import Ends
from jaxquark.frame.indices import Rows
from jaxquark.lowrank.tucker import LowRank, compress
from jaxquark.sampling.checks import CheckPoints
from jaxquark.sampling.function import Function
from jaxquark.sampling.sampler import UNDERESTIMATE, Sampler
from jaxquark.sampling.slopes import h1_sampler


class Target(NamedTuple):
    """A part of the norm: its weight, what it measures, and what it should find there."""

    weight: float
    measures: Measures
    function: LowRank


@dataclass(frozen=True)
class Reference:
    """An accurate stand-in for the function. Sizes and errors are in units of `channels.scale`."""

    low_rank: Callable[[Measures, float], LowRank]  # what these measures find, to an L2 accuracy
    norm: Norm
    size: float  # in that norm
    tolerance: float
    channels: Channels
    pinned: tuple[Ends, ...]  # the sides on which every term is to be zero
    samples: int | None = None
    checks: CheckPoints | None = None  # values of the function that it was not made from
    unchecked_error: float = 0  # the part of its own error that those cannot show
    attainable: float = 0  # the least error that is worth aiming at
    status: Status | None = None  # the cause, if one of those two is large
    candidates: Sequence[Rows] | None = None  # for each axis, if the source prescribes them

    def targets(self, accuracy: float) -> list[Target]:
        """The low-rank form of each part of the norm, and then of each penalty."""
        parts = self.norm.parts(len(self.pinned)) + self.norm.penalties(self.pinned)
        each = accuracy / np.sqrt(len(parts))
        return [Target(w, m, self.low_rank(m, each / np.sqrt(w))) for w, m in parts if w > 0]


# A source gives a reference that is good enough for a share of the tolerance.
Source = Callable[[float], Reference]


def sampled(function: Function, settings: Settings) -> Source:
    """The source that interpolates a callable on adaptive cells."""
    budget, norm = settings.budget, settings.norm
    kind = h1_sampler if norm.slopes else Sampler
    sampler = kind(function, settings.resolution, settings.places, budget.limits)
    atol = budget.atol / sampler.scale

    def resolve(share: float) -> Reference:
        resolved, checks = sampler.resolve(budget.tol, atol, share * budget.SAMPLING)
        f = resolved.interpolant
        parts, size = sampler.parts(f), sampler.size(f)
        # Values cannot check slopes, so there the interpolant's own estimate counts.
        slopes_sq = np.sum(sampler.weights(f) * f.tails_sq) if norm.slopes else 0
        values = checks.values[:, : parts[0].matrix.shape[1]]
        is_complex = np.iscomplexobj(f.values)
        values = real_columns(values.astype(complex) if is_complex else values.real)

        def low_rank(measures: Measures, accuracy: float) -> LowRank:
            slope = 1 + measures.index(Measure.SLOPES) if Measure.SLOPES in measures else 0
            return compress(parts[slope], accuracy)

        return Reference(
            low_rank,
            norm,
            size,
            max(budget.tol * size, atol),
            Channels(sampler.shape, is_complex, sampler.scale),
            settings.zero_boundary,
            samples=sampler.function.samples,
            checks=checks._replace(values=values),
            unchecked_error=max(UNDERESTIMATE * np.sqrt(slopes_sq), resolved.hidden_error),
            attainable=resolved.error,
            status=resolved.status,
        )

    return resolve
