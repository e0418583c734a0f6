import datetime

import numpy as np
import pandas as pd
import pytest
import torch

import torchgp as tg
from tests.reference import close
from torchgp import kernels as K
from torchgp.data.encoding import FeatureSet, TableEncoder


def encoder_of(table):
    return TableEncoder.fit(table, FeatureSet.TABLE)


def features(training, new=None):
    encoding = encoder_of(training)
    return dict(zip(encoding.features, encoding.transform(training if new is None else new).x.T.tolist(), strict=True))


def test_numbers_stay_and_a_gap_becomes_the_median_with_an_indicator():
    found = features(pd.DataFrame({"a": [1.0, 2, 3, 4], "b": [5.0, np.nan, 7, 20]}))
    assert found == {"a": [1, 2, 3, 4], "b": [5, 7, 7, 20], "b is missing": [0, 1, 0, 0]}


def test_levels_become_indicators_and_a_gap_is_a_level():
    table = pd.DataFrame({"c": ["x", "y", None, "x", " y ", "x"], "two": list("ababab")})
    new = pd.DataFrame({"two": ["b", "a"], "c": ["y", np.nan]})
    assert features(table, new) == {"c=": [0, 1], "c=x": [0, 0], "c=y": [1, 0], "two=b": [1, 0]}


def test_free_text_becomes_its_common_words():
    notes = [f"{'Sea' if row % 2 else 'road'} view, number {row}" for row in range(12)]
    found = features(pd.DataFrame({"note": notes}), pd.DataFrame({"note": ["by the SEA", None]}))
    assert found == {"note has road": [0, 0], "note has sea": [1, 0]}


@pytest.mark.parametrize(
    "spell",
    [
        lambda moments: moments,
        lambda moments: moments.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        lambda moments: moments.as_unit("s"),
        lambda moments: moments.strftime("%Y-%m-%d %H:%M"),
        lambda moments: moments.strftime("%d/%m/%Y"),
        lambda moments: [datetime.date(one.year, one.month, one.day) for one in moments],
    ],
)
def test_dates_are_days_since_1970_with_their_phase_in_the_week(spell):
    moments, days = pd.date_range("2024-01-01", periods=30), 19723 + np.arange(30)
    found = features(pd.DataFrame({"t": spell(moments)}))
    assert list(found) == ["t", "t cos week", "t sin week"]
    close(found["t"], days)
    close(found["t sin week"], np.sin(2 * np.pi * days / 7), atol=1e-11)


@pytest.mark.parametrize(
    ("cells", "message"),
    [(["1", "many"], "row 1, column 'a': 'many'"), ([1.0, np.inf], "infinite at row 1")],
)
def test_a_cell_that_is_no_number_is_named(cells, message):
    with pytest.raises(tg.InputError, match=message):
        encoder_of(pd.DataFrame({"a": [1.0, 2, 3]})).transform(pd.DataFrame({"a": cells}))


def test_doubts_add_to_the_variance_at_the_edge_or_the_fill():
    column = {"name": "a", "fill": 0.5, "reach": [0, 2], "doubt": 0.1}
    x, y, values = np.linspace(0, 2, 9), np.sin(np.linspace(0, 2, 9)), {"noise_variance": 0.01}
    plain = tg.GP(K.Matern(1.0), **values).condition(x, y).predict([1.0, 2.0, 0.5])
    posterior = tg.GP(K.Matern(1.0), encoding=TableEncoder([column], False, 3.0), **values).condition(x, y)
    found = posterior.predict([1.0, 3.0, np.nan])
    close(found.mean, plain.mean)
    close(found.variance - plain.variance, 3 * (1 - np.exp(-0.1 * np.array([0, 12 * 0.5**2, 1]) / 3)), 1e-12)
    rows = [1.0, 3.0, np.nan]
    close(posterior.covariance(rows).diagonal(), found.variance, 1e-12)
    close(posterior.joint(rows).covariance_matrix, posterior.covariance(rows), 1e-12)
    for draws in posterior.sample(rows, 4000, seed=0), posterior.sample_functions(4000, seed=0, features=64)(rows):
        np.testing.assert_allclose(draws.var(0), found.variance, rtol=0.1)
    with pytest.warns(tg.TorchGPWarning, match="Only predictions and samples allow for that"):
        posterior.gradient([1.0, 3.0])


def test_a_trend_is_followed_to_the_edge_and_a_value_far_beyond_is_taken_for_a_typo():
    found = encoder_of(pd.DataFrame({"a": [0, 0.3, 1]})).transform(pd.DataFrame({"a": [2.0, 4, 5, 6, 1e9, -7]}))
    close(found.x[:, 0], [2, 4, 2.5, 1, 1, 0], 1e-12)


def test_update_takes_rows_beyond_the_edge_where_they_are():
    x = np.linspace(0, 6, 19)
    values = {"kernel": K.Matern(1.0), "noise_variance": 0.01}
    encoding = TableEncoder([{"name": "a", "reach": [-0.2, 2.2], "doubt": 0.1}], False, 3.0)
    first = tg.GP(encoding=encoding, **values).condition(x[:7], np.sin(x[:7]))
    expected = tg.GP(**values).condition(x, np.sin(x)).predict(x)
    found = first.update(x[7:], np.sin(x[7:])).predict(x)
    close(found.mean, expected.mean, 1e-9)
    close(found.variance, expected.variance, 1e-9)
    assert first.encoding.columns[0].reach == (-0.2, 2.2)


def test_each_output_has_its_own_doubts(tmp_path):
    encoding = TableEncoder([{"name": "a", "fill": 0.5, "reach": [0, 2], "doubt": [0.1, 0.4]}], False, [3, 5])
    x, y, new = np.linspace(0, 2, 9), np.sin(np.linspace(0, 2, 9)[:, None] * [1, 2]), [np.nan, 50]
    values = {"kernel": K.Matern(1.0), "noise_variance": 0.01, "output_scale": [1, 2]}
    added = np.array([[3 * (1 - np.exp(-0.1 / 3)), 4 * 5 * (1 - np.exp(-0.4 / 5))], [3, 4 * 5]])
    expected = tg.GP(**values).condition(x, y).predict([0.5, 2.0]).variance.numpy() + added
    posterior = tg.GP(encoding=encoding, **values).condition(x, y)
    posterior.save(tmp_path / "model.tgp")
    for both in posterior, tg.load(tmp_path / "model.tgp"), posterior.gp.condition(x[:5], y[:5]).update(x[5:], y[5:]):
        close(both.predict(new).variance, expected, 1e-9)
        for second in both.output(1), both.output(1).gp.condition(x, y[:, 1]):
            close(second.predict(new).variance, expected[:, 1], 1e-9)
    with pytest.raises(tg.InputError, match="doubts are for 2 outputs, but y has 1"):
        tg.GP(encoding=encoding).condition(x, y[:, 0])


@pytest.mark.parametrize("doubt", [-1, np.inf, [], [[1, 2]], [1, 2, 3]])
def test_doubts_that_cannot_be_are_refused(doubt):
    with pytest.raises(tg.InputError, match="doubt"):
        TableEncoder([{"name": "a", "doubt": doubt}], most_doubt=[1, 2])


def test_autograd_reaches_a_tensor_of_raw_inputs():
    x = np.linspace(0, 2, 9)
    posterior = tg.GP(K.Matern(1.0), noise_variance=0.01, encoding=encoder_of(x)).condition(x, np.sin(x))
    assert torch.autograd.gradcheck(posterior.mean, torch.tensor([[0.3], [1.1]], dtype=torch.float64).requires_grad_())


def test_two_new_labels_among_many_are_different_levels():
    shops = [f"shop {row % 50}" for row in range(100)]
    gp = tg.GP(K.Categorical(rank=0, shared=0.0), mean=0.0, noise_variance=0.25, encoding=encoder_of(shops))
    posterior = gp.condition(shops, np.ones(100)).update(["east"], [5.0])
    found = posterior.predict(["east", "west"])
    close(found.mean, [4.0, 0.0], atol=1e-12)
    close(found.variance, [0.2, 1.0], 1e-10)
    assert gp.encoding.decode(gp.encoding.transform(["shop 7", "west"]).x)[:, 0].tolist() == ["shop 7", None]


def test_a_mark_among_written_numbers_or_dates_is_a_gap():
    table = pd.DataFrame({"a": ["1.5", " ?", "3", "7"], "t": ["1970-01-02", "1970-01-12", "N/A", "1970-01-22"]})
    expected = {"a": [1.5, 3, 3, 7], "a is missing": [0, 1, 0, 0], "t": [1, 11, 11, 21], "t is missing": [0, 0, 1, 0]}
    assert features(table) == expected
    assert features(["none", "-", "none", "-"]) == {"column1=none": [1, 0, 1, 0]}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["0", "1", "2", "3+"] * 5, r"text.*'3\+' is not a number"),
        (list("abcdefghijklmnopqrst"), "left out"),
    ],
)
def test_auto_names_a_column_whose_content_is_lost(cells, message):
    y = np.r_[np.linspace(0, 1, 17), [-999] * 3]  # The marks end it before any training.
    with pytest.warns(tg.TorchGPWarning, match=f"'c' is .*{message}"), pytest.raises(tg.InputError, match="-999"):
        tg.auto(pd.DataFrame({"time": range(20), "c": cells}), y)


@pytest.mark.parametrize(
    ("cells", "doubt"),
    [(["1,234", "2,500", "3,750"], "decimal mark or a thousands mark"), (["01/02/2020", "03/04/2020"], "the month")],
)
def test_a_doubt_about_a_whole_column_is_an_error_and_not_a_reason_to_read_it_as_text(cells, doubt):
    with pytest.raises(tg.InputError, match=doubt):
        encoder_of(pd.DataFrame({"a": cells}))


@pytest.mark.parametrize("gap", [np.nan, None, pd.NaT])
def test_a_column_of_gaps_takes_any_later_value_without_moving_the_row(gap):
    encoding = encoder_of(pd.DataFrame({"c": [gap] * 4}))
    found = encoding.transform(pd.DataFrame({"c": [gap, "text", 5e6]}))
    assert len(found.x.unique(dim=0)) == 1
    assert (found.strangeness > 0).sum() == 2


def test_arrow_dates_and_record_arrays_are_read_and_nested_cells_are_refused():
    days = pd.Series([datetime.date(1970, 1, 3), None], dtype="date32[pyarrow]")
    assert features(days) == {"column1": [2, 2], "column1 is missing": [0, 1]}
    assert features(np.rec.fromrecords([(1.0, 2), (3.0, 4)])) == {"f0": [1, 3], "f1": [2, 4]}
    with pytest.raises(tg.InputError, match="Give a data frame"):
        encoder_of([{"a": 1}, {"a": 2}])
