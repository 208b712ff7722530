"""A folder of Parquet files gives what the same rows give in one table."""

import dask.dataframe
import pandas as pd
import pytest
from cases import case

import vmpdsl
from vmpdsl.tables.folders import reading
from vmpdsl.tables.folders.reading import ParquetFolder

MODEL, FRAME = case("fpca")[0], case("fpca")[1][["id", "t", "y"]]
A, B = FRAME[:300], FRAME[300:]


def written(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.to_parquet())
    return folder


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"b.parquet": B, "_temporary/0/a.parquet": A, ".ipynb_checkpoints/a.parquet": A, "_SUCCESS": b""}, ""),
        ({"b.parquet": B, "_delta_log/0.parquet": pd.DataFrame({"txn": [1]}), "README.md": b"notes"}, ""),
        ({"b.parquet.gzip": B[:9], "c.PARQUET": B[9:20], "d/000000_0": B[20:], "e.parquet": pd.DataFrame()}, ""),
        ({"b.parquet": B, "b.parquet.tmp": B}, "left out 1 file, such as 'b.parquet.tmp'"),
        ({"b.parquet": B, "c.csv": b"id,t,y"}, "such as 'c.csv'"),
        ({"b.parquet": B, "_delta_log/1.json": b'{"remove":{"path":"a.parquet"}}'}, "marks some files as removed"),
    ],
)
def test_which_files_count(files, words, tmp_path):
    folder = ParquetFolder(written(tmp_path / ".data", {"a.parquet": A, **files}))
    pd.testing.assert_frame_equal(folder.frame(), FRAME)
    assert [words in warning for warning in folder.warnings([])] == [True] * bool(words)


@pytest.mark.parametrize("content", [b"", b"id,t,y", B.to_parquet()[:500]])
def test_a_damaged_file_is_named(content, tmp_path):
    with pytest.raises(vmpdsl.Error, match=r"b\.parquet: this"):
        MODEL.fit(written(tmp_path, {"a.parquet": A, "b.parquet": content}))


def days(texts, zone):
    return pd.to_datetime(texts).tz_localize(zone)


@pytest.mark.parametrize(
    ("first", "second", "both"),
    [
        ([1, 2], [0.5], [1, 2, 0.5]),
        (pd.array([1], "int8"), [2**60 + 1], [1, 2**60 + 1]),
        ([None], [0.5], [-1, 0.5]),
        ([7], ["007"], ["7", "007"]),
        ([True], [2], [1, 2]),
        (pd.Categorical(["a"]), ["b"], ["a", "b"]),
        (days(["2024-01-01"], "UTC"), days(["2024-01-01 09:00"], "Asia/Tokyo"), [days(["2024-01-01"], "UTC")[0]] * 2),
    ],
)
def test_a_column_takes_the_type_that_holds_every_files_values(first, second, both, tmp_path):
    written(tmp_path, {"a.parquet": pd.DataFrame({"x": first}), "b.parquet": pd.DataFrame({"z": 1, "x": second})})
    frame = ParquetFolder(tmp_path).frame()
    assert frame["x"].astype(object).where(frame["x"].notna(), -1).tolist() == both
    assert frame["z"].count() == 1


def test_types_that_do_not_mix_and_an_absent_value_column_are_named(tmp_path):
    written(tmp_path, {"a.parquet": A, "b.parquet": B.assign(t=pd.Timestamp("2024-01-01"))})
    with pytest.raises(vmpdsl.Error, match=r"column 't' is double in .*a\.parquet, and timestamp.* in .*b\.parquet"):
        MODEL.fit(tmp_path)
    written(tmp_path, {"b.parquet": B.rename(columns={"y": "value"})})
    assert "column 'y' is absent from 1 of the files" in MODEL.fit(tmp_path).warnings[0]


@pytest.mark.parametrize(
    "keys",
    [
        [10, 20],
        [0.5, 2.0],
        ["007", "7"],
        ["10", "20"],
        ["a b/c", "é=1"],
        [False, True],
        pd.date_range("2024", periods=2, unit="us"),
    ],
)
def test_a_partition_key_keeps_its_type(keys, tmp_path):
    pd.DataFrame({"x": keys, "y": [0, 1]}).to_parquet(tmp_path, partition_cols=["x"])
    found = ParquetFolder(tmp_path).frame().sort_values("y", ignore_index=True)["x"]
    pd.testing.assert_series_equal(found, pd.Series(keys, name="x"))


def test_a_key_of_unknown_type_is_a_number_unless_that_would_lose_something(tmp_path):
    names = ["dose=10/id=007/v=1.1/_k=1", "dose=__HIVE_DEFAULT_PARTITION__/id=8/v=1.10/_k=2"]
    frame = ParquetFolder(written(tmp_path, {f"{name}/0.parquet": A[["y"]][:1] for name in names})).frame()
    expected = {"dose": [10, -1], "id": ["007", "8"], "v": ["1.1", "1.10"], "_k": [1, 2]}
    assert frame.drop(columns="y").fillna(-1).to_dict("list") == expected


def test_an_index_survives_files_that_are_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_PIECE_BYTES", 1)
    frame = FRAME[["y"]][:30].set_axis(pd.RangeIndex(100, 160, 2, name="id"))
    frame[:20].to_parquet(tmp_path / "a.parquet", row_group_size=7)
    frame[20:].to_parquet(tmp_path / "b.parquet", index=True)
    assert len(ParquetFolder(tmp_path).pieces) == 4
    pd.testing.assert_frame_equal(ParquetFolder(tmp_path).frame(), frame)


@pytest.mark.parametrize("form", ["folder", "dask"])
def test_predict_cross_validate_and_steps_take_what_fit_takes(form, tmp_path):
    data = dask.dataframe.from_pandas(FRAME, 2) if form == "dask" else written(tmp_path, {"a.pq": A, "b.pq": B})
    fit = MODEL.fit(data)
    pd.testing.assert_frame_equal(fit.predict(data).fitted, fit.predict(FRAME).fitted)
    assert MODEL.cross_validate(data, folds=2).mean == MODEL.cross_validate(FRAME, folds=2).mean
    assert MODEL.steps(data).bound == MODEL.steps(FRAME).bound
