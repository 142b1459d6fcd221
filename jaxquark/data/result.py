"""From the fit of a pursuit to an approximant in the user's units, with its diagnostics."""

import math
from typing import NamedTuple

import numpy as np

from jaxquark._util.precision import HEADROOM, check_range, in_working_precision, working_dtype
from jaxquark._util.status import Status
from jaxquark.data.axis import FRAME, AxisCandidates
from jaxquark.data.guesses import Values
from jaxquark.data.inputs import Units
from jaxquark.data.pursuit import SparseFit
from jaxquark.fitting.budget import tolerances
from jaxquark.fitting.float32 import float32_loss
from jaxquark.fitting.norm import L2
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.points import check_outside
from jaxquark.formats.space import Space
from jaxquark.results import Approximant


class Request(NamedTuple):
    """What the user wants, with norms and errors in the units of the pursuit."""

    units: Units
    outside: str
    samples: int
    weight: float  # of all samples
    norm: float  # their root mean square
    tolerance: float  # of the root mean square error

    @classmethod
    def of(
        cls,
        units: Units,
        values: Values,
        weights: np.ndarray,
        samples: int,
        tol: float | None,
        atol: float,
        outside: str,
    ) -> "Request":
        check_outside(outside)
        tol, atol = tolerances(tol, atol)
        norm = float(np.sqrt(np.average(np.sum(values**2, axis=-1), weights=weights)))
        tolerance = max(tol * norm, atol / units.scale)
        largest = np.array(HEADROOM * units.scale)  # about, of the coefficients
        check_range("values", norm * units.scale, tolerance * units.scale, largest)
        return cls(units, outside, samples, float(weights.sum()), norm, tolerance)

    @property
    def goal(self) -> float:
        """The tolerance as a sum of squares."""
        return self.tolerance**2 * self.weight

    def answer(
        self, axes: tuple[AxisCandidates, ...], fit: SparseFit, misses: Values, cause: Status
    ) -> Approximant:
        """The approximant. If it misses the tolerance, a verb's caller is told the `cause`."""
        units, used = self.units, list(zip(axes, fit.terms.T))
        rows = np.stack([axis.rows[at] for axis, at in used[: len(units.domain)]], axis=1)
        channels = fit.coefficients / np.prod([axis.heights[at] for axis, at in used], 0)[:, None]
        order = np.argsort(-np.linalg.norm(channels, axis=1), kind="stable")
        space, channels = Space(FRAME, units.domain, rows[order]), channels[order]

        error = exact = math.sqrt(fit.error_sq / self.weight)
        if working_dtype() == np.float32:
            error = math.hypot(exact, *float32_loss(space, channels, L2)[0])
        converged, unit = error <= self.tolerance, max(self.norm, error) or math.inf
        outcome = Outcome(
            error / unit,
            float(np.linalg.norm(misses, axis=-1).max()) * units.scale,
            converged,
            self.samples,
            L2,
            self.tolerance / unit,
            None if converged else Status.FLOAT32 if exact <= self.tolerance else cause,
        )
        outcome.warn(None, stacklevel=3)
        coefficients = in_working_precision(units.restore(channels))
        return Approximant(coefficients, space, self.outside, outcome)
