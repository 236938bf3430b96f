"""A verdict's first lines say what it would otherwise hide."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf import api
from tests.plain_opendss import TIGHT, Plain, replayed

FAULTS = Path(__file__).parents[1] / "faults"
FEEDER = """\
New Circuit.c basekv=12.47 pu=1.0 bus1=s mvasc3=200 mvasc1=200
New Line.main bus1=s bus2=a r1=0.1 x1=0.2 r0=0.3 x0=0.6 length=1
New Line.spur bus1=a bus2=b r1=0.1 x1=0.2 r0=0.3 x0=0.6 length=1
New Load.near bus1=a kv=12.47 kw=500 kvar=100
New Load.far bus1=b kv=12.47 kw=3000 kvar=600
New PVSystem.roof bus1=a kv=12.47 pmpp=100 kva=120
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def warnings(result):
    return " ".join(result.summary()["warnings"])


def test_a_sound_feeder_has_no_warning(write):
    path = write(FEEDER)
    for result in (api.inspect(path), dss_opf.solve(path), dss_opf.hosting(path, at="b")):
        assert result.summary()["warnings"] == []


@pytest.mark.parametrize(
    ("ending", "kw", "cause"),
    [
        ("Open Line.spur 1", "3,000.00", "line.spur is open"),
        ("Open Line.spur 2", "3,000.00", "line.spur is open"),
        ("Open Line.spur 1 2", "1,000.00", "line.spur is open"),
        ("Disable Line.spur", "3,000.00", "line.spur is disabled"),
        ("Open Load.far 1", "3,000.00", "load.far is open"),
        ("Solve\nOpen Load.far 1", "3,000.00", "load.far is open"),
        ("New SwtControl.k switchedobj=line.spur state=open", "3,000.00", "(swtcontrol.k)"),
        ("New Recloser.r monitoredobj=line.spur\nOpen Line.spur 1", "3,000.00", "spur is open"),
        ("Edit Line.spur bus1=aa", "3,000.00", "nothing joins it to a source"),
    ],
)
def test_unserved_load_is_named_with_what_opened(write, ending, kw, cause):
    result = dss_opf.solve(write(FEEDER + ending))
    assert result.validation.passed
    assert f"{kw} kW of load is unserved" in warnings(result)
    assert "load.far" in warnings(result) and cause in warnings(result)


@pytest.mark.parametrize("solved", ["", "\nSolve"])
@pytest.mark.parametrize(
    "device",
    [
        "Fuse.p monitoredobj=line.spur ratedcurrent=20 fusecurve=tlink",
        "Relay.p monitoredobj=line.spur type=current phasecurve=very_inv phasetrip=20",
        "Recloser.p monitoredobj=line.spur phasefast=a phasedelayed=d phasetrip=20 shots=1",
    ],
)
def test_protection_that_cuts_off_load_fails_the_verdict(write, device, solved):
    path, name = write(f"{FEEDER}New {device}{solved}"), device.split()[0].lower()
    assert Plain(path).source_kw < 500
    result = dss_opf.solve(path)
    assert result.status == "failed" and f"{name} has tripped line.spur" in warnings(result)
    assert [(v.kind, v.element) for v in result.validation.violations] == [("unserved", name)]
    assert not dss_opf.series(path, steps=2).validation.passed
    with pytest.raises(dss_opf.InputError, match=name):
        dss_opf.hosting(path)


def test_warnings_lead_in_the_terminal_the_page_and_the_summary(cli, write, tmp_path):
    path = write(FEEDER + "Open Line.spur 1")
    table = write("element,kw,kvar\npvsystem.roof,50,0\n", "set.csv")
    for words in (["inspect"], ["solve"], ["validate", table], ["series"], ["hosting"]):
        run = cli(words[0], path, *words[1:], "--out", words[0])
        assert run.out.split("\n\n")[2].startswith("Warning: 3,000.00 kW of load is unserved")
        page = (tmp_path / words[0] / "report.html").read_text("utf-8")
        assert page.index("load is unserved") < page.index("<table>")
        summary = json.loads((tmp_path / words[0] / "summary.json").read_text("utf-8"))
        assert "warnings" in list(summary)[:5] and summary["warnings"][0] in summary["notes"]


BOOSTED = """\
New Circuit.c basekv=12.47 pu=1.0 bus1=s mvasc3=200 mvasc1=200
New Transformer.reg buses=[s top] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60
New Line.main bus1=top bus2=end r1=2 x1=2 r0=4 x0=4 length=1
New Load.end bus1=end kv=12.47 kw=2500 kvar=900
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def test_buses_that_no_limit_covers_are_named_if_we_take_them_outside(write):
    path = write(BOOSTED)
    result = dss_opf.solve(path)
    top_pu = np.abs(replayed(result).bus_v_pu("top")).max()
    assert top_pu > 1.06 and result.validation.passed
    for each in (result, dss_opf.validate(path, result.setpoints), dss_opf.series(path, steps=2)):
        assert "3 nodes are outside 0.95 to 1.05 pu (0 before)" in warnings(each)
        assert f"{top_pu:.4f} pu (bus top)" in warnings(each)
        assert "--limits-at all" in warnings(each)
    assert not warnings(dss_opf.solve(path, limits_at="all"))


def test_a_bus_that_we_did_not_move_is_only_a_note(write):
    result = dss_opf.solve(write(BOOSTED + "Edit RegControl.reg vreg=129"), control="none")
    assert not warnings(result)
    assert any("3 nodes are outside" in note for note in result.notes)


@pytest.mark.parametrize(
    ("ending", "named"),
    [
        ("Edit PVSystem.roof kv=14.4", "pvsystem.roof is at 0.85"),
        ("Edit Load.near kv=11", "load.near is at 1.12"),
        ("New Generator.set bus1=a.1 phases=1 kv=12.47 kw=50", "generator.set is at 0.57"),
        ("Edit Load.near kv=11 model=2", ""),
    ],
)
@pytest.mark.parametrize("control", ["pv", "none"])
def test_a_device_outside_its_own_band_is_named(write, ending, named, control):
    path = write(FEEDER + ending)
    day = dss_opf.series(path, control=control, steps=1)
    for result in (api.inspect(path), dss_opf.solve(path, control=control), day):
        assert named in warnings(result) and ("Vminpu" in warnings(result)) == bool(named)


def test_a_pv_system_outside_its_band_counts_as_uncurtailed():
    path = FAULTS / "phantom_curtailment.dss"
    assert Plain(path, TIGHT).produced_kva("pvsystem.roof").real < 19
    before = dss_opf.solve(path).before
    assert before.curtailed_kw == 0 and before.objective == before.losses_kw
    day = dss_opf.series(path, steps=1)
    assert day.before["objective"] == pytest.approx(day.before["losses_kwh"], abs=1e-6)


@pytest.mark.parametrize("excluded", ["storage.*", "storage.a"])
def test_the_storage_table_follows_batteries_under_their_own_controls(write, tmp_path, excluded):
    path, study = FAULTS / "two_storage_controllers.dss", f'[elements."{excluded}"]\nexclude = true'
    dss_opf.series(path, study=write(study, "s.toml"), local_controls="live", out=tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "storage.csv").set_index(["element", "step"])
    plain = Plain(path, TIGHT)
    plain.dss.Commands("Set Mode=daily Number=1 StepSize=4h")
    assert len(table) == 12 and table.notna().all(axis=None)
    for step in range(1, 7):
        kw = plain.solve().produced_kva("storage.a").real
        stored_kwh = float(plain.dss.Properties.Value("kwhstored"))
        row = table.loc["storage.a", step]
        assert (row.kw, row.stored_kwh) == pytest.approx((kw, stored_kwh), abs=1e-3)
