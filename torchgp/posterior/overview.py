"""What is said about a posterior, as against what it predicts."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchgp.posterior.state import PosteriorState
from torchgp.solvers.base import Report
from torchgp.tables.value_columns import SIZES


@dataclass(frozen=True)
class Overview:
    """What pictures and summaries need to know.

    Attributes:
        x: The training rows as the kernel is given them, rows x features.
        y: Their targets in the user's units, rows x outputs, with NaN in the gaps. Counts are over their sizes.
        sized: Whether they have such sizes, an exposure or trials, so that no one band holds for all observations.
        approximate: Whether the solver or the inference is an approximation.
        independent: Whether each of several outputs has a model of its own.
    """

    x: Tensor
    y: Tensor
    feature_names: list[str]
    target_names: list[str]
    solver: str
    approximate: bool
    independent: bool
    sized: bool

    @classmethod
    def of(cls, state: PosteriorState) -> "Overview":
        dataset = state.dataset
        features = 1 if state.models[0].kernel.takes_text else dataset.x.shape[1]
        titles = dataset.titles or dataset.target_names
        if titles:
            target_names = [titles[output] for output in dataset.outputs]
        else:
            target_names = ["y"] if dataset.outputs == [0] else [f"y{output + 1}" for output in dataset.outputs]
        approximate_solver = any(group.latent.solver.approximate for group in state.groups)
        sizes = [dataset.row_data[name] for name in SIZES if name in dataset.row_data]
        return cls(
            x=dataset.x,
            y=dataset.y / sizes[0] if sizes and not state.shows_f else dataset.y,
            feature_names=list(dataset.names or (f"column{number + 1}" for number in range(features))),
            target_names=target_names,
            solver=state.groups[0].latent.first_report.solver,
            approximate=approximate_solver or bool(_inference_note(state)),
            independent=len(state.models) > 1,
            sized=bool(sizes),
        )


def _inference_note(state: PosteriorState) -> str:
    """Empty if inference is exact."""
    variational = state.models[0].likelihood.variational(state.dataset)
    return "" if variational is None else variational.approximation


def report_of(state: PosteriorState) -> Report:
    """The first group's, with the worst figures of them all."""
    reports = [group.report() for group in state.groups]
    jitters = [report.jitter for report in reports] + [group.latent.problem.unique.jitter for group in state.groups]
    notes = [reports[0].reason, _inference_note(state)]
    if state.is_tamed:
        notes.append("far from the data the expected y is wild, so the mean is held within reach of the targets")
    inflation = max(max(group.latent.inflation) for group in state.groups)
    if inflation > 1:
        notes.append(
            f"the hyperparameters were learnt from few rows, so deviations are up to {inflation:.2f} times wider"
        )
    noise_share = min(group.latent.inflation.noise for group in state.groups) ** 2
    if noise_share < 1:
        notes.append(f"the noise covers what the points miss, so predictions have as little as {noise_share:.2f} of it")
    return replace(
        reports[0],
        reason="; ".join(filter(None, notes)),
        iterations=max(report.iterations for report in reports),
        residual=max(report.residual for report in reports),
        jitter=max(jitters),
        seconds=sum(report.seconds for report in reports),
        dropped_rows=int(state.dataset.y.isnan().sum()),
    )
