"""The prior that ties lengthscales together."""

import itertools

import numpy as np
import pytest
import torch
from scipy import optimize

import torchgp as tg
from tests.reference import Dense, close, matern
from torchgp import kernels as K
from torchgp.data.dataset import Dataset
from torchgp.gaussian.settings import SolveSettings
from torchgp.training.objectives import FullLikelihood
from torchgp.training.tying import FixedDraws, TiedLikelihood

pytestmark = pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")


def wide(seed, rows):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 40))
    return x, np.sin(1.5 * x[:, 0]) + x[:, 1] + 0.3 * random.normal(size=rows)


X, Y = wide(0, 50)
BRIEFLY = tg.Training(steps=3)


@pytest.mark.slow
def test_intervals_hold_with_nearly_as_many_columns_as_rows(tmp_path):
    covered = {True: [], False: []}
    for seed, on in itertools.product(range(3), (False, True)):
        x, y = wide(seed, 1050)
        posterior = tg.GP().fit(x[:50], y[:50], training=tg.Training(tie_lengthscales=on, steps=600 if on else 60))
        low, high = (end.numpy() for end in posterior.predict(x[50:]).interval())
        covered[on].append(np.mean((low < y[50:]) & (y[50:] < high)))
        assert (posterior.history.tying is not None) == on
    assert np.mean(covered[True]) > 0.88 > 0.7 > np.mean(covered[False])
    assert set(posterior.gp.kernel.lengthscale.argsort()[:2].tolist()) == {0, 1}
    posterior.save(tmp_path / "m")
    assert tg.load(tmp_path / "m").history.tying == posterior.history.tying > 0.5


@pytest.mark.parametrize(
    ("kernel", "columns", "tied"),
    [
        (K.Matern(), 3, True),
        (K.Matern(), 2, False),  # 25 rows for each.
        (K.Matern([1.0] * 3), 3, False),
        (K.Matern(priors={"lengthscale": tg.priors.LogNormal(1, 1)}), 3, False),
        (K.Matern(fixed=["lengthscale"]), 3, False),
    ],
)
def test_where_it_applies_in_a_first_and_a_second_fit(kernel, columns, tied):
    gp = tg.GP(kernel)
    for _ in range(2):
        assert (gp.fit(X[:, :columns], Y, training=BRIEFLY).history.tying is not None) == tied
        twin = tg.GP(type(kernel)(**kernel.settings()))
        twin.load_state_dict(gp.state_dict())
        gp = twin


def test_it_lasts_through_the_minibatch_stages():
    history = (
        tg.GP().fit(X, Y, training=tg.Training(objective="neighbours", steps=3, neighbours=8, full_steps=2)).history
    )
    assert history.objective == "neighbours then groups then exact" and history.tying


@pytest.mark.parametrize(("kind", "replicated"), [(TiedLikelihood, False), (FixedDraws, False), (FixedDraws, True)])
def test_the_bound_and_its_gradient_equal_their_definition(kind, replicated):
    x, gp = X[np.arange(20) % (13 if replicated else 20), :3], tg.GP(K.Matern([1.0, 2.0, 4.0]), noise_variance=0.1)
    lengthscale = gp.kernel.hyperparameters["lengthscale"]
    objective = kind(
        FullLikelihood(gp, [Dataset.read(x, Y[:20], None, torch.device("cpu"), text=False)], SolveSettings()),
        [lengthscale],
    )
    with objective._drawn(4) as (move,):
        normals = (move / objective.own_tensors[0].exp()).detach().numpy()[None]
    if kind is FixedDraws:
        normals = objective.normals.numpy()
        close(normals.T @ normals / len(normals), np.eye(3), atol=1e-12)

    def bound(point):
        means, deviations = point[:3], np.exp(point[3:6])
        draws = (matern(2.5, np.exp(means + deviations * normal)) for normal in normals)
        misfit = -np.mean([Dense(draw, x, Y[:20], np.exp(point[6])).likelihood for draw in draws])

        def divergence(tau):  # Of each column from N(μ, τ²), and of the one imagined column.
            own = np.log(tau / deviations) + (deviations**2 + (means - means.mean()) ** 2) / (2 * tau**2) - 0.5
            return own.sum() + np.log(tau) + 1 / (2 * tau**2) - 0.5

        return (misfit + optimize.minimize_scalar(divergence, bounds=(0.1, 10), options={"xatol": 1e-10}).fun) / 20

    point, loss = np.log([1, 2, 4, 0.2, 0.2, 0.2, 0.1]), objective.loss(0)
    close(loss, bound(point), atol=1e-9)
    leaves = [lengthscale.raw, *objective.own_tensors, gp.hyperparameters["noise_variance"].raw]
    gradient = torch.hstack(torch.autograd.grad(loss, leaves))
    close(gradient, optimize.approx_fprime(point, bound, 1e-6), atol=1e-5)


@pytest.mark.slow
def test_fixed_draws_end_where_fresh_ones_do_in_far_fewer_steps(monkeypatch):
    x, model = X[:40, :5], lambda: tg.GP(transform=tg.transforms.SinhArcsinh())
    fixed = model().fit(x, Y[:40])
    monkeypatch.setattr(FixedDraws, "suits", lambda *_: False)
    fresh = model().fit(x, Y[:40])
    assert 3 * len(fixed.history.losses) < len(fresh.history.losses)
    ours, theirs = (posterior.predict(X[40:, :5]) for posterior in (fixed, fresh))
    assert ((ours.mean - theirs.mean).abs() < 0.25 * theirs.observed_variance.sqrt()).all()
    close(ours.observed_variance.sqrt(), theirs.observed_variance.sqrt().numpy(), rtol=0.15)
