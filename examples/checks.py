"""The examples print each number beside its closed form, and fail if the two differ."""

from jax.typing import ArrayLike


def check(name: str, value: ArrayLike, exact: ArrayLike, tol: float) -> None:
    error = abs(value / exact - 1)
    print(f"{name:<28}{value:14.8f}   exact {exact:12.8f}   relative error {error:.0e}")
    if not error <= tol:
        raise AssertionError(f"{name} is off by {error:.1e}, more than {tol:.0e}.")
