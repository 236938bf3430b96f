"""dss-opf beside two things that a user might pick instead: distopf, and SLSQP driving OpenDSS.

Run as `python -m validation.alternatives` on an idle machine. It installs distopf into a
temporary environment of its own. OpenDSS judges every tool's setpoints alike.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
import venv
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import dss_opf
from dss_opf.opendss.run.replay import open_replay
from dss_opf.problem.problem import build_problem
from dss_opf.problem.study import Study
from validation.feeders import Expected, copy_studies, expected
from validation.measure import median_seconds, show

DISTOPF = "distopf==1.0.2"
SMALL_STUDIES = 5
TIME_LIMIT_S = 300


def verdict(script: Path, known: Expected, setpoints: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """What OpenDSS says of some setpoints, and its voltages."""
    found = dss_opf.validate(script, setpoints, vmin=known.vmin, vmax=known.vmax)
    kinds = ", ".join(sorted({violation.kind for violation in found.violations}))
    return f"{found.objective:.4f}" + ("" if found.passed else f", fails ({kinds})"), found.voltages


def ours(script: Path, known: Expected) -> list[str]:
    """Import, optimise, bound and validate."""
    options = {"control": "pv", "vmin": known.vmin, "vmax": known.vmax}
    result = dss_opf.solve(script, **options)
    seconds = median_seconds(lambda: dss_opf.solve(script, **options), 3)
    return [
        f"{seconds:.2f}",
        f"{result.validation.max_voltage_error_pu:.0e}",
        f"{result.objective:.4f}",
    ]


def distopf(python: Path, script: Path, known: Expected) -> list[str]:
    """Import and optimise, and how far its predicted voltages are from OpenDSS's."""
    # distopf cannot import a disabled RegControl, so it gets the same taps held another way.
    held = script.with_name(f"held_{script.name}")
    held.write_text(
        f"Redirect {script.name}\nBatchEdit RegControl..* enabled=yes\nSet ControlMode=off\n"
    )
    job = [
        python,
        Path(__file__).with_name("distopf_job.py"),
        held,
        str(known.vmin),
        str(known.vmax),
    ]
    try:
        run = subprocess.run(job, capture_output=True, text=True, timeout=TIME_LIMIT_S, check=True)
    except subprocess.TimeoutExpired:
        return [f"over {TIME_LIMIT_S}", "", ""]
    outcome = json.loads(run.stdout.splitlines()[-1])
    if "error" in outcome:
        return ["", "", outcome["error"]]
    words, voltages = verdict(
        script, known, pd.DataFrame(outcome["kvar"].items(), columns=["element", "kvar"])
    )
    both = pd.DataFrame(outcome["v_pu"], columns=["bus", "node", "theirs"]).merge(voltages)
    return [
        f"{outcome['seconds']:.2f}",
        f"{(both.theirs - both.opendss_v_pu).abs().max():.0e}",
        words,
    ]


def slsqp(script: Path, known: Expected) -> list[str]:
    """SciPy's SLSQP with finite differences, each one an OpenDSS solve."""
    feeder = dss_opf.read(script)
    problem = build_problem(feeder.network, Study(control="pv", vmin=known.vmin, vmax=known.vmax))
    units, start = problem.units, time.perf_counter()
    size = np.repeat(units.kva, 2)
    with open_replay(feeder) as replay:
        replay.freeze()
        # The circles are SLSQP's to hold: if OpenDSS clipped, the differences would have kinks.
        replay.send(["BatchEdit PVSystem..* %CutIn=0 %CutOut=0 kVA=1e6"])

        @lru_cache(maxsize=4 * len(size))
        def run(x: bytes) -> tuple[float, np.ndarray]:
            kva = (np.frombuffer(x) * size).view(complex)
            reading = replay.run(problem.setpoints(kva, {}))
            room = -100 * problem.limits.excess(problem.limits.values(reading))
            cost = problem.objective.value(reading.losses_kw, reading.source_kva, kva)
            return cost / units.kva.mean(), np.append(room, 1 - np.abs(kva / units.kva) ** 2)

        found = minimize(
            lambda x: run(x.tobytes())[0],
            problem.start_kva.view(float) / size,
            method="SLSQP",
            bounds=list(zip(units.low / size, units.high / size, strict=True)),
            constraints={"type": "ineq", "fun": lambda x: run(x.tobytes())[1]},
            options={"eps": 1e-4, "ftol": 1e-7, "maxiter": 300},
        )
    seconds, kva = time.perf_counter() - start, units.clip((found.x * size).view(complex))
    return [f"{seconds:.2f}", verdict(script, known, problem.setpoints(kva, {}).to_frame())[0]]


def main() -> None:
    """Print the table."""
    with tempfile.TemporaryDirectory() as name:
        folder = copy_studies(Path(name))
        venv.create(folder / "distopf", with_pip=True)
        python = folder / "distopf" / ("Scripts" if sys.platform == "win32" else "bin") / "python"
        subprocess.run([python, "-m", "pip", "install", "--quiet", DISTOPF], check=True)
        rows = (
            [
                known.study.removesuffix(".dss"),
                *ours(folder / known.study, known),
                *distopf(python, folder / known.study, known),
                *(slsqp(folder / known.study, known) if number < SMALL_STUDIES else ["", ""]),
            ]
            for number, known in enumerate(expected())
        )
        tools = ["dss-opf s", "error pu", "kW", "distopf s", "error pu", "kW", "SLSQP s", "kW"]
        show(
            "Seconds, voltage error against OpenDSS, and the objective in OpenDSS",
            ["Study", *tools],
            rows,
        )


if __name__ == "__main__":
    main()
