"""How a folder of circuits imports: `python -m validation.circuits FOLDER`.

Each script is solved by EPRI's engine and by ours, and imported by dss-opf. The import is
compared with EPRI's solution, or with our engine's where EPRI's has none. The exit code is 1 if
there is a silent difference or a traceback.
"""

from __future__ import annotations

import argparse
import multiprocessing
import pickle
import re
import sys
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import dss_opf
from dss_opf.notes import caveats
from dss_opf.studies.inspection import inspect_feeder
from validation import engines
from validation.engines import NoAnswerError, Solved, Worker
from validation.snapshot_copy import copy_for_snapshot

# Inverter and regulator controls stop anywhere within their own tolerances.
ALIKE_PU = 1e-4
ALIKE, NOTED, REFUSED = "imported alike", "differing, with a note", "refused by name"
SILENT, TRACEBACK, UNSOLVED = "silent differences", "tracebacks", "solved by neither engine"
_MAY_BE_MASTER = re.compile(rb"(?im)^\s*(?:n\w*\s+(?:object\s*=\s*)?\W?circuit\.|comp|red)")


class Outcome(NamedTuple):
    """One of the kinds above, and its cause."""

    kind: str
    detail: str = ""


def judge(script: Path, reference: Solved) -> Outcome:
    """Import a script, and compare it with an engine's solution."""
    try:
        feeder = dss_opf.read(script)
        inspection = inspect_feeder(feeder)
    except dss_opf.InputError as error:
        return Outcome(REFUSED, str(error))
    except Exception:
        return Outcome(TRACEBACK, traceback.format_exc(-2))
    if not inspection.faithful:
        return Outcome(NOTED, f"inspect reports an error of {inspection.max_voltage_error_pu:.1e}")
    apart_pu = engines.difference_pu(*engines.imported_volts(feeder), reference.volts)
    if apart_pu <= ALIKE_PU:
        return Outcome(ALIKE)
    notes = caveats(feeder.notes) or [note for note in feeder.notes if "EPRI" in note]
    return Outcome(NOTED if notes else SILENT, " ".join([f"{apart_pu:.1e} pu.", *notes[:1]]))


def _alone(function: Callable[..., Any], *arguments: Any, timeout_s: float) -> Any:
    """A call in a fresh process, since options outlive `Clear`."""
    worker = Worker("spawn" if sys.platform == "win32" else "forkserver")
    try:
        return worker.call(function, *arguments, timeout_s=timeout_s)
    finally:
        worker.close()


def references(copy: Path, timeout_s: float) -> list[Solved]:
    """What EPRI's engine and ours make of a script."""
    redirect, results = [f'Redirect "{copy}"'], []
    for engine in (engines.in_epri, engines.in_ours):
        try:
            # A script that sets its base frequency late solves on a second run.
            for runs in (1, 2):
                commands = [*redirect * runs, *engines.TIGHT]
                solved = _alone(engine, str(copy.parent), commands, timeout_s=timeout_s)
                if solved.volts or solved.error:
                    break
            results.append(solved)
        except NoAnswerError as error:
            results.append(Solved(error=str(error)))
    return results


def outcome(script: Path, solutions: list[Solved], timeout_s: float) -> Outcome:
    """How a script imports. One that EPRI's engine read only in part is judged by ours first."""
    solved = sorted((s for s in solutions if s.volts), key=lambda s: bool(s.error))
    if not solved:
        return Outcome(UNSOLVED)
    try:
        result: Outcome = _alone(judge, script, solved[0], timeout_s=timeout_s)
    except NoAnswerError as error:
        return Outcome(TRACEBACK, str(error))
    return result


def main() -> int:
    """Print each script that does not import alike, then a Markdown table of the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--timeout", type=float, default=120, help="seconds for each engine")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the engines' solutions")
    parser.add_argument("--only", default="", help="a regular expression for the scripts' paths")
    options = parser.parse_args()
    folder, counts = options.folder.resolve(), Counter[str]()
    if sys.platform != "win32":
        multiprocessing.set_forkserver_preload(["dss_opf.api", "py_dss_interface"])
    with tempfile.TemporaryDirectory() as scratch:
        cache = options.cache or Path(scratch, "solutions")
        for script, copy in copy_for_snapshot(folder, Path(scratch, "copy")).items():
            name = script.relative_to(folder).as_posix()
            if not re.search(options.only, name) or not _MAY_BE_MASTER.search(copy.read_bytes()):
                continue
            kept = cache / f"{name}.pickle"
            if not kept.exists():
                kept.parent.mkdir(parents=True, exist_ok=True)
                kept.write_bytes(pickle.dumps(references(copy, options.timeout)))
            result = outcome(script, pickle.loads(kept.read_bytes()), options.timeout)
            counts[result.kind] += 1
            if result.detail:
                print(f"{result.kind}: {name}: {result.detail}", flush=True)
    print("\n| Scripts | Count |\n|---|--:|")
    print(f"| solved by either engine | {counts.total() - counts[UNSOLVED]} |")
    for kind in (ALIKE, NOTED, REFUSED, SILENT, TRACEBACK):
        print(f"| {kind} | {counts[kind]} |")
    return bool(counts[SILENT] or counts[TRACEBACK])


if __name__ == "__main__":
    sys.exit(main())
