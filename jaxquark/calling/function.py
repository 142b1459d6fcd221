"""A user's callable, however it is written, as a vectorised function on the unit box."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquark._util.status import IF_NOT_FINITE
from jaxquark.calling.cache import Quantity, claim
from jaxquark.calling.calls import TRACED, Answer, Call, Style, TracedFunction, raised_at, written
from jaxquark.calling.dispatch import Dispatcher, Resources
from jaxquark.calling.workers import Failure, Portable, Workers
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.domain.box import MAX_AXES, as_domain
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.poly.quadrature import PRIMES
from jaxquark.poly.series import Points, Values

# Where a call on arrays is compared with calls on numbers: no symmetry, and no round numbers.
_STEPS = np.r_[0.7548776662, 0.5698402910, np.sqrt(PRIMES)]
TRIAL_POINTS = np.outer([1, 4, 2], _STEPS) % 1

FAR_OUT = 2.0 ** -np.array([30.0, 40, 50])  # distances from an infinite end, on the unit interval
GROWTH = 1.2  # from each of those to the next; a logarithm gains a little more
BAND_STEPS = 2.0 ** np.arange(-28, -12, 3)  # to the sides of a band in which f is not finite
SETTLED = 1e-14  # of its size: a function that changes less while x doubles is at its limit


class Trial(NamedTuple):
    call: Call
    singles: list[Answer]  # one point at a time, which defines what f means
    timed: Answer  # a call in the style that was found
    rounds: int  # how often f was asked for the points: two or three times


def try_styles(
    f: Callable[..., Any], x: Points, workers: Workers, may_overflow: bool = False
) -> Trial:
    """Call f on each point alone, and then on arrays, or under `vmap` if it is JAX code."""
    single, singles = _one_at_a_time(Call(f, Style.NUMBERS, may_overflow=may_overflow), x, workers)
    style = single.style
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
        ((_, answer),) = workers.run([partial(replace(single, style=tried).attempt, x)])
        rounds += 1
        if isinstance(answer, Failure) or not answer.values.ndim:
            continue
        readings = {tried: answer.values, Style.OUTPUTS_FIRST: np.moveaxis(answer.values, -1, 0)}
        for found, values in readings.items():
            if (found is tried or tried is Style.OUTPUTS_LAST) and _agree(values, expected, single):
                call = replace(
                    single, style=found, shape=shape, uses_jax=uses_jax or answer.uses_jax
                )
                return Trial(call, singles, answer._replace(values=values), rounds)
    return Trial(replace(single, shape=shape, uses_jax=uses_jax), singles, singles[-1], rounds)


def _one_at_a_time(first: Call, x: Points, workers: Workers) -> tuple[Call, list[Answer]]:
    """On numbers, or else on arrays of length 1. If all fails, the first exception is raised.

    JAX code that mixes in float32 arrays of its own may have consistent types only in 32-bit mode.
    """
    errors: list[tuple[Exception, np.ndarray]] = []
    for is_float32, style in product((False, True), (Style.NUMBERS, Style.SINGLE_ARRAYS)):
        if is_float32 and "float32" not in str(errors[0][0]):
            break
        call, answers = replace(first, style=style, is_float32=is_float32), {}
        for n, answer in workers.run([partial(call.attempt, p) for p in x[:, None]]):
            if isinstance(answer, Failure):
                errors.append((answer.error, x[n]))
                break
            answers[n] = answer
        else:
            return call, [answers[n] for n in range(len(x))]
    error, point = errors[0]
    if isinstance(error, jax.errors.UnexpectedTracerError):
        raise TracedFunction(TRACED)
    error.add_note(raised_at(point))
    raise error


def _agree(values: np.ndarray, expected: np.ndarray, call: Call) -> bool:
    slack = (1e-5 if call.is_float32 else 1e-9) * np.abs(expected[np.isfinite(expected)]).max(
        initial=0
    )
    return values.shape == expected.shape and np.allclose(values, expected, 0, slack, True)


def domain_of(f: Callable[..., Any], domain: Any, most: int = 2) -> Domain:
    """The checked domain, by default the unit box with an axis for each required argument.

    `most` is the number of axes that the verb can take.
    """
    if not callable(f):
        raise TypeError(
            f"f must be callable; got {type(f).__name__}. For data use fit_grid or fit_scattered."
        )
    accepted = argument_counts(f)
    if domain is None:
        if accepted is None or max(accepted.start, 1) not in accepted or accepted.start > most:
            counts = "one or two" if most == 2 else f"1 to {most}"
            raise ValueError(
                f"f must take {counts} variables. Fix any others with functools.partial, and "
                f"pass a domain if f's signature does not tell their number."
            )
        if accepted.start == 0 and len(accepted) > 2:
            raise ValueError(
                "f's signature does not tell how many variables it has: pass a domain."
            )
        domain = [(0, 1)] * max(accepted.start, 1)
    box = as_domain(domain, most)
    if accepted is not None and len(box) not in accepted:
        raise ValueError(
            f"The domain has {len(box)} side(s), but f needs {accepted.start} positional "
            f"argument(s). Pass (a, b) for f(x), and [(a, b), (c, d)] for f(x, y)."
        )
    return box


def argument_counts(f: Callable[..., Any]) -> range | None:
    if isinstance(f, np.ufunc):
        return range(f.nin, f.nin + 1)
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return None
    named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    unlimited = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return range(sum(p.default is p.empty for p in named), len(named) + 1 + MAX_AXES * unlimited)


def moved_aside(lines: Iterable[np.ndarray], domain: Domain) -> list[np.ndarray]:
    """Coordinates on the unit box, a few floats further inside and off any diagonal."""
    pairs = enumerate(zip(lines, domain), 2)
    return [t + floats * side.spacing * np.sign(0.51 - t) for floats, (t, side) in pairs]


class Function:
    """Calls f in float64, checks its values, flattens its outputs and counts its samples.

    The count is that of a run without workers or a cache, so that neither changes a result.
    `trial` holds the points of the unit box that f was tried on, and its values there, finite or
    not. `name` is that of its values in the cache.
    """

    may_hide = True  # whether it may have features that no sample has shown
    may_have_bands = False  # thin ones, in which it is not finite
    _confined: Callable[[Points], Points] = staticmethod(np.asarray)

    def __init__(
        self,
        f: Callable[..., Any],
        domain: Domain,
        resources: Resources | None = None,
        name: str = "values",
        confined: Callable[[Points], Points] = np.asarray,
    ) -> None:
        """`confined` moves points of the user's box to where f is defined."""
        self._confined = confined
        self.f, self.domain, self.resources = f, domain, resources or Resources()
        x = self.on_box(t := TRIAL_POINTS[:, : len(domain)])
        self._call, singles, timed, rounds = try_styles(
            Portable(f), x, self.resources.workers, bool(np.isinf(domain).any())
        )
        self.shape, self.samples = self._call.shape, rounds * len(x)
        quantity, quickest = (
            Quantity(name, len(domain), self.shape),
            min(s.seconds for s in singles),
        )
        self._dispatcher = Dispatcher(self._call, quantity, self.resources, timed, quickest)
        values = np.array([single.values.ravel() for single in singles])
        if cache := self.resources.cache:
            owner = self.resources.owner
            claim(cache, quantity, self._dispatcher.computed, domain, (x, values), owner)
            values = cache.values(quantity, x)
        self.trial: tuple[Points, Values] = t.copy(), values

    def __call__(self, t: Points) -> Values:
        x = self.on_box(t)
        values = self.at(x)
        if (failed := ~np.isfinite(values).all(axis=1)).any():  # perhaps only at that very point
            beside = self.at(self.on_box(np.stack(moved_aside(t[failed].T, self.domain), axis=1)))
            if (is_far := ~np.isfinite(beside).all(axis=1)).any() and np.isinf(self.domain).any():
                beside[is_far] = self._limits(t[failed][is_far], values)
            elif is_far.any() and self.may_have_bands:
                beside[is_far] = self._beside_bands(t[failed][is_far])
            if not np.isfinite(beside).all():
                worst = np.flatnonzero(failed)[np.argmin(np.isfinite(beside).all(axis=1))]
                raise ValueError(
                    f"{written(x[worst])} is {values[worst].reshape(self.shape)}, and f is not "
                    f"finite beside that point either. {IF_NOT_FINITE}"
                )
            values[failed] = beside
        return values

    def check_bounded(self) -> None:
        """Refuse an f that grows toward an infinite end, at least as fast as a logarithm."""
        for axis, end in np.argwhere(np.isinf(self.domain)):
            t = np.tile(self.trial[0][:1], (len(FAR_OUT), 1))
            t[:, axis] = abs(end - FAR_OUT)
            sizes = abs(self.at(x := self.on_box(t))).max(axis=1)
            if np.all(sizes[1:] > GROWTH * sizes[:-1]):
                raise ValueError(
                    f"f grows without bound: {written(x[-1])} has the size {sizes[-1]:.3g}. On an "
                    f"infinite axis it needs a finite limit. Include the factor that makes it "
                    f"decay, or cut the domain off."
                )

    @property
    def edges(self) -> list[np.ndarray]:
        """For each axis, the ends of the intervals between which it may jump."""
        return [side.edges for side in self.domain]

    def level_of(self, axis: int) -> int:
        """How often the user's side has been halved to give this one."""
        return 0

    def on_box(self, t: Points) -> Points:
        x = np.stack([side.from_unit(s) for side, s in zip(self.domain, t.T)], axis=1)
        return self._confined(x)

    def at(self, x: Points) -> Values:
        """The values at points of the user's box, finite or not."""
        self.samples += self._call.padded(len(x))
        if self._call.is_float32:
            x = x.clip(*np.transpose([side.inside(np.dtype(np.float32)) for side in self.domain]))
        return self._dispatcher.values(x)

    def _beside_bands(self, t: Points) -> Values:
        """The nearest finite values, if f has one on either side, or on both sides of a corner."""
        pairs = [[[1, 0], [-1, 0]], [[0, 1], [0, -1]], [[1, 0], [0, 1]]]
        steps = np.multiply.outer(BAND_STEPS, pairs).reshape(-1, 2, 2)
        points = (t[:, None, None] + steps * np.where(t < 0.5, 1, -1)[:, None, None]).clip(0, 1)
        values = self.at(self.on_box(points.reshape(-1, 2))).reshape(*points.shape[:3], -1)
        is_finite, rows = np.isfinite(values).all(axis=3), np.arange(len(t))
        nearest = values.reshape(len(t), -1, values.shape[3])[
            rows, is_finite.reshape(len(t), -1).argmax(1)
        ]
        return np.where(is_finite.all(axis=2).any(axis=1, keepdims=True), nearest, np.nan)

    def _limits(self, t: Points, others: Values) -> Values:
        """For points far out where f overflows: its limit, if it has reached that further in."""
        is_infinite = np.isinf(self.domain)
        ends, found = np.round(t), np.full((len(t), others.shape[1]), np.nan, others.dtype)
        is_far = np.where(ends == 0, *is_infinite.T)

        def inward(rows: np.ndarray) -> Values:
            """Halve the coordinates that are farthest out."""
            gaps = np.where(is_far[rows], np.maximum(abs(t - ends)[rows], FAR_OUT[-1]), np.inf)
            moves = (gaps < 2 * gaps.min(axis=1, keepdims=True)) & (gaps < 1 / 4)
            t[rows] = np.where(moves, abs(ends[rows] - 2 * gaps), t[rows])
            values = self.at(self.on_box(t[rows]))
            return np.where(moves.any(axis=1, keepdims=True), values, np.nan)

        for _ in range(MAX_LEVEL):
            if not len(rows := np.flatnonzero(~np.isfinite(found).all(axis=1))):
                break
            found[rows] = inward(rows)
        known = np.r_[others, self.trial[1], found]
        size = abs(known).max(axis=0, where=np.isfinite(known), initial=0)
        return np.where(abs(inward(np.arange(len(t))) - found) <= SETTLED * size, found, np.nan)


class KnownFunction(Function):
    """A function of the library's own, which takes points of the unit box and needs no trial."""

    may_hide = False

    def __init__(self, f: Callable[[Points], Values], domain: Domain, shape: tuple) -> None:
        self.f, self.domain, self.shape, self.samples = f, domain, shape, 0
        t = TRIAL_POINTS[:, : len(domain)]
        self.trial = t.copy(), f(t)

    def at(self, x: Points) -> Values:
        self.samples += len(x)
        return self.f(np.stack([s.to_unit(own).clip(0, 1) for s, own in zip(self.domain, x.T)], 1))


class FunctionOnBox(Function):
    """Another function on a part of its unit box, whose sides are powers of two.

    Its sides have the breaks of that part, and floats that lie as far apart as they do there.
    """

    def __init__(self, whole: Function, box: np.ndarray) -> None:
        self._whole, self._low, self._width = whole, box[:, 0], box[:, 1] - box[:, 0]
        self.may_hide = whole.may_hide
        self.shape, self.domain = whole.shape, tuple(map(_part_of, whole.domain, box))

    @property
    def samples(self) -> int:  # type: ignore[override]
        return self._whole.samples

    def __call__(self, t: Points) -> Values:
        return self._whole(self._low + self._width * t)

    def level_of(self, axis: int) -> int:
        return -round(np.log2(self._width[axis]))


def _part_of(side: AxisMap, ends: np.ndarray) -> AxisMap:
    if np.ptp(ends) == 1:
        return side
    knots = side.knots[(side.knots > ends[0]) & (side.knots < ends[1])]
    origin = np.ceil(abs(side.origin))
    part = AxisMap(*(origin + ends).tolist()).with_breaks(origin + knots)
    part.knots = (knots - ends[0]) / np.ptp(ends)  # the sum has rounded them
    return part
