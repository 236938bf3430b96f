"""The feeder's tables and matrices, against hand calculations."""

import numpy as np
import pytest

import dss_opf

SCRIPT = """
New Circuit.c basekv=12.47 bus1=s
New Line.main bus1=s bus2=a r1=0.3 x1=0.6 r0=0.9 x0=1.8 c1=12 c0=6 length=2 units=km normamps=250
New Line.spur bus1=a.3.1 bus2=b.3.1 phases=2
~ rmatrix=[0.002 | 0.001 0.003] xmatrix=[0.004 | 0.002 0.005] cmatrix=[0 | 0 0]
~ length=500 units=ft
New Line.tie bus1=a bus2=dead switch=yes
New Line.earthed bus1=a.1.0 bus2=n.1.4 phases=2
~ rmatrix=[2 | 1 3] xmatrix=[0 | 0 0] cmatrix=[0 | 0 0]
New Transformer.yy buses=[a y] kvs=[12.47 0.48] kvas=[500 500] xhl=5 %loadloss=1 %noloadloss=0.2
New Transformer.dy buses=[a z] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=5 %loadloss=1
~ %noloadloss=0.2
New Transformer.yd buses=[a d] conns=[wye delta] kvs=[12.47 0.48] kvas=[500 500] xhl=5 %loadloss=1
New Transformer.pole phases=1 windings=3 buses=[b.1 h.1.0 h.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
~ %rs=[0.5 1 1] xhl=2 xht=2 xlt=1.6
New Capacitor.wye bus1=a kv=12.47 kvar=600
New Capacitor.delta bus1=a kv=12.47 kvar=600 conn=delta
New Reactor.series bus1=a bus2=r r=0.5 x=2
New Reactor.shunt bus1=r kv=12.47 kvar=300
New Reactor.delta bus1=r kv=12.47 kvar=300 conn=delta
New Load.motor bus1=a conn=delta kv=12.47 kw=300 kvar=90
New Load.vee bus1=b.3.1 phases=2 kv=12.47 kw=80 kvar=20
New Load.oven bus1=h.1.2 phases=1 kv=0.24 kw=4 kvar=0
New PVSystem.roof bus1=y kv=0.48 pmpp=100 kva=110 irradiance=0.8 kvarmax=40
Open Line.tie 1
Set VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases
SetBusXY a 3 4
"""
EYE, ONES = np.eye(3), np.ones((3, 3))
# Ohms and siemens for 1 per unit on 500 kVA at 480 V, and for 1 kvar at 12.47 kV.
OHM_BASE, SIEMENS_PER_KVA = 480**2 / 500e3, 1e3 / 12470**2


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    path = tmp_path_factory.mktemp("feeder") / "feeder.dss"
    path.write_text(SCRIPT)
    return dss_opf.read(path)


def test_buses(feeder):
    buses = feeder.buses.set_index("bus")
    assert buses.loc["a"].tolist() == ["1.2.3", pytest.approx(12.47 / 3**0.5), True, 3, 4]
    assert (buses.nodes["b"], buses.nodes["n"]) == ("1.3", "1.4")
    assert not buses.energised["dead"]
    assert np.isnan(buses.x["b"])


def test_branches(feeder):
    branches = feeder.branches.set_index("element")
    assert branches.loc["line.main"].tolist()[:5] == ["s", "a", 3, 2, 250]
    assert branches.length_km["line.spur"] == pytest.approx(0.1524)
    assert branches.loc["transformer.pole"].tolist()[:3] == ["b", "h", 1]
    assert branches.bus2["capacitor.wye"] == branches.bus2["capacitor.delta"] == ""


def test_devices_and_legs(feeder):
    roof = feeder.devices.set_index("element").loc["pvsystem.roof"]
    assert roof.tolist() == ["y", 80, 0, 0, 80, -40, 40, 110]
    legs = feeder.legs.set_index(["element", "leg"]).round(3)
    assert legs.loc["load.motor", 3].tolist() == ["a", 3, 1, "delta", 12.47, 100, 30]
    assert legs.loc["load.vee", 1].tolist() == ["b", 3, 0, "wye", 7.2, 40, 10]
    assert legs.loc["load.oven", 1].tolist() == ["h", 1, 2, "delta", 0.24, 4, 0]


@pytest.mark.parametrize(
    ("element", "labels", "ohms"),
    [
        ("Line.Main", "s.1 s.2 s.3", 2 * (0.3 + 0.6j) * EYE + 2 * (0.2 + 0.4j) * ONES),
        ("line.spur", "a.3 a.1", [[1 + 2j, 0.5 + 1j], [0.5 + 1j, 1.5 + 2.5j]]),
        ("line.earthed", "a.1 ground", [[2, 1], [1, 3]]),
        ("reactor.series", "a.1 a.2 a.3", (0.5 + 2j) * EYE),
        ("transformer.yy", "y.1 y.2 y.3", (0.01 + 0.05j) * OHM_BASE * EYE),
        ("transformer.dy", "z.1 z.2 z.3", (0.01 + 0.05j) * OHM_BASE * EYE),
        ("transformer.yd", "d.1 d.2 d.3", (0.01 + 0.05j) * OHM_BASE * (EYE - ONES / 3)),
        # Each half is 1.5% + j2% from the primary, of which the two share 0.5% + j1.2%.
        (
            "transformer.pole",
            "h.1 h.2",
            np.array([[1.5 + 2j, -0.5 - 1.2j], [-0.5 - 1.2j, 1.5 + 2j]]) / 100 * 120**2 / 50e3,
        ),
    ],
)
def test_series_impedance(feeder, element, labels, ohms):
    found = feeder.series_impedance_ohm(element)
    assert found.index.tolist() == labels.split()
    assert found.to_numpy() == pytest.approx(np.array(ohms), abs=3e-4 * np.abs(ohms).max())


@pytest.mark.parametrize(
    ("element", "siemens"),
    [
        ("line.main", 2 * 120j * np.pi * 1e-9 * (12 * EYE - 2 * ONES)),
        ("capacitor.wye", 600j * SIEMENS_PER_KVA * EYE),
        ("capacitor.delta", 600j * SIEMENS_PER_KVA * (EYE - ONES / 3)),
        ("reactor.shunt", -300j * SIEMENS_PER_KVA * EYE),
        ("reactor.delta", -300j * SIEMENS_PER_KVA * (EYE - ONES / 3)),
        ("reactor.series", 0 * EYE),
        ("transformer.yy", 1.0 * SIEMENS_PER_KVA * EYE),
        ("transformer.dy", 1.0 * SIEMENS_PER_KVA * (EYE - ONES / 3)),
    ],
)
def test_shunt_admittance(feeder, element, siemens):
    found = feeder.shunt_admittance_siemens(element).to_numpy()
    assert found == pytest.approx(siemens, abs=2e-3 * np.abs(siemens).max() + 1e-12)


def test_the_primitive_matrix_is_labelled(feeder):
    y = feeder.admittance_siemens("reactor.series")
    assert y.loc["a.2", "r.2"] == pytest.approx(-1 / (0.5 + 2j))


@pytest.mark.parametrize(
    ("element", "words"),
    [
        ("line.mian", "Did you mean 'line.main'"),
        ("capacitor.wye", "no series impedance"),
        ("reactor.delta", "no series impedance"),
        ("line.tie", "is open"),
    ],
)
def test_an_element_without_a_series_impedance_is_named(feeder, element, words):
    with pytest.raises(dss_opf.InputError, match=words):
        feeder.series_impedance_ohm(element)
