"""Codes for missing values, mistyped times, and categorical columns."""

import numpy as np
import pandas as pd
import pytest
from support import command, shared

import vmpdsl
from vmpdsl.datasets import simulate
from vmpdsl.fitting import opening
from vmpdsl.tables.strays import codes_in, far_times
from vmpdsl.tables.suspicions import Doubt

FPCA, FOSR = vmpdsl.load("fpca", L=1, K=5), vmpdsl.load("fosr", L=1, K=5)
ARMS = ["placebo", "low", "high"]


def trial(curves=30):
    """The second arm is 3 above the first, and the third 1."""
    random, t = np.random.default_rng(0), np.arange(1.0, 12)
    arm = np.repeat(np.arange(curves) % 3, len(t))
    y = 20 + np.array([0, 3, 1])[arm] + np.outer(random.normal(size=curves), np.sin(t / 2)).ravel() / 3
    ids = np.repeat(np.arange(curves), len(t))
    return pd.DataFrame({"id": ids, "t": np.tile(t, curves), "y": y + random.normal(0, 0.2, len(y)), "x": arm})


def changed(frame, column, rows, value):
    return frame.assign(**{column: frame[column].mask(frame.index.isin(rows), value)})


def effects(fit):
    return fit.effects.groupby("name", sort=False)["value"].mean().round().to_dict()


@pytest.fixture(params=["one graph", "partitions"])
def route(request, monkeypatch):
    if request.param == "partitions":
        monkeypatch.setattr(opening, "MOST_UNITS", 0)
        monkeypatch.setattr(opening, "MOST_ROWS", 0)


@pytest.mark.parametrize("code", [-999, 9999, 99, -9, -1, -99.9, 999.99, 888, -32768, 1e20, -5000])
def test_a_code_among_the_values_is_named(code):
    (found,) = FPCA._dataset(changed(trial(), "y", [30, 200], code)).suspicions
    assert (found.kind, found.value, found.count) == (Doubt.CODE, code, 2)
    assert found.message.startswith(f"the data, row 30, column 'y': {code:g} ")


def test_codes_at_both_ends_in_a_covariate_a_time_and_the_midst():
    frame = changed(changed(changed(trial(), "y", [1], -999), "y", [2], 998), "y", [3], 999)
    frame = changed(changed(frame, "x", range(11, 22), 99), "t", [40], -999)
    found = {(own.name, own.value) for own in FOSR._dataset(frame).suspicions}
    assert found == {("y", -999), ("y", 998), ("y", 999), ("x", 99), ("t", -999)}
    counts = np.random.default_rng(0).gamma(5, 160, 2000).round()
    assert codes_in(counts) == []
    assert codes_in(np.append(counts, [-9, -1])) == [-9, -1]
    assert codes_in(np.arange(-1.0, 20)) == codes_in(np.r_[-1.0, 2:20]) == []
    assert codes_in(np.append(counts, [999] * 60)) == [999]


@pytest.mark.parametrize("wide", [False, True])
def test_a_fit_warns_of_a_code_and_reads_it_as_missing_when_told(wide, route, tmp_path):
    def form(value):
        frame = changed(trial(), "y", [30, 200, 300], value)
        return frame.pivot(index="id", columns="t", values="y").reset_index() if wide else frame

    place = "row 2, column '9.0'" if wide else "row 30, column 'y'"
    assert f"{place}: -999 (here and in 2 other places)" in FPCA.fit(form(-999), wide=wide).warnings[0]
    told, blank = FPCA.fit(form(-999), wide=wide, missing=[-999]), FPCA.fit(form(np.nan), wide=wide)
    assert told.eigenvalues == pytest.approx(blank.eigenvalues)
    assert (told.dropped_rows, told.warnings) == (3, blank.warnings)
    told.save(tmp_path, report=False)
    pd.testing.assert_frame_equal(
        vmpdsl.load_fit(tmp_path).predict(form(-999)).scores, blank.predict(form(np.nan)).scores
    )


def test_codes_may_be_words_and_leave_ids_and_ordinary_times_alone(tmp_path):
    (tmp_path / "f").write_text("id;t;y\n99;98;ND\n99;99;1,5\n99;100;99,0\n99;-999;-999\n")
    data = FPCA._dataset(tmp_path / "f", missing=["ND", 99, "-999"])
    assert data.numbers["t"] == pytest.approx([98, 99, 100, np.nan], nan_ok=True)
    assert data.numbers["y"] == pytest.approx([np.nan, 1.5, np.nan, np.nan], nan_ok=True)
    single = pd.DataFrame({"id": 1, "t": [1, 2], "y": np.float32([-99.9, 2])})
    assert np.isnan(FPCA._dataset(single, missing=-99.9).numbers["y"]).tolist() == [True, False]
    with pytest.raises(vmpdsl.Error, match=r"row 5, column 't': the time is missing"):
        FPCA._dataset(changed(trial(), "t", [5], -999), missing=[-999])


@pytest.mark.parametrize("time", [18, 110, -40])
def test_a_far_time_is_named(time, route):
    assert f"row 21, column 't': the time {time} is far" in FPCA.fit(changed(trial(), "t", [21], time)).warnings[0]


def test_far_times_off_a_grid_among_dates_and_without_values():
    frame = simulate(60).data
    assert [own.value for own in FPCA._dataset(changed(changed(frame, "t", [7], 1.5), "t", [9], 30)).suspicions] == [
        30,
        1.5,
    ]
    assert FPCA._dataset(changed(changed(frame, "t", [7], 10), "y", [7], np.nan)).suspicions == ()
    dated = trial().assign(t=lambda f: [f"2021-03-{day:02.0f}" for day in f["t"]])
    assert "the time 2012-03-04 is far" in FPCA._dataset(changed(dated, "t", [3], "2012-03-04")).warnings[0]


def test_skewed_data_and_uneven_designs_raise_no_alarm():
    random = np.random.default_rng(0)
    samples = [random.lognormal(0, sd, size) for sd in (1, 2, 3) for size in (50, 900) for _ in range(10)]
    samples += [random.negative_binomial(size, 0.1, 500).astype(float) for size in (0.1, 1, 3) for _ in range(10)]
    designs = [np.tile([0, 0.5, 1, 2, 4, 8, 24, 72], curves) for curves in (3, 40)]
    designs += [np.tile([*range(-1, 10), 90], 5).astype(float), np.tile([0.0, 1, -1], 9)]
    designs += [np.repeat([0.0, 1, 2], [300, 100, 2])]  # few come to a third visit
    assert [far for values in samples + designs if (far := far_times(values))] == []
    assert [codes for values in samples + designs[:2] if (codes := codes_in(values, may_repeat=False))] == []


def test_real_data_raise_no_alarm():
    paths = [path for path in shared("data").rglob("*.csv*") if path.name != "nhanes_wear.csv.gz"]
    for path in paths:
        frame = pd.read_csv(path).select_dtypes("number")
        cells = frame.loc[:, [name.isdigit() for name in frame]]
        for name, values in [*frame.drop(columns=cells.columns).items(), ("cells", cells)]:
            values = values.to_numpy(dtype=float).ravel()
            is_time = name in ("t", "time", "day", "month", "age", "minute", "position", "visit_time")
            assert codes_in(values, may_repeat=False) + (far_times(values) if is_time else []) == [], (path.name, name)


@pytest.mark.parametrize(
    ("column", "levels", "names"),
    [
        (lambda arm: pd.Categorical.from_codes(arm, [*ARMS, "unused"], ordered=True), None, ARMS),
        (lambda arm: np.array(ARMS)[arm], {"x": ARMS}, ARMS),
        (lambda arm: np.array([30, 10, 20])[arm], {"X": [30, 10, 20]}, ["30", "10", "20"]),
        (lambda arm: np.array(["1", "2", "10"])[arm], None, ["1", "2", "10"]),
        (lambda arm: np.array(["01", "02", "03+"])[arm], None, ["01", "02", "03+"]),
        (lambda arm: pd.Series(np.array(list("abc"))[arm]).convert_dtypes(dtype_backend="pyarrow"), None, "abc"),
    ],
)
def test_levels_keep_their_order_in_a_fit_and_its_predictions(column, levels, names, route, tmp_path):
    frame = trial().assign(x=lambda f: column(f["x"].to_numpy()))
    fit = FOSR.fit(frame, levels=levels)
    assert effects(fit) == {f"beta[{names[1]}]": 3, f"beta[{names[2]}]": 1}
    fit.save(tmp_path / "fit", report=False)
    frame[frame["id"] == 2].to_csv(tmp_path / "new.csv")
    predicted = vmpdsl.load_fit(tmp_path / "fit").predict(tmp_path / "new.csv").fitted["fitted"]
    assert predicted.to_numpy() == pytest.approx(fit.fitted["fitted"][22:33], abs=1e-3)


def test_digits_that_the_model_needs_as_amounts_are_numbers():
    frame = trial().assign(x=lambda f: (f["x"] + 1).astype(str), y=2)
    for text in ("y ~ Poisson(x * exp(mu(t)))", "y ~ Normal(mu(t) + f(x), s)", "y ~ Binomial(x, logistic(mu(t)))"):
        data = vmpdsl.compile(f"data x; {text}")._dataset(frame)
        assert (set(data.numbers["x"]), data.warnings) == ({1, 2, 3}, ())
    ages = FOSR._dataset(frame.assign(x=(frame["id"] + 20).astype(str)))
    assert ages.numbers["x"].max() == 49 and "was read as numbers" in ages.warnings[0]


def test_levels_order_a_plate():
    frame = trial().assign(x=lambda f: np.array(ARMS)[f["x"]])[::-1]
    plate = (
        vmpdsl.compile("y ~ Normal(m_j + u_i, s); u_i ~ Normal(0, v); m_j ~ Normal(0, 99)")
        ._dataset(frame, id=["id", "x"], levels={"x": ARMS})
        .plates["j"]
    )
    assert plate.labels.tolist() == ARMS and plate.labels[plate.rows.codes].tolist() == frame["x"].tolist()


@pytest.mark.parametrize(
    ("no", "yes", "levels"),
    [("No", "Yes", None), ("n", "Y", None), ("F", "T", None), ("up", "down", {"y": ["up", "down"]})],
)
def test_answers_are_0_and_1(no, yes, levels):
    binary = trial().assign(y=lambda f: (f["y"] > 21).astype(float).mask(f.index == 4))
    model, worded = (
        vmpdsl.compile("y ~ Bernoulli(logistic(mu(t)))", K=4),
        binary.assign(y=binary["y"].map({0: no, 1: yes})),
    )
    fit = model.fit(worded, levels=levels)
    pd.testing.assert_frame_equal(fit.fitted, model.fit(binary).fitted)
    assert fit.predict(worded[11:14]).fitted["y"].tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"levels": {"x": ["placebo", "lo", "high"]}}, "row 11, column 'x': 'low' is not among the levels.*'lo'"),
        ({"levels": {"x": ["Placebo", "Low", "High"]}}, "'placebo' is not among the levels"),
        ({"levels": {"arm": ARMS}}, "'arm', and there is no such column"),
        ({"levels": {"x": "placebo"}}, "must be a list"),
        ({"levels": {"x": ["low", "low"]}}, "each once"),
        ({"levels": {"t": [1, 2]}}, "for the time"),
        ({"missing": {"y": 1}}, "list of numbers or words"),
        ({"value": "x", "columns": {"x": "id"}}, "'placebo' is not a number.*--levels x="),
    ],
)
def test_refusals(options, words):
    with pytest.raises(vmpdsl.Error, match=words):
        FOSR.fit(trial().assign(x=lambda f: np.array(ARMS)[f["x"]]), **options)


def test_rows_with_neither_time_nor_value_are_dropped(route, tmp_path):
    frame = changed(changed(trial(), "t", [0, 11], np.nan), "y", [0, 11], np.nan)
    for form in (frame, frame.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["t"], unit="D"))):
        fit = FPCA.fit(form)
        assert fit.eigenvalues == pytest.approx(FPCA.fit(frame.dropna()).eigenvalues, rel=1e-3)
        assert (fit.dropped_rows, fit.fitted["fitted"].isna().sum()) == (2, 2)
    fit.save(tmp_path)
    assert FPCA._dataset(pd.concat([frame, pd.DataFrame({"note": ["the end"]})])).size == len(frame)


def test_the_command_takes_codes_and_levels(tmp_path):
    frame = changed(trial(), "y", [3], -999).assign(x=lambda f: np.array(["none", "a, b", "c"])[f["x"]])
    changed(frame, "y", [4], -99).to_csv(tmp_path / "f.csv")
    options = ["--missing", "-999,-99", "--levels", 'x=none,"a, b",c', "--set", "L=1", "--no-report"]
    assert command("fit", "fosr", tmp_path / "f.csv", *options, "--out", tmp_path / "out").returncode == 0
    fit = vmpdsl.load_fit(tmp_path / "out")
    assert (fit.dropped_rows, effects(fit)) == (2, {"beta[a, b]": 3, "beta[c]": 1})
