"""Nominal voltages come from the nameplates, whatever has befallen the circuit."""

import pytest

import dss_opf
from dss_opf.notes import caveats
from dss_opf.studies.inspection import inspect_feeder
from tests.plain_opendss import TIGHT, Plain

SOURCE = """New Circuit.c basekv=12.47 bus1=s mvasc3=500 mvasc1=500
New Line.mv bus1=s bus2=m r1=0.3 x1=0.4 r0=0.6 x0=1.2
"""
WYE = "New Transformer.t buses=[m b] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500]\n"
DELTA = WYE.replace("[delta wye]", "[wye delta]")
SPLIT = (
    "New Transformer.t phases=1 windings=3 buses=[m.1.0 b.1.0 b.0.2] kvs=[7.2 0.12 0.12] "
    "kvas=[50 50 50]\n"
)
HIGH_LEG = SPLIT + "New Transformer.u phases=1 buses=[m.2.0 b.2.3] kvs=[7.2 0.24] kvas=[25 25]\n"
STREET = "New Transformer.v buses=[m street] conns=[delta wye] kvs=[12.47 0.22] kvas=[75 75]\n"
FOUR_WIRES = (
    WYE.replace("[m b]", "[m a]")
    + "New Line.lv bus1=a.1.2.3.0 bus2=b.1.2.3.4 phases=4 r1=0.01 x1=0.01 r0=0.01 x0=0.01\n"
    + "New Load.big bus1=b.1.4 phases=1 kv=0.277 kw=40 model=2\n"
)
FAULT = "New Fault.f bus1=b.1 phases=1 r=0.0001\n"
# Each circuit, its bases, what happens to it, and the nominal volts across pairs of nodes of b.
CASES = {
    "fault to ground": (WYE + FAULT, "0.48", "", {"1.0": 277.13, "1.2": 480, "2.3": 480}),
    "fault, no bases": (SPLIT + FAULT, "", "", {"2.0": 120.09, "1.2": 240.18}),
    "fault between phases": (
        WYE + "New Fault.f bus1=b.1 bus2=b.2 phases=1 r=0.0001\n",
        "0.48",
        "",
        {"1.0": 277.13, "1.2": 480, "3.0": 277.13},
    ),
    "fault on a delta": (DELTA + FAULT, "0.48", "", {"1.2": 480, "2.0": 277.13}),
    "open primary phase": (
        WYE,
        "0.48",
        "Open Line.mv 1 1",
        {"1.0": 277.13, "1.2": 480, "2.3": 480},
    ),
    "open winding": (WYE, "0.48", "Open Transformer.t 1 2", {"2.0": 277.13, "2.3": 480}),
    "open neutral": (FOUR_WIRES, "0.48", "Open Line.lv 1 4", {"2.4": 277.13, "3.4": 277.13}),
    "split phase, open neutral": (
        SPLIT + "New Load.big bus1=b.1.4 phases=1 kv=0.12 kw=5 model=2\n",
        "0.208",
        "",
        {"2.4": 120.09, "1.2": 240.18},
    ),
    "split phase on a 220 V base": (SPLIT + STREET, "0.22", "", {"1.0": 120, "1.2": 240}),
    "high leg on a 220 V base": (HIGH_LEG + STREET, "0.22", "", {"3.0": 207.85, "2.3": 240}),
    "two wires on a 220 V base": (
        STREET + "New Transformer.t phases=1 buses=[m.1 b.1] kvs=[7.2 0.12] kvas=[25 25]\n",
        "0.22",
        "",
        {"1.0": 120},
    ),
    "three phases on a 220 V base": (
        WYE.replace("0.48", "0.208") + STREET,
        "0.22",
        "",
        {"1.0": 120.09, "1.2": 208},
    ),
    "tapped down to another level": (
        WYE + "~ taps=[1 0.88]\n",
        "0.48 0.416",
        "",
        {"1.0": 277.13},
    ),
    "a wrong ratio, which is no grounded corner": (
        WYE.replace("[12.47", "[7.2") + "New Line.x bus1=b.1 bus2=c.1 phases=1\n",
        "0.48",
        "",
        {"1.0": 277.13, "1.2": 480},
    ),
    "a wrong ratio on one phase": (
        "New Transformer.t phases=1 buses=[m.1.2 b.1.0] kvs=[7.2 0.277] kvas=[25 25]\n",
        "0.48",
        "",
        {"1.0": 277.13},
    ),
    "bases that lie close": (
        WYE.replace("0.48", "0.208") + STREET + "Edit Vsource.source pu=1.05\n",
        "0.22 0.208",
        "",
        {"1.0": 120.09},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_nominal_voltages(write, name):
    elements, bases, event, volts = CASES[name]
    loads = "".join(
        f"New Load.x{at} bus1=b.{pair} phases=1 kv={v / 1000} kw=0.5 model=2\n"
        for at, (pair, v) in enumerate(volts.items())
    )
    listed = f"Set VoltageBases=[12.47 {bases}]\nCalcVoltageBases\n" if bases else ""
    path = write(f"{SOURCE}{elements}{loads}{listed}{event}")
    legs = dss_opf.read(path).legs.query("element != 'load.big'")
    assert 1000 * legs.nominal_kv.to_numpy() == pytest.approx(list(volts.values()), rel=1e-4)
    result = dss_opf.solve(path, control="none")
    assert {violation.kind for violation in result.validation.violations} <= {"vmin", "vmax"}
    assert result.validation.passed == ("base" in name and "fault" not in name)


BASES = "Set VoltageBases=[12.47 0.48]\nCalcVoltageBases\n"
LATERAL = "New Load.lateral bus1=m.1 phases=1 kv=7.2 kw=900\n"


@pytest.mark.parametrize("elements", [DELTA + "New {} bus1=b", WYE + "New {} bus1=b.1.2.3.4"])
def test_a_star_point_that_only_drifts_is_not_judged(write, elements):
    pv = elements.format("PVSystem.p kv=0.48 pmpp=100 kva=120 vminpu=0.5 vmaxpu=1.5")
    result = dss_opf.solve(write(f"{SOURCE}{LATERAL}{pv}\n{BASES}"))
    assert result.status == "feasible"
    assert any("pvsystem.p" in note and "no setpoint" in note for note in caveats(result.notes))
    assert any("pvsystem.p" in note and "delta" in note for note in caveats(result.notes))


def test_a_constant_power_load_whose_star_point_drifts_has_a_power_flow(write):
    loads = "New Load.w bus1=b kv=0.48 kw=100\nNew Load.e bus1=b.1.2 phases=1 kv=0.48 kw=30\n"
    path = write(f"{SOURCE}{DELTA}{loads}{BASES}")
    result = dss_opf.solve(path, control="none")
    assert result.validation.passed
    # OpenDSS's voltages to ground jitter here, so it gets no tighter tolerance than its own.
    plain = Plain(path, "Set MinIterations=200 MaxIterations=400")
    assert result.objective == pytest.approx(plain.losses_kw, rel=1e-5)


def test_a_load_that_an_open_neutral_starves_is_judged(write):
    small = "New Load.small bus1=b.2.4 phases=1 kv=0.277 kw=2 model=2\n"
    result = dss_opf.solve(write(f"{SOURCE}{FOUR_WIRES}{small}{BASES}Open Line.lv 1 4"))
    broken = {(each.kind, each.element) for each in result.validation.violations}
    assert broken == {("vmin", "load.big"), ("vmax", "load.small")}
    assert not any("unserved" in note for note in result.notes)


def test_a_delta_winding_is_not_named_as_open(write):
    lost = "New Load.d bus1=b kv=0.48 kw=10\nNew Load.lost bus1=b.5 phases=1 kv=0.277 kw=10\n"
    (note,) = caveats(dss_opf.read(write(f"{SOURCE}{WYE}{lost}{BASES}")).notes)[:1]
    assert "unserved" in note and "transformer.t" not in note


@pytest.mark.parametrize(
    ("element", "words"),
    [
        ("Load.x bus1=b.1.2 phases=1 kv=0.277 kw=1 model=2", "far more than their own kV"),
        ("Fault.x bus1=m.1 phases=1 r=1e-6", "faulted: fault.x"),
    ],
)
def test_what_no_limit_shows_leads_the_verdict(write, element, words):
    path = write(f"{SOURCE}{WYE}New Load.d bus1=b kv=0.48 kw=10\nNew {element}\n{BASES}")
    assert any(words in note for note in caveats(dss_opf.solve(path, method="local").notes))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("Open Line.mv 2", "open: line.mv"),
        ("Disable Line.mv", "disabled line"),
        ("Edit Line.mv bus2=mm", "bus 'm' to that. Did you mean 'mm'"),
    ],
)
def test_a_feeder_that_supplies_nothing_is_bad_input(write, change, words):
    path = write(f"{SOURCE}{WYE}New Load.d bus1=b kv=0.48 kw=10\n{BASES}{change}")
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.read(path)


@pytest.mark.parametrize("order", [f"{BASES}Open Line.mv 1", f"Open Line.mv 1\n{BASES}"])
def test_an_island_of_current_sources(write, order):
    island = "New Load.d bus1=m kv=12.47 kw=540 pf=1 model=2\nNew Isource.i bus1=m amps=25\n"
    path = write(f"{SOURCE}{island}{order}")
    result = dss_opf.solve(path, control="none")
    assert result.validation.passed
    plain = Plain(path, TIGHT)
    plain.dss.Circuit.SetActiveBus("m")
    assert result.validation.vmin_pu == pytest.approx(plain.dss.Bus.VMagAngle()[0] / 7199.56, 1e-5)


def test_an_island_of_current_sources_with_constant_power_loads(write):
    # Newton's method alone finds no solution here.
    island = "New Isource.i bus1=m amps=14\nNew Load.d bus1=m kv=12.47 kw=300 kvar=0\n"
    island += "New Capacitor.c bus1=m kvar=100\n"
    path = write(f"{SOURCE}{island}{BASES}Open Line.mv 2")
    inspection = inspect_feeder(dss_opf.read(path))
    ours = inspection.voltages.query("bus == 'm'").v_pu.to_numpy()
    assert ours == pytest.approx(abs(Plain(path, TIGHT).bus_v_pu("m")), abs=1e-7)


@pytest.mark.parametrize(
    ("change", "words"),
    [("Open Line.lv 1 4", "neutral is open: line.lv"), ("Edit Load.big bus1=b.1.5", "nowhere")],
)
def test_a_feeder_whose_only_load_has_no_neutral_is_bad_input(write, change, words):
    with pytest.raises(dss_opf.InputError, match=f"de-energised .load.big.*{words}"):
        dss_opf.read(write(f"{SOURCE}{FOUR_WIRES}{BASES}{change}"))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("New RegControl.k transformer=t winding=2 bus=bb", "bus 'bb'.*Did you mean 'b'"),
        ("New RegControl.k transformer=t winding=2 bus=b.5", "node b.5"),
        ("New PVSystem.p bus1=m\nNew InvControl.k monbus=[z.1] monbusesvbase=[7200]", "bus 'z'"),
        ("New Line.x bus1=q bus2=m enabled=no\nNew Relay.k line.x", "line.x, which is disabled"),
    ],
)
def test_a_control_that_watches_nothing_is_named(write, lines, words):
    with pytest.raises(dss_opf.InputError, match=words) as refusal:
        dss_opf.read(write(f"{SOURCE}{WYE}{lines}\n{BASES}"))
    assert refusal.value.element.endswith(".k")


def test_no_convergence_is_told_with_the_scripts_warnings(write):
    # An island with no admittance to ground has no solution.
    lines = "New Line.x bus1=p bus2=q c1=0 c0=0\nSet Algorithm=NCIM\n"
    with pytest.raises(dss_opf.InputError, match=r"not converge.*line 4: .*NCIM.*normal method"):
        dss_opf.read(write(f"{SOURCE}{lines}{BASES}"))
