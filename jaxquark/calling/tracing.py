"""A user's traceable function: its values on grids, and a form of it that `jit` can cache."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, Float, Inexact

from jaxquark._util.precision import working_dtype
from jaxquark._util.transforms import varying_like

Values = Inexact[Array, "..."]  # the outputs, then the grids, then their points along each axis

CACHED_PROGRAMS = 8  # whose kernels stay compiled; each holds some 20 MB and 500 memory maps
UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def sample(g: Callable[..., Any], points: tuple[Float[Any, "grids m"], ...]) -> Values:
    """A traceable g on the grids, in the precision of the points. g sees one point at a time."""

    def at(*point: Array) -> Array:
        values = at_point(g, point)
        return values.astype(np.result_type(point[0].dtype, 1j if jnp.iscomplexobj(values) else 1))

    for axis in range(len(points)):
        at = jax.vmap(at, tuple(0 if n == axis else None for n in range(len(points))), -1)
    return jax.vmap(at, out_axes=-1 - len(points))(*map(jax.device_put, points))


def at_point(g: Callable[..., Any], point: tuple[Array, ...]) -> Array:
    """The value of g, with a clear error if g cannot be traced."""
    try:
        return jnp.asarray(g(*point))
    except UNTRACEABLE as error:
        raise TypeError(
            "The function must be traceable: write it with jax.numpy, and with jnp.where in place "
            "of `if`. For other code use approximate."
        ) from error
    except (IndexError, TypeError, ValueError) as error:
        try:  # it may insist on arrays, as x[:, None] does
            return jnp.asarray(g(*(x[None] for x in point))).squeeze(0)
        except Exception:
            raise error from error.__cause__


@dataclass(frozen=True)
class Program:
    """f at one point, traced once, with the arrays that it closes over as arguments.

    Programs with the same code are equal. So a second build with the same f reuses the compiled
    kernel, and one with an f that has changed in between does not.
    """

    jaxpr: Any = field(compare=False)
    key: Hashable
    shape: tuple[int, ...]  # of f's outputs
    is_complex: bool

    @classmethod
    def of(
        cls, bind: Callable[[Any], Callable], own: list, axes: int, inputs: Any = ()
    ) -> tuple["Program", list]:
        """Trace the function `bind(own)`, and also return its constants.

        Under `shard_map` the point is to vary between devices as the `inputs` do.
        """
        point = (varying_like(np.zeros((), working_dtype()), inputs),) * axes
        traced = jax.make_jaxpr(lambda own, point: at_point(bind(own), point))(own, point)
        (value,), jaxpr = traced.out_avals, traced.jaxpr
        if not value.size or not (jnp.issubdtype(value.dtype, np.number) or value.dtype == bool):
            raise ValueError(f"f must return numbers; got an array like {value.str_short()}.")
        program = cls(jaxpr, _structure(jaxpr), value.shape, value.dtype.kind == "c")
        return program, list(traced.consts)

    @property
    def channels(self) -> int:
        """The number of real outputs."""
        return math.prod(self.shape) * (1 + self.is_complex)

    def __call__(self, arguments: list, *point: Array) -> Array:
        """The value, given the constants and then `own` in one list."""
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, arguments[:count], *arguments[count:], *point)[0]


def call_compiled(f: Callable[..., Any], *arguments: Any) -> Any:
    """`jit(f)(*arguments)`, which compiles only if no recent function has had the same code."""
    traced, outputs = jax.make_jaxpr(f, return_shape=True)(*arguments)
    program = Program(traced.jaxpr, _structure(traced.jaxpr), (), False)
    found = _compiled(program)(traced.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(outputs), found)


@lru_cache(CACHED_PROGRAMS)
def _compiled(program: Program) -> Callable[..., list]:
    return jax.jit(partial(jax.core.eval_jaxpr, program.jaxpr))


def _structure(jaxpr: Jaxpr) -> Hashable:
    """All that `eval_jaxpr` reads, as a value: the equations, their wiring, and their constants."""
    numbers: dict[Any, int] = {}

    def atom(v: Any) -> Hashable:
        if isinstance(v, Literal):
            return v.aval, _contents(v.val)
        return v.aval, numbers.setdefault(v, len(numbers))

    def equation(e: Any) -> Hashable:
        # A rule for derivatives is a new closure in each trace, and no value depends on it.
        has_rule = e.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        options = [e.params["call_jaxpr"]] if has_rule else sorted(e.params.items())
        return e.primitive, _parameter(options), *map(atom, (*e.invars, *e.outvars))

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _parameter(value: Any) -> Hashable:
    """JAX demands that parameters are hashable, but it compares code by identity."""
    if isinstance(value, ClosedJaxpr):
        return _structure(value.jaxpr), *map(_contents, value.consts)
    if isinstance(value, Jaxpr):
        return _structure(value)
    return tuple(map(_parameter, value)) if isinstance(value, tuple | list) else value


def _contents(constant: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
