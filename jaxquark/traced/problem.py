"""What a traced build is asked for."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import check_memory
from jaxquark._util.options import count
from jaxquark._util.precision import ENABLE_X64, working_dtype
from jaxquark._util.status import Status
from jaxquark.calling.tracing import Program, sample
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.domain.norm import L2, Norm
from jaxquark.domain.points import to_domain
from jaxquark.fitting.settings import Settings
from jaxquark.formats.partition import DEGREE, MAX_CELLS, NORMS
from jaxquark.sampling.interpolants import Blocks

CELLS_PER_SPLIT = 32  # a step makes or undoes at most one split for so many of the capacity
COPIES = 8  # of a result's coefficients that a build holds at a time


def largest_value() -> float:
    """The largest that f may be, so that sums over points and cells have reciprocals."""
    return float(np.finfo(working_dtype()).max) / 2**16


class Worst(NamedTuple):
    """Where a build in a pointwise norm has its largest error."""

    place: Float[Any, " axes"]  # on the unit box
    is_root: Any  # whether only `atol` allows an error there


class Capacity(NamedTuple):
    """The options that fix the shapes of a build, and so its compiled code."""

    domain: Domain
    cells: int
    level: int
    resolution: int
    norm: Norm = L2
    breaks: tuple[int, ...] = (0, 0)  # their number along each axis
    warm_resolution: int = 0  # of the first look, if a build begins from an earlier result

    @classmethod
    def checked(cls, settings: Settings, max_cells: Any, default: int) -> "Capacity":
        most = count("max_cells", max_cells, default)
        if most > MAX_CELLS:
            raise ValueError(
                f"max_cells may be at most {MAX_CELLS:,}; got {most:,}. Split the domain, or use "
                f"approximate."
            )
        if settings.norm.name not in NORMS:
            raise ValueError(
                f"Polynomials on cells are not continuous, so they have no {settings.norm.name} "
                f"norm. Use one of {NORMS}, or approximate."
            )
        level = settings.budget.limits.level
        return cls(settings.domain, most, level, settings.resolution, settings.norm)

    @property
    def coordinates(self) -> Domain:
        """The box of the program's variables. An axis with breaks has its reference variable."""
        return tuple(AxisMap(0.0, 1.0) if n else side for side, n in zip(self.domain, self.breaks))

    @property
    def segments(self) -> int:
        return math.prod(count + 1 for count in self.breaks)

    @property
    def batch(self) -> int:
        """The splits that a step takes at a time."""
        return -(-self.cells // CELLS_PER_SPLIT)

    def floats(self, program: Program) -> int:
        """The number of real coefficients of a result."""
        return self.cells * (DEGREE + 1) ** len(self.domain) * program.channels

    def check_memory(self, program: Program) -> None:
        task = f"A build with {self.cells} cells and outputs of shape {program.shape}"
        check_memory(COPIES * self.floats(program), task, "Lower max_cells, or pass fewer outputs.")

    def cause(self, is_full: bool, worst: Worst | None) -> str:
        """Why a build has missed its tolerance, and the remedy."""
        is_root = worst is not None and worst.is_root
        if is_full:
            cause = (
                f"It needs more than max_cells={self.cells} cells. Raise max_cells or tol. A jump "
                f"or a kink along a curve, or noise, needs very many."
            )
            cause += f" {Status.ROOT.value}" if is_root else ""
        elif is_root:
            cause = Status.ROOT.value
        else:
            cause = Status.MAX_LEVEL.value.format(level=self.level)
            cause += " If its values are near the smallest floats, scale them."
            if self.norm.has_floor:
                cause += " Name a jump in breaks. A sharp cusp converges with norm='L2'."
        if working_dtype() == np.float32:
            cause += f" If rounding to 32 bits is in the way, call {ENABLE_X64} first."
        if worst is None:
            return cause
        place = ", ".join(
            f"{to_domain(side, np.array(t, float)):.6g}"
            for side, t in zip(self.domain, worst.place)
        )
        return f"{cause} The place is {f'({place})' if len(self.domain) > 1 else f'x = {place}'}."


class TracedAim(NamedTuple):
    """The options that may be traced. The error may be max(tol·‖f‖, atol)."""

    tol: Float[Any, ""]
    atol: Float[Any, ""]
    places: Float[Any, "places axes"]  # on the unit box
    segments: Any = ()  # with breaks, the `Slopes` of each axis

    @classmethod
    def of(cls, settings: Settings) -> "TracedAim":
        values = settings.budget.tol, settings.budget.atol, settings.places
        with np.errstate(over="ignore"):
            return cls(*(np.asarray(value, working_dtype()) for value in values))

    def allowed(self, size: Array) -> Array:
        return jnp.minimum(jnp.maximum(self.tol * size, self.atol), largest_value())


class TracedProblem(NamedTuple):
    """A function on the unit box with real channels, and the options of its build."""

    program: Program
    arguments: list  # of the program, before the point
    capacity: Capacity
    aim: TracedAim

    @property
    def norm(self) -> Norm:
        return self.capacity.norm

    @property
    def groups(self) -> int:
        """The number of sets of channels that each have a tolerance of their own."""
        return math.prod(self.program.shape) if self.norm.is_by_output else 1

    def allowed(self, size: Array) -> Array:
        """The error that f of this size may have. In a pointwise norm errors are shares of it."""
        return jnp.ones_like(size) if self.norm.is_pointwise else self.aim.allowed(size)

    def sample(self, lines: list[Float[Array, "grids m"]]) -> Float[Array, "grids channels *m"]:
        """The values on tensor grids of the unit box, which are kept off its boundary.

        In L2 they are weighted, so that the norm in the reference variables of any breaks is f's.
        """
        values = self.at([side.from_unit(t) for side, t in zip(self.capacity.coordinates, lines)])
        for axis, (own, u) in enumerate(
            zip(() if self.norm.is_pointwise else self.aim.segments, lines)
        ):
            others = [n for n in range(1, values.ndim) if n != axis + 2]
            values *= jnp.expand_dims(own.at(u) ** 0.5, others)
        return values

    def at(self, lines: list[Float[Array, "grids m"]]) -> Float[Array, "grids channels *m"]:
        """The values on grids in f's variables; NaN wherever they are too large or not finite."""
        values = sample(partial(self.program, self.arguments), tuple(lines))
        values = values.reshape(math.prod(self.program.shape), *values.shape[-1 - len(lines) :])
        if self.program.is_complex:
            values = jnp.concatenate([values.real, values.imag])
        return jnp.where(abs(values) <= largest_value(), values, jnp.nan).swapaxes(0, 1)

    def at_points(self, points: Float[Array, "*m axes"]) -> Float[Array, "*m channels"]:
        """The values at scattered points of the unit box, without weights."""
        lines = points.reshape(-1, points.shape[-1]).T[..., None]
        values = self.at([side.from_unit(t) for side, t in zip(self.capacity.coordinates, lines)])
        return values.reshape(*points.shape[:-1], -1)

    def as_outputs(self, channels: Blocks) -> Array:
        """Coefficients with f's own outputs in place of the channels."""
        if self.program.is_complex:
            channels = jax.lax.complex(*jnp.split(channels, 2, axis=-1))
        return channels.reshape(*channels.shape[:-1], *self.program.shape)
