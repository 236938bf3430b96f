"""Time and memory of a whole solve, beside one plain OpenDSS load and solve of the same script.

Run as `python -m validation.benchmark` on an idle machine. Each study runs in a process of its
own. It exits with 1 if a result is not confirmed or a target is missed.
"""

from __future__ import annotations

import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import opendssdirect

import dss_opf
from validation.feeders import copy_studies, expected
from validation.large_feeder import write_copies
from validation.measure import median_seconds, peak_mb, show

STAGES = ("import", "optimise", "bound", "validate", "write")
MOST_YARDSTICKS, MOST_MB, MOST_GROWTH, MOST_WITH_TAPS = 30, 1500, 15, 10


@dataclass(frozen=True)
class Figures:
    """One study's medians."""

    status: str
    objective_kw: float
    gap: float | None
    nodes: int
    stages: dict[str, float]
    seconds: float
    yardstick_seconds: float
    peak_mb: float

    def cells(self) -> list[str]:
        """The timing table's row, after the study's name."""
        times = [self.stages[stage] for stage in STAGES] + [self.seconds, self.yardstick_seconds]
        ratio = self.seconds / self.yardstick_seconds
        return [*(f"{seconds:.3f}" for seconds in times), f"{ratio:.1f}", f"{self.peak_mb:.0f}"]


def yardstick_seconds(script: Path, runs: int) -> float:
    """One plain OpenDSS load and solve."""
    dss, times = opendssdirect.NewContext(), []
    for _ in range(runs):
        times.append(median_seconds(lambda: dss.Commands([f'Redirect "{script}"', "Solve"]), 1))
        dss.Commands("Clear")
    return statistics.median(times)


def _measure(script: Path, runs: int, options: dict[str, Any]) -> Figures:
    stages: list[dict[str, float]] = []
    facts: list[Any] = []

    def job(feeder: Path | str, **given: Any) -> None:
        with tempfile.TemporaryDirectory() as out:
            result = dss_opf.solve(feeder, **given)
            start = time.perf_counter()
            result.write(out)
            stages.append({**result.seconds, "write": time.perf_counter() - start})
        gap = result.gap_at_positions if result.gap is None else result.gap
        facts[:] = result.status.value, result.objective, gap, len(result.feeder.network.nodes)

    job("village", control="pv")  # Start-up: the libraries load on first use.
    yardstick = yardstick_seconds(script, runs + 2)
    seconds = median_seconds(lambda: job(script, **options), runs)
    medians = {stage: statistics.median(run[stage] for run in stages[1:]) for stage in STAGES}
    return Figures(*facts, medians, seconds, yardstick, peak_mb())


def measure(script: Path, runs: int, **options: Any) -> Figures:
    """A study's figures, from a fresh process."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_measure, script, runs, options).result()


def main() -> int:
    """Print the tables."""
    known = {each.study.removesuffix(".dss"): each for each in expected()}
    with tempfile.TemporaryDirectory() as name:
        folder = copy_studies(Path(name))
        found = {
            study: measure(folder / each.study, 5, control="pv", vmin=each.vmin, vmax=each.vmax)
            for study, each in known.items()
        }
        regulated = folder / "regulated.dss"
        regulated.write_text("Redirect ieee8500_pv.dss\nBatchEdit RegControl..* enabled=yes\n")
        taps = found["ieee8500_pv, taps and capacitors"] = measure(regulated, 3)
        copies = write_copies(folder / "ieee8500_pv.dss", 10, folder / "tenfold.dss")
        tenfold = found["ieee8500_pv × 10"] = measure(copies, 3, control="pv")

    rows = [
        [
            study,
            str(each.nodes),
            each.status,
            f"{each.objective_kw:.4f}",
            f"{known[study].objective_kw:.4f}" if study in known else "",
            "none" if each.gap is None else f"{each.gap:.5%}",
        ]
        for study, each in found.items()
    ]
    show("Answers", ["Study", "Nodes", "Status", "kW", "Best known kW", "Gap"], rows)
    header = ["Study", *map(str.title, STAGES), "Whole", "OpenDSS", "Ratio", "Peak MB"]
    show("Seconds", header, ([study, *each.cells()] for study, each in found.items()))

    one = found["ieee8500_pv"]
    growth = tenfold.seconds / one.seconds, tenfold.peak_mb / one.peak_mb
    print(
        f"\nTen times the feeder: {growth[0]:.1f} times the time, {growth[1]:.1f} times the memory."
    )
    print(f"With taps and capacitors: {taps.seconds / one.seconds:.1f} times the time.")
    holds = [
        *(found[study].status == "optimal" for study in known),
        *(
            abs(found[study].objective_kw / each.objective_kw - 1) < 1e-4
            for study, each in known.items()
        ),
        *(
            f.seconds < MOST_YARDSTICKS * f.yardstick_seconds and f.peak_mb < MOST_MB
            for f in (one, found["ckt5_pv"])
        ),
        tenfold.status == "optimal" and max(growth) <= MOST_GROWTH,
        taps.status == "feasible" and taps.objective_kw < known["ieee8500_pv"].objective_kw,
        taps.seconds <= MOST_WITH_TAPS * one.seconds,
    ]
    return int(not all(holds))


if __name__ == "__main__":
    sys.exit(main())
