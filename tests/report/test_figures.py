"""The figures and the words hold what the result holds."""

import base64
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf.report import series_figures, solve_report, words
from dss_opf.report.content import at_most_percent
from dss_opf.report.csv_text import csv_bytes
from dss_opf.report.plots import DIVERGING, thinned
from dss_opf.report.time_axis import MOST_STRETCHES, TimeAxis, extremes


@pytest.fixture(scope="module")
def village():
    return dss_opf.solve("village")


def traces(figure, axis, **wanted):
    return [t for t in figure.data if t.xaxis == axis and all(t[k] == v for k, v in wanted.items())]


def test_the_profile_has_every_service_voltage_before_and_after(village):
    figure, table = village.figure("voltage_profile"), village.service_voltages
    for axis, column in (("x", "before_v_pu"), ("x2", "v_pu")):
        dots = traces(figure, axis, mode="markers")
        drawn = sorted((bus, round(v, 9)) for t in dots for bus, v in zip(t.text, t.y, strict=True))
        assert drawn == sorted(zip(table["bus"], table[column].round(9), strict=True))
    assert {shape.y0 for shape in figure.layout.shapes} == {0.95, 1.05}


def test_the_map_marks_overvoltage_before_and_binding_limits_after(village):
    figure, table = village.figure("voltage_map"), village.service_voltages
    (crosses,) = traces(figure, "x", name="Outside its limits")
    assert len(crosses.x) == table["bus"][table["before_v_pu"] > 1.05].nunique() > 0
    assert not traces(figure, "x2", name="Outside its limits")
    (rings,) = traces(figure, "x2", name="At a binding limit")
    assert len(rings.x) == village.binding["bus"].nunique()
    assert DIVERGING[-1] in {trace.line.color for trace in traces(figure, "x", mode="lines")}


def test_inverters_stand_at_their_share_of_their_rating(village):
    (dots,) = traces(village.figure("capability"), "x", name="After")
    rating = village.feeder.devices.set_index("element")["kva"]
    chosen = village.setpoints.dropna(subset="kw").set_index("element")
    assert dots.x == pytest.approx((chosen["kvar"] / rating[chosen.index]).to_numpy())
    assert dots.y == pytest.approx((chosen["kw"] / rating[chosen.index]).to_numpy())


def test_prices_stand_at_their_own_buses(village):
    dots = traces(village.figure("prices"), "x", mode="markers")
    drawn = sorted((bus, y) for t in dots for bus, y in zip(t.text, t.y, strict=True))
    assert drawn == sorted(zip(village.prices["bus"], village.prices["price_kw"], strict=True))


def test_the_page_has_the_figures_that_python_has(village):
    figure = solve_report.figures(village)[0]
    packed = json.loads(figure.json())["data"][-1]["y"]
    on_page = np.frombuffer(base64.b64decode(packed["bdata"]), packed["dtype"])
    assert on_page == pytest.approx(village.figures()[figure.name].data[-1].y, rel=1e-7)


def test_an_unknown_figure_is_refused_with_the_names(village):
    with pytest.raises(dss_opf.InputError, match=r"Did you mean 'voltage_map'.*loading_map"):
        village.figure("voltagemap")


def test_print_and_a_notebook_give_the_verdict(village):
    for shown in (str(village), village._repr_html_()):
        assert "Feasible: OpenDSS confirms" in shown
        assert f"{village.validation.losses_kw:.2f}" in shown
    assert "<script" not in village._repr_html_()


def test_thinning_keeps_the_extremes_and_a_lone_point():
    x, y = np.random.default_rng(0).normal(size=(2, 50_000))
    x[7], y[7], y[8] = 40, 0, np.nan
    kept = thinned(x, y, 500)
    assert len(kept) <= 500
    assert {7, np.nanargmin(y), np.nanargmax(y)} <= set(kept)
    assert 8 not in kept


def test_a_long_curve_keeps_each_spike():
    curve = np.random.default_rng(0).random(525_601)
    spikes = np.arange(1000, len(curve), 5003)
    curve[spikes], curve[spikes + 1], curve[:500] = 2, -1, np.nan
    kept = extremes(curve)
    assert len(kept) <= 2 * MOST_STRETCHES + 2
    assert {*spikes, *(spikes + 1), 0, len(curve) - 1} <= set(kept)


def test_a_long_run_is_summed_by_day_and_opens_on_its_failed_step():
    columns = {"vmin_pu": 0.96, "vmax_pu": 1.04, "losses_kw": 2.0, "curtailed_kw": 0.0}
    columns |= {f"today_{name}": value for name, value in columns.items()}
    steps = pd.DataFrame({**columns, "passed": True}, index=range(30 * 96))
    steps.loc[20 * 96, ["vmin_pu", "passed"]] = 0.9, False
    time = TimeAxis(steps, 0.25)
    assert len(time.week) == 7 * 96
    assert 20 * 96 in time.week
    figure = series_figures.days(time, 0.95, 1.05)
    after = [trace["y"][:-1] for trace in figure.spec["data"] if trace["name"] == "After"]
    assert after[0].tolist() == [0.96] * 20 + [0.9] + [0.96] * 9
    assert after[2].tolist() == [48] * 30


@pytest.mark.parametrize(
    ("share", "told"),
    [(0, "0.0001%"), (0.001, "0.1%"), (0.001001, "0.11%"), (0.1, "10%"), (1.234, "130%")],
)
def test_a_gap_is_never_told_smaller_than_it_is(share, told):
    assert at_most_percent(share) == told


def test_a_bound_is_never_told_higher_than_it_is():
    outcome = SimpleNamespace(status="optimal", lower_bound=-9.99991, gap=1e-5)
    assert "below -10.0000 kW" in words.nearness(outcome, "kW")[0]


@pytest.mark.parametrize("cell", ["=1+1", " -x", "a;=b", "a,b", 'a"b'])
def test_one_odd_cell_among_plain_ones_is_guarded(cell):
    names = ["plain", "also-plain", None, cell]
    in_bulk = csv_bytes(pd.DataFrame({"name": pd.array(names, dtype="string")}))
    assert in_bulk == csv_bytes(pd.DataFrame({"name": pd.Series(names, dtype=object)}))
    assert in_bulk.splitlines()[-1] != cell.encode()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "body",
    [
        "",
        "New Line.a bus1=s bus2=b\nNew Load.a bus1=b kv=12.47 kw=0 kvar=0\n"
        "New PVSystem.night bus1=b kv=12.47 irradiance=0\nNew Storage.idle bus1=b kv=12.47",
        "New Vsource.v bus1=t basekv=12.47\nNew Load.a bus1=t kv=12.47\nNew Line.d bus1=x bus2=y",
    ],
    ids=["a source alone", "no power", "two sources and a dead part"],
)
def test_a_bare_feeder_has_its_figures(write, tmp_path, body):
    script = (
        f"New Circuit.c basekv=12.47 bus1=s\n{body}\nSet VoltageBases=[12.47]\nCalcVoltageBases"
    )
    result = dss_opf.solve(write(script), control="pv,storage,loads")
    assert {"voltage_profile", "voltage_map"} <= set(result.figures())
    assert (result.write(tmp_path / "out") / "report.html").exists()
