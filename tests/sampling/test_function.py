"""Functions as people write them."""

import math
import re
from fractions import Fraction
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxquark as jq
from jaxquark.calling.function import Function
from jaxquark.domain.axes import AxisMap

X = np.linspace(0.01, 0.99, 9)


def kink(x):
    if x < 1 / 3:
        return 1 / 3 - x
    return x - 1 / 3


def overwrites_its_argument(x):
    x *= 2
    return x


def test_a_bare_constant():
    a = jq.approximate(lambda x, y: 7, [(0, 2), (0, 3)])
    np.testing.assert_allclose(a(np.ones((2, 1)), np.ones(3)), np.full((2, 3), 7.0), strict=True)
    assert jax.grad(a, (0, 1))(1.0, 1.0) == (0, 0)
    assert (a.size, float(a.integral())) == (4, pytest.approx(42))


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (kink, abs(X - 1 / 3)),
        (math.sin, np.sin(X)),
        (np.cos, np.cos(X)),
        (special.erf, special.erf(X)),
        (jnp.exp, np.exp(X)),
        (lambda x: jnp.sum(x * x), X**2),
        (lambda x: x - np.mean(x), 0 * X),
        (lambda x: np.sum(np.maximum(x - 0.95, 0)), np.maximum(X - 0.95, 0)),
        (lambda x: np.array([t**3 for t in x]), X**3),
        (lambda x: Fraction(x) ** 2, X**2),
        (lambda x, power=2: x**power, X**2),
        (partial(lambda scale, x: scale * x, 3), 3 * X),
        (overwrites_its_argument, 2 * X),
        (lambda x: np.float32(x) ** 2, X**2),
        (lambda x: np.exp(1j * np.pi * x), np.exp(1j * np.pi * X)),
        (lambda x: np.emath.sqrt(0.995 - x) ** 5, (0.995 - X) ** 2.5 + 0j),
        (lambda x: (np.sin(x), x), np.c_[np.sin(X), X]),
        (lambda x: [1, x], np.c_[X**0, X]),
        (lambda x: np.stack([x, x**2], axis=-1), np.c_[X, X**2]),
        (lambda x: np.array([x**n for n in range(5)]), X[:, None] ** np.arange(5)),
        (lambda x: x * jnp.eye(2), X[:, None, None] * np.eye(2)),
    ],
)
def test_any_callable_means_what_it_gives_for_one_number(f, truth):
    a = jq.approximate(f, atol=1e-30)
    assert a.converged
    np.testing.assert_allclose(a(X), truth, atol=2e-6, strict=True)


def test_integer_and_boolean_values():
    steps = jq.approximate(lambda x: np.uint8(200) * (x > 0.3) + np.uint8(50), tol=1e-3)
    assert steps.integral() == pytest.approx(190, 1e-4)
    assert jq.approximate(lambda x: x > 0.3, tol=1e-3).integral() == pytest.approx(0.7, 1e-4)


def test_several_complex_outputs_of_two_variables():
    a = jq.approximate(lambda x, y: (np.exp(1j * x * y), np.sqrt(x) + y))
    np.testing.assert_allclose(a(0.25, 0.5), [np.exp(0.125j), 1], atol=1e-5)
    assert a(np.zeros(0), 0.5).shape == (0, 2)


@pytest.mark.parametrize(
    ("f", "tol", "integral"),
    [
        (lambda x: x * np.log(x), 1e-6, -1 / 4),
        (lambda x: x**-0.25, 1e-3, 4 / 3),
        (lambda x: (1 - x) ** -0.25, 1e-3, 4 / 3),
        (lambda x: math.log(x), 1e-4, -1),
        (lambda x: np.log(abs(x - 0.5)), 1e-4, -1 - math.log(2)),
        (lambda x: np.expm1(x - 0.5) / (x - 0.5), 1e-10, 1.0139934996),
        (lambda x, y: (x**2 - y**2) / (x - y), 1e-7, 1),
        (lambda x, y: np.log(x * y), 1e-3, -2),
    ],
)
def test_undefined_on_the_boundary_or_at_single_places(f, tol, integral):
    a = jq.approximate(f, tol=tol)
    assert a.converged
    assert a.integral() == pytest.approx(integral, tol)


def test_undefined_on_a_region():
    with pytest.raises(ValueError, match=r"f\(0\.[0-2]\d*\) is nan.*Shrink the domain"):
        jq.approximate(lambda x: np.sqrt(x - 0.3))
    with pytest.raises(ValueError, match=r"f\(.*, .*\) is inf"):
        jq.approximate(lambda x, y: np.where(x * y > 0.9, np.inf, x))
    with pytest.raises(ValueError, match="is nan"):
        jq.approximate(lambda x: np.ma.sqrt(x - 0.3))


@pytest.mark.parametrize("start", [0, 0.999])
def test_an_exception_of_f_arrives_as_it_is(start):
    own = KeyError("out of table")

    def f(x):
        if np.max(x) > start:
            raise own
        return x

    with pytest.raises(KeyError) as caught:
        jq.approximate(f)
    assert caught.value is own
    (note,) = own.__notes__
    assert float(re.fullmatch(r"This was raised by f\((.*)\)\.", note)[1]) > start


def test_an_exception_that_no_single_point_raises_says_so():
    def f(x):
        if np.size(x) > 100:
            raise MemoryError
        return x

    with pytest.raises(MemoryError, match=r"raised by f on \d+ points between"):
        jq.approximate(f)


@pytest.mark.parametrize("axes", [1, 10])
@pytest.mark.parametrize(
    "f",
    [
        lambda *x: sum(x),
        lambda *x: math.fsum(x),
        lambda *x: jnp.sum(jnp.array(x)),
        lambda *x: jnp.array(float(sum(x))),
        lambda *x: jnp.array([sum(x)[0]]),
    ],
)
def test_the_trial_is_short_and_keeps_its_values(f, axes):
    function = Function(f, (AxisMap(0.0, 2.0),) * axes)
    points, values = function.trial
    assert function.samples <= 10 and len(np.unique(points)) == 3 * axes
    np.testing.assert_allclose(values, 2 * points.sum(axis=1, keepdims=True), strict=True)
    np.testing.assert_allclose(function(points), values)


def test_a_slow_function_shows_the_time_ahead_and_the_frugal_option(monkeypatch, capsys):
    seen = []

    def f(x):
        seen.extend(np.ravel(x))
        return np.exp(x)

    jq.approximate(f, progress=True)
    assert "frugal" not in capsys.readouterr().err
    clock = SimpleNamespace(monotonic=lambda: len(seen))  # a second for each value
    monkeypatch.setattr("jaxquark._util.progress.time", clock)
    jq.approximate(f, max_samples=900, progress=True)
    assert re.search(
        r'sample 12/\d+, 0[1-4]:\d\d ahead.*sampling="frugal"', capsys.readouterr().err
    )


def test_samples_are_counted_and_lie_strictly_inside():
    seen = []

    def f(x, y):
        seen.append(np.c_[x, y])
        return np.sqrt(x - 1) * y

    a, points = jq.approximate(f, [(1, 2), (-1, 0)], max_samples=30_000), np.concatenate(seen)
    assert a.samples == len(points) <= 30_000
    assert np.all((points > [1, -1]) & (points < [2, 0]))


def test_a_build_under_jit_works_unless_f_depends_on_a_tracer():
    assert jax.jit(lambda x: jq.approximate(jnp.square)(x))(0.5) == pytest.approx(0.25)
    with pytest.raises(TypeError, match="a.project"):
        jax.grad(lambda s: jq.approximate(lambda x: s * x)(0.5))(1.0)


@pytest.mark.parametrize(
    ("f", "domain", "error", "message"),
    [
        (lambda x, y: x, (0, 1), ValueError, "1 side.*needs 2"),
        (lambda x: x, [(0, 1), (0, 1)], ValueError, "2 side.*needs 1"),
        (np.sin, [(0, 1), (0, 1)], ValueError, "2 side.*needs 1"),
        (
            eval(f"lambda {', '.join(f'x{n}' for n in range(33))}: x0"),
            None,
            ValueError,
            "1 to 32 variables",
        ),
        (lambda: 1, None, ValueError, "1 to 32 variables"),
        (lambda *x: 1, None, ValueError, "pass a domain"),
        ([1, 2], None, TypeError, "callable"),
        (lambda x: None, None, TypeError, "must return numbers"),
        (lambda x: "1", None, TypeError, "must return numbers"),
        (lambda x: {"u": x}, None, TypeError, "must return numbers"),
        (lambda x: np.zeros(0), None, ValueError, "no values"),
    ],
)
def test_unusable_functions_are_refused(f, domain, error, message):
    with pytest.raises(error, match=message):
        jq.approximate(f, domain)
