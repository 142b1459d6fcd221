"""Helpers under JAX's transformations: loops in lockstep, and work that only derivatives need.

`lax.while_loop` keeps finished members as they are by a `where` over its whole state, at each step.
That copy costs far more than a step that changes a few rows. These loops do without it, so their
bodies must leave a finished member alone.

An accelerator waits for the host at each step of a loop whose count depends on the data. So there a
loop with a known bound runs up to that.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxquark._util.precision import working_dtype

State = TypeVar("State")

DIRECTIONS = 4  # in which derivatives are checked; more parameters share them
LONG = 16  # entries, beyond which an array has a direction as a whole
MOST_PULLED_BACK = 1000  # outputs, each of which takes a pass in reverse mode

# A primitive, as a scan may drop a custom_jvp, and x - stop_gradient(x) would compute x in vain.
_primitive = Primitive("jaxquark_tangent_of")


@jax.custom_batching.custom_vmap
def most(count: Array) -> Array:
    """A count, or under `vmap` the largest count of all members."""
    return count


@most.def_vmap
def _most_of_members(size: int, batched: Any, counts: Array) -> tuple[Array, bool]:
    return most(counts.max(initial=0)), False


def repeat_while(
    goes_on: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    at_most: int | None = None,
) -> State:
    """`state = step(state)` at least as long as `goes_on(state)`, but `at_most` so many times."""
    if at_most is None:
        return jax.lax.while_loop(lambda s: _anyone(goes_on(s)), step, state)
    once = jax.jit(step)  # one trace serves both loops

    def as_needed(state: State) -> State:
        return repeat_while(
            lambda s: goes_on(s[0]) & (s[1] < at_most), lambda s: (once(s[0]), s[1] + 1), (state, 0)
        )[0]

    up_to_the_bound = partial(jax.lax.fori_loop, 0, at_most, lambda _, s: once(s))
    return jax.lax.platform_dependent(state, cpu=as_needed, default=up_to_the_bound)


class Loop(NamedTuple):
    """Steps and further loops that are repeated as in `repeat_while`. One must be a plain step."""

    goes_on: Callable[[Any], Array]
    body: Sequence["Loop | Callable[[Any], Any]"]


Steps = Sequence[Loop | Callable[[State], State]]


def run_loops(program: Steps, state: State) -> State:
    """Run steps and nested loops. On an accelerator they are a single loop, which picks its step.

    XLA's CPU backend would copy the whole state around each such choice.
    """

    def traced_once(parts: Steps) -> Steps:
        return [
            Loop(jax.jit(p.goes_on), traced_once(p.body)) if isinstance(p, Loop) else jax.jit(p)
            for p in parts
        ]

    program = traced_once(program)
    return jax.lax.platform_dependent(
        state, cpu=partial(_nested, program), default=partial(_flat, program)
    )


def _nested(program: Steps, state: State) -> State:
    for part in program:
        if isinstance(part, Loop):
            state = repeat_while(part.goes_on, partial(_nested, part.body), state)
        else:
            state = varying_like(part(state), state)
    return state


def _flat(program: Steps, state: State) -> State:
    steps: list[Callable] = []

    def entry_of(parts: Sequence, after: Callable[[State], Array]) -> Callable[[State], Array]:
        """From a state to the number of the step that these parts begin with."""
        if not parts:
            return after
        part, rest = parts[0], entry_of(parts[1:], after)
        if not isinstance(part, Loop):
            steps.append(lambda s: varying_like((rest(new := part(s)), new), s))
            return partial(lambda number, _: jnp.int32(number), len(steps) - 1)

        def entry(s: State) -> Array:
            return jnp.where(_anyone(part.goes_on(s)), first(s), rest(s))

        first = entry_of(part.body, entry)
        return entry

    start = varying_like((entry_of(program, lambda _: jnp.int32(-1))(state), state), state)
    return jax.lax.while_loop(
        lambda s: s[0] >= 0, lambda s: jax.lax.switch(s[0], steps, s[1]), start
    )[1]


def _anyone(flag: Array) -> Array:
    return most(jnp.asarray(flag, jnp.int32)) > 0


def varying_like(state: State, inputs: Any) -> State:
    """A loop's first state, typed under `shard_map` to vary between devices as its inputs do."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    zero = sum(jnp.zeros_like(x, jnp.int32, shape=()) for x in jax.tree.leaves(inputs))
    return jax.tree.map(lambda a: a + jnp.asarray(zero, a.dtype), state)


def is_transformed() -> bool:
    """Whether any transformation is under way."""
    with jax.core.eval_context():
        plain = get_opaque_trace_state()
    return bool(get_opaque_trace_state() != plain)


def when_differentiated(
    update: Callable[[State, list, list], State], state: State, parameters: list
) -> State:
    """`state`, or `update(state, parameters, directions)` if a derivative in those is taken.

    Reverse mode does not tell its tangents, so the directions are generic. They have a leading
    axis, and are None for a parameter that stays fixed. The state is of floats with no derivative.
    """

    @jax.custom_jvp
    def call(state: State, parameters: list) -> State:
        return state

    def rule(primals: tuple, tangents: tuple) -> tuple[State, State]:
        state, fixed = jax.lax.stop_gradient(primals)
        moves = [
            not isinstance(t, SymbolicZero) and jax.typeof(t).dtype != jax.float0
            for t in tangents[1]
        ]
        if any(moves):
            with jax.numpy_dtype_promotion("standard"):
                state = update(state, fixed, _directions(fixed, moves))
        state = call(state, primals[1])  # for a derivative of higher order
        return state, jax.tree.map(jnp.zeros_like, state)

    call.defjvp(rule, symbolic_zeros=True)
    return jax.lax.stop_gradient(call(state, parameters))


def _directions(parameters: list, moves: list[bool]) -> list:
    """Each number moves in one of a few, by about its size and by at least 1.

    A long array may hold coefficients, whose independent changes would be far rougher than any that
    occur. It moves along itself, and only the zeros of a vector move on their own.
    """
    sizes = [jnp.size(own) * is_moving for own, is_moving in zip(parameters, moves)]
    count, ends, random = min(sum(sizes), DIRECTIONS), np.cumsum(sizes), np.random.default_rng(0)

    def of(own: Array, size: int, end: int) -> Array:
        weights = random.uniform(0.5, 1.5, size) * random.choice([-1, 1], size)
        weights = weights * (np.arange(end - size, end) % count == np.c_[:count])
        alone, top = jnp.asarray(weights.reshape(count, *own.shape), own.dtype), abs(own).max()
        if size <= LONG:
            return alone * jnp.maximum(abs(own), 1)[None]
        whole = (
            jnp.zeros_like(alone).at[end % count].set(own / jnp.where(top > 0, top.clip(0, 1), 1))
        )
        return whole + alone * (own == 0)[None] * (own.ndim == 1)

    return [
        of(jnp.asarray(own), size, end) if size else None
        for own, size, end in zip(parameters, sizes, ends)
    ]


def directional(f: Callable[[list], Array], parameters: list, directions: list) -> Any:
    """The derivatives of a real f in those directions, along a leading axis.

    They are by forward mode, unless f has a rule for reverse mode only. Then they are by that, or
    for many outputs by central differences.
    """
    moving = [n for n, own in enumerate(directions) if own is not None]
    start, steps = ([part[n] for n in moving] for part in (parameters, directions))

    def of_moving(values: list) -> Array:
        new = dict(zip(moving, values))
        return f([new.get(n, own) for n, own in enumerate(parameters)])

    if "custom_vjp" not in str(jax.make_jaxpr(of_moving)(start)):
        return jax.vmap(lambda step: jax.jvp(of_moving, [start], [step])[1])(steps)
    if jax.eval_shape(of_moving, start).size > MOST_PULLED_BACK:
        h = float(np.finfo(working_dtype()).eps) ** (1 / 3)
        at = jax.vmap(
            lambda step, n: of_moving([a + n * d for a, d in zip(start, step)]), (0, None)
        )
        return (at(steps, h) - at(steps, -h)) / (2 * h)
    jacobians = jax.jacrev(of_moving)(start)
    return sum(
        jnp.tensordot(step, own, [tuple(range(1 - step.ndim, 0))] * 2, precision="highest").real
        for step, own in zip(steps, jacobians)
    )


def moved(parameters: list, directions: list, steps: float) -> list:
    """In the sum of the directions, by a multiple of the root of the rounding error."""
    length = steps * float(np.finfo(working_dtype()).eps) ** 0.5
    return [a if d is None else a + length * d.sum(axis=0) for a, d in zip(parameters, directions)]


def undefined_if(condition: Array, parameters: list) -> Any:
    """A zero whose derivatives in all parameters are NaN if the condition holds, and else zero."""
    floats = (
        p
        for p in parameters
        if isinstance(p, jax.core.Tracer) and jnp.issubdtype(p.dtype, jnp.inexact)
    )
    total = sum(jnp.real(p).sum(dtype=working_dtype()) for p in floats)
    return tangent_of(jnp.where(condition, jnp.nan, 0) * total)


def tangent_of(x: Array) -> Array:
    """Zeros whose derivatives of all orders are those of x."""
    return _primitive.bind(x)


_primitive.def_impl(jnp.zeros_like)
_primitive.def_abstract_eval(lambda x: x)
mlir.register_lowering(_primitive, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
ad.defjvp(_primitive, lambda change, x: change)
batching.defvectorized(_primitive)
