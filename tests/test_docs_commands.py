"""Runs the `torchgp` commands and the YAML examples of the docs, on few rows of made-up data."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from ruamel.yaml import YAML

from torchgp.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FEW_ROWS = ["data.max_rows=100", "data.max_test_rows=20"]

pytestmark = pytest.mark.slow


def blocks(language):
    for page in PAGES:
        found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
        yield from ((f"{page.stem}-{number}", text) for number, text in enumerate(found, 1))


def commands(text):
    return [shlex.split(line, comments=True)[1:] for line in text.splitlines() if line.startswith("torchgp ")]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, random):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHGP_DATA", str(tmp_path))
    shutil.copytree(ROOT / "configs", "configs")
    for folder in "kin40k", "series", "sarcos":
        Path(folder).mkdir()
    for name in "houses.xlsx", "houses.csv", "new.csv", "sold.csv":
        area = random.uniform(40, 200, 40)
        rows = pd.DataFrame({"address": [f"{one:.3f} Hill Road" for one in area], "area": area})
        rows["price"] = 3 * area + random.normal(0, 20, 40)
        (rows.to_excel if name.endswith("xlsx") else rows.to_csv)(name, index=False)
    for part in "train", "test":
        x = random.normal(size=100)
        pd.DataFrame({"x": x, "y": np.sin(x) + random.normal(0, 0.1, 100)}).to_csv(f"kin40k/{part}.csv.gz", index=False)
    for name in "districts.csv", "towns.csv":
        rows = pd.DataFrame({"east": random.random(40), "people": random.integers(500, 5000, 40)})
        rows.assign(cases=random.poisson(rows.people * rows.east / 200)).to_csv(name, index=False)
    months = pd.date_range("2020-01-01", periods=36, freq="MS")
    sales = pd.DataFrame({"shop": np.repeat(["north", "south"], 36), "month": np.tile(months, 2)})
    sales["offer"] = random.integers(0, 2, 72)
    Path("plan.csv").write_text("month,offer\n2023-01-01,1\n2023-02-01,0\n", encoding="utf-8")
    sales.assign(sold=random.normal(200, 5, 72)).to_csv("sales.csv", index=False)
    day = np.arange(400) / 48
    depth = np.sin(2 * np.pi * day / 0.5175) + random.normal(0, 0.05, 400)
    pd.DataFrame({"day": day, "depth": depth}).to_csv("series/tide.csv.gz", index=False)
    x = random.normal(size=(44_484, 21))
    rows = np.c_[x, np.sin(x[:, :7]) + random.normal(0, 0.1, (len(x), 7))]
    for name, part in {"sarcos_inv": rows, "sarcos_inv_test": rows[::10]}.items():
        scipy.io.savemat(f"sarcos/{name}.mat", {name: part})


@pytest.mark.parametrize("text", [pytest.param(text, id=name) for name, text in blocks("sh") if commands(text)])
def test_commands_run(text):
    for words in commands(text):
        if words[0] == "run":
            words = [*words[:2], *FEW_ROWS, *words[2:]]
        assert main(words if torch.cuda.is_available() else [word.replace("cuda", "cpu") for word in words]) == 0


@pytest.mark.parametrize("text", [pytest.param(text, id=name) for name, text in blocks("yaml")])
def test_configs_run(text):
    """A fragment is given a table."""
    config = {"data": {"path": "series/tide.csv.gz", "target": "depth"}} | YAML(typ="safe").load(text)
    YAML(typ="safe").dump(config, Path("example.yaml"))
    assert main(["run", "example.yaml", "--out", "out"]) == 0
    assert Path("out/metrics.json").exists()
