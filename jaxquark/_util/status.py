"""The limits of a fit, the causes for which it can miss its tolerance, and the warning."""

import sys
from enum import Enum
from typing import NamedTuple

from jaxquark._util.precision import ENABLE_X64

CANDIDATES_PER_ELEMENT = 16  # about what a singularity has
REDUCED = 1 / 3  # share of the candidates that is spent on a function that is far beyond them
AMPLE_SAMPLES = 100_000  # if so many do not resolve a function, it is likely the cause itself
IF_NOT_FINITE = "Shrink the domain to where f is defined, or give f a value there."


class ConvergenceWarning(UserWarning):
    """A tolerance was not met, or cannot be checked. The best result so far is returned."""


def callers_level() -> int:
    """The `stacklevel` at which a warning of the calling function names the user's line."""
    frame, level, inner = sys._getframe(1), 1, ("jaxquark.", "contextlib")  # scopes are decorators
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inner):
        frame, level = frame.f_back, level + 1
    return level


class Limits(NamedTuple):
    """The options `max_terms`, `max_samples`, `max_candidates` and `max_level`."""

    terms: int
    samples: int
    candidates: int
    level: int

    @property
    def elements(self) -> int:
        """The most that one axis may keep of its candidates."""
        return max(self.candidates // CANDIDATES_PER_ELEMENT, 1)

    def reduced(self) -> "Limits":
        """For a fit that is sure to miss. The work grows with the cube of the elements."""
        return self._replace(candidates=int(REDUCED * self.candidates))


class Status(Enum):
    """Why a fit missed its tolerance, and the remedy. The fields are those of `Limits`."""

    MAX_TERMS = "It needs more than max_terms={terms} terms. Raise max_terms or tol."
    MAX_SAMPLES = (
        "The budget of max_samples={samples} is spent before f is resolved. Raise max_samples or "
        'tol. approximate takes the fewest samples with sampling="frugal".'
    )
    MAX_CANDIDATES = (
        "An axis needs more than max_candidates={candidates} candidates. f may have a jump or a "
        "kink along a curve, noise, or very many features. Raise tol or max_candidates, or split "
        "the domain."
    )
    MAX_RANK = (
        "f is not of low rank at this tolerance. It may have a jump, a kink or a thin ridge that "
        "is not parallel to the axes, or noise. Raise tol, change variables so that it is, or put "
        "those that interact next to each other."
    )
    MAX_LEVEL = (
        "f is not resolved at max_level={level}, or at the spacing of floating-point numbers. It "
        "may have a jump or a pole. Raise tol or max_level, or end the domain short of it."
    )
    FLOAT_SPACING = (
        "The spacing of floating-point numbers is in the way: f changes by more than the "
        "tolerance from one to the next. Raise tol, or shift the variable so that the steep part "
        "of f lies near 0, where they are denser."
    )
    NOISE = (
        "More samples have stopped helping, so f seems to have noise of about this size. Raise "
        "tol, or raise resolution if it is fine detail instead."
    )
    NONZERO_BOUNDARY = (
        "More terms did not lower the error. Check that f is zero on the sides that zero_boundary "
        "marks, or raise tol."
    )
    NOT_IN_H1 = (
        "More terms did not lower the error. f may have a jump that is not at a break, and so no "
        "H1 norm. Use L2."
    )
    SHORT_SIDE = (
        "A side of the domain is too short for H1 in the paper's frame, whose quarks sum to a "
        "constant only with slopes that cancel. Scale the variable, or pass an enriched frame."
    )
    ROOT = (
        "A relative tolerance cannot hold where f is zero, tends to zero or changes sign. Pass "
        "atol, or a larger one: the absolute error that is allowed there."
    )
    FLOAT32 = f"Rounding to 32 bits is in the way. Raise tol, or call {ENABLE_X64} first."
    ROUNDING = (
        "More terms did not lower the error. Rounding errors, or noise in the input, are the "
        "likely cause. Raise tol."
    )
    INHERITED_ERROR = (
        "The approximant had that much error before. Build it anew with a smaller tol."
    )
    INHERITED_BY_FORMULA = (
        "The parts bring that much error. Build them anew with a smaller tol, or leave tol out."
    )
    ILL_CONDITIONED = (
        "The parts' errors are magnified that much: by a pole, by terms that cancel, or in an "
        "inverse by a flat stretch. Keep the domain clear of it, or build the parts with a smaller "
        "tol."
    )
    NOISY_DATA = (
        "That is the least error on held-out samples: the data are too noisy or too few for more. "
        "Raise tol, or leave it out."
    )
    ROUGH_DATA = (
        "The data have more detail than the finest elements of a fit can follow. Raise tol above "
        "their noise, or fit a part of them at a time."
    )
    UNRESOLVED_RHS = (
        "rhs or a flux is not resolved. It may have a jump along a curve, a pole, or noise. Raise "
        "tol."
    )
    ROUGH_COEFFICIENT = (
        "A coefficient is not resolved. It may have noise, or a jump that is not parallel to an "
        "axis. Smooth it, or raise tol."
    )
    RESONANCE = (
        "The problem is at or near a resonance: 0 is nearly an eigenvalue, which magnifies all "
        "errors. Change reaction; eigen finds the values to avoid."
    )
    STRONG_CONVECTION = (
        "The convection is too strong: its layers cannot be resolved, and may have been widened. "
        "Raise diffusion or tol."
    )
    UNSOLVED = (
        "The linear solver has stalled. The coefficients may differ too much in size, or the flow "
        "may make the problem ill-conditioned. Raise tol."
    )
    SINGULAR_SOLUTION = (
        "The solution is too singular for the finest cells. boundary may have a jump, rhs a "
        "pole, or materials may meet in a corner. Raise tol, or smooth the data."
    )
    MAX_CELLS = "The solution has too much fine detail. Raise tol, or smooth the data."
    UNSUITED_TERMS = (
        "The terms do not suit this problem, and far from it the result is NaN. Take them from a "
        "solution that is more like this one, or solve without terms."
    )

    def message(self, limits: Limits | None) -> str:
        text = self.value.format_map(limits._asdict() if limits else {})
        if self is Status.MAX_SAMPLES and limits and limits.samples >= AMPLE_SAMPLES:
            text += (
                " So many suggest a jump or a kink along a curve, noise, or very fast oscillation, "
                "where splitting the domain may help."
            )
        return text


# The causes for which sampling gives up on a function as a whole, as it does on pure rounding.
GAVE_UP = (Status.MAX_SAMPLES, Status.MAX_CANDIDATES, Status.MAX_RANK, Status.NOISE)
