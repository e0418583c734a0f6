"""Fidelities, gradients and sensitivity, from a table."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchgp as tg
from tests.reference import close


def test_sensitivity_names_the_tables_columns(torchgp, random):
    table = pd.DataFrame({"span": random.random(30), "alloy": random.choice(["A", "B"], 30)})
    table.assign(lift=3 * table.span + (table.alloy == "B")).to_csv("t.csv", index=False)
    torchgp(
        "fit t.csv --target lift --kernel Linear+Constant --noise-variance 1e-6 --no-training --no-report --out m.tgp"
    )
    records = json.loads(torchgp("sensitivity m.tgp --range Span=0,1 --json").out)
    assert [record["input"] for record in records] == ["span", "alloy"]
    close([record["total"] for record in records], [0.75, 0.25], atol=0.005)
    table.assign(alloy="B").to_csv("rows.csv", index=False)
    assert "alloy  0.000 (0.000 to 0.000)" in torchgp("sensitivity m.tgp --rows rows.csv").out
    for option, message in {
        "span=0,high": "two numbers",
        "spam=0,1": "span",
        "alloy=C": "'C'",
        "span": "COLUMN=",
    }.items():
        assert message in torchgp(f"sensitivity m.tgp --range {option}", status=1).err


@pytest.mark.slow
def test_fidelities_from_a_command_and_from_a_config(torchgp):
    x = np.linspace(0, 6, 48)
    dear = 2 * np.sin(3 * x) + 0.1 * x
    table = pd.DataFrame({"x": x, "cheap": np.sin(3 * x), "dear": np.where(np.arange(48) % 6, np.nan, dear)})
    table.to_csv("t.csv", index=False)
    torchgp("fit t.csv --target cheap,dear --outputs fidelities --out m.tgp")
    posterior = tg.load("m.tgp")
    close(posterior.mean(x)[:, 1], dear, atol=0.05)
    assert "fidelity factors" in Path("m.report.html").read_text()

    data = {"data": {"source": "table", "path": "t.csv", "target": ["cheap", "dear"], "test_path": "t.csv"}}
    Path("a.yaml").write_text(json.dumps(data | posterior.spec))
    torchgp("run a.yaml --out a")
    close(tg.load("a/model.tgp").mean(x), posterior.mean(x), atol=1e-6)
    Path("b.yaml").write_text(json.dumps(data | {"outputs": "fidelities", "training": False}))
    assert "need fidelity_factors" in torchgp("run b.yaml --out b", status=1).err


@pytest.fixture
def wing(random):
    table = pd.DataFrame(
        {"alloy": random.choice(["A", "B"], 16), "span": random.random(16), "sweep": random.random(16)}
    )
    table["lift"] = np.sin(6 * table.span) + table.sweep + (table.alloy == "B")
    table["by_span"] = 6 * np.cos(6 * table.span)
    table["by_sweep"] = np.where(np.arange(16) % 3, 1, np.nan)
    return table


def test_a_file_gives_the_gradients_that_python_would(torchgp, wing):
    wing.to_csv("t.csv", index=False)
    fit = "fit t.csv --target lift --noise-variance 0.01 --no-training --no-report --out m.tgp --gradient-column"
    torchgp(f"{fit} by_span,by_sweep")
    x = wing[["alloy", "span", "sweep"]]
    gradients = pd.DataFrame({"span": wing.by_span, "sweep": wing.by_sweep})
    close(
        tg.load("m.tgp").mean(x), tg.GP(noise_variance=0.01).condition(x, wing.lift, gradients=gradients).mean(x), 1e-8
    )
    assert "one for each of span, sweep" in torchgp(f"{fit} by_span --ignore by_sweep", status=1).err
    wing.drop(columns=["by_span", "by_sweep"]).to_csv("later.csv", index=False)
    torchgp("evaluate m.tgp later.csv")


@pytest.mark.slow
def test_gradients_are_trained_on_and_scored_by_a_command_and_by_a_config(torchgp, wing):
    wing.to_csv("t.csv", index=False)
    torchgp("fit t.csv --target lift --gradient-column by_span,by_sweep --leave-one-out --out m.tgp")
    assert "with gradients" in Path("m.report.html").read_text()
    Path("a.yaml").write_text("data: {path: t.csv, target: lift, gradient_column: [by_span, by_sweep]}")
    torchgp("run a.yaml --out a")
    assert tg.load("a/model.tgp").history.objective == "exact with gradients"
