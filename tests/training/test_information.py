"""The information that Newton's steps on a small dense likelihood go by."""

import numpy as np
import torch

import torchgp as tg
from tests.reference import close, matern
from torchgp import kernels as K
from torchgp.data.dataset import Dataset
from torchgp.training.information import average_information
from torchgp.training.variables import Variables


def test_it_is_the_average_information_in_dense_algebra():
    random = np.random.default_rng(0)
    x = random.random((30, 2))
    y = np.sin(5 * x[:, 0]) + 0.2 * random.normal(size=30)
    basis = np.c_[np.ones(30), x]

    def covariance(logs):
        noise, variance, *lengthscales = np.exp(logs)
        return matern(2.5, np.array(lengthscales), variance)(x, x) + noise * np.eye(30)

    logs = np.log([0.05, 1.3, 0.4, 2.0])
    inverse = np.linalg.inv(covariance(logs))
    precision = inverse - inverse @ basis @ np.linalg.solve(basis.T @ inverse @ basis, basis.T @ inverse)
    slopes = [(covariance(logs + step) - covariance(logs - step)) / 2e-6 @ precision @ y for step in 1e-6 * np.eye(4)]

    gp = tg.GP(K.Matern([0.4, 2.0], variance=1.3), noise_variance=0.05, mean=tg.means.Polynomial(1))
    dataset = Dataset.read(x, y, None, torch.device("cpu"), text=False)
    gp.adapt(dataset.x, None)
    variables = Variables(gp, 0.0)
    assert list(variables.named) == ["noise_variance", "kernel.variance", "kernel.lengthscale"]
    found = average_information(lambda: [gp.problem(dataset)], variables)
    close(found, np.array(slopes) @ precision @ np.array(slopes).T / 2, rtol=2e-3)
    assert not variables.read().any()


def test_a_small_fit_takes_few_steps():
    random = np.random.default_rng(0)
    x = random.random((120, 5))
    history = tg.GP().fit(x, np.sin(6 * x[:, 0]) * x[:, 1] + 0.05 * random.normal(size=120)).history
    assert history.stop_reason.startswith("converged")
    assert len(history.losses) <= 24
