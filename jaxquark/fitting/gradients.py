"""Samplers whose proxies are accurate in H1: the mean of |f|² + |∇f|², in the user's units."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxquark._util.arrays import along
from jaxquark.axis.quadrature import legendre_slopes
from jaxquark.fitting.proxy import DEGREE, TAIL, Proxy, energy
from jaxquark.fitting.sampling import Sampler
from jaxquark.fitting.settings import Settings
from jaxquark.sampling.function import Function

# At a singularity the slopes of the degrees beyond the proxy's hardly decay. Their sum is about so
# many times the square that the top degrees suggest.
MARGIN = 16


def gradient_sampler(function: Function, settings: Settings) -> Sampler:
    """By autodiff if f can be traced, and from its samples otherwise."""
    try:
        with_gradient = Function(jax.jit(_with_gradient(function.f)), function.domain)
    except Exception:  # f is known to work on numbers, and tracing can fail in any way
        return SampledSlopes(function, settings)
    return TracedSlopes(with_gradient, settings)


def _with_gradient(f: Callable[..., Any]) -> Callable[..., jax.Array]:
    def stacked(*point: jax.Array) -> jax.Array:
        value, slope = jax.linearize(lambda *x: jnp.asarray(f(*x)) * 1.0, *point)
        units = jnp.eye(len(point), dtype=point[0].dtype)
        return jnp.stack([value, *(slope(*unit) for unit in units)])

    return stacked


class TracedSlopes(Sampler):
    """The value and the slopes are outputs of one function, so its L2 norm is the H1 norm of f."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape[1:]

    def derivatives(self, proxy: Proxy) -> list[np.ndarray]:
        return np.split(proxy.coefficients, 1 + self.settings.axes, axis=-1)


class SampledSlopes(Sampler):
    """The slopes are those of the proxy's polynomials, which are refined until these are right."""

    def derivatives(self, proxy: Proxy) -> list[np.ndarray]:
        return self._with_slopes(proxy, proxy.coefficients)

    def norm(self, proxy: Proxy) -> float:
        return float(np.sqrt(proxy.volume @ sum(map(energy, self.derivatives(proxy)))))

    def importance(self, proxy: Proxy) -> np.ndarray:
        """Along its own axis an error is as steep as the top degree; across, as the tail is."""
        importance = 1 + MARGIN * _steepest() / self._widths(proxy) ** 2
        for axis in range(self.settings.axes):
            tail = along(
                np.diag(np.arange(DEGREE + 1) > DEGREE - TAIL), proxy.coefficients, axis + 1
            )
            values, *slopes = map(energy, self._with_slopes(proxy, tail))
            importance[:, axis] += sum(np.delete(slopes, axis, 0)) / np.where(values, values, 1)
        return importance

    def _widths(self, proxy: Proxy) -> np.ndarray:
        return proxy.width * [side.width for side in self.settings.domain]

    def _with_slopes(self, proxy: Proxy, coefficients: np.ndarray) -> list[np.ndarray]:
        slopes = [
            (along(legendre_slopes(DEGREE), coefficients, axis + 1).T / widths).T
            for axis, widths in enumerate(self._widths(proxy).T)
        ]
        return [coefficients, *slopes]


@cache
def _steepest() -> float:
    return float(np.sum(legendre_slopes(DEGREE)[:, -1] ** 2))
