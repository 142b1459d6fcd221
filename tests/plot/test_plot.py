"""What the pictures hold, read back from matplotlib's artists."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq

FRAME = jq.Frame(order=3)


def wave(x):
    return np.sin(3 * x)


@pytest.fixture(scope="module")
def curve():
    x = np.linspace(1, 3, 50)
    return jq.fit_grid(x, wave(x), tol=1e-6)


@pytest.fixture(scope="module")
def surface():
    x, y = np.linspace(0, 2, 5), np.linspace(5, 6, 5)
    return jq.fit_grid((x, y), x[:, None] + 10 * y)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def chain(place, depth):
    """Rows of one quarklet on each level, all above one place."""
    return np.array([(j % 3, j, min(int(place * 2**j), 2**j - 1)) for j in range(depth + 1)])


def test_a_curve_and_its_error(curve, ax):
    assert jq.plot.function(curve, ax=ax) is ax
    assert jq.plot.error(curve, lambda x: wave(x) + x, ax=ax) is ax
    (x, values), (t, errors) = (line.get_data() for line in ax.lines)
    assert_allclose([x[[0, -1]], t[[0, -1]]], [[1, 3]] * 2, atol=1e-3)
    assert_allclose(values, wave(x), atol=1e-5)
    assert_allclose(errors, t, rtol=0.05)


def test_an_image_has_x_across_and_y_up(surface, ax):
    mesh = jq.plot.function(surface, ax=ax).collections[0]
    corners = mesh.get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    assert_allclose(mesh.get_array(), centres @ [1, 10])
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 2), (5, 6))


def test_the_error_of_a_surface(surface, ax):
    errors = jq.plot.error(surface, lambda x, y: 10 * y, ax=ax).collections[0].get_array()
    assert_allclose(errors[0, [100, 300]], [0.5, 1.5], atol=0.01)


@pytest.mark.parametrize("place", [0, 0.3, 1])
def test_the_deepest_bar_is_some_pixels_wide(place, ax):
    tree = jq.near_best_tree(chain(place, 45), np.ones(46), FRAME)
    bars = jq.plot.tree(tree, ax=ax).collections[0]
    widths = [np.ptp(ax.transData.transform(bar.vertices)[:, 0]) for bar in bars.get_paths()]
    assert tree.nodes[:, 0].max() == 45 and min(widths) > 3
    assert bars.get_array().tolist() == tree.degrees.tolist()
    assert len({label.get_text() for label in ax.get_xticklabels()}) == 6


def test_deep_dots_lie_apart(ax):
    rows = np.stack([chain(1, 35), chain(0.3, 35)], axis=1)
    dots = jq.plot.tree(jq.near_best_tree(rows, np.ones(36), FRAME), ax=ax).collections[0]
    for pixels in ax.transData.transform(dots.get_offsets()).T:
        assert len(np.unique(pixels)) > 70 and np.diff(np.unique(pixels)).min() > 2


def test_the_tree_of_an_approximant_lies_on_its_box(surface, ax):
    dots = jq.plot.tree(surface, ax=ax).collections[0]
    assert_allclose(dots.get_offsets()[0], (1, 5.5))


def test_the_cells_of_a_default_result_tile_the_box(ax):
    a = jq.approximate(lambda x, y: np.sqrt(x - 2) * np.cos(y), [(2, 4), (5, 8)], tol=1e-4)
    cells = jq.plot.tree(a, ax=ax, cells=True, stretch=False).collections[0]
    x, _, width, height = np.array([path.get_extents().bounds for path in cells.get_paths()]).T
    assert width @ height == pytest.approx(6) and x[width.argmin()] < 2.0001
    assert cells.get_array().max() == a.tree.degrees.max() > cells.get_array().min()


def test_cells_have_the_degree_of_their_own_terms_and_small_ones_lie_on_top(ax):
    a = jq.approximate(
        lambda x, y: np.sqrt(x - 2) * np.cos(y), [(2, 4), (5, 8)], tol=1e-4, norm="L2"
    )
    cells = jq.plot.tree(a, ax=ax, cells=True, stretch=False).collections[0]
    boxes = np.array([path.get_extents().bounds for path in cells.get_paths()])
    degrees, (x, _, width, height) = cells.get_array(), boxes.T
    assert boxes[0].tolist() == [2, 5, 2, 3] and np.all(np.diff(width * height) <= 0)
    assert x[-1] == 2 and width[-1] < 0.02 and height[-1] == 3
    polynomials = a.indices[(a.indices[..., 3] == 2).all(axis=1)]
    assert degrees[0] == polynomials[..., 0].sum(axis=1).max() > degrees[-1]
    tree = jq.near_best_tree(a.indices, a.coefficients, a.frame)
    nodes = {(2 + 2 * a, 5 + 3 * c, 2 * (b - a), 3 * (d - c)) for (a, b), (c, d) in tree.boxes}
    assert set(map(tuple, boxes)) < nodes


def test_the_cells_of_a_polynomial_are_one_bar_in_the_given_colours(ax):
    x = np.linspace(1, 3, 20)
    bars = jq.plot.tree(jq.fit_grid(x, x**3, tol=1e-6), ax=ax, cells=True, cmap="gray").collections[
        0
    ]
    assert [path.get_extents().bounds for path in bars.get_paths()] == [(1, -0.5, 2, 1)]
    assert (bars.get_array().tolist(), bars.get_cmap().name) == ([3], "gray")


def test_coefficients_fall_and_errors_are_those_of_the_best_legendre_terms(curve, ax):
    sizes = jq.plot.coefficients(curve, ax=ax).lines[0].get_ydata()
    assert_allclose(sizes, np.sort(np.abs(curve.coefficients))[::-1])
    terms, errors = jq.plot.convergence(curve, ax=ax).lines[1].get_data()
    assert (terms[-1], errors[-1]) == (curve.size, curve.error)
    assert errors[0] > 0.1 and np.all(np.diff(errors) < 0)
    x = np.linspace(1, 3, 200)
    series = np.polynomial.Legendre.fit(x, wave(x), 20).coef
    tails = np.cumsum(np.sort(series**2 / (2 * np.arange(21) + 1)))[::-1]
    assert len(terms) > 5
    assert_allclose(errors[:-1], np.sqrt(tails[terms[:-1]] / tails[0]), rtol=0.1)


@pytest.mark.parametrize("name", ["function", "error", "coefficients", "convergence"])
def test_a_line_takes_keywords_and_their_short_forms(name, curve, ax):
    arguments = (curve, wave) if name == "error" else (curve,)
    style = {"label": "mine", "c": "red", "lw": 3, "ms": 9, "ls": "--", "marker": "x"}
    getattr(jq.plot, name)(*arguments, ax=ax, **style)
    (line,) = ax.lines
    assert {key: plt.getp(line, key) for key in style} == style
    assert [text.get_text() for text in ax.legend().get_texts()] == ["mine"]


def test_each_output_takes_its_own_label(ax):
    a = jq.fit_grid([0, 1], [[0, 1], [2, 5]])
    jq.plot.function(a, ax=ax, label=["u", "v"])
    assert {line.get_label(): round(line.get_ydata()[-1]) for line in ax.lines} == {"u": 2, "v": 5}


@pytest.mark.parametrize(("name", "scale"), [("function", "linear"), ("error", "log")])
def test_an_image_takes_keywords(name, scale, surface, ax):
    arguments = (surface, np.hypot) if name == "error" else (surface,)
    getattr(jq.plot, name)(*arguments, ax=ax, cmap="gray", vmin=1, vmax=99, label="height")
    (mesh,) = ax.collections
    assert (mesh.get_cmap().name, mesh.get_clim()) == ("gray", (1, 99))
    assert (mesh.colorbar.ax.get_ylabel(), mesh.colorbar.ax.get_yscale()) == ("height", scale)


def test_bad_input_is_named(curve, ax):
    with pytest.raises(TypeError, match="an Approximant"):
        jq.plot.function(wave, ax=ax)
    with pytest.raises(ValueError, match="has no tree"):
        jq.plot.tree(1 + curve, ax=ax)
    with pytest.raises(TypeError, match="an Approximant; got Tree"):
        jq.plot.tree(curve.tree, ax=ax, cells=True)
    with pytest.raises(ValueError, match="outputs of shape"):
        jq.plot.error(curve, lambda x: (x, x), ax=ax)


def test_matplotlib_is_optional():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import jaxquark as jq; print('imported');"
        "jq.plot.tree(jq.near_best_tree([(0, 0, 0)], [1], jq.Frame()))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "imported\n" and "pip install 'jaxquark[plot]'" in run.stderr


@pytest.mark.parametrize("stretch", [False, True])
@pytest.mark.parametrize("side", [jq.LogAxis(1e-3, 1e3), (0, np.inf), (-np.inf, np.inf)])
def test_other_kinds_of_axes_are_drawn_in_the_users_coordinates(side, stretch, ax):
    def f(x):
        return 2 + np.tanh(x - 1)

    a = jq.approximate(f, side, norm="relative", tol=1e-4)
    x, y = jq.plot.function(a, ax=ax, stretch=stretch).lines[0].get_data()
    assert_allclose(y, f(x), rtol=1e-4)
    assert x.max() > 500 and np.isfinite(ax.get_xlim()).all()
    across = ax.transLimits.transform(ax.transScale.transform([[1, 2]]))[0, 0]
    assert 0.2 < across < 0.8  # where a linear scale would squeeze the step against an end
    assert jq.plot.error(a, f, ax=ax.figure.add_subplot()).lines[0].get_ydata().max() < 3e-4
    assert np.isfinite(jq.plot.tree(a, ax=ax.figure.add_subplot()).get_xlim()).all()


def test_an_image_on_a_logarithmic_and_an_infinite_axis(ax):
    a = jq.approximate(lambda x, y: np.log(x) / (1 + y), [jq.LogAxis(1, 1e4), (0, np.inf)])
    jq.plot.function(a, ax=ax)
    assert ax.get_xscale() == "log" and ax.get_yticklabels()[-1].get_text() == "inf"
    assert_allclose(ax.collections[0].get_array().max(), np.log(1e4), rtol=0.01)
