"""One of three ranks fails alone. The file is also the program that the ranks run."""

import contextlib
import datetime
import itertools
import json
import pkgutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchgp as tg
from tests.reference import Dense, close, se, surface
from tests.runtime.test_ranks import pytestmark, run_ranks  # noqa: F401
from torchgp import kernels as K
from torchgp.automatic.fitting import Trainer
from torchgp.operators.fused import choice
from torchgp.operators.tiled import multiply
from torchgp.runtime.ranks import Ranks

X, Y, Z = surface(700, 5, queries=6)
MINIBATCHES = tg.Training("neighbours", neighbours=8, batch_size=30, steps=6, group_neighbours=0, search=False)


class Faulty(K.SquaredExponential):
    fails = staticmethod(lambda r2: None)

    def profile(self, r2):
        if error := Faulty.fails(r2):
            raise error
        return super().profile(r2)


def model():
    return tg.GP(Faulty(0.5), noise_variance=0.01)


def on_large_tiles(r2):
    return r2.ndim == 2 and r2.shape == (188, 512) and torch.OutOfMemoryError("injected")


def at_minibatch(number, error):
    seen = iter(range(10**6))
    return lambda r2: r2.ndim == 3 and r2.requires_grad and next(seen) == number and error


def solved(group):
    posterior = model().condition(X, Y, solver=tg.solvers.CG(rank=20, neighbours=20), group=group)
    return [posterior.mean(Z).tolist(), posterior.predict(Z).variance.tolist()]


def solved_first(group):
    with mock.patch.object(Faulty, "fails", lambda r2: None):
        posterior = model().condition(X, Y, solver=tg.solvers.CG(rank=20, neighbours=20), group=group)
    return [posterior.mean(Z).tolist(), posterior.predict(Z).variance.tolist()]


def gradient(group):
    gp = model()
    gp.log_marginal_likelihood(X, Y, solver="cg", group=group).backward()
    return [one.grad.item() for one in gp.parameters() if one.grad is not None]


def trained(group):
    posterior = model().fit(X[:200], Y[:200], training=MINIBATCHES, group=group)
    return [posterior.history.failed_steps, posterior.gp.kernel.lengthscale.item()]


def predicted(group):
    return model().condition(X[:50], Y[:50], group=group).mean(Z).tolist()


def on_other_loops(group):
    """Rows this far apart need float64 tiles, even for float32 products."""
    with mock.patch.object(choice, "FEWEST_ENTRIES", 0 if dist.get_rank() == 1 else 10**12):
        x, ranks = torch.tensor(X * [300, 1, 1, 1, 1]), Ranks.of(group)
        tiles = K.SquaredExponential(1.0)(x).tiles(torch.float32)
        return ranks.sum(multiply(tiles, len(x), torch.ones(len(x), 1), True, ranks))[:, 0].tolist()


def failing_once(target, work):
    """On rank 1, the first call of `target` runs out of memory."""

    def run(group):
        module, name = target.rsplit(".", 1)
        real, calls = getattr(pkgutil.resolve_name(module), name), itertools.count()

        def failing(*arguments, **options):
            if dist.get_rank() == 1 and not next(calls):
                raise torch.OutOfMemoryError("injected")
            return real(*arguments, **options)

        gp = tg.GP(K.SquaredExponential(0.5), noise_variance=0.01)
        posterior = gp.condition(X[:200], Y[:200], solver=tg.solvers.CG(rank=20, neighbours=20), group=group)
        with mock.patch(target, failing):
            return work(posterior)

    return run


def second_batch(posterior):
    with contextlib.suppress(torch.OutOfMemoryError):
        posterior.mean(Z[:3])
    return posterior.mean(Z[3:]).tolist()


def chosen_despite(target, exactly_scored=8000, failure=tg.MemoryLimitError):
    """`auto` on two brief candidates. On rank 1, the first call of `target` fails."""

    def run(group):
        real, fit, calls = pkgutil.resolve_name(target), Trainer.fit, itertools.count()

        def failing(*arguments):
            found = real(*arguments)
            if dist.get_rank() == 1 and not next(calls):
                raise failure("injected")
            return found

        with (
            mock.patch(target, failing),
            mock.patch("torchgp.automatic.selection._EXACTLY_SCORED_ROWS", exactly_scored),
            mock.patch("torchgp.automatic.rounds._REFITTED_ROWS", exactly_scored),
            mock.patch("torchgp.automatic.selection.further_recipes", lambda table, signs: []),
            mock.patch.multiple("torchgp.automatic.selection", _FIRST_STEPS=3, _FURTHER_STEPS=(3, 3), _REFIT_STEPS=3),
            mock.patch.object(Trainer, "fit", lambda trainer, gp, thorough: fit(trainer, gp, False)),
        ):
            chosen = tg.auto(X[:30], np.c_[Y[:30], X[:30, 0]], group=group).choice
        return [chosen.calibration, [one.name for one in chosen.candidates]]

    return run


def other_rows(group):
    rows = 690 if dist.get_rank() == 1 else 700
    return model().condition(X[:rows], Y[:rows], solver="cg", group=group).mean(Z).tolist()


CASES = {
    "memory in a solve": (solved, on_large_tiles),
    "memory in a variance": (solved_first, on_large_tiles),
    "memory in a gradient": (gradient, lambda r2: r2.requires_grad and on_large_tiles(r2)),
    "memory throughout": (solved, lambda r2: r2.numel() > 700 and torch.OutOfMemoryError("injected")),
    "memory in a minibatch": (trained, at_minibatch(2, torch.OutOfMemoryError("injected"))),
    "numbers in a minibatch": (trained, at_minibatch(2, tg.NumericalError("injected"))),
    "a bug in a minibatch": (trained, at_minibatch(2, KeyError("injected"))),
    "a bug in a prediction": (predicted, lambda r2: r2.shape == (2, 50) and KeyError("injected")),
    "reading": (failing_once("torchgp.posterior.new_rows.as_inputs", second_batch), Faulty.fails),
    "after the last sum": (
        failing_once("torchgp.solvers.cg.iteration.Run.log_quadrature", lambda one: one.log_marginal_likelihood.item()),
        Faulty.fails,
    ),
    "unseeded paths": (
        failing_once(
            "torchgp.outputs.shared.posterior_paths", lambda one: one.sample_functions(features=8)(Z).tolist()
        ),
        Faulty.fails,
    ),
    "a candidate": (chosen_despite("torchgp.automatic.selection.glimpse"), Faulty.fails),
    "a calibration": (chosen_despite("torchgp.automatic.finishing.sample_left_out", 10), Faulty.fails),
    "memory in the added variances": (chosen_despite("torchgp.automatic.finishing.with_added_variance"), Faulty.fails),
    "a bug in a candidate": (
        chosen_despite("torchgp.automatic.selection.glimpse", 8000, KeyError),
        Faulty.fails,
    ),
    "other loops": (on_other_loops, Faulty.fails),
    "other rows": (other_rows, Faulty.fails),
    "afterwards": (solved, Faulty.fails),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    codes, errors = run_ranks(__file__, folder)
    assert codes == [0, 0, 0], errors
    each = [json.loads((folder / f"{rank}.json").read_text()) for rank in range(3)]
    return {name: [own[name] for own in each] for name in CASES}


def test_ranks_end_in_the_right_answer_or_all_in_an_error(outcomes):
    """One test, since parallel workers would each start the ranks again."""
    dense, far = Dense(se(0.5), X, Y, 0.01), X * [300, 1, 1, 1, 1]
    for name in ("memory in a solve", "memory in a variance", "afterwards"):
        for mean, variance in outcomes[name]:
            close(mean, dense.mean(Z), atol=1e-4)
            close(variance, dense.variance(Z), rtol=5e-3)
    close(outcomes["memory in a gradient"], np.tile(gradient(None), (3, 1)), rtol=3e-2)
    close(outcomes["memory in a minibatch"], np.tile(trained(None), (3, 1)), rtol=1e-9)
    with mock.patch.object(Faulty, "fails", at_minibatch(2, tg.NumericalError("injected"))):
        alone = trained(None)
    assert alone[0] == 1
    close(outcomes["numbers in a minibatch"], np.tile(alone, (3, 1)), rtol=1e-9)
    close(outcomes["other loops"], np.tile(se(1.0)(far, far).sum(1), (3, 1)), rtol=1e-5)
    fewer = Dense(se(0.5), X[:200], Y[:200], 0.01)
    close(outcomes["reading"], np.tile(fewer.mean(Z[3:]), (3, 1)), atol=1e-4)
    close(outcomes["after the last sum"], [fewer.likelihood] * 3, atol=4)
    assert (
        outcomes["unseeded paths"][1:] == outcomes["unseeded paths"][:2] and np.size(outcomes["unseeded paths"]) == 18
    )
    for name, count in ("a candidate", 1), ("a calibration", 2), ("memory in the added variances", 2):
        assert outcomes[name] == outcomes[name][:1] * 3 and len(outcomes[name][0][1]) == count
    assert all(own.startswith("MemoryLimitError") for own in outcomes["memory throughout"])
    assert all("out of step" in own for own in outcomes["other rows"])
    for name in ("a bug in a minibatch", "a bug in a prediction", "a bug in a candidate"):
        told = "TorchGPError: Rank 1 failed with KeyError: 'injected'"
        assert outcomes[name] == [told, "KeyError: 'injected'", told]


@pytest.mark.parametrize(
    ("cause", "told"),
    [
        ("Read error [127.0.0.1]:1: Connection reset by peer", "lost contact"),
        ("Timed out waiting 60000ms for recv operation to complete", "timeout"),
        ("No backend type associated with device type cpu", "a collective failed: No backend type"),
    ],
)
def test_a_failed_collective_names_its_cause(cause, told):
    with (
        mock.patch.object(dist, "all_reduce", side_effect=RuntimeError(cause)),
        pytest.raises(tg.TorchGPError) as error,
    ):
        Ranks(None, 0, 2).sum(torch.ones(1))
    assert told in str(error.value) and ("lost contact" in str(error.value)) == (told == "lost contact")


if __name__ == "__main__":
    folder, rank, results = Path(sys.argv[1]), int(sys.argv[2]), {}
    dist.init_process_group("gloo", (folder / "store").as_uri(), datetime.timedelta(seconds=60), 3, rank)
    for name in sys.argv[3:] or CASES:
        work, fails = CASES[name]
        with mock.patch.object(Faulty, "fails", fails if rank == 1 else Faulty.fails):
            try:
                results[name] = work(dist.group.WORLD)
            except Exception as error:
                results[name] = f"{type(error).__name__}: {error}"
    (folder / f"{rank}.json").write_text(json.dumps(results))
