"""The posterior that users hold."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.encoding import TableEncoder
from torchgp.data.row_values import Observed
from torchgp.gaussian.moments import Moments
from torchgp.inputs import Data, check_count
from torchgp.posterior import learnt, linear_functionals, marginals, stored, training_rows
from torchgp.posterior.export.compiled import Compiled
from torchgp.posterior.export.onnx_file import write_onnx
from torchgp.posterior.export.predictor import build_predictor
from torchgp.posterior.joint import Joint, covariance_of_rows, joint_within_sets, noise_of_sets
from torchgp.posterior.new_rows import read_sets, read_uncertain_rows
from torchgp.posterior.overview import Overview, report_of
from torchgp.posterior.prediction import Coefficients, Prediction
from torchgp.posterior.sampling import SampleFunctions, joint_samples
from torchgp.posterior.sensitivity import sensitivity
from torchgp.posterior.state import PosteriorState
from torchgp.posterior.summary import summary
from torchgp.records import Choice, History
from torchgp.runtime.devices import CPU, ordinary_tensors
from torchgp.solvers.base import Report

if TYPE_CHECKING:
    import pandas


class Posterior:
    """A Gaussian process given data. It never changes, and later changes to the model or the data do not reach it.

    Inputs `x` are rows x columns, as in training. Results are float64 tensors in y's units, on the device of `x`. If
    y had columns, every result has a last dimension for them. Autograd follows any `x` that requires it.

    The model is copied, with its modules. A plain function cannot be: if a mean or a warp reads a variable from outside
    itself, changing that variable changes the posterior's answers, and makes them wrong.
    """

    def __init__(self, state: PosteriorState) -> None:
        """Made by `GP.condition` and `GP.fit`."""
        self._state = state

    # Predictions.

    def predict(
        self,
        x: Data,
        *,
        variance: Literal["exact", "fast"] = "exact",
        known_noise_variance: Data = None,
        sample_weight: Data = None,
        exposure: Data = None,
        trials: Data = None,
    ) -> Prediction:
        """The mean and variances at each row (book, 2.25 and 2.26). In geostatistics, this is kriging.

        Args:
            variance: "fast" is an upper bound from nearby rows; the result's `variance_gap` says how loose it is.
            known_noise_variance: A number or one a row, added to `observed_variance`. The training rows' never is.
            sample_weight: Divides each row's noise variance, as it did that of a training row.
            exposure: Of the counts to predict. Without it the mean is the rate.
            trials: Likewise. Without them the mean is the probability of a success.
        """
        given = {"sample_weight": sample_weight, "exposure": exposure, "trials": trials}
        with self._state.on_all_ranks():
            return marginals.predict(self._state, x, variance, known_noise_variance, given)

    def mean(self, x: Data, **row_values: Data) -> Tensor:
        """The predictive mean (book, 2.25), at no cost for variances, unless there is a transform or a link.

        `row_values` are those of `predict`, such as `exposure`.
        """
        state = self._state
        if row_values or not state.likelihood.linear:
            return self.predict(x, **row_values).mean
        with state.on_all_ranks():
            return state.map_rows(state.mean, read_uncertain_rows(state, x).x, divide=True)

    def predict_given(
        self, x: Data, mean: Tensor, variance: Tensor, known_noise_variance: Data = None, **row_values: Data
    ) -> Prediction:
        """What `predict` would give if f had this mean and variance at the rows, as a mixture of predictions needs."""
        rows = read_uncertain_rows(self._state, x).x
        law = marginals.law_at(self._state, rows, known_noise_variance, row_values)
        return Prediction.of(law(Moments(mean, variance)))

    def covariance(self, x: Data) -> Tensor:
        """The joint covariance of f at the rows, (m, m) (book, 2.24). That between outputs is in `joint`."""
        state = self._state.require_linear("the joint covariance")
        with state.on_solving_ranks():
            return covariance_of_rows(state, x)

    def joint(self, x: Data, observed: bool = False) -> Joint:
        """The joint Gaussian of f within each set of q rows (book, 2.23 and 2.24), for x of shape (..., q, D).

        Its `mean` is (..., q) and its `covariance_matrix` (..., q, q). With t outputs the size is q · t, row by row.
        All sets are solved together, in chunks that fit the memory. Autograd follows `x`.

        Args:
            observed: Whether to add the noise of new observations.
        """
        state = self._state.require_linear("the joint distribution")
        with state.on_solving_ranks():
            return joint_within_sets(state, x, observed)

    def noise_covariance(self, x: Data) -> Tensor:
        """What `observed=True` adds to the covariance of `joint`, at no cost for a solve."""
        state = self._state.require_linear("the noise's covariance")
        return noise_of_sets(state, read_sets(state, x).x)

    def sample(
        self, x: Data, count: int = 1, *, seed: int | None = None, exposure: Data = None, trials: Data = None
    ) -> Tensor:
        """`count` x rows joint samples of f. The cost is cubic in the rows; see `sample_functions` for many.

        Under a likelihood of counts they are counts, at this `exposure` or of so many `trials`.
        """
        with self._state.on_solving_ranks():
            check_count("count", count, 0)
            return joint_samples(self._state, x, count, seed, {"exposure": exposure, "trials": trials})

    def sample_functions(
        self, count: int = 1, *, seed: int | None = None, features: int = 1024
    ) -> Callable[[Data], Tensor]:
        """`count` posterior samples as one function from rows to `count` x rows, at a cost linear in the rows.

        It gives the same paths on every call, and autograd follows it. The prior's part is built from `features`
        random Fourier features a sample, so the mean and covariance are right, and the paths are nearly Gaussian.
        """
        with self._state.on_solving_ranks():
            check_count("count", count)
            check_count("features", features)
            return SampleFunctions(self._state, count, self._state.seed(seed), features)

    def terms(self, x: Data) -> list[Prediction]:
        """The posterior of each term of a sum of kernels, in order, and last of the mean function.

        The means add up to the whole. The variances do not, since the terms' errors are correlated.
        """
        state = self._state.require_linear("a sum of terms")
        with state.on_solving_ranks():
            return [Prediction.without_noise(*term) for term in linear_functionals.terms(state, x)]

    def gradient(self, x: Data) -> Prediction:
        """The posterior of ∂f/∂x, rows x columns, in y's units over each column's. The kernel must be smooth enough."""
        state = self._state.require_linear("the gradient's posterior")
        with state.on_solving_ranks():
            return Prediction.without_noise(*linear_functionals.gradient(state, x))

    def weight_function(self, x: Data) -> Tensor:
        """h, rows x training rows: how much each target counts in each mean (book, section 2.6)."""
        state = self._state.require_linear("the weight function")
        with state.on_solving_ranks():
            return linear_functionals.weight_function(state, x)

    # At the training rows.

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        """At each training row, the prediction from all the others, in closed form (book, 5.12).

        `observed_variance` includes the row's known noise. A row whose target is NaN gets the usual prediction.
        Correlated outputs leave out all of a row's targets together, for its gaps too. After `fit`, a row's copies go
        out with it. Under Vecchia's approximation, the others are about as many nearby rows as a prediction has.
        """
        with self._state.on_solving_ranks():
            return Prediction.of(training_rows.each_left_out(self._state))

    @torch.no_grad()
    def impute(self) -> Prediction:
        """The training targets, with each gap predicted. A target that was given has itself as mean, and no variance.

        A gap's variances are both those of the missing observation. It differs from `predict` at that row if the noise
        is correlated, since the row's other outputs then tell of its noise.
        """
        with self._state.on_solving_ranks():
            return Prediction.of(training_rows.with_gaps_filled(self._state))

    @torch.no_grad()
    def degrees_of_freedom(self) -> Tensor:
        """The effective number of parameters: the trace of the map from targets to fitted values (book, 2.35)."""
        state = self._state
        return state.surviving_oom(lambda: state.join(group.degrees_of_freedom() for group in state.groups))

    @property
    def log_marginal_likelihood(self) -> Tensor:
        """log p(y | X) in nats, the total over rows and outputs (book, 2.30, 2.43 or 2.45). Computed when read."""
        return torch.stack([group.log_marginal_likelihood().value for group in self._state.groups]).sum()

    @property
    def log_marginal_likelihood_error(self) -> float:
        """Its standard error, which is 0 unless conjugate gradients estimated it."""
        return sum(group.log_marginal_likelihood().error for group in self._state.groups)

    @property
    def coefficients(self) -> Coefficients:
        """The posterior of the coefficients of a `means.Basis` (book, 2.8 and 2.41); under a transform, for g(y)."""
        return learnt.coefficients(self._state)

    @property
    def inducing_points(self) -> Tensor:
        """Z, (m, D), in the columns that the kernel sees. `Inducing(points=Z)` conditions other data on the same."""
        return learnt.inducing_points(self._state)

    # Other posteriors, and files.

    @ordinary_tensors()
    def update(
        self,
        x: Data,
        y: Data,
        *,
        known_noise_variance: Data = None,
        sample_weight: Data = None,
        exposure: Data = None,
        trials: Data = None,
        censored: Data = None,
        gradients: Data = None,
    ) -> "Posterior":
        """The posterior given these rows too, at the same hyperparameters.

        A Cholesky factor is extended, unless outputs are correlated, or there are gradients or transformed known noise.
        """
        observed = Observed(x, y, known_noise_variance, sample_weight, exposure, trials, censored, gradients)
        with self._state.on_all_ranks():
            return Posterior(training_rows.updated(self._state, observed))

    @property
    def latent(self) -> "Posterior":
        """The Gaussian posterior of f: of g(y) under a transform g, or of the log rate or logit of counts."""
        return self if self._state.likelihood.linear else Posterior(self._state.of_f())

    def output(self, number: int) -> "Posterior":
        """The posterior of one column of y alone."""
        return Posterior(self._state.of_output(number))

    def save(self, path: str | PathLike[str], *, factor: bool = False) -> None:
        """Write one self-contained model file, atomically, which `torchgp.load` opens.

        Args:
            factor: Store a direct solver's factor too, so that variances need no factorisation after loading.
        """
        with self._state.on_solving_ranks():
            stored.save(self._state, path, factor)

    def predictor(self, *, variance: bool = True) -> torch.nn.Module:
        """A module of plain tensors that predicts like this posterior, and that `torch.export` accepts."""
        return build_predictor(self, variance)

    def to_onnx(self, path: str | PathLike[str], *, variance: bool = True) -> None:
        """Write an ONNX graph from float64 `x` to `mean`, `variance` and `observed_variance`, or to the mean alone.

        The metadata entry `inputs` says what each column of `x` holds. It needs the extra `torchgp[onnx]`.
        """
        write_onnx(self, path, variance)

    @ordinary_tensors()
    def compile(self, neighbours: int | None = None, max_rows: int | None = None) -> Compiled:
        """This posterior on NumPy arrays, for a control loop: `mean`, `predict`, `jacobian`, and `add` to learn a row.

        Args:
            neighbours: Predict from so many nearest rows, which is an approximation. None uses all, and is exact.
            max_rows: Hold only so many of the latest rows, the training rows being the first. None forgets nothing.
        """
        return Compiled(self, neighbours, max_rows)

    def release_factors(self) -> None:
        """Free the memory that factorisations hold. Answers stay the same, and the next variance factorises again."""
        for group in self._state.groups:
            group.latent.release()

    def with_members(self, members: Sequence["Posterior"]) -> "Posterior":
        """Other posteriors in place of its `members`, such as their models given other rows, and mixed as they are."""
        return members[0]

    # What it is.

    @property
    def members(self) -> tuple["Posterior", ...]:
        """The posteriors that `auto` mixed, the heaviest first. Any other posterior is its own only member."""
        return (self,)

    @property
    def weights(self) -> Tensor:
        """Those of the `members`, with a sum of 1."""
        return torch.ones(1, dtype=torch.float64, device=CPU)

    @property
    def gp(self) -> Any:
        """A copy of the `GP`. Of independent outputs it is the first one's (see `output`), of correlated ones all's."""
        return learnt.first_model(self._state)

    @property
    def spec(self) -> dict[str, Any]:
        """The model at its present values, as the keys of a config. `json.dumps(spec, ensure_ascii=False)` is YAML.

        Where each output has a model of its own, those after the first are under `mixture`, as one member's.
        """
        return learnt.spec(self._state)

    def summary(self) -> "pandas.DataFrame":
        """A row for each hyperparameter: its `value`, and the `lower` and `upper` ends of its 95% interval.

        The intervals are Wald's, from the curvature of the log marginal likelihood and any priors, in the logarithm of
        a positive value. With the default mean they are moved by one Newton step towards the restricted likelihood's
        optimum. They cost two gradients for each value, of Vecchia's likelihood above about 3,000 rows.
        A value that the data leave open has 0 and infinity, a fixed one has itself, and one that is free but has not
        trained has NaN. Tables of numbers, such as a network's weights or `output_covariance`, are not listed, and are
        taken as known.
        """
        with self._state.on_all_ranks():
            return summary(self._state)

    def sensitivity(self, x: Data = None, *, ranges: Any = None, seed: int = 0) -> "pandas.DataFrame":
        """A row for each input, with Sobol's indices of the predictive mean m, for independent inputs.

        `first_order` is Var E[m | xᵢ] / Var m, and `total` is E Var[m | all the others] / Var m. The columns with
        `_lower` and `_upper` are 95% intervals, for the posterior's uncertainty and the sampling's. `relevance` is how
        far m moves when the input is shuffled among the rows, over y's deviation. Several outputs add a first level.

        The estimators are Saltelli's and Jansen's, on eight scrambled Sobol designs of 128 to 1,024 points; large
        models get the fewest. The intervals add the scatter of the indices over 40 posterior samples.

        Args:
            x: Rows, each of whose columns is an input's distribution. By default that is uniform over its range in
                training, or over its values if they are labels or only two.
            ranges: By name or position, (low, high) for an input that is uniform there, or a list of labels.
        """
        return sensitivity(self, x, ranges, seed)

    @property
    def dataset(self) -> Dataset:
        """The training rows: `x` as the kernel sees it, and `y` as rows x outputs. Do not change them."""
        return self._state.dataset

    @property
    def encoding(self) -> TableEncoder | None:
        """How it reads a table, if it takes more than plain numbers."""
        return self._state.models[0].encoding

    @property
    def prior_variances(self) -> Tensor:
        """Roughly, the prior variance of each output's f at a typical training row. Rounding errors go with it."""
        return self._state.join(group.prior_variances() for group in self._state.groups)

    @property
    def report(self) -> Report:
        """How it was solved. Where outputs needed several solves, the figures are the worst of them."""
        return report_of(self._state)

    @property
    def history(self) -> History | None:
        """How training went; None if there was none."""
        return next(iter(self.histories), None)

    @property
    def histories(self) -> tuple[History, ...]:
        """One for each model that was trained: several for independent outputs."""
        return self._state.histories

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut any of its training short."""
        return any(history.interrupted for history in self.histories)

    @property
    def choice(self) -> Choice | None:
        """How `auto` chose the model; None if it did not."""
        return None if self.history is None else self.history.choice

    @property
    def overview(self) -> Overview:
        """What pictures and reports say of it. Nothing is solved for it."""
        return Overview.of(self._state)

    def plot(self, inputs: Any = None, outputs: Any = None, *, beyond: float = 0.0) -> Any:
        """A matplotlib figure of the mean and its 95% bands.

        One input gives a curve over the training rows, and two give maps of the mean and the standard deviation. More
        give a slice along each, with the others at their median or commonest value.

        Args:
            inputs: The names or positions of those to draw along. By default all, or the 12 that matter most.
            outputs: Likewise. By default the first 8.
            beyond: How far to draw past each input's highest value, as a share of its range: a forecast, for a series.
        """
        from torchgp.posterior.plotting import plot  # matplotlib is slow to import.

        return plot(self.gp, self.overview, self.predict, inputs, outputs, beyond)

    def __repr__(self) -> str:
        return f"Posterior({self._state.models[0]!r}, rows={len(self.dataset.x)}, solver={self.overview.solver!r})"

    def _repr_html_(self) -> str:
        from torchgp.posterior.display import as_html

        return as_html(self.gp, self.overview, self.history)
