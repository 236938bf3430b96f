"""Measure the time series: its answers, its agreement with OpenDSS, its speed and its memory.

Run `python -m validation.series_benchmark [PART ...]`; the parts are those in `PARTS`.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
import pandas as pd

import dss_models
import dss_opf
from validation.feeders import copy_studies, public_folder
from validation.measure import cpu_s_and_mb

DAY = {"step": "15min", "control": "pv", "vmin": 0.95, "vmax": 1.06}
# What OpenDSS gives for the best setpoints known.
BEST_DAY_KWH, BEST_STORAGE_COST, BEST_PEAK_KW = 804.0743, 4608.208, 1900.778
BEST_CONTROLS_KWH, BEST_EIGHT_OPERATIONS_KWH = 677.9894, 692.4618
# Ten days, at OpenDSS's default tolerance.
PLAIN_STEPS = 960


def report(what: str, figure: str, met: bool) -> bool:
    """Print one figure, and whether it meets its target."""
    print(f"{'met' if met else 'MISSED':7}{what}: {figure}", flush=True)
    return met


def plain(script: Path | str, *commands: str) -> Any:
    """A script in an OpenDSS of its own, with none of our code."""
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Commands([f'Redirect "{script}"', *commands])
    return dss


def plain_voltages_pu(script: Path, mode: str, step: str, steps: int) -> pd.DataFrame:
    """OpenDSS's own series, with its controls held where a snapshot leaves them."""
    tight = "Set Mode=snapshot Tolerance=1e-10 MaxIterations=200 MaxControlIter=200"
    dss = plain(script, tight, "Solve")
    # Setting the mode puts switched capacitors back, so their controls go first.
    dss.Commands(
        ["BatchEdit CapControl..* enabled=no", f"Set Mode={mode} Number=1 StepSize={step}"]
    )
    dss.Command("Set ControlMode=off")
    rows = []
    for _ in range(steps):
        dss.Solution.Solve()
        rows.append(dss.Circuit.AllBusMagPu())
    return pd.DataFrame(rows, columns=[name.lower() for name in dss.Circuit.AllNodeNames()])


def difference_pu(result: Any, theirs: pd.DataFrame) -> float:
    """The largest difference between our own voltages and those of `plain_voltages_pu`."""
    nodes = theirs.shape[1]
    first = result.voltages[:nodes]
    ours = result.voltages.v_pu.to_numpy().reshape(-1, nodes)
    return float(np.abs(ours - theirs[first.bus + "." + first.node.astype(str)].to_numpy()).max())


def answers(studies: Path, scratch: Path) -> bool:
    """The studies with known answers, each with the share by which it may miss."""
    prices = {"objective": "cost", "prices": studies / "prices.csv"}
    met = True
    for name, options, best, share in (
        ("ieee123_day", DAY, BEST_DAY_KWH, 1e-4),
        ("ieee37_storage", {"control": "storage", **prices}, BEST_STORAGE_COST, 5e-4),
        ("ieee37_storage", {"control": "storage", "objective": "peak"}, BEST_PEAK_KW, 1e-3),
        ("ieee123_controls_day", {}, BEST_CONTROLS_KWH, 1e-3),
        ("ieee123_controls_day", {"max_tap_operations": 8}, BEST_EIGHT_OPERATIONS_KWH, 0.0),
    ):
        result = dss_opf.series(studies / f"{name}.dss", **options)
        figure = f"{result.objective:.4f} against {best}, {result.status}"
        figure += f", gap {result.gap:.4%}" if result.gap is not None else ""
        met &= report(
            name, figure, result.validation.passed and result.objective <= best * (1 + share)
        )
    return met


def agreement(studies: Path, scratch: Path) -> bool:
    """Our series with no control, against OpenDSS's own."""
    met = True
    for master, step, steps in (
        ("LVTestCase/Master.dss", 60, 1440),
        ("ckt5/Master_ckt5.dss", 3600, 168),
    ):
        script = public_folder() / master
        result = dss_opf.series(
            script, steps=steps, step=f"{step}s", control="none", method="local"
        )
        error_pu = difference_pu(result, plain_voltages_pu(script, "yearly", f"{step}s", steps))
        met &= report(f"{master}, {steps} steps", f"{error_pu:.1e} pu", error_pu <= 1e-6)
    return met


class PlainClock:
    """Times plain OpenDSS steps between ours, so that both meet the same load on the machine."""

    def __init__(self, script: Path | str, step: str) -> None:
        self._dss = plain(script, "Solve", f"Set Mode=daily StepSize={step} Number=1")
        self._theirs_s: list[float] = []
        self._last = self._start = time.perf_counter()

    def __call__(self, *progress: object) -> None:
        if not self._theirs_s or time.perf_counter() - self._last > 1.0:
            start = time.perf_counter()
            for _ in range(PLAIN_STEPS):
                self._dss.Solution.Solve()
            self._last = time.perf_counter()
            self._theirs_s.append(self._last - start)

    def each_of(self, count: int) -> tuple[float, str]:
        """Our time so far, over `count`, in plain steps and in words."""
        ours_s = (time.perf_counter() - self._start - sum(self._theirs_s)) / count
        plain_s = float(np.mean(self._theirs_s)) / PLAIN_STEPS
        ratio = ours_s / plain_s
        words = f"{ratio:.0f} plain steps ({1e3 * ours_s:.2f} ms against {1e3 * plain_s:.3f} ms)"
        return ratio, words


def speed(studies: Path, scratch: Path) -> bool:
    """A step of ours, with reading the feeder and writing every file, in plain OpenDSS steps."""
    day, controls = studies / "ieee123_day.dss", studies / "ieee123_controls_day.dss"
    village, met = dss_models.script_path("village"), True
    dss_opf.series(village, steps=4, out=scratch / "imports")
    for words, script, steps, options, most in (
        ("--control pv, without the bound", day, 2880, {**DAY, "method": "local"}, 60),
        ("--control pv", day, 2880, DAY, 60),
        ("the default controls", controls, 288, {}, 600),
        ("at most 8 tap operations", controls, 288, {"max_tap_operations": 8}, 600),
        ("the default controls and a battery", village, 168, {"step": "1h"}, np.inf),
    ):
        clock = PlainClock(script, "1h" if script is village else "15m")
        with tempfile.TemporaryDirectory(dir=scratch) as out:
            result = dss_opf.series(script, steps=steps, out=out, progress=clock, **options)
            ratio, figure = clock.each_of(steps)
        what = f"A step of {script.stem} with {words}"
        met &= report(what, figure, result.validation.passed and ratio <= most)
    return met


def ten_days(what: str, command: str, script: Path | str, day: int, **options: object) -> bool:
    """Whether ten days take no more than ten times a day's time and memory."""
    (day_s, day_mb), (ten_s, ten_mb) = (
        cpu_s_and_mb(command, script, steps=steps, **options) for steps in (day, 10 * day)
    )
    figure = (
        f"{ten_s / day_s:.1f} times a day's {day_s:.1f} s of CPU, "
        f"and {ten_mb / day_mb:.2f} times its {day_mb:.0f} MB"
    )
    return report(f"Ten days of {what}", figure, ten_s <= 10 * day_s and ten_mb <= 10 * day_mb)


def growth(studies: Path, scratch: Path) -> bool:
    """Time and memory, with the default controls."""
    controls, hourly = studies / "ieee123_controls_day.dss", {"step": "1h"}
    met = [
        ten_days("ieee123_controls_day", "series", controls, 96),
        ten_days("the same with 8 tap operations", "series", controls, 96, max_tap_operations=8),
        ten_days("village", "series", "village", 24, **hourly),
        ten_days("village's peak", "series", "village", 24, objective="peak", **hourly),
    ]
    return all(met)


def _command(studies: Path, out: Path, steps: int, *more: str) -> list[str]:
    flags = [f"--{name}={value}" for name, value in DAY.items()]
    program = [sys.executable, "-c", "from dss_opf.cli.main import main; main()", "series"]
    script = str(studies / "ieee123_day.dss")
    return [*program, script, f"--steps={steps}", *flags, f"--out={out}", "--quiet", *more]


def parallel(studies: Path, scratch: Path, steps: int = 35040) -> bool:
    """A year with one worker, with two, and killed and resumed. These are whole commands."""
    seconds = {}
    for workers in (1, 2):
        start = time.perf_counter()
        out = scratch / f"workers{workers}"
        subprocess.run(_command(studies, out, steps, f"--workers={workers}"), check=True)
        seconds[workers] = time.perf_counter() - start
    gain = seconds[1] / seconds[2]
    met = report("Two workers", f"{gain:.2f} times one ({seconds[1]:.0f} s)", gain >= 1.6)

    command = _command(studies, scratch / "resumed", steps)
    with subprocess.Popen(command) as process:
        time.sleep(seconds[1] / 2)
        process.kill()
    subprocess.run(command, check=True)
    serial = pd.read_csv(scratch / "workers1" / "steps.csv").objective
    for name, words in (("workers2", "Two workers"), ("resumed", "Killed and resumed")):
        other = pd.read_csv(scratch / name / "steps.csv").objective
        share = float(np.abs(other / serial - 1).max(skipna=False))
        met &= report(f"{words}, against serial", f"{share:.1e} at the worst step", share < 1e-6)
    return met


def memory(studies: Path, scratch: Path) -> bool:
    """The peak memory of a year of hourly steps, over that of a month."""
    script, options = studies / "ieee123_day.dss", {**DAY, "step": "1h"}
    peaks = [cpu_s_and_mb("series", script, steps=steps, **options)[1] for steps in (730, 8760)]
    ratio = peaks[1] / peaks[0]
    return report(
        "A year's memory", f"{ratio:.2f} times a month's ({peaks[0]:.0f} MB)", ratio <= 1.5
    )


PARTS: dict[str, Callable[[Path, Path], bool]] = {
    part.__name__: part for part in (answers, agreement, speed, growth, memory, parallel)
}


def main(names: list[str]) -> int:
    """Run the named parts, or all. The exit code is 1 if a target is missed."""
    if unknown := set(names) - PARTS.keys():
        raise SystemExit(f"Unknown part: {', '.join(unknown)}. Use any of: {', '.join(PARTS)}.")
    with tempfile.TemporaryDirectory() as folder:
        studies = copy_studies(Path(folder))
        met = [PARTS[name](studies, Path(folder)) for name in names or PARTS]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
