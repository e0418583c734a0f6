"""Training correlated outputs: first as independent ones with a shared kernel, and then all together."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.gaussian.settings import SolveSettings
from torchgp.kernels import Constant, Product
from torchgp.kernels.starting import amplitudes
from torchgp.model.model import GPModel
from torchgp.model.output_matrix import correlations_of
from torchgp.outputs.coregionalized.stack import stack
from torchgp.parameters import hyperparameters_of
from torchgp.records import History
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.correlated_start import start_covariances, starts_from_data
from torchgp.training.few_rows import few_rows_factor
from torchgp.training.options import Training
from torchgp.training.run_warnings import warn_if_cut_short, warn_of_limit
from torchgp.training.runs import Runs
from torchgp.training.shared import Outcome, train_shared, training_rows
from torchgp.training.stages import first_objective, later_stages, with_dense_rows
from torchgp.training.variables import Variables

_RIDGE = 1e-14


def train_correlated(
    model: GPModel, dataset: Dataset, settings: SolveSettings, options: Training, checkpoints: Checkpoints
) -> Outcome:
    """The first stage has all the search for the kernel's basin. The likelihood keeps what it learnt there."""
    began = time.perf_counter()
    model.forget_output_scale()
    # A kernel whose own size is fixed gets a factor, which the covariance then takes over.
    factor = None if amplitudes(model.kernel) else Constant()
    independent = _independent_model(model, factor, options)
    first_options = replace(options, full_steps=0, time_limit=options.time_limit and options.time_limit / 2)
    history = train_shared(independent, dataset, settings, first_options, checkpoints.section("independent")).history

    dataset = training_rows(model, dataset, checkpoints)
    if model.mean is None and model.integrate_mean is None and len(dataset.by_gaps()) > 1 and not checkpoints.old:
        # Averages over different rows differ by more than the outputs' means do, which would hide their correlation.
        model.integrate_mean = True
    kernel_factor = 1.0 if factor is None else factor.variance.item()
    outputs = start_covariances(model, independent, kernel_factor, dataset, options)
    time_left = options.time_limit and max(1e-3, options.time_limit - (time.perf_counter() - began))
    runs = Runs(0.0, replace(options, time_limit=time_left), checkpoints.section("together"))
    if outputs and options.step_limit and not history.interrupted:
        with _holding_tied_lengthscales(model, history):
            history = _train_together(model, dataset.columns(outputs), settings, runs, history)
    for matrix in model.output_matrices():
        matrix.restart(_with_given_correlations(matrix.value.detach(), matrix.start, outputs))
        matrix.unit = matrix.unit.new_ones(())
    if history.losses:
        _widen_scarce_outputs(model, dataset, outputs)
    return Outcome(history)


@torch.no_grad()
def _widen_scarce_outputs(model: GPModel, dataset: Dataset, trained: list[int]) -> None:
    """What the others do not explain of an output was learnt from its own targets. If those are few, it is larger."""
    counts = (~dataset.y.isnan()).sum(0).tolist()
    counts = [count if output in trained else max(counts) for output, count in enumerate(counts)]
    # The factor on its deviation counts twice: they cannot tell either whether the others' lengthscales suit it.
    growths = [(few_rows_factor(count) / few_rows_factor(max(counts))) ** 4 for count in counts]
    if max(growths) == 1:
        return
    level = model.noise_level
    if level.trainable:
        level.restart(level.value * level.value.new_tensor(growths))
    if model.mixing.trainable:
        deviations, correlations = correlations_of(model.output_covariance)
        ridge = _RIDGE * torch.eye(len(counts)).to(correlations)
        unexplained = 1 / torch.linalg.inv(correlations + ridge).diagonal(dim1=-2, dim2=-1)
        added = unexplained.where(unexplained > _RIDGE**0.5, 0.0) * (deviations.new_tensor(growths) - 1)
        variances = model.output_covariance.diagonal(dim1=-2, dim2=-1)
        model.mixing.restart(model.output_covariance + (added * variances).diag_embed())


def _independent_model(model: GPModel, factor: Constant | None, options: Training) -> GPModel:
    """With the very same parts, but no correlations. A given covariance fixes the outputs' scales."""
    matrix = model.hyperparameters["output_covariance"]
    scales = None
    if not starts_from_data(matrix, options):
        average = matrix.value.detach().reshape(-1, *matrix.start.shape[-2:]).mean(0)
        scales = correlations_of(average)[0] * model.output_scale.detach()
    independent = GPModel(
        model.kernel if factor is None else Product([factor, model.kernel]),
        mean=model.mean,
        noise_variance=None if model.noise_variance.any() else 0.0,
        output_scale=scales,
        fixed=[] if scales is None else ["output_scale"],
        noise=model.noise,
        transform=model.transform,
    )
    independent.warned = model.warned
    return independent.to(model.noise_variance.device)


@contextlib.contextmanager
def _holding_tied_lengthscales(model: GPModel, history: History) -> Iterator[None]:
    """Lengthscales that a prior had to tie together would overfit without it."""
    parameters = () if history.tying is None else hyperparameters_of(model.kernel).values()
    lengthscales = [parameter for parameter in parameters if parameter.name == "lengthscale"]
    held = [lengthscale for lengthscale in lengthscales if lengthscale.raw.numel() > 1 and not lengthscale.held]
    try:
        for lengthscale in held:
            lengthscale.hold()
        yield
    finally:
        for lengthscale in held:
            lengthscale.hold(False)


def _train_together(model: GPModel, dataset: Dataset, settings: SolveSettings, runs: Runs, before: History) -> History:
    with torch.no_grad():
        stacked = stack(model, dataset)
    if not Variables(stacked.model, 0.0).tensors:
        return before
    options = runs.options
    groups = [stacked.dataset]
    settings = with_dense_rows(settings, dataset.x.device, runs.checkpoints.state)
    first = first_objective(stacked.model, groups, settings, options)
    path = [runs.go_on(runs.descend(first))]
    for stage in later_stages(first, groups, settings, options, runs.checkpoints):
        if runs.stopped:
            break
        path.append(runs.go_on(runs.refine(*stage)))
    warn_of_limit(model, path[0].stop, options)
    warn_if_cut_short(path[-1].stop)

    offset = stacked.log_correction().item() / first.targets
    names = " then ".join(run.objective.name for run in path)
    history = replace(before, objective=f"{before.objective} then correlated {names}")
    for run in path:
        history = history.with_stage(f"correlated {run.objective.name}", [loss - offset for loss in run.descent.losses])
    return runs.conclude(history, path[-1])


def _with_given_correlations(trained: Tensor, start: Tensor, outputs: list[int]) -> Tensor:
    """Steps among the `outputs` that trained drag the others' correlations along, so those are put back.

    They are weakened as far as the matrix needs to stay valid.
    """
    if len(outputs) == trained.shape[-1]:
        return trained
    moved = torch.isin(torch.arange(trained.shape[-1], device=trained.device), trained.new_tensor(outputs))
    given_deviations, given = correlations_of(start)
    learnt_deviations, learnt = correlations_of(trained)
    across = moved[:, None] != moved
    within = torch.where(moved[:, None] & moved, learnt, given.masked_fill(across, 0))
    weakened = (within + given.where(across, 0.0) * (1 - step / 100) for step in range(100))
    correlations = next((matrix for matrix in weakened if torch.linalg.eigvalsh(matrix).min() > -1e-12), within)
    deviations = learnt_deviations.where(moved, given_deviations)
    return correlations * deviations[..., None] * deviations[..., None, :]
