"""The solver's rows for the energy in batteries, over the steps of one plan.

A battery's gain of energy is the lesser of two lines, for charging and for discharging, which keeps
its floor exact and convex. Its ceiling is first held on that same account, which would let it throw
energy away. If a schedule does, the ceiling moves to a second account that follows one line at each
step, and so can only overstate what is stored.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.storage import MARGIN, Batteries
from dss_opf.problem.coupling.base import LinearRows, Window
from dss_opf.problem.objectives import lost_kw

# OpenDSS lifts a battery to its reserve if it loses anything below it, even by rounding. So it
# charges by at least this share of its kVA there, and may end this share of its size fuller.
TRICKLE, TRICKLED = 1e-8, 5e-6
# An efficiency curve changes a slope by a tenth or so, so each of these gains a digit at least.
NEWTON_STEPS = 8


@dataclass(eq=False)
class EnergyWindow(Window):
    """Arrays are (steps, batteries)."""

    batteries: Batteries
    unit: ndarray  # each battery's row among the units
    hours: float  # that each step lasts
    start_kwh: ndarray
    end: str  # the study's `battery_end`
    # The step from which each battery that starts below its reserve has reached it.
    replenished: ndarray | float = np.inf
    counts_losses: bool = False  # whether what the batteries lose is its cost
    # Where the second account follows the line for charging, once there is such an account.
    _charging: ndarray | None = field(default=None, init=False)
    _restarted: bool = field(default=False, init=False)

    def bounds_kwh(self, steps: int) -> tuple[ndarray, ndarray]:
        """The least and the most that each battery may hold after each step."""
        batteries, reached = self.batteries, np.arange(steps)[:, None] >= self.replenished
        floor = np.where(
            reached, batteries.floor_kwh, np.minimum(batteries.floor_kwh, self.start_kwh)
        )
        ceiling = np.tile(np.maximum(batteries.ceiling_kwh, self.start_kwh), (steps, 1))
        if self.end != "free":
            floor[-1] = np.maximum(floor[-1], batteries.start_kwh)
        if self.end == "same":
            low = batteries.start_kwh < batteries.reserve_kwh
            floor[-1] = batteries.start_kwh
            ceiling[-1] = batteries.start_kwh + low * TRICKLED * batteries.rated_kwh
        return floor, ceiling

    def stored_kwh(self, kw: ndarray) -> ndarray:
        """What a schedule leaves after each step."""
        return self.start_kwh + np.cumsum(self.hours * self.batteries.gain_kw(kw), axis=0)

    def miss(self, kw: ndarray) -> float:
        """How far a schedule takes any battery outside its bounds, as a share of its size."""
        (floor, ceiling), stored = self.bounds_kwh(len(kw)), self.stored_kwh(kw)
        outside_kwh = np.maximum(floor - stored, stored - ceiling)
        return float((outside_kwh / self.batteries.rated_kwh).max())

    def cost(self, kw: ndarray) -> float:
        return float(lost_kw(self.batteries, kw).sum()) if self.counts_losses else 0.0

    def admits(self, kw: ndarray) -> bool:
        # Well inside the margin that the bounds keep from OpenDSS's own.
        return self.miss(kw) < MARGIN / 4

    def rows(self, kw: ndarray) -> LinearRows:
        self._restarted = False
        if self._charging is not None:
            # At rest, either line is exact, so the other one gets its turn.
            away = kw - self.batteries.holding_kw
            resting = np.abs(away) < 1e-6 * self.batteries.kva
            self._charging = np.where(resting, ~self._charging, away < 0)
        return self._rows(kw)

    def revised(self, kw: ndarray, proposed: ndarray | None) -> LinearRows | None:
        batteries = self.batteries
        if proposed is None:
            if self._charging is None or self._restarted:
                return None
            # The lines leave no way to the end state. Start again from the quickest way there.
            self._charging = np.broadcast_to(self.start_kwh <= batteries.start_kwh, kw.shape)
            self._restarted = True
            return self._rows(kw)
        if self._charging is not None:
            return None
        now, slopes = self._lines(kw)
        lost_kwh = (now + slopes * (proposed - kw)).max(axis=0).cumsum(axis=0)
        over_kwh = self.start_kwh - lost_kwh - self.bounds_kwh(len(kw))[1]
        if (over_kwh / batteries.rated_kwh).max() < MARGIN / 10:
            return None
        self._charging = proposed < batteries.holding_kw
        return self._rows(kw)

    @property
    def curved(self) -> bool:
        return any(curve is not None for curve in self.batteries.curve)

    def corrected(self, kw: ndarray, proposed: ndarray) -> ndarray:
        if self.curved:
            now, slopes = self._lines(kw)
            wanted_kwh = (now + slopes * (proposed - kw)).max(axis=0)
            for _ in range(NEWTON_STEPS):
                lost_kwh, slopes = self._lines(proposed)
                slope = np.where(proposed < self.batteries.holding_kw, *slopes)
                proposed = proposed + (wanted_kwh - lost_kwh.max(axis=0)) / slope
        return proposed

    def _lines(self, kw: ndarray) -> tuple[ndarray, ndarray]:
        """The kWh that each step loses by the line for charging and by that for discharging, and
        their slopes. With an efficiency curve, the line on the side of `kw` is its tangent.
        """
        batteries, away = self.batteries, kw - self.batteries.holding_kw
        slopes = np.array(batteries.slopes(kw))
        spent_kw, nudge = slopes * away, 1e-6 * batteries.kva
        if self.curved:
            tangent = (batteries.gain_kw(kw - nudge) - batteries.gain_kw(kw + nudge)) / (2 * nudge)
            slopes = np.where([away < -nudge, away > nudge], tangent, slopes)
        return self.hours * spent_kw, self.hours * slopes

    def _rows(self, kw: ndarray) -> LinearRows:
        """Over the changes of kW and the accounts of energy, which are shares of the size."""
        (steps, count), batteries = kw.shape, self.batteries
        size, every = np.tile(batteries.rated_kwh, steps), sparse.eye_array(kw.size)
        rise = every - sparse.eye_array(kw.size, k=-count) if steps > 1 else every
        start = np.pad(self.start_kwh, (0, count * (steps - 1))) / size
        nothing = sparse.csr_array(every.shape)
        floor, ceiling = (each.ravel() / size for each in self.bounds_kwh(steps))
        lost, rates = (each.reshape(2, -1) / size for each in self._lines(kw))
        power = [*map(sparse.diags_array, rates), nothing, nothing]
        limit = [*(start - lost), -floor, ceiling]
        if self._charging is None:
            accounts = sparse.vstack([rise, rise, -every, every])
        else:
            power.append(sparse.diags_array(-np.where(self._charging.ravel(), *rates)))
            limit.append(np.where(self._charging.ravel(), *lost) - start)
            accounts = sparse.block_array(
                [[rise, None], [rise, None], [-every, None], [None, every], [None, -rise]]
            )
        rows = LinearRows(sparse.vstack(power, format="csr"), np.concatenate(limit), accounts)
        return self._with_losses(rows, kw.size) if self.counts_losses else rows

    def _with_losses(self, rows: LinearRows, entries: int) -> LinearRows:
        """They are what is drawn, which is one more variable, less what the first account ends
        with. So energy that it throws away is counted, too."""
        size_kw, own_cost = self.batteries.kva.sum(), rows.own_costs
        own_cost[entries - len(self.batteries) : entries] = -self.batteries.rated_kwh / self.hours
        return LinearRows(
            sparse.vstack([rows.by_kw, np.full((1, entries), -1 / size_kw)], format="csr"),
            np.append(rows.limit, 0.0),
            sparse.block_diag([rows.own, -sparse.eye_array(1)]),
            np.append(own_cost, size_kw),
        )
