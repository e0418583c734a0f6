"""Whether outputs that were trained with one kernel and one noise would each be far better off with their own."""

import math

import torch

from torchgp.data.copies import observations
from torchgp.data.dataset import Dataset
from torchgp.errors import Option
from torchgp.model.model import GPModel
from torchgp.training.run_warnings import warn_once
from torchgp.training.sample import Sample
from torchgp.training.start import trainable_of

# Each costs a training and a factorisation.
_MOST_SEPARATE_OUTPUTS = 32
# In nats. The first rules out chance, and the second a gain that is real but slight.
_LEAST_GAIN = 5.0
_LEAST_GAIN_A_ROW = 0.05
_LEAST_RATIO = 4.0


@torch.no_grad()
def need_own_models(model: GPModel, dataset: Dataset, seed: int) -> bool:
    """Each output is judged on a sample of its rows, at the shared variances and then at its own best ones.

    An output whose lengthscales are unlike the shared ones shows here too, as one with another noise.
    """
    outputs = dataset.outputs
    if len(outputs) == 1 or model.layout != "shared" or not model.noise_level.trainable:
        return False
    dataset = observations(dataset)
    gains_clearly = False
    log_noise_ratios = []
    for output in outputs[:: math.ceil(len(outputs) / _MOST_SEPARATE_OUTPUTS)]:
        targets = dataset.select([output])
        if len(targets.y.unique()) == 1:
            continue
        sample = Sample(model, targets, trainable_of(model), seed)
        best = sample.judge()
        gain = best.score - sample.judge(rescale=False).score
        gains_clearly = gains_clearly or gain > _LEAST_GAIN + _LEAST_GAIN_A_ROW * len(sample.y)
        log_noise_ratios.append((best.factors[-1] / best.factors[:-1].max()).log().item())
    if not gains_clearly or max(log_noise_ratios) - min(log_noise_ratios) < math.log(_LEAST_RATIO):
        return False
    if len(outputs) > _MOST_SEPARATE_OUTPUTS:
        message = (
            f"The outputs differ in precision, but {len(outputs):,} are too many to train apart by default, so they "
            f"share one kernel and one noise. {Option('outputs', 'independent')} gives each its own."
        )
        warn_once(model, "unlike outputs", message)
        return False
    return True
