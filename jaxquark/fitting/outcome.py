"""What a fit has found out about its result."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Outcome:
    """The diagnostics of an approximant. What is not known is None."""

    error: float | None = None
    max_error: float | None = None
    converged: bool | None = None
    samples: int | None = None
    tree: Any = None
