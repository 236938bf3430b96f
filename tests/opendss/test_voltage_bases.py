"""Missing and wrong voltage bases come from the nameplates, and stated ones are kept."""

import pytest

from dss_opf.errors import InputError
from dss_opf.opendss.contexts import empty_context, safe_flags
from dss_opf.opendss.run.engine import open_circuit
from dss_opf.opendss.script.prepared import prepare

FEEDER = """\
New Circuit.demo basekv=11 pu=1.04 bus1=head
New Line.main bus1=head bus2=mid
New Transformer.lv buses=[mid shop] conns=[delta wye] kvs=[11 0.4] kvas=[500 500]
New Load.shop bus1=shop kv=0.4 kw=100
"""
SPUR = "New Line.spur bus1=shop bus2=shed length=0.01\n"
STATED = "Set VoltageBases=[11 0.4]\nCalcVoltageBases\n"
RIGHT = {"head": 11, "mid": 11, "shop": 0.4, "shed": 0.4}
SERVICE = """\
New Transformer.pole phases=1 windings=3 buses=[mid.1.2 home.1.0 home.0.2] kvs=[11 0.12 0.12]
"""


def bases_kv(dss):
    bases = {}
    for name in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(name)
        bases[name] = dss.Bus.kVBase() * 3**0.5
    return bases


@pytest.mark.parametrize(
    ("ending", "expected", "warns"),
    [
        (SPUR + STATED, {}, False),
        (SPUR, {}, True),
        (SPUR + "CalcVoltageBases", {}, True),
        (SPUR + "Set VoltageBases=[11 0.4]", {}, True),
        (SPUR + "Set VoltageBases=[11]\nCalcVoltageBases", {}, True),
        (SPUR + "Set VoltageBases=[12.47 0.48]\nCalcVoltageBases", {}, True),
        (STATED + SPUR, {}, True),
        (SPUR + "Transformer.lv.kvs=[11 0.433]\n" + STATED, {}, False),
        (SPUR + STATED + "SetkVBase bus=shed kVLL=0.48", {"shed": 0.48}, False),
        (SPUR + STATED + "Edit Line.main length=60\nLoad.shop.kw=3000", {}, False),
        (SPUR + "New Capacitor.c bus1=mid kv=11 conn=delta", {}, True),
        (SPUR + "New Reactor.r bus1=mid kv=11 kvar=50 conn=delta", {}, True),
        (SPUR + SERVICE, {"home": 0.12 * 3**0.5}, True),
        (SPUR + "New Line.neutral phases=1 bus1=shop.0 bus2=rod.1", {"rod": 0}, True),
        (
            SPUR + "New Transformer.reg phases=1 buses=[mid.1 far.1] kvs=[6.35 6.35] taps=[1 1.1]",
            {"far": 11},
            True,
        ),
    ],
)
def test_bases(write, ending, expected, warns):
    with open_circuit(prepare(write(FEEDER + ending))) as circuit:
        assert bases_kv(circuit.dss) == pytest.approx(RIGHT | expected, rel=1e-3)
        assert any("derived" in note for note in circuit.notes) == warns
    with empty_context() as dss, safe_flags():
        dss.Commands("\n".join([FEEDER + ending, *circuit.setup]))
        assert bases_kv(dss) == pytest.approx(RIGHT | expected, rel=1e-3)


def test_nameplates_that_disagree_are_not_guessed_at(write):
    second = "New Transformer.other buses=[mid shop] conns=[delta wye] kvs=[11 0.433]"
    with pytest.raises(InputError, match=r"bus 'shop' has no voltage base.*Set VoltageBases"):
        open_circuit(prepare(write(FEEDER + second))).__enter__()


@pytest.mark.parametrize(
    "master",
    [
        "13Bus/IEEE13Nodeckt.dss",
        "34Bus/ieee34Mod1.dss",
        "37Bus/ieee37.dss",
        "123Bus/IEEE123Master.dss",
        "8500-Node/Master.dss",
        "LVTestCase/Master.dss",
        "LVTestCaseNorthAmerican/Master.dss",
        "NEVTestCase/NEVMASTER.DSS",
    ],
)
def test_derived_bases_match_those_that_the_public_feeders_state(feeders, write, master):
    with open_circuit(prepare(feeders / master)) as circuit:
        stated = bases_kv(circuit.dss)
        assert not [note for note in circuit.notes if "base" in note]
    spoilt = f'Compile "{feeders / master}"\nSet VoltageBases=[1000]\nCalcVoltageBases'
    with open_circuit(prepare(write(spoilt))) as circuit:
        assert bases_kv(circuit.dss) == pytest.approx(stated, rel=0.01)
