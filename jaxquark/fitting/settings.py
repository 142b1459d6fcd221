"""The checked options of a fit: its tolerance, how its steps share that, and their limits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxquark._util.options import count, real
from jaxquark._util.precision import ENABLE_X64, TIGHTEST_TOL, working_dtype
from jaxquark._util.status import Limits
from jaxquark.domain.axes import Domain, Warp
from jaxquark.domain.box import with_given_breaks
from jaxquark.domain.norm import MAX, Norm
from jaxquark.frame import DEFAULT_FRAME, Frame
from jaxquark.frame.boundary import Ends
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.poly.series import Points
from jaxquark.sampling.check_points import NEAR_A_POINT
from jaxquark.sampling.sampler import RESOLUTION

# By the bits of the caller's mode.
DEFAULT_TOL = {32: 1e-4, 64: 1e-6}
SMALLEST, LARGEST = 1e-100, 1e100  # bounds on an error, so that its square is safe

PAPER_FRAME = Frame(order=6)  # the default without a refit; lower orders take more terms
MAX_TERMS = 100_000
IN_PATCHES = 10  # times as many numbers, for all patches of a train together
SAMPLINGS = ("thorough", "frugal")
MANY_RESOLUTION = 32  # the first look is then about as large as the cross of a simple function
MAX_FIRST_LOOK = 2**22  # points; every one is kept, and compared with the interpolant many times

# For one axis, and for more.
FRUGAL_RESOLUTION = {1: 24, 2: 10}
MAX_SAMPLES = {1: 250_000, 2: 2_000_000}
FEWEST_SAMPLES = {1: 100, 2: 500}  # a first look, one cell and its verification
MAX_CANDIDATES = {1: 80_000, 2: 16_000}


@dataclass(frozen=True)
class Budget:
    """The error may be max(tol·‖f‖, atol). Errors of the steps add in squares."""

    tol: float
    atol: float
    limits: Limits
    precision: np.finfo  # of the caller's mode

    # Shares of the error. Together the first two cost under 1 % of the terms.
    SAMPLING = 1 / 15
    LOW_RANK = 1 / 20
    DAMPING = 1 / 25  # of an axis's error, for coefficients that are as large as the function

    def floor(self, tolerance: float, size: float) -> float:
        """The error below which rounding makes it useless to aim.

        A tolerance that is itself below it cannot be met, and is replaced by the tightest one,
        less a tenth for the rounding of the fit. A lower aim multiplies the terms and gains little.
        """
        tightest = TIGHTEST_TOL[self.precision.bits] * size
        return tightest / 5 if tolerance > tightest / 5 else 0.9 * tightest

    def axis_error_sq(self, error: float, axes: int, parts: int, refit: bool) -> float:
        """The share of one axis's basis. What the axes leave goes to dropping their products.

        That pays only on two axes and with a refit. A basis is chosen for values and for slopes
        apart, and no one function is best for both, so with several parts the share is small.
        Without a refit nearly all products stay, so there it is as large as the parts allow.
        """
        if parts > 1:
            return (0.03 if refit else 0.2) * error**2
        return (0.3 if refit and axes > 1 else 0.9 / axes) * error**2

    def damping(self, axis_error: float, size: float) -> float:
        """Damping keeps coefficients small although the elements are nearly dependent.

        It acts like a relative error in each coefficient, so it is never below the rounding error.
        """
        return max(self.DAMPING * axis_error / max(size, axis_error), float(self.precision.eps) / 3)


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


@dataclass(frozen=True, eq=False)
class Settings:
    """The options of `approximate`, with defaults filled in and `places` on the unit box."""

    domain: Domain
    frame: Frame
    norm: Norm
    budget: Budget
    zero_boundary: tuple[Ends, ...]
    refit: bool
    resolution: int
    places: Points
    finds_breaks: bool
    is_cross: bool = False
    is_train: bool = False
    has_medians: bool = True  # or else a slack stands for them in the local norm
    may_store_logarithm: bool = False  # in the local norm, if it is a train

    @property
    def axes(self) -> int:
        return len(self.domain)

    @property
    def lattice_points(self) -> int:
        return _lattice_points(self.resolution, self.axes)

    def with_limits(self, **limits: int) -> "Settings":
        budget = replace(self.budget, limits=self.budget.limits._replace(**limits))
        return replace(self, budget=budget)

    @classmethod
    def checked(
        cls,
        domain: Domain,
        *,
        tol: float | None = None,
        atol: float = 0,
        frame: Frame | None = None,
        norm: str | None = "L2",
        zero_boundary: Any = False,
        refit: bool = True,
        low_rank: bool | None = None,
        sampling: str | None = None,
        resolution: int | None = None,
        points: Any = None,
        breaks: Any = False,
        max_terms: int | None = None,
        max_samples: int | None = None,
        max_candidates: int | None = None,
        max_level: int | None = None,
    ) -> "Settings":
        axes, kind = len(domain), min(len(domain), 2)
        if not isinstance(frame, Frame | None):
            raise TypeError(f"frame must be a Frame, such as Frame(order=3); got {frame!r}.")
        norm = norm if refit else _norm_without_refit(norm, domain)
        is_train = _is_train(low_rank, axes, norm, bool(refit))
        norm = "local" if norm is None and not frame else norm
        checked_norm, pinned = Norm.named(norm, domain), _zero_boundary(domain, zero_boundary)
        is_pointwise = checked_norm.is_pointwise
        frame = replace(frame, enriched=True) if frame and is_pointwise else frame
        frame = frame or (DEFAULT_FRAME if refit else PAPER_FRAME)
        domain = with_given_breaks(domain, None if breaks is False else breaks)
        _check_elements(domain, pinned, checked_norm, frame.enriched and bool(refit))
        if not refit and np.any(pinned):
            raise ValueError(
                "refit=False, and so expand, has no zero_boundary, as the paper's frame has no "
                "boundary conditions. Leave it out, or use approximate with its default refit."
            )
        is_cross = sampling == "frugal" or axes > 2 or is_train and is_pointwise
        places = _places(domain, points)
        lines = count("resolution", resolution, _default_resolution(sampling, axes), 2)
        samples = max(MAX_SAMPLES[kind], 6 * _first_look(lines, places))
        samples = count("max_samples", max_samples, samples, least=FEWEST_SAMPLES[kind])
        if resolution is not None and 3 * (lattice := _lattice_points(lines, axes)) > samples:
            raise ValueError(
                f"resolution={lines} asks for a first look of {lattice} points, more than a "
                f"third of max_samples={samples}. Lower the one or raise the other."
            )
        limits = Limits(
            count(
                "max_terms", max_terms, MAX_TERMS * (IN_PATCHES if is_train and is_pointwise else 1)
            ),
            samples,
            count("max_candidates", max_candidates, MAX_CANDIDATES[kind]),
            min(count("max_level", max_level, MAX_LEVEL), MAX_LEVEL),
        )
        budget = Budget(*tolerances(tol, atol), limits, np.finfo(working_dtype()))
        if checked_norm.is_by_output and not budget.tol:  # only atol is left
            checked_norm = MAX
        finds = breaks is not False and frame.enriched and bool(refit)
        options = bool(refit), lines, places, finds, is_cross, is_train
        return cls(domain, frame, checked_norm, budget, pinned, *options)


def _norm_without_refit(name: Any, domain: Domain) -> str:
    if any(side.warp is Warp.ARCTAN for side in domain):
        raise ValueError(
            "refit=False, and so expand, measures a mean over the domain, and an infinite one has "
            "none. Cut the domain off, or use approximate with its default refit."
        )
    if (norm := Norm.named("L2" if name is None else name, domain)).is_pointwise:
        raise ValueError(
            f"refit=False, and so expand, has no norm {name!r}, as the tree adds squared errors. "
            f"Use norm='L2' or 'H1', or approximate with its default refit."
        )
    return norm.name


def check_train(name: Any) -> None:
    if isinstance(name, str) and name == "H1":
        raise ValueError("A tensor train has no fit in H1. Leave norm out, or use norm='L2'.")


def _is_train(low_rank: Any, axes: int, norm: Any, refit: bool) -> bool:
    if not isinstance(low_rank, bool | np.bool_ | None):
        raise TypeError(f"low_rank must be True or False; got {low_rank!r}. tol sets the ranks.")
    is_train = axes > 2 if low_rank is None else bool(low_rank)
    if axes != 2 and is_train != (axes > 2):
        raise ValueError(
            f"low_rank={low_rank} needs two variables, as one always gives an Approximant, and "
            f"three or more a TensorTrain; the domain has {axes}. Leave it out."
        )
    if is_train:
        check_train(norm)
    if is_train and not refit:
        raise ValueError(
            "refit=False, and so expand, gives the paper's terms in one or two variables, and no "
            "tensor train. Use approximate with its default refit."
        )
    return is_train


def _default_resolution(sampling: Any, axes: int) -> int:
    if sampling is not None and (not isinstance(sampling, str) or sampling not in SAMPLINGS):
        raise ValueError(f"sampling must be one of {SAMPLINGS}; got {sampling!r}.")
    if sampling is None and axes > 2:
        return MANY_RESOLUTION
    return (FRUGAL_RESOLUTION if sampling == "frugal" else RESOLUTION)[min(axes, 2)]


def _lattice_points(resolution: int, axes: int) -> int:
    """The evenly spread points of a first look. Each axis beyond the first adds a plane's worth."""
    return resolution if axes == 1 else (axes - 1) * resolution**2


def _check_elements(domain: Domain, pinned: tuple[Ends, ...], norm: Norm, is_rich: bool) -> None:
    """Refuse what the frame has no elements for."""
    for side, ends in zip(domain, pinned):
        if (side.breaks or side.warp is Warp.WRAP) and not is_rich:
            raise ValueError(
                "breaks and PeriodicAxis need an enriched frame and a refit, as the paper's frame "
                "has no elements for them. Leave out frame and refit, or pass a plain pair."
            )
        if any(ends) and side.warp is Warp.WRAP:
            raise ValueError(f"{side} has no boundary. Leave it out of zero_boundary.")
        if any(ends) and norm.fails_at_roots:
            raise ValueError("zero_boundary does not work in the relative norm. Leave out norm.")


def _first_look(resolution: int, places: Points) -> int:
    """The number of its points, apart from those near the boundary."""
    lattice, graded = _lattice_points(resolution, places.shape[1]), NEAR_A_POINT * len(places)
    if max(lattice, graded) > MAX_FIRST_LOOK:
        cause = f"resolution={resolution}" if lattice > graded else f"{len(places):,} points"
        raise ValueError(
            f"With {cause}, the first look would take {max(lattice, graded):,} samples, and the "
            f"limit is {MAX_FIRST_LOOK:,}. Lower resolution, pass as points only the places of "
            f"narrow features, or split the domain."
        )
    return lattice + graded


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
    if given.size and (given.ndim > 2 or 1 < len(domain) != (given.shape or [1])[-1]):
        raise ValueError(f"points must hold one row for each point; got the shape {given.shape}.")
    given = given.reshape(-1, len(domain))
    with np.errstate(invalid="ignore"):
        places = np.stack([side.to_unit(side.wrapped(x)) for side, x in zip(domain, given.T)], 1)
    if (outside := ~((places >= 0) & (places <= 1)).all(axis=1)).any():
        raise ValueError(
            f"points holds {given[outside][0].tolist()}, which is outside the domain {domain}. "
            f"Leave it out, or widen the domain."
        )
    return places
