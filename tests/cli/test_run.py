import json
from pathlib import Path

import numpy as np
import pandas
import pytest

import torchgp as tg
from torchgp.experiment.checkpoint import Checkpoint
from torchgp.experiment.trial import Trial

ARM = "data: {source: arm, rows: 120, test_rows: 40, links: 2}\ntraining: {steps: 12}\n"
COMPARISON = """
data: {source: arm, rows: 60, links: 2, folds: 2}
repeats: 2
training: false
noise_variance: 0.1
models:
  smooth: {kernel: "Matern(lengthscale=20, variance=100)"}
  ../flat: {kernel: Constant}
"""


def metrics(folder="out"):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_outputs_agree_and_the_resolved_config_repeats_them(torchgp):
    Path("arm.yaml").write_text(ARM)
    printed = torchgp("run arm.yaml kernel=SquaredExponential --out out solver=cg")
    files = {"config.yaml", "metrics.json", "model.tgp", "predictions.csv", "report.html", "versions.json"}
    assert {path.name for path in Path("out").iterdir()} == {*files, ".members"}
    assert "simulated" in printed.err
    found, rows = metrics(), pandas.read_csv("out/predictions.csv")
    assert found["smse"] == pytest.approx(np.mean((rows["true"] - rows["mean"]) ** 2) / np.var(rows["true"]))
    assert found["coverage95"] == rows["true"].between(rows["lower95"], rows["upper95"]).mean()
    assert found["smse"] < found["baseline"]["smse"] / 2
    assert (found["solver"]["solver"], found["model"]["kernel"]["type"]) == ("cg", "SquaredExponential")
    assert {"training", "conditioning", "prediction", "total"} <= set(found["seconds"])
    torchgp("run out/config.yaml --out again")
    assert metrics("again")["msll"] == found["msll"]


def test_comparison_over_models_seeds_and_folds(torchgp):
    Path("a.yaml").write_text(COMPARISON)
    assert "±" in torchgp("run a.yaml --out out").out
    table = pandas.read_csv("out/comparison.csv", index_col="model")
    assert list(table.index) == ["smooth", "../flat", "linear regression"]
    each = [metrics(folder)["rmse"] for folder in Path("out").glob("1-smooth/seed*")]
    assert len(set(each)) == 4
    assert table.loc["smooth", ["rmse", "rmse_std"]].tolist() == pytest.approx([np.mean(each), np.std(each, ddof=1)])
    assert metrics()["rmse"] == pytest.approx(np.mean(each))
    assert {path.name for path in Path().iterdir()} == {"a.yaml", "out"}


@pytest.mark.parametrize(("change", "fits"), [("", 5), ("--no-resume", 8), ("data.noise_std=1 --overwrite", 8)])
def test_finished_fits_are_kept_unless_something_changed(torchgp, monkeypatch, change, fits):
    Path("a.yaml").write_text(COMPARISON)
    run, calls = Trial.run, []

    def counted(*arguments, **keywords):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return run(*arguments, **keywords)

    monkeypatch.setattr(Trial, "run", counted)
    torchgp("run a.yaml --out out save_model=false", status=130)
    torchgp(f"run a.yaml --out out save_model=false {change}")
    assert len(calls) - 4 == fits
    assert len(metrics()["models"]["smooth"]["fits"]) == 4


def test_resumed_training_ends_where_uninterrupted_training_does(torchgp, monkeypatch):
    Path("arm.yaml").write_text(ARM)
    torchgp("run arm.yaml --out whole")
    monkeypatch.setattr("torchgp.training.loop._CHECKPOINT_SECONDS", -1)
    save, saves = Checkpoint.save_training, []

    def dying(self, state):
        save(self, state)
        saves.append(None)
        if len(saves) == 8:
            raise SystemExit(143)

    monkeypatch.setattr(Checkpoint, "save_training", dying)
    torchgp("run arm.yaml --out out", status=143)
    assert "Resuming" in torchgp("run arm.yaml --out out").err
    assert len(saves) < 16
    assert metrics()["model"] == metrics("whole")["model"]


def test_forecast_from_dates(torchgp):
    days = np.arange(50)
    table = pandas.DataFrame({"day": pandas.to_datetime(days, unit="D"), "level": 3.0 * days + np.sin(days)})
    table.to_csv("a.csv", index=False)
    Path("a.yaml").write_text(
        "data: {path: a.csv, target: level, split: chronological}\nmean: Polynomial\nnoise_variance: 0.1\n"
        "training: false\nforecast: {until: 1970-04-11, points: 52}"
    )
    torchgp("run a.yaml")
    forecast = pandas.read_csv("runs/a/forecast.csv")
    assert forecast["day"].iloc[[0, -1]].tolist() == ["1970-02-19", "1970-04-11"]
    np.testing.assert_allclose(forecast["mean"], tg.load("runs/a/model.tgp").mean(np.arange(49, 101)))
    assert pandas.read_csv("runs/a/predictions.csv")["line"].tolist() == list(range(42, 52))
    assert "after the last row" in torchgp("run a.yaml forecast.until=1970-01-05", status=1).err


def test_a_users_config_is_not_overwritten(torchgp):
    Path("config.yaml").write_text(ARM)
    assert "overwrite an input" in torchgp("run config.yaml --out .", status=1).err
