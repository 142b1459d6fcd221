"""The Galerkin solution on one mesh, by iterative refinement, and the norms that judge it."""

import math
from typing import NamedTuple

import numpy as np

from jaxquark.elliptic.form import Fields, Form, combined, values
from jaxquark.elliptic.krylov import REDUCTION, Solver
from jaxquark.fitting.budget import Budget

NOISE = 3e-14  # rounding errors in the energy norm, relative to the values that they come from
ALGEBRAIC = 0.2  # share of the meshes' error that the linear solver may leave
GAIN = 30 * REDUCTION  # what a solve that has reached its goal is trusted to leave of the error
MAX_CORRECTIONS = 8
RESONANT = 1e6  # an amplification beyond which the form itself is too small to serve as a norm


class ErrorScale(NamedTuple):
    """What the errors of a solution are measured in and against."""

    form: Form
    norm: float  # of the solution
    size: float  # its root mean square, or its largest Dirichlet value
    budget: Budget

    @classmethod
    def of(cls, solver: Solver, u: Fields, height: float, budget: Budget) -> "ErrorScale":
        """The norm is that of the energy inside the box.

        A negative reaction lowers it while the problem is coercive, but never lowers an error.
        Errors also count on Robin sides, and by their values in a flow, which the energy hardly
        sees. Each of those is relative to the same part of u, so that it hides no other.
        """
        form, energy, plain = solver.form, solver.form.energy(), values(solver.form.axes)
        norm, whole = energy.with_sides(0).norm(u), energy.norm(u)
        energy = energy.with_sides((norm / whole) ** 2 if whole else 0)
        if 1 < solver.amplification < RESONANT and solver.system.diagonal.min() > 0:
            signed = form.energy(np.positive).with_sides(0).norm(u)
            norm = max(signed, norm / math.sqrt(solver.amplification))
        size = max(float(np.linalg.norm(u[plain])), height)
        if speed := sum(abs(form.convection(axis)).mean() for axis in range(form.axes)):
            energy = energy.plus(plain, min(speed, (norm / (size or 1)) ** 2))
        return cls(energy, norm, size, budget)

    @property
    def noise(self) -> float:
        return NOISE * self.size

    @property
    def tolerance(self) -> float:
        """The absolute error that is allowed. A constant has no energy to be relative to."""
        return self.budget.tol * self.norm if self.norm > self.noise else self.noise

    @property
    def aim(self) -> float:
        """The part of it that the meshes may cause."""
        return max(self.budget.SAMPLING * self.tolerance, self.noise)


class Corrected(NamedTuple):
    u: Fields
    accuracy: ErrorScale
    error: float  # that the linear solver has left
    imbalance: float  # the constant load, in modal coordinates, that had no steady state


def corrected(solver: Solver, loads: Fields, u: Fields, height: float, budget: Budget) -> Corrected:
    """Correct a function that has the Dirichlet data, until the corrections are small or stall."""
    system, imbalance, last = solver.system, 0.0, math.inf
    for _ in range(MAX_CORRECTIONS):
        residual = system.tested(combined(loads, solver.form.fluxes(u), -1))
        step, has_converged = solver.solve(residual - imbalance * system.floats)
        imbalance += np.sum(step * system.floats)
        u = combined(u, correction := system.fields(step * (1 - system.floats)))
        accuracy = ErrorScale.of(solver, u, height, budget)
        size = accuracy.form.norm(correction)
        whole = max(size, solver.form.energy().norm(correction))  # what GMRES's goal refers to
        has_stalled, last = whole > last / 2, whole
        error = size if has_stalled else whole * (GAIN if has_converged else 1)
        if error <= ALGEBRAIC * accuracy.aim or (has_stalled and not solver.try_direct()):
            break
    return Corrected(u, accuracy, error, imbalance)
