"""`--test` and `--future` have their own sheet, and their own lines to skip."""

import numpy as np
import pandas as pd
import pytest

FIT = "--target y --out m.tgp --no-report --no-training --noise-variance 0.1"


def rows(count, start=0):
    x = np.arange(start, start + count) + 0.5
    return pd.DataFrame({"x": x, "y": np.sin(x / 3)})


def write_book(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False)


def test_lines_are_skipped_only_in_their_own_table(torchgp, tmp_path):
    rows(20).to_csv("a.csv", index=False)
    rows(12, 20).to_csv("b.csv", index=False)
    command = f"fit a.csv {FIT} --skip-lines 3-7 --test b.csv"
    assert "Scored on 12 rows; the model was fitted to 15" in torchgp(command).out
    (tmp_path / "b.csv").write_text((tmp_path / "b.csv").read_text().replace("22.5", "tbc"))
    assert "--test-skip-lines 4" in torchgp(command, status=1).err
    assert "Scored on 11 rows; the model was fitted to 15" in torchgp(f"{command} --test-skip-lines 4").out


def test_the_test_table_has_its_own_sheet(torchgp):
    write_book("a.xlsx", old=rows(20), new=rows(7, 20))
    write_book("alike.xlsx", new=rows(8, 20), old=rows(9, 20))
    write_book("lone.xlsx", other=rows(10, 20))
    command = f"fit a.xlsx {FIT} --sheet old --test"
    assert "--test-sheet NAME" in torchgp(f"{command} a.xlsx", status=1).err
    for words, count in {"a.xlsx --test-sheet new": 7, "alike.xlsx": 9, "lone.xlsx": 10}.items():
        assert f"Scored on {count} rows" in torchgp(f"{command} {words}").out


@pytest.mark.slow
def test_the_future_has_its_own_sheet(torchgp):
    frame = rows(33).assign(heat=np.random.default_rng(0).random(33))
    write_book("a.xlsx", past=frame[:30], plan=frame[30:].drop(columns="y"))
    command = "forecast a.xlsx --sheet past --time x --target y --horizon 3 --out next.csv --future a.xlsx"
    assert "--future-sheet NAME" in torchgp(command, status=1).err
    torchgp(f"{command} --future-sheet plan")
    assert pd.read_csv("next.csv")["x"].tolist() == [30.5, 31.5, 32.5]


def test_a_forecast_warns_once_of_a_covariate_with_alike_labels(torchgp):
    frame = rows(15).assign(sky=["sun", *["rain", "Sun"] * 7])
    frame[:12].to_csv("a.csv", index=False)
    frame[12:].drop(columns="y").to_csv("b.csv", index=False)
    result = torchgp("forecast a.csv --time x --target y --horizon 3 --future b.csv --out next.csv")
    assert result.err.count("nearly alike") == 1
