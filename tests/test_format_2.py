"""Every kind of model file, `state_dict` and checkpoint that release 0.2 stored opens, and answers as it did.

The fixtures were recorded from that release, and must not be recorded from any later one:

    PYTHONPATH=RELEASE python tests/test_format_2.py
"""

import contextlib
import dataclasses
import hashlib
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file, save_file

import torchgp as tg
from torchgp import kernels as K
from torchgp.approximations import Inducing, Vecchia
from torchgp.cli import main
from torchgp.noise import StudentT, Varying
from torchgp.transforms import BoxCox, Log, SinhArcsinh

pytestmark = pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")

FIXTURES = Path(__file__).parent / "fixtures" / "format-2" / "kinds"

# Simulated rows. The later ones have a label and a gap that the training rows lack.
TRAINING = pd.read_csv(FIXTURES / "training.csv", parse_dates=["day"])
LATER = pd.read_csv(FIXTURES / "later.csv", parse_dates=["day"])
SHORT = tg.Training(steps=6, search=False)


@dataclasses.dataclass
class Case:
    """A model, the columns that it is fitted to, and the keywords of `fit` and of `save`."""

    model: object = tg.GP
    inputs: str = "a b"
    targets: str = "y"
    options: dict = dataclasses.field(default_factory=dict)
    known_noise: bool = False
    factor: bool = False
    frame: bool = False

    def x(self, table):
        columns = table[self.inputs.split()]
        return columns if self.frame else columns.to_numpy()

    def y(self, table):
        columns = table[self.targets.split()].squeeze(axis="columns")
        return columns if self.frame else columns.to_numpy()

    def noise(self, table):
        return {"known_noise_variance": table["noise"].to_numpy()} if self.known_noise else {}

    def fit(self, gp, **options):
        options = {"training": SHORT} | self.options | self.noise(TRAINING) | options
        return gp.fit(self.x(TRAINING), self.y(TRAINING), **options)

    def condition(self, gp):
        options = {name: value for name, value in self.options.items() if name not in ("outputs", "training")}
        return gp.condition(self.x(TRAINING), self.y(TRAINING), **options, **self.noise(TRAINING))


def gp(*kernel, **options):
    """Makes a fresh model on each call. A kernel is given as a function that makes it."""
    return lambda: tg.GP(*(make() for make in kernel), **{name: make() for name, make in options.items()})


def basis(x):
    return torch.stack([torch.ones_like(x[:, 0]), x[:, 0].sin()], 1)


def grid_kernel():
    return K.Matern(columns=0) * K.SquaredExponential(columns=1)


def tapered_kernel():
    return K.Matern() * K.PiecewisePolynomial(0.2, fixed=["lengthscale"])


def each_term():
    return tg.GP(K.Matern() + K.Linear(), output_covariance="each-term", output_rank=1, noise_correlation=True)


INDEPENDENT = {"outputs": "independent"}
CORRELATED = {"outputs": "correlated"}

FITTED = {
    "student-t": Case(gp(noise=StudentT), targets="outliers"),
    "student-t-replicates": Case(gp(noise=StudentT), inputs="level", targets="outliers", known_noise=True),
    "student-t-outputs": Case(gp(noise=StudentT), targets="outliers gappy"),
    "student-t-vecchia": Case(gp(noise=StudentT), targets="outliers", options={"approximation": Vecchia(5)}),
    "varying": Case(gp(noise=Varying)),
    "varying-replicates": Case(gp(noise=Varying, transform=Log), inputs="level", targets="positive"),
    "log": Case(gp(transform=lambda: Log(shift=0.5)), targets="positive"),
    "box-cox": Case(gp(transform=BoxCox), targets="positive", known_noise=True),
    "sinh-arcsinh": Case(gp(transform=SinhArcsinh), targets="y gappy"),
    "known-noise": Case(known_noise=True),
    "noise-free": Case(gp(lambda: K.Matern(nu=1.5), noise_variance=lambda: 0.0)),
    "replicates": Case(inputs="level"),
    "replicates-known-noise": Case(inputs="level", targets="y positive", known_noise=True),
    "missing-targets": Case(targets="gappy"),
    "constant-mean": Case(gp(mean=tg.means.Constant)),
    "vague-polynomial-mean": Case(gp(mean=tg.means.Polynomial), targets="y gappy"),
    "basis-mean": Case(gp(mean=lambda: tg.means.Basis(basis, mean=[0.5, 1.0], covariance=2.0))),
    "linear-model": Case(tg.linear_model),
    "shared": Case(targets="y positive"),
    "shared-gaps": Case(targets="y gappy positive", factor=True),
    "independent": Case(gp(transform=SinhArcsinh), targets="y positive", options=INDEPENDENT),
    "independent-gaps": Case(targets="y gappy", options=INDEPENDENT, known_noise=True),
    "correlated": Case(targets="y positive", options=CORRELATED),
    "correlated-gaps": Case(targets="y gappy", options=CORRELATED, known_noise=True, factor=True),
    "correlated-each-term": Case(each_term, targets="y gappy"),
    "correlated-parts": Case(
        gp(noise=Varying, transform=SinhArcsinh, mean=tg.means.Polynomial), targets="y gappy", options=CORRELATED
    ),
    "correlated-state-space": Case(inputs="time", targets="y positive", options=CORRELATED | {"solver": "state-space"}),
    "inducing": Case(options={"approximation": Inducing(8)}, factor=True),
    "subset-of-regressors": Case(options={"approximation": Inducing(8, "subset_of_regressors", "random")}),
    "vecchia": Case(gp(mean=tg.means.Polynomial), options={"approximation": Vecchia(5, 8)}),
    "cholesky-factor": Case(options={"solver": "cholesky"}, factor=True),
    "cholesky-mixed-factor": Case(options={"solver": tg.solvers.Cholesky(precision="mixed")}, factor=True),
    "cg": Case(options={"solver": tg.solvers.CG(tolerance=1e-10, variance_tolerance=1e-8)}),
    "toeplitz-cg": Case(inputs="time", options={"solver": tg.solvers.CG(tolerance=1e-10, variance_tolerance=1e-8)}),
    "kronecker": Case(gp(grid_kernel), inputs="level step", options={"solver": "kronecker"}, factor=True),
    "low-rank": Case(gp(lambda: K.Polynomial(degree=2)), options={"solver": "low-rank"}, factor=True),
    "sparse-cholesky": Case(gp(tapered_kernel), options={"solver": "sparse-cholesky"}, factor=True),
    "state-space": Case(gp(lambda: K.Matern(nu=1.5)), inputs="time", options={"solver": "state-space"}, factor=True),
    "frame": Case(inputs="a day kind", targets="y gappy", frame=True),
    "frame-of-numbers": Case(gp(lambda: K.Matern(columns=["b"]) + K.Linear(columns=["a"])), frame=True),
}

CHOSEN = {
    "auto-table": Case(inputs="a patchy day unseen note", targets="positive", frame=True),
    "auto-outputs": Case(targets="y gappy", known_noise=True),
    "auto-series": Case(inputs="day", targets="seasonal", frame=True),
}

# The options of `torchgp fit`, and the same columns for a data frame.
COMMANDS = {
    "command": ("--noise-column noise", Case(inputs="a day kind weight", frame=True, known_noise=True)),
    "command-codes": (
        "--categorical level --transform Log --outputs independent",
        Case(inputs="a level kind", targets="positive seasonal", frame=True),
    ),
    "command-auto": ("--auto", Case(inputs="patchy day unseen weight", frame=True)),
}

MODELS = FITTED | CHOSEN | {name: case for name, (_, case) in COMMANDS.items()}

STATES = [
    "student-t",
    "varying",
    "log",
    "box-cox",
    "sinh-arcsinh",
    "basis-mean",
    "shared-gaps",
    "correlated-each-term",
    "frame",
]

LONGER = tg.Training(steps=12, search=False)
MINIBATCHES = dataclasses.replace(LONGER, objective="neighbours", neighbours=5, batch_size=12, group_neighbours=10)
CHECKPOINTS = {
    "ordinary": Case(options={"training": dataclasses.replace(LONGER, search=True, restarts=1)}),
    "minibatch": Case(options={"training": MINIBATCHES}),
    "student-t": Case(gp(noise=StudentT), targets="outliers", options={"training": LONGER}),
    "independent": Case(targets="y gappy", options=INDEPENDENT | {"training": LONGER}),
    "correlated": Case(targets="y gappy", options=CORRELATED | {"training": LONGER}),
}


def moments(prediction):
    return [prediction.mean, prediction.variance, prediction.observed_variance]


def answers(posterior, case):
    x = case.x(LATER)
    y = case.y(LATER)
    prediction = posterior.predict(x, **case.noise(LATER))
    questions = {
        "moments": lambda: moments(prediction),
        "interval": lambda: prediction.interval(0.9),
        "log density": lambda: [prediction.log_density(y)],
        "log marginal likelihood": lambda: [posterior.log_marginal_likelihood],
        "leave one out": lambda: [values[::6] for values in moments(posterior.leave_one_out())],
        "update": lambda: moments(posterior.update(x[:2], y[:2], **case.noise(LATER[:2])).predict(x)),
        "coefficients": lambda: [posterior.coefficients.mean],
    }
    found = {}
    for name, question in questions.items():
        with contextlib.suppress(tg.InputError):  # Not every kind of model answers every question.
            found[name] = torch.stack(list(question())).tolist()
    return found


def facts(posterior):
    history = posterior.history
    return {
        "solver": posterior.report.solver,
        "objective": history.objective,
        "steps": len(history.losses),
        "candidates": [candidate.name for candidate in posterior.choice.candidates] if posterior.choice else None,
    }


def recorded(file):
    return json.loads((FIXTURES / f"{file}.json").read_text())


def assert_same(found, released, tolerance=1e-6):
    assert set(released) <= set(found)
    for name, values in released.items():
        np.testing.assert_allclose(found[name], values, rtol=tolerance, atol=tolerance / 100, err_msg=name)


def still_right(name, answers):
    """Without what the release had wrong.

    A solve carried known noise through a transform at the noisy target. At a gap of correlated outputs, leave_one_out
    kept the row in.
    """
    if name == "box-cox":
        return {question: values for question, values in answers.items() if question != "update"}
    if name not in ("correlated-gaps", "correlated-each-term", "correlated-parts", "auto-outputs"):
        return answers
    present = ~np.isnan(MODELS[name].y(TRAINING))[::6]
    return answers | {"leave one out": np.array(answers["leave one out"])[:, present]}


def tolerance_of(name):
    """Another machine rounds a float32 factor differently."""
    return 1e-4 if name == "cholesky-mixed-factor" else 1e-6


def load(path):
    return tg.load(path, classes=[basis] if path.stem == "basis-mean" else ())


def assert_as_released(path):
    name = path.stem
    posterior = load(path)
    released = recorded("models")[name]
    assert facts(posterior) == released["facts"]
    found = still_right(name, answers(posterior, MODELS[name]))
    assert_same(found, still_right(name, released["answers"]), tolerance_of(name))


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_answers_as_it_did(name):
    assert_as_released(FIXTURES / f"{name}.tgp")


@pytest.mark.parametrize("name", MODELS)
def test_it_answers_the_same_once_saved_again(name, tmp_path):
    path = tmp_path / f"{name}.tgp"
    load(FIXTURES / path.name).save(path, factor=MODELS[name].factor)
    assert_as_released(path)


def predicted_table(model, folder):
    out = folder / "predicted.csv"
    assert main(["predict", str(model), str(FIXTURES / "later.csv"), "--out", str(out)]) == 0
    return pd.read_csv(out).to_dict("list")


BY_COMMAND = [*COMMANDS, "frame", "frame-of-numbers", "auto-table", "auto-series"]


@pytest.mark.parametrize("name", BY_COMMAND)
def test_the_command_line_predicts_as_it_did(name, tmp_path):
    assert_same(predicted_table(FIXTURES / f"{name}.tgp", tmp_path), recorded("tables")[name])


def answers_from_state(name):
    model = FITTED[name].model()
    model.load_state_dict(load_file(FIXTURES / f"{name}.state.safetensors"), strict=True)
    return answers(FITTED[name].condition(model), FITTED[name])


@pytest.mark.parametrize("name", STATES)
def test_a_state_dict_gives_the_model_that_it_did(name, monkeypatch):
    monkeypatch.setattr("torchgp.inference.linearisation._MOST_PASSES", 0)  # Known noise stays at the targets.
    assert_same(still_right(name, answers_from_state(name)), still_right(name, recorded("states")[name]))


def end_of_training(name, resume):
    case = CHECKPOINTS[name]
    posterior = case.fit(case.model(), resume=resume)
    return {"losses": list(posterior.history.losses), "moments": answers(posterior, case)["moments"]}


@pytest.fixture
def plain_intervals(monkeypatch):
    """The release did not widen the intervals of a fit to few rows."""
    monkeypatch.setattr("torchgp.training.few_rows._ENOUGH_ROWS", 0)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_ends_where_it_did(name, plain_intervals):
    """It was taken at another learning rate, so a training that began again would end elsewhere."""
    state = load_file(FIXTURES / f"{name}.checkpoint.safetensors")
    assert_same(end_of_training(name, state), recorded("checkpoints")[name], 1e-5)


def begin_run(folder):
    for name in ("run.yaml", "training.csv"):
        shutil.copy(FIXTURES / name, folder)


def table_path(folder):
    return json.dumps(str(folder.resolve() / "training.csv")).encode()


def finish_run(folder):
    """A fit's files are named by the SHA-256 of its `.identity`, which holds its rows and their absolute path."""
    begin_run(folder)
    checkpoint = folder / "out" / ".checkpoint"
    checkpoint.mkdir(parents=True)
    for stored in (FIXTURES / "run-checkpoint").iterdir():
        identity = stored.with_suffix(".identity").read_bytes().replace(b"TABLE_PATH", table_path(folder))
        if stored.suffix != ".identity":
            shutil.copy(stored, checkpoint / (hashlib.sha256(identity).hexdigest()[:32] + stored.suffix))
    with contextlib.chdir(folder):
        assert main(["run", "run.yaml", "--out", "out"]) == 0
    return json.loads((folder / "out" / "metrics.json").read_text())


def scores(metrics):
    fits = next(iter(metrics["models"].values()))["fits"]
    return {name: [fit[name] for fit in fits] for name in ("smse", "msll", "crps")}


def test_an_interrupted_run_keeps_its_finished_fit_and_resumes_the_other(tmp_path, plain_intervals):
    assert_same(scores(finish_run(tmp_path)), recorded("run"), 1e-5)
    (written,) = (tmp_path / "out").glob("*/*/metrics.json")
    assert written.parent.name == "seed1"
    assert json.loads(written.read_text())["resumed"]
    assert "seed 0" in (tmp_path / "out" / "report.html").read_text()


# Recording.


def _write(file, entries):
    lines = (f"{json.dumps(name)}: {json.dumps(value, separators=(',', ':'))}" for name, value in entries.items())
    (FIXTURES / f"{file}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _copies(tensors):
    return {name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}


def _record_models(folder):
    for name, case in FITTED.items():
        model = case.model()
        case.fit(model).save(FIXTURES / f"{name}.tgp", factor=case.factor)
        if name in STATES:
            save_file(_copies(model.state_dict()), FIXTURES / f"{name}.state.safetensors")
    for name, case in CHOSEN.items():
        tg.auto(case.x(TRAINING), case.y(TRAINING), **case.noise(TRAINING)).save(FIXTURES / f"{name}.tgp")
    for name, (options, case) in COMMANDS.items():
        columns = ["--inputs", case.inputs.replace(" ", ","), "--target", case.targets.replace(" ", ",")]
        out = ["--out", str(FIXTURES / f"{name}.tgp"), "--no-report"]
        assert main(["fit", str(FIXTURES / "training.csv"), *columns, *options.split(), *out]) == 0
    models = {}
    for name, case in MODELS.items():
        posterior = load(FIXTURES / f"{name}.tgp")
        models[name] = {"facts": facts(posterior), "answers": answers(posterior, case)}
    _write("models", models)
    _write("tables", {name: predicted_table(FIXTURES / f"{name}.tgp", folder) for name in BY_COMMAND})
    _write("states", {name: answers_from_state(name) for name in STATES})


def _record_checkpoints():
    ends = {}
    for name, case in CHECKPOINTS.items():
        states = []
        slower = dataclasses.replace(case.options["training"], learning_rate=0.1)
        case.fit(case.model(), training=slower, checkpoint=lambda state, states=states: states.append(_copies(state)))
        state = states[-5]
        save_file(state, FIXTURES / f"{name}.checkpoint.safetensors")
        ends[name] = end_of_training(name, state)
        assert not np.allclose(ends[name]["moments"], end_of_training(name, None)["moments"], rtol=1e-4)
    _write("checkpoints", ends)


def _record_run(folder):
    from torchgp.experiment.checkpoint import Checkpoint

    save = Checkpoint.save_training
    saves_of_second_fit = []

    def save_until_killed(checkpoint, state):
        save(checkpoint, state)
        if list(Path("out/.checkpoint").glob("*.json")):
            saves_of_second_fit.append(state)
        if len(saves_of_second_fit) == 4:
            raise SystemExit

    identities = []

    def sha256(start):
        identities.append(bytearray(start))
        return mock.Mock(update=identities[-1].extend, hexdigest=lambda: f"seed{len(identities) - 1}")

    begin_run(folder)
    watched = mock.patch("torchgp.experiment.checkpoint.hashlib", mock.Mock(sha256=sha256))
    dying = mock.patch.object(Checkpoint, "save_training", save_until_killed)
    with contextlib.chdir(folder), watched, dying, contextlib.suppress(SystemExit):
        main(["run", "run.yaml", "--out", "out"])
    shutil.copytree(folder / "out" / ".checkpoint", FIXTURES / "run-checkpoint")
    for seed, identity in enumerate(identities):
        portable = identity.replace(table_path(folder), b"TABLE_PATH")
        (FIXTURES / "run-checkpoint" / f"seed{seed}.identity").write_bytes(portable)
    shutil.rmtree(folder / "out")
    _write("run", scores(finish_run(folder)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        _record_models(Path(scratch))
        with mock.patch("torchgp.training.loop._CHECKPOINT_SECONDS", -1):
            _record_checkpoints()
            _record_run(Path(scratch))
