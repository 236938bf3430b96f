"""Limits that cannot be met: tolerating them, what is given up for them, and the advice."""

import numpy as np
import pytest

import dss_opf
from tests import plain_opendss as plain
from tests.small import regulated, sunny

# A stiff source above the limit, which the PV beside it can hardly pull down.
HIGH = """New Circuit.c basekv=12.47 pu=1.07 bus1=s mvasc3=2000 mvasc1=2000
New Loadshape.day npts=3 interval=1 mult=[0.3 1 0.6]
New Line.a bus1=s bus2=a r1=0.05 x1=0.01 r0=0.1 x0=0.1 c1=0 c0=0
New Line.b bus1=a bus2=b r1=4 x1=4 r0=6 x0=9 c1=0 c0=0
New Load.near bus1=a kv=12.47 kw=300 kvar=100 vmaxpu=1.2 daily=day
New Load.far bus1=b kv=12.47 kw=900 kvar=500 vmaxpu=1.2 daily=day
New PVSystem.roof bus1=a kv=12.47 pmpp=1000 kva=1100
New Capacitor.c bus1=b kv=12.47 kvar=300 states=[0]
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def assert_no_worse(path, script, by=0.0):
    before = plain.service_pu(plain.solved(path, f"{plain.TIGHT} MaxControlIter=100"))
    after = plain.service_pu(plain.solved(path, script))
    outside = abs(before - 1) > 0.05
    assert outside.any()
    assert (abs(after - 1) <= (abs(before - 1) + by) * outside + 0.05 * ~outside + 2e-6).all()


@pytest.mark.parametrize("master", ["34Bus/ieee34Mod1.dss", "37Bus/ieee37.dss"])
def test_a_stock_feeder_that_is_outside_its_limits_passes_when_that_is_tolerated(feeders, master):
    result = dss_opf.solve(feeders / master, tolerate=0)
    assert result.validation.passed and not result.before.passed
    assert result.objective <= result.before.objective * (1 + 1e-6)
    assert "--tolerate" in result.summary()["warnings"][0]
    voltages = result.service_voltages
    assert (voltages.v_pu >= voltages.before_v_pu.clip(upper=0.95) - 2e-6).all()
    assert dss_opf.validate(feeders / master, result.setpoints, tolerate=0).passed
    assert not dss_opf.validate(feeders / master, result.setpoints).passed


@pytest.mark.parametrize("by", [0.0, 1e-4])
def test_what_is_broken_gets_no_worse_than_is_tolerated_and_nothing_else_breaks(write, by):
    path = write(HIGH)
    result = dss_opf.solve(path, tolerate=by)
    assert result.validation.passed
    assert_no_worse(path, result.script, by)
    assert "meet every limit." not in str(result)


def test_a_series_tolerates_each_step_as_it_stands_and_still_counts_its_hours(write):
    feeder = dss_opf.read(write(HIGH))
    result = dss_opf.series(feeder, tolerate=0)
    assert result.validation.passed and result.totals["hours_outside_limits"] == 3
    assert (result.steps.vmax_pu <= result.steps.before_vmax_pu + 2e-6).all()
    for hour, objective in enumerate(result.steps.objective, 1):
        alone = dss_opf.solve(feeder, hour=hour, tolerate=0, method="local")
        assert objective == pytest.approx(alone.objective, rel=1e-4)


@pytest.mark.parametrize("command", ["solve", "series"])
def test_the_pv_is_not_given_up_for_a_violation_that_it_barely_moves(write, command):
    result = getattr(dss_opf, command)(write(HIGH), control="pv")
    assert result.status == "infeasible"
    curtailed = result.validation.curtailed_kw if command == "solve" else result.steps.curtailed_kw
    assert np.abs(curtailed).max() < 1
    assert "--tolerate 0" in " ".join(str(result).split())


def test_the_pv_is_given_up_where_that_removes_most_of_a_violation(write):
    path = write(sunny("Edit Vsource.source pu=1.06\nEdit Load.mill kw=50 kvar=0"))
    result = dss_opf.solve(path, control="pv", elements={"pvsystem.*": {"kvar": (0, 0)}})
    assert not result.validation.passed and result.before.vmax_pu > 1.09
    assert result.validation.vmax_pu < 1.07


@pytest.mark.parametrize(
    ("script", "options"),
    [
        (regulated(0.9, 900, 150), {}),
        (regulated(), {"vmin": 0.995, "vmax": 1.005}),
        (sunny(), {"ratings": "normal", "max_loading": 0.05, "control": "pv"}),
        (sunny(), {"max_unbalance": 1e-4, "max_export_kw": -2000}),
    ],
    ids=["sag", "narrow band", "rating", "two kinds"],
)
def test_the_tightest_limits_pass_when_they_are_given_back(write, script, options):
    feeder = dss_opf.read(write(script))
    tightest = dss_opf.solve(feeder, method="local", **options).shortfall.tightest
    assert tightest
    assert dss_opf.solve(feeder, method="local", **{**options, **tightest}).validation.passed


def test_no_limit_is_advised_that_a_table_of_buses_would_override(write):
    result = dss_opf.solve(write(HIGH), buses={"a": {"vmax": 1.04}}, control="pv")
    assert not result.validation.passed and result.shortfall.tightest == {}
