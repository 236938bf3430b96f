"""Jitter and near-zero impedances widen the tolerances as far as they must, and say so."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dss_opf
from dss_opf import api
from dss_opf.verify.judge import mispredicted
from tests.plain_opendss import TIGHT, Plain, replayed

FAULTS = Path(__file__).parents[1] / "faults"
BARRED = """\
New Circuit.c basekv={kv} pu=1.03 bus1=grid r1={ohms} x1={ohms} r0={ohms} x0={ohms}
New Line.bar bus1=grid bus2=hv r1={bar} x1={bar} r0={bar} x0={bar} c1=0 c0=0 length=1
New Transformer.sub buses=[hv mv] conns=[delta wye] kvs=[{kv} 11] kvas=[9000 9000] xhl=7
New Line.main bus1=mv bus2=end r1=2.5 x1=1 r0=4 x0=3 length=2
New Loadshape.sun npts=4 interval=6 mult=[0.1 1 0.9 0.3]
New Load.town bus1=end kv=11 kw=500 pf=0.95
New PVSystem.farm bus1=end kv=11 kva=2500 pmpp=2500 daily=sun %cutin=0 %cutout=0
Set VoltageBases=[{kv} 11]
CalcVoltageBases
"""


@pytest.mark.parametrize(("kv", "ohms"), [(33, 2), (132, 20)])
@pytest.mark.parametrize("bar", [1e-8, 1e-10, 1e-11])
def test_a_busbar_changes_no_verdict(write, kv, ohms, bar):
    sound = write(BARRED.format(kv=kv, ohms=ohms, bar=1e-5), "sound.dss")
    stiff = write(BARRED.format(kv=kv, ohms=ohms, bar=bar))
    assert api.inspect(stiff).faithful
    result = dss_opf.solve(stiff, method="local")
    assert result.validation.passed
    # The same setpoints, in plain OpenDSS on the circuit that it can solve exactly.
    exact = Plain(sound, *result.script.splitlines()[1:])
    assert np.abs(exact.bus_v_pu("end")).max() == pytest.approx(1.05, abs=1e-5)
    assert dss_opf.series(stiff, method="local").validation.passed
    if result.validation.max_voltage_error_pu > 1e-5:
        assert any("line.bar has next to no impedance" in note for note in result.notes)


def test_a_sound_feeder_keeps_the_tight_tolerances(write):
    feeder = dss_opf.read(write(BARRED.format(kv=33, ohms=2, bar=1e-3)))
    assert not feeder.notes
    error_pu = np.zeros(len(feeder.network.nodes))
    error_pu[-1] = 2e-5
    assert mispredicted(feeder.network, error_pu)
    assert not mispredicted(replace(feeder.network, resolution_pu=3e-5), error_pu)


def test_rounding_excuses_no_real_violation(write):
    stiff = write(BARRED.format(kv=132, ohms=20, bar=1e-10))
    result = dss_opf.solve(stiff, method="local")
    verdict = dss_opf.validate(stiff, result.setpoints, vmax=1.049)
    assert [found.kind for found in verdict.violations] == ["vmax"] * 3


def test_jitter_to_ground_stops_no_command(write):
    pv = "New PVSystem.p bus1=bar1 kv=0.48 conn=delta pmpp=200 kva=250\n"
    path = write((FAULTS / "no_convergence.dss").read_text() + pv)
    result = dss_opf.solve(path, vmax=1.08)
    assert result.validation.passed
    assert any("converges to" in note and "across devices" in note for note in result.notes)
    assert replayed(result).losses_kw == pytest.approx(result.validation.losses_kw, rel=1e-6)
    assert dss_opf.validate(path, result.setpoints, vmax=1.08).passed
    assert dss_opf.series(path, vmax=1.08, steps=3, step="1h").validation.passed
    assert dss_opf.hosting(path, at="yard", vmax=1.08, control="none").summary()["uncontrolled"][
        "min_kw"
    ]


def test_a_collapse_is_still_refused(write):
    overloaded = BARRED.format(kv=33, ohms=2, bar=1e-3) + "Load.town.kw=3e4 vminpu=0 vlowpu=0\n"
    with pytest.raises(AssertionError):
        Plain(write(overloaded), TIGHT)
    with pytest.raises(dss_opf.InputError, match="does not converge"):
        dss_opf.read(write(overloaded))
