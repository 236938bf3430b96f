"""Lines written for EPRI's engine give the circuit that it makes, or say why they do not."""

import re

import numpy as np
import pytest

from dss_opf.errors import InputError
from dss_opf.notes import caveats
from dss_opf.opendss.contexts import empty_context, safe_flags
from dss_opf.opendss.run.engine import open_circuit
from dss_opf.opendss.script.prepared import prepare

CABLE = "epsr=2.3 inslayer=0.22 diains=0.82 diacable=1.06 rac=0.97 gmrac=0.13 diam=0.368"
HEAD = f"""\
Clear
New Circuit.c basekv=12.47 bus1=s pu=1.02
New WireData.w rac=0.32 runits=km gmrac=0.62 gmrunits=cm diam=1.6 radunits=cm normamps=300
New TSData.ts diashield=0.88 tapelayer=0.005 tapelap=20 {CABLE} runits=mi radunits=in gmrunits=in
New LineSpacing.arm nconds=4 nphases=3 units=m x=[-1.1 0.2 1.1 0] h=[10 10.4 10 8.2]
New LineSpacing.trench nconds=3 nphases=3 units=m x=[-0.2 0 0.2] h=[-1 -1 -1]
New LineCode.lc r1=0.3 x1=0.4 r0=0.9 x0=1.2 units=km
New Loadshape.day npts=2 interval=12 mult=[0.5 0.7]
New Line.l1 bus1=s bus2=a linecode=lc length=3 units=km
New Transformer.t buses=[a r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New Line.l2 bus1=r bus2=b linecode=lc length=3 units=km
New Line.tie bus1=s bus2=b linecode=lc length=9 units=km
New Load.d bus1=a kv=12.47 kw=500
New Load.e bus1=b kv=12.47 kw=1500
"""
BASES = "\nSet VoltageBases=[12.47 0.48]\nCalcVoltageBases\n"
OPEN = "Open Line.tie 1"
LINE = "New Line.x bus1=s bus2=b length=3 units=km"
GEOMETRY = "New LineGeometry.g nconds=3 nphases=3 spacing=trench {}\n" + LINE + " geometry=g"
PV = "New PVSystem.p bus1=b kv=12.47 pmpp=500 kva=550"
BATTERY = "New Storage.x bus1=b kv=12.47 kwrated=500 kwhrated=900 %stored=50"
REGULATOR = "New RegControl.r transformer=t winding=2 vreg=124 ptratio=60 band=1"
EXPORTING = f"New Generator.g bus1=b kv=12.47 kw=4000\n{REGULATOR} cogen=yes revvreg=118"

# A line, the same in words that our engine reads rightly, and a part of the note.
AS_IN_EPRI = [
    ("New SwtControl.s line.tie 1 state=[open, open, open, ]", OPEN, "state is read as"),
    ("New SwtControl.s line.tie 1 state=opened", OPEN, "state is read as"),
    ("New SwtControl.s line.tie 1 action=open lock=yes", OPEN, "state is read as"),
    ("New SwtControl.s line.tie 1 lock=yes action=open", "", "is locked"),
    ("New SwtControl.s line.tie 1 normal=open", "", "closed until a reset"),
    ("New SwtControl.s line.tie 1 normal=open state=closed\nSet Mode=snap", OPEN, "state"),
    ("New SwtControl.s line.tie 1 action=open\nSet ControlMode=off", OPEN, "state"),
    ("New SwtControl.s line.tie 1\nSwtControl.s.action=open", OPEN, "state"),
    ("New SwtControl.s state=open switchedobj=line.tie", OPEN, "state"),
    ("New Fuse.f line.tie 1 state=[open closed open]", f"{OPEN} 1\n{OPEN} 3", "no fusecurve"),
    ("New Fuse.f line.tie 1 action=close", "", "state is read as"),
    ("New Fuse.f line.tie 1 ratedcurrent=5", "", "no fusecurve"),
    ("New Fuse.f line.tie 1 fusecurve=none", "", "takes the reference away"),
    ("New Fuse.f line.tie 1 fusecurve=tlink curvemultiplier=100", "", ""),
    ("New Fuse.f line.tie 1 fusecurve=tlink ratedcurrent=100 curvemultiplier=1", OPEN, ""),
    ("New Recloser.r line.tie 1 state=[open, open, open, ]", OPEN, "state is read as"),
    ("New Recloser.r line.tie 1 phasetrip=5", "", "no phasefast or phasedelayed"),
    ("New Recloser.r line.tie 1 phfastcurve=a phfastpickup=500", "", "read as phasefast"),
    ("New Relay.r line.tie 1 state=[open, open, open, ]", OPEN, "state is read as"),
    ("Edit Line.l2 length=500 units=metres", "Edit Line.l2 length=0.5 units=km", "as m,"),
    ("Edit Line.l2 length=5 units=kfeet", "Edit Line.l2 length=5 units=kft", "as kft"),
    ("Edit Load.e model=9", "Edit Load.e model=2", "model=2"),
    ("Edit Load.e daily=day\n~ daily=none", "", "takes the reference away"),
    ("Edit Transformer.t xhl=0", "Edit Transformer.t xhl=7", "replaces by 7%"),
    ("Edit Transformer.t\n~ X12 = 0.00", "Edit Transformer.t xhl=7", "replaces by 7%"),
    ("Edit Transformer.t bhpoints=2 bhcurrent=[1 2] bhflux=[1 2]", "", "transformer.bhpoints"),
    (f"{PV} model=7", PV, "model=1"),
    (f"{BATTERY} state=discharge", f"{BATTERY} state=discharging", "as discharging"),
    (f"{BATTERY} kw=0.0", "", "no idling loss"),
    (f"{REGULATOR} idle=no", REGULATOR, "regcontrol.idle"),
    (f"{EXPORTING} revthreshold=-50 fwdthreshold=50", f"{EXPORTING} revthreshold=50", "fwd"),
    (f"{EXPORTING} revthreshold=-9e3 fwdthreshold=9e3", f"{EXPORTING} revthreshold=9e3", "fwd"),
    (
        f"{LINE} spacing=arm conductors=[wiredata.w, wiredata.w, wiredata.w, wiredata.w, ]",
        f"{LINE} spacing=arm wires=[w w w w]",
        "conductors are read as",
    ),
    (
        f"{LINE} bus1=s.1.3 bus2=b.1.3 phases=2 spacing=arm "
        "conductors=[wiredata.w none wiredata.w none]",
        "New LineSpacing.two nconds=2 nphases=2 units=m x=[-1.1 1.1] h=[10 10]\n"
        f"{LINE} bus1=s.1.3 bus2=b.1.3 spacing=two wires=[w w]",
        "conductors are read as",
    ),
    (
        GEOMETRY.format("conductors=[tsdata.ts tsdata.ts tsdata.ts]"),
        GEOMETRY.format("tscables=[ts ts ts]"),
        "conductors are read as",
    ),
    (f"{LINE} epsrmedium=1 heightoffset=0 heightunit=m", LINE, "line.epsrmedium"),
    # EPRI's generator has two more properties before `status`.
    ("New Generator.g bus1=b kv=12.47 conn=wye 0 0 fixed", "New Generator.g bus1=b kv=12.47", ""),
    ("BatchEdit Load..* kw=100 where kw>1000 and kw<2000", "Edit Load.e kw=100", ""),
    ("BatchEdit Load..* kw=100 where kw>=9000 or bus1=a", "Edit Load.d kw=100", ""),
]
# The installed build of EPRI's engine lacks these, or does not do as its help says.
AS_MEANT = [
    (f"{PV} pctpmpp=50", f"{PV} %pmpp=50", "read as %pmpp"),
    (f"{PV} kvar=-400 kvarlimit=100", f"{PV} kvar=-100", "read as kvarmax"),
    ("New Relay.r line.tie 1 phcurve=very_inv phpickup=500", "", "read as phasecurve"),
    ("New SwtControl.s line.tie 1 state=[open closed open]", f"{OPEN} 1\n{OPEN} 3", "each phase"),
    ("New Recloser.r line.tie 1 action=trip", OPEN, "read as open"),
    ("BatchEdit Load..* kw=100 where kw=1500", "Edit Load.e kw=100", ""),
    ("Set Algorithm=NCIM", "", "the normal method is used"),
    ("New FMonitor.m element=line.l1\n~ nodes=3", "", "Skipped.*fmonitor"),
    ("Set ADiakoptics=no\nGIS start", "", "Set adiakoptics, Gis"),
    (f"{REGULATOR}\nSet ControlMode=time", REGULATOR, "waiting for their delays"),
    (f"{PV} DynamicEq=swing\n~ speed=0 DynOut=[speed]", PV, "Skipped.*dynamiceq"),
    # As Save Circuit writes them.
    (REGULATOR.replace(" transformer", "transformer"), REGULATOR, "garbled"),
    ("Edit Transformer.t wdg=0 %sR=1 wdg=1 %sR=2", "Edit Transformer.t %rs=[1 2]", "garbled"),
    (
        GEOMETRY.format("cond=1 wire=ts cond=2 wire=ts cond=3 tscable=ts conductors=[ts ts ts ]"),
        GEOMETRY.format("tscables=[ts ts ts]"),
        "read as tscable",
    ),
]


def volts(dss):
    values = np.array(dss.Circuit.AllBusVolts()).view(complex)
    return dict(zip(dss.Circuit.AllNodeNames(), values.tolist(), strict=True))


def plain(lines, then=("Set Tolerance=1e-10 MaxIterations=99 MaxControlIter=99", "Solve")):
    with empty_context() as dss, safe_flags():
        dss.Commands("\n".join([HEAD + lines + BASES, *then]))
        return pytest.approx(volts(dss), abs=1e-3)


@pytest.fixture
def load(write):
    """The voltages and notes of the circuit with some more lines."""

    def run(lines):
        with open_circuit(prepare(write(HEAD + lines + BASES))) as circuit:
            return volts(circuit.dss), circuit.notes

    return run


@pytest.mark.parametrize(("lines", "meant", "note"), AS_IN_EPRI + AS_MEANT)
def test_a_line_is_translated_or_passed_over_with_a_note(load, lines, meant, note):
    ours, notes = load(lines)
    assert ours == plain(meant)
    assert re.search(note, "\n".join(notes))


@pytest.mark.parametrize(("lines", "meant"), [case[:2] for case in AS_IN_EPRI])
def test_epris_engine_reads_it_so(write, in_epri, lines, meant):
    assert in_epri(write(HEAD + lines + BASES)).volts == plain(meant)


@pytest.mark.parametrize(
    "lines",
    [
        "New SwtControl.s line.tie 1 state=[open, open, open, ]",
        "New Recloser.r line.tie 1 phasetrip=5",
        "Edit Line.l2 length=500 units=metres",
        f"{BATTERY} state=discharge",
        f"{BATTERY} kw=0",
        "Edit Transformer.t xhl=0",
    ],
)
def test_the_setup_leads_our_plain_engine_to_the_same_circuit(write, lines):
    with open_circuit(prepare(write(HEAD + lines + BASES))) as circuit:
        ours, setup = volts(circuit.dss), circuit.setup
    assert ours == plain(lines, setup)


@pytest.mark.parametrize(
    ("lines", "caveat"),
    [
        ("Edit Line.l2 units=feet", "units=feet.*reads as none. Write one of"),
        ("Edit Line.l2 units=kilometers", "reads as none"),
        ("Edit Load.e conn=triangle", "reads as wye"),
        ("Edit Load.e status=constant", "reads as variable"),
        ("Edit Transformer.t conns=[delta zigzag]", "reads as wye"),
        ("Edit Transformer.t xhl=0", "For no reactance"),
        (f"{BATTERY} state=on", "reads as idling"),
        ("New Relay.r line.tie 1 type=overcurrent", "reads as current"),
        ("Set ControlMode=none", "reads as static"),
        ("Set Mode=xyz", "takes snapshot"),
        ("Edit Line.tie switch=1", "reads as no"),
        ("Edit Line.tie enabled=on", "reads as no"),
        ("New SwtControl.s line.tie 1 state=0", "which OpenDSS ignores"),
        ("New Fuse.f line.tie 1 state=open", "1 of its 3 phases"),
        ("New Fuse.f line.tie 1 fusecurve=tlink ratedcurrent=99", "uses CurveMultiplier"),
        ("Edit Load.e kw=(100 2)", "keeps only the last"),
        ("Edit Load.e kw=(100 *)", "lacks a number"),
        ("Edit Load.e kw=", "has no value"),
        ('Edit Load.e daily="" kw=3', "ignores the rest"),
        ("Edit Load.e kv=12,1", "Use a point"),
        ("Edit Load.e phases=2.6", "no whole number"),
        ("Edit Load.e pf=95 kvar=10", "between -1 and 1"),
        ("Edit Load.e zipv=[1 0 0]", "3 of zipv"),
        ("Edit Load.e zipv=[0.3 0.4 0.5 0.2 0.3 0.6 0]", "add up to 1"),
        ("Edit Line.l2 length=-1", "negative"),
        ("Edit Line.l2 rmatrix=[0.3 | 0.1 0.3]", "fills it with zeros"),
        ("New Transformer.x buses=[b lv] kvs=[12.47]", "1 of kvs"),
        ("New Capacitor.c bus1=b kvar=[300 200]", "2 of kvar"),
        ("New LineCode.x rmatrix=[1 | 0 1 | 0 0 1] nphases=3", "Put nphases first"),
        ("New Loadshape.x npts=3 mult=[1 2]", "2 of mult"),
        ("New Loadshape.x npts=3 mult=[1,,2]", "between two commas"),
        ("Edit Circuit.c pu=1.05", "Edit Vsource.source instead"),
        ("Open Line.tie 3", "no such terminal"),
        ("BatchEdit Load.zzz kw=1", "no load has a name like"),
        ("SetkVBase bus=nowhere kvll=1", "no bus 'nowhere'"),
    ],
)
def test_no_value_falls_back_to_a_default_without_a_caveat(load, lines, caveat):
    assert re.search(f"line 15: .*{caveat}", "\n".join(caveats(load(lines)[1])))


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        ("Disable Line.t*", r"there is no line.t\*"),
        ("Set LongLineCorrection=yes", "corrects long lines in another way"),
        (f"{BATTERY}\nEdit Storage.x kw=0", "State=idling is alike in both"),
        ("New CNData.cn k=13", "finds less capacitance"),
        (f"{BATTERY}\nNew StorageController.c line.l1 modedis=loadshape", "follows no shape"),
    ],
)
def test_other_notes(load, lines, note):
    assert re.search(note, "\n".join(load(lines)[1]))


def test_another_form_of_a_word_is_no_warning_but_a_chance_likeness_is(load):
    assert caveats(load(f"{BATTERY} state=charge\n~ state=idle")[1]) == []
    assert caveats(load(f"{BATTERY} state=disconnected")[1])


@pytest.mark.parametrize("action", ["action=open", "action=close", "a=c"])
def test_a_fuses_action_never_reaches_our_engine_whose_memory_it_corrupts(write, action):
    lines = f"New Fuse.f line.tie 1 {action}\n~ {action}\nBatchEdit Fuse..* {action}"
    sent = b"".join(block.text for block in prepare(write(HEAD + lines)).blocks)
    assert not re.search(rb"(?i)\ba(ction)?=", sent)


def test_the_plain_circuit_has_no_note(load):
    assert load(f"{PV} pf=-1.0\n{BATTERY} kw=0.5\nEdit Transformer.t xhl=0.01")[1] == []


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("New WindGen.w bus1=b", "older than EPRI's. Model it as a Generator"),
        ("New Generic5.w bus1=b", "older than EPRI's"),
        ("AggregateProfiles", "older than EPRI's, and lacks 'aggregateprofiles'"),
        ("Set InjCurrent=[1 2]", "older than EPRI's, and lacks the option"),
        ("Edit Line.l2 heightoffset=3", "heightoffset=3.*older than EPRI's"),
        ("Edit Line.l2 epsrmedium=4", "epsrmedium=4.*older than EPRI's"),
        ("New CNData.x semiconlayer=no", "semiconlayer=no.*older than EPRI's"),
        ("New LineSpacing.x detailed=no", "detailed=no.*older than EPRI's"),
        (f"{REGULATOR} idle=yes", "idle=yes.*older than EPRI's"),
        (f"{REGULATOR} fwdthreshold=300", "uneven band.*older than EPRI's"),
        (f"{REGULATOR} revthreshold=-900 fwdthreshold=100", "uneven band"),
        (f"{REGULATOR} revthreshold=900\n~ fwdthreshold=100", "uneven band"),
        (GEOMETRY.format("conductors=[tsdata.ts none tsdata.ts]"), "position empty"),
        (f"{LINE} spacing=trench conductors=[tsdata.ts wiredata.w tsdata.ts]", "mixes cables"),
        (f"{LINE} spacing=arm conductors=[w w w gone]", "lists 'gone'"),
        (f"{LINE} spacing=arm wires=[w w w]", "expected 4"),
        ("BatchEdit Load..* kw=1 where kw==5", "cannot read this condition"),
        ("BatchEdit Load..* kw=1 where size>5", "no property 'size' to test"),
        ("BatchEdit Load.* kw=1", r"For all, write \.\*"),
        ("Edit Load.e kw=1500kW", "1500kW"),
        ("Edit Load.e model=constantz", "constantz"),
        ("Set LoadMult=half", "half"),
        ("New CapControl.c element=line.l1 type=reactive", "reactive"),
        *[
            (f"Edit {element} {name}=gone", '"gone" not found')
            for element, names in {
                "Load.e": "daily yearly growth like",
                "Line.l2": "linecode geometry spacing",
                "Transformer.t": "xfmrcode",
            }.items()
            for name in names.split()
        ],
    ],
)
def test_the_rest_is_refused_by_name(load, lines, message):
    with pytest.raises(InputError, match=f"line 1[56]: .*{message}"):
        load(lines)
