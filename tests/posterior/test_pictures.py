"""What `plot` draws, and what a notebook shows."""

import io

import matplotlib
import numpy as np
import pandas
import pytest

import torchgp as tg
from tests.reference import Dense, close, matern, surface
from torchgp import kernels as K

matplotlib.use("agg")
X, Y, _ = surface(31, 3)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    matplotlib.pyplot.close("all")


def posterior_of(x, y=Y):
    return tg.GP(K.Matern(0.5), noise_variance=0.01).condition(x, y)


def test_one_input_is_a_curve_with_its_band():
    (axes,) = posterior_of(X[:, :1]).plot(beyond=0.5).axes
    (at, mean), dense = axes.lines[0].get_data(), Dense(matern(2.5, 0.5), X[:, :1], Y, 0.01)
    close(mean, dense.mean(at[:, None]), atol=1e-9)
    highest = (mean + 1.959964 * np.sqrt(dense.variance(at[:, None]) + 0.01)).max()
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(highest)
    assert at[-1] == pytest.approx(X[:, 0].max() + 0.5 * np.ptp(X[:, 0]))


def test_two_inputs_are_maps():
    meshes = [axes.collections[0] for axes in posterior_of(X[:, :2]).plot().axes[:2]]
    points, dense = meshes[0].get_coordinates().reshape(-1, 2), Dense(matern(2.5, 0.5), X[:, :2], Y, 0.01)
    close(meshes[0].get_array().ravel(), dense.mean(points), atol=1e-9)
    close(meshes[1].get_array().ravel() ** 2, dense.variance(points), atol=1e-9)


def test_more_are_slices_through_the_median():
    figure = posterior_of(X, np.c_[Y, -Y]).plot(outputs="y2")
    at, mean = figure.axes[1].lines[0].get_data()
    rows = np.where([False, True, False], at[:, None], np.median(X, 0))
    close(mean, -Dense(matern(2.5, 0.5), X, Y, 0.01).mean(rows), atol=1e-9)
    assert [axes.get_xlabel() for axes in figure.axes] == ["column1", "column2", "column3"]


def test_dates_and_categories_have_their_own_axes():
    frame = pandas.DataFrame(
        {"day": pandas.date_range("2020-01-01", periods=31), "site": ["a", "b", None] * 10 + ["a"]}
    )
    figure = posterior_of(frame).plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].lines[0].get_xdata()[0] == np.datetime64("2020-01-01")
    assert [label.get_text() for label in figure.axes[1].get_xticklabels()] == ["a", "(missing)", "b"]
    with pytest.raises(tg.InputError, match="Did you mean 'site'"):
        posterior_of(frame).plot("sit")


def test_a_notebook_gets_a_table_in_which_names_stay_text():
    gp = tg.GP(K.Matern([1.0, 2.0, 4.0]) + K.Matern(3.0), noise_variance=0.01)
    html = gp.condition(pandas.DataFrame(X, columns=["<i>", "b", "c"]), Y)._repr_html_()
    assert "Matern 1 lengthscale" in html and "&lt;i&gt; 1, b 2, c 4" in html and "cholesky, exact" in html
    assert "<i>" not in html
