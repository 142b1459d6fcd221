"""From a density with a pole to its distribution function, its quantiles and samples of it.

The density x^(-1/4) (1 - x)^(1/2) is known only up to a factor, as a posterior is. It is that of
Beta(3/4, 3/2), so SciPy has the answers.

python -m examples.sampling
"""

import warnings

import jax
import scipy.stats

import jaxquark as jq
from examples.checks import check

SAMPLES = 10**6


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # The finest cell at the pole keeps a mean square error of 3e-5, but holds next to no mass.
    with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
        weight = jq.approximate(lambda x: x**-0.25 * (1 - x) ** 0.5, (0, 1), tol=1e-6)
    density = weight / weight.integral()
    cdf = density.antiderivative()
    quantile = cdf.inverse()
    print(weight, cdf, quantile, sep="\n")

    beta = scipy.stats.beta(0.75, 1.5)
    for x in (0.01, 0.3, 0.9):
        check(f"P(X < {x})", cdf(x), beta.cdf(x), 1e-6)
    for p in (0.25, 0.5, 0.99):
        check(f"the quantile of {p}", quantile(p), beta.ppf(p), 1e-6)
    x = jq.approximate(lambda x: x, (0, 1))
    check("the mean", (x * density).integral(), beta.mean(), 1e-6)

    # Inverse transform sampling, under jit.
    draw = jax.jit(lambda key: quantile(jax.random.uniform(key, (SAMPLES,))))
    samples = draw(jax.random.key(0))
    check("the mean of the samples", samples.mean(), beta.mean(), 4e-3)
    check("their standard deviation", samples.std(), beta.std(), 4e-3)


if __name__ == "__main__":
    main()
