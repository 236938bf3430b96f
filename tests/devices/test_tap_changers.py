"""Autotransformers, tap changers and capacitor banks, against plain OpenDSS."""

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf.notes import caveats
from dss_opf.opendss.importer import read_circuit
from dss_opf.opendss.read import branches
from dss_opf.opendss.run.engine import open_circuit
from dss_opf.opendss.script.prepared import prepare
from tests.plain_opendss import TIGHT, Plain, replayed

FEEDER = """New Circuit.c basekv=24.9 pu=1.0 bus1=s mvasc3=200 mvasc1=200
New Loadshape.day npts=3 interval=1 mult=[0.3 1 0.6]
New Line.l bus1=a bus2=b r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=0 c0=0 length=3
New Load.d bus1=b kv=12.47 kw=2000 kvar=800 daily=day vminpu=0.7 vmaxpu=1.3
{}
Set VoltageBases=[24.9 12.47 4.16]
CalcVoltageBases
"""
AUTO = "New AutoTrans.t buses=[s a] kvs=[24.9 12.47] kvas=[5000 5000] xhx=3 %loadloss=0.5"
AUTOS = {
    "three phases": AUTO,
    "a tertiary": "New AutoTrans.t windings=3 buses=[s a c] conns=[series wye delta] "
    "kvs=[24.9 12.47 4.16] kvas=[5000 5000 1000] xhx=3 xht=9 xxt=7 %imag=1 %noloadloss=0.2\n"
    "New Load.c bus1=c conn=delta kv=4.16 kw=300",
    "one phase each": "\n".join(
        f"New AutoTrans.{name} phases=1 buses=[s.{n} a.{n}] kvs=[14.376 7.2] kvas=[1700 1700] xhx=3"
        for n, name in enumerate("tuv", 1)
    ),
}
TRANSFORMER = "New Transformer.t buses=[s a] kvs=[24.9 12.47] kvas=[5000 5000] xhl=3"
REGULATOR = "\nNew RegControl.r transformer=t winding=2 vreg=122 band=3 ptratio=60"
HELD = "Set ControlMode=off"


def position(element, at):
    return pd.DataFrame({"element": [element], "position": [at]})


@pytest.mark.parametrize("name", AUTOS)
def test_an_autotransformers_flow_losses_and_loading(write, name):
    path = write(FEEDER.format(AUTOS[name]))
    result, plain = dss_opf.solve(path, control="none", vmin=0.9), Plain(path, TIGHT)
    assert result.objective == pytest.approx(plain.losses_kw, rel=1e-6)
    row = result.branches.set_index("element").loc["autotrans.t"]
    amps, element = plain.amps("autotrans.t"), plain.dss.CktElement
    phases = element.NumPhases()
    assert (row.bus1, row.bus2) == ("s", "a")
    assert row.losses_kw == pytest.approx(element.Losses()[0] / 1000, rel=1e-6)
    assert row.kw == pytest.approx(sum(element.Powers()[: 2 * phases : 2]), rel=1e-6)
    assert row.loading == pytest.approx(amps[:phases].max() / element.NormalAmps(), rel=1e-6)


@pytest.mark.parametrize("winding", [1, 2])
@pytest.mark.parametrize("name", AUTOS)
def test_an_autotransformers_tap_in_a_table_and_a_script(write, name, winding):
    path = write(FEEDER.format(f"{AUTOS[name]}{REGULATOR} tapwinding={winding} enabled=no"))
    edit = f"Edit AutoTrans.t wdg={winding} tap=1.025"
    expected_kw = Plain(path, TIGHT, edit).losses_kw
    for setpoints in (position("autotrans.t", 4), write(edit, "tap.dss")):
        verdict = dss_opf.validate(path, setpoints, vmin=0.8, vmax=1.2)
        assert verdict.passed
        assert verdict.losses_kw == pytest.approx(expected_kw, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "bfm"])
def test_an_autotransformers_best_tap(write, method):
    path = write(FEEDER.format(AUTO + REGULATOR))
    losses_kw = []
    for at in range(-16, 17):
        plain = Plain(path, TIGHT, HELD, f"Edit AutoTrans.t wdg=2 tap={1 + at / 160}")
        if 0.95 <= np.abs(plain.bus_v_pu("b")).max() <= 1.0:
            losses_kw.append(plain.losses_kw)
    result = dss_opf.solve(path, vmax=1.0, method=method)
    assert result.objective == pytest.approx(min(losses_kw), rel=1e-6)
    assert replayed(result).losses_kw == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("control", ["none", "taps"])
def test_an_autotransformer_among_live_controls(write, control):
    path = write(FEEDER.format(AUTO + REGULATOR))
    assert dss_opf.solve(path, control=control, local_controls="live").validation.passed
    result = dss_opf.series(path, control=control, local_controls="live")
    assert result.validation.passed
    if control == "none":
        plain = Plain(path, TIGHT).solve("Set Mode=daily Number=1 StepSize=1h")
        losses_kw = [plain.losses_kw, plain.solve().losses_kw, plain.solve().losses_kw]
        assert result.steps.losses_kw.tolist() == pytest.approx(losses_kw, rel=1e-6)


def test_a_misread_branch_is_refused(write, monkeypatch):
    monkeypatch.setattr(branches, "series_ends", lambda element: np.eye(12))
    with (
        open_circuit(prepare(write(FEEDER.format(AUTO)))) as circuit,
        pytest.raises(dss_opf.InputError, match=r"autotrans\.t cannot be modelled"),
    ):
        read_circuit(circuit)


def test_losses_in_a_shunt_are_told_apart(write):
    path = write(FEEDER.format(f"{TRANSFORMER}\nNew Reactor.x bus1=b kv=12.47 kvar=300 r=20"))
    result, plain = dss_opf.solve(path, control="none", vmin=0.9), Plain(path, TIGHT)
    shunt_kw = -plain.produced_kva("reactor.x").real
    assert result.objective == pytest.approx(plain.losses_kw + shunt_kw, rel=1e-6)
    assert any(f"{shunt_kw:.4g} kW in shunt elements" in note for note in result.notes)


@pytest.mark.parametrize(
    ("changer", "ratios"),
    [
        ("mintap=0.9 maxtap=1.05 numtaps=15", 0.9 + 0.01 * np.arange(16)),
        ("mintap=0.95 maxtap=1.1 numtaps=6", 0.95 + 0.025 * np.arange(7)),
        ("mintap=0.9 maxtap=1.1 numtaps=5", 0.9 + 0.04 * np.arange(6)),
        ("mintap=0.95 maxtap=1.05 numtaps=1 tap=0.95", [0.95, 1.05]),
    ],
)
def test_the_positions_are_the_tap_changers_own(write, changer, ratios):
    path = write(FEEDER.format(f"{TRANSFORMER} wdg=2 {changer}"))
    tap = dss_opf.read(path).network.discrete["transformer.t"]
    assert [tap.ratio_at(at) for at in range(tap.low, tap.high + 1)] == pytest.approx(ratios)


def test_odd_taps_reach_their_ends_and_prove_nothing_from_between(write):
    path = write(FEEDER.format(f"{TRANSFORMER} wdg=2 numtaps=5{REGULATOR}"))
    for ratio, status in ((1.1, "feasible"), (1.0, "failed")):
        v_pu = Plain(path, TIGHT, HELD, f"Edit Transformer.t wdg=2 tap={ratio}").v_pu["b.1"]
        assert dss_opf.solve(path, vmin=v_pu - 0.005, vmax=v_pu + 0.005).status == status


def test_an_autotransformer_gives_its_buses_their_bases(write):
    script = FEEDER.format(AUTO).replace("Set VoltageBases=[24.9 12.47 4.16]\nCalcVoltageBases", "")
    buses = dss_opf.read(write(script)).buses.set_index("bus")
    assert 3**0.5 * buses.base_kv[["s", "a", "b"]].to_numpy() == pytest.approx([24.9, 12.47, 12.47])


def test_a_ratio_between_odd_taps_is_refused(write):
    path = write(FEEDER.format(f"{TRANSFORMER} wdg=2 mintap=0.9 maxtap=1.05 numtaps=15"))
    verdict = dss_opf.validate(path, write("Edit Transformer.t wdg=2 tap=1.015", "tap.dss"))
    assert "position" in {violation.kind for violation in verdict.violations}


@pytest.mark.parametrize("start", [0, -0.5])
def test_a_series_winding_is_tapped_through_zero(write, start):
    path = write(f"""New Circuit.c basekv=13.2 pu=1.08 bus1=s
New Reactor.lead phases=1 bus1=s.1 bus2=x.2 r=0.5 x=0.5
New Transformer.t phases=1 xhl=1 buses=[x.1.0 x.1.2] kvs=[7.62 0.762] kvas=[76 76]
~ wdg=2 mintap=-1 maxtap=1 numtaps=8 tap={start}
New Load.d phases=1 bus1=x.1 kv=7.62 kw=150 vminpu=0.7 vmaxpu=1.3
Set VoltageBases=[13.2]
CalcVoltageBases
""")
    for at in (-4, 0, 4):
        plain = Plain(path, TIGHT, f"Edit Transformer.t wdg=2 tap={at / 4}")
        v_pu = plain.v_pu["x.1"]
        study = {"vmin": v_pu - 0.005, "vmax": v_pu + 0.005, "elements": {"transformer.t": {}}}
        result = dss_opf.solve(path, **study)
        assert result.validation.passed
        assert result.setpoints.position.tolist() == [at]


def test_a_locked_tap_stays(write):
    path = write(FEEDER.format(f"{TRANSFORMER}{REGULATOR} maxtapchange=0"))
    result = dss_opf.solve(path, control="taps", vmin=0.9, elements={"transformer.*": {}})
    assert result.setpoints.empty
    assert any("locked" in note and "transformer.t" in note for note in caveats(result.notes))
    assert dss_opf.validate(path, position("transformer.t", 0), vmin=0.9).passed
    for moved in (
        position("transformer.t", 2),
        write("Edit Transformer.t wdg=2 tap=1.05", "t.dss"),
    ):
        assert "MaxTapChange" in dss_opf.validate(path, moved, vmin=0.9).violations[0].message


def test_nothing_is_proved_while_a_second_tap_changer_is_held(write):
    path = write(
        FEEDER.format("""New Transformer.t windings=3 buses=[s a c] kvs=[24.9 12.47 4.16]
~ kvas=[5000 5000 5000] wdg=2 numtaps=4 wdg=3 numtaps=4
New Load.c bus1=c kv=4.16 kw=100
New RegControl.a transformer=t winding=2 vreg=120 band=20 ptratio=60
New RegControl.c transformer=t winding=3 vreg=120 band=20 ptratio=20""")
    )
    assert np.abs(Plain(path, HELD, "Edit Transformer.t wdg=2 tap=1.05").bus_v_pu("b")).min() > 0.98
    assert dss_opf.solve(path, vmin=0.98).status == "failed"
    assert dss_opf.solve(path, vmin=0.9).lower_bound is None


BANK = f"{TRANSFORMER}\nNew Capacitor.c bus1=b kv=12.47 numsteps=2 cuf=[5 9] states=[0 0]\n"


def test_a_capacitors_open_phase_stays_open(write):
    path = write(FEEDER.format(BANK) + "Open Capacitor.c 1 2")
    result = dss_opf.solve(path, vmin=0.9)
    best_kw = Plain(path, TIGHT, "Edit Capacitor.c states=[1 1]").losses_kw
    assert result.objective == pytest.approx(best_kw, rel=1e-6)
    assert replayed(result).amps("capacitor.c")[1] < 1e-6
    assert dss_opf.validate(path, write(result.script, "set.dss"), vmin=0.9).passed


@pytest.mark.parametrize(
    "opening", ["Open Capacitor.c 2", "New Fuse.f MonitoredObj=Capacitor.c Action=open"]
)
def test_a_capacitor_that_is_opened_by_no_switch_of_its_own_is_no_control(write, opening):
    result = dss_opf.solve(write(FEEDER.format(BANK) + opening), vmin=0.9)
    assert result.setpoints.empty
    assert any("capacitor.c" in note for note in caveats(result.notes))


def test_steps_out_of_order(write):
    path = write(FEEDER.format(BANK))
    v_pu = np.abs(Plain(path, TIGHT, "Edit Capacitor.c states=[0 1]").bus_v_pu("b")).min()
    assert dss_opf.solve(path, vmin=v_pu - 1e-3, vmax=v_pu + 1e-3).status == "failed"
    with pytest.raises(dss_opf.InputError, match="none of its positions"):
        dss_opf.validate(path, write("Edit Capacitor.c states=[0 1]", "set.dss"))


def test_steps_that_opendss_sizes_alike_are_told_of(write):
    path = write(FEEDER.format(BANK.replace("cuf=[5 9]", "kvar=[300 500]")))
    one, both = (
        Plain(path, f"Edit Capacitor.c states=[1 {on}]").produced_kva("capacitor.c") for on in "01"
    )
    assert both.imag == pytest.approx(2 * one.imag, rel=0.03)
    assert "capacitor.c" in caveats(dss_opf.read(path).notes)[0]
