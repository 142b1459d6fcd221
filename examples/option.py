"""An option's price surface, its greeks by autodiff, and implied volatility by optimistix.

Black and Scholes's formula stands in for a slow pricer, so that every number can be checked.
"""

import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike

import jaxquark as jq
from examples.checks import check

RATE = 0.05  # the strike is 1


def d1(spot: ArrayLike, volatility: ArrayLike, expiry: ArrayLike = 1.0) -> Array:
    spread = volatility * jnp.sqrt(expiry)
    return (jnp.log(spot) + RATE * expiry) / spread + spread / 2


def call(spot: ArrayLike, volatility: ArrayLike, expiry: ArrayLike = 1.0) -> Array:
    """The price, which has a kink in the spot as the volatility goes to zero."""
    d = d1(spot, volatility, expiry)
    return spot * norm.cdf(d) - jnp.exp(-RATE * expiry) * norm.cdf(d - volatility * expiry**0.5)


@jax.jit
def greeks(surface: jq.Approximant, spot: Array, volatility: Array) -> dict[str, Array]:
    price, (delta, vega) = jax.value_and_grad(surface, (0, 1))(spot, volatility)
    gamma = jax.grad(jax.grad(surface))(spot, volatility)
    return {"price": price, "delta": delta, "gamma": gamma, "vega": vega}


def implied_volatility(surface: jq.Approximant, spot: Array, quote: Array) -> Array:
    def excess(volatility: Array, _: None) -> Array:
        return surface(spot, volatility) - quote

    solver = optx.Bisection(rtol=1e-10, atol=1e-10)
    return optx.root_find(excess, solver, 0.4, options={"lower": 0.01, "upper": 0.8}).value


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    surface = jq.approximate(jax.jit(call), [(0.5, 2), (0, 0.8)], tol=1e-7)
    print(surface)

    spot, volatility = 1.1, 0.25
    d, quote = d1(spot, volatility), call(spot, volatility)
    vega = spot * norm.pdf(d)
    found = greeks(surface, spot, volatility)
    check("price", found["price"], quote, 1e-5)
    check("delta", found["delta"], norm.cdf(d), 1e-4)
    check("gamma", found["gamma"], norm.pdf(d) / (spot * volatility), 1e-3)
    check("vega", found["vega"], vega, 1e-4)

    # The expiry is no axis of the surface, but gradients flow through a fit on the same terms.
    def price_at(expiry: Array) -> Array:
        return surface.project(lambda s, v: call(s, v, expiry))(spot, volatility)

    theta = -vega * volatility / 2 - RATE * jnp.exp(-RATE) * norm.cdf(d - volatility)
    check("theta", -jax.jit(jax.grad(price_at))(1.0), theta, 1e-4)

    implied, slope = jax.jit(jax.value_and_grad(implied_volatility, 2))(surface, spot, quote)
    check("implied volatility", implied, volatility, 1e-5)
    check("its slope in the quote", slope, 1 / vega, 1e-4)


if __name__ == "__main__":
    main()
