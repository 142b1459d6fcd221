"""What each step of `approximate` saves: terms for a relative error of 1e-5, on the battery.

The variants that the library does not offer are put together here from its private parts.
"""

import sys

import jax
import numpy as np

import jaxquark as jq
from experiments.battery import BATTERY, Case
from experiments.report import geometric_mean, print_table
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.map import as_domain
from jaxquark.fitting import candidates
from jaxquark.fitting.expansion import ROUGHNESS, expand
from jaxquark.fitting.pipeline import AIM, SEPARATION
from jaxquark.fitting.proxy import DEGREE
from jaxquark.fitting.sampling import Sampler
from jaxquark.fitting.separation import Piecewise, Separated, separate
from jaxquark.fitting.settings import DEFAULT_FRAME, Settings
from jaxquark.sampling.function import Function
from jaxquark.space.products import Axis, Products
from jaxquark.space.pruning import prune
from jaxquark.space.refit import cut
from jaxquark.space.system import System

TOL, UNLIMITED = 1e-5, 10**9
COLUMNS = [
    "Minimum norm, tree",
    "Decaying, tree",
    "Selected",
    "Selected, tree",
    "Selected, refit",
    "Selected, tree, refit",
    "The same, paper's frame",
]


def minimum_norm(separated: Separated, goal: float) -> Products:
    """All candidates, with no choice among them."""
    axes = []
    for n, (breaks, coefficients) in enumerate(separated.factors):
        weighted = Piecewise(breaks, coefficients * separated.strengths(n))
        cells = candidates.rough_cells(weighted, ROUGHNESS[0] * goal, max_level=50)
        dictionary = Dictionary(DEFAULT_FRAME, candidates.candidates(DEFAULT_FRAME, cells))
        system = System(dictionary, dictionary.rule(breaks, DEGREE))
        values = separated.factors[n](system.points) * system.roots
        factor = system.factor(np.arange(len(dictionary)), values, TOL / 30)
        axes.append(Axis(dictionary, system.norms, factor))
    return Products.of(tuple(axes), separated.core)


def terms(case: Case) -> list[int]:
    settings = Settings.checked(as_domain(case.domain), tol=TOL)
    proxy = Sampler(Function(case.f, settings.domain), settings).resolve()[0].proxy
    goal = AIM * TOL * proxy.norm
    separated = separate(proxy, SEPARATION * goal)
    selected = expand(separated, goal, settings).products
    everything = np.ones(selected.coordinates.shape[:-1], bool)
    budget = goal**2 - selected.floor
    refitted = prune(selected.triangles, selected.coordinates, everything, budget, UNLIMITED)
    return [
        len(cut(minimum_norm(separated, goal), goal, UNLIMITED).rows),
        jq.approximate(case.f, tol=TOL, refit=False).size,
        everything.size,
        len(cut(selected, goal, UNLIMITED).rows),
        int(refitted.kept.sum()),
        jq.approximate(case.f, tol=TOL).size,
        jq.approximate(case.f, tol=TOL, frame=jq.Frame(3)).size,
    ]


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    rows = [terms(BATTERY[name]) for name in names]
    means = [geometric_mean(row[n] / row[-2] for row in rows) for n in range(len(COLUMNS))]
    labelled = [[name, *row] for name, row in zip([*names, "Over the default"], [*rows, means])]
    print_table(["Function", *COLUMNS], labelled)


if __name__ == "__main__":
    main(sys.argv[1:] or list(BATTERY))
