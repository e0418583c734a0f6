"""A compiled posterior against dense NumPy: its numerics, its windows, its checks, threads and files."""

import pickle
import sys
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import torchgp as tg
from tests import reference
from tests.reference import Dense, close
from tests.serving.kinds import NEW, X, Y, agree, on_table, posterior_of, strange_table, table
from torchgp import kernels as K, means
from torchgp.posterior.calibration import Calibration
from torchgp.posterior.mixed import Support
from torchgp.posterior.mixture import Mixture
from torchgp.serving.solution import Solution

SCALES = np.array([0.3, 0.5])
KERNEL = reference.matern(2.5, SCALES)
ROWS, TARGETS, QUERIES = reference.surface(300, queries=6)


def model(rows=30, noise=0.01, **options):
    return tg.GP(K.Matern(SCALES), noise_variance=noise).condition(ROWS[:rows], TARGETS[:rows], **options)


def assert_is_dense(compiled, dense, x=QUERIES, noise=0.01, tolerance=1e-10):
    mean, variance = compiled.predict(x)
    close(mean, dense.mean(x), atol=tolerance)
    close(variance, dense.variance(x) + noise, atol=tolerance)


def test_one_row_has_no_dimension_for_rows():
    compiled = posterior_of("shared outputs").compile()
    assert compiled.mean(NEW[0]).shape == compiled.predict(list(NEW[0]))[1].shape == (2,)
    assert compiled.jacobian(NEW[0]).shape == (3, 2)
    assert compiled.jacobian(NEW[:0]).shape == (0, 3, 2)
    mean, jacobian = compiled.mean_and_jacobian(np.repeat(NEW, 11, 0))
    close(mean[::11], compiled.mean(NEW), 1e-13)
    close(jacobian[22], compiled.jacobian(NEW[2]), 1e-12)


def test_a_vector_is_a_column_if_there_is_only_one():
    compiled = tg.GP(K.Matern(0.3), noise_variance=0.01).condition(ROWS[:30, 0], TARGETS[:30]).compile()
    compiled.add(0.5, 1)
    compiled.add([0.1, 0.2], [0.0, 0.3])
    dense = Dense(reference.matern(2.5, 0.3), np.r_[ROWS[:30, 0], 0.5, 0.1, 0.2], np.r_[TARGETS[:30], 1, 0, 0.3], 0.01)
    assert_is_dense(compiled, dense, QUERIES[:, 0])
    assert compiled.mean(0.4).shape == ()


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_jacobian_at_a_training_row(nu):
    """For the roughest, the row's own cusp adds nothing, as in a central difference."""
    compiled = tg.GP(K.Matern(SCALES, nu=nu), noise_variance=0.01).condition(ROWS[:30], TARGETS[:30]).compile()
    dense = Dense(reference.matern(nu, SCALES), ROWS[:30], TARGETS[:30], 0.01)
    steps = 1e-6 * np.eye(2)
    close(compiled.jacobian(ROWS[3]), (dense.mean(ROWS[3] + steps) - dense.mean(ROWS[3] - steps)) / 2e-6, 1e-7)


@pytest.mark.parametrize("options", [{}, {"neighbours": 50}])
def test_large_offsets_cost_no_digits(options):
    minutes = 60.0 * np.arange(50)
    y = np.sin(minutes / 200)
    gp = tg.GP(K.Matern(300.0), noise_variance=1e-4)
    compiled = gp.condition(1.7e9 + minutes[:20], 1e7 + y[:20]).compile(max_rows=25, **options)
    for time, target in zip(minutes[20:], y[20:], strict=True):
        compiled.add(1.7e9 + time, 1e7 + target)
    dense = Dense(reference.matern(2.5, 300.0), minutes[25:], y[25:], 1e-4)
    mean, variance = compiled.predict(1.7e9 + minutes[30:] + 20)
    close(mean - 1e7, dense.mean(minutes[30:] + 20), atol=1e-8)
    close(variance, dense.variance(minutes[30:] + 20) + 1e-4, atol=1e-12)


def test_a_line_through_unix_times_does_not_swamp_the_neighbours():
    """So far from 0, the line is a vague multiple of the times."""
    times = 1.7e9 + 100.0 * np.arange(40)
    y = np.sin(times / 300)
    gp = tg.GP(K.Matern(300.0) + K.Linear(), noise_variance=1e-3)
    compiled = gp.condition(times[:35], y[:35]).compile(neighbours=6)
    compiled.add(times[35:], y[35:])
    query = times[-1:] - 30
    line = times[-6:] / 1.7e9
    kernel = reference.matern(2.5, 300.0)
    noisy = kernel(times[-6:, None] - 1.7e9, times[-6:, None] - 1.7e9) + 1e-3 * np.eye(6)
    cross = kernel(query[:, None] - 1.7e9, times[-6:, None] - 1.7e9)[0]
    kriging = np.block([[noisy, line[:, None]], [line, 0]])
    wanted = np.r_[cross, query / 1.7e9]
    weights = np.linalg.solve(kriging, wanted)
    mean, variance = compiled.predict(query)
    close(mean[0], y.mean() + weights[:6] @ (y[-6:] - y.mean()), 1e-8)
    close(variance[0], 1 - weights @ wanted + 1e-3, 1e-8)


def test_large_features_and_a_basis_share_the_neighbours():
    gp = tg.GP(K.Matern(SCALES) + K.Constant(1e12), mean=means.Basis(lambda x: x), noise_variance=0.01)
    posterior = gp.condition(ROWS[:20], TARGETS[:20])
    expected = posterior.predict(QUERIES)
    close(
        posterior.compile(neighbours=20).predict(QUERIES), np.stack([expected.mean, expected.observed_variance]), 1e-8
    )


def test_jitter_that_drowns_the_noise_among_neighbours_is_not_silent():
    compiled = tg.GP(K.Matern(SCALES) + K.Linear(), noise_variance=0.01).condition(ROWS[:9], TARGETS[:9]).compile(5)
    compiled.add(1e9 + ROWS[:9], TARGETS[:9])
    with pytest.warns(tg.TorchGPWarning, match="had to be added to the noise"):
        compiled.predict(1e9 + QUERIES[0])


def test_a_model_without_noise_interpolates_rows_that_come_twice():
    compiled = model(noise=0.0).compile()
    compiled.add(ROWS[30], TARGETS[30])
    assert_is_dense(compiled, Dense(KERNEL, ROWS[:31], TARGETS[:31], 0.0), noise=0.0, tolerance=1e-9)
    with pytest.warns(tg.TorchGPWarning, match="1e-12 of its diagonal"):
        compiled.add(ROWS[3], TARGETS[3])
    compiled.add(ROWS[31], TARGETS[31])
    mean, variance = compiled.predict(ROWS[:32])
    close(mean, TARGETS[:32], atol=1e-7)
    assert ((variance >= 0) & (variance < 1e-10)).all()


@pytest.mark.filterwarnings("ignore:With the new rows")
@pytest.mark.parametrize("options", [{}, {"neighbours": 8}])
def test_a_model_without_noise_warns_of_one_input_with_two_values(options):
    compiled = model(noise=0.0).compile(**options)
    compiled.add(ROWS[3], TARGETS[3])
    close(compiled.mean(ROWS[3]), TARGETS[3], atol=1e-7)
    with pytest.warns(tg.TorchGPWarning, match="one input has two values"):
        compiled.add(ROWS[3], TARGETS[3] + 1)
        compiled.predict(ROWS[3])


@pytest.mark.parametrize("size", [1, 7, 100])
def test_rows_come_in_batches_of_any_size(size):
    growing = model().compile()
    sliding = model().compile(max_rows=40)
    for first in range(30, 300, size):
        for compiled in growing, sliding:
            compiled.add(ROWS[first : first + size], TARGETS[first : first + size])
    assert (growing.rows, sliding.rows) == (300, 40)
    assert_is_dense(growing, Dense(KERNEL, ROWS, TARGETS, 0.01))
    assert_is_dense(sliding, Dense(KERNEL, ROWS[-40:], TARGETS[-40:], 0.01))


@pytest.mark.parametrize("options", [{}, {"neighbours": 12}])
def test_a_window_keeps_no_trace_of_what_has_left_and_no_more_memory(options):
    compiled = model().compile(max_rows=12, **options)
    assert_is_dense(compiled, Dense(KERNEL, ROWS[18:30], TARGETS[18:30], 0.01))
    compiled.add(ROWS[0], 1e15)
    sizes = []
    tracemalloc.start()
    for _ in range(3):
        for row, target in zip(ROWS, TARGETS, strict=True):
            compiled.add(row, target)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 1000
    assert_is_dense(compiled, Dense(KERNEL, ROWS[-12:], TARGETS[-12:], 0.01), tolerance=1e-12)


def test_neighbours_are_the_nearest_in_lengthscales_and_share_the_average():
    compiled = model(approximation="vecchia").compile(neighbours=9, max_rows=280)
    compiled.add(ROWS[30:], TARGETS[30:])
    x, y = ROWS[20:], TARGETS[20:]
    for query in QUERIES:
        nearest = reference.distance(query[None], x, SCALES)[0].argsort()[:9]
        assert_is_dense(compiled, Dense(KERNEL, x[nearest], y[nearest], 0.01, y.mean()), query[None])


def test_vecchia_keeps_its_own_neighbours():
    posterior = model(300, approximation=tg.approximations.Vecchia(5, prediction_neighbours=48))
    compiled = posterior.compile()
    expected = posterior.predict(QUERIES)
    close(compiled.predict(QUERIES), np.stack([expected.mean, expected.observed_variance]), 1e-10)
    with pytest.raises(tg.InputError, match="without neighbours, the 'vecchia' posterior"):
        compiled.add(ROWS[0], 1.0)


def test_a_mixture_refuses_a_target_that_its_means_could_not_follow():
    compiled = Mixture([model()], [1.0], Calibration(support=Support(lowest=-2.0))).compile()
    with pytest.raises(tg.InputError, match="between -2 and inf"):
        compiled.add(ROWS[0], -3.0)


def test_an_interrupted_add_gives_no_answers_and_loses_no_rows(monkeypatch, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    compiled = model().compile(max_rows=30)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Solution, "of", interrupt)
        compiled.add(ROWS[30], TARGETS[30])
    with pytest.raises(tg.NumericalError, match="cut short"):
        compiled.mean(QUERIES)
    compiled.save(tmp_path / "state.tgp")
    assert_is_dense(tg.load(tmp_path / "state.tgp"), Dense(KERNEL, ROWS[:30], TARGETS[:30], 0.01))


@pytest.mark.parametrize(
    ("likelihood", "targets", "probability"),
    [
        (tg.likelihoods.Poisson(), [0, 3, 9], lambda f: stats.poisson.pmf(9, np.exp(f))),
        (tg.likelihoods.Binomial(), ["no", "yes", "no"], lambda f: special.expit(-f)),
    ],
    ids=["counts", "labels"],
)
def test_a_count_moves_f_as_bayes_rule_does(likelihood, targets, probability):
    """At the row itself, f takes the mean and the variance of its old posterior times the row's likelihood."""
    posterior = tg.GP(K.Matern(SCALES), likelihood=likelihood).condition(ROWS[:2], targets[:2])
    before = posterior.latent.predict(ROWS[2:3])
    f = np.linspace(-12, 12, 4001)
    density = stats.norm.pdf(f, before.mean.item(), before.std.item()) * probability(f)
    mean = np.average(f, weights=density)
    density = stats.norm.pdf(f, mean, np.sqrt(np.average((f - mean) ** 2, weights=density)))
    compiled = posterior.compile()
    compiled.add(ROWS[2], targets[2])
    response = np.exp(f) if targets[0] == 0 else special.expit(f)
    close(compiled.mean(ROWS[2]), np.average(response, weights=density), 1e-5)
    with pytest.raises(tg.InputError):
        compiled.add(ROWS[3:5], [targets[0], 0.5])
    assert compiled.rows == 3


def test_heavy_tails_discount_an_outlier_that_is_added(tmp_path):
    gp = tg.GP(K.Matern(SCALES), noise_variance=0.001, noise=tg.noise.StudentT())
    y = np.where(np.arange(300) == 105, 30.0, TARGETS)
    compiled = gp.condition(ROWS[:100], y[:100]).compile(max_rows=104)
    compiled.add(ROWS[100:110], y[100:110])
    fresh = gp.condition(ROWS[6:110], y[6:110])
    rows = ROWS[100:110]
    close(compiled.mean(rows), fresh.mean(rows), atol=0.005)
    compiled.save(tmp_path / "state.tgp")
    close(tg.load(tmp_path / "state.tgp").predict(rows), compiled.predict(rows), 1e-9)


def test_known_noise_is_given_with_each_row():
    known = np.linspace(0.01, 0.2, 32)
    compiled = model(known_noise_variance=known[:30]).compile()
    with pytest.raises(tg.InputError, match="Give known_noise_variance"):
        compiled.add(ROWS[30], TARGETS[30])
    compiled.add(ROWS[30:32], TARGETS[30:32], known_noise_variance=known[30:])
    assert_is_dense(compiled, Dense(KERNEL, ROWS[:32], TARGETS[:32], known + 0.01))


def test_replicates_count_one_by_one():
    x = np.tile(ROWS[:10], (3, 1))
    posterior = tg.GP(K.Matern(SCALES), noise_variance=0.01).condition(x[:25], TARGETS[:25])
    for max_rows in None, 18:
        compiled = posterior.compile(max_rows=max_rows)
        compiled.add(x[25:], TARGETS[25:30])
        held = slice(30 - (max_rows or 30), 30)
        assert_is_dense(compiled, Dense(KERNEL, x[held], TARGETS[held], 0.01))


def test_a_coefficient_is_unknown_until_a_row_shows_it_and_again_once_that_has_left():
    x = np.c_[ROWS[:40, 0], np.arange(40) == 10]
    gp = tg.GP(K.Matern(0.3, columns=[0]), mean=means.Polynomial(1, origin=[0, 0]), noise_variance=0.01)
    compiled = gp.condition(x[:10], TARGETS[:10]).compile(max_rows=15)
    queries = np.array([[0.5, 0], [0.5, 1]])
    assert list(np.isinf(compiled.predict(queries)[1])) == [False, True]
    compiled.add(x[10], TARGETS[10])
    close(compiled.predict(queries)[1], gp.condition(x[:11], TARGETS[:11]).predict(queries).observed_variance, 1e-9)
    compiled.add(x[11:], TARGETS[11:40])
    assert compiled.predict(queries[1])[1] == np.inf
    close(compiled.mean(queries[:1]), gp.condition(x[25:], TARGETS[25:40]).mean(queries[:1]), 1e-9)


def test_without_room_for_a_factor_there_are_means_alone():
    x, y, queries = reference.surface(1100, queries=5)
    posterior = tg.GP(K.Matern(SCALES), noise_variance=0.1).condition(x, y, memory_limit="15MB")
    compiled = posterior.compile()
    close(compiled.mean(queries), posterior.mean(queries), atol=1e-10)
    for call in lambda: compiled.predict(queries), lambda: compiled.add(x[0], y[0]):
        with pytest.raises(tg.MemoryLimitError, match="Give compile neighbours"):
            call()


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([0.1, np.nan, 0.3], 1.0, "x is nan at row 0, column 1"),
        ([[0.1, 0.2, 0.3], [np.inf, 0, 0]], [1.0, 1.0], "x is inf at row 1, column 0"),
        ([0.1, 0.2], 1.0, "x has 2 column"),
        (np.zeros((2, 2, 3)), 1.0, "rows x columns"),
        (["a", "b", "c"], 1.0, "numbers only"),
        (np.ma.masked_equal([[0.1, 0.2, 9]], 9), 1.0, "x is nan"),
        ([0.1, 0.2, 0.3], np.nan, "needs a finite target"),
        ([0.1, 0.2, 0.3], [1.0, 2.0], "y must have 1 value"),
        (NEW[:2], [1.0, -1.0], "y is -1 at row 1, but Log needs"),
    ],
)
def test_bad_rows_are_refused_and_change_nothing(x, y, message, logs):
    before = logs.predict(NEW)
    with pytest.raises(tg.InputError, match=message):
        logs.add(x, y)
    if y == 1.0:
        for method in logs.mean, logs.predict, logs.jacobian:
            with pytest.raises(tg.InputError, match=message):
                method(x)
    assert logs.rows == 40
    np.testing.assert_array_equal(logs.predict(NEW), before)


@pytest.fixture(scope="module")
def logs():
    return posterior_of("log").compile()


def test_a_kernels_own_checks_are_kept():
    compiled = tg.GP(K.Wiener(), noise_variance=0.1).condition(X[:, 0], Y).compile()
    with pytest.raises(tg.InputError, match="Wiener is valid for inputs from 0"):
        compiled.mean(-1.0)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [("poisson", {}, "its exposure"), ("poisson", {"max_rows": 9}, "max_rows cannot"), ("inducing", {}, "'inducing'")],
)
def test_what_cannot_learn_says_why(kind, options, message):
    with pytest.raises(tg.InputError, match=message):
        posterior_of(kind).compile(**options).add(NEW[0], 1.0)


def test_what_cannot_be_compiled_says_why():
    with pytest.raises(tg.InputError, match="strings"):
        tg.GP(K.Spectrum(1), noise_variance=0.1).condition(["a", "b"], [0.0, 1.0]).compile()
    with pytest.raises(tg.InputError, match=r"in .*<lambda>, torch's aten.lgamma"):
        tg.GP(mean=lambda x: x[:, 0].lgamma(), noise_variance=0.1).condition(X, Y).compile()
    with pytest.raises(tg.InputError, match="neighbours"):
        model().compile(neighbours=0)


def test_frames_are_matched_by_name():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    posterior = tg.GP(K.Matern([0.5, 1, 2]), noise_variance=0.1).condition(frame, Y)
    compiled = posterior.compile()
    for rows in frame[:2], frame[["c", "a", "b"]]:
        close(compiled.mean(rows), posterior.mean(rows), 1e-10)
    close(compiled.mean(frame.iloc[1]), posterior.mean(frame[1:2])[0], 1e-10)
    close(compiled.mean(frame[["c", "a", "b"]].iloc[1]), posterior.mean(frame[1:2])[0], 1e-10)


def test_the_targets_of_one_row_are_matched_by_name():
    y = pd.DataFrame({"shoulder": TARGETS[:31], "elbow": 5 - TARGETS[:31]})
    compiled = tg.GP(K.Matern(SCALES), noise_variance=0.01).condition(ROWS[:30], y[:30]).compile()
    compiled.add(ROWS[30], y[["elbow", "shoulder"]].iloc[30])
    close(compiled.mean(QUERIES)[:, 0], Dense(KERNEL, ROWS[:31], TARGETS[:31], 0.01).mean(QUERIES), 1e-9)


@pytest.mark.parametrize(
    "columns", [{"gear": pd.Categorical(np.arange(40) % 3)}, {"gear": pd.Categorical([5] * 40), "speed": X[:, 0]}]
)
def test_labels_are_not_taken_for_their_indicators(columns):
    frame = pd.DataFrame(columns)
    posterior = tg.GP(K.Matern(1.0), noise_variance=0.1).condition(frame, Y)
    compiled = posterior.compile()
    for rows in frame[:3], frame[:3].squeeze(), frame[:3].to_numpy().squeeze():
        agree(compiled.mean(rows), posterior.mean(frame[:3]), 1e-10)


@pytest.mark.filterwarnings("ignore:Some inputs are missing")
def test_a_table_is_read_and_learnt_as_the_posterior_does(tmp_path):
    posterior = on_table(*table(120, seed=0))
    compiled = posterior.compile()
    strange = strange_table()
    compiled.add(strange[3:], [1.0, 2.0, 0.0])
    compiled.save(tmp_path / "state.tgp")
    expected = posterior.update(strange[3:], [1.0, 2.0, 0.0]).predict(strange)
    for served in compiled, tg.load(tmp_path / "state.tgp"):
        mean, variance = served.predict(strange)
        agree(mean, expected.mean, 1e-10)
        agree(variance, expected.observed_variance, 1e-10)
    days = (strange["day"] - pd.Timestamp("1970-01-01")).dt.days
    for frame in strange, strange.assign(day=days):
        agree(np.array([compiled.mean(list(row)) for row in frame.itertuples(index=False)]), expected.mean, 1e-10)
    step = strange.assign(age=strange["age"] + 1e-7)
    close(compiled.jacobian(strange)[:2, 4], (compiled.mean(step) - compiled.mean(strange))[:2] / 1e-7, 1e-4)
    assert not compiled.jacobian(strange)[:, 2:4].any()


@pytest.mark.parametrize("options", [{}, {"max_rows": 35}, {"max_rows": 5, "neighbours": 4}])
def test_the_state_is_saved(options, tmp_path):
    compiled = model().compile(**options)
    compiled.add(ROWS[30:40], TARGETS[30:40])
    compiled.save(tmp_path / "state.tgp")
    loaded = tg.load(tmp_path / "state.tgp")
    for served in compiled, loaded:
        served.add(ROWS[40], TARGETS[40])
    assert loaded.rows == compiled.rows
    close(loaded.predict(QUERIES), compiled.predict(QUERIES), 1e-11)
    with pytest.raises(tg.InputError, match="Use save"):
        pickle.dumps(compiled)


@pytest.mark.parametrize("options", [{}, {"neighbours": 20}])
def test_readers_beside_a_writer_see_whole_states(options):
    compiled = model().compile(max_rows=20, **options)
    states = np.array(
        [Dense(KERNEL, ROWS[end - 20 : end], TARGETS[end - 20 : end], 0.01).mean(QUERIES) for end in range(30, 151)]
    )
    seen = [[], []]
    done = threading.Event()

    def read(answers):
        while not done.is_set():
            answers.append(compiled.predict(QUERIES)[0])

    readers = [threading.Thread(target=read, args=[answers]) for answers in seen]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for reader in readers:
            reader.start()
        for row in range(30, 150):
            compiled.add(ROWS[row], TARGETS[row])
            enough = len(seen[0]) + 2 if row % 10 == 0 else 0  # The second of them began after this row came.
            while len(seen[0]) < enough and readers[0].is_alive():
                done.wait(1e-4)
    finally:
        done.set()
        sys.setswitchinterval(interval)
    for reader in readers:
        reader.join()
    errors = np.abs(np.array(seen[0] + seen[1])[:, None] - states).max(2)
    assert errors.min(1).max() < 1e-10
    assert len(set(errors.argmin(1))) > 5
