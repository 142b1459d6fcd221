"""The main verbs: from a function to an approximant."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxquark._util.precision import check_range
from jaxquark._util.progress import stages
from jaxquark._util.status import ConvergenceWarning, callers_level
from jaxquark.calling.cache import Owner
from jaxquark.calling.dispatch import resources
from jaxquark.calling.fingerprint import key_of
from jaxquark.calling.function import Function, domain_of
from jaxquark.curves.curved_build import fit_with_curves
from jaxquark.curves.given_curves import GivenCurves
from jaxquark.domain.box import MAX_AXES
from jaxquark.domain.points import check_outside
from jaxquark.fitting.settings import Settings
from jaxquark.frame import Frame
from jaxquark.results import Approximant, result_of

IF_SLOW = 'try sampling="frugal"'  # short, so that the bar fits on a line
ONLY_ZEROS = (
    "f is zero at all {:,} points that were tried, and so is the result. If f has a narrow "
    "feature, name its place in points, or shrink the domain. If it is zero, pass atol."
)


def approximate(
    f: Callable[..., Any],
    domain: Any = None,
    *,
    tol: float | None = None,
    atol: float = 0,
    frame: Frame | None = None,
    norm: str | None = None,
    zero_boundary: Any = False,
    refit: bool = True,
    outside: str = "nan",
    low_rank: bool | None = None,
    sampling: str | None = None,
    resolution: int | None = None,
    points: Any = None,
    breaks: Any = None,
    max_terms: int | None = None,
    max_samples: int | None = None,
    max_candidates: int | None = None,
    max_level: int | None = None,
    workers: Any = None,
    cache: str | os.PathLike[str] | None = None,
    cache_key: str | None = None,
    progress: bool | None = None,
) -> Approximant | Any:  # a union with TensorTrain would make every caller narrow the type
    """Approximate f by piecewise polynomials on an adaptive tree, with correct digits everywhere.

    The result is an `Approximant` for one or two variables, and a `TensorTrain` for three to 32.
    If the tolerance is not met, the best result so far is returned with `converged=False`, and a
    `ConvergenceWarning` says why.

    Args:
        f: Any callable f(x), f(x, y), and so on. It gets float64 arrays if it can take them, and
            single numbers otherwise, never on the boundary. It may return complex values, or
            several.
        domain: `(a, b)` or `[(a, b), (c, d), ...]`. By default the unit box. An end may be
            infinite, and a side may be a `LogAxis` or a `PeriodicAxis`. In two variables the limits
            of y may be functions of x, as in `[(0, 1), (0, lambda x: 1 - x)]`.
        tol: The relative tolerance. By default 1e-6 in JAX's 64-bit mode, and 1e-4 otherwise.
        atol: The absolute tolerance, in the units of f.
        frame: That of least squares, which it makes the default. By default
            `Frame(order=6, enriched=True)`, and without a refit `Frame(order=6)`.
        norm: Tolerances and `error` refer to it. The default, "local", asks for max(tol·size, atol)
            at each point and in each output, where the size is the larger of |f| and its median
            nearby. With "max" the size is the largest |f|, and with "relative" it is |f|. "L2" is
            the root mean square, which takes the fewest terms. "H1" is the root mean of
            |f|² + |∇f|², with the gradient from autodiff if f is traceable.
        zero_boundary: The sides on which every term is to be zero: True for all, or one flag for
            each number in `domain`, as in `[(True, False), (False, False)]` for the left side.
        refit: False gives the paper's own approximant: coefficients that decay, truncated by the
            near-best tree and otherwise unchanged. It has more terms.
        outside: What points outside the domain give: "nan", "clamp" or "extrapolate".
        low_rank: True gives a `TensorTrain` in two variables too.
        sampling: "thorough", the default in one and two variables, searches for narrow features
            and resolves f on cells. "frugal" takes far fewer samples, by cross approximation after
            a small first look. More variables always use the cross, so these only set the look's
            size, and the default lies between them.
        resolution: The first look at f has this many points for each axis. With d > 2 axes it has
            d - 1 times as many points as with two.
        points: Places where f may have a feature that is too narrow for the first look.
        breaks: Known places of jumps and kinks, one array for each axis. Others are found by edge
            detection, and in two variables along curves too. A break of y may be a function of x.
            False switches the search off, and keeps the result continuous.
        max_terms: The most terms of the result, or stored numbers of a train. By default 100,000,
            and for a train in a pointwise norm ten times that.
        max_samples: The most points that f is asked for.
        max_candidates: The most frame elements that are tried along one axis. A sixteenth as
            many may be kept, and that bounds the cells along an axis too.
        max_level: The finest dyadic level of a term.
        workers: Evaluates f in parallel: a number of processes, -1 for all cores, an executor, a
            Dask client, or a map-like callable such as `executor.map`.
        cache: The path of a file that keeps every value of f as it arrives. No later call with
            that path asks for it again, apart from a few that show the file to be that of f.
        cache_key: The name of the function that the cache belongs to. By default a fingerprint of
            its code and its numbers, so that a cache is refused once f has been edited.
        progress: Whether to show a bar. By default long builds show one on a terminal.

    Example:
        >>> a = approximate(lambda x, y: (x**2 + y**2) ** (1 / 3), [(0, 1), (0, 1)], tol=1e-6)
        >>> a.converged, round(float(a(0.3, 0.4)), 5)
        (True, 0.62996)
    """
    check_outside(outside)
    given = GivenCurves.of(domain, breaks)
    settings = Settings.checked(
        domain_of(f, given.domain, MAX_AXES),
        tol=tol,
        atol=atol,
        frame=frame,
        norm=norm,
        zero_boundary=zero_boundary,
        refit=refit,
        low_rank=low_rank,
        sampling=sampling,
        resolution=resolution,
        points=points,
        breaks=given.breaks,
        max_terms=max_terms,
        max_samples=max_samples,
        max_candidates=max_candidates,
        max_level=max_level,
    )
    given.check(settings)
    settings = replace(settings, may_store_logarithm=True)
    owner = Owner(key_of(f, cache, cache_key), settings.budget.tol, settings.norm.is_by_output)
    with (
        stages(progress, "approximate", "" if settings.is_cross else IF_SLOW) as announce,
        resources(workers, cache, owner, announce.sampled) as means,
    ):
        announce("sample")
        function = Function(f, settings.domain, means, confined=given.confined)
        result = fit_with_curves(function, settings, announce, known=given.on_unit(settings.domain))
        _, coefficients, outcome, size = result
        if not outcome.converged:
            function.check_bounded()
    check_range("f", size, size * (outcome.tolerance or 0), coefficients)
    outcome.warn(settings.budget.limits, stacklevel=2)
    if outcome.converged and not (size or settings.budget.atol):
        warnings.warn(ONLY_ZEROS.format(outcome.samples), ConvergenceWarning, callers_level())
    return result_of(result, outside)


def expand(
    f: Callable[..., Any],
    domain: Any = None,
    *,
    tol: float | None = None,
    frame: Frame | None = None,
    **options: Any,
) -> Approximant:
    """Quarklet coefficients of f that decay: the input that the paper's tree algorithm assumes.

    The frame is redundant, and the few coefficients that `approximate` finds cancel each other.
    These are more, but small ones can be dropped by `truncate(refit=False)`. This is `approximate`
    with `refit=False`, and has its options, for one or two variables on a finite domain.

    The frame is by default the paper's, `Frame(order=6)`. The norm is "L2", or with `norm="H1"`
    that of values and slopes. In both, `coefficients` are those of the elements ψ/w with the
    paper's weights. In L2 they can be passed to `near_best_tree` as they are. In H1, `tree` and
    `truncate` use each one times the H1 norm of its element.

    Example:
        >>> e = expand(lambda x: x**0.75, tol=1e-7)
        >>> e.truncate(tol=1e-3, refit=False).size < e.size / 3
        True
        >>> e = expand(lambda x, y: x**0.75 + 0 * y, tol=1e-3, norm="H1")
        >>> e.converged, e.truncate(tol=0.1, refit=False).size < e.size / 3
        (True, True)
    """
    return approximate(f, domain, tol=tol, frame=frame, refit=False, **options)
