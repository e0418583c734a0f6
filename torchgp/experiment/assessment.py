"""How good a single model is, for `torchgp fit` and `torchgp evaluate`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchgp.errors import InputError, TorchGPWarning
from torchgp.experiment.data.splits import occurs_in
from torchgp.experiment.model import Model
from torchgp.experiment.record import versions
from torchgp.experiment.report import describe, figures, page
from torchgp.experiment.scores import score, score_baseline
from torchgp.inputs import decode_text
from torchgp.io.batch import Predicted, predict_rows
from torchgp.io.tables.examples import Examples
from torchgp.io.tables.schema import Schema
from torchgp.posterior.posterior import Posterior
from torchgp.runtime.progress import logger
from torchgp.storage.atomic import PathLike

# Leave-one-out costs as much as several factorisations, so above this a sample of rows is held out instead.
_LEAVE_ONE_OUT_ROWS = 5_000
_HELD_OUT_ROWS = 1_000
_FEWEST_ROWS = 3


@dataclass(frozen=True)
class Assessment:
    """`note` says which rows were scored, and `section` is HTML."""

    note: str
    metrics: dict[str, Any]
    section: str

    def write(self, path: PathLike, title: str, warned: Sequence[str]) -> None:
        page.write_report(path, title, [self.section], warned, versions())


def fit_table(
    model: Model,
    schema: Schema,
    rows: Examples,
    out: PathLike,
    *,
    seed: int,
    factor: bool,
    computing: dict[str, Any],
    test: Examples | None,
    assess: bool,
) -> Assessment | None:
    """Fit to all the rows and save the model. Then score it on `test`, or else on rows that it is made to forget."""
    posterior = model.fit(schema, rows, seed, {}, **computing)
    posterior.save(out, factor=factor, schema=schema)
    if posterior.choice is not None:
        logger.info("%s", posterior.choice)
    if test is not None:
        return assess_saved(posterior, schema, test, model.config.variance, draw=assess)
    if not assess:
        return None
    try:
        if len(rows) < _FEWEST_ROWS:
            raise InputError(f"It has fewer than {_FEWEST_ROWS} rows.")
        train, test, predicted, note = _forgetting(model, posterior, schema, rows, seed, computing)
        metrics = score(schema.targets, test.y, predicted, train.y)
    except InputError as error:
        warnings.warn(f"The model was saved, but cannot be scored. {error}", TorchGPWarning, stacklevel=2)
        return None
    if model.training is not None:
        note += " The hyperparameters were trained on all rows, so this is a little optimistic."
    panels = figures.model_figures(posterior, schema, rows)
    section = describe.results_section("Results", note, posterior, schema, metrics, test.y, predicted, panels)
    return Assessment(note, metrics, section)


def assess_saved(posterior: Posterior, schema: Schema, test: Examples, variance: str, *, draw: bool) -> Assessment:
    """Score a posterior on other rows, beside linear regression on its own training rows."""
    data = posterior._data
    x = np.array(decode_text(data.x), dtype=object) if schema.takes_text else data.x.cpu().numpy()
    x = x if (encoding := posterior._models[0].encoding) is None else encoding.decode(data.x)
    train = Examples(x, data.y.cpu().numpy(), np.arange(len(x)))
    if seen := int(occurs_in(test, train).sum()):
        message = f"{seen:,} of {len(test):,} rows are among the model's training rows, so the metrics are too good."
        warnings.warn(message, TorchGPWarning, stacklevel=2)
    predicted = predict_rows(posterior, test.x, variance, test.known_noise_variance)
    metrics = score(schema.targets, test.y, predicted, train.y)
    if not schema.takes_text:
        metrics["baseline"] = score_baseline(schema.targets, train, test)
    note, section = f"Scored on {len(test):,} rows; the model was fitted to {len(train):,}.", ""
    if draw:
        panels = figures.model_figures(posterior, schema, train, test)
        section = describe.results_section("Results", note, posterior, schema, metrics, test.y, predicted, panels)
    return Assessment(note, metrics, section)


def _forgetting(
    model: Model, posterior: Posterior, schema: Schema, rows: Examples, seed: int, computing: dict[str, Any]
) -> tuple[Examples, Examples, Predicted, str]:
    """Training rows, test rows, predictions that did not use the test rows' own targets, and a note saying how."""
    if len(rows) <= _LEAVE_ONE_OUT_ROWS and model.approximation is None:
        note = f"Each of the {len(rows):,} rows was predicted from all the others."
        return rows, rows, Predicted((posterior.leave_one_out(),)), note
    held_out = np.random.default_rng(seed).permutation(len(rows)) < min(_HELD_OUT_ROWS, max(2, len(rows) // 10))
    train, test = rows.take(~held_out), rows.take(held_out)
    # Its factor may take most of the memory. Means, for the figures, do not need it, and variances remake it.
    for block in posterior._blocks:
        block.release()
    parts = []
    for output in range(len(posterior._models)):
        gp: Any = posterior._models[output]
        own = train if len(posterior._models) == 1 else replace(train, y=train.y[:, [output]])
        others = model.condition(gp, schema, own, seed=seed, **computing)
        parts.append(predict_rows(others, test.x, model.config.variance, test.known_noise_variance))
        del others
    return (
        train,
        test,
        Predicted(tuple(one.parts[0] for one in parts)),
        f"{len(test):,} random rows were predicted from the other {len(train):,}.",
    )
