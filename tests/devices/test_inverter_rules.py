"""Setpoints that an inverter delivers with its own cut-out, var rules and current limit."""

import re

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf.notes import caveats
from tests.plain_opendss import TIGHT, Plain, replayed

FEEDER = """New Circuit.c basekv=12.47 pu={pu} bus1=s mvasc3=200 mvasc1=200
New Loadshape.day npts=8 interval=1 mult=[0.2 0.3 0.5 0.9 1 0.8 0.4 0.2]
New Loadshape.sun npts=8 interval=1 mult=[0 0.25 0.6 1 0.9 0.3 0.1 0]
New XYCurve.eff npts=3 xarray=[0 0.2 1] yarray=[0.85 0.94 0.97]
New Line.l bus1=s bus2=a r1=0.6 x1=0.6 r0=1 x0=1.8 c1=0 c0=0 length=5
New Load.d bus1=a kv=12.47 kw={kw} kvar={kvar} daily=day vminpu=0.7 vmaxpu=1.3
{devices}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
BATTERY = "New Storage.b bus1=a kv=12.47 kwrated=1000 kva=1100 kwhrated=2000 %stored=50 "
PV = "New PVSystem.p bus1=a kv=12.47 pmpp=3000 kva=3000 daily=sun "
CUT = "%cutin=20 %cutout=20"
RULES = [
    CUT,
    f"{CUT} varfollowinverter=yes",
    "%cutin=30 %cutout=10 effcurve=eff varfollowinverter=yes",
    "%pminnovars=25",
    "%pminkvarmax=60 %idlingkw=0",
    f"{CUT} %pminnovars=30 %pminkvarmax=70 kvarmax=500 %kwrated=80",
    "%stored=100",
]


def feeder(write, devices, kw=150, kvar=400, pu=1.0):
    return write(FEEDER.format(devices=devices, kw=kw, kvar=kvar, pu=pu))


def asked(element, kw, kvar):
    return pd.DataFrame({"element": [element], "kw": [kw], "kvar": [kvar]})


@pytest.mark.parametrize("rules", RULES)
def test_a_battery_gives_its_best_within_its_rules(write, rules):
    path = feeder(write, BATTERY + rules)
    result = dss_opf.solve(path, control="storage")
    kw, kvar = result.setpoints.loc[0, ["kw", "kvar"]]
    assert result.validation.passed
    assert not re.search("cutin|cutout|varfollow|pmin", result.script.lower())
    assert replayed(result).produced_kva("storage.b") == pytest.approx(kw + 1j * kvar, abs=1e-3)
    plain, losses_kw = Plain(path, TIGHT), []
    for order in (f"kW={p} kvar={q}" for p in range(0, 500, 25) for q in (0, 200, 300, 400)):
        losses_kw.append(plain.solve("Edit Storage.b kW=0", f"Edit Storage.b {order}").losses_kw)
    # Between %CutOut and %CutIn a battery runs only if it did before, so we keep out of there.
    if "%cutin=30" not in rules:
        assert result.objective <= min(losses_kw) + 1e-6
        assert result.status == "optimal"
    assert (result.lower_bound or 0) <= min(losses_kw)


def test_a_dead_band_is_crossed_to_meet_a_limit_or_proved_too_wide(write):
    path = feeder(write, f"{BATTERY} %cutin=50 %cutout=50 kvarmax=0 kvarmaxabs=0", 2000, 700)
    idle_pu, least_pu = (
        Plain(path, TIGHT, f"Edit Storage.b kW={kw}").v_pu["a.1"] for kw in (0, 550.001)
    )
    study = {"control": "storage", "vmin": idle_pu + 0.002}
    assert dss_opf.solve(path, **study, vmax=least_pu + 0.001).status == "optimal"
    assert dss_opf.solve(path, **study, vmax=least_pu - 0.002).status == "infeasible"


@pytest.mark.parametrize("rules", ["%pminnovars=60", "%pminkvarmax=60 %cutin=40 %cutout=40"])
def test_pv_is_curtailed_below_where_its_kvar_stops(write, rules):
    path = feeder(write, f"{PV} pf=0.98 {rules}")
    result = dss_opf.solve(path, max_export_kw=300)
    assert result.validation.passed
    assert result.setpoints.kvar[0] == 0
    assert replayed(result).source_kw == pytest.approx(-300, abs=0.01)
    assert dss_opf.series(path, max_export_kw=300, method="local").validation.passed


def test_many_inverters_are_rounded_together(write):
    one = "New Storage.b{} bus1=a kv=12.47 kwrated=100 kva=110 kwhrated=200 %stored=50 "
    path = feeder(write, "\n".join(one.format(n) + RULES[1] for n in range(8)), 100, 150)
    result = dss_opf.solve(path, control="storage")
    assert result.validation.passed
    assert result.objective < 0.5 * Plain(path, TIGHT).losses_kw


@pytest.mark.parametrize(
    ("rules", "kw", "kvar", "words"),
    [
        (CUT, 60, 0, "cuts out"),
        (CUT, -60, 0, "cuts out"),
        (RULES[1], -10, 100, "VarFollowInverter"),
        ("%pminnovars=25", 200, 50, "%PminNoVars"),
        ("%pminkvarmax=60", -120, 400, "%PminkvarMax"),
    ],
)
def test_what_the_rules_forbid_fails_even_if_a_script_lifts_them(write, rules, kw, kvar, words):
    path = feeder(write, BATTERY + rules)
    order = f"kW={kw if kw != -10 else 0} kvar={kvar}"
    delivered_kva = Plain(path, TIGHT, f"Edit Storage.b {order}").produced_kva("storage.b")
    assert abs(delivered_kva - (kw + 1j * kvar)) > 10
    lifted = "%cutin=0 %cutout=0 varfollowinverter=no %pminnovars=0 %pminkvarmax=0"
    scripts = [f"Edit Storage.b {order}", f"Edit Storage.b {lifted} {order}"]
    files = [write(text, f"{at}.dss") for at, text in enumerate(scripts)]
    for setpoints in (asked("storage.b", kw, kvar), *files):
        assert words in " ".join(map(str, dss_opf.validate(path, setpoints).violations))


@pytest.mark.parametrize(
    ("rules", "objective"),
    [(RULES[0], "losses"), (RULES[1], "cost"), (RULES[4], "cost"), (RULES[5], "losses")],
)
def test_a_series_keeps_to_the_rules(write, rules, objective):
    path = feeder(write, BATTERY + rules, 1500, 600)
    prices = pd.Series([0.1, 0.1, 0.12, 0.3, 0.35, 0.2, 0.11, 0.1]) if objective == "cost" else None
    study = {"control": "storage", "objective": objective, "prices": prices, "vmin": 0.9}
    result = dss_opf.series(path, **study)
    assert result.validation.passed
    assert result.objective < result.before["objective"]
    # The same battery without rules can do all that this one can.
    kept = " ".join(re.findall(r"(?<!\w)(?:effcurve|%idlingkw|kvarmax|%kwrated)=\S+", rules))
    free = dss_opf.series(feeder(write, BATTERY + kept, 1500, 600), **study)
    assert result.objective >= free.objective * (1 - 1e-4)
    assert result.objective <= free.objective * 1.04
    assert (result.lower_bound or 0) <= result.objective


def test_a_series_runs_the_battery_where_a_limit_needs_a_little(write):
    path = feeder(write, f"{BATTERY} %cutin=40 %cutout=40 kvarmax=0 kvarmaxabs=0", 2000, 700)
    vmin = Plain(path, TIGHT).v_pu["a.1"] + 0.001
    result = dss_opf.series(path, control="storage", objective="import", vmin=vmin)
    assert result.validation.passed
    assert np.max(result.setpoints.kw) >= 440


@pytest.mark.parametrize(
    "device", ["PVSystem.p pmpp=100 kva=100 limitcurrent=yes", "Generator.p kw=100 pf=1 model=7"]
)
def test_a_current_limit_stays_on(write, device):
    path = feeder(write, f"New {device} bus1=a kv=12.47", pu=0.87)
    name = device.split()[0].lower()
    assert Plain(path, TIGHT).produced_kva(name).real < 99
    verdict = dss_opf.validate(path, asked(name, 100, 0), vmin=0.8)
    assert [violation.kind for violation in verdict.violations] == ["delivery"]
    result = dss_opf.solve(path, control="pv,generators", vmin=0.8)
    assert any("limit their current" in note for note in caveats(result.notes))
    sound = feeder(write, f"New {device} bus1=a kv=12.47")
    assert dss_opf.solve(sound, control="pv,generators").status == "optimal"
