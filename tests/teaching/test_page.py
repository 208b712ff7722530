"""The stepping page, in a real browser where there is one, and the notes as HTML."""

import re
import shutil
from xml.etree import ElementTree

import pytest
from cases import case
from playwright.sync_api import sync_playwright

import vmpdsl

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
SPEC = "y ~ Normal(m, v); m ~ Normal(0, 100); v ~ InvGamma(2, 1)"


@pytest.fixture(scope="module")
def browser():
    if BROWSER is None:
        pytest.skip("neither Chromium nor Chrome is installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


def test_a_student_steps_through_the_engines_own_updates(browser, run, tmp_path):
    (tmp_path / "normal.vmp").write_text(SPEC)
    (tmp_path / "few.csv").write_text("height\n1\n2\n6\n")
    code, html, _ = run("explain normal.vmp --data few.csv --value height --format html")
    (tmp_path / "steps.html").write_text(html, encoding="ascii")
    page, heard = browser.new_page(), []
    page.on("request", lambda request: heard.append(request.url))
    page.on("pageerror", heard.append)
    page.goto((tmp_path / "steps.html").as_uri())
    frame, steps = page.locator(".frame:visible"), vmpdsl.compile(SPEC).steps({"y": [1, 2, 6]}).sweep()

    def lit():
        """The graph's edges that are drawn thick and orange."""
        styles = page.eval_on_selector_all(
            "#graph [id^=part]", "all => all.map(x => [x.id, getComputedStyle(x.firstElementChild).stroke])"
        )
        return {name for name, stroke in styles if name.count("-") == 2 and stroke == "rgb(213, 94, 0)"}

    assert code == 0 and page.locator("#back").is_disabled()
    for step in steps:
        edges = set()
        for message in step.messages:
            assert f"from factor {message.number} to q({step.node})" in frame.locator("h2").inner_text()
            assert [float(own) for own in frame.locator("td").all_inner_texts()] == pytest.approx(
                message.natural, rel=1e-4
            )
            assert frame.locator(".formulas math").first.bounding_box()["height"] > 10
            assert len(lit()) == 1 and lit().isdisjoint(edges)
            edges |= lit()
            page.click("#next")
        assert lit() == edges and str(step.q) in frame.locator(".result").inner_text()
        assert float(page.locator(".elbo").inner_text()) == pytest.approx(step.bound, abs=1e-6)
        assert frame.locator("polyline.before").count() == 1
        page.keyboard.press("ArrowRight")
    page.keyboard.press("ArrowLeft")
    assert page.inner_text("#count") == "Step 6 of 18"
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert heard == [(tmp_path / "steps.html").as_uri()]


KINDS = "fpca_multilevel fpca_negbin fpca_clusters fpca_skew_t fpca_image sofr linear_mixed gaussian_mixture"


@pytest.mark.parametrize("name", KINDS.split())
def test_each_kind_of_model_has_a_page_with_all_its_mathematics_converted(name):
    model, frame, naming = case(name, curves=24)
    html = model.explain("html", data=frame, **naming)
    formulas = re.findall(r"<math.*?</math>", html, re.S)
    assert formulas and not [own for own in formulas if "\\" in "".join(ElementTree.fromstring(own).itertext())]
    assert set(re.findall(r'data-formulas="(.*?)"', html)) == set(re.findall(r'<template id="(.*?)"', html))
    assert not re.search(r"\bnan\b", html)


def test_a_files_name_stays_text(tmp_path):
    path = tmp_path / "<img src=x onerror=alert(1)> $top.vmp"
    path.write_text(SPEC)
    assert "for &lt;img src=x onerror=alert(1)&gt; $top.vmp</h1>" in vmpdsl.load(path).explain("html")


def test_text_with_data_ends_in_the_first_sweep_and_columns_need_data(run):
    assert "from factor 1, y ~ Normal(mu(t), sigsq_eps)" in run("explain spline_regression --data data.csv")[1]
    code, _, error = run("explain fpca --id subject")
    assert code == 2 and "--data" in error
