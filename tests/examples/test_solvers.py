"""The examples that put approximants inside solvers. Each checks its own numbers."""

import importlib

import pytest

from examples.checks import check


@pytest.mark.parametrize(
    "name",
    [
        "option",
        "option_table",
        "orbit",
        "inverse",
        "bearing",
        "fermi_dirac",
        "sampling",
        "conductivity",
        "carbon_dioxide",
    ],
)
def test_the_example_agrees_with_its_closed_forms(name, capsys):
    importlib.import_module(f"examples.{name}").main()
    assert "exact" in capsys.readouterr().out


@pytest.mark.parametrize("value", [1.01, float("nan")])
def test_a_wrong_number_fails_an_example(value):
    with pytest.raises(AssertionError, match="off by"):
        check("one", value, 1, 1e-3)
