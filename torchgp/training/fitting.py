"""The steps of a fit, once the data have been read: train, infer, rescale and diagnose."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchgp.data.copies import merged_copies
from torchgp.data.dataset import Dataset
from torchgp.errors import TorchGPWarning
from torchgp.gaussian.settings import SolveSettings
from torchgp.inference.infer import adapt, infer
from torchgp.inference.linearisation import at_fitted_values, needs_fitted_values
from torchgp.model.model import GPModel
from torchgp.outputs.base import GroupPosterior
from torchgp.parameters import snapshot, visiting
from torchgp.records import History, Stop, StopReason
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.diagnosis import diagnose
from torchgp.training.few_points import allow_for_few_points
from torchgp.training.few_rows import allow_for_few_rows
from torchgp.training.options import Training
from torchgp.training.rescaling import rescale
from torchgp.training.run_warnings import warn_if_cut_short
from torchgp.training.settled import settling
from torchgp.training.shared import Outcome
from torchgp.training.trainer import train
from torchgp.training.unlike_outputs import need_own_models
from torchgp.training.weights import weighted


class Fit(NamedTuple):
    """A private copy of a trained model, and the posteriors of the outputs that it serves."""

    model: GPModel
    groups: list[GroupPosterior]
    history: History


@dataclass(frozen=True)
class Fitting:
    settings: SolveSettings
    options: Training
    checkpoints: Checkpoints

    def weighted(self, model: GPModel, dataset: Dataset) -> Dataset:
        """The rows to fit and to keep. An old checkpoint's training had no weights, and counted every copy."""
        return dataset if self.checkpoints.old else weighted(model, dataset)

    def fit(self, model: GPModel, dataset: Dataset, outputs: str) -> tuple[Dataset, list[Fit]]:
        """`fit_outputs`, and the rows that it had: with a pilot's fitted values, if a transform needs them."""
        if needs_fitted_values(model, dataset) and not self.checkpoints.old:
            options = replace(self.options, time_limit=self.options.time_limit and self.options.time_limit / 4)
            pilot = snapshot(model)
            with warnings.catch_warnings(action="ignore", category=TorchGPWarning):
                fits = Fitting(self.settings, options, self.checkpoints.section("pilot")).fit_outputs(
                    pilot, dataset, outputs
                )
            if any(fit.history.interrupted for fit in fits):
                model.load_state_dict(pilot.state_dict())
                warn_if_cut_short(Stop(StopReason.INTERRUPTED))
                return dataset, fits
            dataset = at_fitted_values(dataset, [group for fit in fits for group in fit.groups], self.settings).dataset
            fits.clear()  # Their factors hold the memory that training needs.
        return dataset, self.fit_outputs(model, dataset, outputs)

    def fit_outputs(self, model: GPModel, dataset: Dataset, outputs: str) -> list[Fit]:
        """One fit for all outputs, or one for each. `outputs` is the keyword of `GP.fit`."""
        model.serves_first_output = None
        if outputs == "independent":
            fits = self._fit_each([model, *(snapshot(model) for _ in dataset.outputs[1:])], dataset, "output")
            model.serves_first_output = len(fits) > 1
            return fits
        untrained = snapshot(model) if outputs == "auto" and len(dataset.outputs) > 1 else None
        with visiting(model, dataset.x.device):
            outcome = self._train(model, dataset, "output.0")
            may_part = outcome.history.losses and not outcome.history.interrupted
            if untrained is None or not may_part or not need_own_models(model, dataset, self.settings.seed):
                return [self._condition(model, dataset, outcome, share=1)]
        return self._fit_each([snapshot(untrained) for _ in dataset.outputs], dataset, "apart")

    def _fit_each(self, models: list[GPModel], dataset: Dataset, section: str) -> list[Fit]:
        fits = []
        for model, output in zip(models, dataset.outputs, strict=True):
            column = dataset.columns([output])
            with visiting(model, dataset.x.device):
                outcome = self._train(model, column, f"{section}.{output}")
                fits.append(self._condition(model, column, outcome, share=1 / len(models)))
        return fits

    def _train(self, model: GPModel, dataset: Dataset, section: str) -> Outcome:
        with settling(model, anew=self.options.step_limit > 0):
            adapt(model, dataset)
            return train(model, merged_copies(dataset), self.settings, self.options, self.checkpoints.section(section))

    def _condition(self, model: GPModel, dataset: Dataset, outcome: Outcome, share: float) -> Fit:
        settings = replace(self.settings, solver=outcome.solver or self.settings.solver)
        factor, groups = rescale(model, infer(model, dataset, settings, share), outcome.least_noise)
        if outcome.history.losses:
            groups = allow_for_few_points(model, groups)
        diagnose(model, groups, outcome, self.settings.seed)
        # Under a link, a wider f would move the expected counts, whose own scatter is most of their intervals.
        if outcome.history.losses and not model.likelihood.discrete:
            groups = allow_for_few_rows(model, groups)
        return Fit(snapshot(model), groups, replace(outcome.history, rescaling=factor))
