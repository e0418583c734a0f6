"""The pictures of a report, from a posterior and the rows that it was scored on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchgp.errors import TorchGPError
from torchgp.experiment.report.charts import GUIDE, mark, new_axes, picture, report_style
from torchgp.experiment.report.page import Picture, shortened
from torchgp.io.predicted import predict_means, predict_rows
from torchgp.model_selection.scoring import Scores
from torchgp.posterior import drawing
from torchgp.posterior.drawing import MOST_DOTS, InputAxis, draw_dots
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.sensitivity import relevance
from torchgp.records import History
from torchgp.tables.schema import Schema
from torchgp.tables.typed import TypedTable
from torchgp.tables.value_columns import rates

_AVERAGED_STEPS = 20
_MOST_BARS = 25
_CURVE_POINTS = 900
_RECENT_ROWS = 200
_FEWEST_TIMES = 8
_NOTES = {"exact": "", "fast": ", from fast variances"}


@report_style()
def training_curve(history: History) -> Picture:
    axes = new_axes("step", "negative log likelihood, per row")
    steps = np.arange(1, len(history.losses) + 1)
    is_drawn = history.tying is not None and np.sum(np.diff(history.losses) > 0) > _AVERAGED_STEPS
    axes.plot(steps, history.losses, color="C0", alpha=0.3 if is_drawn else 1.0)
    axes.locator_params("x", integer=True)
    reason = str(history.stop_reason)
    caption = f"Objective: {history.objective}. {reason[:1].upper()}{reason[1:].rstrip('.')}."
    if is_drawn:
        window = np.full(_AVERAGED_STEPS, 1 / _AVERAGED_STEPS)
        axes.plot(np.convolve(steps, window, "valid"), np.convolve(history.losses, window, "valid"), color="C0")
        caption += (
            " With few rows for each lengthscale, each step draws them at random from their likely values, so its loss"
            f" is noisy. The dark line averages {_AVERAGED_STEPS} steps."
        )
    for line, (name, steps_before) in enumerate(history.stages):
        mark(axes, steps_before + 0.5, name, line)
    if history.stages:
        caption += " At a dashed line the objective changes, so the curve may jump."
    return picture(axes, "Training", caption)


@report_style()
def score_figures(schema: Schema, scores: Scores) -> list[Picture]:
    """Predicted against true, and calibration, for each target. Censored rows are left out."""
    pictures = []
    y = scores.y.numpy()
    measured = ~np.isnan(y) & scores.row_measured.numpy()
    # A count fills the whole jump of its cdf, and gets a random place in it.
    below = scores.row_cdf_below.numpy()
    places = below + np.random.default_rng(0).random(y.shape) * (scores.row_cdf.numpy() - below)
    for target, suffix in _title_suffixes(schema).items():
        known = measured[:, target]
        if not known.any():
            continue
        true = y[known, target]
        mean = true - scores.row_error.numpy()[known, target]
        axes = new_axes(f"true {schema.targets[target]}", "predicted mean")
        diagonal = np.sort(np.r_[true, mean])
        axes.plot(diagonal, diagonal, **GUIDE)
        draw_dots(axes, true, mean, 4.5, color="C0", alpha=0.75)
        caption = "A perfect prediction lies on the dashed line."
        if len(true) > MOST_DOTS:
            caption += f" {MOST_DOTS:,} of {len(true):,} rows are drawn."
        pictures.append(picture(axes, f"Predicted against true{suffix}", caption))

        levels = np.linspace(0, 0.99, 100)
        level_needed = np.abs(2 * places[known, target] - 1)
        axes = new_axes("probability of the interval", "share of true values inside it")
        axes.plot([0, 1], [0, 1], **GUIDE)
        axes.plot(levels, [np.mean(level_needed <= level) for level in levels], color="C0")
        caption = "Below the dashed line the model is too sure of itself; above it, too cautious."
        if not known[~np.isnan(y[:, target])].all():
            caption += " The censored rows are left out, which skews the rest."
        pictures.append(picture(axes, f"Calibration{suffix}", caption))
    return pictures


@report_style()
def model_figures(
    posterior: Posterior, train: TypedTable, test: TypedTable | None = None, until: float | None = None
) -> list[Picture]:
    """The fit with its band for one input, up to `until`; maps for two; and the relevance of two or more."""
    schema = train.schema
    numeric = all(column.numeric for column in schema.inputs)
    pictures: list[Picture] = []
    try:
        if numeric and len(schema.inputs) == 1:
            pictures.extend(_curves(posterior, train, test, until))
        if numeric and len(schema.inputs) == 2:
            pictures.extend(_maps(posterior, train))
        if len(schema.inputs) > 1:
            pictures.extend(_relevance_bars(posterior, train))
    except TorchGPError as error:  # A picture between the data's rows must not cost the user the results.
        pictures.append(Picture("Not drawn", str(error)))
    return pictures


def _relevance_bars(posterior: Posterior, train: TypedTable) -> Iterator[Picture]:
    schema = train.schema
    y = rates(train.y, train.row_values)
    scores = relevance(lambda x: predict_means(posterior, TypedTable.of_inputs(schema, x)), train.x, y)
    for target, suffix in _title_suffixes(schema).items():
        order = np.argsort(-scores[:, target], kind="stable")[:_MOST_BARS]
        names = [shortened(schema.inputs[place].name, 22) for place in order]
        axes = new_axes(height=0.2 + np.clip(4.2, 0.23 * len(order), 0.42 * len(order)))
        bars = axes.barh(range(len(order)), scores[order, target], 0.7, tick_label=names)
        axes.bar_label(bars, fmt="%.2f", padding=4)
        axes.set(xticks=[], xmargin=0.15, ylim=(len(order) - 0.5, -0.5))
        axes.grid(False)
        caption = "How far predictions move when an input is shuffled: 0 is not at all, 1 is the target's whole spread."
        if len(order) < len(scores):
            caption += f" The first {len(order)} of {len(scores)} inputs."
        yield picture(axes, f"Input relevance{suffix}", caption)


def _curves(posterior: Posterior, train: TypedTable, test: TypedTable | None, until: float | None) -> Iterator[Picture]:
    """The fit over all rows, and for a series its last stretch with a forecast."""
    schema = train.schema
    along = _input_axis(train, 0)
    times = along.values if test is None else np.r_[along.values, test.x[:, 0].astype(float)]
    spans = {"The fit": times if until is None else np.r_[times, until]}
    recent = np.unique(times[np.isfinite(times)])[-_RECENT_ROWS:]
    is_series = along.kind == "date" or (np.diff(along.values) > 0).all()
    if is_series and len(recent) >= _FEWEST_TIMES:
        start = min(recent[0], np.nanmax(along.values))
        spans["Forecast"] = np.r_[start, recent[-1] + (recent[-1] - start) / 4 if until is None else until]
    variance = drawing.variance_for(len(train))
    sized = posterior.overview.sized
    bands = "its 95% band" if sized else "95% bands for a new measurement and, darker, for the function"
    caption = f"The mean{_unit(posterior)}, with {bands}{_NOTES[variance]}."
    caption += " Dots are training rows." if test is None else " Grey dots are training rows, orange ones test rows."
    if len(train) > MOST_DOTS:
        caption += f" At most {MOST_DOTS:,} are drawn."
    colours = {"C2": train} if test is None else {"C2": train, "C1": test}
    for title, span in spans.items():
        grid = replace(along, values=span).grid(_CURVE_POINTS)
        prediction = predict_rows(posterior, TypedTable.of_inputs(schema, grid[:, None]), variance)
        if title == "Forecast":
            caption += " A forecast carries on only what the kernel has learnt, such as a trend or a season."
        for target, suffix in _title_suffixes(schema).items():
            axes = new_axes(ylabel=schema.label(schema.targets[target]), width=13.2)
            axes.margins(x=0.005)
            drawing.draw_curve(axes, along, grid, prediction, target, sized)
            for colour, rows in colours.items():
                inside = rows.take(rows.x[:, 0].astype(float) >= grid[0])
                shown = rates(inside.y, inside.row_values)[:, target]
                draw_dots(axes, along.shown(inside.x[:, 0]), shown, 3.5, color=colour)
            if title == "Forecast":
                mark(axes, along.shown(np.nanmax(along.values)), "last training row")
            yield picture(axes, title + suffix, caption)


def _maps(posterior: Posterior, train: TypedTable) -> Iterator[Picture]:
    schema = train.schema
    across = _input_axis(train, 0)
    up = _input_axis(train, 1)
    points = drawing.map_points(across, up)
    variance = drawing.variance_for(len(train))
    prediction = predict_rows(posterior, TypedTable.of_inputs(schema, points), variance)
    caption = f"The standard deviation{_NOTES[variance]}. Dots are {min(len(train), MOST_DOTS):,} of the training rows."
    for target, suffix in _title_suffixes(schema).items():
        pair = new_axes(), new_axes()
        drawing.draw_maps(pair, across, up, points, prediction, target)
        yield picture(pair[0], f"Map of the mean{suffix}", f"The predicted {schema.targets[target]}{_unit(posterior)}.")
        yield picture(pair[1], f"Map of the uncertainty{suffix}", caption)


def _unit(posterior: Posterior) -> str:
    return " for one trial, or an exposure of 1" if posterior.overview.sized else ""


def _input_axis(rows: TypedTable, place: int) -> InputAxis:
    column = rows.schema.inputs[place]
    return InputAxis(rows.schema.label(column.name), column.kind, rows.x[:, place].astype(float))


def _title_suffixes(schema: Schema) -> dict[int, str]:
    """By the position of each target that is drawn."""
    if len(schema.targets) == 1:
        return {0: ""}
    return {place: f": {name}" for place, name in enumerate(schema.targets[: drawing.MOST_OUTPUTS])}
