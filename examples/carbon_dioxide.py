"""A table of CO₂'s density from CoolProp, and the pressure down a well by diffrax through it.

The density jumps along the saturation curve, which ends at the critical point. CoolProp refuses a
thin band around that curve. The table finds it, and the well crosses it.
"""

import CoolProp
import diffrax
import jax
import numpy as np
import scipy.integrate
from jax import Array
from jax.typing import ArrayLike

import jaxquark as jq
from examples.checks import check

BOX = [(230, 350), (1e6, 1e7)]  # kelvins and pascals
SURFACE, WARMING, DEPTH, GRAVITY = 280, 0.005, 600, 9.81  # K, K/m, m and m/s²
STATE = CoolProp.AbstractState("HEOS", "CO2")


def density(temperature: float, pressure: float, state: CoolProp.AbstractState = STATE) -> float:
    try:
        state.update(CoolProp.PT_INPUTS, pressure, temperature)
    except ValueError:
        return np.nan
    return state.rhomass()


@jax.jit
def at_bottom(table: jq.Approximant, at_top: ArrayLike) -> Array:
    """The hydrostatic pressure."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda depth, p, _: GRAVITY * table(SURFACE + WARMING * depth, p)),
        diffrax.Tsit5(),
        t0=0,
        t1=DEPTH,
        dt0=1.0,
        y0=at_top,
        stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=0),
    )
    return solution.ys[-1]


def by_coolprop(at_top: float) -> float:
    def slope(depth: float, p: np.ndarray) -> float:
        beside = density(SURFACE + WARMING * depth, p[0] * (1 + 3e-6))
        return GRAVITY * np.nan_to_num(density(SURFACE + WARMING * depth, p[0]), nan=beside)

    return scipy.integrate.solve_ivp(slope, (0, DEPTH), [at_top], rtol=1e-10).y[0, -1]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = jq.approximate(np.vectorize(density, otypes=[float]), BOX)
    print(table)
    check("gas at 280 K", table(280, 4.16e6), density(280, 4.16e6), 1e-6)
    check("liquid at 280 K", table(280, 4.17e6), density(280, 4.17e6), 1e-6)
    check("gas over liquid", at_bottom(table, 4.1e6), by_coolprop(4.1e6), 1e-4)
    slope = (by_coolprop(4.21e6) - by_coolprop(4.19e6)) / 2e4
    check("sensitivity, all liquid", jax.grad(at_bottom, 1)(table, 4.2e6), slope, 1e-4)


if __name__ == "__main__":
    main()
