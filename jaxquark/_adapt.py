"""The verb `adapt`: an adaptive build that JAX can transform."""

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxquark._util.arrays import is_traced
from jaxquark._util.placement import placed
from jaxquark._util.precision import working_dtype
from jaxquark._util.status import IF_NOT_FINITE, ConvergenceWarning
from jaxquark.calling.function import domain_of
from jaxquark.calling.tracing import CACHED_PROGRAMS, Program
from jaxquark.domain.points import check_outside
from jaxquark.fitting.settings import Settings
from jaxquark.formats.cells import CellLayout, CellsFormat
from jaxquark.results.piecewise import Piecewise
from jaxquark.traced.build import Built, build
from jaxquark.traced.gradients import coefficient_tangents
from jaxquark.traced.problem import Capacity, TracedAim, TracedProblem, largest_value

DEFAULT_CELLS = 256


def adapt(
    f: Callable[..., Any],
    domain: Any = None,
    *,
    tol: ArrayLike | None = None,
    atol: ArrayLike = 0,
    norm: str | None = None,
    max_cells: int = DEFAULT_CELLS,
    outside: str = "nan",
    resolution: int | None = None,
    points: Any = None,
    max_level: int | None = None,
) -> Piecewise:
    """Approximate a traceable f on adaptive cells, under `jit`, `vmap`, `grad` and `scan`.

    An hp tree chooses dyadic cells and the degrees of their polynomials. By default each output has
    an error of at most max(tol·size, atol) at every point, where the size is about |f| nearby, and
    at least the result's `floor`. Gradients flow to all that f closes over, with the cells held
    fixed: they miss the motion of a jump or a pole, and `tol` does not bound their error. Traced
    code cannot warn, so check `converged`; an eager call warns too.

    Args:
        f: A traceable f(x) or f(x, y), for one point. It may return complex values, or several.
        domain: `(a, b)` or `[(a, b), (c, d)]`, not traced. By default the unit box. An end may be
            infinite, and a pair may be a `LogAxis` or a `PeriodicAxis`.
        norm: "local", the default, is that of `approximate`. "max" bounds the largest error by
            max(tol·max|f|, atol), and "relative" that of each output by max(tol·|f|, atol) at each
            point. "L2" bounds the root mean square error, and so converges at a jump too.
        max_cells: The capacity of the result's arrays, and so the most cells that it can have.
            Those that the tolerance leaves free lower the floor.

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
    capacity = Capacity.checked(settings, max_cells, DEFAULT_CELLS)
    program, constants = Program.of(lambda _: f, [], settings.axes)
    if jax.sharding.get_abstract_mesh().manual_axes:  # only now is it known what f depends on
        program, constants = Program.of(lambda _: f, [], settings.axes, (constants, aim))
    capacity.check_memory(program)

    built = _builder(program, capacity)(*jax.lax.stop_gradient((constants, aim)))
    coefficients = built.coefficients
    if is_traced(constants):
        with jax.numpy_dtype_promotion("standard"):
            problem = TracedProblem(program, constants, capacity, aim)
            coefficients += coefficient_tangents(problem, built)
    if not is_traced(built):
        _warn_of_failure(built, capacity)
    layout = CellLayout(built.partition, built.error, built.converged, built.floor)
    own = CellsFormat(settings.domain, outside, program.shape, capacity.norm)
    return Piecewise(coefficients, own, _layout=layout)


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
def _builder(program: Program, capacity: Capacity) -> Callable[[list, TracedAim], Built]:
    """A jitted function of its own, as JAX frees compiled code only with the function."""

    def built(constants: list, aim: TracedAim) -> Built:
        found = build(TracedProblem(program, constants, capacity, aim))
        return found._replace(converged=found.converged.astype(found.error.dtype))

    return placed(jax.jit(built))


def _warn_of_failure(built: Built, capacity: Capacity) -> None:
    error, converged, is_full, worst = jax.device_get(
        (built.error, built.converged, built.is_full, built.worst)
    )
    if converged:
        return
    message = f"The relative error is about {error:.1e}. {capacity.cause(is_full, worst)}"
    if np.isnan(error):
        message = (
            f"f is not finite, or beyond {largest_value():.0e}, on a part of the domain, so the "
            f"result is NaN. {IF_NOT_FINITE}"
        )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
