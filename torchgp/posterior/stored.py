"""A posterior as plain values and tensors, and back. The names here are part of the format of model files."""

from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchgp.approximations import APPROXIMATIONS
from torchgp.data.dataset import Dataset, thinned
from torchgp.errors import InputError
from torchgp.gaussian.latent import Inflation, LatentPosterior
from torchgp.gaussian.settings import SolveSettings
from torchgp.gaussian.trend import Trend
from torchgp.model.description import to_spec
from torchgp.model.model import GPModel
from torchgp.outputs import outputs_of
from torchgp.outputs.base import GroupPosterior, OutputGroup
from torchgp.parameters import LEARNT, snapshot
from torchgp.posterior.state import PosteriorState
from torchgp.records import History
from torchgp.runtime.devices import ordinary_tensors
from torchgp.solvers import SOLVERS, Report, Solver
from torchgp.solvers.base import Storable
from torchgp.solvers.rotation import suited
from torchgp.storage.atomic import PathLike
from torchgp.storage.container import write_container
from torchgp.storage.sections import under
from torchgp.version import VERSION

Tensors = dict[str, Tensor]
Values = dict[str, Any]

_PROBE_ROWS = 8
# A share of the targets' size: far above another machine's rounding, and far below what other code would change.
_PROBE_TOLERANCE = 1e-3


def save(state: PosteriorState, path: PathLike, factor: bool) -> None:
    """Write one model file, atomically."""
    if state.settings.ranks.rank == 0:
        write_container(path, *described(state, factor))


def described(state: PosteriorState, factor: bool) -> tuple[Values, Tensors]:
    """A model file's description and tensors. These may share memory, and need not be contiguous."""
    state.require_whole("A model file")
    dataset = state.dataset
    solver = state.settings.solver
    given = {"x": dataset.x, "y": dataset.y, "known_noise": dataset.known_noise_variance}
    tensors = {name: tensor for name, tensor in given.items() if tensor is not None}
    tensors |= _prefixed("rows", dict(dataset.row_data))
    for number, model in enumerate(state.models):
        tensors |= _prefixed(f"model.{number}", _state_of(model))
    for number, group in enumerate(state.groups):
        tensors |= _prefixed(f"block.{number}", _group_tensors(group, factor))
    if solver is not None:
        tensors |= _prefixed("solver", _solver_tensors(solver))
    values = {
        "outputs": dataset.outputs,
        "flat": dataset.flat,
        "names": dataset.names and list(dataset.names),
        "target_names": dataset.target_names and list(dataset.target_names),
        "seed": state.settings.seed,
        "tames": state.tames,
        "solver": solver and _solver_values(solver),
        "models": len(state.models),
        "blocks": [_group_values(group) for group in state.groups],
        "histories": [history.to_json() for history in state.histories],
    }
    description = {
        "torchgp_version": VERSION,
        "models": [to_spec(model) for model in state.models],
        "posterior": values,
    }
    return description, {**tensors, "probe": _probe(state)}


@torch.no_grad()
def _probe(state: PosteriorState) -> Tensor:
    """Means at a few training rows, which show whether the loaded model is the saved one. No other rank takes part."""
    rows = thinned(state.dataset.x, _PROBE_ROWS)
    return state.mean(rows).reshape(len(rows), -1)


def predicts_as_saved(state: PosteriorState, saved_probe: Tensor) -> bool:
    targets = [group.model.likelihood.latent_targets(group.dataset) for group in state.groups]
    sizes = state.join((y - y.nanmean(0)).nan_to_num().abs().amax(0) for y in targets).cpu()
    allowed = _PROBE_TOLERANCE * sizes + 1e-9 * saved_probe.abs().amax(0) + 1e-12
    return bool(((_probe(state).cpu() - saved_probe).abs() <= allowed).all())


def _prefixed(prefix: str, tensors: Tensors) -> Tensors:
    for name, value in tensors.items():
        if not isinstance(value, Tensor):
            raise InputError(f"Cannot save {name}: a module's state must be tensors, not {type(value).__name__}.")
    return {f"{prefix}.{name}": tensor.detach() for name, tensor in tensors.items()}


def _state_of(model: GPModel) -> Tensors:
    """What the model learnt from its data is in its spec already."""
    return {name: tensor for name, tensor in model.state_dict().items() if not name.endswith(LEARNT)}


def _group_tensors(group: GroupPosterior, factor: bool) -> Tensors:
    latent = group.latent
    tensors = group.stored() | {"scales": latent.problem.scales, "weights": latent.weights, "products": latent.gram}
    # The solve may predate the final rescaling, so the group keeps the hyperparameters that it was made at.
    tensors |= _prefixed("prior", _state_of(group.model))
    tensors |= _prefixed("trend", latent.problem.trend.tensors())
    tensors |= _prefixed("mean", latent.posterior_mean.tensors())
    tensors |= _prefixed("solver", _solver_tensors(latent.solver))
    if latent.problem.replicates is not None:
        tensors["sites"] = latent.problem.replicates.index
    if factor and isinstance(latent.factorization, Storable):
        tensors |= _prefixed("factor", latent.factorization.stored())
    return tensors


def _group_values(group: GroupPosterior) -> Values:
    latent = group.latent
    if latent.held_factorization is not None and latent.held_factorization.determinant_is_free():
        latent.log_marginal_likelihood()  # It is free now, and would cost a factorisation after loading.
    known = dict(zip(("log_determinant", "log_determinant_error"), latent.log_determinant or (), strict=False))
    return {
        "outputs": group.outputs,
        "solver": _solver_values(latent.solver),
        "report": asdict(latent.report()),
        "known": known,
        "inflation": latent.inflation._asdict(),
        "leaves_out_in_blocks": latent.leaves_out_in_blocks,
    }


def _solver_options(solver: Any) -> Values:
    return {field.name: getattr(solver, field.name) for field in fields(solver)}


def _solver_tensors(solver: Solver) -> Tensors:
    return {name: value for name, value in _solver_options(solver).items() if isinstance(value, Tensor)}


def _solver_values(solver: Solver) -> Values:
    options = {name: value for name, value in _solver_options(solver).items() if not isinstance(value, Tensor)}
    return {"name": solver.name, "options": options}


@torch.no_grad()
@ordinary_tensors()
def restore(
    structures: Sequence[GPModel], values: Values, tensors: Tensors, device: torch.device, memory_limit: float | None
) -> PosteriorState:
    """The posterior that `save` wrote, given its models as their specs build them. Nothing is factorised."""
    # Only a factor stays mapped from its file. The rest is copied, which aligns it as it was when it was saved.
    tensors = {name: tensor.to(device, copy=".factor." not in name) for name, tensor in tensors.items()}
    dataset = Dataset(
        tensors["x"],
        tensors["y"],
        tensors.get("known_noise"),
        values["outputs"],
        values["flat"],
        names=tuple(values.get("names") or ()) or None,
        target_names=tuple(values.get("target_names") or ()) or None,
        row_data=under("rows", tensors),
    )
    solver = values["solver"] and _restore_solver(values["solver"], tensors)
    settings = SolveSettings(solver, memory_limit, values["seed"])
    model_states = [under(f"model.{number}", tensors) for number in range(values["models"])]
    models = [_restore_model(*pair, dataset) for pair in zip(structures, model_states, strict=True)]
    groups = []
    for number, group_values in enumerate(values["blocks"]):
        group_tensors = under(f"block.{number}", tensors)
        owner = number if len(models) > 1 else 0
        # Format 2 leaves the transform out of a group's own state.
        model_state = model_states[owner] | under("prior", group_tensors)
        model = _restore_model(structures[owner], model_state, dataset).requires_grad_(False)
        outputs = outputs_of(model, dataset)
        group = outputs.restore(model, dataset, group_values["outputs"], group_tensors)
        latent = _restore_latent(group, group_values, group_tensors, settings, 1 / len(values["blocks"]))
        groups.append(outputs.posterior(model, dataset, group, latent))
    histories = tuple(History.from_json(history) for history in values["histories"])
    return PosteriorState(models, dataset, groups, settings, histories, tames=values.get("tames", False))


def _restore_solver(values: Values, tensors: Tensors) -> Solver:
    kind = (SOLVERS | APPROXIMATIONS).get(values["name"])
    if kind is None:
        raise InputError(f"The model was made with the solver {values['name']!r}, which torchgp does not have.")
    return kind(**values["options"], **under("solver", tensors))


def _restore_model(structure: GPModel, state: Tensors, dataset: Dataset) -> GPModel:
    model = snapshot(structure, dataset.x.device)
    model.load_state_dict(state)
    model.adapt(dataset.x, dataset.names)
    model.output_names = dataset.target_names
    return model


def _restore_latent(
    group: OutputGroup, values: Values, tensors: Tensors, settings: SolveSettings, share: float
) -> LatentPosterior:
    mean = group.model.mean_for(group.dataset, tensors["scales"])
    trend = Trend(mean, group.dataset.outputs, **under("trend", tensors))
    problem = group.model.problem(group.dataset, tensors["scales"], trend).merged_by(tensors.get("sites"))
    system = settings.system(problem, share)
    solver = _restore_solver(values["solver"], tensors)
    report = Report(**values["report"])
    known = values["known"]
    log_determinant = None
    if "log_determinant" in known:
        log_determinant = known["log_determinant"], known["log_determinant_error"]
    return LatentPosterior(
        problem,
        system,
        solver,
        weights=tensors["weights"],
        gram=tensors["products"],
        posterior_mean=suited(solver, system).posterior_mean(system, under("mean", tensors)),
        first_report=replace(report, residuals=tuple(report.residuals)),
        stored_factor=under("factor", tensors),
        residual=report.residual,
        log_determinant=log_determinant,
        inflation=Inflation(**values.get("inflation", {})),
        leaves_out_in_blocks=values.get("leaves_out_in_blocks", False),
    )
