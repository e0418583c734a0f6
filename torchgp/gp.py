"""A Gaussian-process model, and the ways to give it data."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torchgp.data.row_values import Observed
from torchgp.errors import InputError, MemoryLimitError
from torchgp.gaussian.settings import Size, SolveSettings
from torchgp.hyperparameter import Value
from torchgp.inference.infer import adapt, adapted_copy, infer, log_marginal_likelihood
from torchgp.inference.linearisation import at_fitted_values, with_fitted_values
from torchgp.inference.reading import adopt_reading, read, read_for_fit, read_inputs, reader_of
from torchgp.inputs import Data, check_count, device_of
from torchgp.kernels import Constant
from torchgp.means import Basis, Polynomial
from torchgp.model.model import GPModel
from torchgp.outputs import outputs_of
from torchgp.parameters import followed_to, meeting
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.state import PosteriorState
from torchgp.runtime.devices import Device, ordinary_tensors, resolve_device
from torchgp.runtime.memory import format_bytes, memory_budget
from torchgp.runtime.randomness import Random
from torchgp.solvers import Plan, Solver
from torchgp.solvers.planning import plans
from torchgp.training.checkpoints import Checkpoint, Checkpoints
from torchgp.training.fitting import Fitting
from torchgp.training.options import Training


class GP(GPModel):
    """y = f(x) + ε, with f ~ GP(mean, kernel) and ε ~ N(0, noise_variance) (book, 2.14 and 2.20).

    Everything is in the user's own units. A hyperparameter that is given is a starting value, unless it is named in
    `fixed`. One that is unset starts from the data in `fit`, and is otherwise 1.

    Args:
        kernel: By default Matern 5/2, with one lengthscale for each column (ARD).
        mean: None for the training targets' mean, or a number, a callable, a module, or a `means.Basis`.
        noise_variance: In y's units squared. 0 means noise-free, and does not train. Correlated outputs may have one
            each.
        fixed: Names of this object's own hyperparameters that do not train; a kernel has its own `fixed`.
        bounds: (low, high) for any of them, by name.
        priors: A density from `torchgp.priors` for any of them, by name.
        output_scale: Where y has columns, a factor on each one's standard deviation, signal and noise alike.
        noise: `noise.Varying()`, which is heteroscedastic, or `noise.StudentT()`. None is Gaussian, of one size.
        transform: One of `torchgp.transforms`. The GP then models g(y), so the kernel, the mean and `noise_variance`
            are in g's units. Predictions, and known noise, are in y's.
        encoding: From a model that `auto` chose, or one fitted to dates or text. It makes the kernel's columns.
        output_covariance: The coregionalization matrix B, outputs x outputs: cov(f_s(x), f_t(x′)) = B[s, t] k(x, x′).
            Or a list of them, one for each term of a sum of kernels. True leaves B to `fit`, and "each-term" a list.
        output_rank: The rank at which `fit` learns each B. By default it is full.
        noise_correlation: Between the noises of one row's outputs: a correlation matrix, or True to leave it to `fit`.
        fidelity_factors: ρ in f_t = ρ_t f_(t−1) + δ_t, for each fidelity but the first; or True to leave them to `fit`.
            The kernel is then a sum, with a term for f_0 and one for each δ_t.
        gradient_noise_variance: Of observed `gradients`: a number or one a column, in (y's unit / x's unit)². Unset,
            `fit` learns it, and `condition` gives each column the noise-to-signal ratio of the values.
        integrate_mean: Whether a `mean` of None is an unknown constant that is integrated out, in place of the targets'
            mean. `fit` sets it for fidelities, and for correlated outputs that were seen at different rows.
        weight_unit: The `sample_weight` that counts as 1. A `fit` that trains the noise sets it to the weights' mean.
        likelihood: One of `torchgp.likelihoods`, for counts or classes. f is then a log rate or a logit, and the
            default mean is an intercept that is integrated out. Its prior is normal, with a deviation of 2 about the
            link of the overall rate.
    """

    @ordinary_tensors()
    def condition(
        self,
        x: Data,
        y: Data,
        *,
        known_noise_variance: Data = None,
        sample_weight: Data = None,
        exposure: Data = None,
        trials: Data = None,
        censored: Data = None,
        gradients: Data = None,
        solver: str | Solver = "auto",
        approximation: str | Solver | None = None,
        memory_limit: Size = None,
        device: Device = None,
        seed: int = 0,
        progress: bool | None = None,
        group: Any = None,
    ) -> Posterior:
        """The posterior at the present hyperparameters (book, 2.22 to 2.24).

        Args:
            x: Rows x columns: a tensor, array, list or data frame. A 1-D `x` is one column. In a data frame, dates
                become days since 1970, and text an indicator for each label.
            y: One target a row, or rows x outputs. NaN targets are dropped, output by output; whole rows warn.
            known_noise_variance: A number or one a row, in y's units squared. It adds to `noise_variance`.
            sample_weight: A factor on each row's log density: 2 is the row given twice, and 0 the row left out.
            exposure: For `Poisson` and `NegativeBinomial`, a factor on each row's expected count.
            trials: For `Binomial`, how many each row's successes are out of.
            censored: −1 where the truth is below y, 1 where it is above, and 0 where y was measured. These three may
                also be rows x outputs. With censored rows the default mean is an intercept, whose normal prior is ten
                times as wide as the targets' spread.
            gradients: Observed ∂y/∂x of one output, rows x columns, with NaN where there is none. A data frame with
                x's names may have only some of its columns. They have the `gradient_noise_variance`.
            solver: "auto", a solver's name, or an options object from `torchgp.solvers`.
            approximation: A name or an object from `torchgp.approximations`. Without it the posterior is exact.
            memory_limit: What the solver may hold, such as "2GB". By default, most of the free memory.
            device: "auto", "cpu", "cuda" or "cuda:N". By default, where `x` is.
            seed: For the solver's private random numbers.
            progress: Whether to show progress bars. By default, for long jobs on a terminal.
            group: A `torch.distributed` process group, all of whose ranks make the same calls on the same data.
        """
        settings = SolveSettings.read(solver, approximation, memory_limit, seed, progress, group)
        device = resolve_device(device, device_of(x))
        observed = Observed(x, y, known_noise_variance, sample_weight, exposure, trials, censored, gradients)
        with settings.ranks.together(device):
            model = reader_of(self, observed)
            dataset = read(model, observed, device).detached()
            model.likelihood.require_noise(dataset, model.noise_level)
            dataset.warn_of_dropped_rows()
            dataset, groups = at_fitted_values(dataset, infer(model, dataset, settings), settings)
            return Posterior(PosteriorState([adapted_copy(model, dataset)], dataset, groups, settings))

    @ordinary_tensors()
    def fit(
        self,
        x: Data,
        y: Data,
        *,
        seed: int = 0,
        training: Training | None = None,
        outputs: Literal["auto", "shared", "independent", "correlated", "fidelities"] = "auto",
        checkpoint: Checkpoint | None = None,
        resume: dict[str, Tensor] | None = None,
        known_noise_variance: Data = None,
        sample_weight: Data = None,
        exposure: Data = None,
        trials: Data = None,
        censored: Data = None,
        gradients: Data = None,
        solver: str | Solver = "auto",
        approximation: str | Solver | None = None,
        memory_limit: Size = None,
        device: Device = None,
        progress: bool | None = None,
        group: Any = None,
    ) -> Posterior:
        """Train this model's hyperparameters on the marginal likelihood, then `condition`.

        Under 30 rows, the posterior's deviations are wider than those of `condition`, since so few leave the
        hyperparameters uncertain. The means stay as they are, under a transform too.

        Where the noise trains, only the ratios of `sample_weight` count: their mean, over the rows that are not
        censored, becomes the model's `weight_unit`. Without weights, exact copies of a row then count once.

        With `gradients`, it descends from two starts: the best for the values alone, and one whose lengthscales match
        the gradients' sizes. Above 500 values and derivatives it does that on random rows, and finishes on 2,000 at
        most, unless the `Training.objective` is "full". The posterior always has all rows.

        Ctrl-C ends the training early, and keeps the best hyperparameters so far.

        Args:
            training: The objective, the step limit, restarts and so on.
            outputs: Where y has columns: "shared" trains one kernel, with a scale for each, and factorises once.
                "independent" trains a copy of the model for each, and leaves the first one's values in this one, which
                then refuses to `condition` on several.
                "auto" is "shared", unless the outputs prove unlike in precision. The posterior is then of a copy for
                each, and this model keeps the shared values.
                "correlated" learns an `output_covariance` too. A model that has one is always trained so.
                "fidelities" takes y's columns from the cheapest to the costliest, with NaN where one was not run. Each
                is a multiple of the one before, plus a GP with its own copy of the kernel.
            checkpoint: Called every few seconds with the state of the training, as named tensors.
            resume: Such a state, from the same call on a model that was made the same way.
        """
        if not isinstance(training, Training | None):
            raise InputError(f"training must be a torchgp.Training, not {training!r}.")
        training = training or Training()
        settings = SolveSettings.read(solver, approximation, memory_limit, seed, progress, group)
        device = resolve_device(device, device_of(x))
        checkpoints = Checkpoints(checkpoint if settings.ranks.rank == 0 else None, resume)
        observed = Observed(x, y, known_noise_variance, sample_weight, exposure, trials, censored, gradients)
        with settings.ranks.together(device):
            dataset = read_for_fit(self, observed, outputs, settings, device)
            fitting = Fitting(settings, training, checkpoints)
            dataset, fits = fitting.fit(self, fitting.weighted(self, dataset), outputs)
            dataset, groups = at_fitted_values(dataset, [group for fit in fits for group in fit.groups], settings)
        models: list[GPModel] = [fit.model for fit in fits]
        return Posterior(PosteriorState(models, dataset, groups, settings, tuple(fit.history for fit in fits)))

    def log_marginal_likelihood(
        self,
        x: Data,
        y: Data,
        *,
        known_noise_variance: Data = None,
        sample_weight: Data = None,
        exposure: Data = None,
        trials: Data = None,
        censored: Data = None,
        gradients: Data = None,
        solver: str | Solver = "auto",
        approximation: str | Solver | None = None,
        memory_limit: Size = None,
        device: Device = None,
        seed: int = 0,
        progress: bool | None = None,
        group: Any = None,
    ) -> Tensor:
        """log p(y | X) = −½ yᵀA⁻¹y − ½ log |A| − (n/2) log 2π (book, 2.30), the total in nats, as a 0-d tensor.

        Autograd gives its gradient for the model's parameters, and for any input that requires one. By conjugate
        gradients it is an estimate, the same for one seed. The keywords are those of `condition`.

        Under a transform, known noise is carried over at the rows' fitted values, which autograd takes as given.
        """
        settings = SolveSettings.read(solver, approximation, memory_limit, seed, progress, group)
        device = resolve_device(device, device_of(x))
        observed = Observed(x, y, known_noise_variance, sample_weight, exposure, trials, censored, gradients)
        with settings.ranks.together(device):
            adopt_reading(self, reader_of(self, observed))
            dataset = read(self, observed, device)
            with meeting(self, device):
                adapt(self, dataset, widen=True)
            dataset = with_fitted_values(self, dataset, settings)
            return log_marginal_likelihood(followed_to(self, device), dataset, settings)

    @torch.no_grad()
    def plan(
        self,
        x: Data,
        *,
        variances: int | None = None,
        solver: str | Solver = "auto",
        approximation: str | Solver | None = None,
        memory_limit: Size = None,
        device: Device = None,
    ) -> Plan:
        """The solver that `condition` would take for these rows, with its reason, time and memory. Nothing is solved.

        Args:
            variances: How many exact variances to allow for. By default, as in `condition`, a tenth of the rows.
        """
        check_count("variances", 0 if variances is None else variances, 0)
        settings = SolveSettings.read(solver, approximation, memory_limit)
        outputs = outputs_of(self)
        outputs.check_settings(settings)
        model, dataset = read_inputs(self, x, resolve_device(device, device_of(x)))
        (group,) = outputs.groups(model.latent_model(), dataset)
        return plans(settings.system(group.problem(), variances=variances), settings.solver)[0]

    def sample(self, x: Data, count: int = 1, *, seed: int | None = None) -> Tensor:
        """`count` x rows joint samples of f from the prior (book, 2.17). A mean of None counts as 0 here.

        Correlated outputs add a last dimension.
        """
        check_count("count", count, 0)
        model, dataset = read_inputs(self, x, device_of(x))
        device = dataset.x.device
        needed = 32 * dataset.y.numel() ** 2
        if needed > memory_budget(device):
            raise MemoryLimitError(
                f"Joint samples at {len(dataset.x):,} rows need {format_bytes(needed)}. Use fewer rows."
            )
        return outputs_of(model).prior_samples(model.requires_grad_(False), dataset, count, Random(seed, device))


def linear_model(
    features: Callable[[Tensor], Data] | None = None,
    *,
    weight_covariance: Value = 1.0,
    weight_mean: Value = None,
    noise_variance: Value = None,
) -> GP:
    """The Bayesian linear model f(x) = φ(x) · w, with w ~ N(weight_mean, weight_covariance) (book, 2.1 to 2.12).

    The posterior's `coefficients` are those of w (2.8). It costs O(n p²) for p features.

    Args:
        features: φ, from rows (n, D) to (n, p). By default, a constant 1 and then the columns of x.
        weight_covariance: A number, p variances or a p x p matrix. None is the vague prior: least squares.
    """
    prior = {"mean": weight_mean, "covariance": weight_covariance}
    basis = Polynomial(1, origin=0.0, **prior) if features is None else Basis(features, **prior)  # type: ignore[arg-type]
    return GP(Constant(0.0, fixed=["variance"]), mean=basis, noise_variance=noise_variance)
