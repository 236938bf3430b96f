"""Measure hosting over a period: its figures in plain OpenDSS, and its growth with the steps.

Run `python -m validation.hosting_benchmark [PART ...]`; the parts are those in `PARTS`.
"""

from __future__ import annotations

import itertools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import dss_opf
from tests.plain_period import PlainPeriod
from validation.feeders import copy_studies
from validation.series_benchmark import report

# Three-phase buses, one-phase buses, and both.
BUSES = ("18,47,76", "11,39,85", "65,114,83")
# The feeder reaches 1.082 pu as it stands, so only the last of these holds at every step.
LIMITS = (
    {},
    {"vmax": 1.06},
    {"tolerate": 0.005},
    {"vmax": 1.06, "tolerate": 0.005},
    {"vmax": 1.09},
)
_MEASURED = """
import json, sys, time, psutil, dss_opf, dss_opf.api
from validation.measure import peak_mb
start = time.process_time()
dss_opf.hosting(sys.argv[1], **json.loads(sys.argv[2]))
engine = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())
print(time.process_time() - start + engine, peak_mb())
"""


def envelopes(studies: Path) -> bool:
    """Every corner holds, with any buses idle too, and with 5% more some corner fails."""
    script, met = studies / "ieee123_day.dss", True
    for at, limits, step in itertools.product(BUSES, LIMITS, ("1h", "15min")):
        result = dss_opf.hosting(script, at=at, steps=24, step=step, control="none", **limits)
        period = PlainPeriod(script, result)
        sound = period.sound
        held = tight = sound
        if sound.any():
            held = sound & period.hold_at(period.corners((1, 0, -1)))
            tight = sound & ~period.hold_at(period.corners(), 1.05)
        told = ~sound & result.envelopes.groupby("step").already_broken.any().to_numpy()
        figure = (
            f"of {sound.sum()} steps within the limits, {held.sum()} hold and {tight.sum()} fail "
            f"with 5% more; {told.sum()} of the {(~sound).sum()} others are marked"
        )
        met &= report(f"{at}, {step}, {limits}", figure, ((held & tight) | told).all())
    return met


def growth(studies: Path) -> bool:
    """Ten days take no more than ten times a day's time and memory, with the default controls."""
    found = []
    for steps in (24, 240):
        options = {"at": BUSES[-1], "steps": steps, "step": "1h", "vmax": 1.09}
        with tempfile.TemporaryDirectory() as out:
            given = [studies / "ieee123_day.dss", json.dumps({**options, "out": out})]
            printed = subprocess.check_output([sys.executable, "-c", _MEASURED, *given], text=True)
        found.append([float(word) for word in printed.split()])
    (day_s, day_mb), (ten_s, ten_mb) = found
    figure = f"{day_s:.1f} and {ten_s:.1f} s of CPU, {day_mb:.0f} and {ten_mb:.0f} MB"
    return report("A day and ten days", figure, ten_s <= 10 * day_s and ten_mb <= 10 * day_mb)


PARTS = {"envelopes": envelopes, "growth": growth}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        copied = copy_studies(Path(folder))
        results = [PARTS[name](copied) for name in sys.argv[1:] or PARTS]
    sys.exit(not all(results))
