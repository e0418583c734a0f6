"""A mixture of posteriors. It solves nothing itself: each answer is made from those of its members."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal

import torch
from torch import Tensor

from torchgp.errors import InputError, TorchGPWarning
from torchgp.gaussian.moments import Moments
from torchgp.inputs import Data, as_noise, check_count
from torchgp.likelihoods.distribution import Normal
from torchgp.posterior import learnt, responses, stored
from torchgp.posterior.calibration import Calibration
from torchgp.posterior.joint import Joint
from torchgp.posterior.linear_functionals import require_differentiable_inputs
from torchgp.posterior.mixed import Support, mix, noise_shift, weighted_sum
from torchgp.posterior.new_rows import read_uncertain_rows
from torchgp.posterior.overview import Overview
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.records import Choice, History
from torchgp.runtime.devices import CPU, ordinary_tensors
from torchgp.runtime.progress import warn
from torchgp.runtime.randomness import Random
from torchgp.storage.container import write_container

Paths = Callable[[Data], Tensor]

_FEWEST_FEATURES = 128
_MOST_FEATURES = 1024
_FEATURES_IN_ALL = 2**17


class Mixture(Posterior):
    """One of its `members` is true, with the chances `weights`. They are mixed in y's units.

    With the members' means mₖ and variances vₖ, the mean is m = Σ wₖ mₖ, and the variance s² Σ wₖ (vₖ + (mₖ − m)²).
    s is the row's factor in the `calibration`. Quantiles, densities, samples and covariances are all those of
    m + s (Y − m), for a draw Y from the members. A mean or a quantile beyond an end of the calibration's support is
    moved to that end. So is a sample, once it is shifted and stretched to keep the variance, where that can be done.

    What describes one model is the heaviest member's: `gp`, `summary`, `report`, `log_marginal_likelihood` and so on.

    Args:
        members: Posteriors of the same rows and targets.
        weights: Positive. They are divided by their sum.
    """

    def __init__(
        self,
        members: Sequence[Posterior],
        weights: Sequence[float],
        calibration: Calibration = Calibration(),  # noqa: B008
        choice: Choice | None = None,
    ) -> None:
        if len(members) != len(weights) or not members or not all(0 < weight < math.inf for weight in weights):
            raise InputError(f"A mixture of {len(members)} member(s) needs as many positive weights, not {weights}.")
        order = sorted(range(len(members)), key=lambda place: -weights[place])
        self._members = tuple(members[place] for place in order)
        self._weights = tuple(float(weights[place]) / math.fsum(weights) for place in order)
        super().__init__(self._members[0]._state)
        calibration.check(self.dataset)
        self.calibration = calibration
        self._known_places = calibration.known_places(self.dataset.x[~self.dataset.y.isnan().all(1)])
        self._choice = choice

    # Predictions.

    def predict(self, x: Data, *, variance: Literal["exact", "fast"] = "exact", **row_values: Data) -> Prediction:
        """As `Posterior.predict`. Known noise keeps its size, whatever the calibration."""
        predictions = [member.predict(x, variance=variance, **row_values) for member in self._members]

        def measure_gap() -> float:
            return max(prediction.variance_gap for prediction in predictions)

        return self._mixed(predictions, self._factors(x), row_values.get("known_noise_variance"), measure_gap)

    def mean(self, x: Data, **row_values: Data) -> Tensor:
        means = [member.mean(x, **row_values) for member in self._members]
        return self.calibration.support.clamp(weighted_sum(self._weights, means))

    def covariance(self, x: Data) -> Tensor:
        parts = [responses.covariance(member, x) for member in self._members]
        matrix = self._mixed_covariance(parts, self._factors(x).movedim(0, -1)).variance
        return matrix.movedim((-2, -1), (0, 1))

    def joint(self, x: Data, observed: bool = False) -> Joint:
        """As `Posterior.joint`, with the mixture's means and covariances. The mixture itself is not Gaussian."""
        joints = [responses.joint(member, x) for member in self._members]
        factors = self._factors(responses.as_rows(self, x)).reshape(joints[0].mean.shape)
        mean, matrix = self._mixed_covariance([Moments(part.mean, part.covariance_matrix) for part in joints], factors)
        return Joint(self.calibration.support.clamp(mean), matrix + self.noise_covariance(x) if observed else matrix)

    def noise_covariance(self, x: Data) -> Tensor:
        matrix = weighted_sum(self._weights, [responses.noise_covariance(member, x) for member in self._members])
        return matrix * _outer(self._factors(responses.as_rows(self, x)).reshape(matrix.shape[:-1]))

    def sample(self, x: Data, count: int = 1, *, seed: int | None = None, **row_values: Data) -> Tensor:
        """As `Posterior.sample`, but always without noise: a member that models counts gives their expectation."""
        check_count("count", count, 0)
        for name, values in row_values.items():
            if values is not None:
                raise InputError(f"A mixture's samples are expectations, so they take no {name}.")

        def draw(member: Posterior, count: int, seed: int) -> Paths:
            return lambda rows: responses.sample(member, rows, count, seed)

        return _MixedPaths(self, count, seed, draw)(x)

    def sample_functions(self, count: int = 1, *, seed: int | None = None, features: int | None = None) -> Paths:
        """As `Posterior.sample_functions`. By default, more than 128 paths have fewer `features` each, down to 128.

        The cost goes with count x features x rows, the training rows included. The mean and covariance of each
        member's f are right at any number of features.
        """
        check_count("count", count)
        if features is None:
            features = max(_FEWEST_FEATURES, min(_MOST_FEATURES, _FEATURES_IN_ALL // count))

        def draw(member: Posterior, count: int, seed: int) -> Paths:
            return member.sample_functions(count, seed=seed, features=features)

        return _MixedPaths(self, count, seed, draw)

    def terms(self, x: Data) -> list[Prediction]:
        """The mixture of the members' first terms, of their second ones, and so on. One that a member lacks is 0."""
        by_member = [member.terms(x) for member in self._members]
        count = max(map(len, by_member))
        zeros = torch.zeros_like(by_member[0][0].mean)
        absent = Prediction.without_noise(zeros, zeros)
        padded = [[*terms[:-1], *[absent] * (count - len(terms)), terms[-1]] for terms in by_member]
        factors = self._factors(x)
        return [self._mixed_moments(term, factors) for term in zip(*padded, strict=True)]

    def gradient(self, x: Data) -> Prediction:
        """The posterior of ∂f/∂x, rows x features, in y's units. Its mean is the slope of `mean`.

        A rough member's samples have no derivative. Its variance, like that of one with a transform, is that of their
        slope over 0.05 of the column's deviation on either side.
        """
        require_differentiable_inputs(self._state)
        parts = [Prediction.without_noise(*responses.gradient(member, x)) for member in self._members]
        return self._mixed_moments(parts, self._factors(x)[:, None])

    def weight_function(self, x: Data) -> Tensor:
        return weighted_sum(self._weights, [member.weight_function(x) for member in self._members])

    def _factors(self, x: Data) -> Tensor:
        """On the deviations at these rows, in the shape of a result."""
        return self._factors_at(read_uncertain_rows(self._state, x).x)

    def _factors_at(self, rows: Tensor) -> Tensor:
        factors = self.calibration.factors(rows, self._known_places)
        return self._state.shaped(factors.expand(-1, len(self.dataset.outputs)))

    def _mixed(
        self,
        predictions: Sequence[Prediction],
        factors: Tensor,
        known_variance: Data,
        measure_gap: Callable[[], float] | None = None,
    ) -> Prediction:
        known = None
        if known_variance is not None:
            known = self._state.shaped(as_noise(known_variance, len(factors), factors.device)[:, None])
        parts = [prediction.distribution for prediction in predictions]
        return Prediction.of(mix(parts, self._weights, factors, self.calibration.support, known), measure_gap)

    def _mixed_moments(self, predictions: Sequence[Prediction], factors: Tensor) -> Prediction:
        """Of a quantity that is never observed, and so is not held to the support."""
        return Prediction.of(mix([prediction.distribution for prediction in predictions], self._weights, factors))

    def _mixed_covariance(self, parts: Sequence[Moments], factors: Tensor) -> Moments:
        """From each member's means (..., s) and covariances (..., s, s)."""
        mean = weighted_sum(self._weights, [part.mean for part in parts])
        matrix = weighted_sum(self._weights, [part.variance + _outer(part.mean - mean) for part in parts])
        return Moments(mean, matrix * _outer(factors))

    # At the training rows.

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        return self._at_training_rows([member.leave_one_out() for member in self._members])

    @torch.no_grad()
    def impute(self) -> Prediction:
        return self._at_training_rows([member.impute() for member in self._members])

    def _at_training_rows(self, predictions: Sequence[Prediction]) -> Prediction:
        known = self.dataset.known_noise_variance
        # A row with a target lies among the training rows. One without may be in any situation.
        lacks_target = self.dataset.y.isnan().all(1)
        factors = self._factors_at(self.dataset.x[~lacks_target][:1]).expand_as(predictions[0].mean).clone()
        if lacks_target.any():
            factors[lacks_target] = self._factors_at(self.dataset.x[lacks_target])
        return self._mixed(predictions, factors, None if known is None else known.nan_to_num(0.0, 0.0))

    def degrees_of_freedom(self) -> Tensor:
        return weighted_sum(self._weights, [member.degrees_of_freedom() for member in self._members])

    # Other posteriors, and files.

    @ordinary_tensors()
    def update(self, x: Data, y: Data, **row_values: Data) -> Posterior:
        """Each member is given these rows too, and keeps its weight.

        One that cannot take them, as a model of counts cannot take 2.5, is left out with a warning.
        """
        updated: dict[int, Posterior] = {}
        refusals = []
        for place, member in enumerate(self._members):
            quietly = warnings.catch_warnings(action="ignore", category=TorchGPWarning)
            with quietly if updated else contextlib.nullcontext():  # The first has said what there is to say of x.
                try:
                    updated[place] = member.update(x, y, **row_values)
                except InputError as refusal:
                    refusals.append(refusal)
        if not updated:
            raise refusals[0]
        members = list(updated.values())
        weights = [self._weights[place] for place in updated]
        if refusals:
            lost = 1 - sum(weights)
            warn(f"Members with {lost:.0%} of the weight cannot take these rows, and are left out. {refusals[0]}")
        return Mixture(members, weights, self.calibration.including(members[0].dataset.y), self._choice)

    def with_members(self, members: Sequence[Posterior]) -> Posterior:
        return Mixture(members, self._weights, self.calibration.including(members[0].dataset.y))

    @property
    def latent(self) -> Posterior:
        """This posterior, unless a member has a transform or a link. It is then the heaviest one's `latent`."""
        is_linear = all(member._state.likelihood.linear for member in self._members)
        return self if is_linear else self._members[0].latent

    def output(self, number: int) -> Posterior:
        members = [member.output(number) for member in self._members]
        (place,) = self.dataset.places([number])
        return Mixture(members, self._weights, self.calibration.only(place), self._choice)

    def save(self, path: str | PathLike[str], *, factor: bool = False) -> None:
        """The file is that of the heaviest member, with the others and the mixing beside it."""
        with self._state.on_solving_ranks():
            if self._state.settings.ranks.rank != 0:
                return
            (description, tensors), *others = (stored.described(member._state, factor) for member in self._members)
            for number, (_, member_tensors) in enumerate(others, 1):
                tensors |= {f"member.{number}.{name}": tensor for name, tensor in member_tensors.items()}
            description["mixture"] = {
                "weights": list(self._weights),
                "calibration": self.calibration.spec(),
                "members": [member_description for member_description, _ in others],
                "choice": self._choice and self._choice.to_json(),
            }
            write_container(path, description, tensors)

    def release_factors(self) -> None:
        for member in self._members:
            member.release_factors()

    # What it is.

    @property
    def members(self) -> tuple[Posterior, ...]:
        return self._members

    @property
    def weights(self) -> Tensor:
        return torch.tensor(self._weights, dtype=torch.float64, device=CPU)

    @property
    def spec(self) -> dict[str, Any]:
        """The keys of a config: those of `gp`, and under `mixture` the other models, the weights and the calibration.

        A member whose outputs are independent has a model for each. `sizes` says how many each member has.
        """
        states = [member._state for member in self._members]
        return super().spec | {"mixture": learnt.mixture_spec(states, list(self._weights), self.calibration)}

    @property
    def histories(self) -> tuple[History, ...]:
        return tuple(replace(history, choice=self._choice) for history in super().histories)

    @property
    def choice(self) -> Choice | None:
        return self._choice

    @property
    def overview(self) -> Overview:
        return replace(super().overview, approximate=any(member.overview.approximate for member in self._members))

    def __repr__(self) -> str:
        parts = (f"{weight:.2f} * {member!r}" for weight, member in zip(self._weights, self._members, strict=True))
        return f"Mixture({' + '.join(parts)})"


class _MixedPaths:
    """Samples as a function of the rows. Each is one member's, drawn by `draw(member, count, seed)`."""

    def __init__(
        self, mixture: Mixture, count: int, seed: int | None, draw: Callable[[Posterior, int, int], Paths]
    ) -> None:
        self._mixture = mixture
        random = Random(mixture._state.seed(seed), CPU).host
        owners = torch.from_numpy(random.choice(len(mixture.members), count, p=mixture.weights.numpy()))
        self._places = owners.argsort(stable=True).argsort()
        self._paths = {}
        for place, member in enumerate(mixture.members):
            size = int((owners == place).sum())
            if size:
                self._paths[place] = draw(member, size, int(random.integers(2**52)))

    def __call__(self, x: Data) -> Tensor:
        mixture = self._mixture
        parts = [self._distribution(member, x) for member in mixture.members]
        mixed = mix(parts, mixture._weights, mixture._factors(x), mixture.calibration.support)
        by_member = [paths(x) + noise_shift(parts[place]) for place, paths in self._paths.items()]
        draws = torch.cat([mixed.mean[None][:0], *by_member])
        return mixed.calibrated(draws[self._places.to(draws.device)])

    def _distribution(self, member: Posterior, x: Data) -> Normal:
        """Without its costly variances, where neither a response nor an end of the support needs them."""
        if not member._state.likelihood.linear or self._mixture.calibration.support != Support():
            return member.predict(x).distribution
        mean = member.mean(x)
        return Normal(mean, torch.zeros_like(mean), torch.zeros_like(mean))


def _outer(values: Tensor) -> Tensor:
    return values[..., :, None] * values[..., None, :]
