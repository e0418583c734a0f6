"""One training run, from starting values to the final rescaling."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchgp.errors import MemoryLimitError, NumericalError
from torchgp.kernels.starting import amplitudes
from torchgp.kernels.structure import require_gradients
from torchgp.model.model import Model
from torchgp.model.observations import Observations
from torchgp.parameters import hyperparameters_of
from torchgp.posterior.history import History
from torchgp.posterior.output_block import OutputBlock
from torchgp.posterior.settings import SolveSettings
from torchgp.runtime.devices import CPU
from torchgp.runtime.progress import announce, warn
from torchgp.solvers.planning import plans
from torchgp.training.conditional import GroupLikelihood, NeighbourLikelihood
from torchgp.training.descent import Descent
from torchgp.training.loop import AT_LIMIT, minimise
from torchgp.training.objectives import FullLikelihood, Objective
from torchgp.training.options import Training
from torchgp.training.start import forget_scales, scatter, shorten_ranges, start_from_data
from torchgp.training.variables import Variables

Checkpoint = Callable[[dict[str, Tensor]], None]

_QUICK_STEP_SECONDS = 0.35
_FEW_ROWS = 1000
_NOISE_FLOOR = 1e-8


def _full_step_seconds(model: Model, groups: list[Observations], settings: SolveSettings) -> float:
    systems = (
        settings.system(model, group, model.outputs_part.scales(group.outputs), gradient=True, variances=0)
        for group in groups
    )
    try:
        return sum(plans(system, settings.solver)[0].seconds for system in systems)
    except MemoryLimitError:
        return math.inf


def _objective(model: Model, groups: list[Observations], settings: SolveSettings, options: Training) -> Objective:
    if options.objective == "full":
        return FullLikelihood(model, groups, settings)
    if options.objective == "auto":
        # The solver was named for conditioning. An exact likelihood by any other is the same function, only cheaper.
        free = (
            settings if settings.solver is not None and settings.solver.approximate else replace(settings, solver=None)
        )
        if len(groups[0].x) <= _FEW_ROWS or _full_step_seconds(model, groups, free) <= _QUICK_STEP_SECONDS:
            return FullLikelihood(model, groups, free)
    return NeighbourLikelihood(model, groups, settings, options)


def _without_clashes(data: Observations) -> Observations:
    """Noise-free rows on one input become one, at their targets' mean. Training would fit them by jitter."""
    rows = torch.arange(len(data.x), device=data.x.device)
    # A row with known noise is kept apart by its own number.
    apart = 0 * rows if data.known_noise is None else (rows + 1) * (data.known_noise > 0)
    _, places, counts = torch.column_stack([data.x, apart]).unique(dim=0, return_inverse=True, return_counts=True)
    sums = data.y.new_zeros(len(counts), data.y.shape[1]).index_add_(0, places, data.y)
    firsts = counts.scatter_reduce(0, places, rows, "amin", include_self=False)
    return replace(data, y=(sums / counts[:, None])[places]).take(firsts.sort().values)


def train(
    model: Model,
    data: Observations,
    settings: SolveSettings,
    options: Training,
    checkpoint: Checkpoint | None = None,
    resume: dict[str, Tensor] | None = None,
) -> History:
    """Move the hyperparameters of `model` to the best that were found."""
    began = time.perf_counter()
    given = any(one.given and one.trainable for one in hyperparameters_of(model).values())
    varying, variance, lengthscales = start_from_data(model, data)
    # A constant output's likelihood grows without bound, and would drag the shared hyperparameters with it.
    groups = model.outputs_part.groups(data.columns(varying or data.outputs))
    if not model.noise_part.level.value:
        groups = [_without_clashes(group) for group in groups]
    require_gradients(model.kernel, groups[0].x, in_x=False)
    with torch.no_grad():
        objective = _objective(model, groups, settings, options)
    if varying and options.steps:
        shorten_ranges(objective, lengthscales)
    variables = Variables(model, _NOISE_FLOOR * variance)
    if not varying or not variables.tensors:
        reason = "nothing to train: " + ("every hyperparameter is fixed" if varying else "the targets do not vary")
        return History(objective.name, (), reason, time.perf_counter() - began)
    if isinstance(objective, FullLikelihood) and len(data.x) > _FEW_ROWS:
        with torch.no_grad():
            seconds = min(options.steps, 100) * _full_step_seconds(model, groups, objective.settings)
        announce("Training on the full likelihood", seconds, "Training(objective='neighbours')")

    runs = _Runs(variables, options, checkpoint, resume or {})

    def attempt(start: Tensor) -> None:
        try:
            runs.descend(objective, start.clamp(variables.low, variables.high), options.learning_rate, options.steps)
        except NumericalError:
            if not runs.ended:
                raise
            runs.unusable_starts += 1

    origin = variables.read()
    for restart in range(options.restarts + 1):
        attempt(scatter(origin, variables.rates, settings.seed, restart) if restart else origin)
    best, reason = runs.best()
    stuck = reason.startswith(AT_LIMIT) and options.steps >= Training.steps
    if given and options.steps and not runs.interrupted and (stuck or _like_noise(objective, variables, best)):
        # Values given in other units than the data's lie on a plateau, so the data's own scales get a try too.
        forget_scales(objective, data, variables.named)
        attempt(variables.read())
        best, reason = runs.best()
    if reason.startswith(AT_LIMIT) and options.steps >= Training.steps:
        warn(f"Training {reason} before it converged. Call fit again to go on, or raise Training(steps=...).")
    name, losses = objective.name, best.losses
    group_steps = options.steps if options.group_neighbours else 0
    later: list[tuple[Callable[[], Objective], float, int]] = [
        (
            lambda: GroupLikelihood(model, groups, settings, options),
            0.5,
            group_steps,
        ),
        (lambda: FullLikelihood(model, groups, settings), 0.15, options.full_steps),
    ]
    for make, share, steps in later if isinstance(objective, NeighbourLikelihood) else ():
        if steps and not runs.interrupted:
            stage = make()
            last, reason = runs.descend(stage, variables.read(), share * options.learning_rate, steps)
            name, losses = f"{name} then {stage.name}", losses + last.losses
    reason = "interrupted" if runs.interrupted else reason
    if options.steps:
        _warn_of_poor_fit(objective, variables, best, reason)
    failures = runs.unusable_starts + sum(descent.failures for descent, _ in runs.ended)
    return History(name, tuple(losses), reason, time.perf_counter() - began, failures)


class _Runs:
    """The descents of one training, in order. A checkpoint holds them all, so a resumed training skips ended ones."""

    def __init__(
        self, variables: Variables, options: Training, checkpoint: Checkpoint | None, resume: dict[str, Tensor]
    ) -> None:
        self.variables, self.options, self.checkpoint = variables, options, checkpoint
        self.state = dict(resume)
        self.ended: list[tuple[Descent, str]] = []
        self.unusable_starts = 0
        self.interrupted = False

    def descend(self, objective: Objective, start: Tensor, rate: float, steps: int) -> tuple[Descent, str]:
        key = f"{len(self.ended) + self.unusable_starts}."
        stored = {name.removeprefix(key): tensor for name, tensor in self.state.items() if name.startswith(key)}
        descent = Descent.restore(stored, start) if stored else Descent.at(start, rate)

        def save(reason: str = "") -> None:
            if self.checkpoint is not None:
                ending = (
                    {"reason": torch.tensor(list(reason.encode()), dtype=torch.uint8, device=CPU)} if reason else {}
                )
                self.state |= {key + name: tensor for name, tensor in (descent.tensors() | ending).items()}
                self.checkpoint(dict(self.state))

        if "reason" in stored:
            reason = bytes(stored["reason"].tolist()).decode()
            self.variables.write(descent.best)
        elif self.interrupted:
            reason = "interrupted"
        else:
            reason = minimise(objective, self.variables, descent, steps, self.options.tolerance, save)
            self.interrupted = reason == "interrupted"
            save("" if self.interrupted else reason)
        self.ended.append((descent, reason))
        return descent, reason

    def best(self) -> tuple[Descent, str]:
        """The run that ended lowest, with the variables moved to its best point."""
        descent, reason = min(self.ended, key=lambda run: run[0].best_loss)
        self.variables.write(descent.best)
        return descent, reason


@torch.no_grad()
def _like_noise(objective: Objective, variables: Variables, descent: Descent) -> bool:
    """Whether the fit explains the targets no better than independent noise would."""
    model, loss = objective.model, descent.best_loss + variables.log_prior().item() / objective.targets
    drowned = model.kernel.diagonal(objective.groups[0].x[:_FEW_ROWS]).mean() < 1e-3 * model.noise_variance
    return bool(drowned) or (objective.white_loss() - loss) * min(objective.targets, 1000) < 3


def _warn_of_poor_fit(objective: Objective, variables: Variables, descent: Descent, reason: str) -> None:
    if "interrupted" in reason:
        warn("Training was interrupted. The posterior uses the best hyperparameters found until then.")
        return
    if "failed steps" in reason:
        warn(f"Training {reason} The posterior uses the best hyperparameters found until then.")
    for phrase in variables.on_bounds():
        floor = phrase.startswith("noise_variance") and variables.noise.low == -math.inf
        if not floor:
            warn(f"{phrase}. A wider bound may fit better.")
        elif objective.groups[0].known_noise is None:
            warn(f"{phrase}: the targets look noise-free. If they are, say noise_variance=0.")
    # A mean function may have left the kernel nothing to explain.
    if not objective.model.mean_part.varies and _like_noise(objective, variables, descent):
        warn(
            "The fit explains the targets no better than pure noise would. They may not depend on x; otherwise "
            "try another kernel, a starting lengthscale, or Training(restarts=...)."
        )


@torch.no_grad()
def rescale(model: Model, blocks: list[OutputBlock]) -> float:
    """Multiply signal and noise variance by yᵀA⁻¹y / n, where the model allows it, and return that factor.

    It maximises the likelihood of all rows along this direction, and leaves the weights as they are.
    """
    moved, noise = dict(amplitudes(model.kernel) or ()), model.noise_part.level
    if (
        not moved
        or model.mean_part.informative
        or any(one.misses or one.data.known_noise is not None for one in blocks)
    ):
        return 1.0
    if noise.value > 0:
        moved[noise] = 1.0
    free = all(one.trainable and not one.bounded and one.prior is None for one in moved)
    # A hyperparameter that stands in two places may scale the kernel by another power.
    uses = [part for _, part in model.named_modules(remove_duplicate=False) if part in moved]
    if not free or len(uses) != len(moved):
        return 1.0
    misfit, freedom = 0.0, 0
    for block in blocks:
        each, rows = block.trend.misfit(block.gram)[0] / block.scales.square(), block.trend.freedom(block.system.rows)
        varying = each > 1e-12 * rows
        misfit, freedom = misfit + each[varying].sum().item(), freedom + rows * int(varying.sum())
    if not (freedom and misfit > 0):
        return 1.0
    factor = misfit / freedom
    for parameter, power in moved.items():
        parameter.restart(parameter.value * factor**power)
    for block in blocks:
        block.scales = block.scales * math.sqrt(factor)
    return factor
