"""The checked options of a fit, and the limits that they set."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxquark._util.numbers import count, real
from jaxquark._util.precision import ENABLE_X64, working_dtype
from jaxquark.axis.map import Domain
from jaxquark.frame import Frame
from jaxquark.frame.boundary import Ends
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.sampling.function import Points

DEFAULT_FRAME = Frame(order=6, enriched=True)
NORMS = ("L2", "H1")

# By the bits of the caller's mode.
DEFAULT_TOL = {32: 1e-4, 64: 1e-6}
TIGHTEST_TOL = {32: 1e-6, 64: 1e-14}

# By the number of axes.
RESOLUTION = {1: 4096, 2: 128}
MAX_SAMPLES = {1: 250_000, 2: 2_000_000}
FEWEST_SAMPLES = {1: 100, 2: 500}  # a first look, one panel and its verification
MAX_CANDIDATES = {1: 80_000, 2: 16_000}

MAX_TERMS = 100_000
CANDIDATES_PER_ELEMENT = 16  # about what a singularity has
HALF_HEARTED = 1 / 3  # share of the limits that is spent on a function that is far beyond them


@dataclass(frozen=True, eq=False)
class Settings:
    """The options of `approximate`, with defaults filled in and `places` on the unit box."""

    domain: Domain
    tol: float
    atol: float
    frame: Frame
    norm: str
    zero_boundary: tuple[Ends, ...]
    refit: bool
    resolution: int
    places: Points
    max_terms: int
    max_samples: int
    max_candidates: int
    max_level: int
    precision: np.finfo  # of the caller's mode

    def half_hearted(self) -> "Settings":
        return replace(self, max_candidates=int(HALF_HEARTED * self.max_candidates))

    @property
    def max_elements(self) -> int:
        """The most that one axis may keep of its candidates."""
        return max(self.max_candidates // CANDIDATES_PER_ELEMENT, 1)

    @property
    def axes(self) -> int:
        return len(self.domain)

    @property
    def is_plain(self) -> bool:
        """Whether the fit is in L2 and free at the boundary, so that the axes separate."""
        return self.norm == "L2" and not np.any(self.zero_boundary)

    @classmethod
    def checked(
        cls,
        domain: Domain,
        *,
        tol: float | None = None,
        atol: float = 0,
        frame: Frame | None = None,
        norm: str = "L2",
        zero_boundary: Any = False,
        refit: bool = True,
        resolution: int | None = None,
        points: Any = None,
        max_terms: int | None = None,
        max_samples: int | None = None,
        max_candidates: int | None = None,
        max_level: int | None = None,
    ) -> "Settings":
        axes = len(domain)
        if not isinstance(frame, Frame | None):
            raise TypeError(f"frame must be a Frame, such as Frame(order=3); got {frame!r}.")
        if not isinstance(norm, str) or norm not in NORMS:
            raise ValueError(f"norm must be one of {NORMS}; got {norm!r}.")
        if not refit and (norm != "L2" or np.any(zero_boundary)):
            raise ValueError(
                "refit=False, and so expand, works only in L2 and without zero_boundary. Use "
                "approximate with its default refit."
            )
        look = count("resolution", resolution, RESOLUTION[axes], least=2)
        samples = max(MAX_SAMPLES[axes], 6 * look**axes)
        samples = count("max_samples", max_samples, samples, least=FEWEST_SAMPLES[axes])
        if resolution is not None and 3 * look**axes > samples:
            raise ValueError(
                f"resolution={look} asks for a first look of {look**axes} points, more than a "
                f"third of max_samples={samples}. Lower the one or raise the other."
            )
        return cls(
            domain,
            *tolerances(tol, atol),
            frame or DEFAULT_FRAME,
            norm,
            _zero_boundary(domain, zero_boundary),
            bool(refit),
            look,
            _places(domain, points),
            count("max_terms", max_terms, MAX_TERMS),
            samples,
            count("max_candidates", max_candidates, MAX_CANDIDATES[axes]),
            min(count("max_level", max_level, MAX_LEVEL), MAX_LEVEL),
            np.finfo(working_dtype()),
        )


def tolerances(tol: Any, atol: Any) -> tuple[float, float]:
    """Check the relative and the absolute tolerance against the caller's mode."""
    bits = np.finfo(working_dtype()).bits
    tol, atol = real("tol", DEFAULT_TOL[bits] if tol is None else tol), real("atol", atol)
    if atol < 0:
        raise ValueError(f"atol must not be negative; got {atol}. The default is 0.")
    if tol < 0 or tol == atol == 0:
        raise ValueError(f"tol must be positive; got {tol}. It is a relative error, such as 1e-6.")
    if tol < TIGHTEST_TOL[bits] and not atol:
        remedy = f", or call {ENABLE_X64} first" if bits == 32 else ""
        raise ValueError(
            f"tol={tol:g} is below what {bits}-bit numbers can hold. Use {TIGHTEST_TOL[bits]:g} or "
            f"more{remedy}."
        )
    return tol, atol


def _zero_boundary(domain: Domain, given: Any) -> tuple[Ends, ...]:
    marks, shape = np.array(given, object), (len(domain), 2)
    fits = marks.shape in ((), shape) or (marks.shape == (2,) and len(domain) == 1)
    if not fits or not all(isinstance(mark, bool | np.bool_) for mark in marks.flat):
        example = "(True, False)" if len(domain) == 1 else "[(True, False), (False, False)]"
        raise ValueError(
            f"zero_boundary must be True, False, or one of them for each number in the domain, "
            f"such as {example}; got {given!r}."
        )
    return tuple((bool(low), bool(high)) for low, high in np.broadcast_to(marks, shape))


def _places(domain: Domain, points: Any) -> Points:
    given = np.asarray([] if points is None else points, float)
    if given.size and (given.ndim > 2 or np.shape(given)[-1:] != (2,) and len(domain) == 2):
        raise ValueError(f"points must hold one row for each point; got the shape {given.shape}.")
    given = given.reshape(-1, len(domain))
    places = np.stack([side.to_unit(x) for side, x in zip(domain, given.T)], axis=1)
    if (outside := ~((places >= 0) & (places <= 1)).all(axis=1)).any():
        raise ValueError(
            f"points holds {given[outside][0].tolist()}, which is outside the domain {domain}. "
            f"Leave it out, or widen the domain."
        )
    return places
