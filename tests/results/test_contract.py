"""Every kind of result has every method, and each agrees with a closed form or with quadrature."""

import pickle
import warnings
from functools import cache, partial
from unittest import mock

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import jaxquark as jq
from jaxquark.results import Result
from jaxquark.tabulation import term_tables
from tests.batch.test_export import count_open_loops
from tests.support.compiled import Compiled

SIDES = [(0, 2), (0, 1), (1, 2)]
close = partial(assert_allclose, rtol=2e-4)


def f(x, *others):
    """It rises along each axis."""
    return (x + 0.05) ** 0.5 * (1 + sum(y * y for y in others)) + sum(others)


def primitive(x, *others):
    return 2 / 3 * (x + 0.05) ** 1.5 * (1 + sum(y * y for y in others)) + x * sum(others) + 1


def slope(x, *others):
    return (f(x, *others) - sum(others)) / (2 * x + 0.1)


@cache
def fit(axes, g=f, **options):
    return jq.approximate(g, SIDES[:axes], tol=1e-9 if g is primitive else 1e-7, **options)


@cache
def adapted(axes, **options):
    """f, and its primitive."""

    def build(s):
        g = lambda *x: s * f(*x) + (1 - s) * primitive(*x)  # noqa: E731
        return jq.adapt(g, SIDES[:axes], tol=1e-9 + s * 1e-7, max_cells=32, **options)

    return list(map(jax.jit(build), (1.0, 0.0)))


def member(axes, **options):
    family = lambda s, *x: s * f(*x)  # noqa: E731
    return jq.approximate_batch(family, [2.0, 1.0], SIDES[:axes], tol=1e-7, **options)[1]


def with_curve(axes, g=f, **options):
    return fit(axes, g, breaks=((), (lambda x: 0.2 + x * x / 8,)), **options)


def table_on_a_mesh(a):
    with mock.patch.object(term_tables, "MANY_PIECES", 0):
        return a.tabulate()


def along_x(a):
    return a.derivative(1, *[0] * (len(a.domain) - 1))


KINDS = {
    "hats": ((1, 2), fit),
    "least squares": ((1, 2, 3), partial(fit, norm="L2")),
    "logarithm": ((1, 2, 3), partial(fit, norm="relative")),
    "train of two": ((2,), partial(fit, low_rank=True)),
    "cells": ((1, 2), lambda axes: adapted(axes)[0]),
    "cells in L2": ((1,), lambda axes: adapted(axes, norm="L2")[0]),
    "table": ((1, 2, 3), lambda axes: fit(axes).tabulate()),
    "table in L2": ((1,), lambda axes: fit(axes, norm="L2").tabulate()),
    "table on a mesh": ((1, 2), lambda axes: table_on_a_mesh(fit(axes, norm="L2"))),
    "table of a logarithm": ((2,), lambda axes: fit(axes, norm="relative").tabulate()),
    "derivative": ((1, 2, 3), lambda axes: along_x(fit(axes, primitive))),
    "derivative of a logarithm": ((2,), lambda n: along_x(fit(n, primitive, norm="relative"))),
    "derivative of cells": ((1, 2), lambda axes: along_x(adapted(axes)[1])),
    "derivative of a table": ((1,), lambda axes: along_x(fit(axes, primitive).tabulate())),
    "curve": ((2,), with_curve),
    "logarithm with a curve": ((2,), partial(with_curve, norm="relative")),
    "table with a curve": ((2,), lambda axes: with_curve(axes).tabulate()),
    "derivative with a curve": ((2,), lambda axes: along_x(with_curve(axes, primitive))),
    "member": ((1,), member),
    "member with its own cells": ((1,), partial(member, shared=False, norm="L2")),
}
CASES = {f"{name}, {n}": (build, n) for name, (counts, build) in KINDS.items() for n in counts}


@pytest.fixture(scope="module", params=CASES)
def a(request):
    build, axes = CASES[request.param]
    return build(axes)


def points(a):
    shares = np.random.default_rng(0).uniform(0.05, 0.95, (len(a.domain), 20))
    return [low + (high - low) * t for (low, high), t in zip(a.domain, shares)]


def on_rule(g, box):
    """The values on a Gauss grid, and the weights of a mean along each axis."""
    u, w = np.polynomial.legendre.leggauss(60)
    return g(*np.ix_(*(low + (high - low) * (u + 1) / 2 for low, high in box))), w / 2


def mean(g, box):
    values, w = on_rule(g, box)
    for _ in box:
        values = values @ w
    return values


def test_values_and_derivatives(a):
    x = points(a)
    close(a(*x), f(*x))
    close(a(*(float(own[0]) for own in x)), f(*x)[0])
    close(jax.jit(lambda a: a(*x))(a), f(*x))
    close(a.on_grid(*x), f(*np.ix_(*x)))
    close(along_x(a)(*x), slope(*x), rtol=5e-3)
    close(along_x(a).derivative(*[0] * len(x)).on_grid(*x), slope(*np.ix_(*x)), rtol=5e-3)
    assert np.isnan(a(*(own + 5 for own in x))).all()


def test_diagnostics(a):
    assert a.domain == tuple(SIDES[: len(a.domain)]) and not any(map(len, a.breaks))
    assert a.size > 0 and repr(a).startswith(type(a).__name__)
    if type(a).__name__.endswith("Derivative"):
        assert {a.error, a.error_norm, a.converged, a.max_error, a.floor, a.samples} == {None}
    else:
        assert (
            0 < a.error < 1.2e-7 and a.converged and (a.floor is None) == (a.error_norm != "local")
        )
        assert (a.max_error or 0) < 1e-4 and (a.samples or 1) > 0


def test_integrals(a):
    x, part = points(a), [(low + 0.2, high - 0.3) for low, high in a.domain]
    close(a.integral(), mean(f, a.domain) * np.prod(np.diff(a.domain)))
    close(a.integral(part), mean(f, part) * np.prod(np.diff(part)))
    if a.curves:
        with pytest.raises(ValueError, match="Slice"):
            a.antiderivative()
    else:
        close(a.antiderivative()(*x), primitive(*x) - primitive(0, *x[1:]))
    if len(x) > 1:
        close(a.integral((0.5, 1), axis=0)(*x[1:]), primitive(1, *x[1:]) - primitive(0.5, *x[1:]))
        others = a.integral(axis=range(1, len(x)))
        close(others(0.7), mean(partial(f, 0.7), a.domain[1:]))


def test_moments_and_sobol_indices(a):
    centre = mean(f, a.domain)
    variance = mean(lambda *x: (f(*x) - centre) ** 2, a.domain)
    close([a.mean(), a.var(), a.norm() ** 2], [centre, variance, variance + centre**2])
    values, w = on_rule(lambda *x: f(*x) - centre, a.domain)
    alone, without = values, np.tensordot(w, values, 1) ** 2
    for _ in a.domain[1:]:
        alone, without = alone @ w, without @ w
    first_order, total = a.sobol_indices()
    close([first_order[0], total[0]], [w @ alone**2 / variance, 1 - without / variance])
    dists, part = (
        [stats.uniform(0.5, 1), *[None] * (len(a.domain) - 1)],
        [(0.5, 1.5), *a.domain[1:]],
    )
    close(
        [a.mean(dists), a.var(dists)], [m := mean(f, part), mean(lambda *x: (f(*x) - m) ** 2, part)]
    )


def test_sums_and_multiples(a):
    x = points(a)
    close((2 * a + a / 4 - 1)(*x), 2.25 * f(*x) - 1, atol=1e-4)
    close((1j - a)(*x), 1j - f(*x))
    close((a + fit(len(x)))(*x), 2 * f(*x))


def test_formulas(a):
    x = points(a)
    square = a * a
    close(square(*x), f(*x) ** 2)
    close(jq.compose(np.arctan2, a, 2)(*x), np.arctan2(f(*x), 2))
    close(a.real(*x) + a.imag(*x), f(*x))
    assert square.converged and square.error < 1e-3 and square.size < 10_000


def test_slices(a):
    x = points(a)
    if len(x) == 1:
        with pytest.raises(ValueError, match="call the function"):
            a.slice(x=0.5)
        return
    close(a.slice(x=0.5)(*x[1:]), f(0.5, *x[1:]))
    close(a.slice({1: 0.25})(x[0], *x[2:]), f(x[0], 0.25, *x[2:]))


def test_extrema(a):
    for (value, point), corner in zip((a.minimum(), a.maximum()), np.transpose(a.domain)):
        close([value, *point], [f(*corner), *corner], rtol=2e-3, atol=1e-6)


def test_roots_inverses_and_contours(a):
    if len(a.domain) == 1:
        assert not len(a.roots())
        close((a - 1).roots(), [0.95])
        close(a.inverse()(np.array([0.5, 1.2])), [0.2, 1.39])
    else:
        for method in a.roots, a.inverse:
            with pytest.raises(ValueError, match="one variable"):
                method()
    if len(a.domain) == 2:
        (curve,) = a.contours(1.5)
        close(f(*curve.T), 1.5)
        close(jq.common_roots(a - 1.75, fit(2, lambda x, y: y - 0.5)), [[0.95, 0.5]])
    else:
        with pytest.raises(ValueError, match="two variables"):
            a.contours(1.5)


def test_smaller_and_faster_forms(a):
    x = points(a)
    smaller, table = a.truncate(1e-3), a.tabulate(1e-5)
    close(smaller(*x), f(*x), rtol=1e-2)
    close(table(*x), f(*x))
    assert smaller.size < a.size and smaller.converged
    if len(x) > 2 or a.curves:
        with pytest.raises(ValueError, match="Slice"):
            a.to_scipy()
    else:
        close(a.to_scipy()(np.transpose(x).squeeze()), f(*x))


def test_the_c_file(a):
    x = points(a)
    value, _, gradient = Compiled(a.to_c(tol=1e-6), options="-O0").one_by_one(*x)
    close(value, f(*x))
    close(gradient[:, 0], slope(*x), rtol=5e-3)


def test_fits_on_the_same_terms(a):
    x, twice = points(a), lambda *x: 2 * f(*x)
    assert a.misfit(f) < 1e-4
    close(a.misfit(twice), np.log(2) if a._format.link and len(x) < 3 and not a._orders else 0.5)
    if len(x) > 2:
        with pytest.raises(ValueError, match="minimize"):
            a.project(twice)
    else:
        g = primitive if a._orders else twice
        close(a.project(g)(*x), g(*x))


def test_files_pickles_and_exports(a, tmp_path):
    x = points(a)
    a.save(tmp_path / "a.npz")
    for twin in jq.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(a)):
        assert type(twin) is type(a) and np.array_equal(twin(*x), a(*x))
        assert (twin.error, twin.converged, twin.size) == (a.error, a.converged, a.size)
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*jax_enable_x64")
        close(jq.load(tmp_path / "a.npz")(*x), f(*x), rtol=1e-3)
    exported = jax.export.export(jax.jit(lambda a: a(*x)))(a)
    assert jax.export.deserialize(exported.serialize()).in_tree == exported.in_tree


def test_a_call_on_a_gpu_has_no_loop_that_depends_on_the_data(a):
    call = jax.export.export(jax.jit(lambda a, x: a(*[x] * len(a.domain))), platforms=["cuda"])
    assert count_open_loops(call(a, jax.ShapeDtypeStruct((10**6,), float)).mlir_module()) == 0


def test_pictures(a):
    if len(a.domain) > 1:
        assert len(jq.plot.slices(a)) == len(a.domain)
    line = a.slice(dict(enumerate([0.5, 1.5][: len(a.domain) - 1], 1))) if a.domain[1:] else a
    x, y = jq.plot.function(line).lines[0].get_data()
    close(y, f(x, *[0.5, 1.5][: len(a.domain) - 1]), rtol=2e-3)
    if len(a.domain) == 2:
        assert jq.plot.function(a).collections[0].get_array().max() == pytest.approx(f(2, 1), 0.01)
    pyplot.close("all")


def test_this_contract_names_every_public_member():
    with open(__file__, encoding="utf-8") as file:
        text = file.read()
    members = {n for n in dir(Result) if not n.startswith(("_", "tree_"))}
    assert [name for name in members if f"a.{name}" not in text] == []
