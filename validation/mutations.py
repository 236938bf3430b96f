"""Read seeded mutations of the project's own scripts: none may end a process or leave one behind.

Run as `python -m validation.mutations [COUNT [SEED]]`. It exits with 1 on a traceback, on an error
that does not name the script, or if a process or a temporary folder remains.
"""

from __future__ import annotations

import os
import random
import re
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import psutil

import dss_models
import dss_opf
from dss_opf.opendss.run import process
from validation.measure import show

TESTS = Path(__file__).resolve().parents[1] / "tests"
VALUES = ("0", "-1", "1", "2", "4", "99", "1e9", "1e-12", "x", "yes", "[]", "[0 0]", "a.9", '""')
MARKS = (" ", "\n", "\n~ ", "=", ",", "(", "[", '"', "!", "/*", "@", ".", "-", "0", "é", "\\")
# Elements that the scripts have few of, with `{}` for a line that they do have.
ADDED = (
    "New EnergyMeter.added element={} terminal=1",
    "New Monitor.added element={} terminal=1 mode=1",
    "New Recloser.added monitoredobj={} monitoredterm=1 phasetrip=900",
    "New Relay.added monitoredobj={} monitoredterm=1 switchedterm=1 type=current",
    "New Fuse.added monitoredobj={} monitoredterm=1 ratedcurrent=900",
    "New SwtControl.added switchedobj={} switchedterm=1 state=closed",
    "New Sensor.added element={} terminal=1 kvbase=12 currents=[1 1 1]",
    "New GenDispatcher.added element={} terminal=1 kwlimit=100 genlist=[one]",
    "Open {} term=1 cond=1",
)


def mutated(text: str, draw: random.Random) -> str:
    """A script with one to three slips of the kinds that typing and pasting make."""
    if draw.random() < 0.3 and (names := re.findall(r"(?i)new (line\.\S+)", text)):
        added = draw.choice(ADDED).format(draw.choice(names))
        return text + "\n" + _slip(added, draw) + "\nSolve\n"
    for _ in range(draw.randint(1, 3)):
        text = _slip(text, draw)
    return text


def _slip(text: str, draw: random.Random) -> str:
    pairs = list(re.finditer(r"[\w%]+=(\[[^\]]*\]|\S+)", text))
    kind = draw.choice(("value", "value", "drop", "move", "mark", "line") if pairs else ("mark",))
    if kind == "mark":
        at = draw.randrange(len(text) + 1)
        return text[:at] + draw.choice(MARKS) + text[at + draw.randrange(6) :]
    if kind == "line":
        lines = text.split("\n")
        line = lines.pop(draw.randrange(len(lines)))
        for _ in range(draw.randrange(3)):
            lines.insert(draw.randrange(len(lines) + 1), line)
        return "\n".join(lines)
    pair = draw.choice(pairs)
    if kind == "value":
        return text[: pair.start(1)] + draw.choice(VALUES) + text[pair.end() :]
    rest, _, later = text[pair.end() :].partition("\n")
    return f"{text[: pair.start()]}{rest} {pair[0] * (kind == 'move')}\n{later}"


def run(count: int, seed: int) -> Counter[str]:
    """What became of so many mutations."""
    paths = [*sorted(TESTS.rglob("*.dss")), *map(dss_models.script_path, dss_models.names())]
    texts = [text for path in paths if "Redirect" not in (text := path.read_text("utf-8"))]
    counts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mutated.dss")
        for number in range(count):
            draw = random.Random(f"{seed} {number}")
            path.write_text(mutated(draw.choice(texts), draw), "utf-8")
            counts[outcome := _outcome(path)] += 1
            if outcome == "traceback":
                print(f"Mutation {number}:\n{path.read_text('utf-8')}", file=sys.stderr)
    return counts


def _outcome(path: Path) -> str:
    try:
        dss_opf.read(path)
    except Exception as error:
        if not isinstance(error, dss_opf.InputError) or path.name not in str(error):
            traceback.print_exc()
            return "traceback"
        stopped = re.search("OpenDSS (crashed|does not finish|needs over)", str(error))
        return "engine stopped" if stopped else "refused"
    return "read"


def has_ended(process_id: int) -> bool:
    """Whether a process is gone, given a few seconds."""
    try:
        for _ in range(200):
            if psutil.Process(process_id).status() == psutil.STATUS_ZOMBIE:
                return True
            time.sleep(0.05)
    except psutil.NoSuchProcess:
        return True
    return False


def main(count: int = 5000, seed: int = 0) -> int:
    """Print the counts."""
    with tempfile.TemporaryDirectory() as scratch:
        tempfile.tempdir = scratch
        counts = run(count, seed)
        # One idle child is kept for the next script, and ends with this process.
        extra = max(len(psutil.Process().children(recursive=True)) - 1, 0)
        process.stop()
        left = {
            "processes left": extra + len(psutil.Process().children(recursive=True)),
            "folders left": len(os.listdir(scratch)),
            "traceback": counts.pop("traceback", 0),
        }
        tempfile.tempdir = None
    rows = [[name, f"{number:,}"] for name, number in {**counts, **left}.items()]
    show(f"{count:,} mutations, seed {seed}", ["Outcome", "Count"], rows)
    return int(any(left.values()))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
