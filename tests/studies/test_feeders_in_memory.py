"""Feeders from text and from edits, against plain OpenDSS, and wherever a path serves."""

import multiprocessing
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import dss_models
import dss_opf
from dss_opf import InputError
from dss_opf.studies.series import job
from tests.plain_opendss import TIGHT, Plain
from tests.small import regulated, sunny

DAY = "New Loadshape.day npts=4 interval=1 mult=[0.3 1.4 0.8 1]\nBatchEdit Load..* daily=day"
ROOF = "New PVSystem.new bus1=mid kv=12.47 pmpp=300 kva=330"
QUICK = {"control": "pv", "method": "local", "vmin": 0.9, "vmax": 1.1}


def assert_has_the_voltages(feeder, plain):
    circuit = plain.dss.Circuit
    assert feeder.admittance_matrix()[1] == [node.lower() for node in circuit.YNodeOrder()]
    theirs = np.array(circuit.YNodeVArray()).view(complex)
    assert feeder.opendss_v_pu * feeder.network.base_volts == pytest.approx(theirs, abs=1e-4)


@pytest.fixture(scope="module")
def base():
    return dss_opf.from_script(sunny(DAY))


def test_a_text_finds_its_files_in_the_folder_given_or_the_working_one(write, monkeypatch):
    master = write(sunny(), "model/master.dss")
    write("0.5\n1.5\n", "model/day.csv")
    lines = ["Redirect master.dss", "New Loadshape.day npts=2 mult=(file=day.csv)"]
    assert_has_the_voltages(dss_opf.from_script(lines, folder=master.parent), Plain(master, TIGHT))
    with pytest.raises(InputError, match=r"line 1 \(Redirect master.dss\): cannot find"):
        dss_opf.from_script(lines)
    monkeypatch.chdir(master.parent)
    assert dss_opf.from_script("\r\n".join(lines)).name == "sunny"


@pytest.mark.parametrize(
    "commands",
    [
        ["Edit Load.one kw=700"],
        ["load.two.kw=5", "Set LoadMult=1.3"],
        ["BatchEdit Load..* model=2"],
        ["Disable Load.near", "Open Capacitor.bank 1"],
        ["Set ControlMode=off", "Edit Load.one kw=900"],
        ["New Line.spur bus1=end.1 bus2=far.1 phases=1", "~ length=3"],
    ],
    ids=lambda commands: commands[0],
)
def test_an_edit_goes_on_from_the_scripts_own_solve(write, commands):
    master = write(regulated())
    feeder = dss_opf.read(master)
    assert_has_the_voltages(feeder.edited(commands), Plain(master, *commands, TIGHT))
    assert_has_the_voltages(feeder.edited([]), Plain(master, TIGHT))


def test_edits_chain_without_the_files_and_a_new_transformer_gets_its_base(write, tmp_path):
    edits = [
        "New Transformer.t buses=[mid lv] kvs=[12.47 0.69] kvas=[200 200]",
        "New Load.lv bus1=lv kv=0.69 kw=80",
    ]
    first = dss_opf.read(write(sunny(), "gone/master.dss"))
    shutil.rmtree(tmp_path / "gone")
    last = pickle.loads(pickle.dumps(first.edited(edits[0]))).edited(edits[1])
    assert_has_the_voltages(last, Plain(write(sunny()), *edits, TIGHT))
    assert last.buses.set_index("bus").base_kv["lv"] == pytest.approx(0.69 / 3**0.5)
    assert "lv" not in set(first.buses.bus)


def test_an_edit_reads_its_own_files_anew_and_looks_beside_the_script(write):
    feeder = dss_opf.read(write(sunny()))
    for kw in (100, 200):
        write(f"{kw}\n", "kw.csv")
        shape = f"New Loadshape.s{kw} npts=1 useactual=yes mult=(file=kw.csv)"
        feeder = feeder.edited([shape, f"Edit Load.mill daily=s{kw}"])
        assert feeder.devices.set_index("element").kw["load.mill"] == kw


def test_an_edit_of_a_bundled_model_keeps_its_study():
    edited = dss_opf.read("ieee13").edited("Set LoadMult=0.9")
    assert edited.study == str(dss_models.study_path("ieee13"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("New Lod.x bus1=mid", "Did you mean 'load'"),
        ("Edit Load.mil kw=3", "Did you mean 'mill'"),
        ("load.mil.kw=3", "Did you mean 'mill'"),
        ("Open Line.tale 1", "Did you mean 'tail'"),
        ("Edit Load.mill kww=3", "no property 'kww'"),
        ("New PVSystem.x bus1=mdi", "bus 'mdi' to the feeder. Did you mean 'mid'"),
        ("New Line.x bus1=endd bus2=far c1=0 c0=0", "bus 'endd' to the feeder. Did you mean 'end'"),
        ("New Load.x bus1=spur", "node 2 of bus 'spur', which has 1"),
        ("Clear", "cannot replace the circuit"),
    ],
)
def test_a_slip_in_an_edit_is_refused_with_its_line(base, line, words):
    spurred = base.edited("New Line.spur bus1=end.1 bus2=spur.1 phases=1")
    with pytest.raises(InputError, match=words) as refused:
        spurred.edited(f"! a comment\nSet LoadMult=0.9\n{line}")
    assert str(refused.value).startswith(f"<edit 2>, line 3 ({line}): ")


def test_a_length_that_opendss_would_ignore_is_refused(base):
    drawn = base.edited("""
        New WireData.w gmrac=0.01 diam=0.02 rac=0.3 runits=km radunits=m gmrunits=m
        New LineGeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=9 units=m
        New Line.drawn bus1=end.1 bus2=far.1 geometry=g length=1 units=km
        Solve""")
    with pytest.raises(InputError, match=r"line 2 .*Give its Geometry again"):
        drawn.edited(["Edit Line.tail length=6", "Edit Line.drawn length=2"])
    longer = drawn.edited("Edit Line.drawn geometry=g length=2")
    ohms = [each.series_impedance_ohm("line.drawn").iloc[0, 0] for each in (drawn, longer)]
    assert ohms[1] == pytest.approx(2 * ohms[0])


def test_what_is_no_text_is_refused(base, tmp_path):
    for call, words in [
        (lambda: base.edited([1]), "text, not int"),
        (lambda: base.edited("Solve", folder=tmp_path / "none"), "no such folder"),
        (lambda: dss_opf.from_script(tmp_path), "is a path"),
        (lambda: dss_opf.from_script("! nothing"), "Begin with New Circuit"),
        (lambda: dss_opf.read(sunny()), "Give it to from_script"),
    ]:
        with pytest.raises(InputError, match=words):
            call()


def test_setpoints_name_the_edits_and_replay_after_them(write, tmp_path):
    master = write(sunny(DAY))
    feeder, instant = dss_opf.read(master).edited(ROOF), {"hour": 2, "source_pu": 1.01}
    result = dss_opf.solve(feeder, **QUICK, **instant)
    script = result.write(tmp_path / "out") / "setpoints.dss"
    assert f"is feeder.dss, and then these edits:\n!   {ROOF}\n" in script.read_text("utf-8")
    plain = Plain(master, ROOF, f'Redirect "{script}"')
    assert result.validation.losses_kw == pytest.approx(plain.losses_kw, rel=1e-6)
    assert dss_opf.validate(feeder, script, vmin=0.9, vmax=1.1, **instant).passed
    # The result's feeder keeps the hour, and an edit of its source outweighs the study's.
    raised = "Edit Vsource.source pu=1.05"
    at_hour = "Set Mode=daily Number=1 StepSize=0 Hour=2"
    assert_has_the_voltages(
        result.feeder.edited(raised), Plain(master, ROOF, raised, at_hour, TIGHT)
    )


def test_a_series_resumes_only_the_same_edit(base, tmp_path, monkeypatch):
    monkeypatch.setattr(job, "BLOCK_STEPS", 1)
    options = {**QUICK, "steps": 4, "step": "1h", "out": tmp_path}

    def interrupt(stage, done, total):
        if stage == "steps" and done >= 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dss_opf.series(base.edited(ROOF), progress=interrupt, **options)
    with pytest.raises(InputError, match="changed since: feeder"):
        dss_opf.series(base.edited(f"{ROOF} irradiance=0.9"), **options)
    resumed = dss_opf.series(base.edited([ROOF]), **options)
    assert resumed.validation.passed and any("steps were kept" in note for note in resumed.notes)
    assert "dss-opf solve" not in str(resumed) and "the feeder is in memory" in str(resumed)


def test_hosting_and_a_cosimulation_see_the_edit(base, write):
    edited, file = base.edited(ROOF), write(f"{sunny(DAY)}\n{ROOF}")
    ours, theirs = (dss_opf.hosting(each, at="end", vmax=1.1) for each in (edited, file))
    assert ours.capacity.equals(theirs.capacity)
    with dss_opf.CoSimulation(edited, steps=1, step="1h", **QUICK) as loop:
        assert "pvsystem.new" in set(loop.advance().setpoints.element)


def test_a_feeder_is_edited_in_another_process(base, write):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        edited = pool.submit(base.edited, ROOF).result()
    assert isinstance(edited, dss_opf.Feeder)
    assert_has_the_voltages(edited, Plain(write(sunny(DAY)), ROOF, TIGHT))


def test_a_feeder_shows_its_size_and_its_warnings_as_text(base):
    assert repr(base) == "<Feeder 'sunny': 3 buses, 5 devices>"
    shown = base.edited(["New Load.<b>x bus1=end kw=10", "Open Line.tail 1"])._repr_html_()
    assert "<b>Warning:</b> 350.00 kW of load is unserved" in shown and "load.&lt;b&gt;x" in shown
    assert ">500.0<" in shown
