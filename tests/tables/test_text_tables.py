"""A text table as people save it gives the clean file's numbers, or a message that names the cause."""

import bz2
import codecs
import gzip
import lzma
import re
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import pyarrow
import pytest

from torchgp.errors import InputError, TorchGPWarning
from torchgp.tables.inference import Needs, read_training_table
from torchgp.tables.opening import open_table, read_whole
from torchgp.tables.options import TableOptions
from torchgp.tables.reader import CellReader, as_text
from torchgp.tables.text import detect_encoding
from torchgp.tables.typed import read_test_table

pytestmark = pytest.mark.filterwarnings("ignore::torchgp.errors.TorchGPWarning")

CLEAN = "größe,wind_speed,y\n1.5,-2,0.25\n1234.5,4,1e-3\n3,6.75,-7\n4.25,8,9.5\n"
X = [[1.5, -2], [1234.5, 4], [3, 6.75], [4.25, 8]]
Y = [0.25, 1e-3, -7, 9.5]
LINES = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def read(path, target="y", keywords=None, **options):
    rows = read_training_table(open_table(path, TableOptions(**options), [target]), [target], **(keywords or {}))
    return rows.schema, rows


def cells_of(table):
    return [tuple(as_text(cells)) for cells in read_whole(table).columns]


def each_line(change):
    return "".join(change(line) + "\n" for line in LINES)


SAME = {
    "clean": CLEAN,
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "excel unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": each_line(lambda line: ",".join(f'"{c.replace(".", ",")}"' for c in line.split(","))),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "aligned": each_line(lambda line: "".join(cell.rjust(12) for cell in line.split(","))),
    "pipes": CLEAN.replace(",", "|"),
    "stray spaces": CLEAN.replace(",", " , "),
    "spaces after quotes": each_line(lambda line: " , ".join(f'"{cell}"' for cell in line.split(","))),
    "trailing separator": each_line(lambda line: line + ","),
    "leading separator": each_line(lambda line: "," + line),
    "separator hint": "sep=;\n" + SEMICOLONS,
    "title": "Wind report, March\n\n" + CLEAN,
    "padded title": "Wind report,,\n,,\n" + CLEAN,
    "group names": "Inputs,,Output\n" + CLEAN,
    "comments": '# an "unclosed quote, a, b\n' + CLEAN.replace("\n3,", "\n# checked\n3,") + "# end\n",
    "commented header": "# made by numpy\n# " + CLEAN.replace(",", " "),
    "units": CLEAN.replace("y\n", "y\nm,m/s,kg\n", 1),
    "logger": '"TOA5","Site","CR300","1","OS"\n' + CLEAN.replace("y\n", 'y\n"m","m/s","kg"\n"","","Avg"\n', 1),
    "units after a gap": CLEAN.replace("y\n", "y\n\n(m),(m/s),(kg)\n", 1),
    "a unit of one": CLEAN.replace("y\n", "y\ns,1,hPa\n", 1),
    "units in all cells": LINES[0] + "\n" + "".join(line.replace(",", " kg,") + " cm\n" for line in LINES[1:]),
    "rule": CLEAN.replace("y\n", "y\n-----,-----,-----\n", 1),
    "keys and values": "Station,Ash,north\nLatitude,52.1,N\nHeight,30,m\n" + CLEAN,
    "long preamble": "".join(f"Setting {line}: on, as always\n" for line in range(80)) + "[Data]\n" + CLEAN,
    "percent comments": "% made by hand, today\n%\n% " + CLEAN.replace(",", " "),
    "slash comments": "// one, two, three\n// four\n" + CLEAN,
    "semicolon comments": "; one\n; two\n" + CLEAN,
    "dollars": "".join(line.replace(",", ",$", 1) + "\n" if at else line + "\n" for at, line in enumerate(LINES)),
    "accounts": CLEAN.replace(",-2,", ",($2),")
    .replace(",4,", ",$4,")
    .replace(",6.75", ",$6.75")
    .replace(",8,", ",$ 8,"),
    "euros": LINES[0].replace(",", ";") + "\n" + "".join(line + " €\n" for line in SEMICOLONS.splitlines()[1:]),
    "kilograms": "".join(line.replace(",", "kg,", 1) + "\n" if at else line + "\n" for at, line in enumerate(LINES)),
    "blank rows": CLEAN.replace("\n3,", "\n\n  \n,,\n3,") + ",,\n\n",
    "minus sign": CLEAN.replace("-7", "−7"),
    "pandas index": "".join(f"{index or ''},{line}\n" for index, line in enumerate(LINES)),
    "R row names": "".join(f'"{at}" ' * bool(at) + line.replace(",", " ") + "\n" for at, line in enumerate(LINES)),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstandard": pyarrow.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("form", SAME)
def test_same_as_clean(write, form):
    schema, rows = read(write(SAME[form]))
    assert schema.features == ["größe", "wind_speed"]
    assert rows.x.tolist() == X
    assert rows.y[:, 0].tolist() == Y


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("a\tb\n1\t2\n3\t4\n5\t6\n7\t\n9\t9\n", [("1", "3", "5", "7", "9"), ("2", "4", "6", "", "9")]),
        ("1\t2\n3\t4\n5\t6\n\t8\n9\t9\n", [("1", "3", "5", "", "9"), ("2", "4", "6", "8", "9")]),
        ("item no\tx\nitem 1\t2.5\nitem 2\t3.5\n", [("item 1", "item 2"), ("2.5", "3.5")]),
        ("sale date\n2024-01-01 12:00\n", [("2024-01-01 12:00",)]),
        ("review\nvery good\nquite bad\n", [("very good", "quite bad")]),
        ('x\n1\n""\n2\n', [("1", "", "2")]),
        ("a,b\n,2\n", [("",), ("2",)]),
    ],
)
def test_spaces_and_gaps_do_not_fool_the_separator(write, content, columns):
    assert cells_of(open_table(write(content))) == columns


def test_zip(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", CLEAN)
    assert read(tmp_path / "data.zip")[1].x.tolist() == X
    with zipfile.ZipFile(tmp_path / "data.zip", "a") as archive:
        archive.writestr("other.csv", CLEAN)
    with pytest.raises(InputError, match="an archive of 2 files"):
        read(tmp_path / "data.zip")


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zstandard"])
def test_damaged_compression_is_an_error(write, form):
    for damaged in (SAME[form][:-12], SAME[form][:12] + b"\xff" * 40):
        with pytest.raises(InputError, match="Cannot read"):
            read(write(damaged))


@pytest.mark.parametrize("target", ["3", "-1", "column3"])
def test_no_header_keeps_the_first_row(write, target):
    schema, rows = read(write("\n".join(LINES[1:])), target)
    assert not schema.named
    assert rows.x.tolist() == X


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "null", "None", "#N/A", "?", "-", "-999"])
def test_missing_marks_leave_the_row_out_and_say_so(write, mark):
    with pytest.warns(TorchGPWarning, match=r"left out 1 of 4 rows.*1 in 'größe'.*line 4"):
        _, rows = read(write(CLEAN.replace("\n3,", f"\n{mark},")), missing=("-999",))
    assert rows.lines.tolist() == [2, 3, 5]


@pytest.mark.parametrize("cell", ["about 3", "#DIV/0!", "inf", "1e999", "3 kg", "1_2", "(3)", '"3,5"'])
def test_bad_cell_is_named_by_file_line_and_column(write, cell):
    text = '# note\n\n"größe",wind_speed,y,note\n1.5,2,3,"two\nlines"\n2.5,3,4,a\n' + cell + ",4,5,a\n"
    with pytest.raises(InputError, match=r"data\.csv, line 7, column 'größe'"):
        read(write(text), keywords={"ignore": ["note"]})


@pytest.mark.parametrize(
    ("content", "message", "options", "first_column"),
    [
        ("x;y\n1.234;1\n2.500;2\n", "--decimal", {"decimal": ","}, [1234, 2500]),
        ('x,y\n"1,234",1\n"2,500",2\n', "--decimal", {"decimal": "."}, [1234, 2500]),
        ("x\ty\n950 €\t1\n1.250 €\t2\n", "--decimal", {"decimal": ","}, [950, 1250]),
        ("x,y\n01/02/1970,1\n03/01/1970,2\n", "--date-order", {"date_order": "dmy"}, [31, 2]),
        ("x,y\n01/02/1970,1\n03/01/1970,2\n", "--date-order", {"date_order": "mdy"}, [1, 59]),
        ("x,y\n1,2\n3,4\n-Inf,6\n", "infinite.*--missing", {"missing": ("-Inf",)}, [1, 3]),
        ("x,y\n1,2\n3,4\nTotal,6\n", "totals.*--skip-lines 4", {"skip_lines": "4-9"}, [1, 3]),
        ("x,y\n1,2\n3,4\n5,6\n7\n", "line 5: 1 cells", {"skip_lines": 5}, [1, 3, 5]),
        ("価格　,y\n1,2\n".encode("cp932"), "--encoding", {"encoding": "cp932"}, [1]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(write, content, message, options, first_column):
    with pytest.raises(InputError, match=message):
        read(write(content))
    assert read(write(content), **options)[1].x[:, 0].tolist() == first_column


def test_numbered_header_is_ambiguous(write):
    path = write("0,1\n0.5,1.5\n2.5,3.5\n")
    with pytest.raises(InputError, match="--header"):
        read(path, "-1")
    assert [len(read(path, "-1", header=header)[1]) for header in (True, False)] == [2, 3]


def test_numbers_as_column_names_are_not_predicted_as_a_row(write):
    schema, _ = read(write("400,410,y\n0.1,0.2,1\n0.3,0.4,2\n"))
    path = write("410,400\n0.5,0.6\n")
    with pytest.raises(InputError, match="--header"):
        schema.locate(open_table(path))
    assert schema.locate(open_table(path, TableOptions(header=True))) == [1, 0]


def test_one_column_with_decimal_commas(write):
    path = write("x\n1,5\n2,25\n")
    with pytest.raises(InputError, match="--decimal"):
        open_table(path)
    assert cells_of(open_table(path, TableOptions(decimal=","))) == [("1,5", "2,25")]


@pytest.mark.parametrize(("name", "page"), [("цена", "cp1251"), ("価格", "cp932"), ("počet", "cp1250")])
def test_another_code_page_is_asked_for(write, name, page):
    path = write(f"x,{name}\n1,2\n".encode(page))
    with pytest.raises(InputError, match="--encoding"):
        read(path, name)
    assert read(path, name, encoding=page)[0].targets == (name,)


def test_a_guessed_code_page_warns_and_a_byte_order_mark_beats_a_given_one(write):
    with pytest.warns(TorchGPWarning, match="read as Windows-1252.*--encoding"):
        read(write(SAME["cp1252"]))
    for form in ("bom", "utf-16"):
        assert read(write(SAME[form]), encoding="cp1251")[0].features[0] == "größe"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_short_tables_that_are_unlike_prose_are_decoded(write, encoding, random):
    words = ["größe", "°C", "µg/m³", "€", "±", "½", "C1=CC=CC=C1", "***", "$1", "0.5", "17"]
    for _ in range(100):
        text = "".join(",".join(row) + "\n" for row in random.choice(words, random.integers(1, 5, size=2)))
        path = write(text.encode(encoding))
        assert path.read_text(detect_encoding(path, "")) == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("padding", range(4))
def test_the_sample_may_end_inside_a_character(write, monkeypatch, encoding, padding):
    monkeypatch.setattr("torchgp.tables.text._SAMPLE_BYTES", 32)
    name = "x" * padding + "価格"
    assert read(write((f"{name},y\n" + "価格,1\n" * 9).encode(encoding)))[0].features == [f"{name}=価格"]


def test_another_encoding_beyond_the_sample_is_an_error(write, monkeypatch):
    monkeypatch.setattr("torchgp.tables.text._SAMPLE_BYTES", 32)
    with pytest.raises(InputError, match=r"not valid utf-8.*--encoding"):
        read(write(("x,y\n" + "Bonn,1\n" * 9 + "Köln,2\n").encode("cp1252")))


@pytest.mark.parametrize(
    "dates",
    [
        ("1970-01-02", "1970-01-31"),
        ("1970/01/02", "1970/01/31"),
        ("02/01/1970", "31/01/1970"),
        ("1/2/1970", "1/31/1970"),
        ("02.01.1970", "31.01.1970"),
        ("2 Jan 1970", "31-Jan-70"),
        ("19700102", "19700131"),
        ("1970-01-02 01:00 CET", "1970-01-30 19:00 EST"),
        ("19700102T0000", "19700131T000000Z"),
        ("2. Januar 1970", "31 janv. 1970"),
        ("2 de enero de 1970", "31JAN1970"),
        ('"Fri, 2nd January 1970"', "1970-Jan-31"),
        ("1970年1月2日", "1970-01-30 24:00"),
        ("1970-W01-5", "31.01.1970 00.00.00"),
        ('"January 2, 1970"', "Jan 31 1970 12:00 AM"),
        ("1970-01-02T05:30:00+05:30", "1970-01-30 19:00:00.000-0500"),
    ],
)
def test_dates_are_days_since_1970(write, dates):
    schema, rows = read(write("day,y\n{},1\n{},2\n".format(*dates)))
    assert schema.inputs[0].kind == "date"
    assert rows.x[:, 0].tolist() == [1, 30]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n\n", "holds no table"),
        (b"x,y\n", "no rows"),
        (b"x,y\n,\n", "no rows"),
        (b"\x01\x00\x00\x00\x02\x03" * 9, "not a text file"),
        (gzip.compress(CLEAN.encode())[:-12], "Cannot read"),
        (CLEAN.encode() + b"# \x81\n", "neither Unicode nor Windows-1252"),
        (CLEAN.encode() + b"1,\0,2\n", "line 6 holds a zero byte"),
        ('x,y\n1,2\n3,"4\n5,6\n', "line 3.*quotes"),
        ("x,y\n1,2\n3,4\n5,6\n7,8,9\n", "line 5: 3 cells"),
        ("site,x,y\nA,<0.5,n.d.\nB,1.2,0.3\nB,1.4,0.2\nB,1.1,0.2\n", "line 2.*'n.d.' is not a number"),
        ("site,y\nA,lost\nB,1.2\nB,1.4\nB,1.1\n", "line 2.*'lost' is not a number"),
        ("x,z,y\n1,2\n2,3\n" + "1,2,3\n" * 8, "line 2: 2 cells"),
        ("x,y\n" + "1,2\n" * 20 + "1,2,3\n" * 4, "cells, where the table has"),
        ("x,x,y\n1,2,3\n", "columns 1 and 2"),
        ("x,yy\n1,2\n", "Did you mean 'yy'"),
        ("x,z,y\n1,,2\n3,,4\n", "'z' has no values.*--ignore"),
        ("x,y\n2024-01-31,1\n2024-02-30,2\n", "line 3.*not a date"),
        ("x,y\n5 kg,1\n5 g,2\n6 kg,3\n6 kg,4\n", "line 2.*not a number"),
        ("name,y\nann,1\nbob,2\ncy,3\ndi,4\n", "'name' has 4 different texts.*--ignore"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(InputError, match=message):
        read(write(content))


def test_categories_and_names_match_in_a_later_file(write):
    schema, rows = read(write("Soil Type,on,x,y\nclay,true,1,1\nNone,FALSE,2,2\nclay ,True,3,3\nNone,false,4,4\n"))
    assert schema.features == ["Soil Type=None", "Soil Type=clay", "on", "x"]
    assert rows.one_hot()[:2].tolist() == [[0, 1, 1, 1], [1, 0, 0, 2]]
    later = write("Y,extra,X,ON,soil_type\n5,hello,6,true,CLAY\n", "later.csv")
    assert read_test_table(open_table(later), schema).one_hot().tolist() == [[0, 1, 1, 6]]
    with pytest.raises(InputError, match=r"line 2, column 'soil_type': Unknown category 'sand'"):
        read_test_table(open_table(write("y,x,on,soil_type\n5,6,true,sand\n")), schema)


def test_rows_that_start_with_a_hash_are_data(write):
    _, rows = read(write("id,x,y\n#1,1,2\n#2,3,4\n"), keywords={"ignore": ["id"]})
    assert rows.x.tolist() == [[1], [3]]


def test_text_input(write):
    _, rows = read(write("smiles,y\nC#N,1\nN,2\n"), keywords={"needs": Needs(takes_text=True)})
    assert rows.x.tolist() == [["C#N"], ["N"]]


def test_a_columns_decimal_mark_holds_across_blocks(write, monkeypatch):
    monkeypatch.setattr("torchgp.tables.layout.block_rows", lambda width: 2)
    table = open_table(write("x\ty\n1,5\t1\n2\t1\n1.234\t1\n5\t1\n"))
    reader = CellReader(table)
    assert np.concatenate([reader.values(block, 0) for block in table.blocks()]).tolist() == [1.5, 2, 1234, 5]


def test_readers_and_help_load_no_torch():
    modules = "torchgp.tables.inference, torchgp.cli.inspection, torchgp.experiment.config, torchgp.cli.commands, sys"
    code = f"import {modules}; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    "months",
    [
        ("1970-Q2", "Q4 1970"),
        ("1970M04", "Okt 1970"),
        ("Apr-70", "1970 oct"),
        ("197004", "197010"),
        ("04.1970", "10.1970"),
    ],
)
def test_months_and_quarters_are_their_first_day(write, months):
    assert read(write("month,y\n{},1\n{},2\n".format(*months)))[1].x[:, 0].tolist() == [90, 273]


@pytest.mark.parametrize(
    "times", [("06:00", "18:00:00"), ("06.00.00", "18.00.00"), ("6 AM", "6:00 p.m."), ("6h00", "18:00 Uhr")]
)
def test_times_of_day_are_shares_of_a_day(write, times):
    schema, rows = read(write("at;y\n{};1\n{};2\n".format(*times)))
    assert (schema.inputs[0].kind, rows.x[:, 0].tolist()) == ("time", [0.25, 0.75])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (['"$100,946"', '"$7,262"'], [100946, 7262]),
        (["5.5%", "0", "-6 %"], [5.5, 0, -6]),
        (['"₹1,00,946"', "Rs. 7"], [100946, 7]),
        (["CHF 1'200.50", "-CHF 3"], [1200.5, -3]),
        (["1 200 zł", "3 zł"], [1200, 3]),
        (['"€1,200"', "€ -"], [1200, 0]),
        (["(1.5)", "2", "3.25-"], [-1.5, 2, -3.25]),
        (["12 m2", "13 m2", "14 m2"], [12, 13, 14]),
    ],
)
def test_a_unit_that_the_column_shares_is_dropped(write, cells, values):
    assert read(write("x,y\n" + "".join(f"{cell},1\n" for cell in cells)))[1].x[:, 0].tolist() == values


def test_codes_stay_categories_and_numbers_can_be_insisted_on(write):
    path = write("flat,serial,y\n" + "1A,20231101,1\n2B,20231102,2\n3A,20231103,3\n" * 2)
    assert [column.kind for column in read(path)[0].inputs] == ["category", "date"]
    assert read(path, keywords={"numeric": ["serial"]})[1].x[0, -1] == 20231101


@pytest.mark.parametrize(
    "header",
    ["land,2000,2010,2020", "land,400,410,420", "land,1/22/20,1/23/20,1/24/20", "land,10%,50%,90%", "land,400,450,520"],
)
def test_years_wavelengths_and_dates_can_be_names(write, header):
    path = write(header + "\n" + "".join(f"L{at},{50 + at}.5,{49 + 2 * at}.1,{at * at}.7\n" for at in range(6)))
    schema, rows = read(path, "-1", {"ignore": ["1"]})
    assert (schema.layout, len(rows)) == (tuple(header.split(",")), 6)


def test_years_above_numbers_like_them_are_a_question(write):
    path = write("land,2000,2010\n" + "".join(f"L{at},{900 * at + 0.5},{5000 - 700 * at}\n" for at in range(6)))
    with pytest.raises(InputError, match="--header"):
        read(path, "-1")


@pytest.mark.parametrize(
    "top", ["", "% Station series\n% Columns are year month anomaly\n%\n", "Means of the station by year\n"]
)
@pytest.mark.parametrize("mark", ["***", "bad"])
def test_the_users_marks_count_when_the_header_is_sought(write, mark, top):
    schema, rows = read(
        write(f"{top}1990 {mark} 0.5\n1991 0.1 0.3\n1992 0.2 0.7\n1993 0.4 0.9\n"), "3", missing=(mark,)
    )
    assert not schema.named and rows.x[:, 0].tolist() == [1991, 1992, 1993]


def test_a_header_may_start_with_a_percent_sign(write):
    assert read(write("% fat,y\n1,2\n3,4\n"))[0].features == ["% fat"]


def test_a_gap_is_a_category_and_na_is_one_beside_other_codes(write):
    schema, rows = read(write("note,region,y\n" + "check,EU,1\n,NA,2\nNA,,3\n" * 2))
    assert schema.features == ["note=", "note=check", "region=", "region=EU", "region=NA"]
    assert rows.one_hot()[:3].tolist() == [[0, 1, 0, 1, 0], [1, 0, 0, 0, 1], [1, 0, 1, 0, 0]]


@pytest.mark.parametrize(
    ("name", "values", "keywords", "warning"),
    [
        ("x", [320, 330, -99.99, 800, 500], {}, "--missing=-99.99"),
        ("x", [-3, 2, 9999, 1, 5], {}, "--missing=9999"),
        ("x", [-3, 2, 1e30, 1, 5], {}, r"--missing=1e\+30"),
        ("x", [20, 60, 99, 80, 95], {}, None),
        ("x", [2001, 2002, 2003, 2004, 2005], {}, None),
        ("Passenger", [3, 1, 2, 5, 4], {}, "--ignore Passenger"),
        ("order id", [30, 17, 28, 59, 41], {}, "left out.*--numeric 'order id'"),
        ("err_var", [0.1] * 5, {"noise_column": "err_var"}, None),
    ],
)
def test_what_is_probably_a_mistake_is_named(write, name, values, keywords, warning):
    path = write(f"{name},z,y\n" + "".join(f"{value},{at / 3},{at}\n" for at, value in enumerate(values)))
    with warnings.catch_warnings(record=True, action="always") as told:
        read(path, keywords=keywords)
    assert [bool(re.search(warning, str(one.message))) for one in told] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("Zeitraum", ["01.01.22", "01.02.22", "01.03.22"], "date"),
        ("week", [f"2024{week:02}" for week in range(1, 13)], "number"),
        ("period", [f"{year}{month:02}" for year in (2023, 2024) for month in range(1, 13)], "date"),
        ("mix", ["50:50", "70:30", "80:20"], "category"),
        ("flat", ["1A", "2A", "3A"], "category"),
        ("lap", ["0 days 00:01:10", "1 days 02:00:00"], "time"),
    ],
)
def test_columns_that_look_like_another_kind(write, name, cells, kind):
    assert read(write(f"{name};y\n" + "".join(f"{cell};1\n" for cell in cells * 2)))[0].inputs[0].kind == kind
