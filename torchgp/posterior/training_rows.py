"""What a posterior does with its training rows: leave each out, fill their gaps, and add to them."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgp.data.copies import each_once, merged_copies
from torchgp.data.dataset import Dataset
from torchgp.data.row_values import SAMPLE_WEIGHT, Observed
from torchgp.data.safeguards import refuse_marks
from torchgp.errors import InputError
from torchgp.gaussian.moments import Moments
from torchgp.inference.infer import as_trained, infer, infer_with_more_rows
from torchgp.inference.linearisation import at_fitted_values
from torchgp.inference.reading import read_encoded
from torchgp.inputs import in_order
from torchgp.likelihoods.distribution import Normal
from torchgp.posterior.new_rows import read_uncertain_rows
from torchgp.posterior.state import PosteriorState
from torchgp.runtime.memory import chunks
from torchgp.runtime.progress import warn


def without_copies(state: PosteriorState) -> tuple[PosteriorState, Tensor | slice]:
    """The same posterior, solved anew with each observation in one row if need be; and each old row's place in it."""
    once = each_once(state.dataset)
    if once is None:
        return state, slice(None)
    groups = []
    for old in state.groups:
        model = state.models[0 if len(state.models) == 1 else state.dataset.places(old.outputs)[0]]
        # One of several correlated outputs draws on them all.
        is_part = old.outputs != old.dataset.outputs
        dataset = merged_copies(old.dataset) if is_part else once.dataset.columns(old.outputs)
        solved = infer(model, dataset, as_trained(state.settings, old), 1 / len(state.groups))
        solved = [group.only(*old.outputs) for group in solved] if is_part else solved
        groups += [group.inflated(old.latent.inflation) for group in solved]
    return replace(state, dataset=once.dataset, groups=groups), once.places


def each_left_out(state: PosteriorState) -> Normal:
    dataset = state.dataset
    once, places = without_copies(state)
    packed = once.surviving_oom(lambda: once.join(group.leave_one_out(once.dataset).packed() for group in once.groups))
    row_data = {name: values for name, values in dataset.row_data.items() if name != SAMPLE_WEIGHT}
    return state.distribution(Moments.unpack(packed[places]), dataset.x, dataset.known_noise_variance, row_data)


def with_gaps_filled(state: PosteriorState) -> Normal:
    dataset = state.dataset
    likelihood = state.likelihood
    of_model = state.models[0].likelihood
    if of_model.variational(dataset) is not None:
        cause = "With censored rows" if of_model.conjugate else f"Under {of_model.label}"
        raise InputError(f"{cause}, use predict at the rows with gaps.")
    rows = dataset.y.isnan().any(1).nonzero()[:, 0]

    def at_gaps() -> Moments:
        spans = chunks(len(rows), 32 * len(dataset.outputs), state.device)
        parts = [state.join(group.at_gaps(dataset, rows[span]).packed() for group in state.groups) for span in spans]
        return Moments.unpack(torch.cat(parts))

    given = state.shaped(likelihood.latent_targets(dataset))
    is_gap = given.isnan()
    gaps = state.surviving_oom(at_gaps)
    mean = given.index_copy(0, rows, gaps.mean).where(is_gap, given)
    f = Moments(mean, torch.zeros_like(given).index_copy(0, rows, gaps.variance))
    predicted = state.distribution(f, dataset.x, dataset.known_noise_variance)
    variance = predicted.observed.clamp(min=0).where(is_gap, 0.0)
    return replace(predicted, variance=variance, observed=variance)


def updated(state: PosteriorState, observed: Observed) -> PosteriorState:
    """`Posterior.update`."""
    encoding = state.models[0].encoding
    state = state.with_encoding(encoding and encoding.reaching(observed.x))
    dataset = _with_more_rows(state, observed)
    groups = infer_with_more_rows(state.groups, dataset, state.settings)
    dataset, groups = at_fitted_values(dataset, groups, state.settings)
    return replace(state, dataset=dataset, groups=groups)


def _with_more_rows(state: PosteriorState, observed: Observed) -> Dataset:
    """The training rows and then these, once they are checked."""
    state.require_whole("An update")
    model = state.models[0]
    observed = observed._replace(y=in_order(observed.y, state.dataset.target_names, "y"))
    rows, added_variance = read_uncertain_rows(state, observed.x)
    more = read_encoded(model, observed, rows, state.dataset.names, state.device).detached()
    more.warn_of_dropped_rows()
    if added_variance is not None and added_variance.any():
        more = _discounted(state, more, added_variance.to(state.device).reshape(more.y.shape))
    dataset = state.dataset.followed_by(more)
    measurements = None if state.likelihood.discrete else observed.y
    refuse_marks(observed.x, measurements, dataset, model.encoding, len(state.dataset.x))
    state.likelihood.check(more, model.noise_level)
    return dataset


@torch.no_grad()
def _discounted(state: PosteriorState, more: Dataset, added_variance: Tensor) -> Dataset:
    """With the weights at which a row's noise includes its `added_variance`, (m, T).

    A row with a gap or a new label is put among typical rows, and would else pass for a precise measurement of them.
    """
    model = state.models[0]
    is_uncertain = added_variance > 0
    found = f"{int(is_uncertain.any(1).sum()):,} row(s) have missing or new inputs, which were taken as typical ones"
    if SAMPLE_WEIGHT not in model.likelihood.row_values or model.noise_correlation is not None:
        warn(f"{found}. This model cannot allow for that, so it leaves them out. Fit it again to learn from them.")
        return replace(more, y=more.y.masked_fill(is_uncertain.any(1, keepdim=True), torch.nan))
    warn(f"{found}, so they count for less. Fit again to learn a new label.")
    if model.likelihood.discrete:
        noise = 1 / (1 + more.y.nan_to_num())  # About the variance of a count's logarithm.
    else:
        noise = state.noise_variance(more.x).reshape(len(more.x), -1)
    if more.known_noise_variance is not None and state.likelihood.linear:
        noise = noise + more.known_noise_variance.nan_to_num()[:, None]
    weights = (noise / (noise + added_variance)).where(is_uncertain, 1.0).amin(1)
    if more.sample_weight is not None:
        weights = weights * more.sample_weight
    return more.with_row_data({SAMPLE_WEIGHT: weights})
