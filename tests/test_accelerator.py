"""The accelerator benchmark, with the CPU in the accelerator's place."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.benchmarks import accelerator
from experiments.benchmarks.batches import family


def table_rows(output):
    lines = [line for line in output.splitlines() if line.startswith("| ")]
    return [line.strip("| ").split(" | ") for line in lines[1:]]


def test_two_platforms_are_measured_while_the_parent_starts_no_backend(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "absent")  # which fails in any process that uses it
    options = "--small --platforms cpu cpu --bits 32 --rows approximate table"
    command = [sys.executable, "-m", "experiments.benchmarks.accelerator", *options.split()]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    assert output.count("- cpu: ") == 2
    numbers = [[float(c.replace(",", "")) for c in row[1:]] for row in table_rows(output)]
    assert np.shape(numbers) == (2, 7)
    for first, second, speed_up, _, _, *errors in numbers:
        assert speed_up == pytest.approx(second / first, rel=0.02)
        assert all(1e-6 < error < 2e-4 for error in errors)


def test_without_an_accelerator_there_is_only_the_cpu():
    assert accelerator.default_platforms() == ["cpu"]


def test_the_cpu_stays_available_beside_an_accelerator():
    assert accelerator.environment_of("cuda", 32)["JAX_PLATFORMS"] == "cuda,cpu"


@pytest.mark.parametrize("factor", [1.001, np.nan])
def test_one_wrong_member_costs_a_row_its_time(factor, monkeypatch, capsys):
    tasks, s = accelerator.Tasks(accelerator.SMALL, 64), np.array([[0.5], [1], [2]])

    def in_process(call, environment, seconds):
        factors = np.array([[1], [1 if environment["JAX_PLATFORMS"] == "cpu" else factor], [1]])
        error = tasks.worst_error(s[:, 0], lambda *xy: factors * family(s, *np.array(xy)))
        return {"shared": {"run": 0.25, "compile": 1.0, "error": error}}

    monkeypatch.setattr(accelerator, "in_process", in_process)
    options = ["--platforms", "cuda", "cpu", "--bits", "64", "--rows", "shared"]
    assert accelerator.main(options) == 1
    assert table_rows(capsys.readouterr().out)[0][1:4] == ["wrong", "250", "–"]


def test_a_process_out_of_time_leaves_its_rows_missing(capsys):
    options = ["--platforms", "cpu", "--bits", "32", "--rows", "adapt", "--seconds", "0"]
    assert accelerator.main(options) == 1
    assert table_rows(capsys.readouterr().out)[0][1] == "missing"
