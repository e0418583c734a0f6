"""A Gaussian-process model, and the ways to give it data."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from torchgp.approximations import APPROXIMATIONS
from torchgp.errors import InputError, MemoryLimitError, unknown_name
from torchgp.hyperparameter import Value
from torchgp.inputs import Data, as_inputs, check_count, device_of
from torchgp.kernels import Constant
from torchgp.kernels.formula import known_order
from torchgp.means import Basis, Polynomial
from torchgp.model.merged import merge
from torchgp.model.model import Model
from torchgp.model.observations import Observations
from torchgp.parameters import snapshot
from torchgp.posterior.history import History
from torchgp.posterior.likelihood import log_likelihood
from torchgp.posterior.output_block import OutputBlock
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.robust import as_modelled
from torchgp.posterior.sampling import prior_samples
from torchgp.posterior.settings import SolveSettings
from torchgp.posterior.trend import Trend
from torchgp.runtime.devices import Device, ordinary_tensors, resolve_device
from torchgp.runtime.memory import format_bytes, memory_budget, parse_bytes
from torchgp.runtime.randomness import Random
from torchgp.runtime.ranks import Team
from torchgp.solvers import Plan, Solver
from torchgp.solvers.planning import as_solver, plans
from torchgp.training.options import Training
from torchgp.training.runs import Checkpoint
from torchgp.training.trainer import train

Size = float | str | None


class GP(Model):
    """y = f(x) + ε, with f ~ GP(mean, kernel) and ε ~ N(0, noise_variance) (book, 2.14 and 2.20).

    Everything is in the user's own units. A hyperparameter that is given is a starting value, unless it is named in
    `fixed`. One that is unset starts from the data in `fit`, and is otherwise 1.

    Args:
        kernel: By default Matern 5/2, with one lengthscale for each column.
        mean: None for the training targets' mean, or a number, a callable, a module, or a `means.Basis`.
        noise_variance: In y's units squared. 0 means noise-free, and does not train.
        fixed: Names of this object's own hyperparameters that do not train; a kernel has its own `fixed`.
        bounds: (low, high) for any of them, by name.
        priors: A density from `torchgp.priors` for any of them, by name.
        output_scale: Where y has columns, a factor on each one's standard deviation, signal and noise alike.
        noise: `noise.Varying()` or `noise.StudentT()`. None is Gaussian noise of one size.
        transform: One of `torchgp.transforms`. The GP then models g(y), so the kernel, the mean and `noise_variance`
            are in g's units. Predictions, and known noise, are in y's.
        encoding: From a model that `auto` chose. It turns a raw table into the kernel's columns.
    """

    @ordinary_tensors()
    def condition(
        self,
        x: Data,
        y: Data,
        *,
        known_noise_variance: Data = None,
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
            x: Rows x columns: a tensor, array, list or data frame. A 1-D `x` is one column.
            y: One target a row, or rows x outputs. NaN targets are dropped, output by output, and counted.
            known_noise_variance: A number or one a row, in y's units squared. It adds to `noise_variance`.
            solver: "auto", a solver's name, or an options object from `torchgp.solvers`.
            approximation: A name or an object from `torchgp.approximations`. Without it the posterior is exact.
            memory_limit: What the solver may hold, such as "2GB". By default, most of the free memory.
            device: "auto", "cpu", "cuda" or "cuda:N". By default, where `x` is.
            seed: For the solver's private random numbers.
            progress: Whether to show progress bars. By default, for long jobs on a terminal.
            group: A `torch.distributed` process group, all of whose ranks make the same calls on the same data.
        """
        settings = solve_settings(solver, approximation, memory_limit, seed, progress, group)
        data = self._observe(x, y, known_noise_variance, device).detached()
        self.noise_part.check(data)
        blocks = self._blocks(data, settings)
        return Posterior([self._copy_for(data)], data, blocks, settings)

    @ordinary_tensors()
    def fit(
        self,
        x: Data,
        y: Data,
        *,
        seed: int = 0,
        training: Training | None = None,
        outputs: Literal["shared", "independent"] = "shared",
        checkpoint: Checkpoint | None = None,
        resume: dict[str, Tensor] | None = None,
        known_noise_variance: Data = None,
        solver: str | Solver = "auto",
        approximation: str | Solver | None = None,
        memory_limit: Size = None,
        device: Device = None,
        progress: bool | None = None,
        group: Any = None,
    ) -> Posterior:
        """Train this model's hyperparameters by Adam on the marginal likelihood, then `condition`.

        Ctrl-C ends the training early, and keeps the best hyperparameters so far.

        Args:
            training: The objective, the step limit, restarts and so on.
            outputs: Where y has columns: "shared" trains one kernel, with a scale for each, and factorises once.
                "independent" trains a copy of the model for each, and leaves the first one's values in this one.
            checkpoint: Called every few seconds with the state of the training, as named tensors.
            resume: Such a state, from the same call on a model that was made the same way.
        """
        if outputs not in ("shared", "independent"):
            raise unknown_name("outputs", outputs, ("shared", "independent"))
        if training is not None and not isinstance(training, Training):
            raise InputError(f"training must be a torchgp.Training, not {training!r}.")
        options, settings = (
            training or Training(),
            solve_settings(solver, approximation, memory_limit, seed, progress, group),
        )
        data = self._observe(x, y, known_noise_variance, device).detached()
        self.output_names = data.target_names
        parts = [data] if outputs == "shared" else [data.columns([output]) for output in data.outputs]
        trainees, state = [self, *(snapshot(self) for _ in parts[1:])], dict(resume or {})
        models, blocks, histories = list[Model](), list[OutputBlock](), list[History]()
        for number, (trainee, part) in enumerate(zip(trainees, parts, strict=True)):
            key = f"output.{number}."

            def save(tensors: dict[str, Tensor], key: str = key) -> None:
                state.update({key + name: tensor for name, tensor in tensors.items()})
                if checkpoint is not None and settings.team.rank == 0:
                    checkpoint(dict(state))

            own = {name.removeprefix(key): tensor for name, tensor in state.items() if name.startswith(key)}
            home, modes = trainee.noise_variance.device, [(one, one.training) for one in trainee.modules()]
            try:
                trainee.to(data.x.device).eval().meet(part.select(part.outputs[:1]).x, part.names)
                condition = functools.partial(trainee._blocks, part, settings, 1 / len(parts))
                solved, history = train(trainee, part, settings, options, condition, checkpoint and save, own)
                models.append(snapshot(trainee))
            finally:
                trainee.to(home)
                for module, mode in modes:
                    module.training = mode
            blocks, histories = blocks + solved, [*histories, history]
        return Posterior(models, data, blocks, settings, histories)

    def log_marginal_likelihood(
        self,
        x: Data,
        y: Data,
        *,
        known_noise_variance: Data = None,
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
        """
        settings = solve_settings(solver, approximation, memory_limit, seed, progress, group)
        data = self._observe(x, y, known_noise_variance, device)
        given, mean = self.groups(data), self.mean_part
        self.meet(given[0].x.detach(), data.names, widen=True)
        groups = [self._as_modelled(group, settings) for group in given]
        if data.x.requires_grad and torch.is_grad_enabled():
            mean.require_slope(data.x)
        trends = [Trend.of(mean, group) for group in groups]
        if mean.averages and any(group.y.requires_grad for group in groups):  # The centre depends on y too.
            trends = [replace(trend, centre=mean.centre(group)) for trend, group in zip(trends, groups, strict=True)]
        remainder = sum(map(self.remainder, groups if self.transform is None else given))
        return log_likelihood(self, groups, trends, settings) + remainder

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
        x, names = self._features(x)
        inputs = as_inputs(x, resolve_device(device, device_of(x)), text=self.kernel.takes_text, names=names)
        data = Observations(inputs, inputs.new_zeros(len(inputs), 1, dtype=torch.float64), None, [0], names=names)
        check_count("variances", 0 if variances is None else variances, 0)
        model, settings = self._copy_for(data), solve_settings(solver, approximation, memory_limit, 0, None, None)
        merged = merge(model, data, data.y.new_ones(()), data.replicates)
        return plans(settings.system(model, merged, variances=variances), settings.solver)[0]

    def sample(self, x: Data, count: int = 1, *, seed: int | None = None) -> Tensor:
        """`count` x rows joint samples of f from the prior (book, 2.17). A mean of None counts as 0 here."""
        check_count("count", count, 0)
        x, names = self._features(x)
        inputs = as_inputs(x, text=self.kernel.takes_text, names=names)
        if (needed := 32 * len(inputs) ** 2) > memory_budget(inputs.device):
            raise MemoryLimitError(
                f"Joint samples at {len(inputs):,} rows need {format_bytes(needed)}. Use fewer rows."
            )
        model = snapshot(self, inputs.device).requires_grad_(False)
        model.meet(inputs.detach(), names)
        draws = prior_samples(model, inputs, count, Random(seed, inputs.device))
        return draws if model.transform is None else model.transform.only(0).inverse(draws)

    def _features(self, x: Data) -> tuple[Data, tuple[str, ...] | None]:
        """What the kernel is given, and the names of its columns."""
        if self.encoding is None:
            return x, known_order(self.kernel, x)
        return self.encoding(x).taken_as_sure(), self.encoding.features

    def _observe(self, x: Data, y: Data, noise: Data, device: Device) -> Observations:
        place, (x, names) = resolve_device(device, device_of(x)), self._features(x)
        data = Observations.read(x, y, noise, place, self.kernel.takes_text, names)
        self.check(data)
        return data

    def _as_modelled(self, group: Observations, settings: SolveSettings) -> Observations:
        """Autograd need not follow the stretches, since they maximise the bound."""
        if not self.noise_part.heavy:
            return self.latent(group)
        return replace(group, stretch=as_modelled(self._copy_for(group), group.detached(), settings).stretch)

    def _copy_for(self, data: Observations) -> Model:
        model = snapshot(self, data.x.device)
        model.meet(data.select(data.outputs[:1]).x, data.names)
        return model

    def _blocks(self, data: Observations, settings: SolveSettings, share: float = 1) -> list[OutputBlock]:
        model = self._copy_for(data).requires_grad_(False)
        groups = [as_modelled(model, group, settings) for group in model.groups(data)]
        model.transform = None
        return [
            OutputBlock.condition(model, one, model.outputs_part.scales(one.outputs), settings, share / len(groups))
            for one in groups
        ]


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


def solve_settings(
    solver: str | Solver, approximation: str | Solver | None, limit: Size, seed: int, progress: bool | None, group: Any
) -> SolveSettings:
    check_count("seed", seed, 0)
    chosen = as_solver(solver)
    if approximation is not None:
        if chosen is not None:
            raise InputError("An approximation solves its own system. Give solver= or approximation=, not both.")
        if isinstance(approximation, str) and approximation in APPROXIMATIONS:
            approximation = APPROXIMATIONS[approximation]()
        if not (isinstance(approximation, Solver) and approximation.approximate):
            raise unknown_name("approximation", approximation, APPROXIMATIONS)
        chosen = approximation
    team = Team.of(group)
    shown = progress if team.rank == 0 else False
    return SolveSettings(chosen, None if limit is None else parse_bytes(limit), int(seed), shown, team)
