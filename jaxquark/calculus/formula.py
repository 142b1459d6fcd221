"""Formulas of results: their values, their kinks and poles, and the errors that the parts bring."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxquark._util.arrays import module_of, real_columns
from jaxquark._util.host import on_host
from jaxquark._util.precision import working_dtype
from jaxquark.calculus.refit import NOISE, Refit, RefitProblem, default_accuracy, refit
from jaxquark.calculus.uncertainty import Accuracy, Probes, Uncertainty, on_unit
from jaxquark.calling.calls import Call
from jaxquark.calling.dispatch import Resources
from jaxquark.calling.function import TRIAL_POINTS, KnownFunction, try_styles
from jaxquark.curves.curved_build import curves_of
from jaxquark.domain.axes import Domain, without_breaks
from jaxquark.domain.box import with_more_breaks
from jaxquark.domain.points import to_domain
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import Space, TrainSpace
from jaxquark.frame import DEFAULT_FRAME
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.pattern_search import climb

ROUNDINGS = 8  # of a part's values, which count as error
REACH = 10  # times a part's error: so far it is moved to where the formula is defined
SLOPE_STEPS = 8  # times the usual error of a slope: its jump, which a train has to bridge
BISECTIONS = 40
SEARCHES = 16  # for a root of a divisor


class Operand(NamedTuple):
    """A result or a derivative, as a part of a formula."""

    function: HostFunction
    uncertainty: Uncertainty
    outside: str

    @property
    def noise(self) -> float:
        """The share of its error that a fit need not follow. Slopes jump between leaves by that."""
        if not (any(self.function.orders) and self.function.space.is_local):
            return NOISE
        return 1 if isinstance(self.function.space, Space) else SLOPE_STEPS

    def errors(self, t: Points, values: Values) -> np.ndarray:
        """A column for each output."""
        return self.uncertainty(t) + ROUNDINGS * np.finfo(float).eps * abs(values)

    def errors_at(self, *x: Any) -> np.ndarray:
        """The same at points of the user's domain."""
        lines = map(on_unit, self.function.space.domain, np.broadcast_arrays(*x))
        return self.uncertainty(np.stack(list(lines), axis=1))


class Outer(NamedTuple):
    """The errors of g itself, as a function of the parts' values."""

    errors: Callable[..., np.ndarray]
    uncertainty: Uncertainty


def composed(
    g: Callable[..., Any],
    parts: Sequence[Operand],
    tol: float | None = None,
    is_smooth: bool = False,
    kinks: ArrayLike = (),
    outer: Outer | None = None,
) -> Refit:
    """A fit of g(*parts).

    A smooth g makes no breaks, and `kinks` are known ones. `outer` is for a g that is a result.
    """
    spaces = [part.function.space for part in parts]
    domain = common_domain(parts)
    if spaces[0].frame.enriched:
        domain = with_more_breaks(domain[0], np.array(kinks, float)), *domain[1:]
    with on_host():
        formula = Formula(g, parts, domain, outer)
    uncertainties = [part.uncertainty for part in parts]
    accuracies = [
        own.accuracy
        for own in (*uncertainties, outer and outer.uncertainty)
        if own and own.accuracy
    ]
    problem = RefitProblem(
        KnownFunction(formula, domain, formula.shape),
        formula.inherited,
        [part.function.meshes for part in parts],
        Accuracy.least(accuracies) if accuracies else default_accuracy(spaces),
        spaces[0].frame if len({space.frame for space in spaces}) == 1 else DEFAULT_FRAME,
        any(isinstance(space, TrainSpace) for space in spaces),
        is_smooth,
        uncertainties,
        max(part.noise for part in parts),
        has_steps=any(space.has_steps for space in spaces),
        curves=curves_of(spaces),
        may_store_logarithm=any(space.link for space in spaces),
    )
    fit, uncertainty = refit(problem, tol)
    is_partial = bool(outer and outer.uncertainty.is_partial)
    return Refit(fit, replace(uncertainty, is_partial=is_partial))


def common_domain(parts: Sequence[Operand]) -> Domain:
    """The domain of all parts, with the breaks of all."""
    first, *others = (part.function.space.domain for part in parts)
    for other in others:
        if without_breaks(other) != without_breaks(first):
            raise ValueError(
                f"The parts must have one domain; got {list(first)} and {list(other)}. Build them "
                f"alike, or move one: b = approximate(b, a.domain)."
            )
        first = tuple(with_more_breaks(a, np.array(b.breaks)) for a, b in zip(first, other))
    return first


class Formula:
    """g of the parts' values, as a function on the unit box."""

    def __init__(
        self, g: Callable[..., Any], parts: Sequence[Operand], domain: Domain, outer: Outer | None
    ) -> None:
        self._parts, self._domain, self._outer = parts, domain, outer
        values = self._values(TRIAL_POINTS[:, : len(domain)])
        kinds = [(part.function.shape, np.iscomplexobj(v)) for part, v in zip(parts, values)]
        self._call = _quickest_call(g, kinds, _joined(values))
        self.shape = self._call.shape

    def __call__(self, t: Points) -> Values:
        return self._defined(t, self._values(t))[0]

    def inherited(self, t: Points) -> np.ndarray:
        """The sum of the changes of g when each output of each part moves by its error."""
        centre, values = self._defined(t, self._values(t))
        total = np.zeros(centre.shape)
        if self._outer:
            total += self._outer.errors(*(own[:, 0] for own in values))
        for n, (part, own) in enumerate(zip(self._parts, values)):
            directions = (1, -1, 1j, -1j)[: 4 if own.imag.any() else 2]  # a + 0j keeps its branch
            for error, unit in zip(part.errors(t, own).T, np.eye(own.shape[1])):
                moved = (own + step * error[:, None] * unit for step in directions)
                changes = [
                    abs(self._of([*values[:n], v, *values[n + 1 :]]) - centre) for v in moved
                ]
                total += np.nan_to_num(changes, posinf=0).max(axis=0)
        return total

    def _values(self, t: Points) -> list[Values]:
        return [part.function(t) for part in self._parts]

    def _of(self, values: Sequence[Values]) -> Values:
        return self._call(_joined(values)).values

    def _defined(self, t: Points, values: list[Values]) -> tuple[Values, list[Values]]:
        """g, and its arguments. A part may leave g's domain by its error, and is moved back."""
        result = self._of(values)
        for n, sign in np.ndindex(len(values), 2):
            if len(failed := np.flatnonzero(~_is_finite(result))):
                some = [v[failed] for v in values]
                step = (1 - 2 * sign) * self._reach(n, t[failed], some[n])
                result[failed], values[n][failed] = self._nearest(some, n, step)
        if len(failed := np.flatnonzero(~_is_finite(result))):
            at = failed[len(failed) // 2]
            shown = (np.array2string(v[at].squeeze(), precision=3) for v in values)
            raise ValueError(
                f"The formula is {result[at].reshape(self.shape)} at "
                f"{_place(self._domain, t[at])}, for the arguments ({', '.join(shown)}). Keep them "
                f"where it is finite. For a root or a logarithm of negative values, add 0j first."
            )
        return result, values

    def _reach(self, n: int, t: Points, values: Values) -> np.ndarray:
        part, axes = self._parts[n], len(self._domain)
        share = 1e3 * np.finfo(working_dtype()).eps
        if not part.uncertainty.accuracy:
            share = max(share, default_accuracy().tolerance)
        errors = np.maximum(REACH * part.errors(t, values), part.uncertainty.at_worst(t))
        return errors + share * abs(part.function(lattice(64, axes))).max()

    def _nearest(self, values: list[Values], n: int, step: np.ndarray) -> tuple[Values, Values]:
        """By bisection, the first finite g along a step of one part, and that part's values."""

        def moved(share: np.ndarray) -> Values:
            return self._of([*values[:n], values[n] + share * step, *values[n + 1 :]])

        low, high = np.zeros((len(step), 1)), np.ones((len(step), 1))
        helps = _is_finite(moved(high))[:, None]
        for _ in range(BISECTIONS * helps.any()):
            is_finite = _is_finite(moved(middle := (low + high) / 2))[:, None]
            low, high = np.where(is_finite, low, middle), np.where(is_finite, middle, high)
        return moved(high * helps), values[n] + high * helps * step


def _is_finite(values: Values) -> np.ndarray:
    return np.isfinite(values).all(axis=1)


def _joined(values: Sequence[Values]) -> np.ndarray:
    return np.hstack(list(map(real_columns, values)))


def _quickest_call(g: Callable[..., Any], kinds: list, columns: np.ndarray) -> Call:
    """g means what it does at one point. On arrays the outputs may come first or last."""
    for place in (0, -1)[: 1 + any(shape for shape, _ in kinds)]:
        call = try_styles(partial(_on_columns, g, kinds, place), columns, Resources().workers).call
        if call.style.is_vectorised:
            break
    return call


def _on_columns(g: Callable[..., Any], kinds: list, place: int, *columns: Any) -> Any:
    """g of the parts' values, given a real number or array for each of their channels."""
    rest, arguments = iter(columns), []
    for shape, is_complex in kinds:
        count = range(math.prod(shape))
        outputs = [next(rest) + 1j * next(rest) if is_complex else next(rest) for _ in count]
        if not shape:
            arguments.append(outputs[0])
            continue
        points = np.shape(outputs[0])
        stacked = module_of(outputs[0]).stack(outputs, axis=place)
        arguments.append(stacked.reshape(points + shape if place else shape + points))
    return g(*arguments)


def check_divisor(part: Operand) -> None:
    """Refuse one that changes sign between breaks, or comes within its error of zero."""
    f, domain = part.function, part.function.space.domain
    with on_host():
        probes = Probes.on(domain, f.meshes)
        known = CheckPoints(probes.points, probes.extents, f(probes.points))
        is_local = f.space.link or f.space.is_local
        usual = 0 if is_local else probes.quantile(known.values, 0.5)
        floor = ROUNDINGS * np.finfo(working_dtype()).eps * usual + np.finfo(float).tiny
        step = np.array([side.margin for side in domain])  # the search keeps so far from the ends

        def smallness(t: Points, values: Values) -> np.ndarray:
            changes = np.minimum(*(abs(f((t + s).clip(0, 1)) - values) for s in (step, -step)))
            errors = part.uncertainty.at_worst(t) + floor + 2 * changes
            return (errors / (abs(values) + errors)).max(axis=1)

        starts = known.take(np.argsort(-smallness(known.points, known.values))[:SEARCHES])
        found = climb(f, smallness, starts, domain, 10**6)
        sizes = smallness(found.points, found.values)
    if sizes.max() >= 1 / 2 or _changes_sign(known.clear_of_breaks(domain), domain):
        raise ValueError(
            f"The divisor has a root, or cannot be told from zero, near "
            f"{_place(domain, found.points[sizes.argmax()])}, so the quotient has a pole. Shrink "
            f"the domain, or build the divisor with a smaller tol if it is only small. If the "
            f"dividend vanishes there too, approximate the quotient itself."
        )


def _changes_sign(known: CheckPoints, domain: Domain) -> bool:
    """Whether a real output has both signs in one box between breaks."""
    if np.iscomplexobj(known.values):
        return False
    segments = (np.searchsorted(side.knots, t) for side, t in zip(domain, known.points.T))
    boxes = np.unique(np.c_[*segments], axis=0, return_inverse=True)[1].ravel()
    signs = ([boxes[sign * own > 0] for sign in (1, -1)] for own in known.values.T)
    return any(len(reduce(np.intersect1d, pair)) for pair in signs)


def _place(domain: Domain, t: np.ndarray) -> str:
    place = ", ".join(f"{float(to_domain(side, s)):.6g}" for side, s in zip(domain, t))
    return f"({place})" if len(domain) > 1 else f"x = {place}"
