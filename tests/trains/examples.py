"""Functions of several variables with known calculus, and their trains, each built once."""

from functools import cache

import numpy as np

import jaxquark as jq

BOX = [(0.0, 1.0), (-1.0, 1.0), (1.0, 3.0)]


def coupled(x, y, z, xp=np):
    """No axis separates from the others."""
    return xp.exp(-x * y) / (x + z) + xp.sin(y * z)


def waves(x, y, z):
    """Complex, with two outputs."""
    return np.stack([np.exp(1j * (x + y * z)), x * y + 1j * z], axis=-1)


def four(x, y, z, w):
    return np.cos(x + 2 * y) * np.exp(z * w) + x * w


def steep(x, y, z):
    """Spans twelve decades."""
    return np.exp(-20 * x - 4 * y * z)


@cache
def train(f, tol=1e-9, norm="L2", **options):
    return jq.approximate(f, [(0, 1)] * 4 if f is four else BOX, tol=tol, norm=norm, **options)


def scattered(domain, count=500):
    low, high = np.array(domain).T[..., None]
    return low + (high - low) * np.random.default_rng(7).random((len(domain), count))


def gauss(domain, count=24):
    """The points of each axis, and weights for the mean on their grid."""
    t, w = np.polynomial.legendre.leggauss(count)
    weights = np.prod(np.meshgrid(*[w / 2] * len(domain), indexing="ij"), axis=0)
    return [low + (high - low) * (t + 1) / 2 for low, high in domain], weights


def on_grid(f, lines):
    return f(*np.meshgrid(*lines, indexing="ij"))


def l2_error(a, f):
    lines, weights = gauss(a.domain, 40)
    exact = on_grid(f, lines)
    misses = np.asarray(a.on_grid(*lines)) - exact
    return np.sqrt(np.sum(weights.T * abs(misses.T) ** 2) / np.sum(weights.T * abs(exact.T) ** 2))


def max_error(a, f, relative=False):
    lines = [
        low + (high - low) * np.sin(np.linspace(0, np.pi / 2, 61)) ** 2 for low, high in a.domain
    ]
    exact = on_grid(f, lines)
    misses = abs(on_grid(a, lines) - exact)
    return float(np.max(misses / (abs(exact) if relative else abs(exact).max())))
