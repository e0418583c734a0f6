"""A hyperparameter's settings, and what a `state_dict` carries."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchgp as tg
from tests.reference import close, surface
from torchgp import kernels as K

X, Y, Z = surface(50, queries=4)
BRIEFLY = tg.Training(steps=15)


def test_requires_grad_does_not_free_a_fixed_value():
    gp = tg.GP(K.Matern(0.4, fixed=["lengthscale"]), noise_variance=0.1).requires_grad_(True)
    gp.fit(X, Y, training=BRIEFLY)
    optimiser = torch.optim.SGD(gp.parameters(), 0.01)
    gp.log_marginal_likelihood(X, Y).backward()
    optimiser.step()
    assert (gp.kernel.lengthscale, gp.kernel.nu, gp.output_scale) == (0.4, 2.5, 1) and gp.noise_variance != 0.1


@pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
def test_assigned_settings_take_effect_and_are_saved(tmp_path):
    kernel = K.RationalQuadratic(0.05, alpha=2.0, fixed=["variance"])
    kernel.bounds, kernel.fixed = {"lengthscale": (None, 0.1)}, ["alpha"]
    kernel.priors["variance"] = tg.priors.LogNormal(7.0, 0.001)
    tg.GP(kernel).fit(X, Y).save(tmp_path / "m")
    loaded = tg.load(tmp_path / "m").gp.kernel
    close([loaded.lengthscale.item(), loaded.alpha.item(), loaded.variance.item()], [0.1, 2, 7], rtol=0.01)
    assert (loaded.bounds, loaded.fixed, loaded.priors) == ({"lengthscale": (None, 0.1)}, ("alpha",), kernel.priors)
    del kernel.bounds["lengthscale"]
    kernel.lengthscale = 5.0
    assert kernel.bounds == {}


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("bounds", {"lengthscale": (1, 2)}, "must lie in"),
        ("bounds", {"lengthscale": 3}, "two numbers"),
        ("fixed", ["lenghtscale"], "Did you mean"),
        ("priors", {"variance": 3}, "log_prob"),
        ("train_nu", 1, "True or False"),
    ],
)
def test_a_bad_setting_is_refused(name, value, message):
    kernel = K.Matern(0.4)
    with pytest.raises(tg.InputError, match=message):
        setattr(kernel, name, value)
    assert repr(kernel) == repr(K.Matern(0.4))


@pytest.mark.parametrize(("mean", "std", "message"), [(float("nan"), 1, "mean must"), (-1, 0, "std must")])
def test_a_bad_normal_prior_is_refused(mean, std, message):
    with pytest.raises(tg.InputError, match=message):
        tg.priors.Normal(mean, std)


@pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
def test_a_matrix_of_slopes_on_pure_noise():
    y = np.random.default_rng(1).normal(size=len(X))
    assert tg.GP(K.Linear([[1.0, -0.5], [-0.5, 1.0]])).fit(X, y).predict(Z).std.isfinite().all()


WORDS = np.array([" ".join(np.random.default_rng(seed).choice(list("abcdefgh"), 4)) for seed in range(50)], object)
FRAME = pd.DataFrame(X, columns=["a", "b"])


class Gaussian(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.centre = torch.nn.Parameter(torch.zeros(2))

    def forward(self, x):
        return -(x - self.centre).square().sum(-1)


@pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
@pytest.mark.parametrize(
    ("make", "x", "later"),
    [
        (lambda: tg.GP(K.BagOfWords(tfidf=True)), WORDS, WORDS[:6]),
        (lambda: tg.GP(K.Mismatch(2)), WORDS, np.array(["a b", "b a"] * 3, object)),
        (lambda: tg.GP(K.Fisher(K.MarkovChain())), WORDS, WORDS[:6]),
        (lambda: tg.GP(K.Fisher(Gaussian())), X, X[:6]),
        (lambda: tg.GP(mean=tg.means.Polynomial(covariance=0.1)), X, X[:6]),
        (tg.GP, FRAME, FRAME[["b", "a"]][:6]),
    ],
)
def test_a_state_dict_carries_what_was_learnt_from_the_rows(make, x, later):
    trained, fresh = make(), make()
    trained.fit(x, Y, training=BRIEFLY)
    fresh.load_state_dict(trained.state_dict())
    found, expected = (gp.condition(later, Y[:6]).predict(later[:2]) for gp in (fresh, trained))
    assert torch.equal(found.mean, expected.mean) and torch.equal(found.variance, expected.variance)
