"""Training fidelities in turn, each given the posterior of the one below (the recursion of Le Gratiet and Garnier).

A costly fidelity has few runs, whose likelihood alone would make its discrepancy δ too small and too smooth. So its
factor ρ and its mean are integrated out, its lengthscales and noise have priors, and its variances are then widened.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from scipy import special
from torch import Tensor

from torchgp.data.dataset import Dataset, thinned
from torchgp.errors import InputError
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.settings import SolveSettings
from torchgp.hyperparameter import Hyperparameter
from torchgp.inference.infer import infer
from torchgp.kernels import Kernel, Sum
from torchgp.kernels.combinators.algebra import combined_like
from torchgp.kernels.starting import amplitudes, start_from
from torchgp.means import Basis
from torchgp.model.model import GPModel
from torchgp.operators.functionals import Functionals
from torchgp.parameters import hyperparameters_of, snapshot
from torchgp.records import History
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.options import Training
from torchgp.training.shared import NOISE_FLOOR, Outcome, train_shared
from torchgp.training.start import Setting

_PROBES = 128
_FEW_RUNS = 100
_STRETCHES = 1, 100
# Scales of the priors, in the logarithm.
_LENGTHSCALE_SCALE = 0.7
_NOISE_SCALE = 1.0
_MOST_LEVERAGE = 25.0
# A very smooth δ is very large. With this share of it as noise, any jitter stays negligible.
_STEADYING = 2e-10
# What uncertain lengthscales add to δ's variance, times the runs. It was chosen for coverage on textbook simulators.
_LENGTHSCALE_RUNS = 6


def train_fidelities(
    model: GPModel, dataset: Dataset, settings: SolveSettings, options: Training, checkpoints: Checkpoints
) -> Outcome:
    if model.noise is not None:
        raise InputError(f"Fidelities each learn a noise of one size, so they cannot go with {model.noise.label}.")
    if model.mean is None and model.integrate_mean is None:
        model.integrate_mean = True
    _require_runs(model, dataset)
    count = len(dataset.outputs)
    # The fidelities measure one quantity, so they share one transform.
    model.likelihood.start(replace(dataset, y=dataset.y.reshape(-1, 1), outputs=[0]))
    options = replace(options, time_limit=options.time_limit and options.time_limit / count)
    levels = _Levels(model, dataset, replace(settings, solver=None))

    histories = [levels.train_cheapest(options, checkpoints.section("fidelity.0"))]
    for level in range(1, count):
        if histories[-1].interrupted:
            options = replace(options, steps=0)
        histories.append(levels.train(level, options, checkpoints.section(f"fidelity.{level}")))
    for parameter in model.noise_level, model.mixing:
        parameter.trained = parameter.trainable and options.step_limit > 0
    return Outcome(_joined(histories))


def _require_runs(model: GPModel, dataset: Dataset) -> None:
    """One for each coefficient of the mean, one for ρ, and one for δ's size."""
    basis = model.mean_function.basis(dataset.x[:1])
    least = 2 + (0 if basis is None else basis.shape[1])
    for output in dataset.outputs:
        runs = dataset.select([output]).unique_count
        if runs < least:
            raise InputError(f"Fidelity {dataset.label(output)} has {runs} run(s), but fit needs {least} of each.")


def _joined(histories: list[History]) -> History:
    joined = histories[0]
    for level, history in enumerate(histories[1:], 1):
        joined = joined.with_stage(f"fidelity {level}", history.losses)
    return replace(
        joined,
        objective=f"{joined.objective} then each fidelity",
        stop=next((history for history in histories if history.interrupted), histories[-1]).stop,
        failed_steps=sum(history.failed_steps for history in histories),
    )


class _Regression(NamedTuple):
    """A fidelity as a GP of its own. The last column of its inputs is the mean of the fidelity below."""

    model: GPModel
    dataset: Dataset


@dataclass(frozen=True)
class _Levels:
    model: GPModel
    dataset: Dataset
    settings: SolveSettings

    @torch.no_grad()
    def __post_init__(self) -> None:
        """The noises and the factors get an entry for each fidelity."""
        count = len(self.dataset.outputs)
        for parameter, size in (self.model.noise_level, count), (self.model.mixing, count - 1):
            if parameter.unset or parameter.trainable:
                parameter.suggested = parameter.suggested or parameter.unset
                parameter.given = True
                parameter.restart(parameter.value.expand(size).clone())

    def train_cheapest(self, options: Training, checkpoints: Checkpoints) -> History:
        model = self.model
        cheapest = self._model_of(0, self._term(0), model.mean)
        cheapest.transform = model.transform
        history = train_shared(cheapest, self.dataset.columns([0]), self.settings, options, checkpoints).history
        _set_entry(model.noise_level, 0, cheapest.noise_variance)
        return history

    def train(self, level: int, options: Training, checkpoints: Checkpoints) -> History:
        x = self.dataset.select([level]).x
        probes = thinned(self.dataset.x, _PROBES)
        rows = torch.cat([x, probes])
        below = self._below(level, rows)
        rows = torch.cat([rows, below.mean], 1)
        regression = self._regression(level, rows[: len(x)], below.variance[: len(x), 0])
        priors = self._priors(level, regression)
        with _with_priors(priors):
            history = self._best_descent(regression, priors, options, checkpoints)
        self._adopt(level, regression, rows[len(x) :])
        return history

    def _best_descent(
        self, regression: _Regression, priors: "_Priors", options: Training, checkpoints: Checkpoints
    ) -> History:
        """Few runs look like noise to the usual search. So it also starts at the priors' centres, and far smoother."""
        best = train_shared(*regression, self.settings, options, checkpoints.section("searched")).history
        if not (options.search and best.losses) or regression.dataset.unique_count > _FEW_RUNS:
            return best
        setting = Setting(regression.model)
        for stretch in _STRETCHES:
            if best.interrupted:
                break
            _restart(regression, priors, stretch)
            section = checkpoints.section(f"stretch.{stretch}")
            history = train_shared(*regression, self.settings, replace(options, search=False), section).history
            if min(history.losses, default=math.inf) < min(best.losses):
                best = history
                setting = Setting(regression.model)
            best = replace(best, stop=history.stop) if history.interrupted else best
        setting.restore()
        return best

    def _term(self, level: int) -> Kernel:
        kernel = self.model.kernel
        term = kernel.parts()[level]
        return cast(Kernel, term if kernel.columns is None else combined_like(kernel, Sum, [term]))

    def _model_of(self, level: int, kernel: Kernel, mean: object) -> GPModel:
        """It shares the kernel's hyperparameters, and has its own noise, with the settings of the user's."""
        noise = self.model.noise_level
        is_learnt = noise.trainable and noise.suggested
        model = GPModel(
            kernel,
            mean=mean,
            noise_variance=None if is_learnt else noise.value.detach().expand(len(self.dataset.outputs))[level],
            fixed=[] if noise.trainable else ["noise_variance"],
            bounds={} if noise.bounds is None else {"noise_variance": noise.bounds},
            priors={"noise_variance": noise.prior},
        )
        model.warned = self.model.warned
        model.warned.add("noise-free")  # Its advice would hold for all the fidelities.
        return model.to(self.dataset.x.device)

    def _offset(self, level: int, x: Tensor) -> Tensor:
        """(m, 1), the part of the mean that is given."""
        mean = self.model.mean_function
        targets = self.model.likelihood.latent_targets(self.dataset.select([level]))
        offset = mean.offset(x, [level])
        return mean.centre(targets, None) + (x.new_zeros(len(x), 1) if offset is None else offset)

    @torch.no_grad()
    def _below(self, level: int, x: Tensor) -> Moments:
        """(m, 1): the fidelity below this one, less its `_offset`, given all the cheaper runs."""
        (posterior,) = infer(self.model, self.dataset.columns(list(range(level))), self.settings)
        f = posterior.marginals(Functionals(x))
        return Moments(f.mean[:, -1:] - self._offset(level - 1, x), f.variance[:, -1:])

    @torch.no_grad()
    def _regression(self, level: int, x: Tensor, variance_below: Tensor) -> _Regression:
        """What is unknown of the fidelity below counts as noise, at the ρ of a least-squares line."""
        factors = self.model.mixing
        targets = self.model.likelihood.latent_dataset(self.dataset.select([level]))
        y = targets.y - self._offset(level, x[:, :-1])
        below = x[:, -1:]
        if factors.trainable:
            centred = below - below.mean()
            slope = (centred * y).sum() / (centred.square().sum() + variance_below.sum())
            _set_entry(factors, level - 1, slope.nan_to_num(0.0, 0.0, 0.0))
        factor = factors.value.reshape(-1)[level - 1]
        known = factor.square() * variance_below
        if targets.known_noise_variance is not None:
            known = known + targets.known_noise_variance
        y = y if factors.trainable else y - factor * below
        dataset = replace(targets, x=x, y=y, known_noise_variance=known, outputs=[0], names=None)
        kernel = Sum([self._term(level)], columns=range(x.shape[1] - 1))
        return _Regression(self._model_of(level, kernel, self._mean(with_factor=factors.trainable)), dataset)

    def _mean(self, with_factor: bool) -> Basis | float:
        """Of a `_Regression`: the user's basis, and ρ as a last coefficient."""
        mean = self.model.mean_function

        def basis(x: Tensor) -> Tensor:
            given = mean.basis(x[:, :-1])
            given = x[:, :0] if given is None else given
            return torch.cat([given, x[:, -1:]], 1) if with_factor else given

        return Basis(basis) if with_factor or isinstance(mean.given, Basis) else 0.0

    @torch.no_grad()
    def _priors(self, level: int, regression: _Regression) -> "_Priors":
        """δ varies on the scale of the whole design, and the noise is like that below, unless the runs say not."""
        term = self._term(level)
        started = snapshot(term)
        cheapest = self.dataset.select([0])
        start_from(started, cheapest.x, self.model.residuals(cheapest)[:, 0], None)
        priors = {}
        twins = hyperparameters_of(started)
        for name, parameter in hyperparameters_of(term).items():
            twin = twins[name]
            if parameter.name == "lengthscale" and twin.hints.natural is not None:
                logs = twin.hints.natural.log()
                centre = logs if logs.shape == twin.raw.shape else logs.mean()
                priors[parameter] = _InLogarithm(centre, _LENGTHSCALE_SCALE)
        if regression.model.noise_level.trainable:
            below = self.model.noise_variance[level - 1] * self.model.mixing.value.reshape(-1)[level - 1].square()
            least = NOISE_FLOOR * regression.dataset.y.var()
            centre = below.maximum(least).clamp(min=1e-300).log()
            priors[regression.model.noise_level] = _InLogarithm(centre, _NOISE_SCALE)
        return priors

    @torch.no_grad()
    def _adopt(self, level: int, regression: _Regression, probes: Tensor) -> None:
        """Take ρ and the noise, and widen δ for all that its few runs leave unknown.

        Its size is unknown as in Student's t. ρ's uncertainty counts by what it adds to the variances at the `probes`.
        """
        model, dataset = regression
        (posterior,) = infer(model, dataset, self.settings)
        freedom = posterior.latent.problem.trend.freedom(dataset.unique_count)
        growth = (special.stdtrit(freedom, 0.975) / special.ndtri(0.975)) ** 2
        leverage = 1.0
        if self.model.mixing.trainable:
            _set_entry(self.model.mixing, level - 1, posterior.basis_coefficients()[0][-1, 0])
            with_known_factor = self._model_of(level, model.kernel, self._mean(with_factor=False))
            with_known_factor.noise_variance = model.noise_variance
            (narrower,) = infer(with_known_factor, dataset, self.settings)
            variances = [part.marginals(Functionals(probes)).variance.mean() for part in (posterior, narrower)]
            leverage = (variances[0] / variances[1]).nan_to_num(1.0).clamp(1, _MOST_LEVERAGE).item()
        for_lengthscales = 1 + _LENGTHSCALE_RUNS / dataset.unique_count
        # A δ as small as the error of the runs' average cannot be ruled out.
        size = model.kernel.diagonal(probes).mean()
        least = posterior.latent.problem.unique.row_noise.median() / len(dataset.x)
        _multiply(model.kernel, growth * leverage * for_lengthscales * (1 + least / size.clamp(min=1e-300)))
        floor = (NOISE_FLOOR * dataset.y.var()).maximum(_STEADYING * model.kernel.diagonal(probes).mean())
        noise = (growth * model.noise_variance).maximum(floor)
        _set_entry(self.model.noise_level, level, noise if model.noise_level.trainable else model.noise_variance)


@torch.no_grad()
def _set_entry(parameter: Hyperparameter, place: int, value: Tensor) -> None:
    if parameter.trainable:
        values = parameter.value.clone()
        values[place] = value
        parameter.restart(values)


@dataclass(frozen=True, eq=False)
class _InLogarithm:
    """Cauchy's density on a value's logarithm, up to a constant. Its tails let clear evidence overrule it."""

    centre: Tensor
    scale: float

    def log_prob(self, value: Tensor) -> Tensor:
        return -((value.log() - self.centre) / self.scale).square().log1p()


_Priors = dict[Hyperparameter, _InLogarithm]


@torch.no_grad()
def _restart(regression: _Regression, priors: _Priors, stretch: int) -> None:
    """At the priors' centres, but with lengthscales that are `stretch` times as long, and δ's slopes as they were."""
    model, dataset = regression
    for parameter, prior in priors.items():
        if parameter.trainable:
            centre = prior.centre.exp() * (1 if parameter is model.noise_level else stretch)
            parameter.restart(centre.expand_as(parameter.raw).clone())
    factor = stretch**2 * model.residuals(dataset).square().mean() / model.kernel.diagonal(dataset.x).mean()
    _multiply(model.kernel, factor.nan_to_num(1.0, 1.0).clamp(min=1e-30))


def _multiply(kernel: Kernel, factor: Tensor) -> None:
    """If its size may train."""
    for parameter, power in amplitudes(kernel) or ():
        parameter.restart(parameter.value * factor**power)


@contextlib.contextmanager
def _with_priors(priors: _Priors) -> Iterator[None]:
    """Inside the block, those that have no prior of the user's have these."""
    free = [parameter for parameter in priors if parameter.prior is None]
    try:
        for parameter in free:
            parameter.prior = priors[parameter]
        yield
    finally:
        for parameter in free:
            parameter.prior = None
