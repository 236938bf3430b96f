"""Measure the time series: its answers, its agreement with OpenDSS, its speed and its memory.

Run `python -m validation.series_benchmark [PART ...]`; the parts are those in `PARTS`.
"""

from __future__ import annotations

import json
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

import dss_opf
from validation.feeders import copy_studies, public_folder

DAY = {"step": "15min", "control": "pv", "vmin": 0.95, "vmax": 1.06}
# What OpenDSS gives for the best setpoints known.
BEST_DAY_KWH, BEST_STORAGE_COST = 804.0743, 4608.208
# Ten days, at OpenDSS's default tolerance.
PLAIN_STEPS = 960
_MEASURED = """
import json, sys, dss_opf
from validation.measure import peak_mb
dss_opf.series(sys.argv[1], **json.loads(sys.argv[2]))
print(peak_mb())
"""


def report(what: str, figure: str, met: bool) -> bool:
    """Print one figure, and whether it meets its target."""
    print(f"{'met' if met else 'MISSED':7}{what}: {figure}", flush=True)
    return met


def plain(script: Path, *commands: str) -> Any:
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
    """The two studies with known answers."""
    day = dss_opf.series(studies / "ieee123_day.dss", steps=96, **DAY)
    storage = dss_opf.series(
        studies / "ieee37_storage.dss",
        control="storage",
        objective="cost",
        prices=studies / "prices.csv",
    )
    met = True
    for name, result, best, share in (
        ("ieee123_day", day, BEST_DAY_KWH, 1e-4),
        ("ieee37_storage", storage, BEST_STORAGE_COST, 5e-4),
    ):
        figure = f"{result.objective:.4f} against {best}, {result.status}, gap {result.gap:.4%}"
        met &= report(
            name, figure, result.validation.passed and result.objective < best * (1 + share)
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


def speed(studies: Path, scratch: Path, steps: int = 2880) -> bool:
    """A step of ours, with reading the feeder and writing every file, in plain OpenDSS steps."""
    script, met = studies / "ieee123_day.dss", True
    dss_opf.series(script, steps=4, out=scratch / "imports", **DAY)
    dss = plain(script, "Solve", "Set Mode=daily StepSize=15m Number=1")

    theirs_s: list[float] = []

    def between(stage: str, done: int, total: int) -> None:
        if done and done % 96 == 0:
            start = time.perf_counter()
            for _ in range(PLAIN_STEPS):
                dss.Solution.Solve()
            theirs_s.append(time.perf_counter() - start)

    for method, words in (("local", "without the bound"), ("auto", "with the bound")):
        # The plain steps are timed between ours, so that both meet the same load on the machine.
        theirs_s.clear()
        start, out = time.perf_counter(), scratch / method
        result = dss_opf.series(
            script, steps=steps, method=method, out=out, progress=between, **DAY
        )
        ours_s = (time.perf_counter() - start - sum(theirs_s)) / steps
        plain_s = float(np.mean(theirs_s)) / PLAIN_STEPS
        ratio = ours_s / plain_s
        figure = f"{ratio:.0f} plain steps ({1e3 * ours_s:.2f} ms against {1e3 * plain_s:.3f} ms)"
        met &= report(f"A step {words}", figure, result.validation.passed and ratio <= 60)
    return met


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
    peaks = []
    for steps in (730, 8760):
        options = json.dumps(
            {**DAY, "step": "1h", "steps": steps, "out": str(scratch / str(steps))}
        )
        command = [sys.executable, "-c", _MEASURED, str(studies / "ieee123_day.dss"), options]
        peaks.append(float(subprocess.run(command, check=True, capture_output=True).stdout))
    ratio = peaks[1] / peaks[0]
    return report(
        "A year's memory", f"{ratio:.2f} times a month's ({peaks[0]:.0f} MB)", ratio <= 1.5
    )


PARTS: dict[str, Callable[[Path, Path], bool]] = {
    part.__name__: part for part in (answers, agreement, speed, memory, parallel)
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
