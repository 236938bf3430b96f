"""Choose the inverters' operating ranges over a horizon, so that the stored energy still holds."""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.problem.controls import Units
from dss_opf.problem.coupling.energy_window import EnergyWindow
from dss_opf.problem.operating_ranges import IDLE, UNCHOSEN, distances_kva, each_range

# A fixed count, so that the answer does not depend on the clock. The gap can be loose, since the
# program only picks the ranges, and the setpoints are then solved for within them.
MAX_NODES, GOOD_ENOUGH = 200, 0.02
# A range that has broken an instant's limits costs this much there, in shares of the battery's kVA:
# far more than any other range's distance, yet finite, in case no other is possible.
FAILED = 100.0


def choose_over_horizon(
    units: list[Units], kva: ndarray, failures: list[ndarray], energy: EnergyWindow | None
) -> ndarray:
    """(instants, units): the ranges nearest to the setpoints `kva` of a relaxed schedule.

    `failures` are earlier choices, `UNCHOSEN` but at the instants whose limits they broke.
    """
    away = np.array([distances_kva(each, at) for each, at in zip(units, kva, strict=True)])
    choice = np.where(np.isfinite(away).any(axis=1), away.argmin(axis=1), UNCHOSEN)
    if energy is None:
        return choice
    ranges = [each_range(each)[0] for each in units]
    low, high = np.array([[(r.kw_min, r.kw_max) for r in each] for each in ranges]).transpose(
        2, 0, 1, 3
    )
    moves = np.array(
        [[r.clip(at) - at for r in each] for each, at in zip(ranges, kva, strict=True)]
    )
    # What a range's kvar falls short by, whatever its kW.
    short = np.abs(moves.imag)
    # A range that takes the setpoint as far the same way as one that failed would fail too.
    failed = np.zeros(moves.shape, bool)
    for earlier in failures:
        move = np.take_along_axis(moves, earlier[:, None], axis=1)
        strayed = (earlier != UNCHOSEN)[:, None] & (np.abs(move) > 1e-6 * np.abs(kva[:, None]))
        failed |= strayed & ((moves * move.conj()).real >= 0.999 * np.abs(move) ** 2)

    batteries, kw = energy.batteries, kva.real[:, energy.unit]
    floor, ceiling = energy.bounds_kwh(len(kw))
    # A battery gives nothing until it has reached its reserve, and then stays above it.
    stored = np.vstack([energy.start_kwh, energy.stored_kwh(kw)])
    reached = np.maximum.accumulate(stored > batteries.reserve_kwh)
    floor = np.where(reached[1:], np.maximum(floor, batteries.floor_kwh), floor)
    charge, discharge = batteries.slopes(kw)
    for row, unit in enumerate(energy.unit):
        usable, size = np.isfinite(away[:, :, unit]), batteries.kva[row]
        if not usable.any(axis=1).all():
            continue
        holding = batteries.holding_kw[row]
        lows, highs = (np.where(usable, ends[:, :, unit], 0) - holding for ends in (low, high))
        gives = lows + highs > 0
        cost = np.where(usable, short[:, :, unit], 0) / size + FAILED * failed[:, :, unit]
        loss = energy.hours * np.where(gives, discharge[:, row, None], charge[:, row, None])
        found = _nearest_schedule(
            (kw[:, row] - holding) / size,
            np.array([lows, highs]) / size,
            usable & (reached[:-1, row, None] | ~gives),
            cost,
            loss,
            (np.array([floor[:, row], ceiling[:, row]]) - energy.start_kwh[row]) / size,
        )
        choice[:, unit] = (
            np.where(usable[:, IDLE], IDLE, choice[:, unit]) if found is None else found
        )
    return choice


def _nearest_schedule(
    wanted: ndarray, ends: ndarray, usable: ndarray, cost: ndarray, loss: ndarray, gained: ndarray
) -> ndarray | None:
    """One battery's range at each instant, by a mixed-integer program in shares of its kVA.

    Arrays are (instants, ranges). For each there is a flag, a power, and that power's distance
    from the one `wanted`. The energy `gained` after each instant has a least and a most.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    (instants, count), size = usable.shape, usable.size
    eye, every = sparse.eye_array(size), sparse.eye_array(instants)
    low, high, target, lost = (
        sparse.diags_array(part.ravel()) for part in (*ends, wanted.repeat(count), loss)
    )
    summed = sparse.kron(every, np.ones((1, count)))
    rise = every - sparse.eye_array(instants, k=-1) if instants > 1 else every
    rows = sparse.block_array(
        [
            [low, -eye, None, None],
            [-high, eye, None, None],
            [-target, eye, -eye, None],
            [target, -eye, -eye, None],
            [summed, None, None, None],
            [None, summed @ lost, None, rise],
        ]
    )
    upper = np.repeat([0.0, 1.0, 0.0], [4 * size, instants, instants])
    lower = np.where(np.arange(len(upper)) < 4 * size, -np.inf, upper)
    free = np.full(2 * size, np.inf)
    answer = milp(
        np.concatenate([cost.ravel(), np.zeros(size), np.ones(size), np.zeros(instants)]),
        integrality=np.arange(3 * size + instants) < size,
        bounds=Bounds(
            np.concatenate([np.zeros(size), -free, gained[0]]),
            np.concatenate([usable.ravel(), free, gained[1]]),
        ),
        constraints=LinearConstraint(rows, lower, upper),
        options={"node_limit": MAX_NODES, "mip_rel_gap": GOOD_ENOUGH},
    )
    return None if answer.x is None else answer.x[:size].reshape(instants, count).argmax(axis=1)
