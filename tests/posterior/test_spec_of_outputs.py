"""The spec of outputs that were trained apart."""

import numpy as np
from numpy.testing import assert_allclose

import torchgp as tg
from torchgp.io.spec import from_spec
from torchgp.posterior.members import rebuild


def test_it_rebuilds_every_output():
    random = np.random.default_rng(0)
    x = random.random(40)
    y = np.c_[np.sin(9 * x), 50 * x] + [0.01, 5] * random.normal(size=(40, 2))
    posterior = tg.GP().fit(x, y, outputs="independent", training=tg.Training(steps=5, search=False))
    spec = posterior.spec
    mixture = spec.pop("mixture")
    del spec["training"]
    models = [from_spec(model) for model in ({"type": "GP", **spec}, *mixture["models"])]
    rebuilt = rebuild(mixture, models, lambda gp: gp.condition(x, y)).predict(x[:5])
    assert_allclose(rebuilt.mean, posterior.mean(x[:5]), rtol=1e-8)
    assert_allclose(rebuilt.observed_variance, posterior.predict(x[:5]).observed_variance, rtol=1e-6)
