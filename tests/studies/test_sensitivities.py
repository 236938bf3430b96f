"""Sensitivities against central differences in plain OpenDSS."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dss_models
import dss_opf
from tests.plain_opendss import Plain
from tests.small import regulated, sunny
from validation.feeders import CASES

FROZEN = "Set ControlMode=off Tolerance=1e-10 MaxIterations=1000"
CIRCUITS = Path(__file__).parents[1] / "solvers" / "relaxation" / "circuits"


def volts(dss, labels):
    """The magnitude at each `bus.node`, or across each `bus.node.node`."""
    v = np.array(dss.Circuit.AllBusVolts()).view(complex)
    v = dict(zip(dss.Circuit.AllNodeNames(), v, strict=True))
    ends = [[*label.split("."), "0"][:3] for label in labels]
    return np.array([abs(v[f"{bus}.{a}"] - v.get(f"{bus}.{b}", 0)) for bus, a, b in ends])


def losses_kw(dss):
    """OpenDSS's own total leaves out a reactor to ground."""
    grounding = (dss.CktElement.Losses()[0] for _ in dss.Reactors if dss.PDElements.IsShunt())
    return (dss.Circuit.Losses()[0] + sum(grounding)) / 1000


def differences(circuit, element, rows, step):
    """For kW and then kvar: the slopes of the rows' volts, and of the losses."""
    dss, slopes = circuit.dss, []
    dss.Circuit.SetActiveElement(element)
    kw, kvar = (float(dss.Properties.Value(name)) for name in ("kW", "kvar"))
    for change in (step, 1j * step):
        states = []
        for kva in (complex(kw, kvar) + change, complex(kw, kvar) - change):
            circuit.solve(f"Edit {element} kW={kva.real} kvar={kva.imag}")
            states.append(np.append(volts(dss, rows), losses_kw(dss)))
        slopes.append((states[0] - states[1]) / (2 * step))
    circuit.solve(f"Edit {element} kW={kw} kvar={kvar}")
    return slopes


def check(found, circuit, step):
    """Every entry is within 0.1%, but for those that are next to nothing beside their column."""
    rows, base_volts = found.v_pu.index, 1000 * found.base_kv.to_numpy()
    circuit.solve(FROZEN)
    assert found.v_pu.to_numpy() * base_volts == pytest.approx(volts(circuit.dss, rows), rel=1e-6)
    assert found.losses_kw == pytest.approx(losses_kw(circuit.dss), rel=1e-5)
    for column in found.dv_dkw:
        element = column
        if column not in map(str.lower, circuit.dss.Circuit.AllElementNames()):
            element = f"generator.probe{circuit.dss.Generators.Count()}"
            kv = volts(circuit.dss, [column])[0] / 1000
            circuit.solve(
                f"New {element} bus1={column} phases=1 kv={kv} kw=1e-9 kvar=0 model=1 status=fixed "
                "vminpu=0.5 vmaxpu=1.5"
            )
        ours = (found.dv_dkw, found.dlosses_dkw), (found.dv_dkvar, found.dlosses_dkvar)
        for (dv, dlosses), slopes in zip(
            ours, differences(circuit, element, rows, step), strict=True
        ):
            theirs = slopes[:-1] / base_volts
            floor = 1e-5 * np.abs(theirs).max()
            assert dv[column].to_numpy() == pytest.approx(theirs, rel=1e-3, abs=floor), column
            assert dlosses[column] == pytest.approx(slopes[-1], rel=1e-3, abs=1e-6), column


@pytest.mark.parametrize(
    ("master", "columns", "step"),
    [
        ("13Bus/IEEE13Nodeckt.dss", "675 680.1.2 611.3 634.3.1 load.671 load.692 load.652", 1),
        ("34Bus/ieee34Mod1.dss", "890.2 848.2.3 822 load.s890", 0.2),
        ("37Bus/ieee37.dss", "741 775.1.2 load.s728 load.s714a", 1),
        ("123Bus/IEEE123Master.dss", "114 66.1.2 610.2.3 load.s65a", 1),
        ("4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss", "sd_unbal_oy_od_4", 1),
        ("LVTestCaseNorthAmerican/Master.dss", "s100.1 s100.2.3", 5),
    ],
)
def test_a_public_feeder_as_it_stands(feeders, master, columns, step):
    feeder = dss_opf.read(feeders / master)
    circuit = Plain(feeders / master, "Set MaxIterations=200 MaxControlIter=100")
    check(dss_opf.sensitivities(feeder, columns=columns.split()), circuit, step)


@pytest.mark.parametrize(
    ("connection", "labels"),
    [("wye", "mid.1 mid.2 mid.3"), ("delta", "mid.1.2 mid.2.3 mid.3.1")],
)
def test_a_bus_stands_for_its_nodes_or_its_pairs(write, connection, labels):
    path = write(sunny())
    found = dss_opf.sensitivities(path, columns="mid", connection=connection)
    assert list(found.dv_dkw) == labels.split()
    assert found.v_pu["head" + labels.split()[0][3:]] == pytest.approx(1.03, abs=0.01)
    check(found, Plain(path), 1)


@pytest.mark.parametrize("path", [CASES / "four_wire_neutral.dss", CIRCUITS / "load_models.dss"])
def test_neutrals_and_every_load_model(path):
    check(dss_opf.sensitivities(path, columns="load.*"), Plain(path), 0.02)


@pytest.mark.parametrize("options", [{}, {"vmin": 1.03, "vmax": 1.04}, {"local_controls": "live"}])
def test_a_result_has_its_setpoints_and_positions(write, options):
    pv = "New PVSystem.roof bus1=end.1 phases=1 kv=7.2 pmpp=150 kva=200"
    path = write(regulated(extra=pv))
    live = "local_controls" in options
    result = dss_opf.solve(path, control="pv" if live else "pv,taps,capacitors", **options)
    assert result.validation.passed == ("vmin" not in options)
    found = dss_opf.sensitivities(pickle.loads(pickle.dumps(result)), columns=["end", "end.1.2"])
    check(found, Plain(path, *result.script.splitlines()[1:]), 1)
    assert found.losses_kw != pytest.approx(dss_opf.sensitivities(path).losses_kw, rel=1e-2)


def test_a_load_with_a_setpoint_no_longer_follows_its_voltage(write):
    path = write(sunny())
    result = dss_opf.solve(path, control="loads", vmax=1.1)
    found = dss_opf.sensitivities(result, rows="load.*", columns=["load.well", "mid.3"])
    assert list(found.v_pu.index) == ["mid.1.2", "mid.2.3", "mid.3.1", "end.1", "end.2.3"]
    check(found, Plain(path, *result.script.splitlines()[1:]), 1)


def test_a_balanced_inverter(write):
    path = write(sunny("Edit PVSystem.field balanced=yes conn=wye kva=1500 kvar=100"))
    found, circuit = dss_opf.sensitivities(path, columns="pvsystem.field"), Plain(path, FROZEN)
    high, low = (
        volts(circuit.solve(f"Edit PVSystem.field kvar={kvar}").dss, found.v_pu.index)
        for kvar in (101, 99)
    )
    ours = found.dv_dkvar["pvsystem.field"] * 1000 * found.base_kv
    assert ours.to_numpy() == pytest.approx((high - low) / 2, rel=1e-3)


def test_few_rows_are_found_by_the_adjoint():
    found = dss_opf.sensitivities("village", rows=["Green4.1", "farm.3.2"], columns=["farm", "or*"])
    assert list(found.dv_dkw) == ["farm.1", "farm.2", "farm.3", "orchard.1", "orchard.3"]
    assert found.base_kv.to_dict() == pytest.approx({"green4.1": 0.4 / 3**0.5, "farm.3.2": 11})
    check(found, Plain(dss_models.script_path("village")), 1)


def test_a_large_feeder_gives_what_is_chosen_but_not_everything(feeders):
    feeder = dss_opf.read(master := feeders / "8500-Node/Master.dss")
    found = dss_opf.sensitivities(feeder, rows="sx274*", columns="sx2748781a.1.2")
    check(found, Plain(master, "Set MaxIterations=200 MaxControlIter=100"), 0.5)
    with pytest.raises(dss_opf.InputError, match=r"1\.2 GB.*rows=\[\]"):
        dss_opf.sensitivities(feeder)
    assert np.isfinite(dss_opf.sensitivities(feeder, rows=[]).dlosses_dkw).sum() > 8000


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    path = tmp_path_factory.mktemp("odd") / "odd.dss"
    extra = """New Line.spur bus1=end.1 bus2=load.1 phases=1
    New Load.1 bus1=load.1 phases=1 kv=7.2 kw=5
    New Line.cut bus1=end bus2=dead
    Open Line.cut 1"""
    path.write_text(sunny(extra))
    return dss_opf.read(path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rows": "ends"}, "Did you mean 'end'"),
        ({"columns": ["roof"]}, "Did you mean 'pvsystem.roof'"),
        ({"rows": "line.tail"}, "no bus or device"),
        ({"rows": "end.4"}, "1, 2, 3"),
        ({"columns": "end.1.2.3"}, "one or two of its nodes"),
        ({"columns": "end.1.1"}, "no node or pair"),
        ({"columns": [671.1]}, "as text"),
        ({"rows": "dead"}, "no voltage"),
        ({"columns": "dead.1"}, "no voltage"),
        ({"rows": "load", "connection": "delta"}, "two live phases"),
        ({"columns": "load.1"}, "both a device and a node"),
        ({"columns": "storage.*"}, "Nothing matches"),
        ({"connection": "star"}, "auto, wye, delta"),
    ],
)
def test_a_wrong_name_is_explained(odd, options, words):
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.sensitivities(odd, **options)


def test_labels_can_be_given_back(odd):
    whole = dss_opf.sensitivities(odd).dv_dkw
    assert "load.1.0" in whole and "dead.1" not in whole
    again = dss_opf.sensitivities(odd, rows=whole.index[::-1], columns=whole.columns[:2]).dv_dkw
    assert again.to_numpy() == pytest.approx(whole.iloc[::-1, :2].to_numpy())


def test_a_series_has_no_one_state():
    with pytest.raises(dss_opf.InputError, match="hour="):
        dss_opf.sensitivities(dss_opf.series("village", steps=2, control="none"))


def test_a_state_that_opendss_does_not_confirm_has_none(odd):
    misread = replace(odd, opendss_v_pu=1.001 * odd.opendss_v_pu)
    with pytest.raises(dss_opf.InputError, match="does not confirm"):
        dss_opf.sensitivities(misread)
