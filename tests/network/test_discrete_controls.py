"""A tap changer's or a capacitor's matrix at another position is the one that OpenDSS builds."""

import numpy as np
import pytest

import dss_opf
from tests import plain_opendss as plain

FEEDER = """New Circuit.c basekv=12.47 bus1=a
New {}
Set VoltageBases=[12.47 4.16 0.48 0.208]
CalcVoltageBases
"""
TWO = "kvs=[12.47 4.16] kvas=[900 900] xhl=5 %loadloss=1"


def matrix(dss, element):
    dss.Circuit.SetActiveElement(element)
    y = np.array(dss.CktElement.YPrim()).view(complex)
    return y.reshape(round(len(y) ** 0.5), -1).T


@pytest.mark.parametrize(
    "settings",
    [
        f"buses=[a b] {TWO}",
        f"buses=[a b] {TWO} conns=[delta wye] %imag=2 %noloadloss=0.5 taps=[0.975 1.0125]",
        f"buses=[a b] {TWO} conns=[wye delta] wdg=2 mintap=0.95 maxtap=1.1 numtaps=6",
        f"buses=[a b.1.2.3.4] {TWO} wdg=2 rneut=3 xneut=1",
        f"phases=1 buses=[a.1.2 b.1.2] {TWO} conns=[delta delta]",
        f"buses=[a b] {TWO} %imag=2\nNew RegControl.r transformer=t winding=2 tapwinding=1",
        "windings=3 buses=[a b c] conns=[wye wye delta] kvs=[12.47 4.16 0.48] kvas=[900 900 300]",
        "phases=1 windings=3 buses=[a.1 b.1.0 b.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50] %imag=1",
    ],
)
def test_a_tap_at_other_positions(write, settings):
    path = write(FEEDER.format(f"Transformer.t {settings}"))
    tap = dss_opf.read(path).network.discrete["transformer.t"]
    for position in (tap.low, 1, tap.high):
        edit = f"Edit Transformer.t wdg={tap.winding} tap={tap.ratio_at(position)}"
        expected = matrix(plain.solved(path, f"Set ControlMode=off\n{edit}"), "transformer.t")
        assert tap.admittance_siemens(position) == pytest.approx(expected, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("position", [-16, -3, 0, 7, 16])
def test_positions_are_those_of_a_regcontrol(write, position):
    regulator = f"Transformer.t buses=[a b] {TWO}\nNew RegControl.r transformer=t winding=2"
    path = write(FEEDER.format(f"{regulator} tapnum={position}") + "Set ControlMode=off")
    assert dss_opf.read(path).network.discrete["transformer.t"].position == position


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_a_capacitor_at_each_step(write, connection):
    bank = f"Capacitor.c bus1=a kv=12.47 conn={connection} numsteps=3 kvar=[100 200 300]"
    path = write(FEEDER.format(f"{bank} states=[1 0 0]"))
    found = dss_opf.read(path).network.discrete["capacitor.c"]
    assert found.position == 1
    for position, states in enumerate(["0 0 0", "1 0 0", "1 1 0", "1 1 1"]):
        dss = plain.solved(path, f"Edit Capacitor.c states=[{states}]")
        assert found.admittance_siemens(position) == pytest.approx(matrix(dss, "capacitor.c"))
