"""Smoke tests: the scripts behind the manual's figures run on their smallest case."""

import re

import jax
import pytest

from experiments import ablation, benchmark, random_functions, tolerances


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


def test_each_step_of_the_ablation_saves_terms():
    """Each bound is a factor that a step which did nothing would miss."""
    everything, decaying, bases, tree, default, paper = ablation.terms(ablation.BATTERY["corner"])
    assert everything > 2 * decaying and everything > 5 * bases
    assert min(decaying, bases, tree) > 1.5 * default
    assert paper > 1.2 * default


def test_the_accuracy_scripts_report(capsys):
    tolerances.main(["wave"])
    random_functions.main(2)
    output = capsys.readouterr().out
    row = next(line for line in output.splitlines() if line.startswith("| wave |"))
    assert len(re.findall(r"\d+", row)) >= row.count("|") - 2
    assert "| Converged | 2 of 2 |" in output
