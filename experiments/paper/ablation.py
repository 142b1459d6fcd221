"""What each step of `approximate` saves: terms for a relative error of 1e-5, on the battery.

The variants that the library does not offer are put together here from its private parts.
"""

import math
import sys
from dataclasses import replace

import jax

import jaxquark as jq
from experiments.report import geometric_mean, print_table
from jaxquark.calling.function import Function
from jaxquark.domain.box import as_domain
from jaxquark.domain.norm import Measure
from jaxquark.fitting.bases import ROUGHNESS, Basis
from jaxquark.fitting.cell_source import sampled
from jaxquark.fitting.pipeline import MARGIN
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.term_selection import select_bases, select_terms
from jaxquark.frame import DEFAULT_FRAME
from jaxquark.lowrank.decompositions import LowRank
from jaxquark.poly import candidates
from jaxquark.poly.design_matrix import AxisSystem
from jaxquark.poly.dictionary import Dictionary
from tests.support.battery import BATTERY, Case

TOL = 1e-5
COLUMNS = [
    "All candidates, tree",
    "Decaying, tree",
    "Bases",
    "Bases, tree",
    'Bases, subset (`norm="L2"`)',
    "The same, paper's frame",
]


def all_candidates(f: LowRank, axis: int, goal: float) -> Basis:
    """With no choice among them, so that the coefficients are those of minimum norm."""
    functions = f.factors[axis]
    series, threshold = functions.coefficients * f.singular_values(axis), ROUGHNESS * goal / 2
    cells = candidates.rough_cells(functions.meshes[0], series, threshold**2, max_level=50)
    elements = Dictionary(DEFAULT_FRAME, candidates.candidates(DEFAULT_FRAME, cells))
    system = AxisSystem(elements, Measure.VALUES, [functions])
    return Basis(elements, [system.factor(damping=TOL / 50)])


def terms(case: Case) -> list[int]:
    settings = Settings.checked(as_domain(case.domain), tol=TOL)
    source = sampled(Function(case.f, settings.domain), settings)
    goal, by_tree = MARGIN * source.tolerance, replace(settings, refit=False)
    targets = source.targets(settings.budget.LOW_RANK * goal)
    everything = [all_candidates(targets[0].function, n, goal) for n in range(settings.axes)]
    bases = select_bases(targets, goal, source, settings)
    return [
        len(select_terms(everything, targets, goal, by_tree).space),
        jq.approximate(case.f, tol=TOL, frame=DEFAULT_FRAME, refit=False).size,
        math.prod(len(basis.elements) for basis in bases),
        len(select_terms(bases, targets, goal, by_tree).space),
        jq.approximate(case.f, tol=TOL, norm="L2").size,
        jq.approximate(case.f, tol=TOL, frame=jq.Frame(3)).size,
    ]


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    rows = [terms(BATTERY[name]) for name in names]
    means = [geometric_mean(row[n] / row[-2] for row in rows) for n in range(len(COLUMNS))]
    labelled = [[name, *row] for name, row in zip([*names, 'Over `norm="L2"`'], [*rows, means])]
    print_table(["Function", *COLUMNS], labelled)


if __name__ == "__main__":
    main(sys.argv[1:] or list(BATTERY))
