"""Whatever a script holds, we agree with OpenDSS or refuse the element by name."""

import numpy as np
import pytest

import dss_opf
from dss_opf.notes import caveats
from dss_opf.studies.inspection import inspect_feeder
from tests import plain_opendss as plain
from validation.feeders import CASES, MASTERS

FEEDER = """
New Circuit.c basekv=12.47 pu={pu} bus1=s mvasc3=200 mvasc1=150
New Line.a bus1=s bus2=a r1=1 x1=2 r0=3 x0=6 length=1
New Load.uneven bus1=a.2 phases=1 kv=7.2 kw=150 kvar=50 model=2
{elements}
Set VoltageBases=[12.47 4.16 0.48 0.208]
CalcVoltageBases
{after}
"""
# Source voltages that put a device below Vlowpu, below Vminpu, in its range and above it.
PIECES = (0.42, 0.8, 1.0, 1.15)
CONNECTIONS = (
    "bus1=a kv=12.47",
    "bus1=a kv=12.47 conn=delta",
    "bus1=a.3 phases=1 kv=7.2",
    "bus1=a.3.1 phases=1 kv=12.47",
    "bus1=a.3.1 phases=1 kv=12.47 conn=delta",
    "bus1=a.3.2 phases=2 kv=12.47",
    "bus1=a.1.2.3 phases=2 kv=12.47 conn=delta",
)
PV, BATTERY = "pmpp=200 kva=230", "kwrated=200 kva=230 kwhrated=800 %stored=50"
DEVICES = [
    *(f"Load kw=200 kvar=80 model={model}" for model in range(1, 8)),
    "Load kw=200 kvar=80 model=4 cvrwatts=0.6 cvrvars=3.1",
    "Load kw=200 kvar=80 model=8 zipv=[0.2 0.3 0.5 1.4 -0.9 0.5 0]",
    "Load kw=200 kvar=80 model=8 zipv=[0.2 0.3 0.5 0.1 0.1 0.8 0.6]",
    "Load kw=-200 kvar=80 vminpu=0.85 vmaxpu=1.1 vlowpu=0.3",
    "Load kw=200 kvar=80 vminpu=0 vlowpu=0",
    "Load kw=200 kvar=80 vminpu=0.3",
    "Load kw=0 kvar=0",
    *(f"Generator kw=200 kvar=60 model={model}" for model in (1, 2, 4, 5, 7)),
    "Generator kw=200 pf=-0.9 model=7 balanced=yes",
    "Generator kw=200 pf=0.9 balanced=yes",
    f"PVSystem {PV} pf=0.9",
    f"PVSystem {PV} kvar=-150 wattpriority=yes",
    f"PVSystem {PV} pf=0.8 pfpriority=yes",
    f"PVSystem {PV} pf=0.9 model=2",
    f"PVSystem {PV} pf=0.9 limitcurrent=yes",
    f"PVSystem {PV} pf=0.9 balanced=yes",
    f"PVSystem {PV} pf=0.9 balanced=yes model=2",
    f"PVSystem {PV} pf=0.9 balanced=yes limitcurrent=yes",
    f"PVSystem {PV} kvar=50 irradiance=0.1",
    f"PVSystem {PV} kvar=50 irradiance=0.1 varfollowinverter=yes",
    f"PVSystem {PV} effcurve=eff p-tcurve=heat temperature=60 irradiance=0.7",
    f"PVSystem {PV} kvar=100 %pmpp=30 %pminnovars=10 %pminkvarmax=50 kvarmax=90",
    f"Storage {BATTERY}",
    f"Storage {BATTERY} kvar=40 %idlingkw=3 effcurve=eff",
    f"Storage {BATTERY} state=discharging %discharge=70 pf=0.9",
    f"Storage {BATTERY} state=discharging limitcurrent=yes",
    f"Storage {BATTERY} state=discharging balanced=yes",
    f"Storage {BATTERY} state=charging %charge=70 kvar=30",
    f"Storage {BATTERY} state=charging limitcurrent=yes",
    f"Storage {BATTERY} state=charging model=2",
    f"Storage {BATTERY} state=charging model=2 balanced=yes",
    f"Storage {BATTERY} balanced=yes",
    f"Storage {BATTERY} %stored=100 state=charging",
]
CURVES = """New XYCurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.86 0.93 0.97]
New XYCurve.heat npts=2 xarray=[25 75] yarray=[1 0.8]
"""
LOAD = "New Load.x bus1=a kv=12.47 kw=300 kvar=90"
STEP_DOWN = "New Transformer.t kvs=[12.47 4.16] kvas=[900 900] xhl=5 %loadloss=1"
BELOW = "\nNew Load.b bus1=b kv=4.16 kw=300\nNew Load.b1 bus1=b.1.2 phases=1 kv=4.16 kw=70"
SPUR = "New Line.b bus1=a bus2=b r1=1 x1=1 r0=2 x0=4\nNew Load.b bus1=b kv=12.47 kw=300"
WIRES = """New WireData.w gmr=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft
New CNData.cn k=13 diastrand=0.0641 gmrstrand=0.00208 rstrand=14.87 epsr=2.3 inslayer=0.22
~ diains=1.06 diacable=1.29 rac=0.41 gmrac=0.0171 diam=0.567 runits=mi radunits=in gmrunits=ft
"""
OVERHEAD = (
    WIRES + "New LineGeometry.g nconds=4 nphases=3 units=ft cond=1 wire=w x=-4 h=28 cond=2 wire=w "
    "x=-1.5 h=28 cond=3 wire=w x=3 h=28 cond=4 wire=w x=0 h=24"
)
ON_GEOMETRY = (
    "\nNew Line.b bus1=a{0} bus2=b{1} geometry=g length=2 units=mi\nNew Load.b bus1=b{1} kw=500"
)
# Each circuit: its elements, and what follows the voltage bases.
CIRCUITS = {
    "multipliers": (
        f"{LOAD}\nNew Generator.g bus1=a kv=12.47 kw=99 pf=0.9",
        "Set LoadMult=1.4 GenMult=0.5",
    ),
    "fixed generator": (
        "New Generator.g bus1=a kv=12.47 kw=99 pf=0.9 status=fixed",
        "Set GenMult=0.5",
    ),
    **{
        f"generator model {model} multiplied": (
            f"New Generator.g bus1=a kv=12.47 kw=99 pf=0.9 model={model}",
            "Set GenMult=0.5",
        )
        for model in (2, 4, 5, 7)
    },
    "generator dispatched off": (
        "New Generator.g bus1=a kv=12.47 kw=99 pf=0.9 dispmode=loadlevel dispvalue=2",
        "",
    ),
    "generator holding voltage": (
        "New Generator.g bus1=a kv=12.47 kw=300 model=3 vpu=1.01 maxkvar=2000 minkvar=-2000",
        "",
    ),
    "generator at its kvar limit": (
        "New Generator.g bus1=a kv=12.47 kw=300 model=3 vpu=1.05 maxkvar=100 minkvar=-100",
        "",
    ),
    **{f"status {s}": (f"{LOAD} status={s}", "Set LoadMult=0.6") for s in ("fixed", "exempt")},
    **{f"model {m} multiplied": (f"{LOAD} model={m}", "Set LoadMult=0.6 Year=4") for m in (6, 7)},
    "default growth": (LOAD, "Set %Growth=4 Year=6"),
    "growth of a fixed load": (f"{LOAD} status=fixed", "Set Year=6"),
    **{
        f"growth shape in year {year}": (
            f"New GrowthShape.g npts=3 year=[2 4 7] mult=[1.1 1.05 1.01]\n{LOAD} growth=g",
            f"Set Year={year}",
        )
        for year in (1, 2, 3, 5, 30)
    },
    "allocated": ("New Load.x bus1=a kv=12.47 xfkva=500 allocationfactor=0.6 pf=0.9", ""),
    "allocated later": ("New Load.x bus1=a kv=12.47 xfkva=500 pf=0.9", "Set AllocationFactors=0.8"),
    "billed": ("New Load.x bus1=a kv=12.47 kwh=50000 kwhdays=30 cfactor=3 pf=0.9", ""),
    "by kva": ("New Load.x bus1=a kv=12.47 kva=500 pf=-0.9", ""),
    "actual shape": (f"New LoadShape.s npts=2 mult=[40 90] useactual=yes\n{LOAD} daily=s", ""),
    "floating load neutral": (f"{LOAD} bus1=a.1.2.3.4 model=2", ""),
    "floating neutral at constant power": (
        f"{LOAD} bus1=a.1.2.3.4\nNew Load.z bus1=a.1.2.3.4 kv=12.47 kw=900 model=2",
        "",
    ),
    "load rneut beside a reactor": (
        f"{LOAD} bus1=a.1.2.3.4 rneut=20 xneut=5\nNew Reactor.n bus1=a.4 phases=1 r=5 x=0",
        "",
    ),
    "zip load at its cut-off": (
        "New Load.x bus1=a kv=12.47 kw=9 model=8 zipv=[0.2 0.3 0.5 0.1 0.1 0.8 0.997]",
        "",
    ),
    "load rneut of zero": (f"{LOAD} bus1=a.1.2.3.4 rneut=0", ""),
    "load rneut, grounded": (f"{LOAD} rneut=20", ""),
    "transformer rneut": (
        f"{STEP_DOWN} buses=[a b.1.2.3.4] conns=[delta wye] wdg=2 rneut=4 xneut=1{BELOW}"
        "\nNew Load.g bus1=b.1 phases=1 kv=2.4 kw=40",
        "",
    ),
    "floating primary neutral": (f"{STEP_DOWN} buses=[a.1.2.3.4 b] conns=[wye delta]{BELOW}", ""),
    "three windings": (
        "New Transformer.t windings=3 buses=[a b c] conns=[wye wye delta] kvs=[12.47 4.16 0.48] "
        f"kvas=[900 900 300] xhl=5 xht=7 xlt=4 taps=[1.025 1 1]{BELOW}\n"
        "New Load.c bus1=c conn=delta kv=0.48 kw=90",
        "",
    ),
    "autotransformer": (
        "New AutoTrans.t buses=[a b] conns=[series wye] kvs=[12.47 4.16] kvas=[900 900] xhx=5"
        + BELOW,
        "",
    ),
    "regulated autotransformer": (
        "New AutoTrans.t buses=[a b] conns=[series wye] kvs=[12.47 4.16] kvas=[900 900] xhx=5"
        f"{BELOW}\nNew RegControl.r transformer=t winding=2 vreg=124 ptratio=20",
        "",
    ),
    "current source": ("New Isource.i bus1=a amps=20 angle=-15", ""),
    "one-phase current source": ("New Isource.i bus1=a.1 bus2=a.2 phases=1 amps=20 angle=40", ""),
    "second source": (
        f"{SPUR}\nNew Vsource.v bus1=b basekv=12.47 pu=1.01 angle=-1 mvasc3=50 mvasc1=40",
        "",
    ),
    "island with its own source": (
        "New Vsource.v bus1=b basekv=4.16 mvasc3=50 mvasc1=40" + BELOW,
        "",
    ),
    "one-phase sources": (
        "Disable Vsource.source\n"
        + "\n".join(
            f"New Vsource.v{n} bus1=s.{n} phases=1 basekv=7.2 pu=1.0{n} angle={120 - 120 * n} "
            "r1=0.1 x1=0.5 r0=0.1 x0=0.5"
            for n in (1, 2, 3)
        ),
        "",
    ),
    "negative sequence": (f"Edit Vsource.source sequence=negative\n{LOAD} conn=delta", ""),
    "unequal sequence impedances": ("Edit Vsource.source z1=[1 3] z2=[2 5] z0=[3 8]", ""),
    "ideal source": ("Edit Vsource.source model=ideal", ""),
    "source with a neutral": (
        "Edit Vsource.source bus2=n.1.1.1\nNew Reactor.n bus1=n.1 phases=1 r=5 x=1",
        "",
    ),
    "fault": ("New Fault.f bus1=a.1 phases=1 r=30", ""),
    "fault between phases": (f"New Fault.f bus1=a.1 bus2=a.2 phases=1 r=3\n{LOAD}", ""),
    "stepped capacitor": (
        "New Capacitor.c bus1=a kv=12.47 numsteps=3 kvar=[100 200 300] states=[0 1 1]",
        "",
    ),
    "delta capacitor": ("New Capacitor.c bus1=a kv=12.47 conn=delta numsteps=2 kvar=600", ""),
    "filter": ("New Capacitor.c bus1=a kv=12.47 kvar=600 harm=4.7 r=1", ""),
    "ungrounded capacitor": ("New Capacitor.c bus1=a bus2=a.4.4.4 kv=12.47 kvar=600", ""),
    "series capacitor": (
        "New Capacitor.c bus1=a bus2=b cuf=900\nNew Load.b bus1=b kv=12.47 kw=300",
        "",
    ),
    "opened capacitor": ("New Capacitor.c bus1=a kv=12.47 kvar=600", "Open Capacitor.c 1"),
    "capacitor with a blown fuse": (
        "New Capacitor.c bus1=a kv=12.47 kvar=600",
        "Open Capacitor.c 1 2",
    ),
    "delta reactor": ("New Reactor.r bus1=a kv=12.47 conn=delta kvar=300 rp=9000", ""),
    "opened conductor": (SPUR, "Open Line.b 1 2"),
    "opened conductor before a delta": (f"{SPUR} conn=delta", "Open Line.b 2 1"),
    "opened line": (SPUR, "Open Line.b 1"),
    "opened transformer": (f"{STEP_DOWN} buses=[a b]{BELOW}", "Open Transformer.t 1"),
    "generator with one conductor opened": ("New Generator.x bus1=a kw=99", "Open Generator.x 1 2"),
    "opened pv": (f"New PVSystem.x bus1=a kv=12.47 {PV}", "Open PVSystem.x 1"),
    "opened generator": ("New Generator.x bus1=a kv=12.47 kw=99", "Open Generator.x 1"),
    "opened battery": (f"New Storage.x bus1=a kv=12.47 {BATTERY} kw=99", "Open Storage.x 1"),
    "disabled line": (SPUR, "Disable Line.b"),
    "load on a missing phase": (
        "New Line.b bus1=a.1 bus2=b.1 phases=1\nNew Load.b bus1=b kv=12.47 kw=90",
        "",
    ),
    "load on no line": ("New Load.x bus1=nowhere kv=12.47 kw=50", ""),
    "island with pv": (f"{SPUR}\nNew PVSystem.x bus1=b kv=12.47 {PV}", "Open Line.b 1"),
    "island with a generator": (f"{SPUR}\nNew Generator.x bus1=b kv=12.47 kw=99", "Open Line.b 1"),
    "switch control": (f"{SPUR}\nNew SwtControl.s switchedobj=line.b normal=open state=open", ""),
    "blown fuse": (f"{SPUR}\nNew Fuse.f monitoredobj=line.b fusecurve=tlink ratedcurrent=1", ""),
    "parallel lines": (f"{SPUR}\nNew Line.twin bus1=b.2.3.1 bus2=a.2.3.1", ""),
    "geometry": (f"{OVERHEAD} reduce=yes{ON_GEOMETRY.format('', '')}", ""),
    "geometry with its neutral": (
        f"{OVERHEAD} reduce=no{ON_GEOMETRY.format('.1.2.3.0', '.1.2.3.4')}",
        "",
    ),
    "cable": (
        WIRES + "New LineGeometry.g nconds=3 nphases=3 units=ft cond=1 cncable=cn x=-0.5 h=-4 "
        f"cond=2 cncable=cn x=0 h=-4 cond=3 cncable=cn x=0.5 h=-4{ON_GEOMETRY.format('', '')}",
        "",
    ),
    "newton": (LOAD, "Set Algorithm=newton"),
    "meters": (f"{LOAD}\nNew EnergyMeter.m line.a\nNew Monitor.m load.x\nNew Sensor.s line.a", ""),
}
POSITIVE_SEQUENCE = """
New Circuit.c basekv=12.47 pu=1.02 bus1=s mvasc3=200 mvasc1=150
New Line.a bus1=s bus2=a r1=1 x1=2 r0=3 x0=6 length=1
New Transformer.t buses=[a b] conns=[delta wye] kvs=[12.47 4.16] kvas=[900 900] xhl=5
New Load.b bus1=b kv=4.16 kw=600
New Capacitor.b bus1=b kv=4.16 kvar=150
Set VoltageBases=[12.47 4.16]
CalcVoltageBases
Solve
MakePosSeq
"""


def agrees(path, tolerance_pu=1e-7):
    """Compare with an OpenDSS run of the script that we have no hand in."""
    feeder = dss_opf.read(path)
    found, network = inspect_feeder(feeder), feeder.network
    assert found.max_voltage_error_pu < tolerance_pu
    dss = plain.solved(path, "Set Tolerance=1e-10 MaxIterations=200 MaxControlIter=200")
    theirs = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))
    names = zip(network.buses.name[network.nodes.bus], network.nodes.number, strict=True)
    expected = np.array([theirs[f"{bus}.{node}"] for bus, node in names]) / network.base_volts
    assert np.abs(found.v_pu) == pytest.approx(expected, abs=10 * tolerance_pu)


@pytest.mark.parametrize("device", DEVICES)
def test_each_device_in_each_connection_on_each_piece_of_its_curve(write, device):
    kind, _, settings = device.partition(" ")
    lines = [f"New {kind}.x{n} {where} {settings}" for n, where in enumerate(CONNECTIONS)]
    if kind == "Storage" and "limitcurrent" in settings:
        del lines[4]  # OpenDSS misjudges the current of a one-phase delta, and we refuse it.
    for pu in PIECES:
        agrees(write(FEEDER.format(pu=pu, elements=CURVES + "\n".join(lines), after="")))


@pytest.mark.parametrize("name", CIRCUITS)
def test_each_kind_of_circuit(write, name):
    elements, after = CIRCUITS[name]
    agrees(write(FEEDER.format(pu=1.0, elements=elements, after=after)))


def test_a_positive_sequence_circuit_gives_one_phase_of_three(write):
    path = write(POSITIVE_SEQUENCE)
    agrees(path)
    whole_kw = plain.solved(path, "Set Tolerance=1e-10").Circuit.Losses()[0] / 1000
    result = dss_opf.solve(path, control="none", vmin=0.9)
    assert result.validation.passed
    assert result.objective == pytest.approx(whole_kw / 3)


@pytest.mark.parametrize(
    "device",
    [
        f"PVSystem.x bus1=a {PV} balanced=yes",
        f"PVSystem.x bus1=a {PV} balanced=yes conn=delta\nNew ExpControl.e vreg=1 slope=10",
        f"Storage.x bus1=a {BATTERY} balanced=yes",
        "Generator.x bus1=a kw=200 model=7 balanced=yes",
    ],
)
def test_a_balanced_inverter_takes_a_setpoint(write, device):
    path = write(FEEDER.format(pu=1.0, elements=f"New {device}", after=""))
    result = dss_opf.solve(path, control="pv,storage,generators")
    assert result.validation.violations == ()
    assert result.lower_bound is None or result.lower_bound <= result.objective
    with pytest.raises(dss_opf.InputError, match="Balanced=yes"):
        dss_opf.solve(path, method="bfm")


@pytest.mark.parametrize("path", sorted(CASES.glob("*.dss")), ids=lambda path: path.stem)
def test_each_case(path):
    agrees(path)


@pytest.mark.parametrize("master", MASTERS)
def test_each_public_feeder(feeders, master):
    assert inspect_feeder(dss_opf.read(feeders / master)).max_voltage_error_pu < 1e-6


@pytest.mark.parametrize(
    "element",
    [
        "IndMach012.x bus1=a kv=12.47 kw=100 kva=150",
        "VCCS.x bus1=a phases=3 prated=3000 vrated=12470",
        "Generator.x bus1=a kv=12.47 kw=100 model=6",
        f"Storage.x bus1=a.1.2 phases=1 conn=delta {BATTERY} kw=200 limitcurrent=yes",
        "Load.x bus1=a.1.2.3.4 kv=12.47 kw=300 rneut=20",
        f"PVSystem.x bus1=a kv=12.47 {PV}\nOpen PVSystem.x 1 2",
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(write, element):
    with pytest.raises(dss_opf.InputError, match=f"(?i){element.split()[0]}"):
        dss_opf.read(write(FEEDER.format(pu=1.0, elements=f"New {element}", after="")))


@pytest.mark.parametrize(
    ("device", "leg_kv", "warned"),
    [
        ("Load.x bus1=a kw=300", 7.2, False),
        ("PVSystem.x bus1=a pmpp=300 kva=300 kvar=0", 7.2, False),
        ("Generator.x bus1=a.1 phases=1 kw=300", 7.2, False),
        (f"Storage.x bus1=a {BATTERY} kw=200", 7.2, False),
        ("Load.x bus1=a kw=300 phases=3", 12.47 / 3**0.5, False),
        ("Generator.x bus1=a.1 kv=7.2 phases=1 kw=300", 7.2 / 3**0.5, True),
        (f"Storage.x bus1=a.1 kv=7.2 phases=1 {BATTERY} kw=200", 7.2 / 3**0.5, True),
        ("Generator.x bus1=a.1 phases=1 kv=7.2 kw=300\n~ phases=1", 7.2, False),
    ],
)
def test_a_device_is_rated_as_opendss_rates_it_whatever_kv_it_shows(write, device, leg_kv, warned):
    path = write(FEEDER.format(pu=1, elements=f"New {device} model=2", after=""))
    feeder = dss_opf.read(path)
    legs, network = feeder.legs.query("element != 'load.uneven'"), feeder.network
    assert network.legs.rated_pu[legs.index] * 12.47 / 3**0.5 == pytest.approx(leg_kv, rel=1e-9)
    assert inspect_feeder(feeder).faithful
    assert any("Put Phases first" in note for note in caveats(feeder.notes)) == warned
    # An impedance's power goes by the square of its voltage over that rating.
    dss = plain.solved(path, plain.TIGHT)
    kw = plain.delivered_kva(dss, legs.element.iloc[0]).real
    kv = np.array(dss.CktElement.VoltagesMagAng()[: 2 * len(legs) : 2]) / 1000
    assert abs(kw) == pytest.approx((legs.kw.abs() * (kv / leg_kv) ** 2).sum(), rel=1e-7)
