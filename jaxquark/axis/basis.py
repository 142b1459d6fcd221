"""The chosen elements of one axis, factored with the functions that they are to fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.system import AxisSystem, Functions, Measure
from jaxquark.linalg.greedy import backward_elimination
from jaxquark.linalg.least_squares import Factor, r_factor


class AxisTarget(NamedTuple):
    """Orthonormal functions that a measure of the elements should fit, and how much each counts."""

    measure: Measure
    functions: Functions
    weights: np.ndarray


class Basis(NamedTuple):
    """The chosen elements of an axis, and their factor with the functions of each target."""

    elements: Dictionary
    factors: list[Factor]
    limited: bool = False  # whether `max_candidates` kept it from being larger

    @classmethod
    def of(
        cls,
        targets: Sequence[AxisTarget],
        systems: dict[Measure, AxisSystem],
        chosen: np.ndarray,
        damping: np.ndarray | float,
        error_sq: float,
    ) -> "Basis":
        """Factor the chosen elements of the systems, which hold the targets by their measure.

        For a single target, backward elimination drops what `error_sq` can spare and puts the most
        important elements first, which is the order that `sweep_selection` needs.
        """
        joint = {measure: system.factor(chosen, damping) for measure, system in systems.items()}
        pool, factors, used = systems[targets[0].measure].elements, [], dict.fromkeys(joint, 0)
        for measure, _, weights in targets:
            r, coordinates, remainder = joint[measure]
            own = slice(used[measure], used[measure] + len(weights))
            factors.append(Factor(r, coordinates[:, own], remainder[:, own]))
            used[measure] = own.stop
        if len(targets) > 1:
            return cls(pool.take(chosen), factors)
        order, costs = backward_elimination(weighted := factors[0].weighted(targets[0].weights))
        spare = np.sum(weighted.error_sq + np.cumsum(costs[:-1]) <= error_sq)
        order = order[spare:][::-1]
        return cls(pool.take(chosen[order]), [factors[0].take(order)])

    @classmethod
    def orthonormal(
        cls,
        pool: Dictionary,
        series: np.ndarray,
        rest: np.ndarray,
        weights: np.ndarray,
        error_sq: float,
    ) -> "Basis":
        """The same for one target and its `orthonormal_series`, which needs no factorisation."""
        order = np.argsort(costs := norms_sq(series * weights), kind="stable")
        spare = np.sum(np.sum((rest * weights) ** 2) + np.cumsum(costs[order[:-1]]) <= error_sq)
        elements, remainder = pool.take(order[spare:][::-1]), np.r_[rest, series[order[:spare]]]
        factor = Factor(
            np.diag(1 / elements.weights), series[order[spare:][::-1]], r_factor(remainder)
        )
        return cls(elements, [factor])

    def error_sq(self, targets: Sequence[AxisTarget]) -> float:
        return sum(f.weighted(target.weights).error_sq for f, target in zip(self.factors, targets))


def by_measure(targets: Sequence[AxisTarget]) -> dict[Measure, tuple[list[Functions], np.ndarray]]:
    """The functions of all targets with the same measure, and their weights."""
    groups = {measure: [t for t in targets if t.measure is measure] for measure in Measure}
    return {
        measure: ([t.functions for t in group], np.concatenate([t.weights for t in group]))
        for measure, group in groups.items()
        if group
    }
