"""The separate ranges in which an inverter with a cut-out or var rules can be set.

`Units` holds a convex set around them all. Each range is convex too, and a setpoint must lie
in one: a battery idles, or it charges or discharges, with kvar or at too few kW for any.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

if TYPE_CHECKING:
    from dss_opf.problem.controls import Units

IDLE, UNCHOSEN = 0, -1
# The sign of each range's kW, and whether the var rules allow it any kvar.
_RANGES = ((0, True), (1, True), (-1, True), (1, False), (-1, False))
# A setpoint stays this share inside a threshold, which OpenDSS compares with after rounding.
_MARGIN = 1e-7
# Ends this close differ only by rounding, which must not leave a one-point range empty.
_SAME_KW = 1e-9


def within(units: Units, choice: ndarray, *, sure: bool = True) -> Units:
    """The units, each held to the range that `choice` numbers, unless that is `UNCHOSEN`.

    Between %CutOut and %CutIn it depends on the past whether an inverter runs. Setpoints keep to
    where it is `sure` to, and a proof must cover the rest as well.
    """
    chosen, idle = choice != UNCHOSEN, choice == IDLE
    sign, gives_vars = np.array(_RANGES)[choice].T
    cut_kw = units.on_kw if sure else units.off_kw
    least_kw = np.maximum(cut_kw, units.no_vars_kw * gives_vars) * (1 + _MARGIN * sure)
    most_kw = np.where(gives_vars, np.inf, units.no_vars_kw)
    low = np.where(idle, -units.idle_kw, np.where(sign > 0, least_kw, -most_kw))
    high = np.where(idle, -units.idle_kw, np.where(sign > 0, most_kw, -least_kw))
    no_vars = chosen & np.where(idle, units.var_follows & (units.idle_kw < cut_kw), gives_vars == 0)
    ramped = chosen & ~idle & ~no_vars
    low, high = np.maximum(low, units.kw_min), np.minimum(high, units.kw_max)
    high = np.where(np.abs(high - low) < _SAME_KW, low, high)
    return replace(
        units,
        kw_min=np.where(chosen, low, units.kw_min),
        kw_max=np.where(chosen, high, units.kw_max),
        kvar_min=np.where(no_vars, np.maximum(units.kvar_min, 0), units.kvar_min),
        kvar_max=np.where(no_vars, np.minimum(units.kvar_max, 0), units.kvar_max),
        supply_slope=np.minimum(units.supply_slope, np.where(ramped, units.supply_ramp, np.inf)),
        absorb_slope=np.minimum(units.absorb_slope, np.where(ramped, units.absorb_ramp, np.inf)),
    )


def each_range(units: Units, *, sure: bool = True) -> tuple[list[Units], ndarray]:
    """All the units in each range in turn, and (ranges, units) whether that leaves a setpoint."""
    ranges = [within(units, np.full(len(units), at), sure=sure) for at in range(len(_RANGES))]
    battery, some = units.kind == "storage", units.no_vars_kw > 0
    charges = battery & ~units.full
    has = np.array([battery, np.ones(len(units), bool), charges, some, charges & some])
    return ranges, has & np.array([each.have_room for each in ranges]) & units.banded


def distances_kva(units: Units, kva: ndarray) -> ndarray:
    """(ranges, units): how far each setpoint is from each range; infinite if there is none."""
    ranges, usable = each_range(units)
    nearest = np.array([each.clip(kva) for each in ranges])
    # A share of curtailment is tied to the others', so it is the kvar that must give way.
    away = np.abs(nearest - kva) + 1e6 * units.shares_curtailment * np.abs((nearest - kva).real)
    return np.where(usable, away, np.inf)


def undeliverable(units: Units, kva: ndarray) -> ndarray:
    """Which setpoints lie in none of their unit's ranges."""
    if not units.banded.any():
        return units.banded
    away = distances_kva(units, kva).min(axis=0)
    return np.isfinite(away) & (away > 1e-12 * np.abs(kva))
