"""Conjugate gradients: against Cholesky, against GPyTorch's, on 100,000 rows, and as a training objective.

python scripts/bench_cg.py [agreement] [iterations] [large] [full-steps-sarcos] [full-steps-kin40k]
"""

import functools
import itertools
import sys

import peer_gpytorch
import torch
from harness import dataset, isolated, run_parts, show, standardised, timed

import torchgp as tg
from torchgp import kernels as K
from torchgp.experiment.data.arm import simulate

KERNELS = {"sarcos": lambda: K.Matern(nu=1.5), "kin40k": K.SquaredExponential}


def agreement():
    """The worst errors at default tolerances, on 5,000 rows of kin40k."""
    x, y, x_test, _ = standardised("kin40k", 5000)
    kernels = [K.SquaredExponential(2.0), K.Matern(3.0, nu=0.5), K.Matern(3.0) * K.RationalQuadratic(4.0) + K.Linear()]
    errors = []
    for kernel, noise in itertools.product(kernels, (1e-4, 1e-1)):
        gp, answers = tg.GP(kernel, noise_variance=noise), []
        for solver in ("cholesky", "cg"):
            posterior, free = gp.condition(x, y, solver=solver), [p for p in gp.parameters() if p.requires_grad]
            slopes = torch.autograd.grad(gp.log_marginal_likelihood(x, y, solver=solver), free)
            slope = torch.cat([part.flatten() for part in slopes])
            answers.append((posterior.predict(x_test[:50]), posterior.log_marginal_likelihood.item(), slope))
        (exact, likelihood, slope), (found, estimate, estimated_slope) = answers
        errors.append(
            {
                "mean, over the targets' spread": (found.mean - exact.mean).abs().max().item(),
                "latent variance, as a share": (found.variance / exact.variance - 1).abs().max().item(),
                "log likelihood per row": abs(estimate - likelihood) / len(x),
                "the same in standard errors": abs(estimate - likelihood) / posterior.log_marginal_likelihood_error,
                "gradient, 1 − cosine": 1 - torch.cosine_similarity(slope, estimated_slope, dim=0).item(),
            }
        )
    show("Worst difference", **{name: max(each[name] for each in errors) for name in errors[0]})


def _to_residual(gp, x, y):
    seconds, posterior = timed(lambda: gp.condition(x, y, solver=tg.solvers.CG(tolerance=1e-4)))
    return {"seconds": seconds, "iterations": posterior.report.iterations, "residual": posterior.report.residual}


def iterations():
    """To a residual of 1e-4 on 10,000 rows, at hyperparameters trained on them, set-up included."""
    for name, kernel in KERNELS.items():
        x, y, _, _ = standardised(name, 10_000)
        gp = tg.GP(kernel()).fit(x, y).gp
        isolated(f"{name}, torchgp", _to_residual, gp, x, y)
        values = gp.kernel.lengthscale.tolist(), gp.kernel.variance.item(), gp.noise_variance.item()
        for rank in (15, 500):
            isolated(
                f"{name}, GPyTorch, rank {rank}", peer_gpytorch.to_residual, name, values, x, y, rank, huge_pages=True
            )


def _large():
    (x, torques), (x_test, test_torques) = simulate(100_000), simulate(1000, seed=1)
    seconds, posterior = timed(lambda: tg.GP().fit(x, torques[:, 1], memory_limit="5.5GB"))
    report = posterior.report
    return {
        "solver": report.solver,
        "training, seconds": posterior.history.seconds,
        "conditioning, seconds": report.seconds,
        "checking the errors, seconds": seconds - posterior.history.seconds - report.seconds,
        "iterations": report.iterations,
        "residual": report.residual,
        "precision": report.precision,
        "SMSE": tg.metrics.smse(test_torques[:, 1], posterior.mean(x_test)),
        **report.details,
    }


def full_steps(name):
    """What three full-data steps gain. Every tenth training row is held out, so no test row takes part."""
    for kernel in K.Matern, K.SquaredExponential:
        x, y, _, _ = dataset(name)
        held = torch.arange(len(x)).numpy() % 10 == 9
        for steps in (0, 3):
            training = tg.Training(full_steps=steps)
            posterior = tg.GP(kernel()).fit(x[~held], y[~held], solver=tg.solvers.CG(1e-4), training=training)
            prediction = posterior.predict(x[held], variance="fast")
            figures = tg.metrics.summary(y[held], prediction.mean, prediction.observed_variance, y[~held])
            scores = {"SMSE": figures["smse"], "MSLL": figures["msll"], "training, seconds": posterior.history.seconds}
            show(f"{name}, {kernel.__name__}, {steps} full steps", **scores)


if __name__ == "__main__":
    large = {"large": lambda: isolated("100,000 rows of the simulated arm", _large)}
    steps = {f"full-steps-{name}": functools.partial(full_steps, name) for name in KERNELS}
    run_parts({"agreement": agreement, "iterations": iterations, **large, **steps}, sys.argv[1:])
