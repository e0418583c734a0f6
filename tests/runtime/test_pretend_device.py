"""The public calls on a pretend device, against the same calls on the host."""

import numpy as np
import pytest
import torch

import torchgp as tg
from tests.kernels.catalogue import NUMERIC
from tests.reference import Dense, close, matern, surface
from tests.runtime.pretend import on_host, pretend
from torchgp import kernels as K
from torchgp.cli import main
from torchgp.runtime import devices, memory
from torchgp.solvers import Cholesky

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")]

X, Y, Z = surface(49, 2, queries=4)
LINE, SIDE = np.linspace(0, 1, 49)[:, None], np.linspace(0, 1, 7)
GRID, TWO = np.stack(np.meshgrid(SIDE, SIDE), -1).reshape(-1, 2), np.stack([Y, np.where(Y > 0.5, np.nan, -Y)], 1)
BRIEFLY = tg.Training(steps=1, search=False)


def test_the_device_refuses_what_a_gpu_would():
    with pretend():
        there, here = torch.ones(3, device="cuda", requires_grad=True), torch.ones(3, requires_grad=True)
        for wrong in (lambda: there + here, lambda: here[there.long()], lambda: torch.stack([there[0], here[0]])):
            with pytest.raises(RuntimeError, match="same device"):
                wrong()
        with pytest.raises(TypeError, match="to numpy"):
            (there * 2).detach().numpy()
        (there[torch.tensor([0])] * here.to("cuda") * torch.tensor(2.0)).sum().backward()
        assert (there.grad.device.type, here.grad.device.type, here.grad.tolist()) == ("cuda", "cpu", [2, 2, 2])


CASES = {
    "cholesky": (lambda: tg.GP(mean=tg.means.Polynomial(1)), X, Y, {"training": tg.Training(steps=1)}),
    "mixed": (tg.GP, X, Y, {"solver": Cholesky(precision="mixed"), "known_noise_variance": 0.01}),
    "cg": (tg.GP, X, Y, {"solver": "cg", "training": tg.Training("full", steps=1, search=False)}),
    "toeplitz": (tg.GP, LINE, Y, {"solver": "cg"}),
    "sparse": (lambda: tg.GP(K.PiecewisePolynomial(0.05)), X[:, :1], Y, {"solver": "sparse-cholesky"}),
    "low-rank": (lambda: tg.GP(K.Polynomial(degree=2)), X, Y, {"solver": "low-rank"}),
    "kronecker": (lambda: tg.GP(K.SquaredExponential()), GRID, Y, {"solver": "kronecker"}),
    "state-space": (lambda: tg.GP(K.Matern() + K.Oscillator()), X[:, :1], Y, {"solver": "state-space"}),
    "vecchia": (tg.GP, X, Y, {"approximation": tg.approximations.Vecchia(neighbours=5)}),
    "inducing": (tg.GP, X, Y, {"approximation": tg.approximations.Inducing(points=9)}),
    "minibatches": (tg.GP, X, Y, {"training": tg.Training("neighbours", steps=1, neighbours=5, search=False)}),
    "periods": (lambda: tg.GP(K.Periodic() + K.Linear()), LINE[::3] + 1e3, Y[::3], {"training": tg.Training(steps=1)}),
    "replicates": (tg.GP, X[np.arange(49) % 12], Y, {}),
    "varying noise": (lambda: tg.GP(noise=tg.noise.Varying(), transform=tg.transforms.SinhArcsinh()), X, Y, {}),
    "student": (lambda: tg.GP(noise=tg.noise.StudentT()), X, Y, {}),
    "independent": (tg.GP, X, TWO, {"outputs": "independent"}),
    "correlated": (lambda: tg.GP(noise_correlation=True), X, TWO, {}),
    "rotated": (lambda: tg.GP(output_covariance=True), X[:, :1], np.stack([Y, Y**2], 1), {"solver": "state-space"}),
}


def answers(name, device, path):
    make, x, y, options = CASES[name]
    gp, z = make(), torch.tensor(x[:4] + 0.01, device=device, requires_grad=True)
    posterior = gp.fit(torch.tensor(x, device=device), y, **{"training": BRIEFLY} | options)
    posterior.save(path, factor=name in ("cholesky", "mixed"))
    prediction, given = posterior.predict(z), {"solver", "approximation", "known_noise_variance"} & set(options)
    results = [prediction.mean, prediction.interval()[1], *torch.autograd.grad(prediction.variance.sum(), z)]
    z = z.detach()
    served = y[:, 0] if name == "independent" else y  # The model keeps the first output's values.
    results += [
        tg.load(path, device=device).predict(z).observed_variance,
        posterior.log_marginal_likelihood,
        posterior.leave_one_out().mean,
        posterior.latent.joint(z.view(2, 2, -1)).covariance_matrix,
        posterior.update(z, np.nan_to_num(y[:4]), known_noise_variance=options.get("known_noise_variance")).mean(z),
        gp.log_marginal_likelihood(x, served, device=device, **{key: options[key] for key in given}),
    ]
    assert {one.device.type for one in results} == {device}
    results[-1].backward()
    assert {one.device.type for one in gp.parameters()} == {posterior.predict(x[:3]).variance.device.type} == {"cpu"}
    return [*map(on_host, results), *(on_host(one.grad) for one in gp.parameters() if one.grad is not None)]


@pytest.mark.parametrize("name", CASES)
def test_fitting_predicting_and_saving(name, tmp_path, monkeypatch):
    # Only a CPU takes Newton's steps, and both sides must take the same ones.
    monkeypatch.setattr("torchgp.training.objectives.FullLikelihood.scoring_interval", lambda *_: None)
    with pretend():
        found = answers(name, "cuda", tmp_path / "device.tgp")
    for ours, expected in zip(found, answers(name, "cpu", tmp_path / "host.tgp"), strict=True):
        close(ours, expected, rtol=1e-4, atol=1e-7)


def test_every_kernel_stays_on_the_host_and_meets_rows_on_the_device():
    x = np.random.default_rng(0).random((6, 3))
    for name, make in NUMERIC.items():
        kernel, formula = make(3)
        with pretend():
            rows = torch.tensor(x, device="cuda")
            found = kernel(rows).to_dense()
            assert found.is_cuda, name
            assert tg.GP(kernel).log_marginal_likelihood(rows, x[:, 0]).is_cuda, name
            close(on_host(found), formula(x, x), atol=1e-5)


def test_auto_reads_a_table_onto_the_device():
    table = [[a, "uvw"[row % 3], None if row == 5 else b] for row, (a, b) in enumerate(X.tolist())]
    with pretend():
        posterior = tg.auto(table, Y, device="cuda", time_limit=0.5)
        assert posterior.log_marginal_likelihood.is_cuda
        assert np.corrcoef(posterior.predict(table).mean, Y)[0, 1] > 0.5


def test_batch_inference_streams_rows_from_the_host(tmp_path):
    z, dense = surface(49, 2, queries=1500)[2], Dense(matern(2.5, 0.5), X, Y, 0.01)
    tg.GP(K.Matern(0.5), noise_variance=0.01).condition(X, Y).save(tmp_path / "model.tgp")
    np.save(tmp_path / "rows.npy", z)
    with pretend() as device, devices.shrunken_tiles(6):
        close(tg.load(tmp_path / "model.tgp", device="cuda").predict(z).variance, dense.variance(z), rtol=1e-8)
        files = [str(tmp_path / name) for name in ("model.tgp", "rows.npy", "out.csv")]
        device.peak = 0
        assert main(["predict", *files[:2], "--out", files[2], "--device", "cuda"]) == 0 < device.peak
    close(np.genfromtxt(files[2], delimiter=",", names=True)["mean"], dense.mean(z), atol=1e-7)


@pytest.mark.parametrize("name", ["cuda", "mps"])
def test_a_users_network_is_left_where_it_was(name):
    with pretend(name):
        network = torch.nn.Linear(2, 2).to(name)
        before, gp = on_host(network.weight), tg.GP(K.Warped(K.Matern(), network))
        x, y = (torch.tensor(one, dtype=torch.float32, device=name) for one in (X, Y))
        posterior = gp.fit(x, y, training=tg.Training(steps=3, search=False))
        assert (network.weight.device.type, gp.noise_variance.device.type) == (name, "cpu")
        assert (on_host(network.weight) != before).any()
        gp.log_marginal_likelihood(x, y).backward()
        assert network.weight.grad.device.type == name
        assert posterior.predict(x).mean.device.type == {"cuda": "cuda", "mps": "cpu"}[name]


@pytest.mark.parametrize("name", ["mps", "xpu"])
def test_tensors_from_other_devices_go_through_the_host(name):
    x, y, z = (one.astype(np.float32) for one in (X, Y, Z))
    dense = Dense(matern(2.5, 0.5), x.astype(float), y.astype(float), 0.01)
    with pretend(name):
        rows, targets, asked = (torch.tensor(one, device=name) for one in (x, y, z))
        gp = tg.GP(K.Matern(torch.tensor(0.5, device=name)), noise_variance=0.01)
        prediction = gp.condition(rows, targets).predict(asked.requires_grad_())
        close(prediction.variance, dense.variance(z.astype(float)), rtol=1e-8)
        assert torch.autograd.grad(prediction.mean.sum(), asked)[0].device.type == name
        assert tg.metrics.rmse(targets[:4], prediction.mean.detach()) > 0
        assert prediction.log_density(targets[:4]).isfinite().all()
        with pytest.raises(tg.InputError, match="'cpu', 'cuda'"):
            gp.condition(rows, targets, device=name)


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_memory_limit_covers_the_tiles(solver):
    (x, y, z), limit = surface(1300, 4, queries=6000), 60e6
    gp = tg.GP(K.Matern(0.5) * K.Periodic(2.0, period=3.0) + K.RationalQuadratic(1.0), noise_variance=0.1)
    with pretend() as device:
        gp.log_marginal_likelihood(x, y, device="cuda", solver=solver, memory_limit=limit).backward()
        posterior = gp.condition(x, y, device="cuda", solver=solver, memory_limit=limit)
        posterior.mean(z), posterior.predict(z[:100])
    assert limit / 10 < device.peak <= limit


def test_batched_solves_stay_under_the_limit(monkeypatch):
    def metric(x):
        return (1 + x[:, :1, None]) * torch.eye(2, dtype=x.dtype, device=x.device)

    def answers(device):
        varying = tg.GP(K.PaciorekSchervish(K.Matern(1.0), metric), noise_variance=0.1)
        vecchia = tg.GP(noise_variance=0.1).condition(
            X, Y, approximation=tg.approximations.Vecchia(neighbours=3), device=device
        )
        correlated = tg.GP(output_covariance=[[1, 0.5], [0.5, 1]], noise_variance=0.1).condition(X, TWO, device=device)
        results = varying.condition(X, Y, device=device).mean(Z), vecchia.predict(X).variance
        return list(map(on_host, [*results, correlated.leave_one_out().variance]))

    monkeypatch.setattr(memory, "MOST_MATRICES", 20)
    with pretend() as device:
        found = answers("cuda")
    assert device.largest_batch == 20
    for pair in zip(found, answers("cpu"), strict=True):
        close(*pair, atol=1e-12)


@pytest.mark.parametrize(
    ("capability", "precision"), [((7, 0), 2), ((8, 0), 1), ((9, 0), 1), ((8, 6), 32), ((7, 5), 32)]
)
def test_plans_know_which_gpus_are_quick_in_float64(capability, precision):
    with pretend(capability=capability) as device:
        single, double = (devices.multiply_rate(device.device, kind) for kind in (torch.float32, torch.float64))
    assert single / double == precision
