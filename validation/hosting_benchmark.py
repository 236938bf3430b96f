"""Measure hosting: its envelopes in plain OpenDSS, its growth with the steps, and its speed.

Run `python -m validation.hosting_benchmark [PART ...]`; the parts are those in `PARTS`.
"""

from __future__ import annotations

import itertools
import sys
import tempfile
from pathlib import Path

import dss_opf
from tests.plain_period import PlainPeriod
from validation.feeders import copy_studies, public_folder
from validation.series_benchmark import PlainClock, report, ten_days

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
    script = studies / "ieee123_day.dss"
    return ten_days("three buses", "hosting", script, 24, at=BUSES[-1], step="1h", vmax=1.09)


def instant(studies: Path) -> bool:
    """Every bus of IEEE 123 with the default controls, in plain OpenDSS steps of its day."""
    script = public_folder() / "123Bus/IEEE123Master.dss"
    dss_opf.hosting(script, at="1")
    clock = PlainClock(studies / "ieee123_controls_day.dss", "15m")
    capacity = dss_opf.hosting(script, progress=clock).capacity
    figure = clock.each_of(len(capacity))[1]
    return report("A bus of IEEE 123", figure, (capacity.controlled_kw >= capacity.kw).all())


PARTS = {"envelopes": envelopes, "growth": growth, "instant": instant}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        copied = copy_studies(Path(folder))
        results = [PARTS[name](copied) for name in sys.argv[1:] or PARTS]
    sys.exit(not all(results))
