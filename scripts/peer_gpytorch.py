"""GPyTorch's side of the benchmarks, as its documentation advises: standardised data, Adam, chunked predictions."""

import itertools
import time
import warnings

import gpytorch
import torch
from harness import scores, timed
from linear_operator.utils.linear_cg import linear_cg

from torchgp.runtime.memory import peak_memory

INDUCING_POINTS = 1024


def kernel(columns, nu):
    kind = gpytorch.kernels.RBFKernel if nu is None else lambda **options: gpytorch.kernels.MaternKernel(nu, **options)
    return gpytorch.kernels.ScaleKernel(kind(ard_num_dims=columns))


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, nu, inducing=False):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), kernel(x.shape[1], nu)
        self.kernel.base_kernel.lengthscale = x.shape[1] ** 0.5
        if inducing:
            self.kernel = gpytorch.kernels.InducingPointKernel(
                self.kernel, x[:INDUCING_POINTS].clone(), self.likelihood
            )
        self.to(x.dtype)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, x, nu):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(INDUCING_POINTS)
        super().__init__(gpytorch.variational.VariationalStrategy(self, x[:INDUCING_POINTS].clone(), distribution))
        self.mean, self.kernel = gpytorch.means.ConstantMean(), kernel(x.shape[1], nu)
        self.kernel.base_kernel.lengthscale = x.shape[1] ** 0.5
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()

    forward = Exact.forward


def cholesky():
    return gpytorch.settings.max_cholesky_size(10**9)


def step(x, y, solver, nu=2.5):
    """One likelihood and gradient, at the values of `bench_peers.step`."""
    x, y, baseline = torch.tensor(x), torch.tensor(y), peak_memory()
    model = Exact(x, y, nu)
    model.kernel.outputscale, model.likelihood.noise = 1.0, 0.1

    def work():
        with cholesky() if solver == "cholesky" else gpytorch.settings.max_cholesky_size(800):
            likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
            likelihood.backward()
        return likelihood.item()

    seconds, likelihood = timed(work, 3)
    return {"seconds": seconds, "nats a row": likelihood, "GB above the imports": (peak_memory() - baseline) / 1e9}


@torch.no_grad()
def product(x, nu):
    x, covariance = torch.tensor(x).float(), kernel(x.shape[1], nu)
    covariance.outputscale, covariance.base_kernel.lengthscale = 1.0, x.shape[1] ** 0.5
    seconds, result = timed(lambda: covariance(x) @ x[:, :16], 2)
    return {"seconds": seconds, "norm": result.double().norm().item()}


@torch.no_grad()
def to_residual(name, values, x, y, rank):
    """Its preconditioned CG in float64, until it reports a residual of 1e-4 or has taken 3,000 iterations."""
    x, y = torch.tensor(x), torch.tensor(y - y.mean())[:, None]
    model, count = Exact(x, y[:, 0], 1.5 if name == "sarcos" else None), itertools.count()
    lengthscale, model.kernel.outputscale, model.likelihood.noise = (torch.tensor(v, dtype=x.dtype) for v in values)
    model.kernel.base_kernel.lengthscale = lengthscale

    def work():
        matrix = model.likelihood(model(x)).lazy_covariance_matrix.evaluate_kernel()

        def multiply(vectors):
            next(count)
            return matrix._matmul(vectors)

        with gpytorch.settings.max_preconditioner_size(rank):
            precondition = matrix._solve_preconditioner()
        return matrix, linear_cg(multiply, y, tolerance=1e-4, eps=1e-30, max_iter=3000, preconditioner=precondition)

    seconds, (matrix, solution) = timed(work)
    return {
        "seconds": seconds,
        "iterations": next(count),
        "residual": ((matrix @ solution - y).norm() / y.norm()).item(),
    }


def _train(model, loss, rate, seconds):
    """Adam for this long, at a tenth of the rate for the last quarter."""
    optimiser, began, steps = torch.optim.Adam(model.parameters(), rate), time.perf_counter(), 0
    while (elapsed := time.perf_counter() - began) < seconds:
        optimiser.param_groups[0]["lr"] = rate if elapsed < 0.75 * seconds else rate / 10
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        steps += 1
    return steps


def end_to_end(data, setting, seconds):
    """Train for most of `seconds`, then predict. Matern 5/2 with a lengthscale a column, in float32 unless exact.

    "exact" trains by Cholesky on 3,000 rows (fewer in a short run), and then conditions on up to 20,000, since all of
    SARCOS or kin40k does not fit in 24 GB. "sgpr" and "svgp" learn 1,024 inducing points from all the rows.
    """
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    began = time.perf_counter()
    x, y, x_test = (torch.tensor(part, dtype=torch.float32) for part in data[:3])
    with cholesky():
        if setting == "svgp":
            model = Variational(x, 2.5)
            bound = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))
            batches = (torch.randint(len(x), (1024,)) for _ in itertools.count())
            steps = _train(model, lambda: -bound(model(x[(rows := next(batches))]), y[rows]), 0.02, 0.98 * seconds)
        else:
            few = slice(int(min(3000, 130 * seconds**0.5))) if setting == "exact" else slice(None)
            if setting == "exact":
                x, y, x_test = x.double(), y.double(), x_test.double()
            model = Exact(x[few], y[few], 2.5, inducing=setting == "sgpr")
            likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
            share = 0.7 if setting == "exact" else 0.9
            steps = _train(model, lambda: -likelihood(model(x[few]), y[few]), 0.1, share * seconds)
            if setting == "exact":
                many = slice(int(min(20_000, 2400 * seconds ** (1 / 3))))
                model.set_train_data(x[many], y[many], strict=False)
        model.eval()
        with torch.no_grad(), gpytorch.settings.fast_pred_var(setting == "exact"):
            parts = [(law.mean, law.variance) for rows in x_test.split(1500) for law in [model.likelihood(model(rows))]]
    mean, variance = (torch.cat(each) for each in zip(*parts, strict=True))
    return {"seconds": time.perf_counter() - began, "steps": steps, **scores(data[3], mean, variance)}
