"""Files, resuming, and Dask on the loopback address."""

import errno
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import pandas as pd
import pytest

import dss_opf
from dss_opf.cli.main import main
from dss_opf.studies.series import job

BATTERY = "New Storage.s bus1=b kv=11 kwrated=300 kva=320 kwhrated=600 %stored=50"
# A feeder that remembers: a battery on its own shape, and an inverter with hysteresis.
MEMORY = f"""New LoadShape.d npts=5 interval=1 mult=[.3 .3 -.2 .4 -.3]
{BATTERY} dispmode=follow daily=d
Edit PVSystem.field %cutin=60 %cutout=10"""
REGULATOR = """
Edit Line.first bus1=held
New Transformer.reg phases=3 windings=2 buses=[source held] kvs=[11 11] kvas=[5000 5000] xhl=0.2
New RegControl.reg transformer=reg winding=2 vreg=111 band=3 ptratio=57.735 bus=b
"""


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(job, "BLOCK_STEPS", 4)
    monkeypatch.setattr(job, "BLOCK_STEPS_WITH_POSITIONS", 4)


def interrupt_after(steps):
    def progress(stage, done, total):
        if stage == "steps" and done >= steps:
            raise KeyboardInterrupt

    return progress


def assert_same(first, second):
    assert first.validation.passed and second.validation.passed
    assert first.steps.objective.tolist() == pytest.approx(
        second.steps.objective.tolist(), rel=1e-6
    )
    today = [each.steps.filter(like="today_") for each in (first, second)]
    pd.testing.assert_frame_equal(*today, rtol=1e-7, atol=1e-6)
    pd.testing.assert_frame_equal(first.setpoints, second.setpoints, atol=0.1, rtol=0)
    pd.testing.assert_frame_equal(first.voltages, second.voltages, atol=1e-3, rtol=0)


def test_the_command_writes_what_the_function_returns(small, tmp_path, capsys):
    script, out = small(BATTERY + REGULATOR), tmp_path / "out"
    with pytest.raises(SystemExit) as stopped:
        main(["series", str(script), "--steps", "3", "--step", "2h", "--out", str(out), "--json"])
    summary, result = (
        json.loads(capsys.readouterr().out),
        dss_opf.series(script, steps=3, step="2h"),
    )
    assert stopped.value.code == 0 and summary == json.loads((out / "summary.json").read_text())
    assert summary["objective"] == pytest.approx(2 * pd.read_csv(out / "steps.csv").objective.sum())
    copy = result.write(tmp_path / "copy")
    for folder in (out, copy):
        setpoints = pd.read_csv(folder / "setpoints.csv")
        assert list(setpoints) == ["step", "element", "kw", "kvar", "position", "leg"]
        assert setpoints.step.tolist() == [1] * 3 + [2] * 3 + [3] * 3
        assert (
            setpoints.kw.isna().tolist()
            == setpoints.kvar.isna().tolist()
            == [False, False, True] * 3
        )
        pd.testing.assert_frame_equal(pd.read_parquet(folder / "voltages.parquet"), result.voltages)
        losses_kw = pd.read_parquet(folder / "branches.parquet").groupby("step").losses_kw.sum()
        assert losses_kw.tolist() == pytest.approx(result.steps.losses_kw.tolist())


def test_a_failed_step_gives_exit_code_one(small):
    with pytest.raises(SystemExit) as stopped:
        main(["series", str(small()), "--control", "none", "--vmax", "1.03", "--quiet"])
    assert stopped.value.code == 1


@pytest.mark.parametrize(
    ("more", "options", "kept"),
    [
        (MEMORY, {"control": "pv"}, 6),
        (REGULATOR, {}, 6),
        (BATTERY, {"horizon": 4}, 4),
        (REGULATOR, {"control": "taps", "max_tap_operations": 9, "horizon": 4, "advance": 4}, 4),
        (REGULATOR, {"control": "pv", "local_controls": "live"}, 6),
    ],
    ids=["memory", "taps", "rolling battery", "limited operations", "live"],
)
def test_an_interrupted_run_resumes_to_the_same_result(
    small, tmp_path, short_blocks, more, options, kept
):
    feeder, options = dss_opf.read(small(more)), {"steps": 9, "method": "local", **options}
    with pytest.raises(KeyboardInterrupt):
        dss_opf.series(feeder, out=tmp_path / "out", progress=interrupt_after(6), **options)
    resumed = dss_opf.series(feeder, out=tmp_path / "out", **options)
    assert f"{kept} of 9 steps were kept from an earlier run." in resumed.notes
    assert_same(resumed, dss_opf.series(feeder, **options))


def test_an_unfinished_run_refuses_other_input_and_a_finished_one_is_replaced(small, tmp_path):
    out, script = tmp_path / "out", small()
    with pytest.raises(KeyboardInterrupt):
        dss_opf.series(script, out=out, progress=interrupt_after(2))
    for feeder, options, changed in (
        (script, {"vmax": 1.04}, "vmax"),
        (script, {"prices": pd.Series([1.0] * 6)}, "prices"),
        (small("Edit Load.town kw=901", "other.dss"), {}, "feeder"),
    ):
        with pytest.raises(dss_opf.InputError, match=f"changed since: {changed}.*--restart"):
            dss_opf.series(feeder, out=out, **options)
    first = dss_opf.series(script, out=out, vmax=1.04, restart=True)
    assert len(dss_opf.series(script, out=out, steps=2).steps) == 2
    assert pd.read_parquet(out / "voltages.parquet").step.max() == 2
    with pytest.raises(dss_opf.InputError, match="changed or removed"):
        len(first.voltages)


def test_a_full_disk_or_a_lost_file_costs_only_its_own_part(
    small, tmp_path, short_blocks, monkeypatch
):
    out, script, calls = tmp_path / "out", small(), iter(range(17))

    def fsync(descriptor):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(dss_opf.InputError, match="disk is full"):
        patch.setattr(os, "fsync", fsync)
        dss_opf.series(script, steps=14, out=out)
    min((out / "voltages.parquet").iterdir()).unlink()
    resumed = dss_opf.series(script, steps=14, out=out)
    assert "4 of 14 steps were kept from an earlier run." in resumed.notes
    assert_same(resumed, dss_opf.series(script, steps=14))


def test_a_killed_process_resumes(small, tmp_path):
    out, script = tmp_path / "out", small(MEMORY)
    code = (
        "import os, sys, dss_opf\n"
        "dss_opf.series(sys.argv[1], steps=200, control='pv', out=sys.argv[2],"
        " progress=lambda stage, done, total: done == 150 and os._exit(9))"
    )
    assert subprocess.run([sys.executable, "-c", code, script, out], timeout=120).returncode == 9
    resumed = dss_opf.series(script, steps=200, control="pv", out=out)
    assert any("were kept" in note for note in resumed.notes)
    assert_same(resumed, dss_opf.series(script, steps=200, control="pv"))


def test_steps_that_depend_on_each_other_stay_in_one_process(small):
    result = dss_opf.series(small(BATTERY), horizon=3, workers=2)
    assert any("ran in one process" in note for note in result.notes)


def test_a_local_cluster_listens_on_loopback_only_and_agrees(small):
    pytest.importorskip("distributed")
    import psutil

    feeder, addresses = dss_opf.read(small(BATTERY + REGULATOR)), set()
    options = {"steps": 12, "horizon": 3, "advance": 3, "battery_end": "same"}
    options["control"] = "pv,storage"

    def progress(stage, done, total):
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            listening = (c for c in process.net_connections() if c.status == psutil.CONN_LISTEN)
            addresses.update(connection.laddr.ip for connection in listening)

    parallel = dss_opf.series(feeder, workers=2, progress=progress, **options)
    assert addresses == {"127.0.0.1"}
    assert_same(parallel, dss_opf.series(feeder, **options))


def test_local_workers_start_no_further_process_and_write_nothing_here(small, monkeypatch):
    pytest.importorskip("distributed")
    import psutil

    script, grandchildren = small(), []
    monkeypatch.chdir(script.parent)
    before = set(script.parent.iterdir())

    def progress(stage, done, total):
        for child in psutil.Process().children():
            grandchildren.extend(child.children())

    result = dss_opf.series(script.name, steps=200, workers=2, progress=progress)
    assert result.validation.passed and not any("one process" in note for note in result.notes)
    assert not grandchildren and set(script.parent.iterdir()) == before


def test_a_scheduler_finishes_the_run_when_a_worker_is_killed(small, tmp_path, short_blocks):
    distributed = pytest.importorskip("distributed")
    script, found = small(MEMORY), tmp_path / "scheduler.json"
    feeder = dss_opf.read(script)
    script.unlink()  # The workers get all that they need from us.
    with ExitStack() as stack:

        def start(*words):
            shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", "dask", *words, *shared, "--scheduler-file", found]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        alone = ["--no-nanny", "--nthreads", "1", "--local-directory", tmp_path]
        workers = [start("worker", *alone) for _ in range(2)]
        deadline = time.monotonic() + 120
        while not found.exists() and time.monotonic() < deadline:
            time.sleep(0.1)
        assert found.exists()
        with distributed.Client(scheduler_file=str(found), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        result = dss_opf.series(
            feeder,
            steps=80,
            control="pv",
            scheduler=address,
            progress=lambda stage, done, total: done >= 20 and workers[0].kill(),
        )
        assert workers[0].wait(10) != 0 and workers[1].poll() is None
    assert_same(result, dss_opf.series(feeder, steps=80, control="pv"))


def test_a_scheduler_that_does_not_answer_is_bad_input(small, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("dss_opf.studies.series.cluster.CONNECT_S", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(dss_opf.InputError, match="No Dask scheduler answers"):
            dss_opf.series(small(), scheduler=address)
