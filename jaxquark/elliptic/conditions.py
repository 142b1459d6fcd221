"""Boundary conditions, and the sides that they belong to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax

from jaxquark.axis.map import Domain, Warp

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
