"""Times in a column and in a wide table's headers."""

import datetime
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import vmpdsl

MODEL = vmpdsl.load("fpca", L=1, K=4)


def wide(headers, **options):
    frame = pd.DataFrame(np.ones((2, len(headers))), columns=headers)
    return MODEL._dataset(frame.assign(id=["a", "b"]), wide=True, **options)


def long(*curves, **options):
    rows = [(number, cell, 1.0) for number, curve in enumerate(curves) for cell in curve]
    return MODEL._dataset(pd.DataFrame(rows, columns=["id", "t", "y"]), **options)


def curves_at(times, count=12):
    random, u = np.random.default_rng(0), np.linspace(0, 3, len(times))
    y = np.sin(u) + random.normal(size=(count, 1)) * np.cos(u) + random.normal(0, 0.1, (count, len(u)))
    rows = np.tile(np.arange(len(u)), count)
    return pd.DataFrame({"id": np.repeat(np.arange(count), len(u)), "t": pd.Index(times)[rows], "y": y.ravel()})


@pytest.mark.parametrize(
    ("cells", "times"),
    [
        ("22:00|23:30|00:00|06:00", [22, 23.5, 24, 30]),
        ("02:00|01:00|00:00|23:00", [26, 25, 24, 23]),
        ("11 PM|12 AM|1 AM", [23, 24, 25]),
        ("10:00|11:00|12:00|8:00|9:00", [10, 11, 12, 8, 9]),
        ("09:00|08:00|07:00", [9, 8, 7]),
        ("Nov|Dec|Jan|Feb", [11, 12, 13, 14]),
        ("Apr|Aug|Dec|Feb|Jan|Jul", [4, 8, 12, 2, 1, 7]),
        ("22h00|23h30|00h30", [22, 23.5, 24.5]),
        ("12/2020|01/2021", [0, 31]),
        ("2020Q4|2021Q1", [0, 92]),
        ("Tue, 03 Jan 2023 08:00:00 GMT|Wed, 04 Jan 2023 08:00:00 GMT", [8, 32]),
        ("Nov-20|Dec-20|Jan-21", [0, 30, 61]),
        ("Jan-98|Jan-99|Feb-00", [0, 365, 761]),
        ("Jan2020|Feb-2020|2020-Mar", [0, 31, 60]),
        ("20221127|20221204|20230101", [0, 7, 35]),
        ("202211|202212|202301", [0, 30, 61]),
        ("20221127T2330|20221128T003000", [23.5, 24.5]),
        ("202211272330|202211280030", [23.5, 24.5]),
        ("31JAN2023:08:30:00|01FEB23:08:00|01feb2023 09:00:00", [8.5, 32, 33]),
        ("2023-03-26 01:00 CET|2023-03-26 03:00 CEST|2023-03-26 04:00 Europe/Paris", [1, 2, 3]),
        ("2023-01-01 01:00 UTC-03:30|2023-01-01T06:30+01:00[Europe/Paris]|2023-01-01 06:30Z", [1, 2, 3]),
        ("1400-01-01|1800-01-01|2600-01-01", [0, 146_097, 3 * 146_097]),
    ],
)
def test_times_in_headers_and_in_a_column(cells, times):
    cells = cells.split("|")
    for data in (wide(cells), long(cells, cells)):
        assert data.numbers["t"] == pytest.approx(times * 2)
        assert data.warnings == ()


@pytest.mark.parametrize(
    ("headers", "times"),
    [
        ("900 nm|1,000 nm|1,100 nm", [900, 1000, 1100]),
        ("900 nm|1 000 nm|1'100 nm", [900, 1000, 1100]),
        ("0,875 s|1,000 s|1,125 s", [0.875, 1, 1.125]),
        ("1|1,125|2", [1, 1.125, 2]),
        ("900 nm|1.000 nm|1.100 nm", [900, 1000, 1100]),
        ("t_23:00|t_00:00", [23, 24]),
        ("air temp_Dec|air temp_Jan", [12, 13]),
        ("X2022.11.27|X2022.12.04", [0, 7]),
        ("1000|1100|800|900", [1000, 1100, 800, 900]),
        ("day_-2|day_-1|day_0|day_1.5", [-2, -1, 0, 1.5]),
        ("D-2|D0|D+2", [-2, 0, 2]),
        ("day−1|day0|day1", [-1, 0, 1]),
        ("day-1|day-2|day-10", [1, 2, 10]),
        ("day--1|day-0|day-1", [-1, 0, 1]),
        ("-10 min|-5 min", [-10, -5]),
        ("co2_0|co2_1|co2_12", [0, 1, 12]),
        ("pm2.5 100|pm2.5 200", [100, 200]),
        ("900 cm-1|950 cm-1", [900, 950]),
        ("Jan 1|Jan 2|Jan 30", [1, 2, 30]),
    ],
)
def test_numbers_in_labels(headers, times):
    data = wide(headers.split("|"))
    assert data.numbers["t"] == pytest.approx(times * 2)
    assert data.warnings == ()


@pytest.mark.parametrize(
    ("headers", "words"),
    [
        ("Dec 30|Dec 31|Jan 1", "'Dec 30' is an ambiguous date.*--dates my"),
        ("y1_0|y1_1|y2_0|y2_1", "differ in more than one number"),
        ("co2_0|co2_1|no2_0|no2_1", "different patterns"),
        ("|".join(f"202211{day}" for day in range(20, 32)), "'20221131' is not a date that exists"),
        ("2023-01-01 08:00 IST|2023-01-01 09:00 IST", "the zone 'IST'"),
    ],
)
def test_what_is_in_doubt_is_refused(headers, words):
    with pytest.raises(vmpdsl.Error, match=words):
        wide(headers.split("|"))


def test_options_settle_a_doubt(tmp_path):
    assert wide(["Jan-20", "Jul-21"], dates="my").numbers["t"][1] == 547
    (tmp_path / "f").write_text('id,"1,000 nm","1,100 nm"\n"a",1,2\n')
    with pytest.raises(vmpdsl.Error, match=r"could be the time 1000 or 1.*--decimal"):
        MODEL._dataset(tmp_path / "f", wide=True)
    assert MODEL._dataset(tmp_path / "f", wide=True, decimal=".").numbers["t"].tolist() == [1000, 1100]


def test_what_is_likely_is_read_with_a_warning():
    morning = wide(["08:00", "12:00", "20:00", "07:00"])
    assert morning.numbers["t"][3] == 31 and "through midnight" in morning.warnings[0]
    for data in (wide(["w51", "w52", "w1", "w2"]), long([51, 52, 1, 2], [52, 1])):
        assert "start again at 1 after 52" in data.warnings[0]
    assert "YYMMDD" in long([221127, 221204, 221231, 230101]).warnings[0]
    assert "YYYYWW" in long([202251, 202252, 202301, 202302]).warnings[0]
    assert "If they are negative" in wide(["t-3", "t-2", "t-1"]).warnings[0]
    assert "both sides of midnight" in long(["23:00", "01:00", "22:00", "00:00", "02:00"]).warnings[0]


def test_a_curve_that_lacks_the_first_month_does_not_turn_the_year():
    assert long(["Feb", "Mar"], ["Jan", "Feb", "Mar"]).numbers["t"].tolist() == [2, 3, 1, 2, 3]
    assert long(["Dec", "Jan"], ["Oct", "Nov"], ["Nov", "Feb"]).numbers["t"].tolist() == [12, 13, 10, 11, 11, 14]


@pytest.mark.parametrize(
    "times", [1_700_000_000 + 3600 * np.arange(30), np.arange(200_001, 200_012), np.arange(1990, 2020)]
)
def test_large_numbers_stay_numbers(times):
    assert long(times).table.clock is None


@pytest.mark.parametrize(
    "times",
    [
        [f"{hour % 24:02d}:00" for hour in range(20, 28)],
        ["Sep", "Oct", "Nov", "Dec", "Jan", "Feb", "Mar", "Apr"],
        [int(day) for day in pd.date_range("2022-11-27", periods=8, freq="7D").strftime("%Y%m%d")],
        list(pd.date_range("2020-10-01", periods=8, freq="MS").strftime("%b-%y")),
        [datetime.date(year, 1, 1) for year in range(1500, 2300, 100)],
    ],
)
def test_a_saved_fit_reads_one_new_time_as_it_read_the_old(times, tmp_path):
    frame = curves_at(times)
    MODEL.fit(frame).save(tmp_path)
    fit = vmpdsl.load_fit(tmp_path)
    asked = fit.predict(frame[7:8].assign(y=np.nan)).fitted["fitted"][0]
    assert asked == pytest.approx(fit.mean["value"].iloc[-1], abs=0.02)


@pytest.mark.parametrize(
    "zone",
    [
        "America/Sao_Paulo",  # where that day had no midnight
        zoneinfo.ZoneInfo("America/New_York"),  # where it had 25 hours
        dateutil.tz.gettz("America/New_York"),
        dateutil.tz.tzutc(),
        dateutil.tz.tzoffset(None, -12_600),
        datetime.timezone(datetime.timedelta(hours=2), "CEST"),
    ],
    ids=str,
)
def test_any_zone_comes_back_from_a_saved_fit(zone, tmp_path):
    times = pd.date_range("2018-11-04 03:00", periods=8, freq="h", tz="UTC").tz_convert(zone)
    try:
        times.tz_localize(None)
    except AttributeError:
        pytest.skip("this pandas is too old for this dateutil's zones")
    frame = curves_at(times)
    assert np.diff(MODEL._dataset(frame).numbers["t"][:8]) == pytest.approx(np.ones(7))
    MODEL.fit(frame).save(tmp_path, report=False)
    fit = vmpdsl.load_fit(tmp_path)
    for shown in (fit.mean["t"], fit.fitted["t"]):
        assert [t.isoformat() for t in shown.iloc[[0, -1]]] == [t.isoformat() for t in times[[0, -1]]]
