"""Functions of three to ten variables, and an independent rule for the error of their fits."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from tests.support.battery import Case

GRADING = 0.3  # an interval's share of the points goes like this power of its width


def on_box(f: Callable[..., np.ndarray], *sides: tuple[float, float]) -> Callable[..., np.ndarray]:
    """A function of these sides, as one of the unit box."""
    return lambda *t: f(*(low + (high - low) * s for (low, high), s in zip(sides, t)))


def call(spot, expiry, volatility, rate):
    """Black-Scholes, with strike 1."""
    spread = volatility * np.sqrt(expiry)
    d = (np.log(spot) + rate * expiry) / spread + spread / 2
    return spot * special.ndtr(d) - np.exp(-rate * expiry) * special.ndtr(d - spread)


def comoving_distance(redshift, matter, w0, wa):
    """In a flat universe whose dark energy has w = w0 + wa (1 - a), by a Gauss rule."""
    total = 0
    for node, weight in zip(*special.roots_sh_legendre(40)):
        growth = 1 + node * redshift
        dark = growth ** (3 + 3 * w0 + 3 * wa) * np.exp(3 * wa * (1 / growth - 1))
        total = total + weight / np.sqrt(matter * growth**3 + (1 - matter) * dark)
    return redshift * total


def borehole(well, influence, upper, upper_head, lower, lower_head, length, conductivity):
    log = np.log(influence / well)
    resistance = log * (1 + upper / lower) + 2 * length * upper / (well**2 * conductivity)
    return 2 * np.pi * upper * (upper_head - lower_head) / resistance


def wing_weight(area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def otl_circuit(b1, b2, f, c1, c2, gain):
    """The midpoint voltage, given five resistances and the current gain."""
    base, load = 12 * b2 / (b1 + b2), gain * (c2 + 9)
    return ((base + 0.74) * load + 11.35 * f + 0.74 * f * load / c1) / (load + f)


def friedman(a, b, c, d, e):
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def _rough(axes: int, *first: tuple[float, ...]) -> tuple[tuple[float, ...], ...]:
    return first + ((),) * (axes - len(first))


KINKS = (np.arange(6) + 1.3) / 8
BOREHOLE = (0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820)
BOREHOLE += (1120, 1680), (9855, 12045)
WING = (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6)
WING += (1700, 2500), (0.025, 0.08)
CIRCUIT = (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)
OPTION = (0.5, 2), (0, 1), (0.1, 0.5), (0, 0.1)

MANY = {
    "corner3": Case(lambda x, y, z: (x**2 + y**2 + z**2) ** 0.25, ((0,),) * 3),
    "edge3": Case(lambda x, y, z: np.hypot(x, y) ** ((1 + z) / 2), _rough(3, (0,), (0,))),
    "beta3": Case(
        on_box(lambda x, a, b: special.betainc(a, b, x), (0, 1), *[(0.5, 2.5)] * 2),
        _rough(3, (0, 1)),
    ),
    "layer3": Case(
        lambda x, y, z: np.exp(-1e3 * x / (1 + 3 * y + z**2)) + x * y * z, _rough(3, (0,))
    ),
    "call4": Case(on_box(call, *OPTION), _rough(4, (1 / 3,), (0,))),
    "distance4": Case(
        on_box(comoving_distance, (0, 3), (0.1, 0.5), (-1.5, -0.5), (-0.5, 0.5)), _rough(4)
    ),
    "root5": Case(
        lambda x, a, b, c, d: (x * (1 + a * x)) ** (0.3 + b / 2) / (1 + c + d * x), _rough(5, (0,))
    ),
    "kinks6": Case(
        lambda *x: np.exp(-sum((n + 1) * abs(t - KINKS[n]) for n, t in enumerate(x)) / 3),
        tuple((kink,) for kink in KINKS),
    ),
    "borehole8": Case(on_box(borehole, *BOREHOLE), _rough(8, (), (0,))),
    "sum10": Case(lambda x, *rest: np.sqrt(np.sqrt(x) + sum(rest) / 9), _rough(10, (0,))),
}

# The six of Strössner, Sun and Kressner's table, arXiv 2211.11338.
PUBLISHED = {
    "alpine": Case(
        on_box(lambda *x: sum(abs(t * np.sin(t) + t / 10) for t in x), *[(-10, 10)] * 7), _rough(7)
    ),
    "michalewicz": Case(
        on_box(
            lambda *x: -sum(np.sin(t) * np.sin(n * t**2 / np.pi) ** 20 for n, t in enumerate(x, 1)),
            *[(0, np.pi)] * 7,
        ),
        _rough(7),
    ),
    "schwefel": Case(
        on_box(
            lambda *x: sum(418.9829 - t * np.sin(np.sqrt(abs(t))) for t in x), *[(-500, 500)] * 7
        ),
        _rough(7),
    ),
    "wing": Case(on_box(wing_weight, *WING), _rough(10)),
    "friedman": Case(friedman, _rough(5)),
    "circuit": Case(on_box(otl_circuit, *CIRCUIT), _rough(6)),
}


def mixed_rule(rough: tuple[tuple[float, ...], ...], power: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights, by multiple importance sampling with 2^power Sobol points in each part.

    One part is uniform, one is graded toward the rough places of each axis that has any, and one
    toward those of all axes at once.
    """
    meshes = [
        np.unique(np.r_[0, 1, np.add.outer(np.array(places), _STEPS).ravel()].clip(0, 1))
        for places in rough
    ]
    shares = [np.diff(mesh) ** GRADING / np.sum(np.diff(mesh) ** GRADING) for mesh in meshes]
    has_any = np.array([bool(places) for places in rough])
    parts = np.unique([has_any & False, has_any, *np.diag(has_any)], axis=0)
    sobol = stats.qmc.Sobol(len(rough), bits=52, seed=0)
    points = np.concatenate([sobol.random(2**power) for _ in parts])
    densities = np.empty_like(points)
    for axis, (mesh, share, t) in enumerate(zip(meshes, shares, points.T)):
        is_graded = parts[:, axis].repeat(2**power)
        t[is_graded] = np.interp(t[is_graded], np.r_[0, share.cumsum()], mesh)
        densities[:, axis] = (share / np.diff(mesh))[np.searchsorted(mesh[1:-1], t)]
    density = sum(densities[:, part].prod(axis=1) for part in parts)
    return points.clip(1e-15, 1 - 1e-15), 2.0**-power / density


_STEPS = np.outer([-1, 1], 1.9 ** -np.arange(1.0, 32)).ravel()


def relative_error(case: Case, approximant: Callable[..., np.ndarray], power: int = 16) -> float:
    """Relative L2 error on the unit box."""
    points, weights = mixed_rule(case.rough, power)
    exact = case.f(*points.T)
    misses = np.asarray(approximant(*points.T)) - exact
    return float(np.sqrt(weights @ misses**2 / (weights @ exact**2)))


def judged_points(rough: tuple[tuple[float, ...], ...], count: int) -> np.ndarray:
    """Even points, corners, faces, and points on and beside the lines through the rough places."""
    random, axes = np.random.default_rng(0), len(rough)
    even = random.random((count, axes))
    ends = np.where(random.random((count, axes)) < random.random((count, 1)), even.round(), even)
    places = np.transpose([random.choice(own or (np.nan,), count) for own in rough])
    powers = random.uniform(0, 7.5, (count, 1)) ** 2 * random.choice([1, 1, 2, 0.5], (count, axes))
    steps = 2**-powers * random.uniform(-1, 1, (count, axes)) * (random.random((count, axes)) < 0.8)
    is_near = ~np.isnan(places) & (
        random.random((count, axes)) < random.choice([0.5, 1], (count, 1))
    )
    kinds = [even, ends, *[np.where(is_near, places + steps, ends).clip(0, 1)] * 2]
    return np.choose(np.c_[:count] % len(kinds), kinds)


def local_error(case: Case, a: Any, count: int = 100_000) -> float:
    """The largest error on the unit box, over |f| or the floor, but at most over f's range.

    The local norm allows more, as it has the medians too.
    """
    points = judged_points(case.rough, count)
    with np.errstate(all="ignore"):
        exact = case.f(*points.T).reshape(count, -1)
    points, exact = (own[np.isfinite(exact).all(axis=1)] for own in (points, exact))
    misses = abs(np.asarray(a(*points.T)).reshape(exact.shape) - exact)
    spread = np.hypot(np.ptp(exact.real, axis=0), np.ptp(exact.imag, axis=0))
    sizes = np.maximum(np.minimum(abs(exact), spread), np.ravel(a.floor))
    return float(np.max(misses / np.where(misses > 0, sizes, 1)))
