"""Distances, places and phases, against what the scripts say."""

from itertools import pairwise

import numpy as np
import pytest

import dss_opf
from dss_opf.report.geometry import Geometry

HEAD = "New Circuit.c basekv=12.47 bus1=s\n"
TAIL = "\nSet VoltageBases=[12.47 0.208]\nCalcVoltageBases\n"
# s - a - b, and a - c, which is written from its far end.
FORK = """
New Line.sa bus1=s bus2=a r1=1 x1=1 r0=1 x0=1 c1=0 c0=0 length=2 {}
New Line.ab bus1=a bus2=b r1=1 x1=1 r0=1 x0=1 c1=0 c0=0 length=3 {}
New Line.ca bus1=c bus2=a r1=1 x1=1 r0=1 x0=1 c1=0 c0=0 length=1 {}
New Load.b bus1=b kv=12.47 kw=10
"""


@pytest.fixture
def geometry(write):
    def of(body, after=""):
        return Geometry(dss_opf.read(write(HEAD + body + TAIL + after)).network)

    return of


def by_bus(geometry, values):
    return dict(zip(geometry.network.buses.name, values, strict=True))


@pytest.mark.parametrize(
    ("units", "expected", "told"),
    [
        (["units=km", "units=km", "units=mi"], [2, 5, 3.609344], "(km)"),
        (["units=km", "units=km", ""], [2, 5, 3], "partly estimated"),
        (["", "", ""], np.sqrt(2) * np.array([2, 5, 3]), "impedance"),
    ],
)
def test_distance(geometry, units, expected, told):
    fork = geometry(FORK.format(*units))
    distance, title = fork.distance
    assert by_bus(fork, distance) == pytest.approx(dict(zip("sabc", [0, *expected], strict=True)))
    assert told in title


def test_lines_draw_each_closed_link_once_and_no_open_one(geometry):
    ties = "New Line.bc bus1=b bus2=c\nNew Line.sb bus1=s bus2=b\nNew Line.bd bus1=b bus2=d"
    meshed = geometry(FORK.format("", "", "") + ties, "Open Line.sb 1\nOpen Line.bd 1")
    path = np.append(meshed.network.buses.name, "")[meshed.lines(np.ones(len(meshed.near), bool))]
    drawn = ["".join(sorted(ends)) for ends in pairwise(path) if all(ends)]
    assert sorted(drawn) == ["ab", "ac", "as", "bc"]
    assert np.isnan(by_bus(meshed, meshed.places[0])["d"])


def test_without_coordinates_no_two_buses_share_a_spot(geometry):
    lines = [f"New Line.l{n} bus1={n // 2 or 's'} bus2={n}" for n in range(1, 64)]
    places, remark = geometry("\n".join(lines)).places
    assert len(np.unique(places.round(3))) == 64
    assert "diagram" in remark


@pytest.mark.parametrize("unplaced", ["", "SetBusXY bus=c x=0 y=0"])
def test_a_bus_without_coordinates_stands_near_its_neighbour(geometry, unplaced):
    given = {"s": 5e6 + 7e6j, "a": 5e6 + 200 + 7e6j, "b": 5e6 + 200 + 7.0003e6j}
    commands = [f"SetBusXY bus={bus} x={at.real} y={at.imag}" for bus, at in given.items()]
    fork = geometry(FORK.format("", "", ""), "\n".join([*commands, unplaced]))
    at = by_bus(fork, fork.places[0].astype(np.complex64))
    assert [at["a"] - at["s"], at["b"] - at["a"]] == pytest.approx([200, 300j], abs=1e-3)
    assert 0 < abs(at["c"] - at["a"]) < 100


def test_a_service_has_the_phase_that_feeds_it(geometry):
    split = geometry("""
        New Transformer.t phases=1 windings=3 buses=[s.3 x.1.0 x.0.2] kvs=[7.2 0.12 0.12]
        New Line.drop phases=2 bus1=x.1.2 bus2=house.1.2 length=0.01
        New Load.house phases=1 bus1=house.1.2 kv=0.24 kw=5
        New Load.delta phases=1 bus1=s.3.2 kv=12.47 kw=5
        New Load.wye phases=1 bus1=s.1 kv=7.2 kw=5
    """)
    assert split.phase_of(split.network.legs).tolist() == [3, 2, 1]
