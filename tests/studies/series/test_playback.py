"""A series follows OpenDSS's own, and its setpoints replay there."""

import numpy as np
import pandas as pd
import pytest

import dss_opf
from validation.series_benchmark import difference_pu, plain, plain_voltages_pu

WIDE = {"vmin": 0.8, "vmax": 1.2}
INVERTER = """
New XYCurve.eff npts=4 xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]
New XYCurve.heat npts=3 xarray=[0 25 75] yarray=[1.2 1 .8]
New TShape.air npts=6 interval=1 temp=[10 30 55 60 40 20]
"""
REGULATOR = """
Edit Line.first bus1=held
New Transformer.reg phases=3 windings=2 buses=[source held] kvs=[11 11] kvas=[5000 5000] xhl=0.2
New RegControl.reg transformer=reg winding=2 vreg=111 band=1.5 ptratio=57.735 bus=b
"""
VOLT_VAR = """
New PVSystem.own bus1=a kv=11 pmpp=500 kva=600 %cutin=0 %cutout=0 daily=sun
New XYCurve.vv npts=4 xarray=[.9 .98 1.01 1.1] yarray=[1 0 0 -1]
New InvControl.vv mode=voltvar vvc_curve1=vv DERList=[PVSystem.own]
"""
FORMS = {
    "qmult": "New LoadShape.q npts=3 interval=1 mult=[1 .5 .2] qmult=[.1 1 -.4]\n"
    "Edit Load.town daily=q",
    "useactual": "New LoadShape.kw npts=3 interval=1 mult=[50 300 120] useactual=yes\n"
    "Edit Load.town daily=kw\nNew Load.pf bus1=b kv=11 kw=10 pf=0.9 daily=kw",
    "own hours": "New LoadShape.h npts=3 hour=[0 2.2 5] mult=[.2 1 .4]\nEdit Load.town daily=h",
    "from a file": "New LoadShape.f npts=3 minterval=40 mult=(file=shape.csv)\n"
    "Edit Load.town daily=f",
    "load models": "Set LoadMult=0.7\nEdit Load.town model=6\nEdit Load.farm "
    "status=exempt model=5\n"
    "New Load.z bus1=b kv=11 kw=99 model=8 zipv=[.3 .3 .4 .5 .2 .3 .6] daily=demand vminpu=1.01\n"
    "New Load.still bus1=b kv=11 kw=50 status=fixed daily=demand",
    "temperature": INVERTER + "Edit PVSystem.field effcurve=eff p-tcurve=heat tdaily=air",
    "hysteresis": "Edit PVSystem.field %cutin=60 %cutout=10 varfollowinverter=yes pf=0.98",
    "source": "New LoadShape.v npts=3 interval=1 mult=[1 .97 1.01]\nEdit Vsource.source daily=v",
    "generator": "New Generator.g bus1=b kv=11 kw=300 pf=0.9 daily=demand",
    "battery on a shape": "New LoadShape.d npts=6 interval=1 mult=[1 1 1 -1 -.5 0]\n"
    "New Storage.s bus1=b kv=11 kwrated=200 kva=200 kwhrated=500 %stored=70 "
    "dispmode=follow daily=d",
    "battery on triggers": "New Storage.s bus1=b kv=11 kwrated=200 kva=200 kwhrated=300 "
    "%stored=50 dischargetrigger=0.7 chargetrigger=0.45 daily=demand",
    "switched capacitor": "New Capacitor.c bus1=b kv=11 kvar=300\n"
    "New CapControl.c capacitor=c element=Line.second terminal=2 type=voltage ptratio=57.735 "
    "on=100 off=112",
    "regulator": REGULATOR,
    "volt-var": VOLT_VAR,
}
CVR = """New LoadShape.cvr npts=3 interval=1 mult=[.5 1.5 .9] qmult=[3 1 2]
Edit Load.town model=4 cvrcurve=cvr yearly=demand"""


@pytest.mark.parametrize(
    ("more", "mode"),
    [
        *((more, "daily") for more in FORMS.values()),
        (CVR, "yearly"),
        (FORMS["generator"], "yearly"),
    ],
    ids=[*FORMS, "CVR curve", "generator in yearly mode"],
)
def test_every_form_of_shape_is_followed_with_and_without_setpoints(small, write, more, mode):
    write("0.3\n1.1\n0.6\n", "shape.csv")
    script, clock = small(more), {"steps": 15, "step": "30min", "mode": mode, "method": "local"}
    feeder = dss_opf.read(script)
    untouched = dss_opf.series(feeder, control="none", **clock, **WIDE)
    assert difference_pu(untouched, plain_voltages_pu(script, mode, "30m", 15)) < 1e-8
    # Other voltages show whether the nominal powers were right, and not just their products.
    result = dss_opf.series(feeder, control="pv", **clock, vmin=0.8, vmax=1.025)
    assert result.validation.passed, result.reason
    assert result.validation.max_voltage_error_pu < 1e-8
    assert (result.voltages.v_pu - result.voltages.before_v_pu).abs().max() > 1e-3


def test_the_public_low_voltage_feeder_plays_its_yearly_shapes_unasked(feeders):
    script = feeders / "LVTestCase" / "Master.dss"
    result = dss_opf.series(script, steps=12, control="none", **WIDE)
    assert (result.summary()["options"]["mode"], result.step_hours) == ("yearly", 1 / 60)
    assert difference_pu(result, plain_voltages_pu(script, "yearly", "1m", 12)) < 1e-6


def test_the_day_on_ieee123_reaches_the_best_known(studies):
    result = dss_opf.series(studies / "ieee123_day.dss", control="pv", vmax=1.06)
    assert (result.status, len(result.steps)) == ("optimal", 96)
    assert result.objective == pytest.approx(804.0743, rel=1e-6)
    assert 804.0743 * 0.999 < result.lower_bound <= 804.0743


def test_a_step_is_as_good_as_a_single_solve_of_it(small):
    result = dss_opf.series(small(), vmax=1.03)
    instant = small("Set LoadMult=0.6\nEdit PVSystem.field irradiance=0.7", "instant.dss")
    assert result.steps.objective[3] == pytest.approx(dss_opf.solve(instant, vmax=1.03).objective)


def test_a_feeder_in_which_nothing_varies_is_noted(small):
    still = small("BatchEdit Load..* status=fixed\nDisable PVSystem.field")
    assert any("Nothing varies" in note for note in dss_opf.series(still, steps=3).notes)
    assert not any("Nothing varies" in note for note in dss_opf.series(small()).notes)


@pytest.mark.parametrize("controls", ["frozen", "live"])
def test_the_exported_script_replays_every_step_in_plain_opendss(small, tmp_path, controls):
    battery = "New Storage.s bus1=b kv=11 kwrated=200 kva=220 kwhrated=500 %stored=60"
    script = small(REGULATOR + VOLT_VAR + battery)
    result = dss_opf.series(
        script,
        control="pv,storage",
        local_controls=controls,
        profiles=pd.DataFrame({"load.farm": [1, 0.2, 0.1, 0.8, 1.3, 0.5]}),
        elements={"pvsystem.own": {"exclude": True}},
        out=tmp_path / "out",
        **WIDE,
    )
    assert result.validation.passed, result.reason
    preamble, *steps = (tmp_path / "out" / "setpoints.dss").read_text().split("\n! Step ")
    dss = plain(script, *preamble.splitlines())
    for number, lines in enumerate(steps, 1):
        dss.Commands("! " + lines)
        ours = result.voltages[result.voltages.step == number]
        theirs = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        assert [
            theirs[f"{b}.{n}"] for b, n in zip(ours.bus, ours.node, strict=True)
        ] == pytest.approx(ours.v_pu.tolist(), abs=1e-6)
    dss.Command("? Storage.s.kWhStored")
    assert (number, float(dss.Text.Result())) == (
        6,
        pytest.approx(result.storage.stored_kwh.iloc[-1]),
    )


def test_live_controls_move_as_in_opendss_and_their_operations_are_counted(small):
    script = small(REGULATOR)
    dss, taps = plain(script, "Solve"), []
    dss.RegControls.First()
    taps.append(dss.RegControls.TapNumber())
    dss.Command("Set Mode=daily Number=1 StepSize=1h")
    for _ in range(6):
        dss.Solution.Solve()
        taps.append(dss.RegControls.TapNumber())
    result = dss_opf.series(script, control="none", local_controls="live", **WIDE)
    assert result.validation.passed
    assert result.positions.position.tolist() == taps[1:]
    assert result.totals["tap_operations"] == np.abs(np.diff(taps)).sum() > 0
    assert dss_opf.series(script, control="none", **WIDE).totals["tap_operations"] == 0


def test_live_setpoints_hold_the_limits_after_the_controls_have_reacted(small):
    script = small(REGULATOR + VOLT_VAR + "Edit RegControl.reg bus=a")
    options = {"elements": {"pvsystem.own": {"exclude": True}}, "vmin": 0.96, "vmax": 1.02}
    result = dss_opf.series(script, control="pv", local_controls="live", **options)
    assert result.status == "feasible", result.reason
    assert result.before["hours_outside_limits"] > 0 == result.totals["hours_outside_limits"]


def test_a_step_that_cannot_be_met_is_recorded_and_the_rest_go_on(small):
    peak = pd.DataFrame({"load.town": [0.5, 3.5, 0.5]})
    result = dss_opf.series(small(), profiles=peak, control="pv", vmin=0.98)
    assert (result.status, result.validation.failed_steps) == ("infeasible", (2,))
    assert result.steps.passed.tolist() == [True, False, True]
    assert "below 0.98" in result.steps.reason[1]
    assert (result.lower_bound, result.totals["hours_outside_limits"]) == (None, 1.0)


@pytest.mark.parametrize("control", ["pv", "pv,storage"])
def test_a_step_with_no_power_flow_does_not_spoil_the_next(small, control):
    script = small(
        "Edit Load.town vminpu=0.001 vlowpu=0.0001\n"
        "New Storage.s bus1=b kv=11 kwrated=200 kva=220 kwhrated=500 %stored=60"
    )
    result = dss_opf.series(
        script, profiles=pd.DataFrame({"load.town": [0.5, 60, 0.5]}), control=control
    )
    assert result.status != "optimal"
    assert result.steps.passed.tolist() == [True, False, True]


def test_with_few_positions_the_bound_covers_them_all(small):
    bank = "New Capacitor.c bus1=a kv=11 kvar=350 states=[{}]"
    fixed = [
        dss_opf.series(small(bank.format(state)), control="none", **WIDE).steps.objective
        for state in (0, 1)
    ]
    result = dss_opf.series(small(bank.format(0)), control="capacitors", **WIDE)
    assert result.status == "optimal"
    assert result.setpoints.position.tolist() == np.argmin(fixed, axis=0).tolist() != [1] * 6
    assert result.lower_bound <= np.min(fixed, axis=0).sum() == pytest.approx(result.objective)
    assert (
        dss_opf.series(small(bank.format(0)), control="capacitors", vmax=1).status == "infeasible"
    )
