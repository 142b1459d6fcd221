"""Random piecewise smooth functions with one to three curves, judged at points.

Run with `python -m tests.trials.random_curves [count [first seed]]`.
"""

import sys
from collections.abc import Callable

import numpy as np

from tests.support.battery_curves import CurvedCase, local_error
from tests.trials.random_functions import judge


def random_level(random: np.random.Generator) -> Callable[..., np.ndarray]:
    """That of a line, a wave or an ellipse, at any angle."""
    centre, angle = random.uniform(0.2, 0.8, 2), random.uniform(0, np.pi)
    kind, (first, second) = random.integers(3), random.uniform(0.1, 0.45, 2)

    def level(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        z = (x - centre[0] + 1j * (y - centre[1])) * np.exp(1j * angle)
        if kind == 2:
            return (np.hypot(z.real / first, z.imag / second) - 1) * min(first, second)
        return (z.imag - kind * first / 3 * np.sin(20 * second * z.real)) / (1 + kind)

    return level


def random_case(seed: int) -> tuple[CurvedCase, float]:
    """Each curve has a jump, a kink or a jump of the curvature. Tolerances are 1e-7 to 1e-4."""
    random = np.random.default_rng(seed)
    levels = [random_level(random) for _ in range(1 + seed % 3)]
    powers, waves = random.choice([0, 0, 1, 1, 2], 3), random.normal(size=(4, 3))

    def f(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        smooth = [np.exp(a * x / 2) * np.cos(b * y + c) for a, b, c in waves]
        parts = zip(levels, powers, smooth)
        return smooth[3] + sum(g * (d := own(x, y)) ** p * (d > 0) for own, p, g in parts)

    return CurvedCase(f, levels), 10 ** random.uniform(-7, -4)


def main(count: int = 300, first: int = 0) -> None:
    judge(random_case, range(first, first + count), local_error)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
