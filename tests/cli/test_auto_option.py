import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ruamel.yaml import YAML

import torchgp as tg
from torchgp.data.encoding import FeatureSet, TableEncoder
from torchgp.experiment.report.describe import pasteable


@pytest.fixture
def sales(torchgp, random):
    size, shop = random.random(40), random.choice(["north", "south"], 40)
    table = pd.DataFrame({"size": size, "shop": shop, "y": np.exp(3 * size + (shop == "north") + 0.1 * size**2)})
    table.loc[5, "size"] = np.nan
    table.to_csv("sales.csv", index=False)
    return table


@pytest.mark.slow
def test_fit_keeps_rows_with_gaps_and_predict_takes_new_levels(torchgp, sales, brief_auto):
    assert "Chose" in "".join(torchgp("fit sales.csv --target y --auto --out m.tgp --report r.html"))
    assert "The choice of model" in Path("r.html").read_text()
    new = pd.DataFrame({"shop": ["north", "east", "south"], "size": [0.5, 0.5, np.nan]})
    new.to_csv("new.csv", index=False)
    torchgp("predict m.tgp new.csv --out p.csv")
    torchgp("evaluate m.tgp sales.csv")
    found, posterior = pd.read_csv("p.csv"), tg.load("m.tgp")
    assert len(posterior.leave_one_out().mean) == 40
    np.testing.assert_allclose(found["upper95"], posterior.predict(new).interval()[1], rtol=1e-8)
    assert found["mean"][0] == pytest.approx(np.exp(2.525), rel=0.1)


@pytest.mark.slow
def test_the_chosen_model_of_a_run_can_be_pasted_into_a_config(torchgp, sales, brief_auto):
    data = "data: {path: sales.csv, target: y}\n"
    Path("auto.yaml").write_text(data + "auto: true\n")
    torchgp("run auto.yaml --out first")
    Path("pasted.yaml").write_text(data + Path("first/chosen.yaml").read_text())
    torchgp("run pasted.yaml --out second")
    first, second = (json.loads(Path(name, "metrics.json").read_text()) for name in ("first", "second"))
    assert second["log_density"] == pytest.approx(first["log_density"], rel=1e-6)


@pytest.mark.slow
def test_a_weight_of_zero_leaves_a_row_out_of_auto_and_its_scores(torchgp, random, brief_auto):
    x = random.random(40)
    weight = np.where(np.arange(40) % 8 == 0, 0, 1)
    y = np.where(weight == 0, 50, np.sin(4 * x) + 0.05 * random.normal(size=40))
    pd.DataFrame({"x": x, "w": weight, "y": y}).to_csv("a.csv", index=False)
    printed = torchgp("fit a.csv --target y --auto --weight-column w --out m.tgp")
    assert float(printed.out.split("\nGP")[1].split()[2]) < 0.2
    regressor = tg.GPRegressor(auto=True).fit(x[:, None], y, sample_weight=weight)
    for mean in (tg.load("m.tgp").mean(x), regressor.predict(x[:, None])):
        np.testing.assert_allclose(mean, np.sin(4 * x), atol=0.2)
    refused = torchgp("fit a.csv --target y --auto --censored-column w --out m.tgp", status=1)
    assert "takes no --censored-column" in refused.err


@pytest.mark.parametrize(
    ("options", "message"), [("--auto --kernel Linear", "one or the other"), ("--time-limit 5", "needs auto")]
)
def test_options_that_contradict_auto_are_refused(torchgp, sales, options, message):
    assert message in torchgp(f"fit sales.csv --target y --out m.tgp {options}", status=1).err


def test_labels_are_the_same_in_a_data_frame_a_file_and_a_pasted_config(torchgp):
    table = pd.DataFrame({"fruit": ["🍎", "NA", "Na", "é"] * 3})
    gp = tg.GP(tg.kernels.Matern(1.0), noise_variance=0.01, encoding=TableEncoder.fit(table, FeatureSet.TABLE))
    posterior = gp.condition(table, [1.0, 5, 2, 3] * 3)
    posterior.save("m.tgp")
    table.assign(row=range(12)).to_csv("new.csv", index=False)
    torchgp("predict m.tgp new.csv --out p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv")["mean"], posterior.mean(table), rtol=1e-8)
    assert YAML(typ="safe").load(pasteable(posterior))["encoding"]["inputs"][0]["levels"] == ["", "Na", "é", "🍎"]
