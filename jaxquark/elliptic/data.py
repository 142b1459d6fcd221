"""Checks of the right-hand side and the boundary data, which are numbers or functions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxquark._util.numbers import real
from jaxquark.axis.map import Domain
from jaxquark.sampling.function import TRIAL_POINTS, Function, domain_of

TRACED = (
    "{name} depends on a traced value, but choosing terms cannot be traced. Solve once outside "
    "jit, vmap and grad, and pass that solution inside as solve(..., terms=u)."
)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_number(name: str, value: Any) -> Any:
    """One real number, which may be traced."""
    if is_traced(value) and np.shape(value) == () and not np.iscomplexobj(value):
        return value
    return real(name, value)


def as_function(name: str, value: Any) -> Callable[..., Any]:
    if callable(value):
        return value
    number = as_number(name, value)
    return lambda *point: number + 0 * point[0]


def scalar_function(name: str, f: Callable[..., Any], domain: Domain) -> Function:
    """The function for an adaptive solve: concrete, real, and with one output."""
    try:
        with blaming(name):
            function = Function(f, domain)
    except (TypeError, jax.errors.UnexpectedTracerError) as error:
        if "trace" not in str(error):
            raise
        raise TypeError(TRACED.format(name=name)) from error
    if function.shape or np.iscomplexobj(function(TRIAL_POINTS[:1, : len(domain)])):
        raise ValueError(
            f"{name} must give one real number for each point. Solve for each output, or for the "
            f"real and the imaginary part, on its own."
        )
    return function


def check_arguments(name: str, f: Callable[..., Any], domain: Domain) -> None:
    with blaming(name):
        domain_of(f, domain)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """The checks of a function call it f; say which one that is."""
    try:
        yield
    except (TypeError, ValueError) as error:
        error.add_note(f"This arose in the function that solve was given as {name}.")
        raise
