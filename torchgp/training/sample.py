"""A few hundred rows on which a setting is judged quickly, at its own best noise and amplitudes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.gaussian.problem import GaussianProblem
from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels.abilities import HasTerms, can, features
from torchgp.kernels.formula import Formula, spread
from torchgp.kernels.starting import amplitudes
from torchgp.model.model import GPModel
from torchgp.operators.jitter import JITTERS
from torchgp.parameters import hyperparameters_of
from torchgp.runtime.blas import lift
from torchgp.runtime.cholesky import inverse_from_root, try_cholesky
from torchgp.runtime.randomness import Random
from torchgp.training.start import trainable_of

SAMPLE_ROWS = 256
_MOST_OUTPUTS = 8
_ITERATIONS = 12
_MOST_RATIO = 1e4
_COUPLING = 0.85
_NOISE_SHARE = 0.1
_LEAST_NOISE_SHARE = 1e-3
_TREND_ROWS = 8192


class Design(NamedTuple):
    """A sample has some `scattered` rows, for long ranges. The rest are `clusters`, which keep the fine structure."""

    scattered: int
    clusters: int


WIDE = Design(scattered=SAMPLE_ROWS // 4, clusters=6)
CLOSE = Design(scattered=0, clusters=2)


def sample_rows(x: Tensor, seed: int, design: Design) -> Tensor:
    order = Random(seed, x.device).subset(len(x), SAMPLE_ROWS)
    if len(x) <= SAMPLE_ROWS or not x.is_floating_point():
        return order.sort().values
    size = (SAMPLE_ROWS - design.scattered) // design.clusters
    points = x / spread(x)
    taken = torch.zeros_like(x[:, 0], dtype=torch.bool)
    taken[order[: design.scattered]] = True
    for centre in order[: design.clusters]:
        # Rounded, so that rows on a grid tie in any units.
        distances = (points - points[centre]).norm(dim=1).float().masked_fill_(taken, math.inf)
        nearest = distances.topk(min(len(points), 1024 * size), largest=False).indices.sort().values
        distances, places = distances[nearest].sort(stable=True)
        # A cluster of nothing but near-replicates would tell of no range, so at most four rows lie at one distance.
        spare = torch.nn.functional.pad(distances[4:] == distances[:-4], (4, 0))
        taken[nearest[places[~spare][:size]]] = True
    return taken.nonzero()[:, 0]


class Judgement(NamedTuple):
    """The log likelihood of the sample, with any prior, once each term and the noise are multiplied by `factors`.

    `errors` are A⁻¹ y, which is nearly in proportion to the errors of leaving each row out.
    """

    score: float
    factors: Tensor
    errors: Tensor


class _Balance(NamedTuple):
    """Each variance's `imbalance`, log (αᵀ K α / tr(A⁻¹ K)), and about how fast it falls with each log variance."""

    imbalances: Tensor
    slopes: Tensor

    def ratios(self, free: Tensor, coupling: float) -> Tensor:
        """What to multiply the variances by. A `coupling` of 0 is MacKay's fixed point, and 1 is Newton's step."""
        identity = torch.ones_like(self.imbalances).diag()
        slopes = identity.lerp(self.slopes, coupling).where(free & free[:, None], identity)
        steps = torch.linalg.solve_ex(slopes, self.imbalances).result
        return steps.exp().nan_to_num(1.0).clamp(1 / _MOST_RATIO, _MOST_RATIO)


class _Noise(NamedTuple):
    """Each sampled input's noise is level · portions + offsets.

    Its replicates' `scatter` about their mean, with so many degrees of `freedom`, tells of the level alone.
    """

    portions: Tensor
    offsets: Tensor
    scatter: float = 0.0
    freedom: float = 0.0


def _sampled_noise(problem: GaussianProblem, rows: Tensor) -> _Noise:
    noise = problem.noise
    unique = problem.unique
    shape = noise.shape(unique.x[rows])
    weights = torch.ones_like(problem.y[:, 0]) if noise.multipliers is None else 1 / noise.multipliers
    portions = shape / unique.summed(weights)[rows]
    if not noise.proportional:
        return _Noise(portions, (unique.noise[rows] - portions * noise.level).clamp(min=0))
    offsets = torch.zeros_like(portions)
    if problem.replicates is None or not noise.depends_on_x_alone:
        return _Noise(portions, offsets)
    squares = problem.replicates.squares[rows] / problem.scales.square() / shape[:, None]
    freedom = (problem.replicates.counts[rows] - 1).sum().item()
    return _Noise(portions, offsets, squares[:, :_MOST_OUTPUTS].sum().item(), freedom)


class Sample:
    """The kernel's terms on the sample. Those with `free` amplitudes are rescaled for each judgement, as is the noise.

    Terms in `trends` are too large for one matrix. They are fitted out of the targets, by least squares on more rows.
    A judgement starts near the noise of the best one so far, and takes damped Newton's steps. A `plain` one takes
    MacKay's, from a fixed start, as those of an old checkpoint's search did.

    Attributes:
        rows: The sample's, in the dataset.
        share: Of the unique inputs, those that are sampled.
        owned: Each term's hyperparameters.
        scaled: For each term and then the noise, the hyperparameters that a factor goes on, each with its power.
    """

    def __init__(
        self,
        model: GPModel,
        dataset: Dataset,
        free: Sequence[Hyperparameter],
        seed: int,
        trends: Sequence[Formula] = (),
        design: Design = WIDE,
        plain: bool = False,
    ) -> None:
        problem = model.problem(dataset)
        x = rows_of_terms(model.kernel, problem.unique.x)
        y = (problem.right_hand_side()[:, : problem.columns] / problem.scales)[:, :_MOST_OUTPUTS]
        rows = sample_rows(problem.unique.x, seed, design)
        self.model = model
        self.coupling = 0.0 if plain else _COUPLING
        self.noise_share = _NOISE_SHARE
        self.best_score = -math.inf
        self.rows = rows if problem.replicates is None else problem.replicates.first_rows[rows]
        self.share = len(rows) / len(y)
        self.x = x[rows]
        self.y = y[rows]
        if trends:
            fitted = torch.cat([rows, Random(seed, x.device).subset(len(y), _TREND_ROWS)]).unique()
            basis = torch.linalg.qr(torch.cat([features(term, x[fitted]) for term in trends], 1)).Q
            y = y[fitted] - basis @ (basis.T @ y[fitted])
            self.y = y[torch.searchsorted(fitted, rows)]
        self.noise = _sampled_noise(problem, rows)
        scatter_variance = self.noise.scatter / (y.shape[1] * (self.noise.freedom + len(rows)))
        self.variance = (y.square().mean().item() or 1.0) + scatter_variance

        self.terms = [term for term in summands(model.kernel) if term not in trends]
        self.owned = [set(hyperparameters_of(term).values()) for term in self.terms]
        powers = [*map(amplitudes, self.terms), [(model.noise_level, 1.0)]]
        self.scaled = [pairs if pairs and all(parameter in free for parameter, _ in pairs) else [] for pairs in powers]
        self.free = self.y.new_tensor([bool(pairs) for pairs in self.scaled], dtype=torch.bool)
        self.with_priors = [parameter for parameter in trainable_of(model) if parameter.prior is not None]
        self.matrices = self.y.new_empty(len(self.terms), len(rows), len(rows))
        self.refresh()

    def refresh(self, moved: Hyperparameter | None = None) -> None:
        """Form the terms again: all, or those that depend on one hyperparameter."""
        for place, term in enumerate(self.terms):
            if moved is None or moved in self.owned[place]:
                self.matrices[place] = lift(term.dense(self.x, self.x))

    def reaches_neighbours(self, lengthscale: Hyperparameter) -> bool:
        """Whether a typical row still has a correlation of a half with some other input, in a term that has it."""
        for matrix in (self.matrices[place] for place, owned in enumerate(self.owned) if lengthscale in owned):
            std = matrix.diagonal().sqrt().clamp(min=1e-150)
            correlations = matrix / std / std[:, None]
            if correlations.masked_fill_(correlations > 1 - 1e-14, 0).amax(1).median() > 0.5:
                return True
        return False

    def _term_variances(self) -> Tensor:
        return self.matrices.diagonal(dim1=1, dim2=2).mean(1).clamp(min=1e-300)

    def judge(self, rescale: bool = True) -> Judgement:
        """At the best factors, each variance v has αᵀ K α = tr(A⁻¹ K), for its own part K of A."""
        level = self.model.noise_variance
        sizes = torch.cat([self._term_variances(), level[None].clamp(min=1e-300)])
        first_shares = [1 / max(1, len(self.terms))] * len(self.terms) + [self.noise_share]
        free = self.free & rescale
        units = self.variance / sizes
        factors = (sizes.new_tensor(first_shares) * units).where(free, 1.0)
        best = Judgement(-math.inf, factors, self.y)
        coupling = self.coupling
        for _ in range(_ITERATIONS):
            judgement, root = self._judge_at(factors, level)
            gain = judgement.score - best.score
            if gain > 0:
                best = judgement
                if gain <= 0.05 + 1e-3 * len(self.y) or not free.any():
                    break
                balance = self._balance(best, root, level)
            elif coupling and best.score > -math.inf:  # It overshot.
                coupling = 0.0
            else:
                break
            factors = (best.factors * balance.ratios(free, coupling)).clamp(1e-8 * units, 1e4 * units).where(free, 1.0)
        if self.coupling and best.score > self.best_score:
            self.best_score = best.score
            self.noise_share = min(_NOISE_SHARE, max(_LEAST_NOISE_SHARE, 2 * (best.factors[-1] / units[-1]).item()))
        log_prior = sum(parameter.prior.log_prob(parameter.value).sum().item() for parameter in self.with_priors)
        return best._replace(score=best.score + self.share * log_prior)

    def _judge_at(self, factors: Tensor, level: Tensor) -> tuple[Judgement, Tensor]:
        """And A's Cholesky factor. Where there is none, the score is −∞."""
        noise = self.noise
        outputs = self.y.shape[1]
        matrix = (factors[:-1] @ self.matrices.flatten(1)).view(len(self.y), -1)
        matrix.diagonal().mul_(1 + JITTERS[1]).add_(factors[-1] * level * noise.portions + noise.offsets)
        root, failed = try_cholesky(matrix)
        if failed:
            return Judgement(-math.inf, factors, self.y), root
        weights = torch.cholesky_solve(self.y, root)
        score = -((weights * self.y).sum() / 2 + outputs * root.diagonal().log().sum()).item()
        if noise.freedom:
            scatter_level = (factors[-1] * level).item()
            score -= (noise.scatter / scatter_level + outputs * noise.freedom * math.log(scatter_level)) / 2
        return Judgement(score, factors, weights), root

    def _balance(self, judgement: Judgement, root: Tensor, level: Tensor) -> _Balance:
        noise = self.noise
        weights = judgement.errors
        variances = torch.cat([judgement.factors[:-1], judgement.factors[-1:] * level])
        inverse = inverse_from_root(root)
        parts = torch.cat([self.matrices @ weights, noise.portions[None, :, None] * weights])
        fits = (parts * weights).sum((1, 2))
        traces = torch.cat([self.matrices.flatten(1) @ inverse.flatten(), noise.portions[None] @ inverse.diagonal()])
        overlaps = parts.flatten(1) @ (inverse @ parts).flatten(1).T * variances
        if noise.freedom:
            fits[-1] += noise.scatter / variances[-1] ** 2
            overlaps[-1, -1] += noise.scatter / variances[-1] ** 2
            traces[-1] += noise.freedom / variances[-1]
        imbalances = (fits / (self.y.shape[1] * traces)).nan_to_num(1.0).clamp(1 / _MOST_RATIO, _MOST_RATIO).log()
        return _Balance(imbalances, (overlaps / fits[:, None]).nan_to_num(0.0, 0.0, 0.0))

    def rescale(self, factors: Tensor) -> None:
        """Take a judgement's factors. No term starts far below the noise, where it would get no gradient."""
        level = factors[-1] * self.model.noise_variance
        typical_noise = (level * self.noise.portions.median() + self.noise.offsets.median()).item()
        least = 0.03 * typical_noise / self._term_variances()
        for pairs, factor in zip(self.scaled, [*factors[:-1].maximum(least), factors[-1]], strict=True):
            for parameter, power in pairs:
                parameter.restart(parameter.value * factor**power)


def summands(kernel: Formula) -> list[Formula]:
    return kernel.unit_terms() if can(kernel, HasTerms) else [kernel]


def rows_of_terms(kernel: Formula, x: Tensor) -> Tensor:
    """The columns that its `summands` are given."""
    return x if summands(kernel) == [kernel] else kernel.select(x)
