"""From the fit of a pursuit to an approximant in the user's units, with its diagnostics."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxquark._util.host import eager_float64
from jaxquark._util.precision import ENABLE_X64, in_working_precision, working_dtype
from jaxquark._util.status import ConvergenceWarning
from jaxquark.data.axis import FRAME, AxisCandidates
from jaxquark.data.guesses import Values
from jaxquark.data.inputs import Units
from jaxquark.data.pursuit import SparseFit
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import tolerances
from jaxquark.fitting.shortfall import Shortfall
from jaxquark.fitting.witnesses import lattice
from jaxquark.formats.points import check_outside
from jaxquark.formats.space import Space
from jaxquark.results import Approximant
from jaxquark.tree import near_best_tree

ROUNDING_POINTS = 256  # at which 32-bit evaluation is compared with 64-bit evaluation
HEADROOM = 100  # between the coefficients and the limits of the caller's numbers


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
        tolerance, limits = max(tol * norm, atol / units.scale), np.finfo(working_dtype())
        too_small = norm > tolerance and tolerance * units.scale < HEADROOM * float(limits.tiny)
        if too_small or units.scale > float(limits.max) / HEADROOM**2:
            remedy = f", or call {ENABLE_X64} first" if limits.bits == 32 else ""
            raise ValueError(
                f"The values are of size {units.scale:.0e}, which {limits.bits}-bit numbers cannot "
                f"hold to this tolerance. Scale them{remedy}."
            )
        return cls(units, outside, samples, float(weights.sum()), norm, tolerance)

    @property
    def goal(self) -> float:
        """The tolerance as a sum of squares."""
        return self.tolerance**2 * self.weight

    def answer(
        self, axes: tuple[AxisCandidates, ...], fit: SparseFit, misses: Values, why: str
    ) -> Approximant:
        """The approximant. If it misses the tolerance, a warning says `why`, to a verb's caller."""
        units, used = self.units, list(zip(axes, fit.terms.T))
        rows = np.stack([axis.rows[at] for axis, at in used[: len(units.domain)]], axis=1)
        channels = fit.coefficients / np.prod([axis.heights[at] for axis, at in used], 0)[:, None]
        order = np.argsort(-np.linalg.norm(channels, axis=1), kind="stable")
        space, channels = Space(FRAME, units.domain, rows[order]), channels[order]

        exact = np.sqrt(fit.error_sq / self.weight)
        error = np.hypot(exact, _rounding_error(space, channels))
        converged = bool(error <= self.tolerance)
        relative = float(error / max(self.norm, error)) if error else 0.0
        if not converged:
            why = Shortfall.SINGLE.value if exact <= self.tolerance else why
            asked = f"above the {self.tolerance / self.norm:.1e} asked for"
            warnings.warn(
                f"The relative error is {relative:.1e}, {asked}. {why}", ConvergenceWarning, 3
            )
        largest = float(np.linalg.norm(misses, axis=-1).max()) * units.scale
        tree = near_best_tree(space.rows, channels, FRAME)
        report = Outcome(relative, largest, converged, self.samples, tree)
        return Approximant(
            in_working_precision(units.restore(channels)), space, self.outside, report
        )


def _rounding_error(space: Space, channels: np.ndarray) -> float:
    """What evaluation in the caller's mode adds to the error."""
    if working_dtype() == np.float64:
        return 0
    unit = lattice(ROUNDING_POINTS, len(space.domain)).T
    points = [side.from_unit(t) for side, t in zip(space.domain, unit)]
    single = np.asarray(Approximant(in_working_precision(channels), space)(*points))
    with eager_float64():
        double = np.asarray(Approximant(in_working_precision(channels), space)(*points))
    return np.linalg.norm(single - double) / np.sqrt(ROUNDING_POINTS)
