"""The differential operator on the unit box, and its energy norm."""

from typing import Any, NamedTuple

import numpy as np

from jaxquark.axis.map import Domain
from jaxquark.elliptic.data import as_number, is_traced
from jaxquark.fitting.norm import Norm, Weighted

MARGIN = 1e-6  # the least relative distance from resonance; nearer, rounding errors take over


class Operator(NamedTuple):
    """The operator scale · (mass - Σ stiffness[n] ∂²/∂t[n]²). The numbers may be traced."""

    scale: Any
    stiffness: tuple[Any, ...]
    mass: Any

    @classmethod
    def checked(cls, domain: Domain, diffusion: Any, reaction: Any) -> "Operator":
        diffusion, reaction = _constant("diffusion", diffusion), _constant("reaction", reaction)
        if not is_traced(diffusion) and diffusion <= 0:
            raise ValueError(
                f"diffusion must be positive, or the problem is not elliptic; got {diffusion}. "
                f"Mind the sign: the equation is -diffusion·Δu + reaction·u = rhs."
            )
        stiffness = [diffusion / side.width / side.width for side in domain]
        scale = sum(stiffness) + abs(reaction)
        operator = cls(scale, tuple(s / scale for s in stiffness), reaction / scale)
        if not is_traced(operator) and not operator.coercivity > MARGIN:
            raise ValueError(
                f"reaction must be above {-(np.pi**2) * sum(stiffness):.6g} for this diffusion and "
                f"domain; got {reaction}. From there down the problem is one of waves: it is not "
                f"coercive, has no energy norm, and may have no solution. Check the signs."
            )
        return operator

    @property
    def coercivity(self) -> Any:
        """The share of the lowest eigenvalue that a negative reaction leaves."""
        return 1 + (self.mass < 0) * self.mass / (np.pi**2 * sum(self.stiffness))

    def form(self) -> Weighted:
        """The parts of the bilinear form. The first is that of the reaction."""
        return Norm("form", self.mass, self.stiffness).parts(len(self.stiffness))

    def energy(self) -> Norm:
        """The norm of errors: the form, but without a negative reaction."""
        return Norm("energy", abs(self.mass) / 2 + self.mass / 2, self.stiffness)


def _constant(name: str, value: Any) -> Any:
    if callable(value):
        raise TypeError(f"{name} must be a number; variable coefficients are not supported.")
    return as_number(name, value)
