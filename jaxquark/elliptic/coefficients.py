"""The user's coefficients and data as checked functions, and the breaks that are found in them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxquark._util.arrays import is_traced, tensor_grid
from jaxquark.calling.calls import TracedFunction
from jaxquark.calling.function import TRIAL_POINTS, Function, domain_of
from jaxquark.domain.axes import AxisMap, Domain, Warp
from jaxquark.domain.box import MAX_BREAKS, with_more_breaks
from jaxquark.elliptic.equation import Datum
from jaxquark.fitting.settings import Settings

TRACED = (
    "{name} depends on a traced value, but choosing terms cannot be traced. Solve once outside "
    "jit, vmap and grad, and pass that solution inside as solve(..., terms=u)."
)


class Data:
    """A call gives the values of a datum on a tensor grid. `domain` collects the breaks of all."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.domain = settings, settings.domain
        self._functions: dict[Datum, Function] = {}

    def __call__(self, datum: Datum, lines: Sequence[np.ndarray]) -> np.ndarray:
        if not callable(datum.value) and not is_traced(datum.value):
            return np.full((1,) * (len(lines) + 1), datum.value)
        points = tensor_grid([lines[n] for n in datum.variables(len(lines))] or [np.full(1, 0.5)])
        function = self.function(datum)
        with blaming(datum):
            return function(points).reshape(datum.shape(lines))

    def function(self, datum: Datum) -> Function:
        """The datum in the variables that it depends on, with the breaks that are known so far."""
        if datum not in self._functions:
            self._functions[datum] = self._checked(datum)
        return self._functions[datum]

    def settings_for(self, datum: Datum) -> Settings:
        """The options for sampling it, which on a side are those of one variable."""
        if not datum.side:
            return self.settings
        own = Settings.checked(self.function(datum).domain)
        places = self.settings.places[:, datum.variables(len(self.domain)) or [0]]
        budget = replace(self.settings.budget, limits=own.budget.limits)
        return replace(own, places=places, budget=budget, finds_breaks=self.settings.finds_breaks)

    def adopt_breaks(self, datum: Datum, most: int = MAX_BREAKS) -> None:
        """Add those that sampling has found, on each axis that gains at most so many."""
        domain = list(self.domain)
        for axis, own in zip(datum.variables(len(domain)), self.function(datum).domain):
            if len(set(own.breaks) - set(domain[axis].breaks)) <= most:
                domain[axis] = with_more_breaks(domain[axis], np.array(own.breaks))
        self.domain = tuple(domain)

    @property
    def cut_domain(self) -> tuple[AxisMap, ...]:
        """The domain of the result. Only an interval has elements with a kink and no jump."""
        return tuple(
            with_more_breaks(side, np.array([side.low]))
            if side.warp is Warp.WRAP and side.breaks
            else side
            for side in self.domain
        )

    def _checked(self, datum: Datum) -> Function:
        if is_traced(datum.value):
            raise TypeError(TRACED.format(name=datum.name))
        own = tuple(self.domain[n] for n in datum.variables(len(self.domain))) or (AxisMap(0, 1),)
        f = datum.value if callable(datum.value) else lambda *point: datum.value + 0 * point[0]
        try:
            with blaming(datum):
                _check_arguments(datum, f, self.settings.domain)
                on_side = lambda s: f(*datum.point(self.domain, s))  # noqa: E731
                function = Function(on_side if datum.side else f, own)
        except (TracedFunction, jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError) as error:
            raise TypeError(TRACED.format(name=datum.name)) from error
        function.may_hide = callable(datum.value)
        if function.shape or np.iscomplexobj(function(TRIAL_POINTS[:1, : len(own)])):
            raise ValueError(
                f"{datum.name} must give one real number for each point. A matrix or a vector is a "
                f"list of such functions. Solve for each output of rhs or boundary, or for the "
                f"real and the imaginary part, on its own."
            )
        return function


def _check_arguments(datum: Datum, f: Callable[..., Any], domain: Domain) -> None:
    try:
        domain_of(f, domain)
    except ValueError:
        raise ValueError(
            f"The function given as {datum.name} must take {('x', 'x and y')[len(domain) - 1]}, "
            f"as all do on this domain, even on a side."
        ) from None


@contextmanager
def blaming(datum: Datum) -> Iterator[None]:
    """The checks of a function call it f; say which one that is."""
    try:
        yield
    except (TypeError, ValueError) as error:
        side = (
            datum.side
            and f", on the {('lower', 'upper')[datum.side[1]]} side in {'xy'[datum.side[0]]}"
        )
        error.add_note(f"This arose in the function that was given as {datum.name}{side or ''}.")
        raise
