"""What weights and copies of a row mean to `fit`.

Anywhere else a weight of k is the row given k times. So it is here, for counts and classes, and where the noise is
fixed. But a noise that trains would shrink without bound around either. There a row is one observation of the noise,
however heavy it is and however often it stands, and its weight says only how precise it is beside the others:

- Copies that have weights add them up, so a weight of 2 is still the row given twice with a weight of 1.
- Copies in a table without weights are taken for an accident, such as a join, and count once.
- Rows that chance can make equal are no copies: see `ties`.
"""

from torchgp.data.copies import merged_copies
from torchgp.data.dataset import Dataset
from torchgp.data.row_values import SAMPLE_WEIGHT
from torchgp.likelihoods.censored import censored_rows
from torchgp.likelihoods.sites import weights_of
from torchgp.model.model import GPModel
from torchgp.training.ties import weigh_copies


def weighted(model: GPModel, dataset: Dataset) -> Dataset:
    """The rows to fit and to keep. If the noise trains, the measured observations' weights get a mean of 1."""
    marked = weigh_copies(model, dataset)
    if not model.noise_level.trainable:
        return marked
    if dataset.sample_weight is None:
        model.weight_unit = None
        return marked
    once = merged_copies(marked)
    measured = ~once.y.isnan() & ~censored_rows(once)
    mean = weights_of(once)[:, None].expand_as(once.y)[measured].mean().nan_to_num(1.0).item()
    model.weight_unit = (model.weight_unit or 1.0) * mean
    return marked.with_row_data({SAMPLE_WEIGHT: dataset.sample_weight / mean})
