"""A posterior as plain values and tensors, and back. The names here are part of the model-file format."""

from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchgp.approximations import APPROXIMATIONS
from torchgp.errors import InputError
from torchgp.model.model import Model
from torchgp.model.observations import Observations
from torchgp.parameters import snapshot
from torchgp.posterior.history import History
from torchgp.posterior.likelihood import SolveSettings
from torchgp.posterior.output_block import Block, expected_variances
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.trend import Trend
from torchgp.runtime.devices import Device, ordinary_tensors, resolve_device
from torchgp.solvers import SOLVERS, Report, Solver

Tensors = dict[str, Tensor]


def _prefixed(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}.{name}": tensor.detach() for name, tensor in tensors.items()}


def _under(prefix: str, tensors: Tensors) -> Tensors:
    return {name.removeprefix(f"{prefix}."): t for name, t in tensors.items() if name.startswith(f"{prefix}.")}


def _describe(solver: Solver, key: str, tensors: Tensors) -> dict[str, Any]:
    options = {field.name: getattr(solver, field.name) for field in fields(solver)}  # type: ignore[arg-type]
    tensors |= _prefixed(key, {name: value for name, value in options.items() if isinstance(value, Tensor)})
    plain = {name: value for name, value in options.items() if not isinstance(value, Tensor)}
    return {"name": solver.name, "options": plain}


def _solver(description: dict[str, Any], key: str, tensors: Tensors) -> Solver:
    kind = (SOLVERS | APPROXIMATIONS).get(description["name"])
    if kind is None:
        raise InputError(f"The model was made with the solver {description['name']!r}, which torchgp does not have.")
    return kind(**description["options"], **_under(key, tensors))


def export_state(posterior: Posterior, factor: bool = False) -> tuple[dict[str, Any], Tensors]:
    """Values that JSON can hold, and tensors, which may share memory and need not be contiguous."""
    data, settings = posterior._data, posterior._settings
    tensors = {"x": data.x, "y": data.y} | ({} if data.known_noise is None else {"known_noise": data.known_noise})
    for number, model in enumerate(posterior._models):
        tensors |= _prefixed(f"model.{number}", model.state_dict())
    blocks = []
    for number, block in enumerate(posterior._blocks):
        key = f"block.{number}"
        tensors |= _prefixed(key, {"scales": block.scales, "weights": block.weights, "gram": block.gram})
        # The solve may predate the final rescaling, so the block keeps the hyperparameters that it was made at.
        tensors |= _prefixed(f"{key}.prior", block.prior.state_dict())
        tensors |= _prefixed(f"{key}.trend", vars(block.trend)) | _prefixed(f"{key}.mean", block.mean_state)
        if factor:
            tensors |= _prefixed(f"{key}.factor", block.prepared.stored())
        if not block.first_report.solver.endswith("cg") and "prepared" in vars(block):
            block.log_likelihood()  # It is free now, and would cost a factorisation after loading.
        solver, report = _describe(block.solver, f"{key}.solver", tensors), asdict(block.report())
        blocks.append({"outputs": block.data.outputs, "solver": solver, "report": report, "known": dict(block.known)})
    values = {
        "outputs": data.outputs,
        "flat": data.flat,
        "names": data.names and list(data.names),
        "target_names": data.target_names and list(data.target_names),
        "seed": settings.seed,
        "solver": settings.solver and _describe(settings.solver, "solver", tensors),
        "models": len(posterior._models),
        "blocks": blocks,
        "histories": [asdict(history) for history in posterior._histories],
    }
    return values, tensors


@torch.no_grad()
@ordinary_tensors()
def restore_state(
    gps: Sequence[Model],
    values: dict[str, Any],
    tensors: Tensors,
    device: Device = None,
    memory_limit: float | str | None = None,
) -> Posterior:
    """The posterior that `export_state` described, given its models' structures. Nothing is factorised."""
    place = resolve_device(device)
    # Only a factor stays mapped from its file. The rest is copied, which aligns it as it was when it was saved.
    tensors = {name: tensor.to(place, copy=".factor." not in name) for name, tensor in tensors.items()}
    names, target_names = (tuple(values.get(key) or ()) or None for key in ("names", "target_names"))
    data = Observations(
        tensors["x"], tensors["y"], tensors.get("known_noise"), values["outputs"], values["flat"], names, target_names
    )
    solver = values["solver"] and _solver(values["solver"], "solver", tensors)
    settings = SolveSettings(solver, memory_limit, values["seed"])

    def model(key: str, number: int) -> Model:
        copy = snapshot(gps[number], place)
        copy.load_state_dict(_under(key, tensors))
        copy.meet(data.x, names)
        copy.output_names = target_names
        return copy

    def block(number: int, stored: dict[str, Any]) -> Block:
        key, group = f"block.{number}", data.select(stored["outputs"])
        prior, own = model(f"{key}.prior", number if len(gps) > 1 else 0).requires_grad_(False), _under(key, tensors)
        share, variances = 1 / len(values["blocks"]), expected_variances(len(group.x))
        system = settings.system(prior, group, own["scales"], share, variances=variances)
        report = Report(**stored["report"])
        return Block(
            prior,
            group,
            own["scales"],
            Trend(**_under("trend", own)),
            system,
            _solver(stored["solver"], "solver", own),
            own["weights"],
            own["gram"],
            _under("mean", own),
            replace(report, residuals=tuple(report.residuals)),
            _under("factor", own),
            dict(stored["known"]),
        )

    models = [model(f"model.{number}", number) for number in range(values["models"])]
    histories = [History(**{**history, "losses": tuple(history["losses"])}) for history in values["histories"]]
    return Posterior(models, data, [block(*pair) for pair in enumerate(values["blocks"])], settings, histories)
