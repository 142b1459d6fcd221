"""A table of option prices: fit it once, check its greeks, and calibrate a model through it.

Black and Scholes's formula stands in for a slow pricer, so that every number can be checked. The
price has a kink at the strike at expiry, around which the table gets its patches.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.special import ndtr

import jaxquark as jq
from examples.checks import check

STRIKE = 100
DOMAIN = [(50, 200), (0, 1), (0.1, 0.5), (0, 0.1)]  # spot, expiry, volatility and rate


def d1(spot: ArrayLike, expiry: ArrayLike, volatility: ArrayLike, rate: ArrayLike) -> np.ndarray:
    drift = np.log(spot / STRIKE) + (rate + volatility**2 / 2) * expiry
    return drift / (volatility * np.sqrt(expiry))


def call(spot: ArrayLike, expiry: ArrayLike, volatility: ArrayLike, rate: ArrayLike) -> np.ndarray:
    """In NumPy and SciPy: the pricer itself need not be differentiable by JAX."""
    d, discounted = d1(spot, expiry, volatility, rate), STRIKE * np.exp(-rate * expiry)
    return spot * ndtr(d) - discounted * ndtr(d - volatility * np.sqrt(expiry))


@jax.jit
def greeks(table: jq.TensorTrain, *contract: ArrayLike) -> dict[str, Array]:
    price, (delta, by_expiry, vega, rho) = jax.value_and_grad(table, (0, 1, 2, 3))(*contract)
    gamma = table.derivative(2, 0, 0, 0)(*contract)
    names = "price", "delta", "gamma", "theta", "vega", "rho"
    return dict(zip(names, (price, delta, gamma, -by_expiry, vega, rho)))


def check_greeks(table: jq.TensorTrain, *contract: float) -> None:
    spot, expiry, volatility, rate = contract
    d, price, found = d1(*contract), call(*contract), greeks(table, *contract)
    vega, rho = spot * np.exp(-d * d / 2) * (expiry / 2 / np.pi) ** 0.5, spot * ndtr(d) - price
    print(f"With {expiry} years to go:")
    check("price", found["price"], price, 1e-5)
    check("delta", found["delta"], ndtr(d), 1e-4)
    check("gamma", found["gamma"], vega / (spot**2 * volatility * expiry), 1e-3)
    check("theta", found["theta"], -vega * volatility / 2 / expiry - rate * rho, 1e-3)
    check("vega", found["vega"], vega, 1e-3)
    check("rho", found["rho"], expiry * rho, 1e-3)


def smile(parameters: Array, strikes: Array) -> Array:
    """The model to calibrate: a volatility that is quadratic in the logarithm of the strike."""
    return jnp.polyval(parameters, jnp.log(strikes / STRIKE))


def calibrate(table: jq.TensorTrain, strikes: Array, expiries: Array, quotes: Array) -> np.ndarray:
    """The smile and the rate that give these prices at a spot of 100, for any strikes."""

    def misses(parameters: Array, table: jq.TensorTrain) -> Array:
        scales, volatilities = strikes / STRIKE, smile(parameters[:3], strikes)
        return scales * table(100 / scales, expiries, volatilities, parameters[3]) - quotes

    bounds = [-0.3, -0.3, 0.15, 0], [1, 0.3, 0.35, 0.1]
    jacobian, start = jax.jit(jax.jacfwd(misses)), [0, 0, 0.3, 0.05]
    return least_squares(jax.jit(misses), start, jacobian, bounds, args=(table,)).x


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = jq.approximate(call, DOMAIN)
    print(table)
    for expiry in 0.5, 0.01:
        check_greeks(table, 100.0, expiry, 0.2, 0.05)

    truth = np.array([0.4, -0.1, 0.22, 0.03])
    strikes, expiries = np.meshgrid(np.linspace(85, 120, 8), [0.02, 0.25, 1])
    strikes, expiries = strikes.ravel(), expiries.ravel()
    scales = strikes / STRIKE
    quotes = scales * call(100 / scales, expiries, np.asarray(smile(truth[:3], strikes)), truth[3])
    print("Calibrated to 24 quotes:")
    found = calibrate(table, strikes, expiries, quotes)
    for name, value, exact in zip(["curvature", "skew", "level", "rate"], found, truth):
        check(name, value, exact, 1e-4)


if __name__ == "__main__":
    main()
