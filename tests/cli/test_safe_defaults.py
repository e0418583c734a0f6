"""Row counters, marks, odd cells and time zones, in files and in Python."""

import re
from pathlib import Path

import numpy as np
import pandas
import pyarrow
import pytest
import torch

import torchgp as tg
from tests.reference import Dense, close, matern
from torchgp import kernels as K
from torchgp.data.encoding import FeatureSet, TableEncoder
from torchgp.io.spec import from_spec
from torchgp.storage.migration import to_format_3
from torchgp.tables.inference import Needs, read_training_table
from torchgp.tables.opening import open_table
from torchgp.tables.suspects import repeated_mark

pytestmark = pytest.mark.filterwarnings("ignore::torchgp.errors.TorchGPWarning")

RANDOM = np.random.default_rng(0)
ROWS = np.arange(40)
A = RANDOM.random(40).round(3)
Y = np.sin(4 * A) + 2
DENSE = Dense(matern(2.5, 0.5), A[:, None], Y, 0.1)
FIXED = "--no-training --noise-variance 0.1 --no-report --out m.tgp"


def condition(x, y=Y, kernel=None, **parts):
    return tg.GP(kernel or K.Matern(0.5), noise_variance=0.1, **parts).condition(x, y)


def fit(torchgp, columns, options="", status=0):
    pandas.DataFrame({"a": A, "y": Y} | columns).to_csv("t.csv", index=False)
    return torchgp(f"fit t.csv --target y {FIXED} {options}", status=status)


# Row counters.


@pytest.mark.parametrize(
    ("name", "values", "stays"),
    [
        ("id", ROWS, False),
        ("PassengerId", RANDOM.permutation(9000)[:40], False),
        ("Unnamed: 0", 3 * ROWS, False),
        ("Sample no.", ROWS + 101, False),
        ("#", ROWS + 1, False),
        ("Row number", ROWS + 1, False),
        ("atomic_number", ROWS + 1, True),
        ("harmonic order", ROWS + 2, True),
        ("t", ROWS, True),
        ("time_index", ROWS, True),
        ("dose", RANDOM.permutation(40), True),
        ("row", ROWS // 8, True),
        ("heat index", RANDOM.permutation(400)[:40], True),
        ("shop_id", ROWS % 7, True),
    ],
)
def test_which_columns_are_row_counters(torchgp, name, values, stays):
    fit(torchgp, {name: values})
    frame = pandas.DataFrame({"a": A, name: values})
    for features in (tg.load("m.tgp").dataset.names, condition(frame).dataset.names):
        assert features == (("a", name) if stays else ("a",))
    assert (name in TableEncoder.fit(frame, FeatureSet.TABLE).features) == stays


def test_a_counter_is_left_out_with_a_warning_and_later_rows_may_have_it():
    frame = pandas.DataFrame({"id": ROWS, "a": A})
    with pytest.warns(tg.TorchGPWarning, match="'id' only numbers the rows"):
        posterior = condition(frame)
    for rows in (frame, frame[["a"]], frame.to_numpy(), A[:, None]):
        close(posterior.mean(rows), DENSE.mean(A[:, None]), atol=1e-10)
    close(posterior.gp.condition(frame.to_numpy(), Y).mean(frame), DENSE.mean(A[:, None]), atol=1e-10)
    assert condition(frame[["id"]]).dataset.names == ("id",)


@pytest.mark.parametrize(
    "parts",
    [
        {"kernel": K.Matern(columns="a") + K.Linear(columns="id")},
        {"kernel": K.Matern(columns=1)},
        {"kernel": K.Matern([9.0, 0.5])},
        {"kernel": K.Matern(metric=np.eye(2))},
        {"mean": tg.means.Polynomial(columns="id")},
        {"mean": lambda x: x[:, 1]},
    ],
)
def test_a_model_that_counts_on_a_counter_keeps_it(parts):
    assert condition(pandas.DataFrame({"id": ROWS, "a": A}), **parts).dataset.names == ("id", "a")


@pytest.mark.parametrize("options", ["--inputs a,id", "--numeric id", "--kernel Matern(columns=[ID,a])"])
def test_a_command_keeps_a_counter_that_is_asked_for(torchgp, options):
    fit(torchgp, {"id": ROWS}, options)
    assert tg.load("m.tgp").dataset.names == ("a", "id")


def test_training_settles_that_a_column_is_no_counter():
    frame = pandas.DataFrame({"id": ROWS % 20, "a": A})
    assert condition(frame).gp.condition(frame[:20], Y[:20]).dataset.names == ("id", "a")


# Marks.


@pytest.mark.parametrize(
    ("others", "value", "is_mark"),
    [
        (700 + 800 * A, -200, True),
        (1500 * A, -200, True),
        (40 * A - 5, -200, True),
        (2 + A, -999.25, True),
        (20 + 9 * A, -1, True),
        (360 * A, 999, True),
        (1 + ROWS % 5, 99, True),
        (A, float(np.float32(9.96921e36)), True),
        (np.r_[A, 9999, 9999], -999, True),
        (np.exp(9 * A), 0, False),
        (1000 + 30 * A, 0, False),
        (100 * A, 99, False),
        (10 * A, 3600, False),
        (A, 1e20, True),
        (np.array([1e17, 1e18, 1e19]), 1e20, False),
        (9.0 * ROWS, -9, False),
        (ROWS % 9, -1, False),
        (25 * A + 1, -2, False),
        (-200 * A, -200, False),
        (np.array([4, 25, 37]), -80, False),
        (np.array([0.1, 1, 10, 100]), 1000, False),
        (np.ones(9), -1, False),
        (A - 75, -120, False),
    ],
)
def test_which_values_are_marks(others, value, is_mark):
    assert repeated_mark(np.r_[others, [value] * 4, np.nan]) == (value if is_mark else None)


@pytest.mark.parametrize("name", ["a", "y"])
def test_a_command_asks_about_a_repeated_mark(torchgp, name):
    marked = {name: np.where(ROWS % 10, {"a": A, "y": Y}[name], -200)}
    assert "--missing=-200" in fit(torchgp, marked, status=1).err
    assert "--missing=-200" in torchgp("inspect t.csv").err
    pandas.read_csv("t.csv").to_parquet("t.parquet")
    assert "--missing=-200" in torchgp("fit t.parquet --target y --auto --out m.tgp", status=1).err
    assert "40 rows" in fit(torchgp, marked, f"--numeric {name}").out
    assert "36 rows" in fit(torchgp, marked, "--missing=-200").out


def test_a_declared_mark_is_a_gap_in_python_too(torchgp):
    fit(torchgp, {}, "--missing=-200")
    loaded = tg.load("m.tgp")
    close(loaded.update([0.5, 0.6], [-200, 2.0]).mean(A), loaded.update([0.6], [2.0]).mean(A).numpy(), atol=1e-12)
    for rows in (np.array([[-200.0]]), torch.tensor([[-200.0]])):
        with pytest.raises(tg.InputError, match="missing at row 0"):
            loaded.mean(rows)


def test_python_refuses_a_repeated_mark():
    marked = np.where(ROWS % 10, A, -200)[:, None]
    as_auto_reads = condition(A, encoding=TableEncoder.fit(A, FeatureSet.TABLE))
    for train in (condition, tg.GP().fit, tg.auto, tg.GPRegressor().fit, condition(A).update, as_auto_reads.update):
        for x, y in ((marked, Y), (pandas.DataFrame(marked), Y), (A[:, None], marked[:, 0])):
            with pytest.raises(tg.InputError, match=r"repeats the value -200.*NaN"):
                train(x, y)
    real = condition(torch.from_numpy(marked))
    assert len(real.update([0.5], [2.0]).dataset.x) == 41
    with pytest.warns(tg.TorchGPWarning, match="y has the value -999"):
        condition(A, np.where(ROWS, Y, -999))


def test_a_value_that_was_declared_real_stays_real():
    frame = pandas.DataFrame({"cold": np.where(ROWS % 10, A, -200), "site": ["north", "south"] * 20})
    with pytest.raises(tg.InputError, match="attrs"):
        condition(frame)
    declared = frame.copy()
    declared.attrs["numeric"] = ["cold"]
    assert (condition(declared).update(frame[:1], Y[:1]).dataset.x[:, 0] == -200).sum() == 5
    penalised = condition(A, torch.from_numpy(np.where(ROWS % 10, Y, -100)))
    assert (penalised.update([0.5], [-100.0]).dataset.y == -100).sum() == 5


@pytest.mark.parametrize("mark", [-999.9, 9.96921e36])
def test_a_mark_in_float32_can_be_declared(torchgp, mark):
    pandas.DataFrame({"a": A, "y": np.where(ROWS % 10, Y, mark).astype(np.float32)}).to_parquet("t.parquet")
    command = f"fit t.parquet --target y {FIXED}"
    advised = re.search(r"(--missing[= ]\S+);", torchgp(command, status=1).err)[1]
    for option in (advised, f"--missing={mark}"):
        assert "36 rows" in torchgp(f"{command} {option}").out


def test_masks_are_gaps():
    y = np.ma.masked_equal(np.r_[Y, 50], 50)
    x = np.r_[A, 0.5][:, None]
    regressor = tg.GPRegressor(K.Matern(0.5), noise_variance=0.1, training=False).fit(x, y)
    np.testing.assert_allclose(regressor.predict(x), DENSE.mean(x), atol=1e-10)
    hidden = np.ma.masked_equal(x, 0.5)
    for call in (
        lambda: regressor.predict(hidden),
        lambda: regressor.fit(hidden, y),
        lambda: condition(list(hidden), y),
    ):
        with pytest.raises(ValueError, match=r"(?i)nan"):
            call()
    words = np.ma.masked_equal(np.array(["a", "b", "x"] * 3), "x")
    assert TableEncoder.fit(words, FeatureSet.TABLE).features == ("column1=", "column1=a", "column1=b")


@pytest.mark.parametrize(("name", "given", "likely"), [("flux_err", "", "std-"), ("flux_var", "std-", "")])
def test_a_noise_column_named_like_the_other_kind_is_a_question(torchgp, name, given, likely):
    noise = {name: np.full(40, 0.1)}
    told = fit(torchgp, noise, f"--noise-{given}column {name}", status=1).err
    assert f"--noise-{likely}column {name}" in told and f"--noise-{given}column 3" in told
    fit(torchgp, noise, f"--noise-{given}column 3")


# Odd cells.


def read_both(tmp_path, cells):
    """The encoders that `auto` makes of a file and of a data frame."""
    frame = pandas.DataFrame({"c": cells})
    frame.assign(y=Y).to_csv(tmp_path / "t.csv", index=False)
    rows = read_training_table(open_table(tmp_path / "t.csv"), ["y"], needs=Needs(raw=True))
    return [TableEncoder.fit(table, FeatureSet.TABLE) for table in (rows, frame)]


@pytest.mark.parametrize(
    ("cell", "every", "value"),
    [
        *((cell, 2, 0.25) for cell in ("<0.25", "0.25*", "0.25#", "≥ 0.25")),
        *((cell, 15, np.nan) for cell in ("---", "n.d.", "#DIV/0!", "3 kg", "inf")),
        ("MM", None, np.nan),
    ],
)
def test_odd_cells_leave_numbers_numbers(tmp_path, cell, every, value):
    is_odd = ROWS % every == 1 if every else ROWS % 6 > 0
    cells = np.where(is_odd, cell, A.astype(str))
    for encoder in read_both(tmp_path, cells):
        stored = TableEncoder(**encoder.settings())
        found = stored.decode(stored.transform(pandas.DataFrame({"c": cells})).x)[:, 0]
        np.testing.assert_equal(found, np.where(is_odd, value, A))


@pytest.mark.parametrize("levels", [["<10", "10-20", "20-50", ">50"], ["0", "1", "2", "3+"]])
def test_bands_are_labels(tmp_path, levels):
    for encoder in read_both(tmp_path, levels * 10):
        assert encoder.columns[0].levels == tuple(sorted(levels))


def test_bands_with_decimals_are_labels(torchgp):
    fit(torchgp, {"band": ["<0.5", "0.5-1.5", "1.5-2.5", ">2.5"] * 10})
    assert "band=<0.5" in tg.load("m.tgp").dataset.names


def test_serial_numbers_for_dates_are_not_called_missing(torchgp):
    fit(torchgp, {"a": pandas.date_range("2024-01-01", periods=40)})
    Path("new.csv").write_text("a\n45296\n45297\n")
    told = torchgp("predict m.tgp new.csv --out out.csv", status=1).err
    assert "spreadsheet" in told and "--missing" not in told


def test_one_model_keeps_flagged_values_and_asks_about_a_word(torchgp):
    assert "so '0.5*' is 0.5" in fit(torchgp, {"a": ["0.5*", "---", *A[2:]]}).err
    assert tg.load("m.tgp").dataset.x[:, 0].tolist() == [0.5, *A[2:]]
    assert "--missing=MM" in fit(torchgp, {"a": np.where(ROWS % 6, "MM", A.astype(str))}, status=1).err


# Names, categories and zones.


def test_numbers_are_names_too():
    frame = pandas.DataFrame({1: A, 0: Y})
    expected = condition(frame.to_numpy(), kernel=K.Matern([0.5, 9.0])).mean(frame.to_numpy()).numpy()
    posterior = condition(frame, kernel=K.Matern([0.5, 9.0]))
    for rows in (frame[[0, 1]], pyarrow.table({"0": Y, "1": A}), np.rec.fromarrays([Y, A], names="0,1")):
        close(posterior.mean(rows), expected, atol=1e-12)
    with pytest.warns(tg.TorchGPWarning, match="matched by position"):
        condition(frame[[0, 1]]).mean(frame)


def test_codes_with_zeros_are_known_after_pandas_has_read_them(torchgp):
    fit(torchgp, {"code": ["007", "012"] * 20}, "--categorical code")
    loaded = tg.load("m.tgp")
    close(loaded.mean(pandas.read_csv("t.csv")), loaded.mean(np.c_[A, np.eye(2)[ROWS % 2]]).numpy(), atol=1e-12)


@pytest.mark.parametrize("zone", ["Australia/Sydney", "+10:00"])
def test_a_time_without_a_zone_is_in_that_of_training(torchgp, zone):
    times = pandas.date_range("2024-10-05", periods=40, freq="h", tz=zone)
    frame = pandas.DataFrame({"time": times})
    naive = pandas.DataFrame({"time": times.tz_localize(None)})
    condition(frame, kernel=K.Matern(0.1)).save("python.tgp")
    frame.assign(y=Y).to_parquet("t.parquet")
    torchgp(f"fit t.parquet --target y --kernel Matern(lengthscale=0.1) {FIXED}")
    expected = Dense(matern(2.5, 0.1), ROWS[:, None] / 24, Y, 0.1).mean(ROWS[:, None] / 24)
    naive.to_csv("new.csv", index=False)
    for path in ("python.tgp", "m.tgp"):
        close(tg.load(path).mean(naive), expected, atol=1e-8)
        torchgp(f"predict {path} new.csv --out out.csv")
        np.testing.assert_allclose(pandas.read_csv("out.csv")["mean"], expected, atol=1e-8)


def test_a_forecast_is_in_the_zone_of_training_and_reads_back(torchgp):
    times = pandas.date_range("2024-01-01", periods=40, freq="h", tz="+10:00")
    pandas.DataFrame({"time": times, "y": Y}).to_csv("t.csv", index=False)
    Path("a.yaml").write_text(
        "data: {path: t.csv, target: y}\nkernel: Matern(lengthscale=0.5)\nnoise_variance: 0.1\n"
        "training: false\nforecast: {until: 2024-01-03, points: 10}"
    )
    torchgp("run a.yaml")
    forecast = pandas.read_csv("runs/a/forecast.csv")
    assert pandas.Timestamp(forecast["time"].iloc[-1]) == pandas.Timestamp("2024-01-03 00:00+10:00")
    close(tg.load("runs/a/model.tgp").mean(forecast[["time"]]), forecast["mean"].to_numpy(), atol=1e-8)


def test_written_offsets_give_the_zone_only_if_they_agree(torchgp):
    Path("new.csv").write_text("a\n2024-01-01 12:00\n")
    fit(torchgp, {"a": ["2024-01-01T09:00+01:00", "2024-07-01T09:00+02:00"] * 20})
    assert "has no zone" in torchgp("predict m.tgp new.csv --out out.csv", status=1).err
    fit(torchgp, {"a": ["1970-01-01T09:00-06:00", "1970-07-01T09:00-06:00"] * 20})
    assert tg.load("m.tgp").encoding.transform(["1970-01-02 12:00"]).x.item() == 1.75
    fit(torchgp, {"a": ["1970-01-01T09:00", "1970-07-01T09:00"] * 20})
    with pytest.warns(tg.TorchGPWarning, match="In training it had none"):
        tg.load("m.tgp").mean(["1970-01-02 12:00-06:00"])


@pytest.mark.parametrize("names", [("latitude", "longitude"), ("pickupLat", "pickupLng"), ("LAT_deg", "east")])
def test_longitude_and_latitude_go_by_their_names(tmp_path, names):
    places = pandas.DataFrame([[60.0, 100.0], [60.0, 120.0]], columns=names)
    kernel = K.Spherical(K.Matern(1.0, nu=0.5))
    tg.GP(kernel, mean=0.0, noise_variance=0).condition(places[:1], [1.0]).save(tmp_path / "m.tgp")
    loaded = tg.load(tmp_path / "m.tgp")
    for rows in (places[1:], places.iloc[1:, ::-1], [[60.0, 120.0]]):
        assert -np.log(loaded.mean(rows).item()) == pytest.approx(np.sin(np.radians(10)))


def test_a_stored_kernel_keeps_the_order_that_it_was_trained_with():
    places = pandas.DataFrame({"lat": [5.0, 25.0], "lon": [60.0, 60.0]})
    kernel = K.Spherical(K.Matern(1.0, nu=0.5))
    earlier_state = torch.tensor(list(b'{"input_names": ["lat", "lon"]}'), dtype=torch.uint8)
    kernel.load_state_dict(kernel.state_dict() | {tg.parameters.LEARNT: earlier_state})
    assert -np.log(kernel(places).to_dense()[0, 1].item()) == pytest.approx(np.sin(np.radians(10)))


def test_a_model_of_format_2_takes_the_longitude_first(tmp_path):
    spherical = {"type": "Spherical", "kernel": {"type": "Matern", "lengthscale": 1.0, "nu": 0.5}}
    model = {"type": "GP", "kernel": {"type": "Sum", "kernels": [spherical]}, "mean": 0.0, "noise_variance": 0.0}
    (spec,) = to_format_3({"models": [model], "columns": {"layout": []}})["models"]
    places = pandas.DataFrame({"lat": [5.0, 25.0], "lon": [60.0, 60.0]})
    from_spec(spec).condition(places[:1], [1.0]).save(tmp_path / "m.tgp")
    assert -np.log(tg.load(tmp_path / "m.tgp").mean(places[1:]).item()) == pytest.approx(np.sin(np.radians(10)))
