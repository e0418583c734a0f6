"""Pictures of a model's learnt functions: its warps of the inputs, noise, transform and outputs' correlations."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.colors import LinearSegmentedColormap
from torch import Tensor

from torchgp.experiment.report.charts import new_axes, picture, report_style
from torchgp.experiment.report.page import Picture, shortened
from torchgp.kernels import ColumnWarp
from torchgp.model.output_matrix import correlations_of
from torchgp.noise import Varying
from torchgp.posterior.drawing import InputAxis
from torchgp.posterior.overview import Overview
from torchgp.tables.schema import Schema

_MOST_WARPS = 4
_MOST_NOISES = 2
_LEAST_BEND = 0.02
_POINTS = 60
_AVERAGED_ROWS = 200
_MOST_NUMBERED = 8
_MOST_NAMED = 24


@torch.no_grad()
@report_style()
def learnt_figures(gp: Any, overview: Overview, schema: Schema) -> list[Picture]:
    if gp.kernel.takes_text:
        return []
    dates = {column.name for column in schema.inputs if column.kind == "date"}
    columns = zip(overview.feature_names, overview.x.T.cpu().numpy(), strict=True)
    features = [InputAxis(name, "date" if name in dates else "number", values) for name, values in columns]
    pictures = list(_warps(gp, features))
    if isinstance(gp.noise, Varying) and not gp.hyperparameters["noise_variance"].unset:
        pictures.extend(_noises(gp, overview.x, features))
    if gp.transform is not None:
        target = InputAxis(schema.targets[0], "number", overview.y[:, 0].cpu().numpy())
        grid = overview.y.new_tensor(target.grid(_POINTS))
        axes = _curve(target, "as modelled", grid, gp.transform.only(0)(grid))
        pictures.append(picture(axes, "The target's transform", f"The GP models this function: {gp.transform!r}."))
    if gp.output_covariance is not None:
        terms = gp.output_covariance.reshape(-1, *gp.output_covariance.shape[-2:])
        caption = "Of the functions behind the targets, as learnt."
        for number, matrix in enumerate(terms, 1):
            title = f"Correlations in term {number}" if len(terms) > 1 else "Correlations between outputs"
            pictures.append(_correlations(matrix, schema.targets, title, caption))
    if gp.noise_correlation is not None:
        caption = "Between the targets of one row."
        pictures.append(_correlations(gp.noise_correlation, schema.targets, "Correlations of the noise", caption))
    return pictures


def _correlations(covariance: Tensor, targets: Sequence[str], title: str, caption: str) -> Picture:
    matrix = correlations_of(covariance)[1].cpu().numpy()
    colours = LinearSegmentedColormap.from_list("signs", ["#e8731fb0", "#80889410", "#3585d6b0"])
    axes = new_axes(height=min(5.6, 1.2 + 0.7 * len(targets)))
    axes.imshow(matrix, cmap=colours, vmin=-1, vmax=1, interpolation="none")
    axes.grid(False)
    if len(targets) <= _MOST_NAMED:
        names = [shortened(name, 15) for name in targets]
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(len(names)), names)
    if len(targets) <= _MOST_NUMBERED:
        for (row, column), value in np.ndenumerate(matrix):
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", gid=f"cell-{row}-{column}")
    return picture(axes, title, f"{caption} Blue is positive, and orange negative.")


def _curve(along: InputAxis, label: str, x: Tensor, y: Tensor) -> Any:
    axes = new_axes(ylabel=label)
    axes.plot(along.shown(x.cpu().numpy()), y.cpu().numpy())
    along.label(axes.xaxis)
    return axes


def _warps(gp: Any, features: list[InputAxis]) -> Iterator[Picture]:
    """Of a `ColumnWarp` that is the whole kernel or one of its parts: the columns that it bends most."""
    caption = "The kernel sees the input through this curve, so it changes fastest where that is steep."
    parts = gp.kernel.parts() if gp.kernel.columns is None else []
    for warp in (kernel for kernel in (gp.kernel, *parts) if isinstance(kernel, ColumnWarp)):
        warped = warp.new_inputs(warp.knots.T).T
        bends = ((warped - warp.knots).abs().amax(1) / warp.knots.diff().sum(1)).nan_to_num(0.0)
        for column in bends.argsort(descending=True)[:_MOST_WARPS].tolist():
            if bends[column] > _LEAST_BEND:
                along = features[warp.positions(len(features))[column]]
                axes = _curve(along, "warped", warp.knots[column], warped[column])
                yield picture(axes, f"Warp of {along.name}", caption)


def _noises(gp: Any, x: Tensor, features: list[InputAxis]) -> Iterator[Picture]:
    """The first output's, along the columns that change it most. The other columns are as in some training rows."""
    rows = x[:: math.ceil(len(x) / _AVERAGED_ROWS)]
    level = gp.noise_variance.flatten()[0] * gp.output_scale.flatten()[0] ** 2
    deviations = {}
    for column, values in enumerate(x.T):
        if len(values.unique()) > 2 or len(features) == 1:
            moved = rows.repeat(_POINTS, 1, 1)
            moved[..., column] = x.new_tensor(features[column].grid(_POINTS))[:, None]
            deviations[column] = (level * gp.noise(moved.flatten(0, 1))).view(_POINTS, -1).mean(1).sqrt()
    label = "noise deviation" if gp.transform is None else "noise deviation, as modelled"
    averaged = ", averaged over the other inputs" if len(features) > 1 else ""
    for column in sorted(deviations, key=lambda column: -deviations[column].log().std())[:_MOST_NOISES]:
        axes = _curve(features[column], label, x.new_tensor(features[column].grid(_POINTS)), deviations[column])
        axes.update_datalim([(0, 0)], updatex=False)
        yield picture(axes, f"Noise along {features[column].name}", f"The learnt size of the noise{averaged}.")
