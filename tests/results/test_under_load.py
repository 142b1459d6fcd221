"""Eager calls share a few compilations, however many shapes they see."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxquark import Batch
from tests.results.examples import legendre, rough, scattered, term_by_term

CUBE = legendre(lambda x: x**3)
PRODUCT = legendre(lambda x, y: x**3 * y, [(0, 1), (0, 1)])


def calls():
    """Ways to compute x³."""
    table, batch = CUBE.tabulate(), Batch(np.stack([CUBE.coefficients] * 2), CUBE._format)
    return {
        "call": CUBE,
        "complex": lambda x: np.asarray((1j * CUBE)(x)).imag,
        "derivative": lambda x: PRODUCT.derivative(0, 1)(x, 0.5),
        "grid": lambda x: np.asarray(PRODUCT.on_grid(x, [0.5, 1]))[:, 1],
        "table": table,
        "batch": lambda x: np.asarray(batch(x))[1],
        "frame": lambda x: (
            np.asarray(CUBE.frame.evaluate(CUBE.indices[:, 0], x))
            @ (np.asarray(CUBE.coefficients) / np.arange(1, 6))
        ),
    }


@pytest.mark.parametrize("kind", [np.asarray, jax.device_put], ids=["numpy", "jax"])
@pytest.mark.parametrize("name", calls())
def test_arrays_of_many_lengths(name, kind, compilations):
    call = calls()[name]
    for length in range(1, 900, 13):
        x = np.linspace(0.1, 1, length)
        assert_allclose(call(kind(x)), x**3, atol=1e-9)
    assert len(compilations) <= 6


def test_long_arrays_of_many_lengths(compilations):
    for length in range(8191, 300_000, 9973):
        x = np.linspace(0, 1, length)
        assert_allclose(CUBE(jax.device_put(x)), x**3, atol=1e-14)
    assert len(compilations) <= 6


def test_a_long_sum_compiles_nothing(compilations):
    parts = [rough(terms=5 + n, seed=n) for n in range(100)]
    compilations.clear()
    total = sum(2 * a - a / 4 for a in parts)
    assert not compilations
    points = scattered(total, 9)
    expected = 1.75 * sum(np.asarray(a(*points)) for a in parts)
    assert_allclose(term_by_term(total, *points), expected, atol=1e-12)


def test_the_code_of_a_derivative_does_not_grow_with_its_order():
    def lines(order):
        return jax.jit(rough((0, 1)).derivative(order)).lower(0.3).as_text().count("\n")

    assert max(map(lines, (6, 20, 1000))) < 1.5 * lines(1)
