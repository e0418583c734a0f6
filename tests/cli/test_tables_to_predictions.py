"""fit, predict, evaluate and inspect, used as from a shell."""

import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

import torchgp as tg
from tests.reference import Dense, oscillator

generator = np.random.default_rng(0)
X, NEW = generator.uniform(size=(60, 2)), generator.uniform(size=(20, 2))
FIXED = "--no-training --noise-variance 0.01 --mean 0 --kernel Matern(lengthscale=0.5)"


def target(x):
    return np.sin(5 * x[:, 0]) + x[:, 1]


def reference(x=X):
    return GaussianProcessRegressor(Matern(0.5, nu=2.5), alpha=0.01, optimizer=None).fit(x, target(x))


def frame(x):
    return pandas.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": target(x)})


@pytest.fixture
def fitted(torchgp):
    frame(X).to_csv("train.csv", index=False)
    frame(NEW).to_csv("new.csv", index=False)
    torchgp(f"fit train.csv --target y --out m.tgp --no-report {FIXED}")
    return torchgp


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.text += data + "\n"


def test_default_fit_learns_and_reports(torchgp):
    frame(X).assign(y=target(X) + 0.05 * generator.normal(size=60)).to_excel("train.xlsx", index=False)
    printed = torchgp("fit train.xlsx --target Y --out m.tgp")
    assert "Predicting y from a, b; 60 rows" in printed.out
    np.testing.assert_allclose(tg.load("m.tgp").mean(NEW), target(NEW), atol=0.15)
    page = Page("m.report.html")
    for title in ("SMSE", "Training", "Predicted against true", "Calibration", "Input relevance", "Solver", "Map of"):
        assert title in page.text
    assert page.links
    assert all(link.startswith(("data:image/png", "#")) for link in page.links)


def test_restarts_are_an_option(torchgp):
    frame(X).assign(y=target(X) + 0.05 * np.cos(np.arange(60) ** 2)).to_csv("train.csv", index=False)
    torchgp("fit train.csv --target y --out once.tgp --no-report")
    torchgp("fit train.csv --target y --out more.tgp --no-report --restarts 2")
    assert tg.load("more.tgp").history.starts == tg.load("once.tgp").history.starts + 2


def test_predictions_in_order_with_ids_and_gaps(fitted, monkeypatch):
    monkeypatch.setattr("torchgp.tables.layout.block_rows", lambda width: 3)
    table = pandas.DataFrame({"B": NEW[:, 1], "id": [f"{row:03}" for row in range(20)], " A ": NEW[:, 0]})
    gaps = [0, 3, 4, 5, 19]
    table.loc[gaps, "B"] = np.nan
    table.to_csv("new.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    assert "20 rows to out.csv. 5 of them" in fitted("predict m.tgp new.csv --out out.csv --keep ID").out
    out = pandas.read_csv("out.csv", dtype={"id": str})
    mean, std = reference().predict(NEW, return_std=True)
    observed = np.hypot(std, 0.1)
    expected = np.c_[mean, std, observed, mean - 1.959964 * observed, mean + 1.959964 * observed]
    expected[gaps] = np.nan
    assert list(out.columns) == ["id", "mean", "std", "observed_std", "lower95", "upper95"]
    assert out["id"].tolist() == table["id"].tolist()
    np.testing.assert_allclose(out.iloc[:, 1:], expected, atol=1e-7)


def test_parquet_ids_keep_their_type(fitted):
    ids = pandas.array([2**62 + 1] * 19 + [None], dtype="Int64")
    frame(NEW).assign(id=ids).to_parquet("new.parquet")
    fitted("predict m.tgp new.parquet --out out.parquet --keep id --variance none")
    out = pandas.read_parquet("out.parquet", dtype_backend="numpy_nullable")
    assert out["id"].array.equals(ids)
    assert list(out.columns) == ["id", "mean"]


@pytest.mark.parametrize("rows", [5_000, 10], ids=["leave-one-out", "held out"])
def test_fit_scores_rows_that_the_model_has_not_seen(fitted, monkeypatch, rows):
    monkeypatch.setattr("torchgp.experiment.validation._LEAVE_ONE_OUT_ROWS", rows)
    rmse = float(fitted(f"fit train.csv --target y --out m.tgp {FIXED}").out.split("GP")[1].split()[2])
    held_out = (
        np.eye(60, dtype=bool) if rows > 60 else [np.isin(range(60), np.random.default_rng(0).permutation(60)[::5])]
    )
    errors = np.concatenate([reference(X[~out]).predict(X[out]) - target(X[out]) for out in held_out])
    assert rmse == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-3)


def test_evaluate(fitted):
    metrics = json.loads(fitted("evaluate m.tgp new.csv --json --report r.html").out)
    assert metrics["rmse"] == pytest.approx(np.sqrt(np.mean((reference().predict(NEW) - target(NEW)) ** 2)))
    assert "Calibration" in Page("r.html").text
    assert "60 of 60 rows are among" in fitted("evaluate m.tgp train.csv").err


def test_a_table_model_of_format_1_still_predicts(torchgp):
    Path("new.csv").write_text("site,day\nb,4 Jan 1970\n")
    torchgp("predict", str(Path(__file__).parents[1] / "fixtures/format-1/table.tgp"), "new.csv", "--out", "out.csv")
    x, y = [[0, 1, 0], [1, 0, 1], [2, 1, 0], [4, 0, 1]], [1, 2, 4, 3]
    expected = GaussianProcessRegressor(Matern(2, nu=np.inf), alpha=0.1, optimizer=None).fit(x, y).predict([[3, 0, 1]])
    np.testing.assert_allclose(pandas.read_csv("out.csv")["mean"], expected)


def test_inspect(fitted):
    assert "Matern(lengthscale=0.5" in fitted("inspect m.tgp").out
    assert json.loads(fitted("inspect m.tgp --json").out)["columns"]["targets"] == ["y"]
    assert [column["holds"] for column in json.loads(fitted("inspect new.csv --json").out)["columns"]] == ["number"] * 3


def test_a_model_from_python_reads_columns_by_position(torchgp):
    posterior = tg.GP(noise_variance=0.01).condition(X, target(X))
    posterior.save("m.tgp")
    np.save("new.npy", NEW)
    frame(NEW)[["y", "b", "a"]].to_csv("new.csv", index=False)
    for table in ("new.npy", "new.csv --inputs a,b"):
        torchgp(f"predict m.tgp {table} --out out.csv")
        np.testing.assert_allclose(pandas.read_csv("out.csv")["mean"], posterior.mean(NEW))
    assert "--inputs" in torchgp("predict m.tgp new.csv --out out.csv", status=1).err
    np.save("scored.npy", frame(NEW))
    rmse = json.loads(torchgp("evaluate m.tgp scored.npy --json").out)["rmse"]
    assert rmse == pytest.approx(np.sqrt(np.mean((posterior.mean(NEW).numpy() - target(NEW)) ** 2)))


def test_a_series_with_standard_deviations(torchgp):
    x, errors = X[:, 0], 0.1 + X[:, 1] ** 2
    np.savetxt("a.csv", np.c_[x, errors, target(X)], delimiter=",", header="t,sd,y", comments="")
    model = "--no-training --solver state-space --kernel Oscillator(period=2,quality=3)"
    torchgp(f"fit a.csv --target y --noise-std-column sd --out m.tgp {model}")
    torchgp("predict m.tgp a.csv --out p.csv")
    dense, found = Dense(oscillator(2, 3), x, target(X), errors**2), np.genfromtxt("p.csv", delimiter=",", names=True)
    np.testing.assert_allclose(found["observed_std"] ** 2, dense.variance(x) + errors**2, rtol=1e-8)
    assert tg.load("m.tgp").report.solver == "state-space"


def test_dates_categories_noise_and_two_targets(torchgp):
    table = pandas.DataFrame({"day": pandas.date_range("1970-01-01", periods=60), "site": ["b", "a"] * 30})
    table.assign(u=X[:, 0], v=X[:, 1], error_var=0.04).to_csv("train.csv", index=False)
    model = "--no-training --noise-variance 0.01 --kernel Matern(columns=[day])*Linear(columns=[Site])"
    torchgp(f"fit train.csv --target u,v --noise-column error_var --out m.tgp {model}")
    torchgp("predict m.tgp train.csv --out out.csv")
    x = np.c_[np.arange(60), np.tile([[0, 1], [1, 0]], (30, 1))]
    gp = tg.GP(tg.kernels.Matern(columns=[0]) * tg.kernels.Linear(columns=[1, 2]), noise_variance=0.01)
    expected = gp.condition(x, X, known_noise_variance=0.04).predict(x, known_noise_variance=0.04)
    out = pandas.read_csv("out.csv")
    np.testing.assert_allclose(out[["u_mean", "v_mean"]], expected.mean)
    np.testing.assert_allclose(out[["u_observed_std", "v_observed_std"]], expected.observed_std)


@pytest.mark.parametrize("inputs", [["<i>a</i>"], ["<i>a</i>", "<b>b</b>"]])
def test_users_text_stays_text_in_the_report(torchgp, inputs):
    name = "</title><em>y</em>"
    frame(X).set_axis(["<i>a</i>", "<b>b</b>", name], axis=1)[[*inputs, name]].to_csv("<u>.csv", index=False)
    torchgp(f"fit <u>.csv --target {name} --out m.tgp {FIXED}")
    page = Page("m.report.html")
    assert not page.tags & {"i", "b", "em", "u", "script", "link"}
    assert all(text in page.text for text in (*inputs, name, "<u>.csv"))
    assert ("The fit" in page.text) == (len(inputs) == 1)


@pytest.mark.parametrize("rows", ["1,2\n", "1,2\n1,2\n1,2\n", "1,5\n2,5\n3,5\n4,5\n"])
def test_degenerate_tables_give_a_model(torchgp, rows):
    Path("train.csv").write_text("x,y\n" + rows)
    torchgp("fit train.csv --target y --out m.tgp")
    assert tg.load("m.tgp").mean([1.0]).item() == pytest.approx(int(rows[2]))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict m.tgp new.csv --out ./new.csv", "overwrite an input"),
        ("predict m.tgp new.csv --out link.csv", "overwrite an input"),
        ("predict m.tgp new.csv --out m.tgp", "overwrite an input"),
        ("predict m.tgp new.csv --out out.json", "must end in"),
        ("predict m.tgp new.csv --out new.csv/out.csv", "not a folder"),
        ("predict m.tgp bad.csv --out out.csv", "bad.csv, line 22, column 'b'"),
        ("predict m.tgp absent.csv --out out.csv", "does not exist"),
        ("predict new.csv m.tgp --out out.csv", "not a torchgp model"),
        ("predict m.tgp new.csv --out out.csv --device cuda:99", "cuda"),
        ("predict m.tgp new.csv --out out.csv --keep idd", "Unknown column 'idd'"),
        ("fit train.csv --target y --out train.csv", "overwrite an input"),
        ("fit train.csv --target y --out m.tgp --report train.csv", "overwrite an input"),
        ("fit train.csv --target y --out m.tgp --kernel Matren", "Did you mean 'Matern'"),
        ("fit train.csv --target y --out m.tgp --memory-limit lots", "lots"),
        ("fit train.csv --target y --inputs a,y --out m.tgp", "named twice"),
        ("fit train.csv --target y --out new.csv", "not a model file"),
        ("fit train.csv --target y --out m.tgp --report new.csv", "not a report"),
        ("fit train.csv --target y --out m.tgp --no-training", "Give --noise-variance"),
        ("fit train.csv --target y --out m.tgp --memory-limit 10", "Raise --memory-limit"),
        ("inspect .", "folder"),
    ],
)
def test_a_mistake_is_one_message_and_changes_no_file(fitted, tmp_path, monkeypatch, command, message):
    monkeypatch.setattr("torchgp.tables.layout.block_rows", lambda width: 5)
    Path("link.csv").symlink_to("new.csv")
    Path("bad.csv").write_text(Path("new.csv").read_text() + "1,oops,2\n")
    Path("out.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    error = fitted(command, status=1).err
    assert error.startswith("Error: ")
    assert error.count("\n") == 1
    assert message in error
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("command", ["", "fit", "predict", "evaluate", "inspect", "run", "selfcheck"])
def test_help_has_examples(torchgp, command):
    assert f"examples:\n  torchgp {command}" in torchgp(f"{command} --help").out


@pytest.mark.parametrize("option", ["--transform Log", "--transform BoxCox --noise Varying", "--noise StudentT"])
@pytest.mark.slow
def test_intervals_and_scores_follow_the_predictive_distribution(option, torchgp):
    y = np.exp(target(X) + 0.3 * np.random.default_rng(0).normal(size=len(X)))
    np.savetxt("a.csv", np.c_[X, y], delimiter=",", header="a,b,y", comments="")
    np.savetxt("b.csv", np.c_[X + 0.01, y], delimiter=",", header="a,b,y", comments="")
    torchgp(f"fit a.csv --target y --out m.tgp {option}")
    torchgp("predict m.tgp b.csv --out p.csv")
    scores = json.loads(torchgp("evaluate m.tgp b.csv --json").out)
    prediction, found = tg.load("m.tgp").predict(X + 0.01), np.genfromtxt("p.csv", delimiter=",", names=True)
    np.testing.assert_allclose([found["lower95"], found["upper95"]], prediction.interval(), rtol=1e-8)
    draws = prediction.quantile((np.arange(400) + 0.5) / 400).numpy()
    assert scores["log_density"] == pytest.approx(prediction.log_density(y).mean().item())
    assert scores["crps"] == pytest.approx(abs(draws - y).mean() - abs(draws - draws[:, None]).mean() / 2, rel=0.01)
