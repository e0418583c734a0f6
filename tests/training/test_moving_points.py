"""Inducing points that `fit` moves: their bound, where they may go, and all that they must reach."""

import numpy as np
import pytest
import torch

import torchgp as tg
from tests.reference import close, matern
from torchgp import kernels as K
from torchgp.approximations import Inducing
from torchgp.cli import main
from torchgp.data.dataset import Dataset
from torchgp.operators.fused.choice import repeated
from torchgp.training import inducing_points
from torchgp.training.inducing_bound import batch_bound

pytestmark = pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
SHORT = tg.Training(steps=30, search=False)
MOVING = {"approximation": Inducing(8), "training": SHORT}
STILL = {"approximation": Inducing(8, steps=0), "training": SHORT}


def waves(rows=150, seed=0):
    random = np.random.default_rng(seed)
    x = random.random((rows, 2))
    return x, np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + 0.05 * random.normal(size=rows)


def dense_bound(kernel, z, x, y, noise, basis_variance=0.0):
    """Titsias's bound around a mean of 0, with a Gaussian prior on a constant and on each column's slope."""
    prior = kernel(z, z)
    explained = kernel(x, z) @ np.linalg.solve(prior + 1e-10 * np.diag(prior.diagonal()), kernel(z, x))
    noise = np.broadcast_to(noise, len(x))
    matrix = explained + np.diag(noise) + basis_variance * (1 + x @ x.T)
    trace = np.sum((kernel(x, x).diagonal() - explained.diagonal()) / noise)
    return -0.5 * (y @ np.linalg.solve(matrix, y) + np.linalg.slogdet(2 * np.pi * matrix)[1] + trace)


def dense_moments(gp, z, x, y, queries):
    """Of f under the variational posterior, for the default kernel and mean."""
    kernel = matern(2.5, gp.kernel.lengthscale.detach().numpy(), gp.kernel.variance.item())
    precision = kernel(z, z) + kernel(z, x) @ kernel(x, z) / gp.noise_variance.item()
    cross = kernel(z, queries)
    mean = y.mean() + cross.T @ np.linalg.solve(precision, kernel(z, x) @ (y - y.mean())) / gp.noise_variance.item()
    explained = np.linalg.solve(kernel(z, z), cross) - np.linalg.solve(precision, cross)
    return mean, gp.kernel.variance.item() - (cross * explained).sum(0)


def slopes(function, at):
    steps = 1e-5 * np.eye(at.size).reshape(-1, *at.shape)
    return np.reshape([(function(at + step) - function(at - step)) / 2e-5 for step in steps], at.shape)


def problem_of(gp, x, y, known=None):
    dataset = Dataset.read(x, y, known, torch.device("cpu"), False)
    gp.adapt(dataset.x, None)
    return gp.problem(dataset)


def are_rows(points, x):
    return (np.asarray(points)[:, None] == np.asarray(x)).all(2).any(1)


@pytest.mark.parametrize("case", ["plain", "known noise", "replicates", "basis", "two outputs", "fused"])
def test_the_bound_and_its_gradient_equal_their_dense_definitions(case):
    x, y = waves(40)
    z = np.random.default_rng(1).random((6, 2))
    if case == "replicates":
        x[25:] = x[:15]
    known = np.linspace(0.01, 0.2, 40) if case == "known noise" else None
    targets = np.c_[y, y**2] if case == "two outputs" else y[:, None]
    basis_variance = 2.0 if case == "basis" else 0.0
    mean = tg.means.Polynomial(1, origin=0.0, covariance=basis_variance) if basis_variance else 0.0
    values = np.array([0.4, 0.7, 1.3, 0.05])

    def expected(z, values):
        kernel = matern(2.5, values[:2], values[2])
        noise = values[3] + (0 if known is None else known)
        return sum(dense_bound(kernel, z, x, column, noise, basis_variance) for column in targets.T)

    gp = tg.GP(K.Matern(values[:2], variance=values[2]), noise_variance=values[3], mean=mean)
    problem = problem_of(gp, x, targets, known)
    points = torch.tensor(z, requires_grad=True)
    with repeated(10**7 if case == "fused" else 1):
        bound = batch_bound(problem, points, torch.arange(problem.unique_count))
    logs = [gp.kernel.hyperparameters["lengthscale"].raw, gp.kernel.hyperparameters["variance"].raw, gp.noise_level.raw]
    on_points, *on_logs = torch.autograd.grad(bound, [points, *logs])

    close(bound.item(), expected(z, values), rtol=1e-9)
    close(on_points, slopes(lambda z: expected(z, values), z), rtol=1e-5, atol=1e-5)
    close(torch.hstack(on_logs), slopes(lambda logs: expected(z, np.exp(logs)), np.log(values)), rtol=1e-5)


def test_a_batch_stands_for_its_rows_repeated():
    x, y = waves(60)
    z = x[:5] + 0.01
    problem = problem_of(tg.GP(K.Matern(0.4), noise_variance=0.05, mean=0.0), x, y)
    found = batch_bound(problem, torch.tensor(z), torch.arange(20, 40))
    expected = dense_bound(matern(2.5, 0.4), z, np.tile(x[20:40], (3, 1)), np.tile(y[20:40], 3), 0.05)
    close(found.item(), expected, rtol=1e-9)


def test_the_points_end_where_the_dense_bound_is_flat():
    x, y = waves()
    kernel = K.Matern(0.5, variance=0.3, fixed=["lengthscale", "variance"])
    gp = tg.GP(kernel, noise_variance=0.05, fixed=["noise_variance"], mean=0.0)
    posterior = gp.fit(x, y, approximation=Inducing(8))
    chosen = gp.condition(x, y, approximation=Inducing(8)).inducing_points.numpy()
    moved = posterior.inducing_points.numpy()

    def bound(z):
        return dense_bound(matern(2.5, 0.5, 0.3), z, x, y, 0.05)

    assert are_rows(chosen, x).all()
    assert posterior.history.objective == "moved points"
    close(posterior.log_marginal_likelihood, bound(moved), rtol=1e-9)
    assert bound(moved) > bound(chosen) + 10
    assert np.abs(slopes(bound, moved)).max() < 0.01 * np.abs(slopes(bound, chosen)).max()


def test_minibatches_beat_chosen_rows_on_new_rows():
    x, y = waves(5000)
    scores = []
    for options in STILL, MOVING:
        posterior = tg.GP().fit(x[:4000], y[:4000], **options)
        prediction = posterior.predict(x[4000:])
        scores.append(tg.metrics.rmse(y[4000:], prediction.mean))
    assert scores[1] < 0.7 * scores[0]
    low, high = prediction.interval(0.95)
    assert 0.92 < np.mean((low.numpy() < y[4000:]) & (y[4000:] < high.numpy())) < 0.995


@pytest.mark.parametrize("factor", [False, True])
def test_learnt_points_reach_predictions_files_and_updates(factor, tmp_path):
    x, y = waves()
    posterior = tg.GP().fit(x[:120], y[:120], **MOVING)
    z = posterior.inducing_points.numpy()
    assert not are_rows(z, x).any()
    assert posterior.history.stages[-1] == ("moved points", len(posterior.history.losses) - 30)
    posterior.save(tmp_path / "model.tgp", factor=factor)
    for found in posterior, tg.load(tmp_path / "model.tgp"):
        for rows, answering in (120, found), (140, found.update(x[120:140], y[120:140])):
            mean, variance = dense_moments(posterior.gp, z, x[:rows], y[:rows], x[140:])
            close(answering.mean(x[140:]), mean, atol=1e-6)
            close(answering.predict(x[140:]).variance, variance, atol=1e-6)


@pytest.mark.parametrize("outputs", ["shared", "independent"])
def test_outputs_with_gaps_share_points_unless_they_are_independent(outputs, tmp_path):
    x, y = waves()
    targets = np.c_[y, np.cos(5 * x[:, 0]) + y]
    targets[::7, 1] = np.nan
    posterior = tg.GP().fit(x, targets, outputs=outputs, **MOVING)
    still = tg.GP().fit(x, targets, outputs=outputs, **STILL)
    assert posterior.log_marginal_likelihood > still.log_marginal_likelihood + 10
    posterior.save(tmp_path / "model.tgp")
    later = tg.load(tmp_path / "model.tgp").update(x[:3] + 0.01, targets[1:4])
    points = [posterior.output(output).inducing_points for output in (0, 1)]
    for output in 0, 1:
        assert torch.equal(later.output(output).inducing_points, points[output])
    assert torch.equal(*points) == (outputs == "shared")
    if outputs == "independent":
        with pytest.raises(tg.InputError, match="different inducing points"):
            _ = posterior.inducing_points


def test_outputs_in_separate_places_keep_their_own_rows_where_those_are_better():
    x, y = waves(300)
    x[150:] += 10
    targets = np.c_[y, y]
    targets[150:, 0] = targets[:150, 1] = np.nan
    moved, still = (tg.GP().fit(x, targets, **options) for options in (MOVING, STILL))
    assert moved.log_marginal_likelihood >= still.log_marginal_likelihood


LIKELIHOODS = {
    "student-t": lambda: {"noise": tg.noise.StudentT()},
    "varying": lambda: {"noise": tg.noise.Varying()},
    "box-cox": lambda: {"transform": tg.transforms.BoxCox()},
    "no noise": lambda: {"noise_variance": 0.0},
    "trend": lambda: {"mean": tg.means.Polynomial(1)},
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_points_move_under_any_likelihood_and_mean(name):
    x, y = waves(300)
    errors = []
    for options in MOVING, STILL:
        posterior = tg.GP(**LIKELIHOODS[name]()).fit(x[:150], y[:150] + 3, **options)
        errors.append(tg.metrics.rmse(y[150:] + 3, posterior.mean(x[150:])))
        assert are_rows(posterior.inducing_points, x).all() == (options is STILL)
    assert errors[0] < errors[1]


def test_the_points_do_not_depend_on_units():
    x, y = waves()
    plain = tg.GP().fit(x, y, **MOVING)
    scaled = tg.GP().fit(x * [1e6, 1e-3] + [1e7, 0], 100 * y, **MOVING)
    close((scaled.inducing_points.numpy() - [1e7, 0]) / [1e6, 1e-3], plain.inducing_points.numpy(), atol=1e-3)


def test_given_points_stay():
    x, y = waves()
    given = torch.tensor(x[:8] + 0.01)
    assert torch.equal(tg.GP().fit(x, y, approximation=Inducing(given), training=SHORT).inducing_points, given)


@pytest.mark.parametrize(
    "options",
    [
        STILL,
        MOVING | {"training": tg.Training(steps=0)},
        MOVING | {"approximation": Inducing(8, "subset_of_regressors")},
        MOVING | {"approximation": Inducing(150)},
    ],
)
def test_rows_stay_when_they_are_asked_for_or_are_all_there_is(options):
    x, y = waves()
    posterior = tg.GP().fit(x, y, **options)
    assert are_rows(posterior.inducing_points, x).all()
    assert "moved" not in posterior.history.objective


def test_rows_that_explain_enough_stay():
    x, y = waves()
    posterior = tg.GP(K.SquaredExponential()).fit(x, y, approximation=Inducing(80), training=SHORT)
    assert posterior.report.details["unexplained"] < 0.01
    assert are_rows(posterior.inducing_points, x).all()


@pytest.mark.parametrize("objective", ["auto", "neighbours"])
def test_far_too_few_points_give_intervals_of_the_right_width_at_the_bounds_optimum(objective, tmp_path):
    random = np.random.default_rng(2)
    x = random.random((900, 3))
    y = np.cos(x @ random.normal(0, 3, (3, 6)) + np.arange(6)).sum(1) + 0.05 * random.normal(size=900)
    training = tg.Training(objective, steps=40, neighbours=8, group_neighbours=0, search=False)
    posterior = tg.GP().fit(x[:500], y[:500], approximation=Inducing(8), training=training)
    found = posterior.predict(x[500:])
    squares = (y[500:] - found.mean.numpy()) ** 2
    assert 0.8 < np.sqrt(np.mean(squares / found.observed_variance.numpy())) < 1.25
    assert "predictions have as little as" in posterior.report.reason
    assert posterior.log_marginal_likelihood > -500 * (posterior.history.losses[-1] + 0.05)
    posterior.save(tmp_path / "model.tgp")
    close(tg.load(tmp_path / "model.tgp").predict(x[500:]).observed_variance, found.observed_variance)
    close(posterior.predictor()(torch.tensor(x[500:]))[2], found.observed_variance, rtol=1e-6)


@pytest.mark.parametrize("also_a_number", [False, True])
def test_a_column_of_categories_keeps_its_codes(also_a_number):
    x, y = waves()
    x[:, 1] = np.arange(150) % 3
    kernel = K.Matern(columns=[0, 1] if also_a_number else [0]) * K.Categorical(columns=[1])
    points = tg.GP(kernel).fit(x, np.sin(9 * x[:, 0] + x[:, 1]) + 0.1 * y, **MOVING).inducing_points.numpy()
    assert np.isin(points[:, 1], [0, 1, 2]).all()
    assert not np.isin(points[:, 0], x[:, 0]).all()


class Detached(K.Kernel):
    def evaluate(self, x1, x2):
        return (-torch.cdist(x1.detach(), x2.detach())).exp()


@pytest.mark.parametrize("name", ["strings", "categories", "no slope"])
def test_inputs_that_cannot_move_stay_rows(name):
    x, y = waves(60)
    words = ["".join(word) for word in np.random.default_rng(0).choice(list("abcd"), (60, 9))]
    kernel, x = {
        "strings": (K.Spectrum(k=2), words),
        "categories": (K.Categorical(), np.arange(60) % 20),
        "no slope": (Detached(), x),
    }[name]
    posterior = tg.GP(kernel).fit(x, y, **MOVING)
    assert posterior.history.objective == "inducing"
    assert posterior.report.details["points"] == 8


def test_points_stay_where_the_kernel_is_valid():
    x = np.linspace(0.01, 1, 150)
    y = np.where(x > 0.97, 30 * (x - 0.97), 0) + 0.01 * waves()[1]
    points = tg.GP(K.Wiener() + K.Matern()).fit(x, y, **MOVING).inducing_points
    assert not are_rows(points, x[:, None]).all()
    assert 0.01 <= points.min() <= points.max() <= 1


def test_too_little_memory_to_move_them_is_said():
    x, y = waves(600)
    with pytest.warns(tg.TorchGPWarning, match="stay at training rows.*memory_limit"):
        posterior = tg.GP().fit(x, y, approximation=Inducing(200), training=SHORT, memory_limit="7.6MB")
    assert are_rows(posterior.inducing_points, x).all()


def test_a_checkpoint_resumes_amid_the_moves(monkeypatch):
    monkeypatch.setattr("torchgp.training.loop._CHECKPOINT_SECONDS", -1)
    x, y = waves(1500)
    saved = []
    whole = tg.GP().fit(x, y, checkpoint=saved.append, **MOVING)
    for state in saved[-31], saved[-12], saved[-1]:
        resumed = tg.GP().fit(x, y, resume=state, **MOVING)
        assert torch.equal(resumed.inducing_points, whole.inducing_points)
        assert resumed.history.losses == whole.history.losses
    marked = saved[-12] | {"output.0.points.losses": torch.zeros(19, dtype=torch.float64)}
    assert tg.GP().fit(x, y, resume=marked, **MOVING).history.losses[-30:-11] == (0.0,) * 19


def test_a_checkpoint_of_a_training_that_left_them_at_rows_goes_on_so():
    x, y = waves()
    saved = []
    still = tg.GP().fit(x, y, checkpoint=saved.append, **STILL)
    del saved[0]["format"]
    assert torch.equal(tg.GP().fit(x, y, resume=saved[0], **MOVING).inducing_points, still.inducing_points)


def test_an_interruption_keeps_the_points_so_far(monkeypatch):
    take_step = inducing_points.take_step

    def interrupted(objective, variables, descent):
        if len(descent.losses) == 12:
            raise KeyboardInterrupt
        take_step(objective, variables, descent)

    monkeypatch.setattr(inducing_points, "take_step", interrupted)
    x, y = waves()
    with pytest.warns(tg.TorchGPWarning, match="interrupted"):
        posterior = tg.GP().fit(x, y, **MOVING)
    assert posterior.history.interrupted
    assert not are_rows(posterior.inducing_points, x).any()


def test_a_time_limit_hurries_the_steps(monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(inducing_points, "time", type("Clock", (), {"monotonic": lambda: 100 * next(clock)}))
    x, y = waves()
    history = tg.GP().fit(x, y, **MOVING | {"training": tg.Training(steps=30, time_limit=1500)}).history
    assert history.stop_reason == "ran out of time"
    assert 5 < len(history.losses) - history.stages[-1][1] < 15


@pytest.mark.slow
def test_auto_moves_them():
    x, y = waves(400)
    moved = tg.auto(x[:60], y[:60], approximation=Inducing(8, steps=40))
    still = moved.gp.condition(x[:60], y[:60], approximation=Inducing(8))
    assert moved.history.objective.endswith("then moved points")
    assert tg.metrics.rmse(y[60:], moved.mean(x[60:])) < 0.8 * tg.metrics.rmse(y[60:], still.mean(x[60:]))
    low, high = moved.predict(x[60:]).interval(0.95)
    assert np.mean((low.numpy() < y[60:]) & (y[60:] < high.numpy())) > 0.9


def test_a_config_moves_them_into_its_model_file(tmp_path):
    x, y = waves()
    np.savetxt(tmp_path / "rows.csv", np.c_[x, y], delimiter=",", header="a,b,y", comments="")
    config = """
    data: {path: rows.csv, target: y}
    approximation: {type: inducing, points: 8, steps: 12}
    training: {steps: 30, search: false}
    """
    (tmp_path / "run.yaml").write_text(config)
    assert main(["run", str(tmp_path / "run.yaml"), "--out", str(tmp_path / "out")]) == 0
    posterior = tg.load(tmp_path / "out" / "model.tgp")
    assert posterior.history.stages[-1] == ("moved points", len(posterior.history.losses) - 12)
    assert not are_rows(posterior.inducing_points, x).any()


@pytest.mark.parametrize(("points", "steps"), [(8, 200), (500, 200), (1000, 50), (2000, 20), (2001, 0), ([1.0], 0)])
def test_many_points_get_fewer_steps(points, steps):
    assert Inducing(points).moving_steps() == steps


@pytest.mark.parametrize(
    "options", [{"steps": -1}, {"steps": 5, "points": [[0.0]]}, {"steps": 5, "method": "subset_of_regressors"}]
)
def test_steps_that_cannot_be_taken_are_refused(options):
    with pytest.raises(tg.InputError, match="steps"):
        Inducing(**options)


def test_other_posteriors_have_no_points():
    with pytest.raises(tg.InputError, match="'inducing' approximation"):
        _ = tg.GP(noise_variance=0.1).condition(*waves()).inducing_points
