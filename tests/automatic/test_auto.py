"""`auto` from end to end, on problems that are small enough to be quick."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchgp as tg
from tests.reference import close
from torchgp.automatic import budget, finishing, fitting, rounds, selection
from torchgp.io.spec import from_spec
from torchgp.posterior.members import rebuild


def houses(rows, seed):
    """A skewed column, a category, gaps, and a target whose errors are in proportion to it."""
    random = np.random.default_rng(seed)
    area = random.lognormal(4, 0.8, rows)
    age = 50 * random.random(rows)
    kind = random.integers(3, size=rows)
    y = area * np.array([1.0, 2.0, 4.0])[kind] * np.exp(-age / 50 + 0.1 * random.normal(size=rows))
    age[random.random(rows) < 0.05] = np.nan
    return pd.DataFrame({"area": area, "age": age, "kind": np.array(["flat", "house", "villa"])[kind]}), y


def coverage(prediction, y):
    low, high = prediction.interval(0.95)
    return np.mean((low.numpy() <= y) & (y <= high.numpy()))


def names_of(posterior):
    return [candidate.name for candidate in posterior.choice.candidates]


@pytest.fixture(scope="module")
def chosen():
    return tg.auto(*houses(90, 0))


@pytest.fixture
def simplest_only(monkeypatch, brief_auto):
    monkeypatch.setattr(selection, "further_recipes", lambda table, signs: [])


@pytest.mark.slow
def test_it_beats_the_default_on_a_messy_table_and_its_intervals_hold(chosen):
    x, y = houses(1000, 1)
    prediction = chosen.predict(x)
    assert {"default", "linear"} <= set(names_of(chosen)[1:])
    assert all(name in str(chosen.choice) for name in names_of(chosen))
    assert np.median(abs(prediction.mean.numpy() / y - 1)) < 0.12  # The noise alone gives 0.07.
    assert 0.9 < coverage(prediction, y) < 0.99
    close(prediction.mean, chosen.weights @ torch.stack([member.mean(x) for member in chosen.members]), 1e-10)


@pytest.mark.slow
def test_a_member_is_the_exact_posterior_of_its_model_given_all_rows(chosen):
    x, y = houses(90, 0)
    new = x[:7].assign(area=50.0)
    member = next(member for member in chosen.members if member.gp.transform is not None)
    gp = member.gp.requires_grad_(False)
    a = gp.encoding.transform(x).x
    b = gp.encoding.transform(new).x
    z = gp.transform(torch.tensor(y)).numpy()
    noisy = gp.kernel(a).to_dense().numpy() + np.diag((gp.noise_variance * gp.noise(a)).numpy())
    cross = gp.kernel(b, a).to_dense().numpy()
    weights = np.linalg.solve(noisy, cross.T).T
    found = member.latent.predict(new)
    close(found.mean, z.mean() + weights @ (z - z.mean()), 1e-7)
    close(found.variance, gp.kernel(b).to_dense().numpy().diagonal() - (weights * cross).sum(1), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("strange", [{"kind": "castle"}, {"kind": None}, {"area": np.nan}, {"area": 1e9}])
def test_strange_inputs_get_wide_intervals_and_samples_and_no_wild_means(chosen, strange):
    row = {"area": 55.0, "age": 20.0, "kind": "house"}
    rows = pd.DataFrame([row, row | strange])
    found = chosen.predict(rows)
    assert found.observed_std[1] > 2 * found.observed_std[0]
    assert 0 < found.mean[1] < 4 * houses(90, 0)[1].max()
    close(chosen.sample(rows, 5000, seed=0).std(0), found.std, 0.15)


@pytest.mark.slow
def test_a_saved_model_and_a_pasted_spec_predict_alike(chosen, tmp_path):
    new = houses(20, 2)[0].assign(kind=["castle", "flat"] * 10)
    chosen.save(tmp_path / "model.tgp")
    loaded = tg.load(tmp_path / "model.tgp")
    assert loaded.choice == chosen.choice
    assert loaded.choice.scores.equals(chosen.choice.scores)
    assert loaded.choice.held_out is None and sorted(chosen.choice.held_out.test_rows) == list(range(90))
    spec = json.loads(json.dumps(chosen.spec))
    assert spec.pop("training") is False
    mixing = spec.pop("mixture")
    models = [from_spec(model) for model in ({"type": "GP", **spec}, *mixing["models"])]
    for other in loaded, rebuild(mixing, models, lambda gp: gp.condition(*houses(90, 0))):
        close(other.predict(new).quantile(0.9), chosen.predict(new).quantile(0.9), 1e-8)


@pytest.mark.slow
def test_update_takes_any_target_and_leave_one_out_the_raw_table(chosen):
    x, y = houses(90, 0)
    updated = chosen.update(x[:3], [0, -5, 7.0])
    assert len(updated.members) == len(chosen.members)
    assert (updated.mean(x[:3]) < chosen.mean(x[:3])).all()
    assert np.median(abs(chosen.leave_one_out().mean.numpy() / y - 1)) < 0.12


@pytest.mark.slow
def test_ten_rows_with_two_outputs_give_one_result_for_one_seed(brief_auto):
    x = np.array([0.0, 7, 3, 1.5, 9, 4.2, 8.1, 2, 6.6, 5])
    y = np.c_[np.sin(x / 2), -100 * x]
    y[3, 0] = np.nan
    first, second = (tg.auto(x, y, seed=3).predict([2.5]) for _ in range(2))
    assert torch.equal(first.observed_variance, second.observed_variance)
    np.testing.assert_allclose(first.mean[0], [np.sin(1.25), -250], rtol=0.1)


def test_a_trend_goes_on_beyond_the_rows_with_growing_doubt(simplest_only, random):
    x = random.uniform(0, 10, (40, 2))
    found = tg.auto(x, x @ [2, -1] + 0.1 * random.normal(size=40)).predict([[5, 5], [25, 5]])
    close(found.mean, [5, 45], 0.05)
    assert found.observed_std[1] > 10 * found.observed_std[0]


def test_copies_count_once_and_are_never_tested_against_themselves(simplest_only, random):
    x = random.random((30, 2))
    y = x[:, 0] + 0.3 * random.normal(size=30)
    rounded = x + 1e-9 * random.normal(size=x.shape)
    posterior = tg.auto(np.r_[x, x, rounded], np.tile(y, 3))
    assert 0.22 < posterior.choice.scores.rmse["interpolation"] < 0.42
    assert 0.22 < posterior.predict([[0.5, 0.5]]).observed_std < 0.5
    assert "60 row(s) that only copy others" in posterior.choice.left_out


@pytest.mark.slow
def test_a_panel_is_scored_and_predicted_by_situation(simplest_only, random):
    subject, visit = np.indices((120, 9)).reshape(2, -1)
    levels, slopes = random.normal([[0], [1]], [[4], [0.5]], (2, 120))
    y = levels[subject] + slopes[subject] * visit + 0.3 * random.normal(size=len(visit))
    x = pd.DataFrame({"subject": [f"s{number}" for number in subject], "visit": visit})
    train = (subject < 20) & (visit < 7)
    posterior = tg.auto(x[train], y[train])
    scores = posterior.choice.scores
    assert list(scores.index) == ["interpolation", "new groups", "forecast"]
    assert list(scores.columns) == ["rmse", "crps", "log_density", "coverage"]
    for name, rows in ("new groups", (subject >= 20) & (visit < 7)), ("forecast", (subject < 20) & (visit >= 7)):
        prediction = posterior.predict(x[rows])
        assert 1 / 1.6 < tg.metrics.rmse(y[rows], prediction.mean) / scores.rmse[name] < 1.6
        assert coverage(prediction, y[rows]) > 0.85
    assert scores.rmse["forecast"] < 1
    told = posterior.update(x[subject == 50], y[subject == 50])
    seen, unseen = told.predict(pd.DataFrame({"subject": ["s50", "s51"], "visit": 3})).observed_std
    assert seen < 1 and unseen > 3


def test_cv_says_what_is_held_out(simplest_only, random):
    x = random.random((36, 2))
    batches = np.arange(36) // 3
    posterior = tg.auto(x, x[:, 0] + random.normal(size=12)[batches], cv=tg.model_selection.Groups(batches, 3))
    assert list(posterior.choice.scores.index) == ["new groups"]
    for train, test in posterior.choice.held_out.folds:
        assert not set(batches[train]) & set(batches[test])


@pytest.mark.slow
def test_one_mistyped_target_moves_neither_the_means_nor_the_intervals(random):
    x = random.random((280, 2))
    f = np.sin(3 * x[:, 0]) + x[:, 1]
    y = f[:80] + 0.1 * random.normal(size=80)
    y[5] = 4321
    prediction = tg.auto(x[:80], y).predict(x[80:])
    assert tg.metrics.rmse(f[80:], prediction.mean) < 0.1
    assert prediction.observed_std.median() < 0.25


@pytest.mark.slow
def test_zeros_and_ones_get_probabilities_and_a_later_fraction_is_taken(brief_auto, random):
    x = random.random((80, 1))
    posterior = tg.auto(x, (random.random(80) < x[:, 0] ** 3).astype(float))
    found = posterior.predict([[0.0], [0.5], [3.0]])
    assert "0 and 1" in str(posterior.choice)
    assert (found.mean >= 0).all() and (found.mean <= 1).all() and found.mean[0] < 0.15
    close(found.log_density(0.0).exp() + found.log_density(1.0).exp(), np.ones(3), 1e-9)
    assert posterior.sample([[0.5]], 50, seed=0).unique().numel() == 50
    with pytest.warns(tg.TorchGPWarning, match="cannot take these rows"):
        assert posterior.update([[0.5]], [2.5]).predict([[0.5]]).log_density(2.5).isfinite()


def test_a_member_that_misbehaves_on_all_rows_is_left_out(simplest_only, monkeypatch, random):
    condition = finishing.condition

    def spoiling_the_line(models, dataset, *arguments):
        if "Linear" in repr(models[0]):
            models[0].noise_variance = 1e9
        return condition(models, dataset, *arguments)

    monkeypatch.setattr(finishing, "condition", spoiling_the_line)
    x = random.random((30, 2))
    posterior = tg.auto(x, x @ [1, 2] + 0.05 * random.normal(size=30))
    assert [candidate.weight for candidate in posterior.choice.candidates] == [1, 0]
    assert any(reason.startswith("linear, which failed") for reason in posterior.choice.left_out)


@pytest.mark.parametrize("fails", [False, True])
def test_on_a_large_table_the_final_posterior_gives_the_scores(fails, simplest_only, monkeypatch, recwarn, random):
    def failing(*arguments):
        raise tg.MemoryLimitError("No room.")

    monkeypatch.setattr(rounds, "_REFITTED_ROWS", 10)
    monkeypatch.setattr(selection, "_EXACTLY_SCORED_ROWS", 10)
    monkeypatch.setattr(selection, "_PREDICTION_NEIGHBOURS", 5)
    monkeypatch.setattr(fitting, "_EXACT_INPUTS", 10)
    if fails:
        monkeypatch.setattr(finishing, "sample_left_out", failing)
    x = random.random((100, 2))
    posterior = tg.auto(x, np.sin(5 * x[:, 0]) + 0.1 * random.normal(size=100))
    held_out = posterior.choice.held_out
    assert held_out.by_neighbours == fails
    if fails:
        assert "calibrated on predictions by neighbours" in str(recwarn.pop(tg.TorchGPWarning).message)
        assert posterior.choice.calibration >= 1
    else:
        # They are estimated by probes, to a few percent.
        exact = posterior.leave_one_out().at_rows(held_out.test_rows)
        close(held_out.predictions[0].mean, exact.mean, atol=0.01)
        close(held_out.predictions[0].observed_variance, exact.observed_variance, 0.05)


def test_a_time_limit_ends_the_search_and_says_what_was_left_out(monkeypatch):
    """The clock gains a second whenever the search reads it."""
    ticks = iter(range(10**6))
    clock = type("Clock", (), {"monotonic": staticmethod(lambda: float(next(ticks)))})
    for module in budget, fitting:
        monkeypatch.setattr(module, "time", clock)
    with pytest.warns(tg.TorchGPWarning, match="over its time_limit"):
        posterior = tg.auto(*houses(30, 0), time_limit=2)
    assert set(names_of(posterior)) == {"default", "linear"}
    assert "smooth + steps, for lack of time" in posterior.choice.left_out


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        ([1, 2, 3], [1, 2, 3], {}, "at least 6 targets"),
        (range(9), range(9), {"exposure": 2}, "y / exposure with sample_weight"),
        (range(9), range(8), {}, "9 rows"),
        (range(9), range(9), {"time_limit": -1}, "time_limit"),
        (list("abcdefghi"), range(9), {}, "a different text in nearly every row"),
    ],
)
def test_what_it_cannot_do_is_said(x, y, options, message):
    with pytest.raises(tg.InputError, match=message):
        tg.auto(list(x), list(y), **options)


def test_placeholders_with_a_huge_known_noise_decide_neither_scores_nor_doubts(simplest_only, random):
    x = random.random(30)
    bad = np.arange(30) % 5 == 0
    y = np.where(bad, -9999, np.sin(4 * x) + 0.03 * random.normal(size=30))
    posterior = tg.auto(x, y, known_noise_variance=np.where(bad, 1e12, 1e-3))
    assert posterior.choice.candidates[0].rmse < 0.1
    assert posterior.gp.encoding.most_added_variance == pytest.approx(4 * y[~bad].var())
    assert posterior.choice.calibration >= 1


def test_the_interval_at_a_gap_holds_though_its_errors_are_skewed(simplest_only, random):
    x = random.random((660, 2))
    y = np.exp(4 * x[:, 0]) + 0.1 * random.normal(size=660)
    x[60:, 0] = np.nan
    assert 0.92 < coverage(tg.auto(x[:60], y[:60]).predict(x[60:]), y[60:]) < 0.99


@pytest.mark.slow
def test_a_noisy_output_beside_a_precise_one_gets_models_of_its_own(simplest_only, random):
    x = random.random((160, 2))
    f = np.c_[np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]), x[:, 0]]
    posterior = tg.auto(x[:60], f[:60] + [0.001, 0.3] * random.normal(size=(60, 2)))
    assert tg.metrics.rmse(f[60:, 1], posterior.mean(x[60:])[:, 1]) < 0.12
    spec = dict(posterior.spec)
    mixing = spec.pop("mixture")
    del spec["training"]
    models = [from_spec(model) for model in ({"type": "GP", **spec}, *mixing["models"])]
    rebuilt = rebuild(mixing, models, lambda gp: gp.condition(x[:60], posterior.dataset.y))
    close(rebuilt.predict(x[60:]).quantile(0.9), posterior.predict(x[60:]).quantile(0.9), 1e-6)


@pytest.mark.slow
def test_it_mixes_in_correlated_outputs_where_one_has_few_targets(monkeypatch, random):
    recipes = selection.further_recipes
    monkeypatch.setattr(selection, "further_recipes", lambda table, signs: recipes(table, signs)[:1])
    x = random.random((170, 2))
    f = np.sin(7 * x[:, :1]) * np.cos(6 * x[:, 1:]) * [1, -1e4]
    y = f[:120] + random.normal(size=(120, 2)) * [0.02, 200]
    y[25:, 1] = np.nan
    posterior = tg.auto(x[:120], y)
    assert names_of(posterior)[0] == "correlated outputs"
    assert tg.metrics.rmse(f[120:, 1], posterior.mean(x[120:])[:, 1]) < 800
    assert (posterior.predict([[50, 0.5]]).std.numpy() > [0.3, 3e3]).all()


def test_a_gap_among_numbered_groups_is_a_new_group(simplest_only, random):
    x = pd.DataFrame({"subject": np.repeat(np.arange(8.0), 5), "dose": random.random(40)})
    y = np.repeat(3 * random.normal(size=8), 5) + x.dose + 0.1 * random.normal(size=40)
    variances = tg.auto(x, y).predict(pd.DataFrame({"subject": [3, np.nan], "dose": 0.5})).variance
    assert variances[1] > 100 * variances[0]


def test_many_small_folds_test_every_row(simplest_only, random):
    x = random.random((30, 2))
    cv = [(np.delete(np.arange(30), row), [row]) for row in range(30)]
    folds = tg.auto(x, x.sum(1) + 0.1 * random.normal(size=30), cv=cv).choice.held_out.folds
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(30))
    assert not any(np.isin(fold.test, fold.train).any() for fold in folds)
    with pytest.raises(tg.InputError, match="two rows to train on"):
        tg.auto(x, x.sum(1), cv=[([0], [1, 2])])


def test_a_column_whose_labels_repeat_only_in_rows_without_a_target_is_named_as_lost(simplest_only, random):
    x = pd.DataFrame({"a": random.random(60), "shop": [f"k{row % 20}" for row in range(60)]})
    y = np.where(np.arange(60) < 20, x.a + 0.1 * random.normal(size=60), np.nan)
    with pytest.warns(tg.TorchGPWarning, match="NaN target"), pytest.warns(match="'shop' is left out"):
        tg.auto(x, y)
