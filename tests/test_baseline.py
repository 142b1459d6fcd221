"""Sizes and errors hold against the stored baseline. `python -m tests.trials.baseline` shows it."""

import pytest

from experiments.report import geometric_mean
from tests.trials import baseline

JOBS, STORED = baseline.jobs(), baseline.stored()


@pytest.mark.parametrize("group", JOBS)
def test_the_baseline_holds(group):
    jobs, stored = JOBS[group], STORED[group]
    assert jobs.keys() == stored.keys()
    fits = {name: baseline.measure(job) for name, job in jobs.items()}

    def failing(holds):
        return {name: fit for name, fit in fits.items() if not holds(name, fit)}

    assert not failing(lambda name, fit: fit["converged"])
    assert not failing(lambda name, fit: fit["true error"] <= 1.1 * jobs[name].tol)
    assert not failing(lambda name, fit: 0.5 < fit["error"] / fit["true error"] < 2)
    for count in ("terms", "samples"):
        assert not failing(lambda name, fit, count=count: fit[count] <= 1.3 * stored[name][count])
        assert geometric_mean(fits[name][count] / stored[name][count] for name in fits) <= 1.05
