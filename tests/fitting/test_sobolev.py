import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq
from tests.support.energy import energy_error, graded_rule

SQUARE = [(0, 1), (0, 1)]
CASES = {  # the function, its domain, rough places, tolerance, and the most terms
    "edge": (lambda x, y: x**0.75 + 0 * y, SQUARE, (0,), 1e-3, 60),
    "corner": (lambda x, y: (x * x + y * y) ** (1 / 3), SQUARE, (0,), 1e-3, 200),
    "complex": (lambda x: (3 - x) ** 0.8 + 1j * x, (-1, 3), (1,), 1e-3, 40),
    "long box": (lambda x, y: jnp.sin(x * y / 50), [(0, 300), (-0.5, 1)], (), 1e-8, 200),
}


@pytest.mark.parametrize("traceable", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_error_is_met_and_known_in_h1(name, traceable):
    f, domain, rough, tol, most = CASES[name]
    given = f if traceable else lambda *x: np.asarray(f(*x))
    a = jq.approximate(given, domain, tol=tol, norm="H1")
    error = energy_error(a, f, rough, reaction=1)
    assert a.converged and a.size <= most and error < tol
    assert a.error == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("library", [np, jnp])
def test_several_outputs(library):
    a = jq.approximate(lambda x: library.stack([library.sin(x), x**2], axis=-1), norm="H1")
    np.testing.assert_allclose(a.derivative(1)(0.3), [np.cos(0.3), 0.6], 1e-5)


@pytest.mark.parametrize("library", [np, jnp])
def test_a_jump_has_an_h1_approximant_only_with_a_break(library):
    def f(x):
        return x + library.where(x > 0.5, 1, 0)

    with pytest.warns(jq.ConvergenceWarning, match="jump"):
        assert not jq.approximate(f, tol=1e-3, norm="H1", breaks=False).converged
    a = jq.approximate(f, tol=1e-3, norm="H1")
    assert a.converged and a(0.75) == pytest.approx(1.75)


@pytest.mark.parametrize("f", [jnp.exp, lambda x: 1 + 0 * x])
def test_a_short_domain(f):
    a = jq.approximate(f, (0, 1e-9), norm="H1")
    assert a.converged and a(5e-10) == pytest.approx(1, 1e-6)
    with pytest.raises(ValueError, match="Scale the variable"):
        jq.approximate(f, (0, 1e-200), norm="H1")


@pytest.mark.parametrize("side", list(np.ndindex(2, 2)))
def test_zero_boundary_values_on_one_side(side):
    def f(*point):
        return np.sqrt(abs(point[side[0]] - side[1])) * np.exp(point[0] * point[1])

    marks = np.zeros((2, 2), bool)
    marks[side] = True
    a, (t, w) = jq.approximate(f, SQUARE, tol=1e-4, zero_boundary=marks), graded_rule((0, 1), 4)
    sides = np.abs([a.on_grid([0, 1], t), a.on_grid(t, [0, 1]).T]).max(axis=-1)
    assert a.converged and np.array_equal(sides < 1e-13, marks)
    truth = f(t[:, None], t[None])
    assert w @ (np.asarray(a.on_grid(t, t)) - truth) ** 2 @ w < 1e-8 * (w @ truth**2 @ w)


@pytest.mark.parametrize("frame", [None, jq.Frame(3), jq.Frame(2, enriched=True)], ids=str)
def test_zero_boundary_values_in_any_frame(frame):
    def f(x):
        return x**0.8 * (1 - x)

    a = jq.approximate(f, tol=1e-2, norm="H1", zero_boundary=True, frame=frame)
    assert a.converged and energy_error(a, f, (0,), reaction=1) < 1e-2
    assert np.abs(a.frame.evaluate(a.indices[:, 0], [0, 1])).max() < 1e-10


def test_a_function_that_is_not_zero_there_is_reported():
    with pytest.warns(jq.ConvergenceWarning, match="zero on the sides"):
        assert not jq.approximate(np.cos, zero_boundary=(True, False)).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"norm": "H2"}, "norm must be one of"),
        ({"zero_boundary": "left"}, "zero_boundary must be"),
        ({"zero_boundary": (True, False)}, "for each number in the domain"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jq.approximate(np.add, SQUARE, **options)
