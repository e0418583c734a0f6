"""Every kind of model file, `state_dict` and checkpoint that release 0.2 stored opens, and answers as it did.

The fixtures were recorded from that release, and must not be recorded from any later one:

    PYTHONPATH=RELEASE:. python tests/test_format_2.py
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
import pytest
import torch

import torchgp as tg
from tests.stored import Case, Stored, assert_same, facts, gp
from torchgp import kernels as K
from torchgp.approximations import Inducing, Vecchia
from torchgp.cli import main
from torchgp.noise import StudentT, Varying
from torchgp.transforms import BoxCox, Log, SinhArcsinh

pytestmark = pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")

FIXTURES = Path(__file__).parent / "fixtures" / "format-2" / "kinds"
STORED = Stored(FIXTURES)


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


def still_right(name, answers):
    """Without what the release had wrong.

    A solve carried known noise through a transform at the noisy target. At a gap of correlated outputs, leave_one_out
    kept the row in.
    """
    if name == "box-cox":
        return {question: values for question, values in answers.items() if question != "update"}
    if name not in ("correlated-gaps", "correlated-each-term", "correlated-parts", "auto-outputs"):
        return answers
    present = ~np.isnan(MODELS[name].y(STORED.training))[::6]
    return answers | {"leave one out": np.array(answers["leave one out"])[:, present]}


def tolerance_of(name):
    """Another machine rounds a float32 factor differently."""
    return 1e-4 if name == "cholesky-mixed-factor" else 1e-6


def load(path):
    return tg.load(path, classes=[basis] if path.stem == "basis-mean" else ())


def assert_as_released(path):
    name = path.stem
    posterior = load(path)
    released = STORED.recorded("models")[name]
    assert facts(posterior) == released["facts"]
    found = still_right(name, STORED.answers(posterior, MODELS[name]))
    assert_same(found, still_right(name, released["answers"]), tolerance_of(name))


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_answers_as_it_did(name):
    assert_as_released(FIXTURES / f"{name}.tgp")


@pytest.mark.parametrize("name", MODELS)
def test_it_answers_the_same_once_saved_again(name, tmp_path):
    path = tmp_path / f"{name}.tgp"
    load(FIXTURES / path.name).save(path, factor=MODELS[name].factor)
    assert_as_released(path)


BY_COMMAND = [*COMMANDS, "frame", "frame-of-numbers", "auto-table", "auto-series"]


@pytest.mark.parametrize("name", BY_COMMAND)
def test_the_command_line_predicts_as_it_did(name, tmp_path):
    assert_same(STORED.predicted_table(FIXTURES / f"{name}.tgp", tmp_path), STORED.recorded("tables")[name])


@pytest.mark.parametrize("name", STATES)
def test_a_state_dict_gives_the_model_that_it_did(name, monkeypatch):
    monkeypatch.setattr("torchgp.inference.linearisation._MOST_PASSES", 0)  # Known noise stays at the targets.
    assert_same(
        still_right(name, STORED.answers_from_state(name, FITTED[name])),
        still_right(name, STORED.recorded("states")[name]),
    )


@pytest.fixture
def plain_intervals(monkeypatch):
    """The release did not widen the intervals of a fit to few rows."""
    monkeypatch.setattr("torchgp.training.few_rows._ENOUGH_ROWS", 0)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_ends_where_it_did(name, plain_intervals):
    """It was taken at another learning rate, so a training that began again would end elsewhere."""
    assert_same(STORED.end_of_checkpoint(name, CHECKPOINTS[name]), STORED.recorded("checkpoints")[name], 1e-5)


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
    assert_same(scores(finish_run(tmp_path)), STORED.recorded("run"), 1e-5)
    (written,) = (tmp_path / "out").glob("*/*/metrics.json")
    assert written.parent.name == "seed1"
    assert json.loads(written.read_text())["resumed"]
    assert "seed 0" in (tmp_path / "out" / "report.html").read_text()


# Recording.


def _record_models(folder):
    for name, case in FITTED.items():
        model = case.model()
        case.fit(model, STORED.training).save(FIXTURES / f"{name}.tgp", factor=case.factor)
        if name in STATES:
            STORED.record_state(name, model)
    for name, case in CHOSEN.items():
        tg.auto(case.x(STORED.training), case.y(STORED.training), **case.values(STORED.training)).save(
            FIXTURES / f"{name}.tgp"
        )
    for name, (options, case) in COMMANDS.items():
        STORED.record_command(FIXTURES / f"{name}.tgp", options, case)
    models = {}
    for name, case in MODELS.items():
        posterior = load(FIXTURES / f"{name}.tgp")
        models[name] = {"facts": facts(posterior), "answers": STORED.answers(posterior, case)}
    STORED.record("models", models)
    STORED.record("tables", {name: STORED.predicted_table(FIXTURES / f"{name}.tgp", folder) for name in BY_COMMAND})
    STORED.record("states", {name: STORED.answers_from_state(name, FITTED[name]) for name in STATES})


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
    STORED.record("run", scores(finish_run(folder)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        _record_models(Path(scratch))
        with mock.patch("torchgp.training.loop._CHECKPOINT_SECONDS", -1):
            STORED.record_checkpoints(CHECKPOINTS)
            _record_run(Path(scratch))
