"""A table of option prices in spot, expiry, volatility and rate, with its greeks by autodiff.

Black and Scholes's formula stands in for a slow pricer, so that every number can be checked. The
price has a kink at expiry, which a polynomial table would spread over the whole domain.
"""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.stats import norm

import jaxquark as jq
from examples.checks import check

DOMAIN = [(0.5, 2), (0, 1), (0.1, 0.5), (0, 0.1)]  # the strike is 1


def d1(spot: ArrayLike, expiry: ArrayLike, volatility: ArrayLike, rate: ArrayLike) -> np.ndarray:
    return (np.log(spot) + (rate + volatility**2 / 2) * expiry) / (volatility * np.sqrt(expiry))


def call(spot: ArrayLike, expiry: ArrayLike, volatility: ArrayLike, rate: ArrayLike) -> np.ndarray:
    """In NumPy and SciPy: the pricer itself need not be differentiable by JAX."""
    d = d1(spot, expiry, volatility, rate)
    return spot * norm.cdf(d) - np.exp(-rate * expiry) * norm.cdf(d - volatility * np.sqrt(expiry))


@jax.jit
def greeks(table: jq.TensorTrain, *contract: ArrayLike) -> dict[str, Array]:
    price, (delta, by_expiry, vega, rho) = jax.value_and_grad(table, (0, 1, 2, 3))(*contract)
    gamma = table.derivative(2, 0, 0, 0)(*contract)
    return {
        "price": price,
        "delta": delta,
        "gamma": gamma,
        "theta": -by_expiry,
        "vega": vega,
        "rho": rho,
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = jq.approximate(call, DOMAIN, tol=1e-6)
    print(table)

    contract = spot, expiry, volatility, rate = 1.1, 0.5, 0.25, 0.05
    d, quote, found = d1(*contract), call(*contract), greeks(table, *contract)
    vega = spot * norm.pdf(d) * expiry**0.5
    rho = expiry * (spot * norm.cdf(d) - quote)
    check("price", found["price"], quote, 1e-5)
    check("delta", found["delta"], norm.cdf(d), 1e-4)
    check("gamma", found["gamma"], vega / (spot**2 * volatility * expiry), 2e-3)
    check("theta", found["theta"], -(vega * volatility / 2 + rate * rho) / expiry, 1e-3)
    check("vega", found["vega"], vega, 1e-3)
    check("rho", found["rho"], rho, 1e-3)

    # With three variables fixed, the price is an `Approximant` of the volatility, which has roots.
    (implied,) = (table.slice({0: spot, 1: expiry, 3: rate}) - quote).roots()
    check("implied volatility", implied, volatility, 1e-4)


if __name__ == "__main__":
    main()
