"""Each kind of report in headless Chromium: no error, no request, and names stay text."""

import os
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf.report import series_report
from dss_opf.report.files import write_files
from dss_opf.report.page import page as page_of
from validation import report_picture

NAME = "</script><b>x</b>&amp;%{y}$a$<!--"
ODD = f"""
New Circuit.<i>odd basekv=12.47
New Line.<u>main bus1=sourcebus bus2="{NAME}" length=1
New Load.<s>a bus1="{NAME}" kv=12.47 kw=100
New PVSystem.<b>roof bus1="{NAME}" kv=12.47 kva=60 pmpp=50
Set VoltageBases=[12.47]
CalcVoltageBases
"""
SOLVED = {"voltage_profile", "voltage_map", "loading_map", "capability", "setpoints"}
SERIES = {"voltage_envelope", "power", "storage", "losses", "prices", "positions", "voltage_map"}


@pytest.fixture(scope="module")
def browser():
    if not report_picture.chromium():
        if os.environ.get("CI"):
            pytest.fail("CI must install Chromium")
        pytest.skip("needs Chromium on the PATH")
    with report_picture.browser() as headless:
        yield headless


@pytest.fixture
def opened(browser, tmp_path):
    """Open a result's report, and return the page and the names of the figures drawn on it."""
    # A reader's time zone must not move the run's clock.
    page, complaints, requests = browser.new_page(timezone_id="Asia/Tokyo"), [], []
    page.on("console", lambda m: m.type in ("error", "warning") and complaints.append(m.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))

    def open_report(result):
        report_picture.show(page, result.write(tmp_path / "out"))
        drawn = "[...document.querySelectorAll('section:has(.trace)')].map(s => s.id)"
        return page, set(page.evaluate(drawn))

    yield open_report
    page.close()
    report = tmp_path / "out" / "report.html"
    assert (complaints, requests) == ([], [report.resolve().as_uri()])
    assert report.stat().st_size < 15e6


def test_village(opened):
    page, drawn = opened(dss_opf.solve("village"))
    assert drawn == {*SOLVED, "positions", "prices"}
    assert page.inner_text(".verdict").startswith("Feasible")


def test_unmet_limits_and_names_that_look_like_markup(opened, write):
    page, drawn = opened(dss_opf.solve(write(ODD), vmax=0.99))
    assert drawn == {*SOLVED, "shortfall"}
    assert page.inner_text("h1").endswith("<i>odd")
    assert f"bus {NAME} (load.<s>a)" in page.inner_text(".opening")
    assert NAME in page.locator("#voltage_map .textpoint").all_text_contents()
    page.evaluate("""() => {
        const figure = document.querySelector('#voltage_profile .figure');
        const curveNumber = figure.data.findIndex(trace => trace.text);
        Plotly.Fx.hover(figure, [{curveNumber, pointNumber: 0}]);
    }""")
    assert f"Bus {NAME}, phase 1" in page.text_content("#voltage_profile .hovertext")


@pytest.fixture(scope="module")
def hours():
    return dss_opf.series("village", steps=4, step="6h", objective="cost", method="local")


def test_a_series(opened, hours):
    assert opened(hours)[1] == set(hours.figures()) == SERIES


def test_a_year_of_minutes_is_small_and_keeps_its_one_bad_minute(opened, hours, monkeypatch):
    def year(table):
        return table.iloc[np.tile(np.arange(len(table)), 525_600 // 4)].reset_index(drop=True)

    steps = year(hours.steps).assign(time=pd.Timestamp("2031-01-01"))
    steps.loc[333_333, ["vmax_pu", "passed"]] = 1.25, False
    long = replace(hours, steps=steps, storage=year(hours.storage), positions=year(hours.positions))
    monkeypatch.setattr(type(long), "step_hours", 1 / 60)
    report = page_of(series_report.report_text(long), series_report.figures(long), long.summary())
    page, drawn = opened(SimpleNamespace(write=lambda to: write_files(to, {"report.html": report})))
    assert drawn == {*SERIES, "days"}
    times, volts = page.evaluate("""() => {
        const points = document.querySelector('#voltage_envelope .figure').calcdata[3];
        return [points.map(point => point.x), points.map(point => point.y)];
    }""")
    worst = pd.Timestamp(times[np.argmax(volts)], unit="ms")
    assert (max(volts), worst) == (1.25, pd.Timestamp("2031-01-01") + pd.Timedelta(minutes=333_333))
    span = "document.querySelector('#power .figure').layout.xaxis.range"
    assert page.evaluate(span)[0].startswith("2031-08-19")
    page.locator("#power .nsewdrag").first.dblclick(force=True)
    page.wait_for_function(f"() => {span}[0].startsWith('2031-01-01')")


def test_hosting(opened):
    result = dss_opf.hosting("village", at=["farm", "school"], control="pv")
    page, drawn = opened(result)
    assert drawn == set(result.figures()) == {"hosting_map", "hosting_limits"}
    assert "farm" in page.inner_text(".dss-opf")


def test_the_8500_node_study(opened, studies):
    page, drawn = opened(dss_opf.solve(studies / "ieee8500_pv.dss", control="pv", method="local"))
    assert drawn == {*SOLVED, "prices"}
    # What makes a page slow is the number of its elements.
    assert page.evaluate("document.querySelectorAll('*').length") < 40_000
