"""Counts, classes, limits and weights, from files."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import torchgp as tg
from torchgp.kernels import Matern
from torchgp.likelihoods import Binomial, Poisson

GIVEN = "--kernel Matern(lengthscale=0.3) --no-training --out m.tgp"


@pytest.fixture
def table(torchgp):
    generator = np.random.default_rng(0)
    x = generator.random(30)
    size = generator.integers(1, 9, 30)
    hits = generator.binomial(size, 0.5 + 0.4 * np.sin(6 * x))
    reading = np.sin(6 * x) + 0.2 * generator.normal(size=30)
    frame = pandas.DataFrame(
        {"x": x, "size": size, "hits": hits, "reading": reading.clip(0), "side": -1 * (reading < 0)}
    )
    frame["answer"] = np.where(reading > 0, "yes", "no")
    frame.to_csv("a.csv", index=False)
    return frame


def given(**parts):
    return tg.GP(Matern(lengthscale=0.3), **parts)


@pytest.mark.parametrize(("likelihood", "keyword"), [(Poisson, "exposure"), (Binomial, "trials")])
def test_predictions_are_those_of_python(torchgp, table, likelihood, keyword):
    options = f"--likelihood {likelihood.__name__} --{keyword}-column size"
    torchgp(f"fit a.csv --target hits --inputs x {options} {GIVEN} --no-report")
    assert "expectation propagation" in torchgp("inspect m.tgp").out
    sizes = {keyword: table["size"]}
    posterior = given(likelihood=likelihood()).condition(table[["x"]], table["hits"], **sizes)
    expected = posterior.predict(table, **sizes)
    torchgp("predict m.tgp a.csv --out p.csv")
    assert_allclose(pandas.read_csv("p.csv")[["mean", "upper95"]].T, [expected.mean, expected.quantile(0.975)])

    table[["x"]].to_csv("b.csv", index=False)
    assert f"gives no {keyword}" in torchgp("predict m.tgp b.csv --out p.csv --variance none").err
    assert_allclose(pandas.read_csv("p.csv")["mean"], posterior.mean(table))

    posterior.save("python.tgp")
    assert f"--{keyword}-column" in torchgp("evaluate python.tgp a.csv --target hits", status=1).err
    metrics = json.loads(torchgp(f"evaluate python.tgp a.csv --target hits --{keyword}-column size --json").out)
    assert metrics["log_density"] == pytest.approx(expected.log_density(table["hits"]).mean().item())
    assert "baseline" not in metrics


def test_a_column_that_an_option_names_is_used_or_refused(torchgp, table):
    torchgp(f"fit a.csv --target reading --inputs x --noise-variance 0.1 {GIVEN} --no-report")
    plain, by_name, by_number = (
        json.loads(torchgp(f"evaluate m.tgp a.csv --json {option}").out)["rmse"]
        for option in ("", "--weight-column size", "--weight-column 2")
    )
    assert plain != by_name == by_number
    assert "Did you mean 'size'" in torchgp("evaluate m.tgp a.csv --weight-column sise", status=1).err


def test_a_written_limit_is_pointed_to_censoring(torchgp):
    Path("a.csv").write_text("x,y\n1,<0.6\n2,0.7\n3,1.5\n")
    assert "--censored-column" in torchgp(f"fit a.csv --target y --noise-variance 1 {GIVEN} --no-report").err


def test_labels_are_the_classes(torchgp, table):
    torchgp(f"fit a.csv --target answer --inputs x --likelihood Binomial {GIVEN} --no-report")
    expected = tg.load("m.tgp").predict(table[["x"]]).log_density(table["answer"])
    assert expected.mean() > np.log(0.5)
    assert json.loads(torchgp("evaluate m.tgp a.csv --json").out)["log_density"] == pytest.approx(
        expected.mean().item()
    )
    table.assign(answer=["yes", "maybe"] * 15).to_csv("b.csv", index=False)
    assert "line 3, column 'answer': 'maybe' is neither" in torchgp("evaluate m.tgp b.csv", status=1).err


def test_scores_allow_for_limits_and_weights(torchgp, table):
    options = "--censored-column side --weight-column size --noise-variance 0.04"
    torchgp(f"fit a.csv --target reading --inputs x {options} {GIVEN} --no-report")
    posterior = given(noise_variance=0.04).condition(
        table["x"], table["reading"], censored=table["side"], sample_weight=table["size"]
    )
    prediction = posterior.predict(table["x"])
    logs = np.where(table["side"], prediction.cdf(0.0).log(), prediction.log_density(table["reading"]))
    metrics = json.loads(torchgp("evaluate m.tgp a.csv --json").out)
    assert metrics["log_density"] == pytest.approx(np.average(logs, weights=table["size"]))


@pytest.mark.parametrize(
    ("column", "value", "message"), [("hits", 50, "y is 50.0 at line 7"), ("size", -1, "trials is -1.0 at line 7")]
)
def test_a_bad_value_is_named_by_its_line(torchgp, table, column, value, message):
    options = f"--target hits --inputs x --likelihood Binomial --trials-column size {GIVEN} --no-report"
    torchgp(f"fit a.csv {options}")
    table.loc[5, column] = value
    table.to_csv("b.csv", index=False)
    assert message in torchgp(f"fit b.csv {options}", status=1).err
    assert message in torchgp("evaluate m.tgp b.csv", status=1).err


@pytest.mark.slow
def test_a_config_and_its_report(torchgp, table):
    data = "{path: a.csv, target: hits, inputs: x, exposure_column: size}"
    Path("counts.yaml").write_text(f"data: {data}\nlikelihood: NegativeBinomial\n", encoding="utf-8")
    torchgp("run counts.yaml --out run")
    report = Path("run/report.html").read_text(encoding="utf-8")
    assert "expectation propagation" in report
    assert "likelihood.dispersion" in report
    assert "Not drawn" not in report
