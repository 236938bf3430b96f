"""A copy of the user's own OpenDSS session, against that session."""

import os

import numpy as np
import opendssdirect
import pytest

import dss_models
import dss_opf
from dss_opf import InputError
from tests.plain_opendss import TIGHT, Plain
from tests.small import regulated, sunny
from validation.feeders import CASES

EXTRA = """
New Loadshape.day npts=3 interval=1 mult=[0.3 1.4 0.8]
Edit Load.farm daily=day
Edit PVSystem.field daily=day pf=0.98
New Storage.cell bus1=mid kv=12.47 kwrated=90 kva=99 kwhrated=400 %stored=50
New Generator.mill bus1=mid kv=12.47 kw=50 pf=0.95
New Line.tie bus1=head bus2=end r1=3 x1=2 r0=4 x0=4 length=9 units=km
New Capacitor.filter bus1=mid cmatrix=[1 | 0.1 1.2 | 0 0.1 1.4]
New Load.twin like=farm bus1=end.2
"""
CONDUCTORS = """
New WireData.w gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft normamps=530
New LineSpacing.s nconds=4 nphases=3 units=ft x=[-4 -1 3 0] h=[28 28 28 24]
New LineGeometry.g nconds=2 nphases=1 reduce=yes
~ cond=1 wire=w x=0.123456789 h=29 units=ft cond=2 wire=w x=0.5 h=7 units=m
New Line.spaced bus1=end bus2=far spacing=s wires=[w w w w] length=2 units=mi
New Line.drawn bus1=far.1 bus2=last.1 geometry=g length=1 units=mi
New Transformer.t phases=1 buses=[last.1 lv.1.2] kvs=[7.2 0.277] kvas=[99 99]
~ wdg=2 rneut=2 numtaps=8
New Load.lv bus1=lv.1 phases=1 kv=0.277 kw=5
"""
VOLT_WATT = """
New XYCurve.cap npts=3 xarray=[0.5 1.03 1.1] yarray=[1 1 0]
New InvControl.cap mode=voltwatt voltwatt_curve=cap deltap_factor=0.3 derlist=[pvsystem.field]
Set MaxControlIter=100
"""


def volts(dss):
    return np.array(dss.Circuit.YNodeVArray()).view(complex)


def assert_copied(dss, engine=None):
    feeder = dss_opf.from_opendss(engine or dss)
    assert feeder.opendss_v_pu == pytest.approx(volts(dss) / feeder.network.base_volts, abs=1e-7)
    assert not [note for note in feeder.notes if "copy" in note]
    return feeder


def set_by_api(interface, name, **values):
    interface.Name(name)
    for key, value in values.items():
        getattr(interface, key)(value)


def test_edits_through_the_api_hold_now_and_through_a_day(write):
    plain = Plain(write(sunny(EXTRA)), TIGHT)
    dss = plain.dss
    set_by_api(dss.Loads, "farm", kW=300, kvar=40)
    set_by_api(dss.Loads, "well", Daily="day")
    set_by_api(dss.PVsystems, "field", Irradiance=0.7, kvar=-120)
    set_by_api(dss.PVsystems, "roof", pf=0.9)
    set_by_api(dss.Generators, "mill", kW=70)
    set_by_api(dss.Storages, "cell", puSOC=0.8, State=1)
    set_by_api(dss.Lines, "tail", Length=6, NormAmps=123)
    set_by_api(dss.Lines, "trunk", RMatrix=[1, 0.2, 0.1, 0.2, 1.1, 0.2, 0.1, 0.2, 1.2])
    set_by_api(dss.LoadShape, "day", PMult=[0.9, 0.2, 0.6])
    set_by_api(dss.Vsources, "source", PU=1.01)
    dss.Solution.LoadMult(1.2)
    dss.Circuit.SetActiveElement("line.tie")
    dss.CktElement.Open(2, 3)
    dss.Circuit.SetActiveElement("load.mill")
    dss.CktElement.Enabled(False)
    dss.Circuit.SetActiveBus("mid")
    dss.Bus.X(3.5)
    dss.Bus.Y(-2.0)
    feeder = assert_copied(plain.solve().dss)
    assert feeder.buses.set_index("bus").loc["mid", ["x", "y"]].tolist() == [3.5, -2.0]
    assert feeder.branches.set_index("element").normal_amps["line.tail"] == 123

    day = dss_opf.series(feeder, steps=3, step="1h", control="none", vmin=0.8, vmax=1.2)
    plain.dss.Commands("Set Mode=daily Number=1 StepSize=1h")
    losses_kw = [plain.solve().losses_kw for _ in range(3)]
    assert day.steps.losses_kw.tolist() == pytest.approx(losses_kw, rel=1e-6)
    dss.Storages.Name("cell")
    assert day.storage.stored_kwh.iloc[-1] == pytest.approx(400 * dss.Storages.puSOC())


def test_taps_and_capacitors_stay_where_they_were_put(write):
    plain = Plain(write(regulated(one=700)), TIGHT)
    dss = plain.dss
    assert_copied(dss)
    set_by_api(dss.Transformers, "a", Wdg=2, Tap=0.95)
    set_by_api(dss.Capacitors, "bank", States=[1, 0])
    dss.Solution.SolveNoControl()
    with pytest.raises(InputError, match=r"from the session's at node .*Set ControlMode=off"):
        dss_opf.from_opendss(dss)
    feeder = assert_copied(plain.solve("Set ControlMode=off").dss)
    result = dss_opf.solve(feeder, control="taps,capacitors", vmin=0.9)
    plain.solve(*result.script.splitlines())
    assert plain.losses_kw == pytest.approx(result.validation.losses_kw, rel=1e-6)


@pytest.mark.parametrize(
    "script",
    [dss_models.script_path("village"), *(CASES / f"{n}.dss" for n in ("centre_tap", "switches"))],
    ids=lambda path: path.stem,
)
def test_a_copy_has_the_tables_of_its_file(script):
    copy, read = assert_copied(Plain(script, TIGHT).dss), dss_opf.read(script)
    for table in ("buses", "branches", "devices"):
        assert getattr(copy, table).round(7).equals(getattr(read, table).round(7)), table
    assert (copy.network.branches.default_rating == read.network.branches.default_rating).all()


def test_conductors_and_windings_are_copied_one_by_one(write):
    feeder = assert_copied(Plain(write(sunny(CONDUCTORS)), TIGHT).dss)
    assert feeder.network.discrete["transformer.t"].high == 4


def test_a_capped_inverter_keeps_its_power_factor(write):
    plain = Plain(write(sunny(EXTRA + VOLT_WATT)), TIGHT)
    feeder = dss_opf.from_opendss(plain.dss).edited("Edit PVSystem.field irradiance=0.3")
    field = feeder.devices.set_index("element").loc["pvsystem.field"]
    assert field.kvar == pytest.approx(field.kw * np.tan(np.arccos(0.98)))


def test_a_regulator_that_has_reversed_keeps_its_tap(write):
    backwards = """Edit RegControl.a reversible=yes revneutral=no revvreg=118 revband=40 vreg=128
    New Generator.g bus1=end.1 phases=1 kv=7.2 kw=1200 pf=1
    Set MaxControlIter=100"""
    plain = Plain(write(regulated(extra=backwards)), TIGHT)
    set_by_api(plain.dss.Transformers, "a", Wdg=2, Tap=0.95)
    assert_copied(plain.solve().dss)


def test_an_opened_switch_stays_open_when_its_control_is_edited(write):
    plain = Plain(write(sunny(f"{EXTRA}New SwtControl.tie line.tie 1")), TIGHT)
    set_by_api(plain.dss.SwtControls, "tie", Action=1)
    feeder = assert_copied(plain.solve().dss)
    assert feeder.network.branches.opened.any()
    assert feeder.edited("Edit SwtControl.tie delay=5").network.branches.opened.any()
    assert not feeder.edited("Edit SwtControl.tie state=closed").network.branches.opened.any()


def test_a_session_in_a_time_series_is_taken_at_its_hour(write):
    plain = Plain(write(sunny(EXTRA)), TIGHT, "Set Mode=daily Number=2 StepSize=1h")
    feeder = assert_copied(plain.dss)
    assert feeder.devices.set_index("element").kw["load.farm"] == pytest.approx(1.4 * 260)
    assert plain.dss.Solution.DblHour() == 2
    plain.dss.Solution.DblHour(1)
    with pytest.raises(InputError, match="SolveSnap"):
        dss_opf.from_opendss(plain.dss)


def test_the_session_is_left_as_it_was(write, tmp_path, monkeypatch):
    dss = Plain(write(sunny(CONDUCTORS)), TIGHT).dss
    monkeypatch.chdir(tmp_path)

    def state():
        solution = dss.Solution
        active = dss.CktElement.Name(), dss.Element.Name(), dss.Loads.Name(), dss.Bus.Name()
        solved = solution.Iterations(), solution.SystemYChanged(), volts(dss).tolist()
        return active, solved, dss.Basic.DataPath(), os.getcwd(), os.listdir()

    defined = dss.Circuit.ToJSON(opendssdirect.enums.DSSJSONFlags.SkipTimestamp)
    dss.Circuit.SetActiveBus("mid")
    dss.Loads.Name("farm")
    before = state()
    assert_copied(dss, dss.to_dss_python())
    assert state() == before
    assert dss.Loads.Next() and dss.Loads.Name() == "well"
    assert dss.Circuit.ToJSON(opendssdirect.enums.DSSJSONFlags.SkipTimestamp) == defined


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        ("Clear", "there is no circuit"),
        ("Clear\nNew Circuit.unsolved", "no solution.*Run Solve"),
        ("Edit Load.farm kw=500", "Run Solve after your last edit"),
        ("New Line.spur bus1=end bus2=far\nMakeBusList", "changed since it was solved. Run Solve"),
        ("New Load.twin like=mill bus1=end\nSolve", "Run Edit load.twin Conn=delta"),
        ("Set Mode=dutycycle Number=1\nSolve", "Set Mode=snapshot"),
    ],
)
def test_a_session_without_its_own_solution_is_refused(write, commands, words):
    dss = Plain(write(sunny())).dss
    dss.Commands(commands)
    with pytest.raises(InputError, match=words):
        dss_opf.from_opendss(dss)


def test_what_is_no_session_is_refused():
    with pytest.raises(InputError, match="takes the module opendssdirect"):
        dss_opf.from_opendss("master.dss")


def test_the_module_itself_is_a_session(feeders):
    opendssdirect.Commands(
        ["Clear", f'Redirect "{feeders}/123Bus/IEEE123Master.dss"', TIGHT, "Solve"]
    )
    assert_copied(opendssdirect)
    opendssdirect.Command("Clear")
