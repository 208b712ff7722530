"""Plots and the report."""

import base64
import io
import re

import numpy as np
import pandas as pd
import pytest
from cases import NAMES, case
from matplotlib.figure import Figure
from matplotlib.image import imread

import vmpdsl
from vmpdsl.datasets import simulate
from vmpdsl.fragments.registry import registry

PLOTS = ["curves", "mean", "effects", "eigenfunctions", "modes", "scores", "scree", "covariance", "residuals", "bound"]


@pytest.mark.parametrize("name", NAMES)
def test_each_plot_draws_on_its_axes_or_says_why_not(name):
    model, frame, naming = case(name)
    fit = model.fit(frame, **naming)
    lacking = {"mean"} if fit.mean is None else set()
    lacking |= ({"effects"} if fit.effects is None else set()) | (set() if fit.terms else set(PLOTS[3:8]))
    for plot in PLOTS:
        ax = Figure().subplots()
        if plot in lacking or (name == "fpca_image" and plot in ("modes", "covariance")):
            with pytest.raises(vmpdsl.Error, match="this model has no" if plot in lacking else "two columns"):
                getattr(fit.plot, plot)(ax=ax)
        else:
            assert getattr(fit.plot, plot)(ax=ax) is ax and ax.has_data() and ax.get_xlabel() and ax.get_ylabel()


@pytest.mark.parametrize("time", ["fitted", "lower", "y"])
def test_a_time_column_that_has_one_of_our_names_is_still_the_time(time):
    frame = simulate(8).data.set_axis(["id", time, "a"], axis=1).assign(b=lambda f: f["a"] ** 2)
    fit = vmpdsl.load("fpca_multivariate", L=1).fit(frame, time=time, value=["a", "b"])
    points = fit.plot.curves([3], ax=Figure().subplots()).lines[0].get_xydata()
    assert points.tolist() == frame[frame["id"] == 3].sort_values(time)[[time, "a"]].to_numpy().tolist()
    assert sorted(fit.plot.residuals(ax=Figure().subplots()).lines[0].get_xdata()) == sorted(frame[time])


def test_a_function_of_something_other_than_the_time_has_that_on_its_axis():
    frame = simulate(20).data.rename(columns={"t": "depth"})
    frame["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.index % 50, unit="D")
    model = vmpdsl.compile("data x; y_i ~ Normal(f(sqrt(t)) + zeta_i @ psi(x), s)", L=2)
    fit = model.fit(frame, time="day", columns={"x": "depth"})
    for plot in (fit.plot.eigenfunctions, fit.plot.modes, fit.plot.covariance):
        ax = plot(ax=Figure().subplots())
        assert ax.get_xlabel() == "depth" and ax.get_xlim() == pytest.approx((0, 1), abs=0.1)
    assert fit.plot.effects(ax=Figure().subplots()).get_xlabel() == "sqrt(day)"


def test_a_saved_fit_is_plotted_without_its_fragments(tmp_path, monkeypatch):
    model, frame, _ = case("fpca_robust")
    model.fit(frame).save(tmp_path, report=False)
    monkeypatch.delitem(registry(), "StudentT")
    assert vmpdsl.load_fit(tmp_path).plot.eigenfunctions(ax=Figure().subplots()).get_xlabel() == "t"


def test_a_lone_curve_or_component_is_named_and_a_lone_point_has_its_whole_band():
    frame = simulate(30).data
    fit = vmpdsl.load("fpca", L=2).fit(frame[(frame["id"] != 7) | ~frame["id"].duplicated()])
    ax = fit.plot.curves([7], ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().texts] == ["7"]
    band, whole = ax.collections[0].get_paths()[0].vertices[:, 1], fit.curves(7)
    assert [band.min(), band.max()] == [whole["lower"].min(), whole["upper"].max()]
    for components, named in ((2, ["2"]), (np.array([2, 1]), ["2", "1"])):
        legend = fit.plot.eigenfunctions(components, ax=Figure().subplots()).get_legend()
        assert [text.get_text().split()[0] for text in legend.texts] == named
    with pytest.raises(vmpdsl.Error, match="Name two"):
        fit.plot.scores([1], ax=Figure().subplots())


def test_curves_with_the_same_scores_are_named_once():
    frame = simulate(9, noise=0.2).data
    fit = vmpdsl.load("fpca", L=2).fit(pd.concat([frame, frame[frame["id"] == 0].assign(id=9)]))
    names = {text.get_text() for text in fit.plot.scores(ax=Figure().subplots()).texts}
    assert len(names) > 4 and len(names & {"0", "9"}) == 1


def test_long_ids_leave_room_for_the_plot():
    frame = simulate(30).data.assign(id=lambda f: f["id"].astype(str) + 60 * "W")
    ax = vmpdsl.load("fpca", L=2).fit(frame).plot.scores(ax=Figure((5, 3), layout="constrained").subplots())
    ax.figure.draw_without_rendering()
    assert ax.get_position().width > 0.8


def test_a_bound_that_never_rose_is_still_drawn():
    fit = vmpdsl.compile("y ~ Bernoulli(p); p ~ Beta(1, 1)").fit({"y": [0, 1, 1]})
    assert fit.plot.bound(ax=Figure().subplots()).lines[0].get_ydata().tolist() == [0] * fit.sweeps


def test_no_picture_in_the_report_loses_its_labels_to_long_numbers(tmp_path):
    frame = simulate(30).data.assign(y=lambda f: 300 * f["y"])
    vmpdsl.load("fpca", L=2).fit(frame).save(tmp_path)
    pictures = re.findall(r'base64,([^"]+)"', (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert len(pictures) == 10
    for picture in pictures:
        assert (imread(io.BytesIO(base64.b64decode(picture)))[:, [0, -1]] == 1).all()  # white at both edges


def test_the_report_names_the_variables_that_it_has_no_room_for(tmp_path):
    frame, random = simulate(10).data, np.random.default_rng(0)
    frame = frame.assign(**{name: random.normal(frame["y"]) for name in ("a", "b", "c", "<d>")})
    vmpdsl.load("fpca_multivariate", L=1, K=5).fit(frame, value=["y", "a", "b", "c", "<d>"]).save(tmp_path)
    assert "Not drawn here: &lt;d&gt;." in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_users_text_stays_text(tmp_path):
    frame = simulate(8).data.assign(id=lambda f: r"<b>$\nope{$" + f["id"].astype(str)).rename(columns={"y": "<i>$^$"})
    fit = vmpdsl.load("fpca", L=2).fit(frame, value="<i>$^$")
    fit.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<i>" not in page + fit._repr_html_() and "&lt;i&gt;$^$" in page
    assert "<script" not in page and not re.search(r'(src|href)="(?!data:|#)', page)
    ax = fit.plot.curves(ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO())  # as mathematics, these would not parse
    assert ax.get_ylabel() == r"<i>\$^\$"
