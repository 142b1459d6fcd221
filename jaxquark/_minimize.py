"""The verb `minimize`: optax over the coefficients, in whitened coordinates."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxquark._util.arrays import lengths_over
from jaxquark._util.options import count
from jaxquark._util.precision import working_dtype
from jaxquark._util.status import ConvergenceWarning
from jaxquark.calling.tracing import call_compiled
from jaxquark.projection.curvature import Vector, natural_units
from jaxquark.projection.whitening import step_of, whiteners, whitening
from jaxquark.results import Approximant, TensorTrain

STEPS = 100
MEMORY = 50  # steps that the default L-BFGS remembers; they cost little beside a loss
PATIENCE = 3  # its line search fails this often in a row only at rounding level
DIVERGED = 100  # a last loss so many times the first one's size above it is no mere wobble
# A run of at least so many steps, in which the gradient changed by less than this share, stalled.
STALL_STEPS, STALL_CHANGE = 20, 0.1

Result = TypeVar("Result", Approximant, TensorTrain)


class _Run(NamedTuple):
    point: Vector
    state: optax.OptState
    best: Vector
    first_gradient: Vector
    stalled: Any = False
    evaluations: Any = 0
    idle: Any = 0  # evaluations since the best
    finite: Any = True  # whether the latest loss and its gradient were
    first: Any = math.inf  # losses
    latest: Any = math.inf
    lowest: Any = math.inf


def minimize(
    loss: Callable[[Result], Any],
    a: Result,
    *,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    steps: int = STEPS,
) -> Result:
    """Minimise `loss(approximant)` over the coefficients, starting from a.

    The optimiser's variables start at zero, and a step of length h in them changes the function by
    about h in norm. So learning rates have the units of the function's values. Optimisers that
    scale their steps by the parameters' norm, like `optax.lars`, start from the norm of a, or from
    one if a is zero. A `TensorTrain` keeps its ranks. It is not linear in its coefficients, so
    the run may end in a local minimum: start from a fit of a similar function.

    Args:
        loss: A traceable function from an approximant to one real number.
        a: The terms, and the coefficients to start from. Pass `0 * a` to start from zero.
        optimizer: Any optax optimiser. The default is L-BFGS, which stops when it has converged.
            If the loss is quadratic, it first measures the curvature, at a gradient for each term.
        steps: The most updates to make.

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
    if not isinstance(a, Approximant | TensorTrain) or not callable(loss):
        raise TypeError(
            f"minimize takes a loss function and then an Approximant or a TensorTrain; got "
            f"{type(loss).__name__} and {type(a).__name__}. `truncate` turns any result into one."
        )
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise TypeError(f"optimizer must be like optax.adam(1e-2); got {optimizer!r}.")
    solve = partial(_solve, loss, optimizer, count("steps", steps, STEPS, least=0))
    prepare: Callable[..., Any] = whiteners if isinstance(a, TensorTrain) else whitening
    result, run = call_compiled(
        solve, a, prepare(getattr(a._format, "straight", a._format).space, working_dtype())
    )
    if isinstance(run.finite, jax.core.Tracer):
        return jax.tree.map(lambda c: c * jnp.where(run.finite, 1, jnp.nan).astype(c.dtype), result)
    _review(run)
    return result


def _solve(
    loss: Callable[[Result], Any],
    optimizer: optax.GradientTransformation | None,
    steps: int,
    a: Result,
    arrays: Any,
) -> tuple[Result, _Run]:
    moved = partial(_moved, a, jax.lax.optimization_barrier(arrays))
    size = a._data.size * (1 + jnp.iscomplexobj(a.coefficients))

    def objective(white: Vector) -> Array:
        return _one_real_number(loss(moved(white)))

    if optimizer is not None:
        norms = jax.lax.stop_gradient(a._format.norms(a._data))
        norm = lengths_over(norms, norms.ndim)
        optimizer = _adapted(optimizer, jnp.where(norm > 0, norm, 1))
        run = _descend(objective, size, optimizer, steps, patience=steps + 1)
        return moved(run.best), run
    change, unit = natural_units(objective, size)
    lbfgs = optax.lbfgs(memory_size=MEMORY)
    run = _descend(lambda z: objective(change(z)), size, lbfgs, steps, PATIENCE, unit)
    return moved(change(run.best)), run


def _adapted(
    optimizer: optax.GradientTransformation, norm: Array
) -> optax.GradientTransformationExtraArgs:
    """Give a user's optimiser the extra arguments that it takes, and one more parameter.

    That parameter stays at `norm` and has no gradient. Without it, variables that start at zero
    would stop every optimiser that scales its steps by their norm.
    """
    inner = optax.with_extra_args_support(optimizer)

    def update(
        gradient: Any, state: Any, params: Any = None, *, value: Array, value_fn: Callable, **_: Any
    ) -> tuple[Any, Any]:
        def loss(point: Vector) -> Array:
            return value_fn(point[:-1])

        gradient = jnp.append(gradient, 0)
        failures = []
        # Optimisers do not declare their extra arguments, and some refuse those of others.
        for extras in (
            {"value": value, "grad": gradient, "value_fn": loss},
            {"grad_fn": lambda point, step: jax.grad(loss)(point)},
            {"obj_fn": loss},
        ):
            try:
                updates, state = inner.update(gradient, state, jnp.append(params, norm), **extras)
                return jnp.asarray(updates)[:-1], state
            except (AttributeError, TypeError) as error:
                failures.append(error)
        raise TypeError(
            f"The optimiser's update failed: {failures[0]}. minimize gives it one vector of "
            f"parameters, with value, grad and value_fn, or grad_fn, or obj_fn. If it needs "
            f"anything else, write the loop with jax.grad, which takes an approximant."
        ) from failures[0]

    return optax.GradientTransformationExtraArgs(lambda z: inner.init(jnp.append(z, norm)), update)


def _descend(
    objective: Callable[[Vector], Array],
    size: int,
    optimizer: optax.GradientTransformationExtraArgs,
    steps: int,
    patience: int,
    unit: Array | float = 1.0,
) -> _Run:
    """Start at zero, and stop early after `patience` steps in a row that gain nothing."""

    def step(run: _Run) -> _Run:
        value, gradient = jax.value_and_grad(objective)(run.point)
        updates, state = optimizer.update(
            gradient / unit,
            run.state,
            run.point,
            value=value / unit,
            grad=gradient / unit,
            value_fn=lambda point: objective(point) / unit,
        )
        better = jnp.isfinite(value) & (value < run.lowest)
        first_gradient = jnp.where(run.evaluations == 0, gradient, run.first_gradient)
        change, largest = (jnp.abs(g).max(initial=0) for g in (gradient - first_gradient, gradient))
        return _Run(
            point=jnp.asarray(optax.apply_updates(run.point, updates)),
            state=state,
            best=jnp.where(better, run.point, run.best),
            first_gradient=first_gradient,
            stalled=(run.evaluations >= STALL_STEPS) & (change < STALL_CHANGE * largest),
            evaluations=run.evaluations + 1,
            idle=jnp.where(better, 0, run.idle + 1),
            finite=jnp.isfinite(value) & jnp.isfinite(gradient).all(),
            first=jnp.where(run.evaluations == 0, value, run.first),
            latest=value,
            lowest=jnp.where(better, value, run.lowest),
        )

    def goes_on(run: _Run) -> Array:
        return run.finite & (run.evaluations <= steps) & (run.idle < patience)

    zero = jnp.zeros(size)
    return jax.lax.while_loop(goes_on, step, _Run(zero, optimizer.init(zero), zero, zero))


def _moved(a: Result, arrays: Any, white: Vector) -> Result:
    """The start plus a whitened step, in which a complex output is two real ones."""
    if isinstance(a, TensorTrain):
        change = step_of(a._format.space, jax.lax.stop_gradient(a._data), arrays, white)
    else:
        change = arrays.unwhiten(white.reshape(a.size, len(white) // max(a.size, 1)))
    if jnp.iscomplexobj(a.coefficients):
        change = jax.lax.complex(change[:, ::2], change[:, 1::2])
    return jax.tree.map(lambda start: a._data + change.reshape(start.shape), a)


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
    remedy = "Lower the learning rate, or keep the loss defined for all coefficients."
    if not run.finite:
        fault = f"The loss or its gradient was not finite after {taken} step(s)"
    elif run.latest - run.first > DIVERGED * abs(run.first) > 0:
        fault = f"The loss rose from {run.first:.1e} to {run.latest:.1e}"
    elif run.stalled:
        fault = f"The gradient hardly changed in {taken} steps, and no minimum is near"
        remedy = (
            "Raise the learning rate or steps. If the optimiser scales its steps by the "
            "parameters, start from a function of about the right size."
        )
    else:
        return
    warnings.warn(
        f"{fault}, so the best earlier iterate is returned, with a loss of {run.lowest:.1e}. "
        f"{remedy}",
        ConvergenceWarning,
        stacklevel=3,
    )
