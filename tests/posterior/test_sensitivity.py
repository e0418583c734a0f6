"""Sobol's indices of functions whose variance has a closed form."""

import numpy as np
import pandas as pd
import pytest

import torchgp as tg
from tests.reference import close
from torchgp import kernels as K
from torchgp.posterior.mixture import Mixture


def of_product(low, high):
    """The first-order and the total indices of a b + c, for uniform inputs."""
    means = np.add(low, high) / 2
    variances = np.subtract(high, low) ** 2 / 12
    alone = variances * [means[1] ** 2, means[0] ** 2, 1]
    together = variances[0] * variances[1]
    return alone / (alone.sum() + together), (alone + together * np.array([1, 1, 0])) / (alone.sum() + together)


@pytest.fixture
def product(random):
    x = pd.DataFrame(random.uniform(-1, 2, (40, 3)), columns=["a", "b", "c"])
    return tg.GP(K.Polynomial(degree=2), noise_variance=1e-6).condition(x, x.a * x.b + x.c), x


def test_the_ranges_are_the_training_rows_unless_they_are_given(product):
    posterior, x = product
    for ranges, low, high in [
        (None, x.min().to_numpy(), x.max().to_numpy()),
        ({"a": (0, 1), 1: (-2, 2), "c": (0.5, 0.5)}, [0, -2, 0.5], [1, 2, 0.5]),
        (np.array([[0, 3], [1, 2], [0, 1]]), [0, 1, 0], [3, 2, 1]),
    ]:
        table = posterior.sensitivity(ranges=ranges)
        assert list(table.index) == ["a", "b", "c"]
        close(table[["first_order", "total"]].to_numpy().T, of_product(low, high), atol=0.005)
        assert (table.total_lower <= table.total).all() and (table.total_upper - table.total_lower < 0.03).all()


def test_given_rows_are_each_inputs_distribution(product, random):
    rows = pd.DataFrame({"c": random.exponential(size=300), "a": random.normal(size=300), "b": 2.0})
    table = product[0].sensitivity(rows)
    share = 4 * rows.a.var() / (4 * rows.a.var() + rows.c.var())
    close(table.total, [share, 0, 1 - share], atol=0.01)
    close(
        table.relevance * (product[1].a * product[1].b + product[1].c).std(), [2 * rows.a.std(), 0, rows.c.std()], 0.15
    )


def test_categories_dates_and_several_outputs(random):
    x = pd.DataFrame(
        {"alloy": random.choice(["a", "b", "c"], 60, p=[0.6, 0.2, 0.2]), "days": random.integers(0, 100, 60)}
    )
    effect = x.alloy.map({"a": 0, "b": 1, "c": 2})
    y = pd.DataFrame({"both": effect + x.days / 50, "time": x.days / 50})
    x["days"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(x.days, "D")
    posterior = tg.GP(K.Matern(1e4, variance=1e8), noise_variance=1e-3).condition(x, y)
    table = posterior.sensitivity(ranges={"days": ("2024-01-01", "2024-02-20")})
    close(table.loc["both"].first_order, np.array([2 / 3, 1 / 12]) / 0.75, atol=0.01)
    close(table.loc["time"].total, [0, 1], atol=0.01)
    close(posterior.output(0).sensitivity(ranges={"alloy": ["b"]}).total, [0, 1], atol=0.01)


@pytest.mark.parametrize("kernel", [K.Matern(1.0), K.NeuralNetwork()], ids=["sample functions", "joint samples"])
def test_intervals_close_in_on_the_truth_as_rows_come(kernel, random):
    x = random.random((60, 2))
    y = 2 * x[:, 0] + x[:, 1] + 0.2 * random.normal(size=60)
    gp = tg.GP(kernel, noise_variance=0.04)
    few, many = (gp.condition(x[:rows], y[:rows]).sensitivity(ranges=[(0, 1), (0, 1)]).iloc[0] for rows in (6, 60))
    assert few.total_upper - few.total_lower > 1.5 * (many.total_upper - many.total_lower)
    assert many.total_lower < 0.8 < many.total_upper


def test_a_mixture_and_a_transform_go_by_the_mean_in_ys_units(random):
    x = random.random((30, 2))
    gp = tg.GP(K.Linear() + K.Constant(), noise_variance=1e-8, transform=tg.transforms.Log())
    members = [gp.condition(x, np.exp(column)) for column in x.T]
    table = Mixture(members, [2, 1]).sensitivity(ranges=[(0, 1), (0, 1)])
    close(table.first_order, [0.8, 0.2], atol=0.005)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ranges": {"d": (0, 1)}}, "'d'"),
        ({"ranges": {"a": (1, 0)}}, "range of 'a' must be two finite numbers"),
        ({"ranges": [(0, 1)]}, "a pair for each of the 3"),
        ({"x": np.ones((5, 2))}, "rows of 3 column"),
    ],
)
def test_what_does_not_suit_is_refused(product, keywords, message):
    with pytest.raises(tg.InputError, match=message):
        product[0].sensitivity(**keywords)
