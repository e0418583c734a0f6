"""Grids, the choice of a folder, failures, comparisons, the user's own code and tracking."""

import errno
import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy import stats

import torchgp as tg
from tests.cli.test_tables_to_predictions import Page
from torchgp.experiment.trial import Trial

STUDY = """
data: {path: a.csv, target: y}
kernel: Matern(lengthscale=0.3)
noise_variance: 0.01
training: false
"""


@pytest.fixture
def fits(torchgp, random, monkeypatch):
    """A study in the current folder, drawn without pictures. The list fills with the name of each fit that runs."""
    x = random.random(50)
    pandas.DataFrame({"x": x, "y": np.sin(6 * x) + 0.1 * random.normal(size=50)}).to_csv("a.csv", index=False)
    Path("study.yaml").write_text(STUDY)
    names = []
    run = Trial.run

    def counted(trial, *arguments, **keywords):
        names.append(trial.name)
        return run(trial, *arguments, **keywords)

    monkeypatch.setattr(Trial, "run", counted)
    for pictures in "model_figures", "score_figures":
        monkeypatch.setattr(f"torchgp.experiment.report.figures.{pictures}", lambda *_: [])
    monkeypatch.setattr("torchgp.experiment.comparison_page.error_against_time", lambda rows: None)
    return names


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".lock"}


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def table(folder):
    return pandas.read_csv(Path(folder, "comparison.csv"), index_col="model")


def test_the_same_run_is_reused_and_any_other_gets_a_new_folder(torchgp, fits):
    torchgp("run study.yaml")
    first = contents("runs/study")
    assert "runs/study-2;" in torchgp("run study.yaml kernel.nu=0.5").out
    assert "runs/study-2;" in torchgp("run study.yaml kernel=Matern(nu=0.5,lengthscale=0.3) device=cpu").out
    torchgp("run runs/study/config.yaml --out runs/study")
    assert len(fits) == 2
    assert "runs/study-3;" in torchgp("run study.yaml kernel.nu=0.5,1.5").out
    assert fits[2:] == ["kernel.nu=1.5"]
    assert table("runs/study-3").rmse["kernel.nu=0.5"] == pytest.approx(metrics("runs/study-2")["rmse"])
    Path("a.csv").write_text(Path("a.csv").read_text() + "0.5,0.2\n")
    assert "runs/study-4;" in torchgp("run study.yaml").out
    assert contents("runs/study") == first


def test_another_run_in_a_named_folder_is_removed_only_on_request(torchgp, fits):
    torchgp("run study.yaml repeats=2 --out out")
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    for change in "", "repeats=2 noise_variance=0.1", "repeats=2 seed=5":
        assert "--overwrite" in torchgp(f"run study.yaml {change} --out out", status=1).err
    torchgp("run study.yaml kernel=Nonsense --out out --overwrite", status=1)
    assert contents("out") == before
    torchgp("run study.yaml --out out --overwrite")
    assert Path("out/notes.txt").exists() and not Path("out/comparison.csv").exists() and not Path("out/1-GP").exists()
    Path("other").mkdir()
    shutil.copy("out/model.tgp", "other")
    torchgp("run study.yaml --out other", status=1)
    assert os.listdir("other") == ["model.tgp"]


def test_only_a_runs_own_files_are_ever_removed(torchgp, fits):
    def leave(*names):
        for name in names:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text("mine")

    torchgp("run study.yaml data.target=typo --out out", status=1)
    torchgp("run study.yaml --out out/2027-01/seed0")
    leave("out/forecast.csv", "out/chosen.yaml", "out/.checkpoint/notes", "out/1-old/seeds/metrics.json")
    mine = {path: text for path, text in contents("out").items() if path.parent != Path("out/.members")}
    for words in "", "repeats=2 --overwrite", "kernel.nu=0.5 --overwrite":
        torchgp(f"run study.yaml {words} --out out")
        assert contents("out").items() >= mine.items()

    torchgp("run study.yaml data.target=typo --out other", status=1)
    leave("other/error.txt", "other/forecast.csv")
    torchgp("run study.yaml repeats=2 --out other")
    leave("other/model.tgp")
    torchgp("run study.yaml repeats=2 seed=5 --out other --overwrite")
    assert {Path("other", name).read_text() for name in ("error.txt", "forecast.csv", "model.tgp")} == {"mine"}

    leave("third/config.yaml", "third/comparison.csv")
    assert "would replace: config.yaml." in torchgp("run study.yaml --out third", status=1).err
    torchgp("run study.yaml --out third --overwrite")
    assert Path("third/comparison.csv").exists()


def test_a_run_without_an_index_is_kept_or_else_removed_whole(torchgp, fits):
    torchgp("run study.yaml repeats=2 --out out")
    shutil.rmtree("out/.members")  # As earlier formats left it.
    before = contents("out")
    assert "another run" in torchgp("run study.yaml repeats=2 --out out", status=1).err
    assert contents("out") == before
    torchgp("run study.yaml --out out --overwrite")
    assert not Path("out/1-GP").exists() and not Path("out/comparison.csv").exists()


def test_one_value_for_a_key_reaches_what_the_grid_reaches(torchgp, fits):
    Path("study.yaml").write_text(STUDY + "models: {own: {kernel: Matern}}\ngrid: {kernel.nu: [0.5, 1.5]}")
    torchgp("run study.yaml kernel.nu=0.5 --out models")
    Path("study.yaml").write_text(STUDY + "grid: {kernel: [Matern]}")
    shutil.copy("a.csv", "a,b.csv")
    torchgp("run study.yaml kernel.nu=0.5 data.path=a,b.csv --out kernels")
    for folder in "models", "kernels":
        assert [tg.load(path).gp.kernel.nu for path in Path(folder).rglob("model.tgp")] == [0.5]


def test_a_sweep_grows_by_its_new_members_alone(torchgp, fits):
    torchgp("run study.yaml kernel.nu=0.5,2.5 data.folds=2 --out out")
    torchgp("run study.yaml kernel.nu=0.5,1.5,2.5 data.folds=2 --out out")
    assert fits[4:] == ["kernel.nu=1.5"] * 2
    torchgp("run study.yaml kernel.nu=0.5,1.5 data.folds=2 repeats=2 --out out")
    assert len(fits) == 10
    assert table("out").fits.to_dict() == {
        "kernel.nu=0.5": 4,
        "kernel.nu=1.5": 4,
        "kernel.nu=2.5": 2,
        "linear regression": 4,
    }
    Path("out/1-kernel-nu-0-5/seed0-fold1/model.tgp").unlink()
    torchgp("run out/config.yaml --out out")
    assert fits[10:] == ["kernel.nu=0.5"]


def test_a_failed_member_is_recorded_and_the_rest_go_on(torchgp, fits):
    models = "models={log: {transform: Log}, typo: {kernel: Matrn}, plain: {}}"
    printed = torchgp("run study.yaml --out out", models, status=1)
    assert "2 of 3 members failed" in printed.err
    found = table("out")
    assert found.failed.tolist() == [1, 1, 0, 0] and "Matern" in found.error["typo"]
    assert found.rmse["plain"] == pytest.approx(metrics("out")["rmse"])
    assert "Traceback" in Path("out", metrics("out")["failed"][0]["folder"], "error.txt").read_text()
    assert "Failed members" in Page("out/report.html").text
    del fits[:]
    torchgp("run study.yaml --out out", "models={log: {transform: Log(shift=3)}, plain: {}}")
    assert fits == ["log"] and not metrics("out")["failed"] and not list(Path("out").rglob("error.txt"))


@pytest.mark.parametrize("writes", [2, 9, 13, 18, 24])
def test_a_full_disk_leaves_finished_members_whole(torchgp, fits, monkeypatch, writes):
    room = iter(range(writes))

    def fill(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill)
        assert "No space left" in torchgp("run study.yaml repeats=3 --out out", status=1).err
    finished = [path.parent for path in Path("out").glob("*/*/metrics.json")][: (writes - 2) // 8]
    assert not list(Path("out").rglob("*.partial"))
    del fits[:]
    torchgp("run study.yaml repeats=3 --out out")
    assert len(fits) == 3 - len(finished)
    assert all(len(tg.load(path).dataset.x) == 40 for path in Path("out").glob("*/*/model.tgp"))


def test_differences_are_paired_by_fit_or_else_by_row(torchgp, fits):
    torchgp("run study.yaml data.folds=4 --out a")
    torchgp("run study.yaml data.folds=4 kernel.nu=0.5 --out b")
    torchgp("run study.yaml --out c")
    torchgp("run study.yaml solver=cg kernel=Linear --out d")
    shutil.rmtree("b/.members")  # As earlier formats left it.
    printed = torchgp("compare a b c --csv comparison.csv")
    first, second = ([fit["crps"] for fit in metrics(name)["models"]["GP"]["fits"]] for name in "ab")
    found = table(".")
    paired = stats.ttest_rel(second, first)
    assert found.crps_difference["b"] == pytest.approx(np.mean(second) - np.mean(first))
    assert found.crps_difference["b"] / found.crps_difference_se["b"] == pytest.approx(paired.statistic)
    assert found.pairs["c"] == 0 and np.isnan(found.rmse_difference["c"])
    lines = printed.out.splitlines()
    assert lines[0].split()[:3] == ["Model", "Δ", "RMSE"]
    assert lines[0].split()[-2:] == ["kernel.nu", "data.folds"]
    assert [line.split(" *")[0] for line in lines if " * " in line] == [found.log_density_difference.idxmax()]
    assert "Valid:\n  'a'\n  'c'\n" in torchgp("compare a c --reference x", status=1).err

    torchgp("compare d c --reference c --csv comparison.csv")
    rows = [pandas.read_csv(f"{name}/predictions.csv") for name in "dc"]
    densities = [stats.norm.logpdf(part["true"], part["mean"], part["observed_std"]) for part in rows]
    found = table(".").loc["d"]
    assert found.log_density_difference_se == pytest.approx(stats.sem(densities[0] - densities[1]), rel=1e-6)
    squares = np.array([(part["true"] - part["mean"]) ** 2 for part in rows])
    slope = np.array([0.5, -0.5]) / np.sqrt(squares.mean(axis=1))
    assert found.rmse_difference_se == pytest.approx(np.sqrt(slope @ np.cov(squares) @ slope / 10), rel=1e-6)
    assert "overwrite an input" in torchgp("compare a --out a/report.html", status=1).err
    assert "does not exist" in torchgp("compare a e", status=1).err


def test_repeats_on_the_same_test_rows_do_not_shrink_a_standard_error(torchgp, fits):
    command = "run study.yaml data.split=chronological data.folds=2 kernel.nu=0.5,2.5 --out out"
    torchgp(command)
    once = table("out").rmse_difference_se["kernel.nu=2.5"]
    torchgp(command, "repeats=2")
    assert table("out").rmse_difference_se["kernel.nu=2.5"] == pytest.approx(once)
    assert "overwrite an input" in torchgp("compare out --csv a.csv", status=1).err


def test_errors_over_rows_follow_the_weights_and_the_limits(torchgp, fits, random):
    frame = pandas.read_csv("a.csv").assign(w=random.integers(1, 9, 50), c=np.arange(50) % 5 == 0).astype(float)
    frame.to_csv("a.csv", index=False)
    torchgp("run study.yaml data.weight_column=w data.censored_column=c data.test_fraction=0.5 kernel.nu=0.5,2.5")
    rows = [pandas.read_csv(path) for path in sorted(Path("runs").rglob("predictions.csv"))]
    test = frame.iloc[rows[0].line - 2]
    y, w, is_censored = test.y.to_numpy(), test.w.to_numpy(), test.c.to_numpy() == 1
    assert is_censored.any()

    def scores(part, counts):
        error = np.average((y - part["mean"]) ** 2, weights=counts * w * ~is_censored)
        normal = stats.norm(part["mean"], part["observed_std"])
        density = np.average(np.where(is_censored, normal.logsf(y), normal.logpdf(y)), weights=counts * w)
        return np.array([np.sqrt(error), error / np.cov(y, aweights=counts * w * ~is_censored, ddof=0), density])

    def difference(counts):
        return scores(rows[1], counts) - scores(rows[0], counts)

    slopes = [25 * (difference(1 + step) - difference(1 - step)) / 2e-5 for step in 1e-5 * np.eye(25)]
    found = table("runs/study").loc["kernel.nu=2.5"]
    names = "rmse", "smse", "log_density"
    assert [found[f"{name}_difference"] for name in names] == pytest.approx(difference(1), rel=1e-5)
    assert [found[f"{name}_difference_se"] for name in names] == pytest.approx(stats.sem(slopes), rel=1e-5)


def test_auto_is_told_the_groups_that_a_config_states(torchgp, fits, monkeypatch):
    pandas.read_csv("a.csv").assign(lot=np.arange(50) % 4).to_csv("a.csv", index=False)
    Path("study.yaml").write_text("{data: {path: a.csv, target: y, groups: lot, ignore: lot}, auto: true}")
    held_out = []

    def auto(x, y, cv, **_):
        for splitter in cv or ():
            held_out.append({len(set(x.lines[test] % 4)) for _, test in splitter.split(x, y)})
        return tg.GP(noise_variance=0.1).condition(x.x, y)

    monkeypatch.setattr("torchgp.automatic.choice.auto", auto)
    torchgp("run study.yaml")
    assert {1} in held_out


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_run_records_its_likelihood_data_and_commit(torchgp, fits):
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    for words in ["init", "-q"], ["add", "study.yaml"], ["commit", "-qm", "Study"]:
        subprocess.run([*git, *words], check=True)
    torchgp("run study.yaml kernel.nu=0.5 --out out")
    found = metrics("out")
    rows = pandas.read_csv("a.csv").drop(pandas.read_csv("out/predictions.csv").line - 2)
    covariance = np.exp(-abs(rows.x.to_numpy()[:, None] - rows.x.to_numpy()) / 0.3) + 0.01 * np.eye(40)
    expected = stats.multivariate_normal.logpdf(rows.y - rows.y.mean(), cov=covariance)
    assert found["log_marginal_likelihood"] == pytest.approx(expected)
    assert found["data"]["digest"] == hashlib.sha256(Path("a.csv").read_bytes()).hexdigest()
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    assert found["git"] == {"commit": commit, "modified": False}
    Path("study.yaml").write_text(STUDY + "seed: 1")
    torchgp("run study.yaml --out later")
    assert metrics("later")["git"]["modified"]


def test_a_table_with_groups_is_scored_in_each_situation(torchgp, fits, random):
    subject = np.repeat(np.arange(10), 6)
    y = random.normal(0, 3, 10)[subject] + 0.1 * random.normal(size=60)
    pandas.DataFrame({"subject": subject, "x": 0.01 * random.random(60), "y": y}).to_csv("a.csv", index=False)
    printed = torchgp("run study.yaml --out out")
    scores = metrics("out")["situations"]
    assert list(scores) == ["interpolation", "new groups"] and "new groups (subject)" in printed.out
    assert scores["new groups"]["rmse"] > 5 * scores["interpolation"]["rmse"] == 5 * metrics("out")["rmse"]
    torchgp("run study.yaml data.groups=subject repeats=2 --out stated")
    assert metrics("stated/1-GP/seed0")["rmse"] == scores["new groups"]["rmse"]
    assert table("stated").rmse_interpolation["GP"] < table("stated").rmse["GP"]


OWN = """
from pathlib import Path
import torch
import torchgp as tg

Path("imported").touch()

class Laplace(tg.kernels.Radial):
    def profile(self, squared):
        return (-squared.sqrt()).exp()

def zero(x):
    return torch.zeros(len(x), dtype=x.dtype)
"""


def test_own_code_runs_only_with_the_flag(torchgp, fits, monkeypatch):
    Path("my_parts.py").write_text(OWN)
    monkeypatch.delitem(sys.modules, "my_parts", raising=False)
    command = "run study.yaml kernel=my_parts.Laplace(lengthscale=0.3) mean=my_parts.zero"
    assert "--allow-code" in torchgp(command, status=1).err
    assert not Path("imported").exists() and not Path("runs").exists()
    torchgp(f"{command} --allow-code")
    torchgp("run study.yaml kernel.nu=0.5 mean=0 --out built-in")
    assert metrics("runs/study")["msll"] == pytest.approx(metrics("built-in")["msll"])
    Path("my_parts.py").write_text(OWN + "# Changed.")
    assert "runs/study-2;" in torchgp(f"{command} --allow-code").out
    assert (
        "Cannot import my_parts.Absent" in torchgp("run study.yaml kernel=my_parts.Absent --allow-code", status=1).err
    )


def test_a_change_to_any_of_the_users_code_reaches_the_result(torchgp, fits, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("my_kernels.py").write_text(
        "import torchgp as tg\nfrom my_settings import NU\nready = tg.kernels.Matern(nu=NU)"
    )
    for nu, folder in (0.5, "study"), (1.5, "study-2"):
        Path("my_settings.py").write_text(f"NU = {nu}")
        assert f"runs/{folder};" in torchgp("run study.yaml kernel=my_kernels.ready --allow-code").out
        assert tg.load(f"runs/{folder}/model.tgp").gp.kernel.nu == nu

    run = Trial.run

    def edit_and_run(*arguments, **keywords):
        Path("my_settings.py").write_text("NU = 2.5")
        return run(*arguments, **keywords)

    monkeypatch.setattr(Trial, "run", edit_and_run)
    torchgp("run study.yaml kernel=my_kernels.ready repeats=2 --allow-code --out out")
    assert [tg.load(path).gp.kernel.nu for path in Path("out").rglob("model.tgp")] == [1.5, 1.5]


@pytest.mark.slow
def test_mlflow_gets_each_member_once(torchgp, fits, monkeypatch, tmp_path):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    mlflow = pytest.importorskip("mlflow")
    torchgp("run study.yaml kernel.nu=0.5,1.5 --out out")
    for _ in range(2):
        printed = torchgp("run study.yaml kernel.nu=0.5,1.5,-1 tracking=mlflow --out out", status=1)
        assert "not logged" not in printed.err
    client = mlflow.MlflowClient(f"sqlite:///{tmp_path / 'mlflow.db'}")
    runs = client.search_runs([client.get_experiment_by_name("study").experiment_id])
    assert sorted(run.info.status for run in runs) == ["FAILED", "FINISHED", "FINISHED"]
    (run,) = (run for run in runs if run.data.params["kernel.nu"] == "1.5")
    assert run.data.metrics["rmse"] == pytest.approx(table("out").rmse["kernel.nu=1.5"])
    assert {"log_marginal_likelihood", "baseline.smse", "seconds.prediction"} <= run.data.metrics.keys()
    (stored,) = tmp_path.glob(f"mlruns/*/{run.info.run_id}/artifacts/model.tgp")
    assert tg.load(stored).gp.kernel.nu == 1.5
