"""Judge the batteries' stored energy, from what OpenDSS says they hold and deliver."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.network.storage import Batteries
from dss_opf.verify.screening import fault
from dss_opf.verify.verdict import Violation

# Of a battery's rated energy.
ENERGY_TOLERANCE = 1e-5


def energy_faults(
    batteries: Batteries, before_kwh: ndarray, after_kwh: ndarray, kw: ndarray, hours: float
) -> list[Violation]:
    """Faults of one step, in which the batteries delivered `kw`.

    Past its reserve or its capacity OpenDSS delivers the power all the same and only clamps the
    energy, so it is the balance that shows it.
    """
    expected_kwh = before_kwh + hours * batteries.gain_kw(kw)
    slack_kwh, found = ENERGY_TOLERANCE * batteries.rated_kwh, []
    for row in np.flatnonzero(~(np.abs(after_kwh - expected_kwh) <= slack_kwh)):
        expected, held = expected_kwh[row], after_kwh[row]
        if expected < min(batteries.reserve_kwh[row], held):
            limit, words = batteries.reserve_kwh[row], "below its reserve of"
        elif expected > batteries.rated_kwh[row]:
            limit, words = batteries.rated_kwh[row], "above its capacity of"
        else:
            limit, words = held, "where OpenDSS has"
        message = f"would be left with {expected:.4f} kWh, {words} {limit:.4f} kWh."
        found.append(fault("energy", batteries.name[row], message, expected, limit))
    return found


def end_faults(batteries: Batteries, stored_kwh: ndarray, rule: str) -> list[Violation]:
    """Batteries that do not end as the study's `battery_end` asks."""
    short_kwh = batteries.stored_kwh - stored_kwh
    miss_kwh = {"no-emptier": short_kwh, "same": np.abs(short_kwh), "free": 0 * short_kwh}[rule]
    return [
        fault(
            "end_energy",
            batteries.name[row],
            f"ends with {stored_kwh[row]:.4f} kWh, and began with "
            f"{batteries.stored_kwh[row]:.4f} kWh.",
            stored_kwh[row],
            batteries.stored_kwh[row],
        )
        for row in np.flatnonzero(~(miss_kwh <= ENERGY_TOLERANCE * batteries.rated_kwh))
    ]
