"""`NewCategory.AVERAGE_PREDICTIONS`: a row with a new category is predicted from the known ones."""

from typing import Any

import numpy as np
import torch

from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.tables.columns import NewCategory
from torchgp.tables.typed import TypedTable, level_numbers
from torchgp.tables.value_columns import RowValues

_MOST_STAND_INS = 50


def find_new_categories(rows: TypedTable) -> dict[int, np.ndarray]:
    """For each input that has this rule, by its position, a mask of the rows whose category is new."""
    return {
        position: level_numbers(rows.x[:, position], column) < 0
        for position, column in enumerate(rows.schema.inputs)
        if column.new_category is NewCategory.AVERAGE_PREDICTIONS
    }


def average_predictions(
    posterior: Posterior, rows: TypedTable, variance: Any, known_noise_variance: np.ndarray | None, sizes: RowValues
) -> Prediction:
    """A new category is one more draw from where the k known ones came from.

    So f has the average of their means, and the average of their variances plus (1 + 1/k) that between their means.
    """
    is_new = find_new_categories(rows)
    affected = np.any(list(is_new.values()), axis=0)
    level_counts = [len(rows.schema.inputs[position].levels) for position, mask in is_new.items() if mask.any()]
    count = min(max(level_counts), _MOST_STAND_INS)
    random = np.random.default_rng(0)
    stand_ins = np.tile(rows.x[affected], (count, 1, 1))
    for position, mask in is_new.items():
        levels = np.array(rows.schema.inputs[position].levels, dtype=object)
        drawn = levels[np.resize(random.permutation(len(levels)), count)]
        stand_ins[:, mask[affected], position] = drawn[:, None]
    filled = TypedTable.of_inputs(rows.schema, rows.x.copy())
    filled.x[affected] = stand_ins[0]

    latent = posterior.latent
    whole = latent.predict(filled, variance=variance)
    known = latent.predict(TypedTable.of_inputs(rows.schema, np.concatenate(stand_ins)), variance=variance)
    means = known.mean.unflatten(0, (count, -1))
    if min(level_counts) > 1:
        between = means.var(0) * (1 + 1 / min(level_counts))
    else:  # One known category says nothing of how they differ, so the targets' own spread stands in.
        between = torch.from_numpy(np.nanvar(latent.dataset.y.cpu().numpy(), 0))
    whole.mean[affected] = means.mean(0)
    whole.variance[affected] = known.variance.unflatten(0, (count, -1)).mean(0) + between
    return posterior.predict_given(filled, whole.mean, whole.variance, known_noise_variance, **sizes)
