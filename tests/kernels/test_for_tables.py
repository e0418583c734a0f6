"""The kernels that suit raw tables learn what they are for."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchgp as tg
from tests.reference import close
from torchgp import kernels as K


def error(gp, x, y, z, truth):
    return (gp.fit(x, y).mean(z).numpy() - truth).std()


def reloaded(posterior, tmp_path):
    posterior.save(tmp_path / "model.tgp")
    return tg.load(tmp_path / "model.tgp")


@pytest.mark.parametrize("one_hot", [False, True])
def test_levels_learn_from_each_other_and_an_unseen_one_is_unsure(one_hot, tmp_path, random):
    def rows(times, levels):
        return np.c_[times, levels[:, None] == np.arange(3) if one_hot else levels]

    levels, times = np.repeat([0, 1, 2], 40), 6 * random.random(120)
    times[levels == 2] /= 2
    y = np.sin(2 * times) * np.where(levels == 2, -1, 1) + 0.05 * random.normal(size=120)
    kernel = K.Matern(columns=0) * K.Categorical(columns=[1, 2, 3] if one_hot else 1)
    posterior, later = reloaded(tg.GP(kernel).fit(rows(times, levels), y), tmp_path), np.linspace(4, 5.5, 9)
    opposed, unseen = (posterior.predict(rows(later, np.full(9, level))) for level in (2, 7))
    close(opposed.mean, -np.sin(2 * later), atol=0.35)
    assert (unseen.std > 0.6).all() and (unseen.std > 1.5 * opposed.std).all()


def test_sphere_has_no_seam_and_one_lengthscale(tmp_path, random):
    x = np.c_[20 + 360 * random.random(150), np.degrees(np.arcsin(random.uniform(-1, 1, 150)))]
    y = np.cos(np.radians(x[:, 0])) * np.cos(np.radians(x[:, 1])) + 0.05 * random.normal(size=150)
    posterior = reloaded(tg.GP(K.Spherical(K.Matern(), radius=6371)).fit(x, y), tmp_path)
    assert posterior.gp.kernel.kernel.lengthscale.shape == ()
    close(posterior.mean([[-180, 10], [0, 90]]), posterior.mean([[540, 10], [77, 90]]), atol=1e-9)
    close(posterior.mean([[0, 0], [180, 0]]), [1, -1], atol=0.1)
    with pytest.raises(tg.InputError, match="longitude comes first"):
        posterior.mean([[10, 120]])


def test_column_warp_straightens_a_skewed_column(tmp_path, random):
    u = random.normal(size=(500, 2))
    x, truth = np.c_[np.exp(2 * u[:, 0]), u[:, 1], np.ones(500)], np.sin(2 * u[:, 0]) + 0.5 * u[:, 1]
    data = x[:250], truth[:250] + 0.05 * random.normal(size=250), x[250:], truth[250:]
    gp = tg.GP(K.ColumnWarp(K.Matern()))
    assert error(gp, *data) < 0.7 * error(tg.GP(), *data)
    posterior = reloaded(gp.condition(*data[:2]), tmp_path)
    close(posterior.predict([[1e12, 0, 1]]).variance, gp.kernel.kernel.variance, rtol=1e-6)
    close(K.ColumnWarp(K.Matern(1.0))(x[:40]).to_dense(), K.Matern(1.0)(x[:40]).to_dense(), atol=1e-12)


def test_manhattan_follows_thresholds(random):
    x = random.random((700, 4))
    truth = (x[:, 0] > 0.4) * (1 + (x[:, 1] > 0.7)) - (x[:, 2] > 0.5)
    data = x[:300], truth[:300] + 0.05 * random.normal(size=300), x[300:], truth[300:]
    assert error(tg.GP(K.Manhattan()), *data) < 0.7 * error(tg.GP(), *data)


def test_a_network_without_hidden_layers_is_a_learnt_linear_map(random):
    x = random.normal(size=(400, 4))
    truth = np.sin(1.5 * x.sum(1))
    data = x[:200], truth[:200] + 0.05 * random.normal(size=200), x[200:], truth[200:]
    assert error(tg.GP(K.Warped(K.Matern(), K.MLP(hidden=[]))), *data) < 0.5 * error(tg.GP(), *data)


def test_adapt_finds_a_frames_columns_by_name():
    kernel = K.Categorical(columns="kind")
    kernel.adapt(pd.DataFrame({"size": [0.5, 0.7, 0.9], "kind": [2, 1, 2]}))
    assert kernel.levels.tolist() == [[1], [2]]


def test_adapt_takes_a_vector_as_one_column():
    kernel = K.Categorical()
    kernel.adapt(torch.tensor([2, 1, 2]))
    assert kernel.levels.tolist() == [[1], [2]]
