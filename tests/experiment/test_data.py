import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from torchgp.cli.wording import as_config_key
from torchgp.errors import InputError, TorchGPWarning, spelling_options
from torchgp.experiment.baseline import linear_regression
from torchgp.experiment.config import TableData
from torchgp.experiment.data.sources import load_source
from torchgp.experiment.data.splits import split_source
from torchgp.tables.inference import Needs


@pytest.fixture
def split(tmp_path):
    def split(text, test=None, seed=0, fold=0, takes_text=False, **keys):
        (tmp_path / "a.csv").write_text(text)
        (tmp_path / "b.csv").write_text(test or "")
        config = TableData(path=str(tmp_path / "a.csv"), test_path=test and str(tmp_path / "b.csv"), target="y", **keys)
        return split_source(load_source(config, seed, Needs(takes_text)), config, seed, fold)

    return split


SHUFFLED = "t,y\n" + "".join(f"{7 * row % 20},{row}\n" for row in range(20))


def test_folds_test_each_row_once(split):
    folds = [split(SHUFFLED, folds=3, fold=fold) for fold in range(3)]
    assert sorted(np.concatenate([part.test.y[:, 0] for part in folds])) == list(range(20))
    assert all(sorted([*part.train.y[:, 0], *part.test.y[:, 0]]) == list(range(20)) for part in folds)


def test_chronological_split_tests_on_the_latest_rows(split):
    assert sorted(split(SHUFFLED, split="chronological", test_fraction=0.15).test.x[:, 0]) == [17, 18, 19]


def test_a_dated_series_is_split_by_time_unless_told_otherwise(split):
    text = "day,y\n" + "".join(f"2024-01-{1 + 7 * row % 20:02},{7 * row % 20}\n" for row in range(20))
    assert sorted(split(text).test.y[:, 0]) == [16, 17, 18, 19]
    assert sorted(split(text, split="random").test.y[:, 0]) != [16, 17, 18, 19]
    rolling = [split(text, folds=2, fold=fold) for fold in range(2)]
    assert [sorted(part.test.y[:, 0]) for part in rolling] == [[14, 15, 16], [17, 18, 19]]
    assert [len(part.train) for part in rolling] == [14, 17]


def test_copies_and_stated_groups_stay_on_one_side(split):
    text = "farm,x,y\n" + "".join(f"f{row % 4},{row**2},{row}\n" for row in range(20)) * 2
    parts = split(text)
    assert len(parts.test) == 8 and not set(parts.test.y[:, 0]) & set(parts.train.y[:, 0])
    parts = split(text, groups="farm", ignore="farm")
    assert len(parts.test) == 10 and len(set(parts.test.y[:, 0] % 4)) == 1
    with pytest.raises(InputError, match="Found no groups"):
        split(text, split="groups")


def test_random_split_follows_the_seed(split):
    first, again, other = (split(SHUFFLED, seed=seed).test.y.tolist() for seed in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize("text", [False, True])
def test_overlap_is_a_repeated_row_not_a_repeated_input(split, text):
    files = "x,y\n1,5\n2,6\n3,7\n", "x,y\n1,5.0000001\n2,9\n4,7\n"
    with pytest.warns(TorchGPWarning, match="1 of 3 test rows also occur"):
        assert split(*files, takes_text=text).overlap == 1
    assert split(*files, takes_text=text, overlap="drop_from_test").test.y[:, 0].tolist() == [9, 7]
    assert split(*files, takes_text=text, overlap="drop_from_training").train.y[:, 0].tolist() == [6, 7]
    with pytest.raises(InputError, match="leaves no test rows"):
        split(files[0], files[0], takes_text=text, overlap="drop_from_test")


@spelling_options(as_config_key)
def test_table_messages_name_config_keys(split):
    with pytest.raises(InputError, match=r"data\.format\.date_order=dmy or data\.format\.date_order=mdy"):
        split("t,y\n01/02/2024,1\n02/03/2024,2\n")
    with pytest.warns(TorchGPWarning, match=r"pass data\.ignore=id\."):
        split("id,a,y\n" + "".join(f"{row % 3},{row / 7},{row}\n" for row in range(6)))


def test_baseline_is_least_squares_despite_idle_columns():
    generator = np.random.default_rng(0)
    x, x_test = generator.normal(size=(2, 30, 2))
    y = x @ [1, -2] + generator.normal(size=30)
    mean, variance = linear_regression(np.c_[x, x[:, 0], [0.1] * 30], y, np.c_[x_test, x_test[:, 0], [0.1] * 30])
    reference = LinearRegression().fit(x, y)
    design, test_design = np.c_[x, [1] * 30], np.c_[x_test, [1] * 30]
    leverage = np.diag(test_design @ np.linalg.solve(design.T @ design, test_design.T))
    np.testing.assert_allclose(mean, reference.predict(x_test))
    np.testing.assert_allclose(variance, np.sum((y - reference.predict(x)) ** 2) / 27 * (1 + leverage))
