"""Kernels from the gradients of a generative model (book, section 4.4.2)."""

from typing import Any, Protocol, cast, runtime_checkable

import torch
from torch import Tensor, nn

from torchgp.errors import InputError, unknown_name
from torchgp.hyperparameter import Density, Value
from torchgp.inputs import as_numbers, finite_number
from torchgp.kernels.base import Kernel
from torchgp.kernels.networks import check_values
from torchgp.kernels.random_functions import Functions, weighted_features
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import take
from torchgp.parameters import snapshot, with_tensors
from torchgp.runtime.progress import warn
from torchgp.runtime.randomness import Random

_INFORMATIONS = ("auto", "identity")


@runtime_checkable
class _HasScores(Protocol):
    def scores(self, x: Tensor) -> Tensor: ...


@runtime_checkable
class _HasInformation(Protocol):
    def information(self) -> Tensor: ...


@runtime_checkable
class _LearnsInputs(Protocol):
    def learn_inputs(self, x: Tensor) -> None: ...


class _LogDensity(nn.Module):
    """Makes a model's `log_prob`, or else its `forward`, the call whose parameters autograd replaces."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Tensor:
        values = (self.model.log_prob if isinstance(self.model, Density) else self.model)(x.clone())
        if values.shape not in ((len(x),), (len(x), 1)):
            raise InputError(f"A model must give one log-density a row, not shape {tuple(values.shape)} for {len(x)}.")
        return values.reshape(-1).double()


def _frozen(name: str, model: Any) -> nn.Module:
    if not isinstance(model, nn.Module) or not (isinstance(model, _HasScores) or list(model.parameters())):
        raise InputError(
            f"{name} must be an nn.Module with parameters that gives each row's log-density, not {model!r}."
        )
    return snapshot(model).double().requires_grad_(False)


def _scores(model: Any, x: Tensor) -> Tensor:
    """∇_θ log p(x | θ) for rows (n, D), by the model's own `scores` if it has them."""
    if isinstance(model, _HasScores):
        return model.scores(x).double()
    density = _LogDensity(with_tensors(model, {}))  # Its parameters are swapped, which other threads must not see.
    theta = {name: parameter.detach().to(x.device) for name, parameter in density.named_parameters()}
    if not len(x):
        return x.new_zeros(0, sum(map(Tensor.numel, theta.values())), dtype=torch.float64)
    gradient = torch.func.grad(lambda at, row: torch.func.functional_call(density, at, (row[None],))[0])

    def score(row: Tensor) -> Tensor:
        return torch.cat([part.reshape(-1) for part in gradient(theta, row).values()])

    try:
        return torch.vmap(score)(x)
    except RuntimeError:  # vmap cannot follow branches on values, such as the checks in torch.distributions.
        return torch.stack([score(row) for row in x])


def _width(model: Any) -> int | None:
    return None if isinstance(model, _HasScores) else sum(map(Tensor.numel, model.parameters()))


class _Tangent(Kernel):
    """A dot product of features that a model gives each row."""

    batched = True

    def row_features(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def unit_features(self, x: Tensor) -> Tensor:
        return self.row_features(x.flatten(0, -2)).unflatten(0, x.shape[:-1])

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a = self.unit_features(x1)
        b = a if x2 is x1 else self.unit_features(x2)
        return lambda rows, columns: take(a, rows) @ take(b, columns).mT

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        return weighted_features(self.row_features, self.row_features(x[:1]).shape[-1], count, random)


class Fisher(_Tangent):
    """k = variance · φ(x)ᵀ M⁻¹ φ(x'), with the score φ(x) = ∇_θ log p(x | θ) (book, 4.46 and 4.47).

    For a squared exponential of the scores, use `Warped(SquaredExponential(...), Fisher(model))`.

    Args:
        model: A `MarkovChain`, or any `nn.Module` whose `log_prob`, or else `forward`, takes rows (n, D) to their
            log-densities (n,). θ is all its parameters. The kernel keeps a copy, which does not train.
        information: M. "auto" is the Fisher information: the model's own `information()` if it has one, and otherwise
            the mean of φ φᵀ over the first rows that the kernel is given. Or "identity", a diagonal, or a matrix; of a
            singular one the pseudo-inverse is taken.
    """

    _learnt = ("input_names", "information")

    def __init__(self, model: nn.Module, *, information: str | Value = "auto", **options: Any) -> None:
        super().__init__(**options)
        self.model = _frozen("model", model)
        self.takes_text = getattr(model, "takes_text", False)
        self.register_buffer("whitener", None, persistent=False)
        self.information = information

    @property
    def information(self) -> Any:
        return self._information

    @information.setter
    def information(self, information: Any) -> None:
        if not isinstance(information, str):
            information = as_numbers(information, "information").detach()
        elif information not in _INFORMATIONS:
            raise unknown_name("information", information, _INFORMATIONS)
        self._information = information
        self.whitener = None if isinstance(information, str) else _whitener(information)

    @property
    def _unprinted(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.whitener is None else ("information",)

    @property
    def _awaits_data(self) -> bool:
        return self.whitener is None and self.information == "auto" and not isinstance(self.model, _HasInformation)

    def learn_inputs(self, x: Tensor) -> None:
        if isinstance(self.model, _LearnsInputs):
            self.model.learn_inputs(x)
        if self._awaits_data and len(x):
            self.check_inputs(x)
            scores = _scores(self.model, x.detach()).detach()
            if len(scores) <= scores.shape[1]:
                warn(
                    f"{len(scores)} rows cannot determine the Fisher information of {scores.shape[1]} parameters. "
                    "Pass information='identity', or call adapt on more samples from the model."
                )
            self.information = scores.T @ scores / len(scores)

    def row_features(self, x: Tensor) -> Tensor:
        if self._awaits_data:
            raise InputError("Fisher has no information matrix yet. Give one, or call its adapt(x) with training rows.")
        scores = _scores(self.model, x)
        whitener = self.whitener
        if whitener is None:
            if self.information == "identity":
                return scores
            whitener = _whitener(cast(_HasInformation, self.model).information())
        if whitener.shape[:1] not in ((), scores.shape[1:]):
            raise InputError(f"The model has {scores.shape[1]} parameters, but the information is for {len(whitener)}.")
        return scores @ whitener.to(scores) if whitener.ndim == 2 else scores * whitener.to(scores)

    def unit_feature_count(self, dimensions: int) -> int | None:
        return _width(self.model)

    def check_inputs(self, x: Tensor) -> None:
        if not isinstance(self.model, _HasScores):
            check_values("The model's score", lambda rows: _scores(self.model, rows), x)

    def settings(self) -> dict[str, Any]:
        return {key: item.tolist() if isinstance(item, Tensor) else item for key, item in super().settings().items()}


def _whitener(information: Tensor) -> Tensor:
    """W with W Wᵀ = M⁺, elementwise for a diagonal. Scaling comes first, so that θ's units do not decide M's rank."""
    square = information.ndim == 2 and len(information) == information.shape[1]
    diagonal = information.diagonal() if square else information
    if diagonal.ndim < 2 and information.isfinite().all() and (diagonal >= 0).all():
        scale = diagonal.rsqrt().where(diagonal > 0, 0.0)
        if not square:
            return scale
        correlations = information * scale.outer(scale)
        values, vectors = torch.linalg.eigh(correlations)
        if values[0] > -1e-9 and (correlations - correlations.T).abs().max() < 1e-9:
            return scale[:, None] * vectors * values.rsqrt().where(values > 1e-12 * values[-1], 0.0)
    raise InputError("information must be a diagonal without negative entries, or a positive semidefinite matrix.")


class TOP(_Tangent):
    """The tangent-of-posterior-odds kernel: k = variance · φ(x) · φ(x'), with φ = (v, ∇_θ v) (book, section 4.4.2).

    v(x) = log p(x | positive) − log p(x | negative) + log_odds, and θ is both models' parameters.

    Args:
        positive: A model of one class, as for `Fisher`, but fitted already: a `MarkovChain` needs its `examples`.
        negative: The same for the other class.
        log_odds: The logarithm of the classes' prior odds.
    """

    def __init__(self, positive: nn.Module, negative: nn.Module, *, log_odds: float = 0.0, **options: Any) -> None:
        super().__init__(**options)
        self.positive = _frozen("positive", positive)
        self.negative = _frozen("negative", negative)
        self.takes_text = getattr(positive, "takes_text", False)
        if self.takes_text != getattr(negative, "takes_text", False):
            raise InputError("A model of strings cannot be set against a model of numbers.")
        self.log_odds = finite_number("log_odds", log_odds)

    def row_features(self, x: Tensor) -> Tensor:
        odds = _LogDensity(self.positive)(x) - _LogDensity(self.negative)(x) + self.log_odds
        return torch.cat([odds[:, None], _scores(self.positive, x), -_scores(self.negative, x)], 1)

    def unit_feature_count(self, dimensions: int) -> int | None:
        positive = _width(self.positive)
        negative = _width(self.negative)
        return None if positive is None or negative is None else 1 + positive + negative

    def check_inputs(self, x: Tensor) -> None:
        check_values("The models' log-odds or score", self.row_features, x)
