"""What `fit` reports, and what it leaves behind when it is cut short."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

import torchgp as tg
from tests.cli.test_tables_to_predictions import Page
from torchgp.training.objectives import FullLikelihood


def smse(printed, row="GP"):
    return float(printed.out.split(f"\n{row}")[1].split()[0])


def rmse(printed, row):
    return float(printed.out.split(f"\n{row}")[1].split()[2])


@pytest.mark.slow
def test_pure_noise_scores_as_noise(torchgp, random):
    pandas.DataFrame(random.normal(size=(40, 9))).add_prefix("x").to_csv("noise.csv", index=False)
    honest, quick = (torchgp(f"fit noise.csv --target x8 --out m.tgp {more}") for more in ("", "--leave-one-out"))
    assert 0.95 < smse(honest) != smse(quick)
    assert "trained on all the other rows" in honest.out and "optimistic" in quick.out


def test_held_out_scores_are_those_of_models_trained_without_the_rows(torchgp, random):
    x = random.random((30, 1))
    y = np.sin(5 * x[:, 0]) + 0.1 * random.normal(size=30)
    pandas.DataFrame({"x": x[:, 0], "y": y}).to_csv("a.csv", index=False)
    printed, errors = torchgp("fit a.csv --target y --out m.tgp"), np.zeros((2, 30))
    for held in np.random.default_rng(0).permutation(30).reshape(6, 5).T:
        given = np.setdiff1d(range(30), held)
        errors[0, held] = tg.GP().fit(x[given], y[given]).mean(x[held]).numpy() - y[held]
        errors[1, held] = np.polyval(np.polyfit(x[given, 0], y[given], 1), x[held, 0]) - y[held]
    assert [smse(printed), smse(printed, "linear regression")] == pytest.approx((errors**2).mean(1) / y.var(), rel=1e-3)


def test_a_season_on_a_trend_is_found_and_forecast_with_dates(torchgp, random):
    months = np.arange(150)
    level = 300 + 0.2 * months + 0.0004 * months**2 + 3 * np.sin(2 * np.pi * months / 12)
    days = pandas.date_range("2000-01-01", periods=150, freq="MS")
    pandas.DataFrame({"day": days, "y": level + 0.3 * random.normal(size=150)}).to_csv("a.csv", index=False)
    printed = torchgp("fit a.csv --target y --out m.tgp")
    assert rmse(printed, "interpolation") < 0.6 < rmse(printed, "GP") == rmse(printed, "forecast (day)")
    y = pandas.read_csv("a.csv").y.to_numpy()
    errors = [y[origin : origin + 15] - np.resize(y[origin - 12 : origin], 15) for origin in (105, 120, 135)]
    assert rmse(printed, "seasonal naive") == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-3)
    forecast = Page("m.report.html").text.split("Forecast")[1].split("Predicted against")[0]
    assert "2014" in forecast.split() and "last training row" in forecast


def test_stated_groups_are_held_out_whole_and_need_not_be_an_input(torchgp, random):
    pen = np.repeat(list("abcd"), 6)
    x = np.arange(24) + random.random(24)
    y = np.repeat(random.normal(0, 5, 4), 6) + 0.1 * random.normal(size=24)
    pandas.DataFrame({"pen": pen, "x": x, "y": y}).sample(frac=1, random_state=0).to_csv("a.csv", index=False)
    fixed = "--no-training --noise-variance 0.01 --mean 0 --kernel SquaredExponential(lengthscale=2,variance=25)"
    printed = torchgp(f"fit a.csv --target y --ignore pen --groups pen --out m.tgp {fixed}")
    covariance = 25 * np.exp(-((x[:, None] - x) ** 2) / 8) + 0.01 * np.eye(24)
    errors = [
        y[out] - covariance[out][:, ~out] @ np.linalg.solve(covariance[~out][:, ~out], y[~out])
        for out in (pen == name for name in "abcd")
    ]
    assert rmse(printed, "GP") == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-3)
    assert rmse(printed, "GP") == rmse(printed, "new groups (pen)") > rmse(printed, "interpolation")
    assert "new groups" in Page("m.report.html").text
    assert "text in 'pen'" in torchgp("fit a.csv --target y --time pen --out other.tgp", status=1).err
    assert not Path("other.tgp").exists()


def test_the_code_page_is_no_key_of_the_model(torchgp):
    Path("a.csv").write_text("время,цена\n1,2\n2,3.5\n3,4\n", encoding="cp1251")
    printed = torchgp(
        "fit a.csv --target цена --encoding cp1251 --no-training --noise-variance 1 --out m.tgp --no-report"
    )
    assert "цена from время" in printed.out


def test_the_report_labels_lengthscales_and_marks_stages(torchgp, random):
    x = random.random((50, 2))
    pandas.DataFrame({"near": x[:, 0], "far": x[:, 1], "u": np.sin(6 * x[:, 0]), "v": x[:, 0]}).to_csv(
        "a.csv", index=False
    )
    torchgp("fit a.csv --target u,v --outputs correlated --leave-one-out --out m.tgp")
    lines, posterior = Page("m.report.html").text.splitlines(), tg.load("m.tgp")
    table = lines[lines.index("Matern lengthscale") :][1:5]
    assert table[::2] == ["near", "far"]
    assert list(map(float, table[1::2])) == pytest.approx(posterior.gp.kernel.lengthscale.tolist(), rel=1e-3)
    ((stage, before),) = posterior.history.stages
    assert stage in lines and "Linear regression" in lines and 0 < before < len(posterior.history.losses)


def test_ctrl_c_keeps_the_earlier_model(torchgp, monkeypatch):
    Path("a.csv").write_text("x,y\n" + "".join(f"{x},{np.sin(x)}\n" for x in range(20)))
    Path("out").mkdir()
    tg.GP(noise_variance=1).condition([0], [1]).save("out/model.tgp")
    before, loss = Path("out/model.tgp").read_bytes(), FullLikelihood.loss

    def interrupted(self, step):
        if step == 3:
            raise KeyboardInterrupt
        return loss(self, step)

    monkeypatch.setattr(FullLikelihood, "loss", interrupted)
    torchgp("fit a.csv --target y --out out/model.tgp", status=130)
    assert Path("out/model.tgp").read_bytes() == before
    assert tg.load("out/model.unfinished.tgp").history.stop_reason == "interrupted"


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
def test_a_full_disk_is_one_message(tmp_path):
    program = """if True:
        import gc, resource, numpy
        from torchgp.cli import commands, main
        from torchgp.tables.writer import write_table
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
        for name, rows in ("a.xlsx", 2), ("b.xlsx", 5000), ("c.csv", 5000), ("d.parquet", 5000), ("e.csv.gz", 5000):
            commands.inspect = lambda _: write_table(name, ["mean"], [[numpy.random.random(rows)]])
            assert main(["inspect", name]) == 1
            gc.collect()"""
    done = subprocess.run([sys.executable, "-B", "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert [line[:7] for line in done.stderr.splitlines()] == ["Error: "] * 5, done.stderr
    assert not list(tmp_path.iterdir())


def test_inspect_shows_every_column_and_flags_odd_cells(torchgp):
    Path("a.csv").write_text("invoice,day,x\n1000,01/02/2024,1\nINV-7,02/02/2024,2\n1002,03/02/2024,3\nTotal,,6\n")
    columns = json.loads(torchgp("inspect a.csv --json").out)["columns"]
    assert [column["values"][:12] for column in columns] == ["1000 to 1002", "3 different:", "1 to 6, mean"]
    assert "line 3" in columns[0]["problem"] and "--date-order" in columns[1]["problem"] and not columns[2]["problem"]
    assert "'INV-7' is not a number" in torchgp("inspect a.csv").out
