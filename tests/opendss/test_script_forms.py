"""Scripts as users bring them give what plain OpenDSS gives for the clean file."""

import hashlib
import os
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import opendssdirect
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dss_opf import size_limits, text
from dss_opf.errors import InputError
from dss_opf.opendss.contexts import empty_context, safe_flags
from dss_opf.opendss.run.engine import Circuit, open_circuit
from dss_opf.opendss.run.process import call, remote
from dss_opf.opendss.script import rules as script_rules
from dss_opf.opendss.script.prepared import prepare
from dss_opf.opendss.script.syntax import properties, vocabulary
from tests.in_child import beside_plain

HEAD = "Clear\nNew Circuit.demo basekv=11 pu=1.02 bus1=head\n"
BODY = """\
New Transformer.reg buses=[head top] kvs=[11 11] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=121 band=2 ptratio=52.9
New Line.main bus1=top bus2=café length=6 units=km
~ r1=0.4 x1=0.35 r0=0.9 x0=1.1
New Transformer.lv buses=[café shop] conns=[delta wye] kvs=[11 0.4] kvas=[800 800] xhl=4
New Capacitor.bank bus1=café kv=11 kvar=300
New CapControl.bank capacitor=bank element=line.main type=kvar on=350 off=-200
New Loadshape.day npts=3 interval=8 mult=(0.3 1 4)
New Load.café bus1=café kv=11 kw=900 pf=0.95 daily=day
New Load.shop bus1=shop.1 phases=1 kv=0.23 kw=40 pf=0.9
New Storage.cell bus1=shop kv=0.4 kwrated=50 kwhrated=200 %stored=60 state=discharging
New Generator.mill bus1=café kv=11 kw=100 pf=1
"""
BASES = "Set VoltageBases=[11 0.4]\nCalcVoltageBases\n"
CLEAN = HEAD + BODY + BASES
SHAPE = "mult=(0.3 1 4)"


def state(dss):
    """Voltages in per unit, the stored energy and the shape."""
    dss.Storages.Name("cell")
    dss.LoadShape.Name("day")
    return np.r_[dss.Circuit.AllBusMagPu(), dss.Storages.puSOC(), dss.LoadShape.PMult()]


def plain(script, then=("Set Tolerance=1e-10 MaxIterations=99 MaxControlIter=99", "Solve")):
    with empty_context() as dss, safe_flags():
        dss.Commands(script)
        dss.Commands("\n".join(then))
        return state(dss)


def loaded(path):
    with open_circuit(prepare(path)) as circuit:
        return state(circuit.dss), "\n".join(circuit.notes)


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-8)


def snapshot(folder):
    return {
        path: hashlib.sha256(path.read_bytes()).digest() if path.is_file() else None
        for path in folder.rglob("*")
    }


@pytest.fixture(scope="module")
def clean():
    return plain(CLEAN)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_encodings_of_script_shape_and_coordinates(tmp_path, clean, encoding):
    folder = tmp_path / "Réseau du nord"
    folder.mkdir()
    for name, content in {
        "maître.dss": HEAD + 'Redirect "pièces détachées.dss"\n' + BASES + "BusCoords xy.csv",
        "pièces détachées.dss": BODY.replace(SHAPE, "mult=(file=journée.csv)"),
        "journée.csv": "0.3\n1\n4\n",
        "xy.csv": "café, 3, 4\n",
    }.items():
        (folder / name).write_bytes(content.replace("\n", "\r\n").encode(encoding))
    script = prepare(folder / "maître.dss")
    assert script.encoding == ("cp1252" if encoding == "cp1252" else "utf-8")
    with open_circuit(script) as circuit:
        same(state(circuit.dss), clean)
        circuit.dss.Circuit.SetActiveBus("café")
        assert (circuit.dss.Bus.X(), circuit.dss.Bus.Y()) == (3, 4)
        assert len(circuit.notes) == (encoding == "cp1252")


def test_a_comment_from_another_editor_leaves_the_names_alone(tmp_path, clean):
    (tmp_path / "m.dss").write_bytes("! à vérifier\n".encode("cp1252") + CLEAN.encode())
    assert prepare(tmp_path / "m.dss").encoding == "utf-8"
    same(loaded(tmp_path / "m.dss")[0], clean)


def test_a_file_name_in_another_code_page(write, tmp_path, clean):
    write(BODY, "линии.dss")
    (tmp_path / "m.dss").write_bytes((HEAD + "Redirect линии.dss\n" + BASES).encode("cp1251"))
    same(loaded(tmp_path / "m.dss")[0], clean)


@pytest.mark.parametrize(
    "include",
    [
        r"Redirect .\SUB folder\BODY.DSS ! unquoted",
        "red (sub folder/body)",
        "Redirect file='Sub Folder/../Sub Folder/Body.dss'",
        'CD "Sub Folder"\nRedirect Body.dss',
        'Set DataPath="sub folder"\nRedirect Body.dss',
        "Set DataPath=Q:\\Gone\nRedirect [Sub Folder\\Body.dss]",
        'Compile "Sub Folder/empty.dss"\nRedirect Body.dss',
        'Redirect "Sub Folder/outer.dss"',
        'var @body="Sub Folder/Body"\nRedirect @body.dss',
        r'Redirect "Q:\Users\Me\Feeder\Sub Folder\Body.dss"',
    ],
)
def test_ways_to_name_a_file(write, clean, include):
    write(
        BODY.replace(SHAPE, r"mult=(file=..\Shapes\DAY.CSV, col=2, header=yes)"),
        "Sub Folder/Body.dss",
    )
    write("hour,mult\n8,0.3\n16,1\n24,4\n", "shapes/day.csv")
    write("", "Sub Folder/empty.dss")
    write("Compile body.dss", "Sub Folder/outer.dss")
    same(loaded(write(f"{HEAD}{include}\n{BASES}"))[0], clean)


@pytest.mark.parametrize(
    "shape",
    ["csvfile=DAY.csv", "csv=day.csv memorymapping=yes", "dblfile=day.dbl", "mult=(dbl=Day.dbl)"],
)
def test_ways_to_read_a_shape(write, tmp_path, clean, shape):
    write("\ufeff0.3\n1\n4\n", "day.csv")
    np.array([0.3, 1, 4]).tofile(tmp_path / "day.dbl")
    same(loaded(write(CLEAN.replace(SHAPE, shape)))[0], clean)


SPELLINGS = {
    "block comments": CLEAN + "/* Load.shop.kw=1\nSave circuit */\n  /*\nClear\n*/",
    "padding": CLEAN.replace(" ", "\xa0").replace("km\n", "km\x00\n") + "\x1a",
    "spaces round =": CLEAN.replace("=", " = "),
    "commas": CLEAN.replace(" kv", ", kv"),
    "abbreviations": CLEAN.replace("New", "n").replace("Set Volt", "set volt").replace("~", "m"),
    "object=": CLEAN.replace("New ", "New object="),
    "variables": CLEAN.replace("New Load.shop", "var @p=20 @l=Load.shop\nNew @l").replace(
        "kw=40", "kw=(@p 2 *)"
    ),
    "assignments": CLEAN.replace("kw=40", "kw=1") + "Load.shop.kw=2\nshop.kw=3\nkw=40 pf=0.9",
    "continued later": CLEAN.replace("kw=40", "kw=1") + "? load.shop.kw\n~ kw=40 pf=0.9",
    "defined twice": CLEAN.replace("kw=40", "kw=1\nNew Load.shop kw=2\n~ kw=40"),
    "too few control rounds": CLEAN + "Set MaxControlIter=1\nSolve",
    "time control": CLEAN + "Set ControlMode=time",
    "event control": CLEAN + "Set ControlMode=event",
    "no coordinates": HEAD + BODY + "BusCoords gone.csv\n" + BASES,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(write, clean, spelling):
    same(loaded(write(SPELLINGS[spelling]))[0], clean)


@pytest.mark.parametrize(
    ("ending", "warning"),
    [
        ("BusCoords gone.csv", "line 17: the coordinates file 'gone.csv' is missing"),
        ("BusCoords names.csv", "line 17: ignored"),
        ("Edit Load.shob kw=1", "line 17: there is no load.shob.*Did you mean 'shop'"),
        ("New Loadshape.x npts=2 mult=(file=commas.csv)", "decimal commas"),
    ],
)
def test_warnings(write, clean, ending, warning):
    write("0,5\n0,75\n", "commas.csv")
    write("shop,east,north\n", "names.csv")
    values, notes = loaded(write(CLEAN + ending))
    same(values, clean)
    assert re.search(warning, notes)


@pytest.mark.parametrize(
    "ending",
    [
        "Set Mode=daily\nSolve",
        "solve mode=da number=20 step=1h",
        "Set Mode=yearly Number=900\nSolve\nSet Mode=snap\nSolve",
        "Set Mode=duty ControlMode=time Number=50\nSolve",
        "Solve\nSolve Mode=faultstudy",
    ],
)
def test_a_closing_study_is_not_played_and_setup_undoes_it_in_plain_opendss(write, clean, ending):
    with open_circuit(prepare(write(CLEAN + ending))) as circuit:
        same(state(circuit.dss), clean)
        assert "other than snapshot" in circuit.notes[-1]
    same(plain(CLEAN + ending, circuit.setup), clean)
    same(plain(CLEAN + ending, circuit.setup * 2), clean)


@pytest.mark.parametrize(
    "ending",
    [
        "Set ControlMode=off",
        "Solve\nSet ControlMode=off LoadMult=2",
        "BatchEdit Load..* kw=30\nOpen Capacitor.bank 1\nDisable CapControl.bank",
        "Edit Loadshape.day action=normalize",
        "New GenDispatcher.d line.main kwlimit=700 kvarlimit=900 genlist=[Mill]",
        "New EnergyMeter.m line.main 1 peakcurrent=[30 30 30]\nLoad.café.xfkva=900\nAllocateLoads",
    ],
)
def test_commands_that_change_the_result_are_kept(write, clean, ending):
    values = loaded(write(CLEAN + ending))[0]
    same(values, plain(CLEAN + ending))
    assert np.abs(values - clean).max() > 1e-4


@pytest.mark.parametrize(
    ("ending", "skipped"),
    [
        ("Solve\nSave Circuit", "Save"),
        ("sa circuit dir={here}", "Save"),
        ('"save" circuit dir={here}', "Save"),
        ("var @do=export\n@do voltages {here}/feeder.dss", "Export"),
        ("Solve\nsh voltages\nexp,currents,{here}/a.csv\ndump\nplot", "Show, Export, Dump, Plot"),
        ("Set Editor=program ShowExport=yes\nFileEdit feeder.dss", "Set editor"),
        ("DOScmd echo > {here}/a.txt", "Doscmd"),
        ("AlignFile {here}/feeder.dss\nDistribute kw=10 file={here}/a.dss", "Alignfile"),
        ("Solve DataPath={here} Trace=yes Recorder=yes QueryLog=yes Demand=yes", "Set recorder"),
        ("Set MaxControlIter=50 head {here} [head] default yes", "Set demandinterval"),
        ("New Loadshape.{here}/a npts=1 mult=(1) act=dblsave", "action=dblsave"),
        ("Edit Loadshape.day\n! pause\n\n~ a=s", "action=s"),
        ("Loadshape.day.action=dblsave", "action=dblsave"),
        ("BatchEdit Loadshape..* action=sngsave", "action=sngsave"),
        ("New EnergyMeter.m line.main 1 zonedump", "action=zonedump"),
        ("Edit RegControl.reg tapdelay=2 yes", "debugtrace"),
        ("Select Generator.mill\nMore deb=yes shaftmodel=a.dll", "debugtrace, shaftmodel"),
        ("Set Element=Storage.cell\ndebugtrace=yes", "debugtrace"),
    ],
)
def test_whatever_writes_or_runs_is_skipped(write, tmp_path, monkeypatch, clean, ending, skipped):
    monkeypatch.chdir(tmp_path)
    path = write(CLEAN + ending.format(here=tmp_path.as_posix()))
    before = snapshot(tmp_path)
    values, notes = loaded(path)
    same(values, clean)
    assert skipped in notes
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("Edit Generator.mill model=6 usermodel=a.dll", "library 'a.dll'"),
        ("Edit Generator.mill\n~ us=a.dll", "library"),
        ("Edit Generator.mill d=1 a.dll", "library"),
        ("BatchEdit Storage..* usermodel=a.dll", "library"),
        ("var @g=Generator.mill\nEdit @g usermodel=a.dll", "library"),
        ("CapControl.bank.usermodel=a.dll", "library"),
        ("Distribute kw=10\nRedirect DistGenerators.dss", "would be written by .*line 17"),
        ("Save circuit dir=copy\nCompile copy/Master.dss", "would be written"),
        ("Solve mode=autoadd", "AutoAdd"),
        ("Capacity", "could change the result"),
        ("Solve mode=daily\nSet ControlMode=off", "where a time series left them"),
        ("Redirect gone.dss", "cannot find 'gone.dss'"),
        ("New Loadshape.x mult=(file=gone.csv)", "cannot find 'gone.csv'"),
        ("Slove", "not an OpenDSS command. Did you mean 'solve'"),
        ("Set Tolerence=1", "Did you mean 'tolerance'"),
        ("New Laod.x bus1=shop", "no class 'laod'. Did you mean 'load'"),
        ("New Load.x bus1=shop\n\n~ kvarr=1", "no property 'kvarr'. Did you mean 'kvar'"),
        ("New Line.x bus1=shop bus2=y linecode=gone", '"gone" not found'),
        ("Load.gone.kw=1", '"gone" not found'),
        ("var @a=@a\nEdit Load.shop kw=@a", "stands for itself"),
        ("New PVSystem.x bus1=shop kva=nan", "PVSystem.x has kva=nan"),
        ("New Line.x bus1=shop bus2=y normamps=Inf", "Line.x has normamps=Inf"),
        ("New Transformer.x kvas=[-5 5]", "Transformer.x has kvas=-5 5.*negative"),
        ("New Line.x bus1=shop bus2=y phases=1000000", "limits of 1 to 48"),
        ("New Load.x bus1=shop phases=4", "limits of 1 to 3"),
        ("Edit RegControl.reg winding=0", "limits of 1 to"),
        ("New Monitor.m element=line.main terminal=0", "limits of 1 to"),
        ("New LineGeometry.g nphases=1\n~ cond=1 x=0 h=9", "needs nconds before cond"),
        ("New XYcurve.c xarray=[0 1] yarray=[1 0]", "needs npts before xarray"),
        ("New InvControl.i derlist=[cell]", "must start with"),
        ("New Capacitor.x bus1=shop kv 300", "phases=300.*limits of 1 to"),
        ("New Line.x bus1=shop .far", "no bus name"),
        ("New Line.x bus1=shop bus2=far.-2", "negative node"),
        ("New Line.x bus1=shop bus2=.1", "no bus name"),
        ("New LineGeometry.g nconds=2 nphases=3", "more phases than conductors"),
        ("Reduce", "Add an EnergyMeter"),
        ("New Loadshape.x npts=2000000000", "limits of 1 to"),
    ],
)
def test_refusals_give_the_users_own_file_and_line(write, ending, message):
    path = write(CLEAN + ending, "parts/inner.dss")
    with pytest.raises(InputError, match=message) as caught:
        loaded(write("! Run it\nCompile parts/inner.dss"))
    assert (caught.value.file, caught.value.line) == (str(path), (CLEAN + ending).count("\n") + 1)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("! nothing", "defines no circuit"),
        (BODY, "no circuit yet"),
        (CLEAN + "Edit Load.café kw=90000 vminpu=0 vlowpu=0", "does not converge"),
        (CLEAN + "Edit CapControl.bank on=100 off=90", r"never settle \(bank\)"),
        (CLEAN + "Set LoadModel=admittance", "not supported"),
        (CLEAN + "Edit Vsource.source frequency=50", "no bus is energised"),
    ],
)
def test_circuits_with_no_answer(write, script, message):
    with pytest.raises(InputError, match=message):
        loaded(write(script))


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match=r"gone\.dss: no such file"):
        prepare(tmp_path / "gone.dss")
    with pytest.raises(InputError, match="is a folder"):
        prepare(tmp_path)


def test_a_cycle_is_named(write):
    write("Redirect A.DSS", "b.dss")
    with pytest.raises(InputError, match=r"b.dss, line 1: .*a.dss -> b.dss -> a.dss"):
        prepare(write("Compile b.dss", "a.dss"))


def test_nesting_limit(write):
    for depth in range(size_limits.MAX_NESTING + 1):
        path = write(f"Redirect {depth - 1}.dss" if depth else "", f"{depth}.dss")
    with pytest.raises(InputError, match="nested more than"):
        prepare(path)


def test_file_size_limit(tmp_path):
    with (tmp_path / "big.dss").open("wb") as file:
        file.truncate(size_limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="the limit for one file"):
        prepare(tmp_path / "big.dss")


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MAX_REDIRECTS", "repeated"),
        ("MAX_ELEMENTS", "5 elements"),
        ("MAX_SCRIPT_BYTES", "repeated"),
        ("MAX_NODES", "12 nodes"),
    ],
)
def test_limits_on_the_whole(write, monkeypatch, limit, message):
    monkeypatch.setattr(size_limits, limit, 5)
    write("", "empty.dss")
    with pytest.raises(InputError, match=message):
        loaded(write(CLEAN + "Redirect empty.dss\n" * 6))


def test_step_limit():
    with pytest.raises(InputError, match="--steps"):
        size_limits.check_steps(size_limits.MAX_STEPS + 1)


def test_every_property_that_reaches_outside_belongs_to_a_watched_class():
    """Fails when a new engine brings such a property to a class that is passed in bulk."""
    watched = script_rules.SHAPE_CLASSES | script_rules.GUARDED_CLASSES
    known = script_rules.FILE_PROPERTIES | script_rules.SKIPPED_PROPERTIES | {"usermodel"}
    for kind in vocabulary().classes:
        reaching = {n for n in properties(kind).names if re.search("file|trace|dll|[rt]model", n)}
        assert reaching <= (known if kind in watched else set()), kind


def test_a_prepared_script_needs_no_disk_and_its_fingerprint_is_of_its_content(write, clean):
    scripts = []
    for folder, shape in ("a", "0.3\n1\n4"), ("b", "0.3\n1\n4"), ("c", "0.3\n1\n5"):
        write(shape, f"{folder}/day.csv")
        path = write(CLEAN.replace(SHAPE, "csvfile=day.csv"), f"{folder}/feeder.dss")
        scripts.append(pickle.loads(pickle.dumps(prepare(path))))
        shutil.rmtree(path.parent)
    assert scripts[0].fingerprint == scripts[1].fingerprint != scripts[2].fingerprint
    with open_circuit(scripts[0]) as circuit:
        same(state(circuit.dss), clean)


def test_setpoints_run_on_top_with_the_same_protections(write, tmp_path):
    edit = "Edit Generator.mill kw=400\n"
    with open_circuit(prepare(write(CLEAN + "Set ControlMode=off"))) as circuit:
        circuit.run_script(prepare(write(f'{edit}Export y "{tmp_path}/y.csv"', "set.dss")))
        assert circuit.solve()
        same(state(circuit.dss), plain(CLEAN + edit + "Set ControlMode=off"))
        with pytest.raises(InputError, match=r"line 2: .*Did you mean 'mill'") as caught:
            circuit.run_script(prepare(write(edit + "Edit Generator.mil kw=1", "set.dss")))
        assert caught.value.element == "generator.mil"
        with pytest.raises(InputError, match="replace the circuit"):
            circuit.run_script(prepare(write("Compile feeder.dss", "set.dss")))
    assert not (tmp_path / "y.csv").exists()


def test_feeders_do_not_affect_each_other(write, clean):
    geometry = (
        "New WireData.w rac=0.3 gmrac=0.5 radius=1 runits=km gmrunits=cm radunits=cm\n"
        "New LineGeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=9 units=m\n"
        "New Line.g bus1=top.1 bus2=café.1 geometry=g length=9 units=km\n"
    )
    ours = HEAD + BODY + geometry + BASES
    other = ours.replace("Clear", "Set DefaultBaseFrequency=50").replace(
        "New Wire", "var @p=1\nSet EarthModel=Carson\nNew Wire"
    )
    with safe_flags():
        fresh = opendssdirect.NewContext()
        fresh.Commands(ours + "Set Tolerance=1e-10 MaxControlIter=99\nSolve")
    with open_circuit(prepare(write(other, "other.dss"))) as first:
        same(loaded(write(CLEAN))[0], clean)
        assert first.dss.Solution.Frequency() == 50
        same(state(first.dss), plain(other))
    same(loaded(write(ours))[0], state(fresh))
    with pytest.raises(InputError, match="@p"):
        loaded(write(CLEAN + "Edit Load.shop kw=@p"))


def test_the_callers_folder_circuit_and_flags_are_left_alone(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(CLEAN, "deep/feeder.dss")
    basic = opendssdirect.Basic
    opendssdirect.Commands("Clear\nNew Circuit.theirs")
    before = basic.AllowChangeDir(), basic.AllowEditor(), basic.DataPath()
    opendssdirect.Error.EarlyAbort(False)
    try:
        with pytest.raises(InputError, match="line 2"):
            loaded(write("Compile deep/feeder.dss\nNew Load.x oops=1\nNew Load.y"))
        assert not opendssdirect.Error.EarlyAbort()
    finally:
        opendssdirect.Error.EarlyAbort(True)
    assert (basic.AllowChangeDir(), basic.AllowEditor(), basic.DataPath()) == before
    assert (opendssdirect.Circuit.Name(), Path.cwd()) == ("theirs", tmp_path)


def test_reads_share_one_context(write):
    script, contexts = prepare(write(CLEAN)), []
    for _ in range(3):
        with open_circuit(script) as circuit:
            contexts.append(circuit.dss)
    assert contexts[0] is contexts[1] is contexts[2]


def test_a_read_only_folder(write, tmp_path, clean):
    path = write(CLEAN + "Solve\nShow voltages", "locked/feeder.dss")
    os.chmod(path.parent, 0o555)
    try:
        same(loaded(path)[0], clean)
    finally:
        os.chmod(path.parent, 0o755)


@pytest.mark.parametrize("name", ["a b", "a=b", "a!b", "a//b", 'a" b', "a,b", "@a", "\x1b[2J"])
def test_names_stay_names(write, name):
    element = text.for_dss(f"Load.{name}")
    with open_circuit(prepare(write(f"{CLEAN}New {element} bus1=café kv=11"))) as circuit:
        circuit.run_script(prepare(write(f"Edit {element} kw=7", "set.dss")))
        assert {load.Name(): load.kW() for load in circuit.dss.Loads}[name.lower()] == 7
    assert text.for_terminal(element).isprintable()


def test_run_scripts_load_and_leave_their_folder_alone(feeders, tmp_path):
    copy = Path(shutil.copytree(feeders, tmp_path / "feeders", copy_function=shutil.copyfile))
    scripts = sorted(copy.glob("*/Run_*"))
    before = snapshot(copy)
    assert scripts
    for path in scripts:
        try:
            with open_circuit(prepare(path)) as circuit:
                assert circuit.dss.Solution.Converged()
        except InputError as error:
            # This one reads a file from outside the folder of feeders.
            assert "Run_YearlySim" in str(error) and "cannot find" in str(error)
    assert snapshot(copy) == before


WORDS = ["", " ", "\n", "\n~ ", "=", ",", "(", '"', "!", "/*", "@", ".", "-", "0", "9", "é", "\\"]


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 12), st.sampled_from(WORDS)),
        min_size=1,
        max_size=3,
    )
)
def test_a_mangled_script_gives_opendss_result_or_a_clear_error(tmp_path_factory, edits):
    mangled = CLEAN
    for at, removed, added in edits:
        mangled = mangled[:at] + added + mangled[at + removed :]
    path = tmp_path_factory.getbasetemp() / "mangled.dss"
    path.write_text(mangled, encoding="utf-8")
    try:
        script = prepare(path)
        # In the engine's own process, since some of these crash it.
        with remote(Circuit, path, open_circuit, script) as circuit:
            volts, theirs = call(circuit, beside_plain, mangled)
    except InputError as error:
        assert "mangled.dss" in str(error)
        return
    # We read a few spellings that plain OpenDSS refuses.
    if theirs is not None:
        np.testing.assert_allclose(volts, theirs, rtol=1e-5, atol=1e-3)
