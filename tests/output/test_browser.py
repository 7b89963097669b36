"""The report's page, in Chromium with and without touch, and in Firefox."""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from models import species
from support import scenario

import fem_reserves
from fem_reserves.output.report import study_report

pytestmark = pytest.mark.slow
MARKUP = "<script>document.title='run'</script> & =SUM(A1)"
LAYER = "Bokeh.documents[0].get_model_by_name"
VIEW = "Bokeh.index.roots[0].frame"
PHONE = {"width": 390, "height": 700}
SCALES = f"""[{LAYER}("map").x_range, {LAYER}("map").y_range].map((range, k) =>
  (range.end - range.start) / [{VIEW}.bbox.width, {VIEW}.bbox.height][k])"""
CUT_OFF = """[document.documentElement, ...document.querySelectorAll(".wide:has(.decision)")]
  .filter(one => one.scrollWidth > one.clientWidth).length"""
PICKED = "document.getElementById('picked').textContent"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Unit 0 lies in a reserve, and unit 5 has markup for a name."""
    keys = {"landscape": {"blocks": 3, "block_size": 1 / 3}, "mesh__size": 0.1, "time__end": 1}
    keys["species"] = {"u": species(growth="u * (K - u)", deaths="-m * u")}
    keys["parameters"] = {"K": np.linspace(1, 2, 9).reshape(3, 3), "m": 0.8, "reserve": {"m": 0}}
    park = [[0, 0.6], [0.4, 0.6], [0.4, 1], [0, 1]]
    keys["design"] = {"add": "budget", "budget": 2, "polygons": [park]}
    out = tmp_path_factory.mktemp("study") / "out"
    found = fem_reserves.run_study(scenario(**keys, grid__cells=12), quick=True, out=out)
    units = found.design.tables["units"]
    units["name"] = np.where(units["unit"] == 5, MARKUP, units["name"])
    return found


def address(study):
    Path("page.html").write_text(study_report(study, study.folder), encoding="utf-8")
    return Path("page.html").absolute().as_uri()


def on_screen(x, y):
    """The script for a place's position in the window."""
    return f"""(box => [box.left + {VIEW}.x_scale.compute({x}),
      box.top + {VIEW}.y_scale.compute({y})])
      (document.getElementById("plot").getBoundingClientRect())"""


@pytest.fixture
def chromium(study):
    api = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    errors = []

    def opened(**options):
        page = browser.new_page(**options)
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(address(study))
        page.evaluate("mapReady")
        page.wait_for_timeout(300)
        return page

    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield opened
    assert not errors


def on_a_desk(page, study):
    added = study.summary["best"]["added"]
    assert len(page.inner_text("#answer").split()) < 300
    page.click("#verdict a[data-units]")
    assert page.evaluate(f"{LAYER}('lit').data_source.data.xs.length") == len(added) == 2
    page.click("#parcels tbody tr")
    assert page.evaluate(PICKED).startswith(f"unit: {added[0]} ")
    page.fill("#find", "=sum(a1")
    assert MARKUP in page.evaluate(PICKED) and page.title() == "Reserve design study"
    with page.expect_download() as saved:
        page.click("[download]")
    with saved.value.path().open(encoding="utf-8-sig") as file:
        assert [int(row["unit"]) for row in csv.DictReader(file)] == added
    page.select_option("#shading", "marginal_value")
    assert page.inner_text(".scale:visible p").endswith("or more")
    page.evaluate(f"{LAYER}('map').x_range.start += 0.1")
    shown = f"['marginal_value', 'sketch of marginal_value'].map(name => {LAYER}(name).visible)"
    page.wait_for_function(f"() => {shown}.join() === 'true,false'")
    page.select_option("#shading", "species 0")
    page.fill("#slider", "0")
    assert page.inner_text("#time") == "0"
    page.click("[data-zoom='0']")
    page.mouse.move(*page.evaluate(on_screen(0.5, 0.5)))
    before = page.evaluate("scrollY")
    page.mouse.wheel(0, 150)
    page.wait_for_function(f"() => scrollY > {before}")
    assert page.evaluate("performance.getEntriesByType('resource').length") == 0
    assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
    assert 3 <= len(re.findall(rb"/Type /Page\b", page.pdf())) <= 15


def on_a_phone(page):
    assert page.evaluate(CUT_OFF) == 0
    page.locator("#frame").scroll_into_view_if_needed()
    page.touchscreen.tap(*page.evaluate(on_screen(0.15, 0.85)))
    assert re.fullmatch(
        r"unit: 0 .*reserved already[^\d]*(in the leaders.*)?", page.evaluate(PICKED)
    )
    (x, y), before = page.evaluate(on_screen(0.5, 0.3)), page.evaluate("scrollY")
    session = page.context.new_cdp_session(page)
    for kind, rise in (("touchStart", 0), *(("touchMove", k) for k in range(20, 160, 20))):
        session.send(
            "Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y - rise}]}
        )
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.wait_for_function(f"() => scrollY > {before} + 50")
    page.set_viewport_size({"width": 700, "height": 390})
    page.wait_for_function(
        f"() => {VIEW}.bbox.width > 500 && (([a, b]) => Math.abs(a / b - 1) < 0.01)({SCALES})"
    )


def in_firefox(study):
    marionette = pytest.importorskip("marionette_driver.marionette")
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    browser = marionette.Marionette(bin=program or pytest.skip("No Firefox"), headless=True, port=0)

    def run(script):
        later = f"mapReady.then(() => setTimeout(() => arguments[0]({script}), 500))"
        return browser.execute_async_script(later, sandbox=None)

    try:
        browser.start_session()
        browser.navigate(address(study))
        browser.set_window_rect(width=1200, height=900)
        x, y = map(round, run(on_screen(0.85, 0.5)))
        finger = browser.actions.sequence("pointer", "finger", {"pointerType": "touch"})
        finger.pointer_move(x, y).click().perform()
        assert MARKUP in run(PICKED)
        browser.set_window_rect(**PHONE)
        run("document.body.style.width = '358px'")  # A window cannot be as narrow as a phone.
        across, up = run(SCALES)
        assert across == pytest.approx(up, rel=0.01) and run(CUT_OFF) == 0
    finally:
        browser.cleanup()


def test_the_page_works(study, chromium, monkeypatch):
    """In one test, so that the study is made once. On the desk, as if the units were thousands."""
    on_a_phone(chromium(viewport=PHONE, has_touch=True, is_mobile=True))
    with monkeypatch.context() as patch:
        patch.setattr("fem_reserves.output.web_map._OUTLINED", 1)
        on_a_desk(chromium(), study)
    in_firefox(study)
