"""The verb `minimize`: optax over the coefficients, in whitened coordinates."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxquark.approximant import Approximant
from jaxquark.approximant.points import working_dtype
from jaxquark.fitting.settings import count
from jaxquark.fitting.shortfall import ConvergenceWarning
from jaxquark.space.projection import Projector, projector

Loss = Callable[[Approximant], Any]
White = Float[Array, "terms columns"]

STEPS = 100
MEMORY = 50  # steps that the default L-BFGS remembers; they cost little beside a loss
DIVERGED = 100  # a last loss so many times the first one's size above it is no mere wobble


class _Run(NamedTuple):
    evaluations: Int[Array, ""]
    white: White
    state: optax.OptState
    finite: Bool[Array, ""]  # whether the latest loss and its gradient were
    first: Float[Array, ""]
    latest: Float[Array, ""]
    lowest: Float[Array, ""]
    best: White


def minimize(
    loss: Loss,
    a: Approximant,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = STEPS,
) -> Approximant:
    """Minimise `loss(approximant)` over the coefficients, starting from a.

    The optimiser's variables start at zero, and a step of length h in them changes the function by
    about h in norm. So learning rates have the units of the function's values.

    Args:
        loss: A traceable function from an approximant to one real number.
        a: The terms, and the coefficients to start from. Pass `0 * a` to start from zero.
        optimizer: Any optax optimiser. By default L-BFGS with a line search.
        steps: How many updates to make.

    Returns:
        The iterate with the lowest loss. If the loss or its gradient stops being finite, the run
        ends there with a `ConvergenceWarning`; under jit or vmap the coefficients are then NaN.

    Example:
        >>> from jaxquark import approximate
        >>> a, x = approximate(jnp.exp), jnp.linspace(0, 1, 100)
        >>> b = minimize(lambda u: jnp.mean((u(x) - x**2) ** 2), a, steps=20)
        >>> round(float(b(0.5)), 6)
        0.25
    """
    if not isinstance(a, Approximant) or not callable(loss):
        raise TypeError(
            f"minimize takes a loss function and then an Approximant; got {type(loss).__name__} "
            f"and {type(a).__name__}."
        )
    if optimizer is None:
        optimizer = optax.lbfgs(memory_size=MEMORY)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be like optax.adam(1e-2); got {optimizer!r}.")
    descend = partial(_descend, loss, optimizer, count("steps", steps, STEPS, least=0))
    result, run = jax.jit(descend)(a, projector(a._space, working_dtype()))
    if isinstance(run.finite, jax.core.Tracer):
        return result * jnp.where(run.finite, 1, jnp.nan)
    _review(run)
    return result


def _descend(
    loss: Loss, optimizer: optax.GradientTransformation, steps: int, a: Approximant, arrays: Any
) -> tuple[Approximant, _Run]:
    arrays, optimizer = (
        jax.lax.optimization_barrier(arrays),
        optax.with_extra_args_support(optimizer),
    )

    def objective(white: White) -> Array:
        return _one_real_number(loss(_moved(a, arrays, white)))

    def step(run: _Run) -> _Run:
        value, gradient = jax.value_and_grad(objective)(run.white)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        updates, state = optimizer.update(
            gradient, run.state, run.white, value=value, grad=gradient, value_fn=objective
        )
        better = jnp.isfinite(value) & (value < run.lowest)
        return _Run(
            evaluations=run.evaluations + 1,
            white=optax.apply_updates(run.white, updates),
            state=state,
            finite=finite,
            first=jnp.where(run.evaluations == 0, value, run.first),
            latest=value,
            lowest=jnp.where(better, value, run.lowest),
            best=jnp.where(better, run.white, run.best),
        )

    columns = math.prod(a._checked.shape[1:]) * (1 + jnp.iscomplexobj(a.coefficients))
    zero, unknown = jnp.zeros((a.size, columns)), jnp.full((), jnp.inf, float)
    state = optimizer.init(zero)
    start = _Run(jnp.array(0), zero, state, jnp.array(True), unknown, unknown, unknown, zero)
    run = jax.lax.while_loop(lambda run: run.finite & (run.evaluations <= steps), step, start)
    return _moved(a, arrays, run.best), run


def _moved(a: Approximant, arrays: Projector, white: White) -> Approximant:
    """The start plus a whitened step, in which a complex output is two real columns."""
    change = arrays.unwhiten(white)
    if jnp.iscomplexobj(a.coefficients):
        change = jax.lax.complex(change[:, ::2], change[:, 1::2])
    return jax.tree.map(lambda start: a._checked + change.reshape(start.shape), a)


def _one_real_number(value: Any) -> Array:
    leaves = jax.tree.leaves(value)
    if len(leaves) != 1 or jnp.shape(value) or jnp.iscomplexobj(value):
        raise TypeError(
            f"loss must return one real number; got {jax.tree.map(jax.typeof, value)}. Reduce "
            f"residuals r as in jnp.mean(abs(r) ** 2)."
        )
    return jnp.asarray(value, working_dtype())


def _review(run: _Run) -> None:
    """Say so if the run went wrong."""
    taken = int(run.evaluations) - 1
    if not run.finite and not taken:
        raise ValueError(
            f"The loss or its gradient is not finite at the start; the loss is {run.first}. Check "
            f"for points outside the domain, and for a root or a logarithm of zero."
        )
    if not run.finite:
        fault = f"The loss or its gradient was not finite after {taken} step(s)"
    elif run.latest - run.first > DIVERGED * abs(run.first) > 0:
        fault = f"The loss rose from {run.first:.1e} to {run.latest:.1e}"
    else:
        return
    warnings.warn(
        f"{fault}, so the best earlier iterate is returned, with a loss of {run.lowest:.1e}. Lower "
        f"the learning rate, or keep the loss defined for all coefficients.",
        ConvergenceWarning,
        stacklevel=3,
    )
