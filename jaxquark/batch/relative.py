"""The relative norm on shared terms: one scaling for all members, and a unit for each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxquark.batch.family import NONE_FINITE, Family
from jaxquark.batch.shared import Stack
from jaxquark.fitting.norm import Norm
from jaxquark.fitting.relative import SMALLEST, scaling_for
from jaxquark.fitting.settings import Settings
from jaxquark.formats.link import Link
from jaxquark.sampling.checks import first_look

CHUNK = 128  # members that are looked at together
RESOLUTION = {1: 1024, 2: 48}
BETWEEN = 0.9  # of the least modulus seen: what it may be between the points


class Scaled(NamedTuple):
    """A family to be fitted in the maximum norm, and how that gives the relative one."""

    family: Family
    settings: Settings
    link: Link | None
    norm: Norm


def scaled(family: Family, settings: Settings) -> Scaled:
    """From the range of every member. One with a root, and no `atol`, has the unit 0."""
    extremes, budget = _extremes(family, settings), settings.budget
    if not (is_finite := np.isfinite(extremes).all(axis=(1, 2))).any():
        raise ValueError(NONE_FINITE)
    link, _, _ = scaling_for(np.concatenate(extremes[is_finite]), budget)
    has_one_sign = np.iscomplexobj(extremes) | (np.sign(extremes.real).prod(axis=1) > 0)
    least = BETWEEN * abs(extremes).min(axis=1) * has_one_sign
    least = np.maximum(least * (least > SMALLEST), budget.atol / budget.tol)
    units = least / np.maximum(least + abs(np.array(link.offset)), SMALLEST) if link else least
    units = np.nan_to_num(units.min(axis=1))
    unit = float(units[units > 0].min(initial=np.inf))
    norm = Norm("relative", unit=unit if unit < np.inf else 1, is_logarithmic=bool(link))
    settings = replace(settings, norm=Norm("max"), budget=replace(budget, atol=0))
    return Scaled(family.linked(link, units, budget.atol / budget.tol), settings, link, norm)


def _extremes(family: Family, settings: Settings) -> np.ndarray:
    """For each member and output the least and the greatest value; by modulus if it is complex."""
    t, _ = first_look(RESOLUTION[settings.axes], settings.places)
    points = [side.from_unit(own) for side, own in zip(settings.domain, t.T)]
    size, parts = min(CHUNK, len(family)), []
    stack = Stack(family, np.arange(size))
    for start in range(0, len(family), size):
        values = stack.with_members(np.arange(start, start + size) % len(family))(*points)
        order = abs(values) if np.iscomplexobj(values) else values
        picks = np.stack([order.argmin(axis=0), order.argmax(axis=0)])
        parts.append(np.take_along_axis(values, picks, 0).transpose(2, 0, 1))
    return np.concatenate(parts)[: len(family)]
