"""The checked statement of a problem: its coefficients and its data, none of them sampled yet."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquark._util.arrays import is_traced
from jaxquark._util.options import real
from jaxquark._util.precision import working_dtype
from jaxquark.calling.function import argument_counts
from jaxquark.domain.axes import AxisMap, Domain, Warp
from jaxquark.domain.norm import Measure, Measures
from jaxquark.elliptic.form import Form, Pair, slope, values
from jaxquark.frame.boundary import Ends

Side = tuple[int, int]  # the axis that is fixed there, and 0 or 1 for its lower or upper end
SIDES = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Neumann:
    """The condition n·(diffusion ∇u) = g on a side, where n is the outward normal.

    `g` is a number or a function of all variables: the heat that flows in, for each unit of
    length. `Neumann(0)` insulates the side.

    Example:
        >>> from jaxquark import solve
        >>> u = solve(0, (0, 1), diffusion=2, boundary={"left": 1, "right": Neumann(3)})
        >>> round(float(u(1.0)), 6)
        2.5
    """

    g: Any = 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Robin:
    """The condition alpha·u + n·(diffusion ∇u) = g on a side, where n is the outward normal.

    Both are numbers or functions of all variables. Cooling by air of temperature T, with the heat
    transfer coefficient h, is `Robin(h, h * T)`.

    Example:
        >>> from jaxquark import solve
        >>> round(float(solve(1, (0, 1), boundary=Robin(5, 5 * 20))(0.0)), 6)
        20.1
    """

    alpha: Any
    g: Any = 0


def by_side(boundary: Any, domain: Domain) -> dict[Side, tuple[str, Any]]:
    """Check a user's `boundary`, and give each side that is not periodic its name and condition."""
    present = {name: side for name, side in SIDES.items() if side[0] < len(domain)}
    sides = {name: side for name, side in present.items() if domain[side[0]].warp is not Warp.WRAP}
    if not isinstance(boundary, Mapping):
        if not sides and not (isinstance(boundary, int | float) and boundary == 0):
            raise ValueError("A domain whose axes are all periodic has no boundary. Leave it out.")
        return dict.fromkeys(sides.values(), ("boundary", boundary))
    for name in boundary.keys() - sides.keys():
        reason = "its axis is periodic" if name in present else f"its sides are {list(sides)}"
        raise ValueError(f"The domain has no side {name!r}: {reason}. Remove it from boundary.")
    return {side: (f"boundary[{name!r}]", boundary.get(name, 0)) for name, side in sides.items()}


def default_domain(rhs: Any, diffusion: Any, convection: Any, reaction: Any, boundary: Any) -> Any:
    """That of a result among the data, or the unit box with as many axes as any of them shows."""
    counts = [len(given) for given in (diffusion, convection) if _is_sequence(given)]
    if isinstance(boundary, Mapping):
        counts += [SIDES[name][0] + 1 for name in boundary.keys() & SIDES.keys()]
    data = rhs, diffusion, convection, reaction, boundary
    for f in filter(callable, jax.tree.leaves(data, is_leaf=callable)):
        if own := getattr(f, "on_grid", None) and getattr(f, "domain", None):
            return own
        if accepted := argument_counts(f):
            counts.append(accepted.start)
    return [(0, 1)] * int(np.clip(max(counts, default=1), 1, 2))


@dataclass(frozen=True, eq=False)
class Datum:
    """A number, which may be traced, or a function of all variables; on the box or on one side."""

    name: str
    value: Any
    side: Side | None = None

    @classmethod
    def checked(cls, name: str, value: Any, side: Side | None = None) -> "Datum":
        if value is Neumann or value is Robin:
            raise TypeError(f"{name} must be a condition with its data, such as Neumann(0).")
        is_number = is_traced(value) and np.shape(value) == () and not np.iscomplexobj(value)
        return cls(name, value if callable(value) or is_number else real(name, value), side)

    @property
    def is_zero(self) -> bool:
        return isinstance(self.value, float) and self.value == 0

    def variables(self, axes: int) -> list[int]:
        """The axes along which it can vary."""
        return [axis for axis in range(axes) if not self.side or axis != self.side[0]]

    def shape(self, lines: Sequence[np.ndarray]) -> tuple[int, ...]:
        """That of its values on a tensor grid, with 1 along the axis that a side fixes."""
        variables = self.variables(len(lines))
        return *(len(t) if n in variables else 1 for n, t in enumerate(lines)), 1

    def measures(self, axes: int) -> Measures:
        """The field that it multiplies as a load or as alpha: the values, or the traces."""
        return Measure.ENDS.along(self.side[0], axes) if self.side else values(axes)

    def point(self, domain: Domain, *free: Any) -> list[Any]:
        """All coordinates, given those that vary. At the end of an interval one gives the shape."""
        if not self.side:
            return list(free)
        (axis, end), (s,) = self.side, free
        return [side[end] + 0 * s if n == axis else s for n, side in enumerate(domain)]


# The values of a datum on a tensor grid of the unit box, in an array that broadcasts against it.
Evaluate = Callable[[Datum, Sequence[np.ndarray]], Any]


class Ramp(NamedTuple):
    """What makes the Dirichlet data of a side continuous at a jump, on its unit interval."""

    side: Side
    place: float
    below: Any  # what is added just below the place
    above: Any

    def __call__(self, t: np.ndarray, along: AxisMap) -> Any:
        offsets = t - self.place
        if along.warp is Warp.WRAP:
            offsets = np.where(
                t == self.place + 1, -np.finfo(float).tiny, (offsets + 0.5) % 1 - 0.5
            )
        decay = np.exp(-abs(offsets) / ramp_width())
        return self.below * (decay * (offsets < 0)) + self.above * (decay * (offsets >= 0))


def ramp_width() -> float:
    """At a distance r from the jump it changes u by (width / r)² times the jump."""
    return 2.0 ** (-20 if working_dtype() == np.float64 else -14)


class Equation(NamedTuple):
    """The weak form, by the derivatives of the test and of the trial function, and the data."""

    domain: Domain
    coefficients: list[tuple[Pair, Datum]]
    loads: list[Datum]  # rhs, and then the fluxes through sides
    dirichlet: dict[Side, Datum]
    ramps: tuple[Ramp, ...] = ()

    @classmethod
    def checked(
        cls, domain: Domain, rhs: Any, diffusion: Any, convection: Any, reaction: Any, boundary: Any
    ) -> "Equation":
        axes = len(domain)
        coefficients = _diffusion(diffusion, axes) + _convection(convection, axes)
        coefficients.append(((values(axes),) * 2, Datum.checked("reaction", reaction)))
        loads, dirichlet = [Datum.checked("rhs", rhs)], {}
        for side, (name, condition) in by_side(boundary, domain).items():
            if isinstance(condition, Robin):
                alpha = Datum.checked(f"alpha of {name}", condition.alpha, side)
                coefficients.append(((alpha.measures(axes),) * 2, alpha))
            if not isinstance(condition, Neumann | Robin):
                dirichlet[side] = Datum.checked(name, condition, side)
            elif not (flux := Datum.checked(f"g of {name}", condition.g, side)).is_zero:
                loads.append(flux)
        return cls(domain, [(p, c) for p, c in coefficients if not c.is_zero], loads, dirichlet)

    @property
    def given_ends(self) -> tuple[Ends, ...]:
        """For each axis, whether its two ends have Dirichlet data."""
        sides = self.dirichlet
        return tuple(((n, 0) in sides, (n, 1) in sides) for n in range(len(self.domain)))

    def form(self, evaluate: Evaluate, lines: Sequence[np.ndarray]) -> Form:
        """The bilinear form on the unit box, with its coefficients on a tensor grid."""
        axes = len(self.domain)
        diagonal = [values(axes), *(slope(axis, axes) for axis in range(axes))]
        total: dict[Pair, Any] = {(m, m): np.zeros((1,) * (axes + 1)) for m in diagonal}
        sampled: dict[Datum, Any] = {}
        for pair, datum in self.coefficients:
            if datum not in sampled:
                sampled[datum] = self.on_its_side(datum, evaluate(datum, lines))
            array = sampled[datum]
            for measures in pair:
                for side, measure in zip(self.domain, measures):
                    array = array / side.width if measure is Measure.SLOPES else array
            total[pair] = total[pair] + array if pair in total else array
        return Form(total)

    def side_values(self, evaluate: Evaluate, lines: Sequence[np.ndarray]) -> list[Any]:
        """For each axis, the Dirichlet data at its ends, as two columns; 0 where there are none."""
        sides = []
        for axis, line in enumerate(lines[::-1] if len(lines) > 1 else [np.zeros(1)]):
            pair: Any = np.zeros((len(line), 2))
            for end, mask in enumerate(np.eye(2)):
                if datum := self.dirichlet.get((axis, end)):
                    found = evaluate(datum, lines).reshape(-1)
                    for ramp in (own for own in self.ramps if own.side == (axis, end)):
                        found = found + ramp(line, self.domain[1 - axis])
                    pair = pair + found[:, None] * mask[None]
            sides.append(pair)
        return sides

    def with_ramps(self, evaluate: Evaluate, domain: Domain) -> "Equation":
        """With Dirichlet data that are continuous at the corners, the seams and these breaks.

        No solution with a jump has finite energy. In a corner the side with the larger value takes
        the ramp, so that one that is zero stays so.
        """
        if len(domain) == 1:
            return self
        ramps, sides = [], self.side_values(evaluate, [np.arange(2.0)] * 2)
        for right, top in np.ndindex(2, 2):
            if {(0, right), (1, top)} <= self.dirichlet.keys():
                upright, level = sides[0][top, right], sides[1][right, top]
                step = (level - upright) * (abs(upright) > abs(level))
                ramps.append(Ramp((0, right), top, step, step))
                ramps.append(Ramp((1, top), right, *[step + upright - level] * 2))
        for side, datum in self.dirichlet.items():
            along = domain[1 - side[0]]
            for place in np.union1d(along.knots, [0.0] * (along.warp is Warp.WRAP)).tolist():
                if callable(datum.value):
                    t = np.array([np.nextafter(place or 1, 0), place])
                    below, above = evaluate(datum, [t, t]).ravel()
                    ramps.append(Ramp(side, place, (above - below) / 2, (below - above) / 2))
        return self._replace(ramps=tuple(ramps))

    def on_its_side(self, datum: Datum, array: Any) -> Any:
        """For a datum on a side: its values at both ends of that axis, for each unit of volume."""
        if not datum.side:
            return array
        axis, end = datum.side
        shape = [2 if n == axis else 1 for n in range(array.ndim)]
        return array * np.eye(2, dtype=array.dtype)[end].reshape(shape) / self.domain[axis].width


def check_elliptic(form: Form, domain: Domain, lines: Sequence[np.ndarray]) -> None:
    """Refuse a diffusion that is not positive definite at all points of a grid."""
    if not np.all(is_elliptic := np.asarray(form.is_elliptic())):
        at = np.unravel_index(is_elliptic.argmin(), is_elliptic.shape)
        place = [side.point(t[n]) for side, t, n in zip(domain, lines, at)]
        raise not_elliptic(place if is_elliptic.size > 1 else ())


def not_elliptic(place: Any) -> ValueError:
    numbers = ", ".join(f"{x:.6g}" for x in place)
    where = ("anywhere", f"at x = {numbers}", f"at ({numbers})")[len(place)]
    return ValueError(
        f"diffusion is not positive definite {where}, so the problem is not elliptic. Mind the "
        f"sign: the equation is -∇·(diffusion ∇u) + convection·∇u + reaction·u = rhs."
    )


def _diffusion(given: Any, axes: int) -> list[tuple[Pair, Datum]]:
    if not _is_sequence(given):
        datum = Datum.checked("diffusion", given)
        return [((slope(axis, axes),) * 2, datum) for axis in range(axes)]
    if len(given) != axes or not all(_is_sequence(row) and len(row) == axes for row in given):
        raise ValueError(
            f"diffusion must be a number, a function, or a {axes}×{axes} matrix of those; got "
            f"{len(given)} entries. In two variables, one value for each axis is [[a, 0], [0, b]]. "
            f"For values on a grid, pass their fit_grid."
        )
    return [
        ((slope(m, axes), slope(n, axes)), Datum.checked(f"diffusion[{m}][{n}]", given[m][n]))
        for m, n in np.ndindex(axes, axes)
    ]


def _convection(given: Any, axes: int) -> list[tuple[Pair, Datum]]:
    if given is None or (not _is_sequence(given) and Datum.checked("convection", given).is_zero):
        return []
    entries = given if _is_sequence(given) else [given]
    if len(entries) != axes:
        raise ValueError(
            f"convection must have one number or function for each of the {axes} axes, as in "
            f"{(1.0, 0.0)[:axes]}; got {given!r}."
        )
    names = ["convection"] if axes == 1 else ["convection[0]", "convection[1]"]
    return [
        ((values(axes), slope(axis, axes)), Datum.checked(name, entries[axis]))
        for axis, name in enumerate(names)
    ]


def _is_sequence(given: Any) -> bool:
    return isinstance(given, list | tuple) or (not callable(given) and np.ndim(given) > 0)
