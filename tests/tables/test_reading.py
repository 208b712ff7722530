"""Tables as people save them."""

import csv
import datetime
import gzip
import io
import random

import numpy as np
import openpyxl
import pandas as pd
import polars
import pytest
from support import command

import vmpdsl
from vmpdsl.binding import budget
from vmpdsl.datasets import simulate
from vmpdsl.tables.files import delimited

MODEL = vmpdsl.load("fpca", L=1)
CLEAN = "id,t,y\n01,1,1234.5\n1,2,-0.25\nNA,3,\n"
WANT = (["01", "1", "NA"], [1, 2, 3], [1234.5, -0.25, np.nan])


def read(tmp_path, content, **options):
    (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
    return MODEL._dataset(tmp_path / "data", **options)


def assert_holds(data, ids, times, values):
    assert data.plates["i"].labels[data.plates["i"].rows.codes].tolist() == ids
    assert data.numbers["t"] == pytest.approx(times)
    assert data.numbers["y"] == pytest.approx(values, nan_ok=True)


def workbook(*sheets, at=1):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                sheet.cell(r + at, c + at, cell)
    book.save(buffer)
    return buffer.getvalue()


CELLS = [["id", "t", "y"], ["01", 1, 1234.5], [1, 2, "−0.25"], ["NA", 3, "#N/A"]]
FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in blocks": b"".join(gzip.compress(bytes([byte])) for byte in CLEAN.encode()) + bytes(9),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": ("Température\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "spaces": "id  t   y\n 01 1 1234.5\n  1 2 -0.25\n NA 3 .\n",
    "decimal commas": "id;t;y\n01;1;1.234,5\n1;2;−0,25\nNA;3;#N/A\n",
    "Excel's hint": "sep=;\nid;t;y\n01;1;1 234,5\n1;2;-0,25\nNA;3;NaN\n",
    "quoted thousands": '"id","t","y"\n"01","1","1,234.5"\n"1","2","-.25"\n"NA","3",""\n',
    "title and blanks": "Study 4,,,\n,,,\n, ID , T,Y \n,01 , 1, 1234.5\n,,,\n\n,1,2,-0.25\n,NA,3,NA\n\n",
    "write.csv": '"","id","t","y"\n"1","01",1,1234.5\n"2","1",2,-0.25\n"3","NA",3,NA\n',
    "write.table": '"id" "t" "y"\n"1" "01" 1 1234.5\n"2" "1" 2 -0.25\n"3" "NA" 3 NA\n',
    "Markdown fence": f"```csv\n{CLEAN}```\n",
    "full-width digits": CLEAN.replace("-0.25", "－０．２５"),
    "trailing commas": "id,t,y\n01,1,1234.5,\n1,2,-0.25,\nNA,3,,\n",
    "workbook": workbook([["notes"]], [["A title"], [], *CELLS], at=3),
    "Parquet": pd.DataFrame(dict(zip(("id", "t", "y"), WANT, strict=True))).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", ["small", "large", "very wide"])
def test_each_form_reads_as_the_clean_file(form, size, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_LARGE", 0 if size == "large" else 1000)
    monkeypatch.setattr(delimited, "_MANY_COLUMNS", 0 if size == "very wide" else 1000)
    assert_holds(read(tmp_path, FORMS[form]), *WANT)


@pytest.mark.parametrize(
    ("cells", "times", "unit"),
    [
        ("2024-02-28 2024-03-01", [0, 2], "days since 2024-02-28"),
        ("01/02/2024 13/02/2024", [0, 12], "days since 2024-02-01"),
        ("01/02/2024 01/13/2024", [0, 11], "days since 2024-01-02"),
        ("5-Jan-2024 2-Feb-2024", [0, 28], "days since 2024-01-05"),
        ("2024-03-31T01:30+01:00 2024-03-31T03:30+02:00", [1.5, 2.5], "hours since 2024-03-31"),
        ("08:30 1:15PM", [8.5, 13.25], "hours since midnight"),
        ("Jan March", [1, 3], "months, January being 1"),
    ],
)
def test_times_in_a_column_or_in_headers(cells, times, unit, tmp_path):
    first, second = cells.split()
    for data in (
        read(tmp_path, f"id,t,y\na,{first},1\na,{second},2\n"),
        read(tmp_path, f"id,{first},{second}\na,1,2\n", wide=True),
    ):
        assert_holds(data, ["a", "a"], times, [1, 2])
        assert str(data.table.clock) == unit


@pytest.mark.parametrize(
    "headers", ["0.5,12", "X0.5,X12", "day_0.5,day_12", '"0,5",12', '"0.5\nh","12\nh"', "0.5 h,12 h"]
)
def test_wide_headers(headers, tmp_path):
    assert_holds(
        read(tmp_path, f"name,sex,{headers}\n01,f,1,2\n1,m,NA,4\n", wide=True),
        ["01", "01", "1", "1"],
        [0.5, 12] * 2,
        [1, 2, np.nan, 4],
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id,t,y\na,01/02/2024,1\na,03/02/2024,2\n", "row 1 .*--dates dmy"),
        ("id,t,y\na,31/02/2024,1\n", "not a date that exists"),
        ('id,t,y\na,1,"1,234"\n', "could be 1234 or 1.234.*--decimal"),
        ("id;t;y\na;1;1.234\n", "--decimal"),
        ("id;t;y\na;1;1,5\na;2;2,5\na;3;2.5\n", "row 3 .*'2.5' is not a number"),
        ("id,t,y\na,1,2\na,2,1,5\n", "line 3: there are more fields"),
        ("id t y z\na 1 2 3\na 2 3\n", "line 3: a field is missing"),
        ('id,t,y\na,1,2\n"a,2,1\n', "quote is never closed"),
        ("id,t,y,y\na,1,2,3\n", "duplicated"),
        ("id,1,2,3\na,1,2,3\n", "add --wide"),
        ("", "empty"),
        ("id,t,y\n", "there are no rows"),
        ("id,t,y\na\0,1,2\na,2,3\nb,1,45\n", "it has zero bytes"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (gzip.compress(b"0" * 101_000_000), "expands past the limit"),
        (workbook(CELLS, CELLS), "--sheet"),
        (workbook([["id", "t", "y"], ["a", 1, "=B2*2"]]), "cell C2: this formula has no stored value"),
        (workbook(CELLS)[:900], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(content, words, tmp_path):
    with pytest.raises(vmpdsl.Error, match=words):
        read(tmp_path, content)


@pytest.mark.parametrize("seed", range(80))
def test_a_table_survives_a_random_dialect(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_LARGE", seed % 2 * 10_000)
    monkeypatch.setattr(delimited, "_MANY_COLUMNS", seed % 3 * 10)
    pick = random.Random(seed).choice
    delimiter, decimal, grouping = pick(",;\t|"), *pick([".,", ",.", ", ", ".'"])
    marks, pattern = str.maketrans({".": decimal, ",": grouping}), pick(["{:.2f}", "{:,.2f}", "{:.8e}"])
    ids = [pick(["01", "1", "NA", "Zoë", "a b", "x;y", 'q"t', "1,5"]) for _ in range(12)]
    times, values = [pick(range(400)) / 4 for _ in ids], [pick([np.nan, -0.5, 1234567.25, 7.0, 1000.0]) for _ in ids]
    rows = [
        [i, *(pick(["", "NA", "."]) if x != x else pattern.format(x).translate(marks) for x in pair)]
        for i, *pair in zip(ids, times, values, strict=True)
    ]
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=delimiter,
        lineterminator=pick(["\n", "\r\n", "\r"]),
        quoting=pick([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    )
    writer.writerows([*pick([[], [["A title"], []]]), pick([["id", "t", "y"], ["ID", " T", "y "]]), *rows])
    raw = text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    assert_holds(read(tmp_path, pick([raw, gzip.compress(raw)])), ids, times, values)


@pytest.mark.parametrize("other", ["josé", "Jose\u0301", "José.", "Ｊosé", "Josie"])
def test_labels_that_look_alike_stay_apart_with_a_warning(other):
    frame = pd.DataFrame({"id": ["José", "José", other, "b"], "x": [other, "José", "b", "b"], "t": 1, "y": 2})
    data = vmpdsl.load("fosr")._dataset(frame)
    assert len(data.plates["i"].labels) == len(data.levels["x"]) == 3
    columns = [warning.split("'")[5] for warning in data.warnings if "look alike" in warning]
    assert columns == ([] if other == "Josie" else ["id", "x"])


def test_ids_that_all_look_like_numbers_stay_text(tmp_path):
    assert_holds(read(tmp_path, "id,t,y\n01,1,2\n1,2,3\n1.0,3,4\n"), ["01", "1", "1.0"], [1, 2, 3], [2, 3, 4])


@pytest.mark.parametrize("ending", ["7,1,2", "007,0.5,2", "7,1,", " 007 ,1,NA", ",,", '"a\nb",1,2', "7,1,true"])
@pytest.mark.parametrize("opening", ["3", ""])
def test_a_large_file_reads_as_a_small_one_whatever_follows_its_opening_rows(opening, ending, tmp_path, monkeypatch):
    ids = np.tile(np.repeat(["7", "007", "a" * 100, "7.0"], [3_000, 1, 9_000, 2]), 2)  # over two of Arrow's blocks
    content = "id,t,y\n" + "".join(f"{name},{n % 9},{opening}\n" for n, name in enumerate(ids)) + f"{ending}\n7,2,5\n"
    small = read(tmp_path, content)
    monkeypatch.setattr(delimited, "_LARGE", 0)
    large, plate = read(tmp_path, content), small.plates["i"]
    assert_holds(large, plate.labels[plate.rows.codes].tolist(), small.numbers["t"], small.numbers["y"])
    assert large.plates["i"].labels[:4].tolist() == ["7", "007", "a" * 100, "7.0"]
    assert large.table.frame["t"].dtype == small.table.frame["t"].dtype
    assert (large.table.frame["id"].dtype == "category") == ("true" not in ending)  # it took the quick way


@pytest.mark.parametrize("cell", ["Nan", "nan(1)", "0x1F", "1d3", "2024-01-05"])
def test_a_large_file_refuses_late_text_as_a_small_one_does(cell, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_LARGE", 0)
    with pytest.raises(vmpdsl.Error, match=r"row 30002 .* is not a number"):
        read(tmp_path, "id,t,y\n" + 30_000 * "a,1,2.5\n" + f"a,2,-nan\na,3,{cell}\n")


def test_python_objects_and_standard_input():
    frame = simulate(20).data
    curves = [part for _, part in frame.groupby("id")]
    expected = MODEL.fit(frame).eigenvalues
    for data in (polars.from_pandas(frame), frame.to_dict("list"), frame.set_index("id")):
        assert MODEL.fit(data).eigenvalues == pytest.approx(expected)
    assert MODEL.fit(
        [c["y"].to_numpy() for c in curves], time=[c["t"].to_numpy() for c in curves]
    ).eigenvalues == pytest.approx(expected)
    assert f"{expected[0]:.4g}" in command("fit", "fpca", "-", "--set", "L=1", input=frame.to_csv()).stdout


def test_dates_come_back_as_dates(tmp_path):
    frame = simulate(20).data
    frame["t"] = pd.Timestamp("2024-01-01", tz="Europe/Paris") + pd.to_timedelta((100 * frame["t"]).round(), unit="D")
    MODEL.fit(frame).save(tmp_path)
    fit = vmpdsl.load_fit(tmp_path)
    assert fit.mean["t"].iloc[[0, -1]].tolist() == [frame["t"].min(), frame["t"].max()]
    assert fit.mean["t"].iloc[0].utcoffset() == datetime.timedelta(hours=1)
    assert fit.predict(frame[frame["id"] == 3]).scores["score_1"][0] == pytest.approx(fit.scores["score_1"][3])


def test_a_fit_too_large_for_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(budget, "capacity", lambda: 1e9)
    with pytest.raises(vmpdsl.Error, match=r"needs about .* GB .* Lower L"):
        vmpdsl.load("fpca", L=90, K=3).fit(simulate(3000, points=(2, 3)).data)
