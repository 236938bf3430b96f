"""Whatever becomes of the engine, the caller lives, and leaves no process or folder behind."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import dss_opf
from dss_opf import InputError, size_limits
from dss_opf.opendss.run import process
from dss_opf.opendss.run.process import call
from dss_opf.opendss.run.replay import open_replay
from tests import in_child
from validation import mutations

ROOT = Path(__file__).parents[2]
FEEDER = """\
New Circuit.x basekv=12.47 bus1=s
New Line.a bus1=s bus2=a
New Load.a bus1=a kv=12.47 kw=100
New Generator.mill bus1=a kv=12.47 kw=10
"""


@pytest.mark.parametrize(
    "line",
    [
        "New Recloser.r\nSolve",
        "New InvControl.i mode=drc monbus=[a.1 gone.1]\nNew PVSystem.p bus1=a",
        "New GenDispatcher.d line.a genlist=[mill gone]",
    ],
)
def test_a_crash_names_the_script_and_the_next_script_is_read(write, line):
    with pytest.raises(InputError, match=r"bad\.dss") as caught:
        dss_opf.read(write(FEEDER + line, "bad.dss"))
    assert caught.value.file.endswith("bad.dss")
    assert dss_opf.read(write(FEEDER)).devices.kw.tolist() == [100, 10]


def test_a_crash_in_a_redirected_file_names_its_line(write):
    inner = write(FEEDER + "New Fuse.f monitoredobj=line.a monitoredterm=0\n", "inner.dss")
    with pytest.raises(InputError, match=r"feeder\.dss: .*crashed at .*inner\.dss") as caught:
        dss_opf.read(write("Redirect inner.dss"))
    assert (caught.value.file, caught.value.line) == (str(inner), 5)


def test_a_crash_in_the_middle_of_a_study_is_an_error_too(write):
    with open_replay(dss_opf.read(write(FEEDER))) as replay:
        with pytest.raises(InputError, match=r"feeder\.dss: OpenDSS crashed on this circuit"):
            call(replay, in_child.crash)
        with pytest.raises(InputError, match="crashed"):
            replay.freeze()


def test_a_crash_spares_another_scripts_circuit(write):
    with dss_opf.CoSimulation("village", control="pv", steps=2) as simulation:
        simulation.advance()
        with pytest.raises(InputError):
            dss_opf.read(write(FEEDER + "New Recloser.r\nSolve"))
        assert simulation.advance().validation.passed


def test_a_child_that_was_killed_while_idle_is_replaced(write):
    feeder = dss_opf.read(write(FEEDER))
    with open_replay(feeder) as replay:
        child_id = call(replay, in_child.process_id)
    psutil.Process(child_id).kill()
    assert dss_opf.solve(feeder).validation.passed


def test_a_command_that_never_ends_is_stopped(write):
    with open_replay(dss_opf.read(write(FEEDER))) as replay, pytest.raises(InputError) as caught:
        call(replay, in_child.spin, 0.05)
    assert "does not finish at loop.dss, line 7" in str(caught.value)


def test_a_programming_error_stays_one(write):
    with open_replay(dss_opf.read(write(FEEDER))) as replay:
        with pytest.raises(ZeroDivisionError) as caught:
            call(replay, in_child.divide, 0)
        assert "in divide" in caught.value.__notes__[0]
        assert call(replay, in_child.divide, 4) == 0.25


def test_a_circuit_of_too_many_nodes_is_refused_before_it_is_loaded(write, monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_NODES", 100)
    lines = "".join(f"New Line.l{n} bus1=b{n} bus2=b{n + 1} linecode=c\n" for n in range(50))
    start = "New Circuit.x bus1=b0\nNew Linecode.c nphases={}\n"
    with pytest.raises(InputError, match="has at least 102 nodes"):
        dss_opf.read(write(start.format(2) + lines))
    assert len(dss_opf.read(write(start.format(1) + lines)).network.nodes) == 53


def losses_kw(_):
    return dss_opf.solve("village", control="pv", method="local").objective


def test_threads_have_children_of_their_own():
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(losses_kw, range(4))) == pytest.approx([losses_kw(0)] * 4)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_caller_starts_its_own_child():
    first = dss_opf.read("village").opendss_v_pu
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as pool:
        assert pool.submit(dss_opf.read, "village").result().opendss_v_pu == pytest.approx(first)
    assert dss_opf.read("village").opendss_v_pu == pytest.approx(first)


def test_ctrl_c_stops_a_busy_child(write):
    import _thread

    with pytest.raises(KeyboardInterrupt), open_replay(dss_opf.read(write(FEEDER))) as replay:
        child_id = call(replay, in_child.process_id)
        process.later(replay, in_child.spin)
        threading.Timer(0.01, _thread.interrupt_main).start()
        for _ in range(1000):
            time.sleep(0.01)
    assert not psutil.pid_exists(child_id)


UNGUARDED = """
import os, sys, dss_opf
from dss_opf.opendss.run import process
from dss_opf.opendss.run import replay
from tests import in_child
print("once", flush=True)
try:
    dss_opf.read("bad.dss")
except dss_opf.InputError:
    pass
opening = replay.open_replay(dss_opf.read("village"))
circuit = opening.__enter__()
print(process.call(circuit, in_child.process_id), flush=True)
if sys.argv[1] == "killed":
    process.later(circuit, in_child.spin)
    os._exit(0)
"""


@pytest.mark.parametrize("ending", ["plain", "killed"])
def test_a_program_needs_no_guard_and_leaves_nothing_behind(write, tmp_path, ending):
    write(FEEDER + "New Recloser.r\nSolve", "bad.dss")
    (scratch := tmp_path / "scratch").mkdir()
    run = subprocess.run(
        [sys.executable, write(UNGUARDED, "program.py"), ending],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(ROOT), "TMPDIR": str(scratch), "TEMP": str(scratch)},
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr) == (0, "")
    word, child_id = run.stdout.split()
    assert word == "once"
    assert mutations.has_ended(int(child_id))
    assert not list(scratch.iterdir())


def test_mutated_scripts_end_no_process():
    counts = mutations.run(60, seed=7)
    assert counts["read"] and counts["refused"]
    assert sum(counts.values()) == 60 and not counts["traceback"]
