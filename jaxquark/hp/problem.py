"""What a traced build is asked for."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.numbers import count
from jaxquark._util.precision import ENABLE_X64, working_dtype
from jaxquark._util.status import Status
from jaxquark.axis.map import Domain
from jaxquark.fitting.settings import Settings
from jaxquark.formats.cells import DEGREE, MAX_CELLS
from jaxquark.sampling.traceable import Program, sample


class Capacity(NamedTuple):
    """The options that fix the shapes of a build, and so its compiled code."""

    domain: Domain
    cells: int
    level: int
    resolution: int

    @classmethod
    def checked(cls, settings: Settings, max_cells: Any, default: int) -> "Capacity":
        cells = count("max_cells", max_cells, default)
        if cells > MAX_CELLS:
            raise ValueError(
                f"max_cells may be at most {MAX_CELLS:,}; got {cells:,}. Split the domain, or use "
                f"approximate."
            )
        return cls(settings.domain, cells, settings.budget.limits.level, settings.resolution)

    def floats(self, program: Program) -> int:
        """The number of real coefficients of a result."""
        channels = math.prod(program.shape) * (1 + program.is_complex)
        return self.cells * (DEGREE + 1) ** len(self.domain) * channels

    def cause(self, needs_cells: bool) -> str:
        """Why a build has missed its tolerance, and the remedy."""
        if needs_cells:
            return (
                f"It needs more than max_cells={self.cells} cells. Raise max_cells or tol. A jump "
                f"or a kink along a curve, or noise, needs very many."
            )
        deep = Status.MAX_LEVEL.value.format(level=self.level)
        return f"{deep} Or call {ENABLE_X64} first." if working_dtype() == np.float32 else deep


class Aim(NamedTuple):
    """The options that may be traced. The error may be max(tol·‖f‖, atol)."""

    tol: Float[Any, ""]
    atol: Float[Any, ""]
    places: Float[Any, "places axes"]  # on the unit box

    @classmethod
    def of(cls, settings: Settings) -> "Aim":
        with np.errstate(over="ignore"):
            values = settings.budget.tol, settings.budget.atol, settings.places
            return cls(*(np.asarray(value, working_dtype()) for value in values))

    def allowed(self, size: Array) -> Array:
        return jnp.maximum(self.tol * size, self.atol)


class Problem(NamedTuple):
    f: Callable[..., Array]
    capacity: Capacity
    aim: Aim

    def sample(self, lines: list[Float[Array, "grids m"]]) -> Float[Array, "grids channels *m"]:
        """f on tensor grids of the unit box, in real channels; NaN wherever it is not finite."""
        points = tuple(side.from_unit(t) for side, t in zip(self.capacity.domain, lines))
        values = sample(self.f, points)
        values = values.reshape(-1, *values.shape[-1 - len(lines) :])
        if jnp.iscomplexobj(values):
            values = jnp.concatenate([values.real, values.imag])
        return jnp.where(jnp.isfinite(values), values, jnp.nan).swapaxes(0, 1)
