"""Other programs' files, file objects, and tables that are laid out in other ways."""

import bz2
import gzip
import io
import lzma
import sys
import tracemalloc
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import command, shared

import vmpdsl
from vmpdsl import limits
from vmpdsl.datasets import el_nino

FPCA, FOSR = vmpdsl.load("fpca", L=1, K=5), vmpdsl.load("fosr", L=1, K=5)
SMALL = pd.DataFrame({"id": ["é", "é", "b", "b"], "t": [0.0, 1, 0, 2], "y": [1.5, 0, np.nan, -2], "x": [2.0, 2, 1, 1]})
TEXT = SMALL.to_csv(index=False)
LONG = el_nino().set_axis(["id", "t", "y"], axis=1)[:144].assign(id=lambda f: "subject" + f["id"].astype(str))
TURNED = LONG.pivot(index="t", columns="id", values="y").rename_axis(index="time", columns=None)


def assert_same(data, frame=SMALL):
    assert data.plates["i"].labels[data.plates["i"].rows.codes].tolist() == frame["id"].tolist()
    for name in ("t", "y"):
        np.testing.assert_array_equal(data.numbers[name], frame[name])


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def readstat():
    return pytest.importorskip("pyreadstat")


WRITERS = {
    "Stata 114": lambda path: SMALL.to_stata(path, version=114),
    "Stata 118": lambda path: SMALL.to_stata(path, version=118),
    "Feather": SMALL.to_feather,
    "SPSS": lambda path: readstat().write_sav(SMALL, path),
    "SPSS, compressed": lambda path: readstat().write_sav(SMALL, path, compress=True),
    "SAS transport 5": lambda path: readstat().write_xport(
        SMALL.rename(columns=str.upper), path, file_format_version=5
    ),
    "SAS transport 8": lambda path: readstat().write_xport(SMALL, path, file_format_version=8),
    "zip": lambda path: path.write_bytes(zipped({"a/b.csv": TEXT, "README.txt": "", "__MACOSX/a/._b.csv": ""})),
    "bzip2": lambda path: path.write_bytes(bz2.compress(TEXT.encode())),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT.encode())),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_is_known_by_its_bytes_and_damage_is_named(kind, tmp_path):
    WRITERS[kind](path := tmp_path / "data")
    assert_same(FPCA._dataset(path))
    with path.open("rb") as file:
        assert_same(FPCA._dataset(file))
    with pytest.raises(vmpdsl.Error, match="damaged"):
        FPCA._dataset(io.BytesIO(path.read_bytes()[:60]))


@pytest.mark.parametrize("program", ["Stata", "SPSS"])
def test_labelled_codes_are_levels_in_a_covariate_and_numbers_in_a_time(program, tmp_path):
    labels = {"x": {1: "placebo", 2: "drug"}, "t": {0: "baseline", 1: "first", 2: "second"}}
    if program == "Stata":
        SMALL.astype({"x": "int8", "t": "int8"}).to_stata(tmp_path / "f", value_labels=labels)
    else:
        readstat().write_sav(SMALL, tmp_path / "f", variable_value_labels=labels)
    assert_same(data := FOSR._dataset(tmp_path / "f"))
    assert data.levels == {"x": ["placebo", "drug"]} and data.numbers["x"].tolist() == [1, 1, 0, 0]


def test_spss_without_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(vmpdsl.Error, match=r"an SPSS file.*vmpdsl\[spss\]"):
        FPCA._dataset(io.BytesIO(b"$FL2@(#) SPSS DATA FILE"))


def test_file_objects():
    text = io.StringIO(TEXT)
    for file in (text, text, io.BytesIO(TEXT.encode("utf-16")), gzip.open(io.BytesIO(gzip.compress(TEXT.encode())))):  # noqa: SIM115
        assert_same(FPCA._dataset(file))
    text.close()
    with pytest.raises(vmpdsl.Error, match="closed file"):
        FPCA._dataset(text)
    with pytest.raises(vmpdsl.Error, match=r"several files \(a.csv, b.csv\)"):
        FPCA._dataset(io.BytesIO(zipped({"a.csv": TEXT, "b.csv": TEXT})))


@pytest.mark.parametrize("units", [",h,mg/l,", "text,(h),,", "code,hours,ppm,arm\n,,mean,"])
def test_a_row_of_units_is_passed_over(units):
    text = TEXT.replace("\n", f"\n{units}\n", 1)
    for source in (io.StringIO(text), pd.read_csv(io.StringIO(text))):
        assert_same(data := FOSR._dataset(source))
        assert data.levels == {} and data.table.frame["t"].dtype == float
        assert len(data.warnings) == 1 and "row of units" in data.warnings[0]
    assert FPCA._dataset(io.StringIO("id,1,2\n,mg,mg\na,3,4\n"), wide=True).numbers["y"].tolist() == [3, 4]


@pytest.mark.parametrize("first", ["é,baseline,ND,2", "c,0,ND,2"])
def test_a_faulty_first_row_is_not_taken_for_units(first):
    with pytest.raises(vmpdsl.Error, match=r"row 1 .* is not a number"):
        FPCA._dataset(io.StringIO(TEXT.replace("\n", f"\n{first}\n", 1)))


def test_two_levels_of_headers():
    assert_same(FPCA._dataset(LONG.pivot(index="id", columns="t", values=["y"]).reset_index(), wide=True), LONG)
    with pytest.raises(vmpdsl.Error, match="two levels"):
        FPCA._dataset(LONG.groupby(["id", "t"]).agg({"y": ["mean", "max"]}))


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (TURNED, {}),
        (TURNED.reset_index(), {}),
        (TURNED.reset_index().iloc[:, [*range(1, 13), 0]], {"time": "time"}),
        (TURNED.reset_index(drop=True), {"time": range(1, 13)}),
        (io.StringIO(TURNED.reset_index().to_csv()), {"time": "Time"}),
        (io.StringIO("A title\n\n" + TURNED.to_csv(sep=";", decimal=",").replace("\n", "\nmonth;°C\n", 1)), {}),
    ],
)
def test_a_column_for_each_curve(source, options):
    assert_same(FPCA._dataset(source, transposed=True, **options), LONG)


def test_a_transposed_fit_predicts_from_either_form(tmp_path):
    TURNED.to_csv(tmp_path / "f.csv")
    line = ["fit", "fpca", tmp_path / "f.csv", "--transposed", "--set", "L=1", "--set", "K=5", "--no-report"]
    assert command(*line, "--out", tmp_path / "out").returncode == 0
    fit, expected = vmpdsl.load_fit(tmp_path / "out"), FPCA.fit(LONG).scores["score_1"].tolist()
    matrix = FPCA.fit(TURNED.to_numpy(), time=TURNED.index, transposed=True)
    for result in (fit, fit.predict(TURNED), fit.predict(LONG), matrix, matrix.predict(TURNED.to_numpy())):
        assert result.scores["score_1"].tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (TURNED.to_csv(), {"time": "time"}, "give --transposed"),
        (TURNED.to_csv(), {"wide": True}, "looks transposed"),
        (TURNED.rename_axis("day").to_csv(), {"wide": True}, "looks transposed"),
        ("age,1,2\n1,1,2\n2,3,4\n3,5,6\n", {"wide": True, "time": "age"}, "looks transposed"),
        ("day,Ann,Bo\n1,1,2\n2,3,4\n3,5,6\n", {"wide": True}, "give --transposed"),
        ("t,a,b\n1,1,2\n2,3,x\n", {"transposed": True}, r"row 2 \(line 3\), column 'b': 'x' is not a number"),
        ("t,a,b\n1,1,2\n,3,4\n", {"transposed": True}, r"row 2 \(line 3\), column 't': the time is missing"),
        ("t,a,a\n1,1,2\n2,3,4\n", {"transposed": True}, "duplicated"),
        (TEXT, {"transposed": True}, "it is long"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_of_layout_are_named(text, options, words):
    with pytest.raises(vmpdsl.Error, match=words):
        FPCA._dataset(io.StringIO(text), **options)


def test_rows_that_may_be_times_are_curves_with_a_warning():
    text = "{},1,2\n1,1,2\n2,3,4\n3,5,6\n"
    assert "--transposed" in FPCA._dataset(io.StringIO(text.format("month")), wide=True).warnings[0]
    assert FPCA._dataset(io.StringIO(text.format("month")), wide=True, id="month").warnings == ()
    assert FPCA._dataset(io.StringIO(text.format("subject")), wide=True).warnings == ()


def test_many_columns_take_little_memory():
    values = np.arange(3 * 6_000).reshape(3, -1) / 4
    values[1, 7] = np.nan
    text = pd.DataFrame(values, pd.Index(["NA", "01", "1"], name="id")).to_csv(na_rep=".")
    tracemalloc.start()
    data = FPCA._dataset(io.StringIO(text), wide=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert data.plates["i"].labels.tolist() == ["NA", "01", "1"] and peak < 20e6
    np.testing.assert_array_equal(data.numbers["y"], values.ravel())


def test_the_most_compressed_real_file_is_within_the_limit():
    raw = shared("data/nhanes_wear.csv.gz").read_bytes()
    assert int.from_bytes(raw[-4:], "little") < limits.expanded(len(raw))  # gzip ends with the unpacked size


def test_reading_leaves_the_warning_filters_alone(monkeypatch):
    """They belong to the whole process, so a change would reach other threads."""
    workbook = io.BytesIO()
    SMALL.to_excel(workbook)
    callers, enter = [], warnings.catch_warnings.__enter__

    def entering(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", entering)
    for file in (io.StringIO(TEXT), io.BytesIO(workbook.getvalue())):
        assert_same(FPCA._dataset(file))
    assert [name for name in callers if name.startswith("vmpdsl")] == []
