"""The result for a solution on a mesh: its terms, and their error in the energy norm."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxquark._util.host import eager_float64, on_host
from jaxquark._util.precision import check_range, in_working_precision
from jaxquark._util.status import Status
from jaxquark.calculus.truncation import source_of
from jaxquark.domain.norm import BOUNDARY_WEIGHT, Measure, Norm
from jaxquark.elliptic.boundary_problem import ROUNDING
from jaxquark.elliptic.coarsening import MeshFunction
from jaxquark.elliptic.form import combined, fields, slope, values
from jaxquark.elliptic.modes import AxisBasis
from jaxquark.elliptic.operator import Operator
from jaxquark.elliptic.refinement import NOISE, Errors, MeshSolution
from jaxquark.elliptic.system import constant_one, gauss_weights
from jaxquark.fitting.float32 import float32_loss
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.pipeline import fit
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Constraints
from jaxquark.formats.format import Expansion
from jaxquark.formats.host_forms import HostExpansion, host_form
from jaxquark.formats.spaces import Space
from jaxquark.formats.term_algebra import add, constant_terms
from jaxquark.formats.terms import TermsFormat
from jaxquark.frame import DEFAULT_FRAME
from jaxquark.frame.boundary import Ends
from jaxquark.results import Approximant

SHARE = 0.3  # of the tolerance, for hats and bubbles. Most of it is then left to `truncate`
POLE = 1000  # a mean reaction so far above what the solution sees comes from a pole
NEARLY_CONSTANT = 0.99  # share of its norm that the mean of such a function has
FITS = 4  # by least squares at most, in a norm that only resembles that of a variable coefficient


def approximant(
    operator: Operator,
    solution: MeshSolution,
    unit: float,
    announce: Callable[[str], None],
    has_frame: bool = False,
) -> Approximant:
    """Hats and bubbles for a solution that is in multiples of `unit`, with their diagnostics.

    Least squares follows if a frame was asked for, or if those terms are too many.
    """
    announce("choose terms")
    with on_host():
        judged = Judged(operator, solution, unit)
        terms, errors = judged.in_hats()
    if has_frame or len(terms.space) > judged.settings.budget.limits.terms:
        terms, errors = judged.in_frame(terms, announce)
    return Approximant(
        in_working_precision(terms.coefficients), TermsFormat(terms.space), judged.outcome(errors)
    )


class Judged:
    """A solution, with the norm and the tolerance that its terms are held to."""

    def __init__(self, operator: Operator, solution: MeshSolution, unit: float) -> None:
        self.settings: Settings = replace(operator.data.settings, domain=operator.data.cut_domain)
        self.solution, self.unit = solution, unit
        self.norm, self.scale = _constant_norm(solution)
        self.offset, self.pinned = _constant_and_pinned(operator, solution)
        self.own = math.hypot(*solution.errors.values())

    def in_hats(self) -> tuple[Expansion, Errors]:
        """The terms in the user's units, and their errors."""
        solution, domain, tolerance = self.solution, self.settings.domain, self.solution.tolerance
        rest = combined(solution.u, constant_one(solution.solver.widths), -self.offset)
        corners = constant_terms(DEFAULT_FRAME, domain, in_hats=True)[0]
        if solution.error_form.norm(rest) <= NOISE * abs(self.offset):
            return Expansion(self._in_own_units(np.full(len(corners), self.offset)), corners), {}
        form = solution.error_form
        for weight, measures in self.norm.penalties(self.pinned, BOUNDARY_WEIGHT / 2):
            form = form.plus(measures, self.scale * weight)
        left = math.sqrt(max(tolerance**2 - self.own**2, 0))
        distance = min(SHARE * tolerance, left) or self.own / 3
        function = MeshFunction(rest, form, solution.meshes, domain, self.pinned)
        found, miss = function.coarsened(distance)

        space = Space(DEFAULT_FRAME, domain, found.basis.entities.rows(found.kept))
        terms = Expansion(self._in_own_units(found.coefficients), space)
        if self.offset:  # it would have cost the slopes their digits
            terms = _with_constant(terms, corners, self.offset * self.unit)
        errors = {Status.ROUNDING: solution.error_form.norm(miss)}
        if self.settings.budget.precision.bits == 32:
            lost = terms.coefficients.astype(np.float32).astype(float) - terms.coefficients
            change = host_form(terms.space, lost)
            errors[Status.FLOAT32] = (
                self.norm.of(change) * change.scale * self.scale**0.5 / self.unit
            )
        return terms, errors

    def in_frame(
        self, local: Expansion, announce: Callable[[str], None]
    ) -> tuple[Expansion, Errors]:
        """The fewest terms of the frame that are near enough to these, by least squares."""
        settings, tolerance, offset = (
            self.settings,
            self.solution.tolerance,
            self.offset * self.unit,
        )
        constant, height = constant_terms(settings.frame, settings.domain)
        most = settings.budget.limits.terms - len(constant) * bool(offset)
        settings = replace(settings.with_limits(terms=max(most, 0)), norm=self.norm)
        if offset:
            corners = constant_terms(DEFAULT_FRAME, settings.domain, in_hats=True)[0]
            local = _with_constant(local, corners, -offset)
        with on_host():
            form = host_form(local.space, local.coefficients)
        share = max(0.9 * math.sqrt(max(1 - (self.own / (tolerance or 1)) ** 2, 0)) - SHARE / 3, 0)
        tol = settings.budget.tol * (share or self.own / tolerance / 3)
        for _ in range(FITS):
            source = source_of(form, settings.domain, self.norm, tol, 0, Constraints(self.pinned))
            found = fit(source, settings, announce)
            terms = Expansion(self._in_own_units(found.coefficients / self.unit), found.terms)
            terms = _with_constant(terms, constant, offset / height) if offset else terms
            with on_host():
                errors = self._errors_of(terms, found.outcome.status or Status.ROUNDING)
            excess = math.hypot(self.own, *errors.values()) / (tolerance or math.inf)
            if excess <= 1 or not (share and found.outcome.converged):
                break
            tol *= 0.8 / excess
        return terms, errors

    def outcome(self, errors: Errors) -> Outcome:
        """Given the errors of the terms."""
        causes, tol = [*self.solution.errors.items(), *errors.items()], self.settings.budget.tol
        error = math.hypot(*(own for _, own in causes)) / (self.solution.tolerance or math.inf)
        status = max(causes, key=lambda pair: pair[1])[0] if error > 1 else None
        return Outcome(tol * error, None, not status, None, self.norm, tol, status)

    def _errors_of(self, terms: Expansion, cause: Status) -> Errors:
        solution, own = self.solution, HostExpansion.of(terms.space, terms.coefficients)
        bases = list(map(AxisBasis.of, own.axes, solution.meshes))
        miss = combined(solution.u, fields(bases, own.dense), -own.scale / self.unit)
        errors = {cause: solution.error_form.norm(miss)}
        if self.settings.budget.precision.bits == 32 and len(terms.space):
            loss = float32_loss(terms.space, terms.coefficients, self.norm)[0][0] / self.unit
            errors[Status.FLOAT32] = math.hypot(
                errors.get(Status.FLOAT32, 0), loss * self.scale**0.5
            )
        return errors

    def _in_own_units(self, coefficients: np.ndarray) -> np.ndarray:
        size = self.unit * float(np.linalg.norm(self.solution.u[values(len(self.pinned))]))
        with np.errstate(over="ignore"):
            found = coefficients * self.unit
        check_range("u", size, size * self.settings.budget.tol, found)
        return found


def _with_constant(terms: Expansion, space: Space, coefficient: float) -> Expansion:
    """In float64, whatever the caller's mode."""
    with eager_float64():
        found = add(terms, Expansion(np.full(len(space), coefficient), space))
    return found._replace(coefficients=np.asarray(found.coefficients))


def _constant_norm(solution: MeshSolution) -> tuple[Norm, float]:
    """One with constant weights, whose square times the factor gives the solution its energy."""
    form, u, axes = solution.error_form, solution.u, len(solution.meshes)
    mean = form.mean(list(map(gauss_weights, solution.solver.widths)))
    means = np.array([mean.diffusion(n).item() for n in range(axes)])
    slopes, squares = [u[slope(n, axes)] ** 2 for n in range(axes)], u[values(axes)] ** 2
    plain = sum(m * s.sum() for m, s in zip(means, slopes))
    true = sum(np.sum(form.diffusion(n) * s) for n, s in enumerate(slopes))
    stiffness = means * (true / plain if plain else 1)
    seen = np.sum(form.reaction * squares) / (squares.sum() or 1)
    mass = max(seen, min(mean.reaction.item(), POLE * (seen + stiffness.sum())))
    scale = float(stiffness.sum() + mass)
    return Norm("energy", float(mass / scale), tuple((stiffness / scale).tolist())), scale


def _constant_and_pinned(
    operator: Operator, solution: MeshSolution
) -> tuple[float, tuple[Ends, ...]]:
    """Constant Dirichlet data, or without any a large mean; and the sides that have that value."""
    u, axes = solution.u, len(solution.meshes)
    one, sides = constant_one(solution.solver.widths), {}
    for axis, end in operator.equation.dirichlet:
        measures = Measure.ENDS.along(axis, axes)
        sides[axis, end] = (u[measures] / one[measures]).take(end, axis).ravel()
    mean, size = float(np.sum(u[values(axes)] * one[values(axes)])), np.linalg.norm(u[values(axes)])
    given = np.hstack([np.zeros(0), *sides.values()])
    noise = ROUNDING * np.abs(given).max(initial=size)
    if sides:
        offset = float(np.median(given)) if np.ptp(given) <= noise < abs(given[0]) else 0.0
    else:
        offset = mean if abs(mean) > NEARLY_CONSTANT * size else 0.0
    flat = {side for side, found in sides.items() if np.abs(found - offset).max() <= noise}
    return offset, tuple(((axis, 0) in flat, (axis, 1) in flat) for axis in range(axes))
