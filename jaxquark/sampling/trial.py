"""Trial calls, which find the fastest way to call a function that gives the right values."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquark.lowrank.series import Points
from jaxquark.sampling.calls import TRACED, Answer, Call, Style, raised_at
from jaxquark.sampling.shipping import Failure
from jaxquark.sampling.workers import Workers


class Trial(NamedTuple):
    call: Call
    singles: list[Answer]  # one point at a time, which defines what f means
    timed: Answer  # a call in the style that was found
    rounds: int  # how often f was asked for the points: two or three times


def try_styles(f: Callable[..., Any], x: Points, workers: Workers) -> Trial:
    """Call f on each point alone, and then on arrays, or under `vmap` if it is JAX code."""
    style, singles = _one_at_a_time(f, x, workers)
    shape, uses_jax = singles[0].values.shape[1:], any(single.uses_jax for single in singles)
    if 0 in shape:
        raise ValueError(f"f returned no values, but an array of shape {shape}.")
    if len(shapes := {single.values.shape[1:] for single in singles}) > 1:
        raise ValueError(
            f"f returned the shapes {sorted(shapes)}. It must have the same outputs everywhere."
        )
    expected = np.concatenate([single.values for single in singles])
    rounds = 1 if style is Style.NUMBERS else 2
    can_map = uses_jax and style is Style.NUMBERS
    for tried in [Style.OUTPUTS_LAST, Style.MAPPED][: 1 + can_map]:
        ((_, answer),) = workers.run([partial(Call(f, tried).attempt, x)])
        rounds += 1
        if isinstance(answer, Failure) or not answer.values.ndim:
            continue
        readings = {tried: answer.values, Style.OUTPUTS_FIRST: np.moveaxis(answer.values, -1, 0)}
        for found, values in readings.items():
            if (found is tried or tried is Style.OUTPUTS_LAST) and _agree(values, expected):
                call = Call(f, found, shape, uses_jax or answer.uses_jax)
                return Trial(call, singles, answer._replace(values=values), rounds)
    return Trial(Call(f, style, shape, uses_jax), singles, singles[-1], rounds)


def _one_at_a_time(
    f: Callable[..., Any], x: Points, workers: Workers
) -> tuple[Style, list[Answer]]:
    """On numbers, or else on arrays of length 1. If both fail, the first exception is raised."""
    errors = []
    for style in (Style.NUMBERS, Style.SINGLE_ARRAYS):
        answers = {}
        for n, answer in workers.run([partial(Call(f, style).attempt, p) for p in x[:, None]]):
            if isinstance(answer, Failure):
                errors.append((answer.error, x[n]))
                break
            answers[n] = answer
        else:
            return style, [answers[n] for n in range(len(x))]
    error, point = errors[0]
    if isinstance(error, jax.errors.UnexpectedTracerError):
        raise TypeError(TRACED)
    error.add_note(raised_at(point))
    raise error


def _agree(values: np.ndarray, expected: np.ndarray) -> bool:
    slack = 1e-9 * np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return values.shape == expected.shape and np.allclose(values, expected, 0, slack, True)
