"""What a fit has found out about its result, and how the user is told of a miss."""

import warnings
from dataclasses import dataclass
from typing import Any

from jaxquark._util.status import GAVE_UP, ConvergenceWarning, Limits, Status
from jaxquark.domain.norm import Norm


@dataclass(frozen=True)
class Outcome:
    """The diagnostics of a result. What is not known is None."""

    error: float | None = None  # relative, in `norm`
    max_error: float | None = None
    converged: bool | None = None
    samples: int | None = None
    norm: Norm | None = None
    tolerance: float | None = None  # relative
    status: Status | None = None  # the cause, if the tolerance was missed
    tree: Any = None  # the one that chose the terms, if one did
    place: tuple[float, ...] | None = None  # of the largest error, in a pointwise norm
    costly_axes: tuple[int, ...] = ()  # of a train
    floor: Any = None  # the least size of each output, in the local norm
    uncertainty: Any = None  # from place to place, if it comes from other results

    def warn(self, limits: Limits | None, stacklevel: int) -> None:
        """Warn if the tolerance was missed. `stacklevel` counts from the caller."""
        if self.status is None or self.error is None:
            return
        message = f"The relative error is {self.error:.1e}, above the {self.tolerance:.1e} asked "
        message += f"for. {self.status.message(limits)}"
        if self.costly_axes and self.status in (*GAVE_UP, Status.MAX_TERMS):
            *others, last = map(str, self.costly_axes)
            axes = f"axes {', '.join(others)} and {last}" if others else f"axis {last}"
            message += f" Most of the work went to {axes}, counted from 0."
        if self.place is not None:
            place = ", ".join(f"{x:.6g}" for x in self.place)
            message += f" The place is {f'({place})' if len(self.place) > 1 else f'x = {place}'}."
        if self.error > 0.5 and self.status in GAVE_UP:
            message += " If f is zero but for rounding, pass atol."
        warnings.warn(message, ConvergenceWarning, stacklevel + 1)
