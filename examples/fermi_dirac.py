"""A table of the Fermi-Dirac integrals over fifty decades, with eight digits at every point.

F(j, η) = ∫ tʲ / (exp(t - η) + 1) dt / Γ(j + 1) gives the density of electrons in a semiconductor
or a star. It falls like exp(η) on one side and grows like a power on the other.

python -m examples.fermi_dirac
"""

import jax
import numpy as np
import scipy.special

import jaxquark as jq
from examples.checks import check

ORDERS, POTENTIALS, TOL = (-0.5, 2.5), (-100, 100), 1e-8
STEP = 1 / 16


def fermi_dirac(j: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """By the trapezoidal rule in s, with t = log(1 + exp(s - exp(-s))): 2,500 terms a value."""
    s = np.arange(-5, 155, STEP)
    u = s - np.exp(-s)
    t, slopes = np.logaddexp(0, u), scipy.special.expit(u) * (1 + np.exp(-s))
    j, eta = np.broadcast_arrays(j, eta)
    total = sum(slope * x**j * scipy.special.expit(eta - x) for x, slope in zip(t, slopes))
    return STEP * total / scipy.special.gamma(j + 1)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    a = jq.approximate(fermi_dirac, [ORDERS, POTENTIALS], tol=TOL, norm="relative")
    table = a.tabulate()
    print(a, f"from {a.minimum().value:.1e} to {a.maximum().value:.1e}", table, sep="\n")

    # F(0, η) = log(1 + exp(η)) is the slope of F(1, η), and F(j, 0) is Dirichlet's eta function.
    for eta in (-90.0, -3.0, 60.0):
        exact, unit = np.logaddexp(0, eta), np.exp(min(eta, 0))
        check(f"F(0, {eta:g}) / {unit:.1e}", table(0, eta) / unit, exact / unit, TOL)
        check("the slope of F(1, η)", jax.grad(a, 1)(1.0, eta) / unit, exact / unit, 1e-6)
    at_zero = (1 - 2**-0.5) * scipy.special.zeta(1.5)
    check("F(1/2, 0)", table(0.5, 0), at_zero, TOL)
    (level,) = (a.slice(x=0) - 10).roots()
    check("the η with F(0, η) = 10", level, np.log(np.expm1(10)), 2 * TOL)


if __name__ == "__main__":
    main()
