"""Every kind of model file, `state_dict`, checkpoint, config and run that release 0.3 stored answers as it did.

The fixtures were recorded from that release, and must not be recorded from any later one:

    python -m tests.test_format_3
"""

import contextlib
import dataclasses
import inspect
import json
import math
import re
import shutil
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import torchgp as tg
from tests.stored import SHORT, Case, Stored, assert_same, facts, gp
from torchgp import kernels as K
from torchgp.approximations import APPROXIMATIONS, Inducing, Vecchia
from torchgp.cli import main
from torchgp.data.encoding import Encoding
from torchgp.data.row_values import ROW_VALUES
from torchgp.experiment.checkpoint import Checkpoint
from torchgp.likelihoods import Binomial, NegativeBinomial, Poisson
from torchgp.model.description import _FAMILIES, family_of, members_of
from torchgp.noise import StudentT, Varying
from torchgp.outputs import LAYOUTS, layout_of
from torchgp.priors import Gamma, LogNormal, Normal
from torchgp.solvers import SOLVERS
from torchgp.storage.container import read_container
from torchgp.tables.columns import _KINDS_IN_SPECS
from torchgp.transforms import BoxCox, Log, SinhArcsinh

pytestmark = pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")

FIXTURES = Path(__file__).parent / "fixtures" / "format-3"
STORED = Stored(FIXTURES, dates=("day", "moment"))


def radial_kernels():
    return (
        K.Matern(train_nu=True, priors={"lengthscale": LogNormal(0.5, 1.0), "variance": Gamma(2.0, 2.0)})
        + K.SquaredExponential(rank=1)
        + K.RationalQuadratic(priors={"alpha": Normal(1.0, 0.5)})
        + K.GammaExponential(bounds={"lengthscale": (0.1, math.inf)})
        + K.Bessel()
        + K.Manhattan()
    )


def time_kernels():
    cycles = K.Oscillator() + K.Cosine() + K.Harmonics(count=3) + K.Periodic(period=1.75, fixed=["period"])
    brownian = K.Wiener(start=-1.0) + K.BrownianBridge(start=-1.0, end=11.0)
    return cycles + K.Periodized(K.Matern(0.5), 2.0) + brownian + K.Shift(at=4.1)


def nonstationary_kernels():
    varying_scales = K.Gibbs(K.PositiveMLP(hidden=2)) + K.PaciorekSchervish(K.Matern(), K.PositiveMLP(hidden=2))
    return varying_scales + K.NeuralNetwork() + K.ModulatedSquaredExponential() + K.Constant() + K.Linear() ** 2


def wrapping_kernels():
    return (
        K.ANOVA(K.Matern())
        + K.Additive(K.Matern())
        + K.Convolved(K.Matern(), 0.1, nodes=2)
        + K.Normalized(K.Polynomial())
        + K.Rescaled(K.Matern(), K.PositiveMLP(outputs=1, hidden=2))
        + K.Warped(K.Matern(), K.MLP(hidden=2))
    )


def place_kernels():
    places = K.Spherical(K.Matern(), columns=["longitude", "latitude"], radius=6371)
    return (places + K.ColumnWarp(K.Manhattan(), columns=["a", "day"])) * K.Categorical(columns="kind")


def string_kernels():
    words = K.BagOfWords(tfidf=True) + K.BagOfCharacters() + K.Spectrum(2) + K.Mismatch(2)
    chains = K.TOP(K.MarkovChain(examples=["wet tall"]), K.MarkovChain(examples=["dry short"]))
    return words + K.Substring(max_length=2) + K.Subsequence(2) + K.Fisher(K.MarkovChain()) + chains


def coded_columns():
    """`auto` makes these only for many labels, and for a series that crosses a change to summer time."""
    labels = {"name": "unseen", "kind": "code", "levels": ["ash", "elm"]}
    return Encoding([labels, {"name": "day", "kind": "date", "clock_moves": [[19740.0, 1 / 24]]}])


def basis(x):
    return x[:, :1].sin()


def each_term():
    return tg.GP(K.Matern() + K.Linear(), output_covariance="each-term", output_rank=1, noise_correlation=True)


EXPOSURE = {"exposure": "people"}
WEIGHTS = {"sample_weight": "readings"}
SLOPES = {"gradients": ["slope_a", "slope_b"]}
FIDELITIES = {"outputs": "fidelities"}
TIGHT_CG = tg.solvers.CG(tolerance=1e-10, variance_tolerance=1e-8)

# A case has several parts where it can, which keeps the files few.
FITTED = {
    "radial-kernels": Case(gp(radial_kernels, mean=tg.means.Constant)),
    "time-kernels": Case(gp(time_kernels), inputs="time"),
    "nonstationary-kernels": Case(gp(nonstationary_kernels)),
    "wrapping-kernels": Case(gp(wrapping_kernels)),
    "place-kernels": Case(gp(place_kernels), inputs="latitude longitude a day kind", frame=True),
    "string-kernels": Case(gp(string_kernels), inputs="phrase"),
    "tree-kernel": Case(gp(K.Subtree), inputs="tree"),
    "poisson": Case(gp(likelihood=Poisson), targets="cases", row_values=EXPOSURE),
    "negative-binomial": Case(gp(likelihood=NegativeBinomial), targets="cases", options={"approximation": Vecchia(5)}),
    "binomial": Case(gp(likelihood=Binomial), targets="cases", row_values={"trials": "people"}),
    "classes": Case(gp(likelihood=Binomial), targets="healthy", options={"approximation": Inducing(6)}),
    "censored": Case(gp(transform=Log), targets="limited", row_values={"censored": "below"}),
    "weights": Case(gp(transform=BoxCox), inputs="level", targets="positive", known_noise=True, row_values=WEIGHTS),
    "student-t": Case(gp(noise=StudentT, mean=lambda: tg.means.Basis(basis, covariance=2.0)), targets="outliers"),
    "varying": Case(gp(noise=lambda: Varying(hidden=(2,)), transform=SinhArcsinh)),
    "copies": Case(inputs="copied_a", targets="copied_y"),
    "codes": Case(gp(encoding=coded_columns), inputs="unseen day", frame=True),
    "gradients": Case(row_values=SLOPES),
    "fidelities": Case(targets="y dear", options=FIDELITIES),
    "shared-gaps": Case(gp(mean=tg.means.Polynomial), targets="y gappy", options={"outputs": "shared"}),
    "independent": Case(targets="y positive", options={"outputs": "independent"}),
    "correlated": Case(each_term, targets="y gappy"),
    "few-rows": Case(targets="dear", options={"solver": "cholesky"}, factor=True),
    "mixed-precision": Case(targets="dear", options={"solver": tg.solvers.Cholesky(precision="mixed")}, factor=True),
    "cg": Case(options={"solver": TIGHT_CG}),
    "kronecker": Case(
        gp(lambda: K.Matern(columns=0) * K.SquaredExponential(columns=1)),
        inputs="level step",
        options={"solver": "kronecker"},
        factor=True,
    ),
    "low-rank": Case(gp(K.Polynomial), options={"solver": "low-rank"}, factor=True),
    "sparse-cholesky": Case(
        gp(lambda: K.PiecewisePolynomial(0.3, fixed=["lengthscale"])),
        options={"solver": "sparse-cholesky"},
        factor=True,
    ),
    "state-space": Case(gp(K.Matern), inputs="time", options={"solver": "state-space"}, factor=True),
    "inducing": Case(options={"approximation": Inducing(6, steps=3)}, factor=True),
}

CHOSEN = {
    "auto-table": Case(inputs="a patchy unseen note clock", targets="positive", frame=True),
    "auto-counts": Case(inputs="a level", targets="cases"),
    "auto-series": Case(inputs="moment kind", targets="seasonal", frame=True),
}

# These were saved after an `update` with the last two of the later rows.
UPDATED = {
    "updated": FITTED["poisson"],
    "updated-mixture": Case(inputs="a patchy unseen", row_values=WEIGHTS, frame=True),
}

# The options of `torchgp fit`, and the same columns for a data frame.
COMMANDS = {
    "command": (
        "--noise-column noise --weight-column readings --categorical level --missing=-999",
        Case(inputs="a day clock level weight", frame=True, known_noise=True),
    ),
    "command-counts": (
        "--likelihood Poisson --exposure-column people",
        Case(inputs="a kind", targets="cases", frame=True, row_values=EXPOSURE),
    ),
    "command-text": ("--kernel BagOfWords", Case(inputs="phrase")),
}

MODELS = FITTED | CHOSEN | UPDATED | {name: case for name, (_, case) in COMMANDS.items()}
BY_COMMAND = [*COMMANDS, "place-kernels", "auto-table"]

STATES = [
    *(name for name in FITTED if "kernel" in name),
    *("negative-binomial", "classes", "censored", "weights", "varying", "gradients", "fidelities", "correlated"),
]

# The case, and the keywords of `compile`.
COMPILED = {
    "compiled-window": (Case(known_noise=True), {"max_rows": 37}),
    "compiled-counts": (Case(gp(likelihood=Poisson), targets="cases"), {"neighbours": 8}),
}

LONGER = tg.Training(steps=12, search=False)
MINIBATCHES = dataclasses.replace(LONGER, objective="neighbours", neighbours=5, batch_size=12, group_neighbours=10)
CHECKPOINTS = {
    "ordinary": Case(options={"training": dataclasses.replace(LONGER, search=True, restarts=1)}),
    "minibatch": Case(options={"training": MINIBATCHES}),
    "poisson": Case(gp(likelihood=Poisson), targets="cases", row_values=EXPOSURE, options={"training": LONGER}),
    "pilot": Case(gp(transform=Log), targets="positive", known_noise=True, options={"training": LONGER}),
    "gradients": Case(row_values=SLOPES, options={"training": LONGER}),
    "fidelities": Case(targets="y dear", options=FIDELITIES | {"training": LONGER}),
    "correlated": Case(targets="y gappy", options={"outputs": "correlated", "training": LONGER}),
    "inducing": Case(options={"approximation": Inducing(6, steps=8), "training": LONGER}),
}

# A run wrote each of these out again, with every key and default. That is what is stored.
TABLE = "path: training.csv, inputs: [a, b]"
GIVEN = "kernel: Matern(lengthscale=0.4, variance=1)\ntraining: false\nsave_model: false\n"
CONFIGS = {
    "counts": f"data: {{{TABLE}, target: cases, exposure_column: people, split: groups, groups: level}}\n"
    f"{GIVEN}likelihood: NegativeBinomial(dispersion=0.2)\n",
    "gradients": f"data: {{{TABLE}, target: y, gradient_column: [slope_a, slope_b], split: random}}\n"
    f"{GIVEN}noise_variance: 0.01\ngradient_noise_variance: 0.1\n",
}
AUTO_DATA = f"data: {{{TABLE}, target: positive, split: random}}\nsave_model: false\n"
SWEEP = f"""
data: {{{TABLE}, target: y}}
kernel: Matern
training: {{steps: 12, search: false}}
grid: {{kernel.nu: [0.5, 2.5]}}
"""


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """The folder of the model files, which are mostly JSON and so are kept zipped."""
    folder = tmp_path_factory.mktemp("models")
    shutil.unpack_archive(FIXTURES / "models.zip", folder)
    return folder


def load(path):
    return tg.load(path, device="cpu", classes=[basis] if path.stem == "student-t" else ())


def all_facts(posterior):
    """With what the file says of its model and its choice, as JSON gives them back."""
    scores = posterior.choice and posterior.choice.by_situation
    return facts(posterior) | {
        "members": len(posterior.members),
        "stop": posterior.history.stop_reason,
        "scores": scores,
    }


def assert_as_released(path):
    name = path.stem
    posterior = load(path)
    released = STORED.recorded("models")[name]
    assert all_facts(posterior) == released["facts"]
    tolerance = 1e-4 if name == "mixed-precision" else 1e-6  # Another machine rounds a float32 factor differently.
    assert_same(STORED.answers(posterior, MODELS[name]), released["answers"], tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_answers_as_it_did(name, models):
    assert_as_released(models / f"{name}.tgp")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_it_answers_the_same_once_saved_again(name, models, tmp_path):
    path = tmp_path / f"{name}.tgp"
    load(models / path.name).save(path, factor=MODELS[name].factor)
    assert_as_released(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_COMMAND)
def test_the_command_line_predicts_as_it_did(name, models, tmp_path):
    assert_same(STORED.predicted_table(models / f"{name}.tgp", tmp_path), STORED.recorded("tables")[name])


@pytest.mark.parametrize("name", STATES)
def test_a_state_dict_gives_the_model_that_it_did(name):
    assert_same(STORED.answers_from_state(name, FITTED[name]), STORED.recorded("states")[name])


def parts_in(spec, family="model"):
    """Each (family, name) that a spec has, at any depth. A column's kind is one too."""
    if isinstance(spec, list):
        for item in spec:
            yield from parts_in(item, family)
    elif isinstance(spec, dict):
        yield family, spec.get("type")
        if spec.get("type") == "Encoding":
            yield from (("column", column.get("kind", "number")) for column in spec["inputs"])
        for key, item in spec.items():
            yield from parts_in(item, family_of(key, family))


def test_every_storable_part_has_a_fixture(models):
    """When this fails for a new part, store one in the next release's fixtures, and look there too."""
    storable = {
        (family, name)
        for family in _FAMILIES
        for name, part in members_of(family).items()
        if part not in (K.Kernel, K.Radial) and not inspect.isabstract(part)
    }
    registries = {
        "solver": SOLVERS | APPROXIMATIONS,
        "layout": LAYOUTS,
        "row value": ROW_VALUES,
        "column": _KINDS_IN_SPECS,
    }
    storable |= {(family, name) for family, names in registries.items() for name in names}
    stored = set()
    for name in MODELS:
        description, _ = read_container(models / f"{name}.tgp")
        stored.update(parts_in(description["models"]))
        stored.update(("solver", block["solver"]["name"]) for block in description["posterior"]["blocks"])
    for name in FITTED:
        state = load(models / f"{name}.tgp")._state
        stored.add(("layout", layout_of(state.models[0], state.dataset)))
        stored.update(("row value", key) for key in state.dataset.row_data)
    assert storable - stored == set()


def add(compiled, case, table):
    compiled.add(case.x(table), case.y(table), **case.values(table))


def compiled_answers(compiled, case):
    x = case.x(STORED.later)
    found = {"rows": compiled.rows, "moments": np.stack(compiled.predict(x)), "jacobian": compiled.jacobian(x)}
    add(compiled, case, STORED.later[:2])
    found |= {"rows after add": compiled.rows, "moments after add": np.stack(compiled.predict(x))}
    return {name: np.asarray(values).tolist() for name, values in found.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPILED)
def test_a_compiled_posterior_answers_and_learns_as_it_did(name, models):
    case, _ = COMPILED[name]
    assert_same(compiled_answers(load(models / f"{name}.tgp"), case), STORED.recorded("compiled")[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_ends_where_it_did(name):
    assert_same(STORED.end_of_checkpoint(name, CHECKPOINTS[name]), STORED.recorded("checkpoints")[name], 1e-5)


def run(config, folder, out="out", *options):
    shutil.copy(FIXTURES / "training.csv", folder)
    (folder / "run.yaml").write_text(config)
    with contextlib.chdir(folder):
        return main(["run", "run.yaml", "--out", out, *options, "device=cpu"])


def scores(out):
    metrics = json.loads((out / "metrics.json").read_text())
    return {name: metrics[name] for name in ("rmse", "log_density", "crps")}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CONFIGS, "chosen"])
def test_a_config_scores_as_it_did(name, tmp_path):
    assert run((FIXTURES / f"{name}.yaml").read_text(), tmp_path) == 0
    assert_same(scores(tmp_path / "out"), STORED.recorded("configs")[name])


@pytest.fixture
def sweep(tmp_path):
    """Its first member has finished, and its second was killed in training."""
    shutil.unpack_archive(FIXTURES / "sweep.zip", tmp_path / "out")
    return tmp_path / "out"


def test_a_sweep_is_compared_as_far_as_it_came(sweep, tmp_path):
    table = tmp_path / "comparison.csv"
    assert main(["compare", str(sweep), "--out", str(tmp_path / "comparison.html"), "--csv", str(table)]) == 0
    assert pd.read_csv(table)["rmse"][0] == pytest.approx(STORED.recorded("sweep")["1-kernel-nu-0-5"]["rmse"])


def scores_of_members(out):
    return {member.parent.name: scores(member) for member in sorted(out.glob("*/seed0"))}


@pytest.mark.slow
def test_a_sweep_goes_on_in_a_later_version_until_it_has_ended(sweep, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torchgp.experiment.members.VERSION", "99.0.0")
    config = (sweep / "config.yaml").read_text()
    (finished,) = sweep.glob("*/seed0/metrics.json")
    before = finished.read_bytes()
    assert run(config, tmp_path) == 0
    assert finished.read_bytes() == before
    (resumed,) = set(sweep.glob("*/seed0/metrics.json")) - {finished}
    assert json.loads(resumed.read_text())["resumed"]
    found = scores_of_members(sweep)
    for member, released in STORED.recorded("sweep").items():
        assert_same(found[member], released, 1e-5)
    assert run(config, tmp_path) != 0
    assert "another version" in capsys.readouterr().err


def test_a_later_version_does_not_start_afresh_under_an_earlier_ones_name(sweep, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torchgp.experiment.members.VERSION", "99.0.0")
    assert run((sweep / "config.yaml").read_text(), tmp_path, "out", "--no-resume") != 0
    assert "another version" in capsys.readouterr().err


# Recording.


def _record_tables():
    """The rows of format 2, with further columns."""
    earlier = Stored(FIXTURES.parent / "format-2" / "kinds")
    table = pd.concat([earlier.training, earlier.later], ignore_index=True)
    random = np.random.default_rng(3)
    rows = len(table)
    table["latitude"] = 40 + 10 * table.a
    table["longitude"] = 10 * table.b
    table["moment"] = pd.date_range("2024-03-01", periods=rows, freq="6h", tz="UTC")
    table["clock"] = [f"{hour:02}:30" for hour in random.integers(0, 24, rows)]
    table["phrase"] = table.note.str.rsplit(n=1).str[0]
    table["tree"] = [f"(S (A {words[0]}) (B (A {words[1]}) (A {words[2]})))" for words in table.note.str.split()]
    table[["copied_a", "copied_y"]] = table[["a", "y"]].to_numpy()[table.index // 2]
    table["people"] = random.integers(10, 40, rows)
    table["cases"] = random.binomial(table.people, 0.3 + 0.2 * np.sin(5 * table.a))
    table["healthy"] = (table.y > table.y.median()).astype(int)
    table["limited"] = table.positive.clip(lower=1.0)
    table["below"] = np.where(table.positive < 1.0, -1, 0)
    table["readings"] = random.integers(1, 5, rows)
    table["slope_a"] = 5 * np.cos(5 * table.a) + 0.1 * random.normal(size=rows)
    table["slope_b"] = np.where(table.index % 3 == 2, np.nan, 1 + 0.1 * random.normal(size=rows))
    table["dear"] = np.where(table.index % 3 == 2, np.nan, 1.5 * table.y + table.b + 0.1 * random.normal(size=rows))
    table = table.round(dict.fromkeys(table.select_dtypes(float), 4))
    table[: len(earlier.training)].to_csv(FIXTURES / "training.csv", index=False)
    table[len(earlier.training) :].to_csv(FIXTURES / "later.csv", index=False)


def _auto(case):
    return tg.auto(case.x(STORED.training), case.y(STORED.training), **case.values(STORED.training))


def _record_models(models, scratch):
    """The answers are those from before saving, so the tests also show that nothing was lost in it."""
    posteriors = {}
    for name, case in FITTED.items():
        model = case.model()
        posteriors[name] = case.fit(model, STORED.training)
        if name in STATES:
            STORED.record_state(name, model)
    posteriors |= {name: _auto(case) for name, case in CHOSEN.items()}
    added = STORED.later[2:]
    for name, case in UPDATED.items():
        posterior = _auto(case) if name == "updated-mixture" else case.fit(case.model(), STORED.training)
        posteriors[name] = posterior.update(case.x(added), case.y(added), **case.values(added))
    for name, posterior in posteriors.items():
        posterior.save(models / f"{name}.tgp", factor=MODELS[name].factor)
    for name, (options, case) in COMMANDS.items():
        STORED.record_command(models / f"{name}.tgp", options, case)
        posteriors[name] = load(models / f"{name}.tgp")
    found = {
        name: {"facts": all_facts(posterior), "answers": STORED.answers(posterior, MODELS[name])}
        for name, posterior in posteriors.items()
    }
    STORED.record("models", found)
    STORED.record("tables", {name: STORED.predicted_table(models / f"{name}.tgp", scratch) for name in BY_COMMAND})
    STORED.record("states", {name: STORED.answers_from_state(name, FITTED[name]) for name in STATES})


def _record_compiled(models):
    found = {}
    for name, (case, options) in COMPILED.items():
        compiled = case.fit(case.model(), STORED.training, training=SHORT).compile(**options)
        add(compiled, case, STORED.later[2:])
        compiled.save(models / f"{name}.tgp")
        found[name] = compiled_answers(compiled, case)
    STORED.record("compiled", found)


def _portable(path, scratch):
    """A run's text, with the table's path made relative, and without pictures."""
    text = path.read_text().replace(f"{scratch.resolve()}/", "")
    return re.sub(r"<svg.*?</svg>|<img[^>]*>", "", text, flags=re.DOTALL)


def _record_configs(scratch):
    assert run(f"{AUTO_DATA}auto: true\n", scratch, "auto") == 0
    found = {}
    for name, config in (CONFIGS | {"chosen": AUTO_DATA + (scratch / "auto" / "chosen.yaml").read_text()}).items():
        assert run(config, scratch, name) == 0
        (FIXTURES / f"{name}.yaml").write_text(_portable(scratch / name / "config.yaml", scratch))
        found[name] = scores(scratch / name)
    assert_same(found["chosen"], scores(scratch / "auto"))
    STORED.record("configs", found)


def _record_sweep(scratch):
    out = scratch / "out"
    save = Checkpoint.save_training
    saves_of_second_member = []

    def save_until_killed(checkpoint, state):
        save(checkpoint, state)
        if list(out.glob("*/seed0/metrics.json")):
            saves_of_second_member.append(state)
        if len(saves_of_second_member) == 4:
            raise SystemExit

    dying = mock.patch.object(Checkpoint, "save_training", save_until_killed)
    with dying, mock.patch("platform.platform", return_value="Linux"), contextlib.suppress(SystemExit):
        run(SWEEP, scratch)
    with zipfile.ZipFile(FIXTURES / "sweep.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(out.rglob("*")):
            if path.suffix in (".tgp", ".safetensors"):
                archive.write(path, path.relative_to(out))
            elif path.is_file() and path.suffix != ".lock":
                archive.writestr(path.relative_to(out).as_posix(), _portable(path, scratch))
    assert run(SWEEP, scratch) == 0
    STORED.record("sweep", scores_of_members(out))


if __name__ == "__main__":
    FIXTURES.mkdir()
    shutil.copy(FIXTURES.parent / "format-2" / "kinds" / ".gitattributes", FIXTURES)
    _record_tables()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        (scratch / "models").mkdir()
        _record_models(scratch / "models", scratch)
        _record_compiled(scratch / "models")
        shutil.make_archive(FIXTURES / "models", "zip", scratch / "models")
        _record_configs(scratch)
        with mock.patch("torchgp.training.loop._CHECKPOINT_SECONDS", -1):
            STORED.record_checkpoints(CHECKPOINTS)
            _record_sweep(scratch)
