"""Judge a state from OpenDSS's own voltages, currents and powers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Network
from dss_opf.network.parts import with_ground
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.replay import Reading
from dss_opf.problem.controls import Units
from dss_opf.problem.limits import LIMIT_KINDS
from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.problem.problem import Problem
from dss_opf.problem.violation import Violation, fault
from dss_opf.verify.screening import POWER_FLOOR_KVA, POWER_TOLERANCE, beyond_reach, unit_rows
from dss_opf.verify.verdict import Validation

# A larger difference between our voltages and OpenDSS's means that one of us misread the feeder:
# both power flows converge far more closely. It is still a tenth of the last digit shown.
PREDICTION_TOLERANCE_PU = 1e-5


def judge(
    problem: Problem,
    setpoints: Setpoints,
    reading: Reading,
    predicted_v_pu: ndarray | None,
    earlier: Sequence[Violation] = (),
) -> Validation:
    """The verdict on setpoints, from what OpenDSS made of them.

    `predicted_v_pu` are our own node voltages, if we have any, and `earlier` the faults of
    rows that OpenDSS could not be given.
    """
    powers = setpoints.powers
    found = [*earlier, *beyond_reach(problem, setpoints)]
    found += [fault("unserved", name, words) for name, words in problem.network.tripped]
    if not reading.converged:
        found.append(fault("convergence", "OpenDSS", "does not converge with these setpoints."))
        return Validation(False, tuple(found), (), *[float("nan")] * 8)
    asked = powers.kw + 1j * powers.kvar
    missed = np.abs(reading.delivered_kva - asked)
    for row in np.flatnonzero(~(missed <= POWER_TOLERANCE * np.abs(asked) + POWER_FLOOR_KVA)):
        given, wanted = reading.delivered_kva[row], asked[row]
        message = (
            f"delivers {given.real:z.4f} kW and {given.imag:z.4f} kvar in OpenDSS, not the "
            f"{wanted.real:z.4f} kW and {wanted.imag:z.4f} kvar asked of it."
        )
        if powers.element[row].startswith(("load.", "generator.")):
            message += " In a script, give it Model=1 Status=fixed and a wide Vminpu and Vmaxpu."
        found.append(fault("delivery", powers.element[row], message, abs(given), abs(wanted)))

    error_pu, tolerance = float("nan"), TOLERANCE
    if predicted_v_pu is not None:
        tolerance = _limit_tolerance(problem.network, reading, predicted_v_pu - reading.v_pu)
        error_pu = float(np.abs(predicted_v_pu - reading.v_pu).max())
        # A device that missed its setpoint explains the difference already.
        if not any(violation.kind == "delivery" for violation in found):
            found += mispredicted(problem.network, predicted_v_pu - reading.v_pu, reading.jitter_pu)
    rows = unit_rows(problem.units, powers)
    delivered = problem.units.kw + 1j * problem.units.kvar
    delivered[rows[rows >= 0]] = reading.delivered_kva[rows >= 0]
    return judge_state(problem, reading, delivered, found, error_pu, tolerance)


def judge_state(
    problem: Problem,
    reading: Reading,
    delivered_kva: ndarray,
    earlier: Sequence[Violation] = (),
    error_pu: float = float("nan"),
    tolerance: float = TOLERANCE,
) -> Validation:
    """The limits and the objective in one state, in which the units deliver `delivered_kva`."""
    limits, units, devices = problem.limits, problem.units, problem.network.devices
    values = limits.values(reading, delivered_kva)
    excess = limits.excess(values)
    broken = np.flatnonzero(~(excess <= tolerance))
    found = [*earlier, *limit_violations(problem, broken[np.argsort(-excess[broken])], values)]
    voltages = values[: len(limits.voltage)]
    unset = devices.kind == "pvsystem"
    unset[units.device] = False
    curtailed_kw = (units.available_kw - delivered_kva.real)[units.kind == "pvsystem"].sum()
    return Validation(
        passed=not found,
        violations=tuple(found),
        overloads=tuple(_overloads(problem.network, reading.amps)),
        objective=problem.objective.value(reading.losses_kw, reading.source_kva, delivered_kva),
        losses_kw=reading.losses_kw,
        curtailed_kw=float(max(curtailed_kw + (devices.kw_max - devices.kw)[unset].sum(), 0)),
        source_kw=reading.source_kva.real,
        source_kvar=reading.source_kva.imag,
        vmin_pu=float(voltages.min()) if len(voltages) else float("nan"),
        vmax_pu=float(voltages.max()) if len(voltages) else float("nan"),
        max_voltage_error_pu=error_pu,
    )


def as_they_stand(problem: Problem, device_kva: ndarray) -> ndarray:
    """What the units count as delivering with no setpoints, from what each one's device does."""
    units = problem.units
    parts = np.where(units.leg > 0, np.bincount(problem.network.legs.device)[units.device], 1)
    return uncurtailed(units, device_kva / parts)


def uncurtailed(units: Units, delivered_kva: ndarray) -> ndarray:
    """What units without a setpoint count as delivering.

    A PV system outside its voltage band gives more or less than it is asked for, which is no
    curtailment. Nor is it shedding when a load follows its voltage.
    """
    kva = np.where(units.kind == "pvsystem", units.kw + 1j * delivered_kva.imag, delivered_kva)
    return np.where(units.kind == "load", units.kw + 1j * units.kvar, kva)


def limit_violations(problem: Problem, rows: ndarray, values: ndarray) -> list[Violation]:
    """Some limits, each with its place and its value."""
    if not len(rows):
        return []
    kinds, bounds, found = problem.limits.kinds, problem.limits.bounds, []
    for row, (name, bus, nodes) in zip(
        rows, problem.limits.places(problem.network, rows), strict=True
    ):
        value, limit, element = float(values[row]), float(bounds[row]), name and f", {name}"
        message = LIMIT_KINDS[kinds[row]].wording.message.format(
            name=name, element=element, bus=bus, nodes=nodes, value=value, limit=limit
        )
        found.append(Violation(kinds[row], name, bus, value, limit, message))
    return found


def mispredicted(network: Network, error_pu: ndarray, jitter_pu: float = 0.0) -> list[Violation]:
    """The worst difference between our node voltages and OpenDSS's, if it is too large."""
    worst_pu, bus = _worst_across(network, error_pu)
    allowed_pu = max(PREDICTION_TOLERANCE_PU, network.resolution_pu, jitter_pu)
    if worst_pu <= allowed_pu:
        return []
    message = (
        f"At bus {bus}, OpenDSS is {worst_pu:.2e} pu from the voltage that these setpoints "
        f"should give; {allowed_pu:.1g} pu is allowed."
    )
    return [Violation("prediction", "", bus, worst_pu, allowed_pu, message)]


def _worst_across(network: Network, error_pu: ndarray) -> tuple[float, str]:
    # Across pairs, since an ungrounded system's voltage to ground is set by rounding.
    error = with_ground(error_pu)
    node_a = np.append(network.bus_pairs.node_a, network.legs.node_a)
    node_b = np.append(network.bus_pairs.node_b, network.legs.node_b)
    across = np.abs(error[node_a] - error[node_b])
    if not len(across):
        return 0.0, ""
    worst = int(np.argmax(across))
    bus = network.buses.name[network.nodes.bus[max(node_a[worst], node_b[worst])]]
    return float(across[worst]), bus


def _limit_tolerance(network: Network, reading: Reading, error_pu: ndarray) -> float:
    """`TOLERANCE`, and as much of OpenDSS's difference from us as its own rounding explains."""
    resolution_pu = max(network.resolution_pu, reading.jitter_pu)
    if resolution_pu <= TOLERANCE:
        return TOLERANCE
    return TOLERANCE + float(np.fmin(_worst_across(network, error_pu)[0], resolution_pu))


def _overloads(network: Network, amps: ndarray) -> list[Violation]:
    branches, found = network.branches, []
    peak = branches.peak_amps(amps)
    over = np.flatnonzero(peak > branches.normal_amps * (1 + 10 * TOLERANCE))
    for row in over[np.argsort(-peak[over] / branches.normal_amps[over])]:
        rating = branches.normal_amps[row]
        message = f"carries {peak[row]:.2f} A, {peak[row] / rating:.1%} of its normal rating."
        found.append(fault("overload", branches.name[row], message, peak[row], rating))
    return found
