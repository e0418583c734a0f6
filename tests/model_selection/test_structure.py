"""What is found in a table, and what is not."""

import numpy as np
import pandas as pd
import pytest

from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.structure import Structure, find_structure

SEEDS = range(5)


def found(x, y):
    return find_structure(RowTable.read(x, y))


def panel(random, subjects=25, visits=8):
    subject = np.repeat(np.arange(subjects), visits)
    visit = np.tile(np.arange(visits), subjects)
    y = random.normal(0, 3, subjects)[subject] + 0.5 * visit + random.normal(size=len(visit))
    return subject, visit, y


@pytest.mark.parametrize("seed", SEEDS)
def test_subjects_are_found_by_name_text_number_or_attributes(seed):
    random = np.random.default_rng(seed)
    subject, visit, y = panel(random)
    noise = random.random(len(y))
    assert found(pd.DataFrame({"u": noise, "patient_id": subject}), y) == Structure(groups=(1,))
    assert found(pd.DataFrame({"who": [f"p{k}" for k in subject], "u": noise}), y) == Structure(groups=(0,))
    assert found(pd.DataFrame({"Pig": 4601 + 3 * subject, "Time": visit}), y) == Structure((0,), (), 1, True)
    assert found(np.column_stack([noise, subject, visit]), y) == Structure(groups=(1,), time=2)
    age = random.integers(20, 70, 25)[subject]
    weight = random.normal(75, 12, 25).round()[subject]
    groups = found(pd.DataFrame({"age": age, "weight": weight, "u": noise}), y).groups
    assert groups == (0, 1)


@pytest.mark.parametrize("seed", SEEDS)
def test_stations_are_found_by_their_repeated_coordinates(seed):
    random = np.random.default_rng(seed)
    station = random.integers(0, 30, 300)
    x = np.column_stack([random.random(300), random.random((30, 2))[station]])
    y = x.sum(axis=1) + 0.1 * random.normal(size=300)
    assert found(x, y) == Structure(groups=(1, 2))
    assert found(pd.DataFrame(x, columns=["wind", "Lon", "Lat"]), y) == Structure(groups=(1, 2), places=(1, 2))


@pytest.mark.parametrize("seed", SEEDS)
def test_categories_grids_and_rounded_measurements_are_no_groups(seed):
    random = np.random.default_rng(seed)
    age = random.integers(18, 65, 600)
    kind = random.integers(0, 6, 600)
    x = pd.DataFrame({"age": age, "age2": age**2, "kind": ["abcdef"[k] for k in kind], "lot area": age // 2})
    x["month"] = random.integers(1, 13, 600)
    assert found(x, np.sin(age / 8) + (age > 40) + kind % 2 + 0.1 * random.normal(size=600)) == Structure()
    for axis in np.linspace(0, 1, 14), np.arange(14.0), np.geomspace(1, 100, 14):
        grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2).repeat(2, axis=0)
        scaled = grid / axis.max()
        y = np.sin(6 * scaled[:, 0]) + scaled[:, 1] ** 2 + 0.05 * random.normal(size=len(grid))
        assert found(grid, y) == Structure()
    assert found(random.random((200, 2)), random.random(200)) == Structure()


def test_time_is_found_in_any_row_order(random):
    y = random.normal(size=120)
    months = pd.DataFrame({"flag": random.integers(0, 2, 120), "when": pd.date_range("2000", periods=120, freq="MS")})
    assert found(months.sample(frac=1, random_state=0), y) == Structure(time=1, is_series=True)
    assert found(months.assign(when=months.when[np.arange(120) // 3].array, flag=list("abc") * 40), y).is_series
    assert found(pd.DataFrame({"year": 1960 + np.arange(120) / 12, "u": y**2}), y) == Structure(time=0, is_series=True)
    uneven = np.sort(random.random(120))[np.r_[1, 0, 2:120]]
    assert found(uneven, y) == Structure(time=0)
    assert found(random.permutation(uneven), y) == Structure()
    assert found(pd.DataFrame({"id": np.arange(120), "cure time": uneven}), y) == Structure()


def test_clumps_are_places(random):
    x = random.random((12, 2)).repeat(30, axis=0) + 0.01 * random.normal(size=(360, 2))
    assert found(random.permutation(x), random.random(360)) == Structure(places=(0, 1))


def test_copies_are_told_from_replicates_that_agree_by_chance(random):
    x = random.random((40, 2))
    rows = random.permutation(np.tile(np.arange(40), 3))
    numbered = pd.DataFrame(x[rows]).add_prefix("x").assign(id=np.arange(120))
    for y in random.normal(size=40), random.integers(0, 2, 40):
        assert RowTable.read(numbered, y[rows]).copies.tolist() == pd.factorize(rows)[0].tolist()
        assert found(numbered, y[rows]) == Structure()
    assert len(set(RowTable.read(x[rows], random.integers(0, 2, 120)).copies)) == 120
