"""Counts, classes and censored readings, beside GPBoost and beside sampling.

    python scripts/bench_counts.py [small] [large] [million] [classes] [censored] [sampling]

`small` and `large` need the `bench` extra. All but `large` and `million` read $TORCHGP_DATA/likelihoods.
"""

import multiprocessing
import sys
import warnings

import numpy as np
from harness import run_parts, show, table, timed
from scipy import special, stats

import torchgp as tg
from torchgp.kernels import Matern
from torchgp.likelihoods import Binomial, Poisson

FOLDS = 10
LARGE_ROWS = 200_000
LARGE_TEST_ROWS = 5_000
PEER_VECCHIA = {"gp_approx": "vecchia", "num_neighbors": 20}
PATIENCE = 2


class Counts:
    """Rows of counts, each with a size: its exposure, or its trials."""

    def __init__(self, x, y, size, binomial=False):
        self.x = np.asarray(x, dtype=float)
        self.y = np.asarray(y, dtype=float)
        self.size = np.asarray(size, dtype=float)
        self.binomial = binomial

    def take(self, rows):
        return Counts(self.x[rows], self.y[rows], self.size[rows], self.binomial)

    @property
    def keywords(self):
        return {"trials" if self.binomial else "exposure": self.size}

    def model(self, kernel):
        return tg.GP(kernel, likelihood=Binomial() if self.binomial else Poisson())

    def log_likelihood(self, f):
        """For f of the shape (..., rows)."""
        if self.binomial:
            return stats.binom.logpmf(self.y, self.size, special.expit(f))
        return stats.poisson.logpmf(self.y, self.size * np.exp(f))

    def log_density(self, mean, variance):
        """By one grid for both libraries, from their moments of f."""
        z = np.linspace(-8, 8, 2001)[:, None]
        log_shares = special.log_softmax(-(z**2) / 2, 0)
        return special.logsumexp(log_shares + self.log_likelihood(mean + np.sqrt(variance) * z), 0)


def real_counts():
    coal, rongelap, loaloa = (table(f"likelihoods/{name}") for name in ("coal", "rongelap", "loaloa"))
    return {
        "coal": Counts(coal[["year"]], coal["disasters"], np.ones(len(coal))),
        "rongelap": Counts(rongelap[["x", "y"]], rongelap["count"], rongelap["seconds"]),
        "loaloa": Counts(loaloa[["longitude", "latitude"]], loaloa["infected"], loaloa["examined"], binomial=True),
    }


def folds(rows):
    numbers = np.random.default_rng(0).permutation(rows) % FOLDS
    return [numbers == fold for fold in range(FOLDS)]


def by_torchgp(train, test, **options):
    """An exponential kernel with one range, as GPBoost is given."""
    kernel = Matern(float(train.x.std(0).mean()), nu=0.5)
    posterior = train.model(kernel).fit(train.x, train.y, **train.keywords, progress=False, **options)
    f = posterior.latent.predict(test.x)
    return f.mean.numpy(), f.variance.numpy()


def by_gpboost(train, test, **options):
    from gpboost import GPModel

    options |= {"gp_coords": train.x, "cov_function": "exponential"}
    intercept = np.ones((len(train.x), 1))
    if train.binomial:
        peer = GPModel(likelihood="binomial_logit", weights=train.size, **options)
        peer.fit(y=train.y / train.size, X=intercept)
        offset = {}
    else:
        peer = GPModel(likelihood="poisson", **options)
        peer.fit(y=train.y, X=intercept, offset=np.log(train.size))
        offset = {"offset_pred": np.zeros(len(test.x))}
    ones = np.ones((len(test.x), 1))
    f = peer.predict(gp_coords_pred=test.x, X_pred=ones, predict_var=True, predict_response=False, **offset)
    return f["mu"], f["var"]


def small():
    """Ten folds. The seconds are those of one fold's fit and prediction, after a first that is not timed."""
    for name, counts in real_counts().items():
        for label, method in {"torchgp": by_torchgp, "GPBoost": by_gpboost}.items():
            method(counts, counts)
            densities = []
            seconds = []
            for held in folds(len(counts.y)):
                took, f = timed(lambda: method(counts.take(~held), counts.take(held)))  # noqa: B023
                densities.append(counts.take(held).log_density(*f))
                seconds.append(took)
            show(f"{name}, {label}", **{"log density": np.concatenate(densities).mean(), "seconds": np.mean(seconds)})


def simulated_field(rows):
    """Counts whose log rate has an exponential kernel of range 0.1 and variance 1, from 4,000 random waves."""
    generator = np.random.default_rng(0)
    x = generator.uniform(size=(rows, 2))
    frequencies = generator.normal(size=(2, 4000)) / np.abs(generator.normal(size=4000)) / 0.1
    phases = generator.uniform(0, 2 * np.pi, 4000)
    waves = (np.cos((part @ frequencies + phases).astype(np.float32)) for part in np.array_split(x, rows // 500))
    f = np.concatenate([part.sum(1, dtype=float) for part in waves]) / np.sqrt(2000)
    return Counts(x, generator.poisson(np.exp(f)), np.ones(rows)), f


def _accuracy(errors, variance):
    return {"RMSE of f": np.sqrt(np.mean(errors**2)), "coverage of f": np.mean(errors**2 < 1.96**2 * variance)}


def _gpboost_fit(train, test):
    by_gpboost(train, test, **PEER_VECCHIA)


def large(rows=LARGE_ROWS):
    """GPBoost's own fit is stopped at `PATIENCE` times our time. So its accuracy is that at the true values."""
    from gpboost import GPModel

    counts, f = simulated_field(rows + LARGE_TEST_ROWS)
    train = counts.take(slice(rows))
    test = counts.take(slice(rows, None))
    by_torchgp(counts.take(slice(4000)), test, approximation="vecchia")  # Compiled loops are cached on disk.
    seconds, (mean, variance) = timed(lambda: by_torchgp(train, test, approximation="vecchia"))
    show("torchgp: fit, means and variances", **_accuracy(f[rows:] - mean, variance), seconds=seconds, finished="yes")

    def at_true_values():
        peer = GPModel(gp_coords=train.x, cov_function="exponential", likelihood="poisson", **PEER_VECCHIA)
        return peer.predict(y=train.y, gp_coords_pred=test.x, cov_pars=np.array([1.0, 0.1]), predict_response=False)

    peer_seconds, found = timed(at_true_values)
    figures = {"RMSE of f": np.sqrt(np.mean((f[rows:] - found["mu"]) ** 2))}
    show("GPBoost: means alone, given the true values", **figures, seconds=peer_seconds, finished="yes")

    process = multiprocessing.get_context("spawn").Process(target=_gpboost_fit, args=(train, test))
    process.start()
    peer_seconds = timed(lambda: process.join(PATIENCE * seconds))[0]
    if process.exitcode:
        sys.exit("GPBoost's fit failed.")
    show("GPBoost: fit, means and variances", seconds=peer_seconds, finished="no" if process.is_alive() else "yes")
    process.kill()


def million(rows=1_000_000):
    """The accuracy on five times as many counts of the same field."""
    counts, f = simulated_field(rows + LARGE_TEST_ROWS)
    mean, variance = by_torchgp(counts.take(slice(rows)), counts.take(slice(rows, None)), approximation="vecchia")
    show("torchgp", **_accuracy(f[rows:] - mean, variance))


def classes():
    """Ripley's split."""
    frame = table("likelihoods/pima")
    train, test = (frame[frame["split"] == part].drop(columns="split") for part in ("train", "test"))
    prediction = tg.GP(likelihood=Binomial()).fit(train.drop(columns="type"), train["type"]).predict(test)
    wrong = (prediction.mean.numpy() > 0.5) != (test["type"] == "Yes")
    show("pima", error=wrong.mean(), **{"log density": prediction.log_density(test["type"]).mean()})


def censored():
    """Ten folds, under a logarithm. A held-out row that is censored scores the probability of lying below its limit."""
    frame = table("likelihoods/missouri_tcdd")
    x = frame[["x", "y"]].to_numpy()
    y = frame["tcdd"].to_numpy()
    below = frame["censored"].to_numpy() == 1
    methods = {
        "censored=": (y, -1 * below),
        "the limit": (y, None),
        "half the limit": (np.where(below, y / 2, y), None),
    }
    for label, (targets, sides) in methods.items():
        scores = np.empty(len(y))
        for held in folds(len(y)):
            gp = tg.GP(transform=tg.transforms.Log())
            posterior = gp.fit(x[~held], targets[~held], censored=None if sides is None else sides[~held])
            prediction = posterior.predict(x[held])
            scores[held] = np.where(below[held], prediction.cdf(y[held]).log(), prediction.log_density(y[held]))
        show(label, **{"log density": scores.mean()})


def hamiltonian_draws(counts, mean, covariance, start, root, chains=64, draws=1500):
    """Of f's exact posterior under the prior N(mean, covariance), with steps that are shaped by `root`."""
    generator = np.random.default_rng(0)
    precision = np.linalg.inv(covariance)

    def energy_and_slope(z):
        f = start + z @ root.T
        pull = (f - mean) @ precision
        partition = np.logaddexp(0, f) if counts.binomial else np.exp(f)
        expected = counts.size * (special.expit(f) if counts.binomial else partition)
        return ((f - mean) * pull / 2 - counts.y * f + counts.size * partition).sum(1), (
            pull - counts.y + expected
        ) @ root

    z = generator.normal(size=(chains, len(start)))
    for _ in range(draws):
        momentum = generator.normal(size=z.shape)
        energy, slope = energy_and_slope(z)
        before = energy + (momentum**2).sum(1) / 2
        step = generator.uniform(0.15, 0.3)
        trial = z
        for _ in range(7):
            momentum = momentum - step * slope / 2
            trial = trial + step * momentum
            energy, slope = energy_and_slope(trial)
            momentum = momentum - step * slope / 2
        accepted = np.log(generator.uniform(size=chains)) < before - energy - (momentum**2).sum(1) / 2
        z = np.where(accepted[:, None], trial, z)
        yield start + z @ root.T


def sampling():
    """At the fitted kernel and a mean that is fixed. The first 100 draws of each of 64 chains are discarded."""
    for name, counts in real_counts().items():
        kernel = Matern(float(counts.x.std(0).mean()), nu=0.5)
        gp = counts.model(kernel)
        gp.mean = gp.fit(counts.x, counts.y, **counts.keywords).latent.mean(counts.x).mean().item()
        f = gp.condition(counts.x, counts.y, **counts.keywords).latent
        distances = np.linalg.norm(counts.x[:, None] - counts.x, axis=2)
        prior = kernel.variance.item() * np.exp(-distances / kernel.lengthscale.item())
        covariance = f.covariance(counts.x).numpy()
        means = f.mean(counts.x).numpy()
        draws = np.concatenate(
            list(hamiltonian_draws(counts, gp.mean, prior, means, np.linalg.cholesky(covariance)))[100:]
        )
        figures = {
            "largest error of a mean, in deviations": np.abs((means - draws.mean(0)) / draws.std(0)).max(),
            "largest relative error of a deviation": np.abs(np.sqrt(covariance.diagonal()) / draws.std(0) - 1).max(),
        }
        show(name, **figures)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tg.TorchGPWarning)
    parts = small, large, million, classes, censored, sampling
    run_parts({part.__name__: part for part in parts}, sys.argv[1:])
