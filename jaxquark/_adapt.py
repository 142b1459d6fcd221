"""The verb `adapt`: an adaptive build that JAX can transform."""

import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxquark._util.arrays import is_traced
from jaxquark._util.placement import placed
from jaxquark._util.precision import working_dtype
from jaxquark._util.status import IF_NOT_FINITE, ConvergenceWarning, callers_level
from jaxquark.calling.function import domain_of
from jaxquark.calling.tracing import CACHED_PROGRAMS, Program, at_point
from jaxquark.domain.axes import Domain
from jaxquark.domain.box import break_lists, with_given_breaks
from jaxquark.domain.points import check_outside
from jaxquark.fitting.settings import Settings
from jaxquark.formats.cells import CellData, CellLayout, CellsFormat
from jaxquark.formats.partition import Partition
from jaxquark.formats.segments import Segments, within
from jaxquark.results.piecewise import Piecewise
from jaxquark.traced.build import Built, build
from jaxquark.traced.gradients import differentiable
from jaxquark.traced.problem import Capacity, TracedAim, TracedProblem, largest_value
from jaxquark.traced.tangents import FAULTS

DEFAULT_CELLS = 256
WARM_RESOLUTION = {1: 64, 2: 32}  # of the first look with `start`


def adapt(
    f: Callable[..., Any],
    domain: Any = None,
    *,
    tol: ArrayLike | None = None,
    atol: ArrayLike = 0,
    norm: str | None = None,
    max_cells: int | None = None,
    outside: str = "nan",
    resolution: int | None = None,
    points: Any = None,
    breaks: Any = None,
    max_level: int | None = None,
    start: Piecewise | None = None,
) -> Piecewise:
    """Approximate a traceable f on adaptive cells, under `jit`, `vmap`, `grad` and `scan`.

    An hp tree chooses dyadic cells and the degrees of their polynomials. By default each output has
    an error of at most max(tol·size, atol) at every point, where the size is about |f| nearby, and
    at least the result's `floor`. Traced code cannot warn, so check `converged`; an eager call
    warns too.

    Gradients flow to all that f closes over, and to `breaks`. The cells then resolve the
    derivatives of f too. A gradient is NaN if they cannot, or if a jump moves that is no break.

    Args:
        f: A traceable f(x) or f(x, y), for one point. It may return complex values, or several.
        domain: `(a, b)` or `[(a, b), (c, d)]`, not traced. By default the unit box. An end may be
            infinite, and a pair may be a `LogAxis` or a `PeriodicAxis`.
        norm: "local", the default, is that of `approximate`. "max" bounds the largest error by
            max(tol·max|f|, atol), and "relative" that of each output by max(tol·|f|, atol) at each
            point. "L2" bounds the root mean square error, and so converges at a jump too.
        max_cells: The capacity of the result's arrays, and so the most cells that it can have.
            By default it is 256, or that of `start`. Cells that the tolerance leaves free lower the
            floor.
        breaks: Places of jumps, kinks or poles, one array for each axis. They may be traced, and
            gradients include their motion.
        start: An earlier result on the same domain, with as many breaks. The build begins from its
            cells and takes only a small first look, so it suits an f that has changed little. It
            has no part in gradients.

    The other arguments are those of `approximate`. `tol`, `atol` and `points` may be traced.

    Example:
        >>> def area(s):
        ...     return adapt(lambda x: abs(x - s) ** 1.5, (0, 1), tol=1e-8).integral()
        >>> round(float(jax.jit(jax.grad(area))(0.36)), 5)  # 0.36**1.5 - 0.64**1.5
        -0.296
    """
    check_outside(outside)
    if is_traced(domain):
        raise TypeError(
            "domain must not be traced. Build on a fixed one, and move it inside f, as in "
            "adapt(lambda t: f(a + (b - a) * t), (0, 1))."
        )
    fixed = {"norm": norm, "resolution": resolution, "max_level": max_level}
    settings, aim = _checked(domain_of(f, domain), tol, atol, points, fixed)
    places = _checked_breaks(settings.domain, breaks)
    earlier = None if start is None else _cells_of(start, settings.domain, places)
    capacity = Capacity.checked(
        settings, max_cells, DEFAULT_CELLS if earlier is None else len(earlier.low)
    )
    if earlier is not None:
        small = WARM_RESOLUTION[settings.axes] if resolution is None else settings.resolution
        capacity = capacity._replace(warm_resolution=small)
    if places:
        capacity, aim = _with_breaks(capacity, aim, places)
    bind = partial(_in_reference_variables, f, capacity)
    program, constants = Program.of(bind, places, settings.axes)
    if jax.sharding.get_abstract_mesh().manual_axes:  # only now is it known what f depends on
        program, constants = Program.of(
            bind, places, settings.axes, (constants, places, aim, earlier)
        )
    capacity.check_memory(program)

    arguments = constants + places
    built = _builder(program, capacity)(*jax.lax.stop_gradient((arguments, aim, earlier)))
    data, segments = (
        CellData(built.coefficients, built.partition),
        Segments.all(settings.domain, tuple(places)),
    )
    if not is_traced(built):
        _warn_of_failure(built, capacity, segments)
    if is_traced(arguments):
        with jax.numpy_dtype_promotion("standard"):
            problem = TracedProblem(program, arguments, capacity, aim)
            data, faults = differentiable(problem, built, segments)
        if not is_traced((faults, built)) and np.any(faults) and np.isfinite(built.error):
            message = f"The gradient is NaN. {FAULTS[np.argmax(faults)]}"
            warnings.warn(message, ConvergenceWarning, callers_level())
    coefficients, partition, _ = data
    layout = CellLayout(partition, built.error, built.converged, built.floor, tuple(places) or None)
    own = CellsFormat(settings.domain, outside, program.shape, capacity.norm)
    return Piecewise(coefficients, own, _layout=layout)


def _checked_breaks(domain: Domain, breaks: Any) -> list[Array]:
    """An array for each axis, or none at all. Of traced ones only the shapes can be checked."""
    if breaks is None or breaks is False:
        return []
    lists = break_lists(breaks, len(domain), partial(jnp.asarray, dtype=working_dtype()))
    if not is_traced(breaks):
        with_given_breaks(domain, breaks)
    return list(map(within, domain, lists)) if any(map(len, lists)) else []


def _cells_of(start: Any, domain: Domain, places: list[Array]) -> Partition:
    """Those of an earlier result, if a build can begin from them."""
    if not isinstance(start, Piecewise):
        raise TypeError(
            f"start must be a result of adapt; got {type(start).__name__}. Begin an iteration with "
            f"start=adapt(f, domain)."
        )
    if start.domain != domain:
        raise ValueError(
            f"start is on {start.domain}, and this build on {domain}. Pass the same domain to both."
        )
    _, partition, breaks = start._data
    ours, theirs = ([len(x) for x in own or [()] * len(domain)] for own in (places, breaks))
    if ours != theirs:
        raise ValueError(
            f"start has {theirs} breaks along its axes, and this build {ours}. Pass as many breaks "
            f"to both; they may differ in place."
        )
    return partition


def _with_breaks(capacity: Capacity, aim: TracedAim, places: list) -> tuple[Capacity, TracedAim]:
    capacity = capacity._replace(breaks=tuple(map(len, places)))
    if capacity.segments > capacity.cells:
        raise ValueError(
            f"The breaks make {capacity.segments} cells, more than max_cells={capacity.cells}. "
            f"Raise max_cells."
        )
    segments = Segments.all(capacity.domain, jax.lax.stop_gradient(tuple(places)))
    columns = [
        own.to_reference(own.side.point(t), t)[0]
        for own, t in zip(segments, jnp.asarray(aim.places).T)
    ]
    slopes = tuple(own.fixed_slopes for own in segments)
    return capacity, aim._replace(places=jnp.stack(columns, axis=1), segments=slopes)


def _in_reference_variables(f: Callable[..., Any], capacity: Capacity, places: list) -> Callable:
    segments = Segments.all(capacity.domain, tuple(places))

    def moved(*point: Array) -> Array:
        x = (own.to_domain(u) if len(own.places) else u for own, u in zip(segments, point))
        return at_point(f, tuple(x))

    return moved if places else f


def _checked(
    box: Any, tol: Any, atol: Any, points: Any, fixed: dict[str, Any]
) -> tuple[Settings, TracedAim]:
    """Check the options. Of a traced one only the shape can be checked, on a valid stand-in."""
    given = {"tol": tol, "atol": atol, "points": points}
    traced = {name: jnp.asarray(v, working_dtype()) for name, v in given.items() if is_traced(v)}
    for name, value in traced.items():
        valid = [side.low for side in box] if name == "points" else [1.0]
        given[name] = np.resize(valid, value.shape)
    settings = Settings.checked(box, **given, **fixed)
    if "points" in traced:
        columns = traced.pop("points").reshape(-1, len(box)).T
        traced["places"] = jnp.stack(
            [side.to_unit(side.wrapped(x)) for side, x in zip(box, columns)], axis=1
        )
    return settings, TracedAim.of(settings)._replace(**traced)


@lru_cache(CACHED_PROGRAMS)
def _builder(program: Program, capacity: Capacity) -> Callable[..., Built]:
    """A jitted function of its own, as JAX frees compiled code only with the function."""

    def built(constants: list, aim: TracedAim, start: Partition | None) -> Built:
        found = build(TracedProblem(program, constants, capacity, aim), start=start)
        return found._replace(converged=found.converged.astype(found.error.dtype))

    return placed(jax.jit(built))


def _warn_of_failure(built: Built, capacity: Capacity, segments: list[Segments]) -> None:
    error, converged, is_full, worst = jax.device_get(
        (built.error, built.converged, built.is_full, built.worst)
    )
    if converged:
        return
    if segments and worst:
        worst = worst._replace(
            place=[own.to_unit(jnp.asarray(u)) for own, u in zip(segments, worst.place)]
        )
    message = f"The relative error is about {error:.1e}. {capacity.cause(is_full, worst)}"
    if np.isnan(error):
        message = (
            f"f is not finite, or beyond {largest_value():.0e}, on a part of the domain, so the "
            f"result is NaN. {IF_NOT_FINITE}"
        )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
