"""What the benchmarks share: timing, peak memory and tables."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import psutil

_MEASURED = """
import json, sys, time, psutil, dss_opf.api
from validation.measure import peak_mb
start = time.process_time()
getattr(dss_opf.api, sys.argv[1])(sys.argv[2], **json.loads(sys.argv[3]))
engine = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())
print(time.process_time() - start + engine, peak_mb())
"""


def median_seconds(work: Callable[[], object], runs: int) -> float:
    """The median wall-clock time of some runs."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def cpu_s_and_mb(command: str, script: Path | str, **options: object) -> tuple[float, float]:
    """A study with an output folder, in a process of its own: its CPU time and its peak memory."""
    with tempfile.TemporaryDirectory() as out:
        given = [command, str(script), json.dumps({**options, "out": out})]
        printed = subprocess.check_output([sys.executable, "-c", _MEASURED, *given], text=True)
    seconds, megabytes = map(float, printed.split())
    return seconds, megabytes


def peak_mb() -> float:
    """The most memory that this process has held, and that its children, the engine's, have."""
    ours = psutil.Process()
    return sum(map(_peak_mb, [ours, *ours.children(recursive=True)]))


def _peak_mb(process: psutil.Process) -> float:
    if sys.platform == "linux":
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024e-6
    # Only Windows tells another process's peak. Elsewhere this is what it holds now.
    memory = process.memory_info()
    return float(getattr(memory, "peak_wset", memory.rss)) / 1e6


def show(title: str, header: list[str], rows: Iterable[list[str]]) -> None:
    """Print a Markdown table."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)
