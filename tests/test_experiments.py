"""Smoke tests: the scripts behind the manual's figures run on their smallest case."""

import re
from fractions import Fraction
from math import comb

import jax
import numpy as np
import pytest

import jaxquark as jq
from experiments import __main__ as runner
from experiments.benchmarks import benchmark, calculus, calls, frugal, held_out, many, tolerances
from experiments.paper import ablation, expansions, power_curves, tree_ablation
from experiments.paper.power_curves import FRAME
from experiments.paper.power_error import Target, sampled, true_error
from experiments.peers import treeweave_peer
from jaxquark.poly.quadrature import gauss
from tests.support.battery import BATTERY
from tests.trials import random_functions


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_benchmark_finds_each_peers_size(capsys, tmp_path):
    with jax.numpy_rank_promotion("allow"):  # interpax relies on it
        benchmark.main(["franke", "--tol", "1e-3", "--only", "sizes"])
    row = next(line for line in capsys.readouterr().out.splitlines() if "franke" in line)
    sizes = [int(cell.replace(",", "")) for cell in row.split("|")[2:8]]
    assert all(50 < size < 2000 for size in sizes)
    assert (tmp_path / "output" / "benchmark.png").exists()


def test_frugal_sampling_is_measured_beside_the_default():
    _, error, default, *samples, _, _ = frugal.row("edge")
    assert error < 1.1 and 10 * max(samples) < default


def test_a_train_is_measured_by_an_independent_rule():
    found = many.build("friedman", 1e-4)
    assert float(found["True error"]) < 1.1e-4 and 0.5 < found["`error` / true"] < 2


def test_a_coarse_grid_is_judged_on_the_samples_that_it_left_out():
    _, _, _, ours, bicubic, *_ = held_out.row("topobathy")
    assert 100 < ours < 1.1 * bicubic < 200


def test_each_step_of_the_ablation_saves_terms():
    """Each bound is a factor that a step which did nothing would miss."""
    everything, decaying, bases, tree, default, paper = ablation.terms(ablation.BATTERY["corner"])
    assert everything > 2 * decaying and everything > 5 * bases
    assert min(decaying, bases, tree) > 1.5 * default
    assert paper > 1.2 * default


def test_a_row_of_the_expansions_counts_fewer_terms_after_each_cut():
    _, (terms, cut, cut_more, refitted, _) = expansions.expanded(lambda x: x**0.75, 1e-3)
    assert terms > cut > cut_more and terms > refitted


def test_the_accuracy_scripts_report(capsys):
    tolerances.main(["wave"])
    random_functions.main(2)
    output = capsys.readouterr().out
    row = next(line for line in output.splitlines() if line.startswith("| wave |"))
    assert len(re.findall(r"\d+", row)) >= row.count("|") - 2
    assert "| Converged | 2 of 2 |" in output


@pytest.mark.parametrize(
    "power, derivative, degree",
    [(Fraction(3, 5), 1, 4), (Fraction(3, 4), 0, 4), (Fraction(15, 2), 0, 14)],
)
def test_the_true_error_of_a_polynomial_is_its_closed_form(power, derivative, degree):
    """Elimination in the Gram matrix of 1, x, x², ... and the power leaves its squared distance."""
    exponents = [*map(Fraction, range(degree + 3 - derivative)), power - derivative]
    gram = np.array([[1 / (a + b + 1) for a in exponents] for b in exponents])
    squared_norm = gram[-1, -1]
    while len(gram) > 1:
        gram = gram[1:, 1:] - np.outer(gram[1:, 0], gram[0, 1:]) / gram[0, 0]

    # These quarks span the polynomials of degree up to `degree` + 2.
    rows = np.array([(p, -1, k) for p in range(degree + 1) for k in (-2, 0)])
    target = Target(float(power), derivative)
    x, w, values = sampled(target, np.array([0.0, 1.0]), 30)
    matrix = np.asarray(FRAME.evaluate(rows, x, derivative)) * np.sqrt(w)[:, None]
    coefficients = np.linalg.lstsq(matrix, values * np.sqrt(w))[0] * (rows[:, 0] + 1)
    indices = np.array([(row, quark) for row in rows for quark in power_curves.QUARKS])
    error = true_error(target, FRAME, indices, coefficients.repeat(3))
    assert error == pytest.approx(float(gram[0, 0] / squared_norm) ** 0.5, rel=1e-4, abs=0)


@pytest.mark.parametrize("target, depth", [(Target(0.6, 1), 6), (Target(1.5, 0), 14)])
def test_the_true_error_of_an_explicit_set_agrees_with_brute_force(target, depth):
    """A plain Gauss rule, graded down to 2⁻²⁰⁰, needs no closed form at the singularity."""
    rows = power_curves.explicit_rows(depth)
    fitted = power_curves.fit(target, rows)
    coarse = np.outer(0.5 ** np.arange(1, depth + 2), 1 + np.arange(9) / 8)
    x, w = gauss(np.union1d(coarse, 0.5 ** np.arange(200)), 19)
    exact = target.power**target.derivative * x ** (target.power - target.derivative)
    matrix = np.asarray(FRAME.evaluate(rows, x, target.derivative))
    residual = matrix @ (fitted.coefficients[::3] / (rows[:, 0] + 1)) - exact
    expected = np.sqrt(w @ residual**2 / (w @ exact**2))
    assert fitted.error() == pytest.approx(expected, rel=1e-4, abs=0)


def test_the_explicit_set_has_the_papers_size_and_rate():
    """Four more levels divide the squared seminorm by 2^(4 (2α - 1)), which is 4 at α = 3/4."""
    coarse, fine = (
        power_curves.fit(Target(0.75, 1), power_curves.explicit_rows(n)) for n in (4, 8)
    )
    assert (coarse.error() / fine.error()) ** 2 == pytest.approx(4, rel=0.02)
    # Degrees fall from 4 to 0. Levels 0 to 3 have a copy, and levels 1 to 4 a right half.
    degrees = [4, 3, 2, 1, 0] + [4, 3, 2, 1] + [3, 2, 1, 0]
    assert power_curves.cardinality(coarse.indices) == sum(comb(p + 2, 2) for p in degrees)


def test_the_comparison_with_treeweave_counts_all_bytes_and_the_true_error(monkeypatch):
    monkeypatch.setattr(treeweave_peer, "POINTS", 10**5)
    monkeypatch.setattr(treeweave_peer, "REPEATS", 0)
    found = treeweave_peer.measure(treeweave_peer.BATTERY["wave"])
    assert 1e-8 < found["Largest error", "table"] <= 1e-6
    table = jq.approximate(np.square, norm="max").tabulate()
    assert treeweave_peer.table_bytes(table) == 8 * (6 + 2) + 4  # a quintic, its cell, and a link


def test_calls_are_timed_eagerly_under_jit_and_beside_a_peer():
    rows = {row[0]: row for row in calls.rows(["integral", "load"], sizes=(False,))}
    assert list(rows) == ["integral", "integral, box", "load"]
    *times, peer, theirs, ratio = rows["integral"][2:]
    assert peer == "SciPy" and ratio == pytest.approx(min(times[1::2]) / theirs)
    assert np.isnan(rows["load"][-1])


def test_the_tree_of_adapt_beats_a_fixed_degree(capsys):
    tree_ablation.main(["root"])
    row = next(line for line in capsys.readouterr().out.splitlines() if "root" in line)
    worst, best, _, _, tree = (int(cell) for cell in row.split("|")[2:-1])
    assert tree < best < worst and 1.5 * tree < worst


def test_the_figures_of_the_calculus(capsys, monkeypatch):
    monkeypatch.setattr(calculus, "REPEATS", 1)
    monkeypatch.setattr(calculus, "CALLS", 2)
    calculus.products([("wave", "root")])
    calculus.curves()
    calculus.calls(["root"])
    lines = (line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines())
    rows = {cells[0].strip(): cells[1:] for cells in lines if cells}
    from_parts, from_functions, reported = map(float, rows["wave × root"][-3:])
    assert from_parts <= 1 and from_functions <= reported < 10
    assert "1, of which 1 closed" in rows["Circle"][0] and float(rows["Circle"][1]) < 1e-4
    assert (
        int(rows["Critical points"][0]) == 5
        and int(rows["root"][0]) == jq.approximate(BATTERY["root"].f).size
    )
    _, is_sound, overstatement = calculus.formula_row(2)
    assert is_sound and 1 <= overstatement < 50


def test_the_runner_writes_a_scripts_tables_and_every_command_of_the_manual_exists(tmp_path):
    assert runner.main(["tree_pictures"]) == 0
    assert (tmp_path / "output" / "figures" / "tree_pictures.md").exists()
    pages = "".join(page.read_text("utf-8") for page in runner.ROOT.glob("docs/*.md"))
    commands = set(re.findall(r"python -m ((?:experiments|tests)\.[\w.]+)", pages))
    assert len(commands) > 20 and commands <= set(runner.scripts().values())
