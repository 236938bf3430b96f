"""A series is compared with the feeder as plain OpenDSS runs it, under its own controls."""

import numpy as np
import pandas as pd
import pytest
from opendssdirect import DSSException

import dss_opf
from dss_opf.studies.series import job, run, today
from tests.plain_opendss import TIGHT, Plain, service_pu

REGULATOR = """
New Transformer.reg buses=[b c] kvs=[11 11] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=53 delay=100
New Load.end bus1=c kv=11 kw=300 daily=demand vminpu=0.7 vmaxpu=1.3
"""
CAPACITOR = """
New Capacitor.bank bus1=a kv=11 kvar=200
New CapControl.bank capacitor=bank element=Line.second type=voltage ptratio=53 on=119 off=122.5
"""
VOLT_WATT = """
New XYCurve.vw npts=4 xarray=[0 1.02 1.1 2] yarray=[1 1 0 0]
New InvControl.vw mode=voltwatt voltwatt_curve=vw deltap_factor=0.3
"""
BATTERY = "New Storage.b bus1=b kv=11 kwrated=200 kva=200 kwhrated=900 %stored=50 %idlingkw=1\n"
SHAVER = "New StorageController.s element=Line.first kwtarget=700\n"
GENERATOR = "New Generator.g bus1=a kv=11 kw=100 model=3 vpu=1.01 maxkvar=300 minkvar=-300\n"
WIDE = {"method": "local", "vmin": 0.85, "vmax": 1.15}


def played(path, *commands, steps=6, clock="StepSize=1h"):
    """Plain OpenDSS's figures at each step, after those of the snapshot."""
    plain, rows = Plain(path, f"{TIGHT} MaxControlIter=200"), []
    for step in range(steps + 1):
        if step:
            plain.solve(*[f"Set Mode=daily Number=1 {clock}", *commands] * (step == 1))
        dss, v_pu = plain.dss, service_pu(plain.dss)
        tap = dss.RegControls.TapNumber() if dss.RegControls.First() else 0
        closed = dss.Capacitors.States()[0] if dss.Capacitors.First() else 0
        pv_kw = plain.produced_kva("PVSystem.field").real
        rows.append((plain.source_kw, plain.losses_kw, v_pu.min(), v_pu.max(), pv_kw, tap, closed))
    names = ["source_kw", "losses_kw", "vmin_pu", "vmax_pu", "pv_kw", "tap", "capacitor"]
    return pd.DataFrame(rows, columns=names)


def assert_today_is(result, plain):
    for name in plain.columns[:5]:
        np.testing.assert_allclose(result.steps[f"today_{name}"], plain[name][1:], 1e-4, 1e-6)
    for noun in ("tap", "capacitor"):
        assert result.today[f"{noun}_operations"] == plain[noun].diff().abs().sum()


def warned(result, said):
    return [warning for warning in result.summary()["warnings"] if said in warning]


@pytest.mark.parametrize(
    "controls",
    [
        REGULATOR,
        CAPACITOR,
        CAPACITOR + "Edit CapControl.bank on=119.5 off=121",
        VOLT_WATT,
        GENERATOR,
        BATTERY + SHAVER,
    ],
    ids=[
        "regulator",
        "capacitor",
        "capacitor that starts open",
        "inverter",
        "generator",
        "storage",
    ],
)
def test_today_is_what_plain_opendss_plays(small, monkeypatch, controls):
    monkeypatch.setattr(today, "BLOCK_STEPS", 4)
    result, plain = dss_opf.series(small(controls), control="none"), played(small(controls))
    assert_today_is(result, plain)
    assert np.abs(result.steps.before_vmin_pu - plain.vmin_pu[1:].to_numpy()).max() > 1e-3
    available_kw = 1200 * np.array([0, 0.5, 1, 0.7, 0.15, 0])
    objective = plain.losses_kw[1:].sum() + (available_kw - plain.pv_kw[1:]).sum()
    assert result.today["objective"] == pytest.approx(objective, rel=1e-3)
    outside = (plain.vmin_pu[1:] < 0.95) | (plain.vmax_pu[1:] > 1.05)
    assert result.today["hours_outside_limits"] == outside.sum()
    assert result.service_voltages.today_min_v_pu.min() == pytest.approx(
        plain.vmin_pu[1:].min(), 1e-4
    )
    assert result._report_text().overview.header[1:] == ("Today", "Before (frozen)", "After")


def test_before_stays_frozen_and_every_regulator_is_listed(small):
    result = dss_opf.series(small(REGULATOR), control="pv", **WIDE)
    frozen, plain = played(small(REGULATOR), "Set ControlMode=off"), played(small(REGULATOR))
    np.testing.assert_allclose(result.steps.before_source_kw, frozen.source_kw[1:], 1e-7)
    assert result.positions.today_position.tolist() == plain.tap[1:].tolist()
    assert {*result.positions.position, *result.positions.before_position} == {plain.tap[0]}
    assert result.totals["tap_operations"] == result.before["tap_operations"] == 0


def test_the_controls_keep_to_their_delays_if_the_script_says_so(small):
    options = {"control": "none", "step": "1min", "steps": 4, "hour": 3}
    static = dss_opf.series(small(REGULATOR), **options)
    timed = dss_opf.series(small(REGULATOR + "Set ControlMode=time"), **options)
    clock = "StepSize=1m Hour=3"
    plain = played(small(REGULATOR), "Set ControlMode=time", steps=4, clock=clock)
    assert_today_is(timed, plain)
    assert 0 < timed.today["tap_operations"] < static.today["tap_operations"]


def test_today_follows_profiles_from_the_hour(small):
    table = pd.DataFrame({"load.end": [3.0, 0.1, 2.0]})
    result = dss_opf.series(small(REGULATOR), control="none", profiles=table, hour=2, step="1h")
    shape = "New LoadShape.own npts=5 interval=1 mult=[0 0 3 0.1 2]", "Edit Load.end daily=own"
    assert_today_is(result, played(small(REGULATOR), *shape, steps=3, clock="StepSize=1h Hour=2"))


@pytest.mark.parametrize(
    ("more", "options"),
    [
        ("", {}),
        (REGULATOR + "Set ControlMode=off", {}),
        (REGULATOR + "Disable RegControl.reg", {}),
        (REGULATOR, {"local_controls": "live"}),
    ],
    ids=["none", "off", "disabled", "live"],
)
def test_nothing_more_is_played_where_before_is_today(small, more, options):
    stages = set()
    result = dss_opf.series(
        small(more), control="none", progress=lambda stage, *_: stages.add(stage), **options
    )
    assert_today_is(result, played(small(more)))
    assert result.today == result.before and "today" not in stages
    assert result._report_text().overview.header[1:] == ("Before", "After")


def test_the_controls_state_runs_through_blocks_that_are_resumed(small, tmp_path, monkeypatch):
    monkeypatch.setattr(job, "BLOCK_STEPS", 2)
    path, told = small(REGULATOR.replace("band=2", "band=6")), []

    def stop(stage, done, total):
        if stage == "steps" and done >= 3:
            raise KeyboardInterrupt

    options = {"control": "pv", "out": tmp_path / "out", **WIDE}
    with pytest.raises(KeyboardInterrupt):
        dss_opf.series(path, progress=stop, **options)
    result = dss_opf.series(path, progress=lambda *said: told.append(said), **options)
    assert any("kept from an earlier run" in note for note in result.notes)
    assert_today_is(result, played(path))
    assert ("today", 6, 6) in told and ("totals", 0, 6) in told


def test_controls_that_hunt_are_named(small):
    # Under heavy load it closes, which lifts the voltage past that at which it opens.
    path = small(CAPACITOR + "Edit Capacitor.bank kvar=1500\nEdit CapControl.bank on=120 off=121")
    with pytest.raises(DSSException, match="Max Control Iterations"):
        played(path, steps=5)
    assert len(played(path, steps=4)) == 5
    result = dss_opf.series(path, control="none", steps=5, **WIDE)
    assert result.validation.passed and warned(result, "do not come to rest at 1 of the steps: 5.")


@pytest.mark.parametrize("overload", [40, 500])
def test_a_step_that_does_not_converge_today_is_left_out(small, overload):
    table = pd.DataFrame({"load.end": [1, overload, 1]})
    path = small(REGULATOR + GENERATOR + "Edit Load.end vminpu=0 vlowpu=0")
    result = dss_opf.series(path, control="none", profiles=table)
    assert result.steps.today_source_kw.isna().tolist() == [False, True, False]
    last = result.steps.iloc[-1]
    given_kw = last.today_source_kw + last.today_pv_kw + 100
    assert given_kw == pytest.approx(last.load_kw + last.today_losses_kw, rel=1e-5)
    assert any("as it runs today leave out 1 step" in note for note in result.notes)
    assert "goes from" not in str(result)


@pytest.mark.parametrize("overload", [40, 500])
def test_a_live_schedule_starts_soundly_and_again_after_a_step_that_does_not_converge(
    small, overload
):
    path = small(REGULATOR + GENERATOR + "Edit Load.end vminpu=0 vlowpu=0")
    options = {"profiles": pd.DataFrame({"load.end": [1, overload, 1]}), "local_controls": "live"}
    schedule = pd.DataFrame({"step": [1], "element": "transformer.reg", "position": 0})
    verdict = dss_opf.validate(path, schedule, steps=3, **options, **WIDE)
    assert verdict.steps.passed.tolist() == [True, False, True]
    last = verdict.steps.iloc[-1]
    assert last.source_kw + last.pv_kw + 100 == pytest.approx(
        last.load_kw + last.losses_kw, rel=1e-5
    )


def test_protection_that_opens_today_is_named(small):
    fuse = "New Fuse.f monitoredobj=Transformer.reg fusecurve=tlink ratedcurrent=12"
    table = pd.DataFrame({"load.end": [1, 5, 1]})
    result = dss_opf.series(small(REGULATOR + fuse), control="none", profiles=table, **WIDE)
    assert warned(result, "protection opens: fuse.f")


def test_a_plan_that_is_worse_than_today_says_so(small):
    path = small(BATTERY + SHAVER)
    result = dss_opf.series(path, control="storage", objective="import", **WIDE)
    today_kwh = played(path).source_kw[1:].sum()
    assert result.objective > today_kwh + 1
    (warning,) = warned(result, "worse than the feeder as it runs today")
    assert f"{result.objective:,.2f} against {today_kwh:,.2f} kWh" in warning
    # It starts with 450 kWh, and has a reserve of 180.
    assert "end 270.00 kWh emptier, which --battery-end free" in warning
    # Its last hour at 200 kW takes 224.44 kWh, where 148.16 are left above that.
    assert "use 76.29 kWh that they do not have" in warning
    assert not warned(dss_opf.series(small(BATTERY), objective="import", **WIDE), "worse")


def test_limits_that_only_today_meets_name_live_controls(small):
    options = {"control": "none", "vmin": 0.85, "vmax": 1.15}
    options["buses"] = {"c": {"vmin": 0.95, "vmax": 1.03}}
    said = " ".join(str(dss_opf.series(small(REGULATOR), **options)).split())
    assert "--local-controls live" in said and "--tolerate" not in said


def test_many_more_operations_name_a_limit_that_spares_them(small):
    swings = pd.DataFrame({"load.end": [0.2, 3] * 3, "pvsystem.*": 0})
    path = small(REGULATOR.replace("band=2", "band=16") + "Edit Load.end model=2")
    options = {"profiles": swings, "control": "taps", "objective": "import", **WIDE}
    options["buses"] = {"c": {"vmin": 0.92}}
    result = dss_opf.series(path, **options)
    (warning,) = warned(result, "tap operations")
    counts = result.totals["tap_operations"], result.today["tap_operations"]
    assert "needs {} tap operations, against {} today".format(*counts) in warning
    most = int(warning.partition("--max-tap-operations ")[2].partition(",")[0])
    spared = dss_opf.series(path, max_tap_operations=most, **options)
    assert spared.validation.passed and spared.totals["tap_operations"] <= most < counts[0]
    assert not warned(dss_opf.series(path, **options | {"control": "pv"}), "operations")


def test_a_battery_that_burns_more_than_it_saves_is_named(small):
    path = small(BATTERY + "Edit Storage.b %effcharge=70 %effdischarge=70")
    result = dss_opf.series(path, control="storage", **WIDE)
    (warning,) = warned(result, "--count-battery-losses")
    burnt_kwh = -result.storage.kw.sum() - (result.storage.stored_kwh.iloc[-1] - 450) - 6 * 2
    saved_kwh = played(path).losses_kw[1:].sum() - result.objective
    said = [float(word) for word in warning.split() if word[0].isdigit()]
    assert said == pytest.approx([burnt_kwh, saved_kwh], abs=0.1)
    assert not warned(dss_opf.series(path, control="storage", objective="import"), "batter")


def test_the_ieee123_day_as_it_runs(studies):
    path = studies / "ieee123_controls_day.dss"
    result = dss_opf.series(path, control="none")
    assert (result.before["hours_outside_limits"], result.today["hours_outside_limits"]) == (
        19.5,
        0,
    )
    assert result.today["import_kwh"] == pytest.approx(45_480.7, abs=0.05)
    # Plain OpenDSS moves 10 positions from the snapshot to the first step, and 52 from there on.
    assert result.steps.today_tap_operations.agg(["sum", lambda s: s[0]]).tolist() == [62, 10]


@pytest.mark.parametrize(
    ("options", "unit"),
    [
        ({"objective": "peak", "horizon": 2}, "kW"),
        ({"objective": "cost", "price": 0.2, "export_price": 0.05, "demand_charge": 3}, "money"),
        ({"count_battery_losses": True}, "kWh"),
    ],
    ids=["peak", "bill", "battery losses"],
)
def test_the_feeder_as_it_stands_has_each_objective_of_the_study(small, monkeypatch, options, unit):
    monkeypatch.setattr(run, "_may_lose_to_no_change", lambda _: True)
    path = small(REGULATOR + BATTERY + CAPACITOR)
    result = dss_opf.series(path, control="storage", step="2h", steps=3, **WIDE, **options)
    assert result.setpoints.empty and result.unit == unit
    for totals, control_mode in ((result.totals, "off"), (result.today, "static")):
        plain = played(path, f"Set ControlMode={control_mode}", steps=3, clock="StepSize=2h")[1:]
        kw = plain.source_kw
        expected = {
            "kW": kw.max(),
            "money": 2 * (0.2 * kw.clip(lower=0) + 0.05 * kw.clip(upper=0)).sum() + 3 * kw.max(),
            "kWh": 2 * (plain.losses_kw + 2).sum(),  # The battery idles at 2 kW.
        }
        assert totals["objective"] == pytest.approx(expected[unit], rel=1e-6)
        assert totals["peak_step"] == kw.idxmax()
    assert any("not how it runs today" in note for note in result.notes)
