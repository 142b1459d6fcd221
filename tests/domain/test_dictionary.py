import numpy as np
import pytest
from scipy.integrate import quad

from jaxquark import Frame
from jaxquark.domain.box import as_domain
from jaxquark.poly.dictionary import Dictionary

FRAME = Frame(6, enriched=True)
ROWS = np.array([(0, 0, 0, 2), (90, 0, 0, 2), (2, 3, 1, 0), (1, 30, -2, 1), (0, 7, 120, 1)])


@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_the_host_samples_what_the_frame_evaluates(derivative):
    t = np.r_[np.random.default_rng(0).random(600) ** 9, 0, 1]
    truth = np.asarray(FRAME.evaluate(ROWS, t, derivative)) / (ROWS[:, 0] + 1)
    scale = np.abs(truth).max(axis=0) + 1
    ours = Dictionary(FRAME, ROWS).sample(t, derivative)
    np.testing.assert_allclose(ours / scale, truth / scale, atol=1e-12)


def test_the_rule_integrates_products():
    dictionary = Dictionary(FRAME, ROWS)
    t, w = dictionary.rule()
    values = dictionary.sample(t)
    assert w @ values[:, 1] ** 2 * 91**2 == pytest.approx(1, abs=1e-13)
    product = quad(
        lambda x: dictionary.sample(np.array([x]))[0, 1:3].prod(), 0, 1, points=np.r_[:16] / 16
    )
    assert w @ values[:, 1:3].prod(axis=1) == pytest.approx(product[0], abs=1e-14)


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ((1, 0), "reversed"),
        ([(0, 1), (2, 2)], "empty"),
        ((0, np.nan), "finite"),
        ((-1e308, 1e308), "finite"),
        ((1, 1 + 1e-15), "too few"),
        ([(0, 1)] * 3, "one or two variables"),
        ([(0, 1), (0,)], "must be"),
        (("0", "1"), "must be"),
        ((0, 1j), "must be"),
    ],
)
def test_bad_domains_are_refused(domain, message):
    with pytest.raises(ValueError, match=message):
        as_domain(domain)
