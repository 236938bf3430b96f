"""--hour gives what plain OpenDSS gives when its clock reads that hour."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import dss_opf
from tests.plain_opendss import TIGHT, Plain, replayed, service_pu

FEEDER = """\
New Circuit.c basekv=11 pu=1.02 bus1=head
New Loadshape.day npts=6 interval=4 mult=[0.3 0.5 0.4 0.9 1.2 0] qmult=[1 0.2 0.3 0.5 1.5 0]
New Loadshape.year npts=3 interval=24 mult=[0.6 1.1 0.2]
New Loadshape.sun npts=6 interval=4 mult=[0 0.4 1 0.6 0 0]
New Loadshape.kw npts=3 interval=8 mult=[50 120 80] useactual=yes
New Loadshape.cycle npts=2 interval=12 mult=[-0.5 0.8]
New Transformer.reg buses=[head top] kvs=[11 11] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=1 ptratio=52.9 r=3 ctprim=100
New Line.main bus1=top bus2=end r1=1.2 x1=0.8 r0=2 x0=2 length=2
New Load.town bus1=end kv=11 kw=900 pf=0.9 daily=day yearly=year
New Load.mill bus1=end.1 phases=1 kv=6.35 kw=10 pf=0.95 model=5 daily=kw
New Load.pump bus1=end kv=11 kw=70 status=fixed daily=day
New PVSystem.farm bus1=end kv=11 pmpp=1500 kva=1600 daily=sun
New Generator.set bus1=end kv=11 kw=100 pf=0.9 daily=day
New Storage.bank bus1=end kv=11 kwrated=100 kwhrated=4000 %stored=50 dispmode=follow daily=cycle
Set VoltageBases=[11]
CalcVoltageBases
"""


def at(path, hour, mode="daily"):
    """One ordinary step of an hour, which ends at this one."""
    clock = f"Time=({int(hour - 1)},{3600 * (hour % 1)})"
    return Plain(
        path, f"Set Mode={mode} Number=1 StepSize=1h {clock}", f"{TIGHT} MaxControlIter=99"
    )


@pytest.mark.parametrize(
    ("hour", "mode", "played"),
    [(4, None, "daily"), (12, None, "daily"), (17.5, None, "daily"), (24, None, "daily"),
     (48, None, "yearly"), (44, "daily", "daily")],
)  # fmt: skip
def test_the_feeder_stands_as_in_opendss(write, hour, mode, played):
    result = dss_opf.solve(write(FEEDER), hour=hour, mode=mode, control="none", vmax=1.1)
    plain = at(write(FEEDER), hour, played)
    assert result.validation.passed
    assert result.validation.source_kw == pytest.approx(plain.source_kw, rel=1e-7)
    assert result.validation.losses_kw == pytest.approx(plain.losses_kw, rel=1e-6)


def test_setpoints_hold_at_their_hour_and_at_no_other(write):
    path, options = write(FEEDER), {"hour": 12, "vmax": 1.04}
    result = dss_opf.solve(path, control="pv,taps,storage,loads,generators", **options)
    plain = replayed(result).solve()
    assert result.validation.passed and service_pu(plain.dss).max() < 1.04 + 2e-6
    assert plain.source_kw == pytest.approx(result.validation.source_kw, rel=1e-7)
    script = write(result.script, "setpoints.dss")
    for setpoints in (result.setpoints, script):
        assert dss_opf.validate(path, setpoints, **options).passed
    night = dss_opf.validate(path, result.setpoints, hour=4)
    assert "available_power" in {found.kind for found in night.violations}


def test_a_script_for_one_hour_is_not_judged_at_another(write):
    script = write(dss_opf.solve(write(FEEDER), hour=12).script, "setpoints.dss")
    for hour in (None, 4):
        with pytest.raises(dss_opf.InputError, match="--hour 12"):
            dss_opf.validate(write(FEEDER), script, hour=hour)


def test_hosting_at_an_hour_holds_in_opendss(write):
    found = dss_opf.hosting(write(FEEDER), at="end", hour=20, control="none")
    plain = Plain(write(FEEDER), found.script("end", controlled=False))
    assert service_pu(plain.dss).max() == pytest.approx(1.05, abs=1e-4)
    assert plain.produced_kva("pvsystem.farm") == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("hour", [8, 10.5])
def test_a_series_begins_at_its_hour(write, hour):
    options = {"steps": 4, "step": "4h", "hour": hour, "control": "none", "mode": "daily"}
    result = dss_opf.series(write(FEEDER), **options)
    plain = Plain(write(FEEDER), f"{TIGHT} MaxControlIter=99")
    plain.dss.Commands(f"Set Mode=daily Number=1 StepSize=4h Time=({int(hour)},{hour % 1 * 3600})")
    source_kw = [plain.solve("Set ControlMode=off").source_kw for _ in range(4)]
    assert result.steps.source_kw.tolist() == pytest.approx(source_kw, rel=1e-7)
    assert result.steps.hour.tolist() == [hour + 4 * step for step in (1, 2, 3, 4)]
    assert replayed(result).dss.Solution.DblHour() == hour + 4 * 5


@pytest.mark.parametrize("hour", [0, 2, 10.5])
def test_a_profile_by_step_begins_with_the_series(write, hour):
    profiles = pd.DataFrame({"load.town": [0.1, 0.2, 0.3]})
    still = write(FEEDER + "Disable Load.mill\n")
    result = dss_opf.series(still, profiles=profiles, step="4h", hour=hour, control="none")
    assert result.steps.load_kw.to_numpy() == pytest.approx(70 + np.array([90, 180, 270]))


def test_a_feeder_of_one_hour_serves_a_series_too(write):
    noon = dss_opf.solve(write(FEEDER), hour=12, control="none").feeder
    days = [dss_opf.series(feeder, control="none") for feeder in (noon, write(FEEDER))]
    assert days[0].objective == days[1].objective


def test_a_clock_in_the_script_is_named_until_it_is_followed(write):
    path = write(FEEDER + "Set Mode=daily Number=1 Hour=18\nSolve\n")
    for study in (dss_opf.solve, partial(dss_opf.series, steps=1, control="pv")):
        assert any("--hour 18" in words for words in study(path).summary()["warnings"])
        assert not any("--hour" in words for words in study(path, hour=18).summary()["warnings"])
    result = dss_opf.solve(path, hour=12)
    assert replayed(result).source_kw == pytest.approx(result.validation.source_kw, rel=1e-7)


def test_an_hour_without_shapes_says_so():
    assert "--hour changes nothing" in dss_opf.solve("ieee13", hour=3).summary()["warnings"][0]
