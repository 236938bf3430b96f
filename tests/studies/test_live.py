"""With the feeder's own controls live, plain OpenDSS must reach the state that was validated."""

import numpy as np
import opendssdirect
import pytest

import dss_opf

FEEDER = """
New Circuit.c basekv=12.47 pu=1.03 bus1=s
New Transformer.reg buses=[s r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
New Line.a bus1=r bus2=a r1=2 x1=3 r0=4 x0=8 length=1
New Line.b bus1=a bus2=b r1=2 x1=3 r0=4 x0=8 length=1
New Load.a bus1=a kv=12.47 kw=400 kvar=300
New Load.b bus1=b kv=12.47 kw=900 kvar=500
New XYCurve.vv npts=4 xarray=[0.5 1 1.08 1.5] yarray=[0 0 -1 -1]
New XYCurve.vw npts=4 xarray=[0.5 1.02 1.1 1.5] yarray=[1 1 0 0]
{}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
PV = """New PVSystem.ours bus1=b kv=12.47 pmpp=1800 kva=2100
New PVSystem.theirs bus1=a kv=12.47 pmpp=1200 kva=1400
"""
BATTERIES = "\n".join(
    f"New Storage.{name} bus1={bus} kv=12.47 kwrated=900 kva=900 kwhrated=4000 %stored=60"
    for name, bus in (("ours", "b"), ("theirs", "a"))
)
GENERATORS = """New Generator.ours bus1=b kv=12.47 kw=100 pf=0.9
New Generator.theirs bus1=a kv=12.47 kw=100 pf=1
"""
# Each case: its elements, what we set, and the element that its own control must go on moving.
CASES = {
    "regulator": (
        PV + "New RegControl.r transformer=reg winding=2 vreg=120 band=1 ptratio=60 bus=b",
        "pv",
        "transformer.reg",
    ),
    "capacitor": (
        PV + "New Capacitor.c bus1=a kv=12.47 kvar=300\n"
        "New CapControl.c capacitor=c element=line.a type=kvar onsetting=700 offsetting=350",
        "pv",
        "capacitor.c",
    ),
    "volt-var": (PV + "New InvControl.i mode=voltvar vvc_curve1=vv", "pv", "pvsystem.theirs"),
    "volt-watt": (PV + "New InvControl.i mode=voltwatt voltwatt_curve=vw", "pv", "pvsystem.theirs"),
    "exp": (PV + "New ExpControl.e vreg=1 slope=10", "pv", "pvsystem.theirs"),
    "storage": (
        BATTERIES + "\nNew StorageController.s element=line.a kwtarget=300 modedis=peakshave",
        "storage",
        "storage.theirs",
    ),
    "dispatcher": (
        GENERATORS + "New GenDispatcher.d element=line.a kwlimit=300 kwband=10 kvarlimit=2000",
        "generators",
        "generator.theirs",
    ),
    "voltage-holding": (
        PV + "New Generator.g bus1=a kv=12.47 kw=300 model=3 vpu=1.04 maxkvar=2000 minkvar=-2000",
        "pv",
        "generator.g",
    ),
}


def options(control, **more):
    theirs = {"pv": "pvsystem", "storage": "storage", "generators": "generator"}[control]
    elements = {f"{theirs}.theirs": {"exclude": True}}
    return {"control": control, "local_controls": "live", "elements": elements, **more}


def plain(path, lines):
    """Plain OpenDSS after the master, some commands and one solve."""
    dss = opendssdirect.NewContext()
    dss.Commands([f'Redirect "{path}"', *lines, "Solve"])
    return dss


def state(dss, element):
    dss.Circuit.SetActiveElement(element)
    return np.append(dss.CktElement.Powers()[:2], dss.CktElement.YPrim())


@pytest.mark.parametrize("case", CASES)
def test_plain_opendss_reaches_the_validated_state(write, case):
    elements, control, reacting = CASES[case]
    path = write(FEEDER.format(elements))
    feeder = dss_opf.read(path)
    result = dss_opf.solve(feeder, **options(control))
    assert result.validation.violations == ()
    assert result.validation.max_voltage_error_pu < 1e-6

    dss = plain(path, result.script.splitlines())
    assert dss.Solution.ControlMode() == 0
    theirs = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    network = feeder.network
    names = zip(network.buses.name[network.nodes.bus], network.nodes.number, strict=True)
    expected = [theirs[f"{bus}.{node}"] for bus, node in names]
    assert result.voltages.opendss_v_pu.to_numpy() == pytest.approx(expected, abs=1e-7)
    before = plain(path, ["Set MaxControlIter=200 MaxIterations=200"])
    part = slice(0, 2) if reacting in network.device_row else slice(2, None)
    assert state(dss, reacting)[part] != pytest.approx(state(before, reacting)[part], rel=1e-3)

    script = write(result.script, "setpoints.dss")
    for setpoints in (result.setpoints, script):
        verdict = dss_opf.validate(feeder, setpoints, **options(control))
        assert verdict.violations == ()
        assert verdict.objective == pytest.approx(result.validation.objective, rel=1e-5)


def test_a_limit_binds_although_another_inverter_gives_way(write):
    feeder = dss_opf.read(write(FEEDER.format(CASES["volt-var"][0])))
    result = dss_opf.solve(feeder, **options("pv", vmax=1.025))
    assert result.validation.passed
    assert 1.024 < result.validation.vmax_pu <= 1.025 + 1e-6


def test_a_tap_with_a_setpoint_is_taken_from_its_regulator(write):
    feeder = dss_opf.read(write(FEEDER.format(CASES["regulator"][0])))
    table = write("element,position\ntransformer.reg,-8\n", "setpoints.csv")
    assert dss_opf.validate(feeder, table, local_controls="live", vmin=0.9).passed
    script = write("Edit Transformer.reg wdg=2 tap=0.9", "setpoints.dss")
    verdict = dss_opf.validate(feeder, script, local_controls="live", vmin=0.9)
    assert "by regcontrol.r" in verdict.violations[0].message


def test_a_control_that_our_setpoints_make_hunt_is_named(write):
    # The bank is larger than its band, which is harmless until the flow falls into that band.
    elements = (
        PV + "New Capacitor.c bus1=a kv=12.47 kvar=600\n"
        "New CapControl.c capacitor=c element=line.a type=kvar onsetting=100 offsetting=50"
    )
    feeder = dss_opf.read(write(FEEDER.format(elements)))
    settings = options("pv")
    settings["elements"]["pvsystem.ours"] = {"kvar": (500, 500)}
    result = dss_opf.solve(feeder, **settings)
    assert not result.validation.passed
    first = result.validation.violations[0]
    assert (first.kind, first.element) == ("hunting", "capcontrol.c")


def test_a_regulator_that_undoes_every_setpoint_is_named(write):
    # It holds bus b near 1.06 pu, and we may not have more than 1.05 there.
    control = "New RegControl.r transformer=reg winding=2 vreg=127 band=1 ptratio=60 bus=b"
    feeder = dss_opf.read(write(FEEDER.format(PV + control)))
    result = dss_opf.solve(feeder, **options("pv"))
    assert not result.validation.passed
    found = result.validation.violations
    assert (found[0].kind, found[0].element, found[1].kind) == ("hunting", "regcontrol.r", "vmax")
