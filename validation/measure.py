"""What the benchmarks share: timing, peak memory and tables."""

from __future__ import annotations

import statistics
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import psutil


def median_seconds(work: Callable[[], object], runs: int) -> float:
    """The median wall-clock time of some runs."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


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
