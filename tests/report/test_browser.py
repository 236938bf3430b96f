"""Each kind of report in headless Chromium: no error, no request, and names stay text."""

import os

import pytest

import dss_opf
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
    page, complaints, requests = browser.new_page(), [], []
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


def test_the_8500_node_study(opened, studies):
    page, drawn = opened(dss_opf.solve(studies / "ieee8500_pv.dss", control="pv", method="local"))
    assert drawn == {*SOLVED, "prices"}
    # What makes a page slow is the number of its elements.
    assert page.evaluate("document.querySelectorAll('*').length") < 40_000
