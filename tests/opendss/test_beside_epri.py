"""What EPRI's engine saves imports alike, and what we export replays in it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dss_models
import dss_opf
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.commands import Commands
from dss_opf.opendss.run.engine import open_circuit
from dss_opf.opendss.script.prepared import prepare
from dss_opf.studies.inspection import inspect_feeder
from tests.plain_opendss import TIGHT, Plain
from tests.small import regulated, sunny
from validation import engines
from validation.feeders import CASES
from validation.snapshot_copy import copy_for_snapshot

MODELS = Path(dss_models.__file__).parent
# Save Circuit leaves out the `Open` commands, which switches.dss has.
OURS = [*sorted(MODELS.glob("*/*.dss")), *sorted(set(CASES.iterdir()) - {CASES / "switches.dss"})]
BATTERY = "New Storage.cell bus1=end.1 phases=1 kv=7.2 kwrated=90 kva=99 kwhrated=200 %stored=50"


def assert_saved_alike(script, in_epri, folder):
    theirs = in_epri(script, [*engines.TIGHT, f'Save Circuit dir="{folder}"'])
    (master,) = (path for path in folder.iterdir() if path.name.lower() == "master.dss")
    # It leaves out the base frequency.
    if "defaultbasefrequency=50" in script.read_text("utf-8").lower():
        master.write_text(master.read_text().replace("Clear", "Clear\nSet DefaultBaseFrequency=50"))
    saved = engines.imported_volts(dss_opf.read(master))
    assert engines.difference_pu(*saved, theirs.volts) < 1e-6


@pytest.mark.parametrize("script", OURS, ids=lambda path: path.stem)
def test_our_circuits_as_epris_engine_saves_them(in_epri, tmp_path, script):
    assert_saved_alike(script, in_epri, tmp_path / "saved")


@pytest.mark.parametrize("master", ["13Bus/IEEE13Nodeckt.dss", "123Bus/IEEE123Master.dss"])
def test_public_feeders_as_epris_engine_saves_them(in_epri, feeders, tmp_path, master):
    script = feeders / master
    copy = copy_for_snapshot(script.parent, tmp_path / "copy")[script]
    shutil.copyfile(feeders / "IEEELineCodes.DSS", tmp_path / "ieeelinecodes.dss")
    assert_saved_alike(copy, in_epri, tmp_path / "saved")


def assert_same_voltages(table, feeder, solved):
    base_v = engines.imported_volts(feeder)[1]
    nodes = [f"{bus}.{node}" for bus, node in zip(table.bus, table.node, strict=True)]
    theirs = [abs(solved.volts[node]) / base_v[node] for node in nodes]
    assert theirs == pytest.approx(table.v_pu.tolist(), abs=1e-6)


@pytest.mark.parametrize(
    ("script", "control"),
    [
        (regulated(), "taps,capacitors"),
        (sunny(BATTERY), "pv,storage"),
        (sunny("New SwtControl.s line.tail 1 state=[closed, closed, closed, ] lock=yes"), "pv"),
    ],
    ids=["positions", "powers", "switch"],
)
def test_setpoints_replay_in_epris_engine(in_epri, write, tmp_path, script, control):
    feeder = dss_opf.read(path := write(script))
    result = dss_opf.solve(feeder, control=control, vmin=0.9, vmax=1.1)
    result.write(tmp_path / "out")
    solved = in_epri(path, [f'Redirect "{tmp_path / "out" / "setpoints.dss"}"', "Solve"])
    assert_same_voltages(result.voltages, feeder, solved)
    assert solved.losses_kw == pytest.approx(result.validation.losses_kw, rel=1e-5)


def test_an_idle_battery_draws_its_loss_in_epris_engine(in_epri, write):
    path = write(sunny(f"{BATTERY} %idlingkw=10 %pminnovars=10 state=discharging"))
    with open_circuit(prepare(path)) as circuit:
        network = dss_opf.read(path).network
        setpoints = Setpoints.of(
            np.array(["storage.cell"], object), np.zeros(1, int), np.array([-9 + 0j]), {}
        )
        commands = Commands(circuit.dss, network, setpoints)
        lines = [*commands.preparation, *commands.values(setpoints)]
    # A tenth of its 90 kW.
    load = "New Load.loss bus1=end.1 phases=1 kv=7.2 kw=9 kvar=0 vminpu=0.5 vmaxpu=1.5"
    expected = Plain(path, "Disable Storage.cell", load, TIGHT).losses_kw
    assert in_epri(path, [*lines, *engines.TIGHT]).losses_kw == pytest.approx(expected, rel=1e-6)


def test_a_series_replays_in_epris_engine_step_by_step(in_epri, write, tmp_path):
    shape = "New Loadshape.day npts=3 interval=1 mult=[0.3 1.4 0.8]\nEdit Load.farm daily=day"
    feeder = dss_opf.read(path := write(sunny(f"{BATTERY}\n{shape}")))
    result = dss_opf.series(
        feeder, control="pv,storage", steps=3, step="1h", vmin=0.9, vmax=1.1, out=tmp_path / "out"
    )
    parts = (tmp_path / "out" / "setpoints.dss").read_text("utf-8").split("\n! Step ")
    assert len(parts) == 4
    for step in (1, 2, 3):
        so_far = write("\n! Step ".join(parts[: step + 1]) + "\n", "so_far.dss")
        solved = in_epri(path, [f'Redirect "{so_far}"'])
        assert_same_voltages(result.voltages[result.voltages.step == step], feeder, solved)


@pytest.mark.parametrize(
    ("master", "losses_kw"),
    [("SmartDS/Master.dss", 308.00), ("9500-Node/Master-unbal-initial-config.dss", 438.57)],
)
def test_large_feeders_with_old_spellings_import_unchanged(feeders, master, losses_kw):
    if not (feeders / master).exists():
        pytest.skip(f"the folder of public feeders lacks {master}")
    inspection = inspect_feeder(dss_opf.read(feeders / master))
    assert inspection.faithful
    assert inspection.losses_kw == pytest.approx(losses_kw, abs=0.01)
