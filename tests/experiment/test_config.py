from pathlib import Path

import pytest

from torchgp.errors import InputError
from torchgp.experiment.config import load_config
from torchgp.experiment.grid import expand
from torchgp.experiment.model import ConfiguredModel

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "a.yaml").write_text(text)
        config = load_config(tmp_path / "a.yaml", overrides)
        for name, keys in (config.models or {"GP": config}).items():
            ConfiguredModel(keys, f"models.{name}" if config.models else "")
        expand(config)
        return config

    return load


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.name)
def test_shipped_configs_are_valid(path, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHGP_DATA", str(tmp_path))
    for variant in expand(load_config(path)):
        assert isinstance(ConfiguredModel(variant.config).needs.takes_text, bool)


@pytest.mark.parametrize("name", ["arm", "sarcos"])
def test_built_in_configs_equal_their_files(name):
    assert load_config(name) == load_config(CONFIGS / f"{name}.yaml")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sead=1", "'sead'. Did you mean 'seed'"),
        ("data.rowz=1", "data: Unknown key 'rowz'. Did you mean 'rows'"),
        ("data.source=sarkos", "Did you mean 'sarcos'"),
        ("data.rows=many", "data.rows: .*integer.*'many'"),
        ("data.rows=0", "data.rows: .*greater than or equal to 1"),
        ("data={path: a.csv}", "data.target: This key is required"),
        ("data={path: a.csv, target: y, format: {decimel: ','}}", "data.format: .*Did you mean 'decimal'"),
        ("data={path: $NO_SUCH_FOLDER/a.csv, target: y}", "NO_SUCH_FOLDER is not set"),
        ("kernel=Matrn", "kernel: Unknown kernel 'Matrn'. Did you mean 'Matern'"),
        ("kernel.kernels.1.lenghtscale=2", r"kernel\.kernels\.1: .*Did you mean 'lengthscale'"),
        ("kernel.kernels.1.lengthscale=-2", r"kernel\.kernels\.1: lengthscale must be"),
        ("kernel.kernels.2.nu=1", "not a position in a list of 2"),
        ("kernel={nu: 1.5}", "kernel: .*'type'"),
        ("kernel=3", "kernel"),
        ("solver=cholesy", "Did you mean 'cholesky'"),
        ("solver=cg(tolerence=1)", "solver: .*Did you mean 'tolerance'"),
        ("training.learning_rat=1", "training: .*Did you mean 'learning_rate'"),
        ("models={a: {kernel: Linar}}", r"models\.a\.kernel: .*'Linear'"),
        ("grid={seed: 3}", "grid.seed: .*list"),
        ("grid={seed: []}", "grid.seed: .*at least 1"),
        ("sead=1,2", "grid, at sead=1: Unknown key 'sead'"),
        ("models.c.solver=cg,cholesky", "Unknown model 'c'"),
        ("grid.tracking=[mlflow]", "cannot be varied"),
        ("grid=" + str({key: list(range(99)) for key in ("seed", "mean", "repeats")}), "970,299 members"),
        ("grid={repeats: [6000, 7000]}", "13,000 members.*limit is 10,000"),
        ("kernel=os.system(command=x)", "--allow-code"),
        ("solver", "KEY=VALUE"),
    ],
)
def test_a_fault_names_its_key(load, override, message):
    with pytest.raises(InputError, match=message):
        load("data: {source: arm}\nkernel: Linear + Matern\n", override)


def test_overrides_reach_into_expressions_and_not_through_aliases(load):
    text = "data: {source: arm}\nmodels:\n  a: {kernel: &k {type: Matern, nu: 0.5}}\n  b: {kernel: *k}\nsolver: cg"
    config = load(text, "models.a.kernel.nu=1.5", "solver.tolerance=1e-3", "data.rows=1e3")
    assert [keys.kernel["nu"] for keys in config.models.values()] == [1.5, 0.5]
    assert config.models["b"].solver == {"type": "cg", "tolerance": 0.001}
    assert config.data.rows == 1000


def test_paths_start_at_the_file_and_overrides_at_the_current_folder(load, tmp_path):
    config = load("data: {path: a.csv, target: 2020}", "data.test_path=b.csv", "data.format.decimal=,")
    assert config.data.format.decimal == ","
    assert (config.data.path, config.data.test_path) == (str(tmp_path / "a.csv"), str(Path.cwd() / "b.csv"))
    assert config.data.target == ["2020"]


def test_a_grid_crosses_the_models_and_takes_lists_from_the_command_line(load, tmp_path):
    text = """
data: {path: a.csv, target: y}
models: {plain: , heavy: {noise: StudentT, kernel: Matern(lengthscale=3)}}
grid: {kernel: {nu: [0.5, 1.5]}, data.path: [a.csv, b.csv], seed: [1, 2]}
"""
    overrides = "seed=7", "models.heavy.mean=0,Polynomial(degree=1, origin=0)", "data.ignore=a,b", "name=c, d"
    variants = expand(load(text, *overrides))
    assert len(variants) == 4 + 8
    assert variants[1].label == "plain, kernel.nu=0.5, data.path=b.csv"
    last = variants[-1].config
    assert last.kernel == {"type": "Matern", "lengthscale": 3, "nu": 1.5}
    assert (last.noise, last.mean, last.seed) == ("StudentT", "Polynomial(degree=1, origin=0)", 7)
    assert (last.data.path, last.data.ignore, last.name) == (str(tmp_path / "b.csv"), ["a,b"], "c, d")


def test_none_means_what_null_does_unless_it_names_a_column(load):
    text = "data: {path: a.csv, target: y, groups: none}\nnoise: Varying\ngrid: {noise: [none, Gaussian, StudentT]}"
    variants = expand(load(text, "transform=none", "data.max_rows=none"))
    assert [variant.config.noise for variant in variants] == [None, None, "StudentT"]
    config = variants[0].config
    assert (config.transform, config.data.max_rows, config.data.groups) == (None, None, ["none"])
