"""The JSON Schema that is shipped, checked by a validator that knows nothing of torchgp."""

import json
import runpy
from pathlib import Path

import pytest

from torchgp.cli import main
from torchgp.experiment.config import load_config
from torchgp.io.yaml_file import parse_yaml, read_yaml

jsonschema = pytest.importorskip("jsonschema")
ROOT = Path(__file__).parents[2]


@pytest.fixture
def validator(capsys):
    assert main(["schema"]) == 0
    return jsonschema.Draft202012Validator(json.loads(capsys.readouterr().out))


@pytest.mark.slow
def test_it_is_that_of_the_present_classes(validator):
    validator.check_schema(validator.schema)
    present = runpy.run_path(str(ROOT / "scripts/config_schema.py"))["config_schema"]()
    assert validator.schema == json.loads(json.dumps(present)), "Run scripts/config_schema.py."


def test_it_takes_the_shipped_configs_and_a_resolved_one(validator):
    for path in (ROOT / "configs").glob("*.yaml"):
        validator.validate(read_yaml(path))
    validator.validate(
        load_config("arm", ["models={a: null, b: {mean: 0}}", "seed=1,2"]).model_dump(mode="json", exclude_none=True)
    )


@pytest.mark.parametrize(
    "keys",
    [
        "data: {source: arm}, sead: 1",
        "data: {source: arm, path: a.csv}",
        "data: {path: a.csv}",
        "data: {path: a.csv, target: y, split: later}",
        "data: {source: arm}, kernel: {type: Sum, kernels: [{type: Matern, period: 1}]}",
        "data: {source: arm}, models: {a: {training: {objective: best}}}",
        "data: {source: arm}, solver: {type: cg, points: 3}",
        "data: {source: arm}, grid: {seed: 1}",
    ],
)
def test_it_refuses_what_a_run_refuses(validator, keys):
    assert not validator.is_valid(parse_yaml(f"{{{keys}}}", "config"))
