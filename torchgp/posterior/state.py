"""What a posterior is made of, and how the answers of its groups of outputs become one."""

import secrets
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeVar

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset, thinned
from torchgp.data.encoding import TableEncoder
from torchgp.data.row_values import RowData
from torchgp.errors import InputError
from torchgp.gaussian.latent import NO_INFLATION
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.settings import SolveSettings
from torchgp.kernels.formula import checks_rows
from torchgp.likelihoods.base import Likelihood
from torchgp.likelihoods.distribution import Normal
from torchgp.likelihoods.gaussian import GAUSSIAN
from torchgp.model.model import GPModel
from torchgp.operators.functionals import Functionals
from torchgp.operators.fused.choice import in_pieces
from torchgp.outputs.base import GroupPosterior
from torchgp.parameters import snapshot
from torchgp.posterior.streaming import stream
from torchgp.records import History
from torchgp.runtime.autograd import is_followed, recomputed
from torchgp.runtime.memory import chunks, surviving_oom
from torchgp.runtime.ranks import ALONE, Ranks

# A chunk gets a tenth of the budget, and autograd holds about ten numbers for each of the forward pass's.
GRAPH_COPIES = 8
_SAMPLED_ROWS = 64
Result = TypeVar("Result")


@dataclass(frozen=True)
class PosteriorState:
    """There is one model and one history for all outputs, or one for each. All are private copies.

    A result has a last dimension for the outputs, in the order of y's columns, unless y was a vector.
    """

    models: list[GPModel]
    dataset: Dataset
    groups: list[GroupPosterior]
    settings: SolveSettings
    histories: tuple[History, ...] = ()
    shows_f: bool = False
    """Whether results are of f, although the models are of counts."""
    tames: bool = True
    """Whether wild means are prevented. A model file from before format 3 answers as it did."""
    likelihood: Likelihood = field(init=False)
    """For results, so with each output's own hyperparameters along the last dimension."""

    @torch.no_grad()
    def __post_init__(self) -> None:
        # Not on first use, which may be inside a transform of `torch.func`, where no module can be copied.
        plain = GAUSSIAN if self.shows_f else self._likelihood_of_outputs()
        likelihood = plain.tamed(self.dataset.y, self.dataset.row_data) if self.tames else plain
        object.__setattr__(self, "likelihood", likelihood)

    def _likelihood_of_outputs(self) -> Likelihood:
        if not self.dataset.flat and len(self.models) == 1:
            return self.groups[0].model.likelihood
        first, *others = (group.model.likelihood.of_output(group.outputs[0]) for group in self.groups)
        return first.beside(others) if others else first

    @cached_property
    @torch.no_grad()
    def is_tamed(self) -> bool:
        """Whether means are held back far from the data, where a row has only the prior and the fitted trend."""
        if self.likelihood.linear:
            return False
        x = thinned(self.dataset.x, _SAMPLED_ROWS)
        trend = Moments.unpack(self.join(group.trend_marginals(x).packed() for group in self.groups))
        f = Moments(trend.mean, trend.variance + self.join(group.prior_variances() for group in self.groups))
        noise_variance = self.noise_variance(x)
        plain = self._likelihood_of_outputs().distribution(f, noise_variance, None)
        return not torch.equal(
            self.likelihood.distribution(f, noise_variance, None).moments().mean, plain.moments().mean
        )

    def require_whole(self, job: str) -> None:
        if self.shows_f:
            raise InputError(f"{job} involves the counts. Use the posterior that this latent one is from.")

    def require_linear(self, job: str) -> Self:
        if self.likelihood.linear:
            return self
        advice = "Ask posterior.latent for it."
        if self.likelihood.discrete:
            raise InputError(f"Under a link, {job} exists for f alone. {advice}")
        raise InputError(f"Under a transform g, {job} exists for g(y) alone. {advice}")

    @property
    def device(self) -> torch.device:
        return self.dataset.x.device

    @cached_property
    def output_scales(self) -> Tensor:
        """The models' own, as a result."""
        outputs = self.dataset.outputs
        if len(self.models) == 1:
            scales = self.models[0].scales(outputs)
        else:
            scales = torch.cat([model.scales([output]) for model, output in zip(self.models, outputs, strict=True)])
        return self.shaped(scales.detach())

    @cached_property
    def kernel_checks_rows(self) -> bool:
        return checks_rows(self.models[0].kernel)

    def with_encoding(self, encoding: TableEncoder | None) -> "PosteriorState":
        """The same posterior, which reads its rows in another way. With None it takes the kernel's features."""
        if encoding is self.models[0].encoding:
            return self
        models = [snapshot(model) for model in self.models]
        for model in models:
            model.encoding = encoding
        return replace(self, models=models)

    def of_f(self) -> "PosteriorState":
        """The Gaussian posterior under a transform or a link. It shares the solves."""
        dataset = self.likelihood.latent_dataset(self.dataset)
        if self.likelihood.discrete:
            return replace(self, dataset=dataset, shows_f=True)
        models = [model.latent_model() for model in self.models]
        return PosteriorState(models, dataset, [group.in_latent_units() for group in self.groups], self.settings)

    def of_output(self, output: int) -> "PosteriorState":
        if output not in self.dataset.outputs:
            raise InputError(f"There is no output {output!r}; they are {self.dataset.outputs}.")
        (place,) = self.dataset.places([output])
        group = next(group for group in self.groups if output in group.outputs).only(output)
        dataset = replace(self.dataset.columns([output]), flat=True, target_names=None)
        kept = slice(place, place + 1) if len(self.models) > 1 else slice(None)
        return replace(self, models=self.models[kept], dataset=dataset, groups=[group], histories=self.histories[kept])

    # Joining the groups' answers.

    @cached_property
    def order(self) -> list[int]:
        """Where each column of y stands among the groups' outputs."""
        outputs = [output for group in self.groups for output in group.outputs]
        return sorted(range(len(outputs)), key=outputs.__getitem__)

    def shaped(self, values: Tensor) -> Tensor:
        """From a last dimension for y's columns to a result."""
        return values[..., 0] if self.dataset.flat else values

    def join(self, answers: Iterable[Tensor]) -> Tensor:
        """From an answer of each group, whose last dimension is its outputs, to a result."""
        first, *others = answers
        return self.shaped(torch.cat([first, *others], -1)[..., self.order] if others else first)

    def mean(self, x: Tensor) -> Tensor:
        """Of f, at rows on the model's device."""
        return self.join(group.mean(x) for group in self.groups)

    def marginals(self, x: Tensor, smooth: bool = False, fast: bool = False) -> Tensor:
        """The packed `Moments` of f, at rows on the model's device."""
        functionals = Functionals(x, smooth=smooth)
        answers = []
        for group in self.groups:
            answers.append(group.marginals(functionals, fast).packed())
        return self.join(answers)

    def noise_variance(self, x: Tensor) -> Tensor:
        return self.join(group.noise_variance(x) for group in self.groups)

    def distribution(
        self, f: Moments, x: Tensor, known_variance: Tensor | None, row_data: RowData | None = None
    ) -> Normal:
        """Of y, at rows `x` that have this known noise (m,), and these values."""
        noise_variance = self.noise_variance(x)
        distribution = self.likelihood.distribution(f, noise_variance, known_variance, row_data)
        if self.likelihood.linear or all(group.latent.inflation == NO_INFLATION for group in self.groups):
            return distribution
        # What allows for uncertain hyperparameters widens the intervals, and must not move the mean.
        inflations = [f.mean.new_tensor([group.latent.inflation] * len(group.outputs)).T for group in self.groups]
        signal, noise = self.join(inflations).square().clamp(min=1)  # A noise that was narrowed is the truer one.
        narrower = Moments(f.mean, f.variance / signal)
        return distribution.with_mean_of(
            self.likelihood.distribution(narrower, noise_variance / noise, known_variance, row_data)
        )

    # Memory and ranks.

    @cached_property
    def budget(self) -> int:
        return sum(group.latent.system.budget for group in self.groups)

    @cached_property
    def solving_ranks(self) -> Ranks:
        """The ranks that take part in a solve."""
        return self.settings.ranks if any(group.latent.solver.collective for group in self.groups) else ALONE

    def on_all_ranks(self) -> AbstractContextManager[None]:
        """Around a whole call: a rank that failed alone anywhere in it would join the others' sums one call late."""
        return self.settings.ranks.together(self.device)

    def on_solving_ranks(self) -> AbstractContextManager[None]:
        return self.solving_ranks.together(self.device)

    def surviving_oom(self, work: Callable[[], Result]) -> Result:
        return surviving_oom(self.device, work, self.budget, self.solving_ranks)

    def seed(self, given: int | None) -> int:
        """Ranks that solve together must draw the same numbers."""
        return int(self.solving_ranks.least(secrets.randbits(52), self.device)) if given is None else given

    def map_rows(
        self, function: Callable[[Tensor], Tensor], x: Tensor, divide: bool = False, per_row: int = 1, more: int = 0
    ) -> Tensor:
        """A function from rows to rows, in bounded memory, with or without autograd. Ranks may `divide` the rows.

        For autograd's sake, it says how many functionals it takes `per_row`, and how many `more` numbers.
        """
        ranks = self.settings.ranks if divide else self.solving_ranks
        streaming = self.device, self.budget, ranks, divide, self.settings.progress
        width = per_row * sum(group.width for group in self.groups) + more
        if not is_followed(x):
            with in_pieces(len(x) * width):
                return stream(function, x, *streaming)

        def on_span(rows: Tensor) -> tuple[Tensor]:
            if rows.requires_grad and torch.is_grad_enabled():
                return (function(rows.to(self.device)).to(rows.device),)
            return (stream(function, rows, *streaming),)

        def graph_spans() -> list[slice]:
            return chunks(len(x), GRAPH_COPIES * width, self.device, self.budget)

        return recomputed(on_span, x, self.surviving_oom, graph_spans)[0]
