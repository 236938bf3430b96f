"""Faults that setpoints show before OpenDSS has run them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.errors import did_you_mean
from dss_opf.network.feeder import Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.problem.controls import Units
from dss_opf.problem.matching import with_class
from dss_opf.problem.problem import Problem
from dss_opf.problem.violation import Violation, fault

# A device may be this share of its power from a setpoint or past a rating: enough for a setpoint
# rounded to six figures, and too little to matter to any device.
POWER_TOLERANCE = 1e-5
# Added to that, since a share of a setpoint of zero allows nothing. Messages show four decimals.
POWER_FLOOR_KVA = 1e-4


def applicable(network: Network, setpoints: Setpoints) -> tuple[ndarray, list[Violation]]:
    """Which rows OpenDSS can be given at all, and what is wrong with the others."""
    found: dict[int, Violation] = {}
    legs = np.bincount(network.legs.device)
    rows = zip(setpoints.element, setpoints.position, setpoints.leg, strict=True)
    for row, (name, position, leg) in enumerate(rows):
        device, control = network.device_row.get(name), network.discrete.get(name)
        if device is None and control is None:
            known = [*network.device_row, *network.discrete]
            hint = did_you_mean(with_class(name, known), known)
            message = f"is no device, tap or capacitor in service on this feeder.{hint}"
            found[row] = fault("unknown_element", name, message)
        elif (control is None) != np.isnan(position):
            wanted = "a position" if control else "kw and kvar"
            found[row] = fault("setpoint", name, f"takes {wanted}, and nothing else.")
        elif control is not None:
            if refusal := control.refusal(position):
                found[row] = fault("position", name, refusal[0], position, refusal[1])
        elif leg or (setpoints.leg > 0).any():
            given = sorted(setpoints.leg[setpoints.element == name])
            if given != [0] and (
                given != [*range(1, legs[device] + 1)] or name.startswith("storage.")
            ):
                message = (
                    f"takes one row, or (a battery apart) one for each leg, 1 to {legs[device]}."
                )
                found[row] = fault("setpoint", name, message)
    return ~np.isin(np.arange(len(setpoints)), list(found)), list(dict.fromkeys(found.values()))


def completed(network: Network, setpoints: Setpoints) -> Setpoints:
    """The setpoints with an empty kw or kvar filled in by what the device does now."""
    rows = np.flatnonzero(np.isnan(setpoints.position))
    device = network.device_rows(setpoints.element[rows])
    count = np.bincount(network.legs.device)[device]
    parts = np.where(setpoints.leg[rows] > 0, count, 1)
    kw, kvar, leg = setpoints.kw.copy(), setpoints.kvar.copy(), setpoints.leg.copy()
    kw[rows] = np.where(np.isnan(kw[rows]), network.devices.kw[device] / parts, kw[rows])
    kvar[rows] = np.where(np.isnan(kvar[rows]), network.devices.kvar[device] / parts, kvar[rows])
    leg[rows] *= count > 1
    return replace(setpoints, kw=kw, kvar=kvar, leg=leg)


def unit_rows(units: Units, powers: Setpoints) -> ndarray:
    """The unit behind each row of power; -1 where the study lets none move."""
    if np.array_equal(units.element, powers.element) and np.array_equal(units.leg, powers.leg):
        return np.arange(len(units))
    row_of = {key: row for row, key in enumerate(zip(units.element, units.leg, strict=True))}
    return np.array(
        [row_of.get(key, -1) for key in zip(powers.element, powers.leg, strict=True)], int
    )


def beyond_reach(problem: Problem, setpoints: Setpoints) -> list[Violation]:
    """Setpoints that a device cannot deliver, or that the study does not allow."""
    powers, positions = setpoints.powers, setpoints.positions
    rows = unit_rows(problem.units, powers)
    free = {name for name in positions if not problem.network.discrete[name].locked}
    excluded = [*powers.element[rows < 0], *(free - set(problem.discrete_elements))]
    found = [
        fault("excluded", name, "has a setpoint, but the study excludes it.") for name in excluded
    ]
    # An element without a row is judged as it stands.
    for variable in problem.integers:
        stands = [positions.get(n, problem.network.discrete[n].position) for n in variable.elements]
        allowed = min(max(stands[0], variable.low), variable.high)
        for name, position in zip(variable.elements, stands, strict=True):
            if position != allowed:
                message = (
                    f"is at position {position}, where the study's range or gang asks {allowed}."
                )
                found.append(fault("position", name, message, position, allowed))

    units, kw, kvar = problem.units, problem.units.kw.copy(), problem.units.kvar.copy()
    kw[rows[rows >= 0]], kvar[rows[rows >= 0]] = powers.kw[rows >= 0], powers.kvar[rows >= 0]
    kva = np.hypot(kw, kvar)
    slack = POWER_TOLERANCE * kva + POWER_FLOOR_KVA
    with np.errstate(invalid="ignore"):
        supply, absorb = units.supply_slope * np.abs(kw), -units.absorb_slope * np.abs(kw)
    checks = (
        ("available_power", "kW", kw, units.kw_max, 1, "more than the {} kW that it has available"),
        ("kw_range", "kW", kw, units.kw_min, -1, "less than its least, {} kW"),
        ("kva_rating", "kVA", kva, units.kva, 1, "past its rating of {} kVA"),
        ("kvar_range", "kvar", kvar, units.kvar_max, 1, "above its limit of {} kvar"),
        ("kvar_range", "kvar", kvar, units.kvar_min, -1, "below its limit of {} kvar"),
        ("power_factor", "kvar", kvar, supply, 1, "above the {} kvar allowed at that kW"),
        ("power_factor", "kvar", kvar, absorb, -1, "below the {} kvar allowed at that kW"),
    )
    for kind, unit, value, limit, sign, words in checks:
        for row in np.flatnonzero(sign * (value - limit) > slack):
            message = f"is asked for {value[row]:.4f} {unit}, {words.format(f'{limit[row]:.4f}')}."
            found.append(fault(kind, units.element[row], message, value[row], limit[row]))

    found += _against_rules(units, kw, kvar, slack)
    sharing = np.flatnonzero(units.shares_curtailment)
    share = kw[sharing] / units.available_kw[sharing]
    if len(share) and np.ptp(share) > POWER_TOLERANCE:
        message = f"gives {share.min():.2%} of its available power and another {share.max():.2%}."
        name = units.element[sharing[share.argmin()]]
        found.append(fault("fair_curtailment", name, message, share.min(), share.max()))
    return found


def _against_rules(units: Units, kw: ndarray, kvar: ndarray, slack: ndarray) -> list[Violation]:
    """Setpoints that an inverter's cut-out or var rules forbid, whatever a script does to those."""
    if not units.has_rules.any():
        return []
    battery, size_kw = units.kind == "storage", np.abs(kw)
    idle = battery & (np.abs(kw + units.idle_kw) <= slack)
    found = []
    for row in np.flatnonzero(~idle & (size_kw < units.off_kw - slack)):
        message = (
            f"is asked for {kw[row]:.4f} kW, but its inverter cuts out below "
            f"{units.off_kw[row]:.4f} kW. Idle, it gives {0 - units.idle_kw[row]:.4f} kW."
        )
        found.append(fault("kw_range", units.element[row], message, kw[row], units.off_kw[row]))
    with np.errstate(invalid="ignore"):
        ramp = np.where(kvar > 0, units.supply_ramp, units.absorb_ramp) * size_kw
    most = np.where(battery & ~idle, ramp, np.inf)
    off = units.var_follows & (units.idle_kw < units.off_kw)
    most[np.where(idle, off, size_kw < units.no_vars_kw - slack)] = 0
    for row in np.flatnonzero(np.abs(kvar) > most + slack):
        rule = "VarFollowInverter" if idle[row] else "%PminkvarMax" if most[row] else "%PminNoVars"
        message = (
            f"is asked for {kvar[row]:.4f} kvar, but at {kw[row]:.4f} kW its {rule} allows "
            f"{most[row]:.4f} kvar."
        )
        found.append(fault("kvar_range", units.element[row], message, kvar[row], most[row]))
    return found
