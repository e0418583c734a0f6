"""torchgp's side of the race. Each point is a whole `fit` and `predict`, by the defaults but for its setting.

GPyTorch is scored before it has converged, so some fits here have a time limit too.
"""

from race_course import point

import torchgp as tg
from torchgp.approximations import Inducing, Vecchia

EXACT, INDUCING, VECCHIA = "torchgp, exact", "torchgp, inducing points", "torchgp, Vecchia"


def _fit(label, setting, data, approximation=None, time_limit=None, model=tg.GP):
    def predict():
        training = tg.Training(time_limit=time_limit)
        posterior = model().fit(data.x, data.y, approximation=approximation, training=training, progress=False)
        found = posterior.predict(data.x_test)
        return found.mean, found.observed_variance

    if time_limit:
        setting = f"{setting}, trained for {time_limit} s"
    return point(label, setting, data, predict, converged=not time_limit)


def _warm_up(data, approximation=None, model=tg.GP):
    """Imports and compiling are off the clock."""
    _fit("", "", data.first(3500), approximation, 1, model)


def exact(data):
    _warm_up(data)
    for rows in data.sizes(2000, 4000, 10_000):
        yield _fit(EXACT, f"{rows:,} rows", data.first(rows), time_limit=2)
    for rows in data.sizes(500, 1000, 4000, 10_000, 20_000, len(data.x)):
        yield _fit(EXACT, f"{rows:,} rows", data.first(rows))


def inducing(data):
    _warm_up(data, Inducing(100, steps=10))
    for points in data.sizes(1000, 2000, 4000):
        yield _fit(INDUCING, f"{points:,} points, not moved", data, Inducing(points, steps=0), time_limit=3)
    for points in data.sizes(500, 4000):
        yield _fit(INDUCING, f"{points:,} points", data, Inducing(points))


def _vecchia(data, sizes, model):
    """A size is the neighbours in training and in prediction."""
    _warm_up(data, Vecchia(*sizes[0]), model)
    for time_limit in 2, None:
        for size in sizes:
            yield _fit(VECCHIA, "{} and {} neighbours".format(*size), data, Vecchia(*size), time_limit, model)


def vecchia(data):
    yield from _vecchia(data, [(20, 40), (30, 120), (30, 256)], tg.GP)


def spatial(data):
    """GPBoost's model: an exponential kernel with one lengthscale, and a linear trend."""

    def model():
        return tg.GP(tg.kernels.Matern(float(data.x.std(0).mean()), nu=0.5), mean=tg.means.Polynomial(degree=1))

    yield from _vecchia(data, [(10, 20), (20, 40)], model)
