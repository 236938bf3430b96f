"""The energy that batteries carry from each step to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from dss_opf.lazy import np, sparse
from dss_opf.problem.coupling.base import Coupling, Timespan, Transition
from dss_opf.problem.options import Lower, Options, option
from dss_opf.problem.violation import Violation, fault

if TYPE_CHECKING:
    from numpy import ndarray
    from pandas import DataFrame

    from dss_opf.network.storage import Batteries
    from dss_opf.problem.coupling.energy_window import EnergyWindow

# Of a battery's rated energy: the share by which the validator lets its power miss, too.
ENERGY_TOLERANCE = 1e-5


class EnergyOptions(Options):
    battery_end: Annotated[Literal["no-emptier", "same", "free"], Lower] = option(
        "no-emptier",
        "WORD",
        "no-emptier, same or free: a battery's energy at the end of each plan, against that at "
        "the study's start.",
    )
    count_battery_losses: bool = option(
        False, "", "For losses: count what the batteries themselves lose, too."
    )


def counts_losses(study: Any) -> bool:
    """Whether a study's objective counts what the batteries lose."""
    return study.count_battery_losses and study.objective == "losses"


@dataclass(frozen=True, eq=False)
class StoredEnergy(Coupling):
    """It carries each battery's kWh."""

    name, options = "battery", EnergyOptions

    @classmethod
    def of(cls, span: Timespan) -> Self | None:
        return cls(span) if len(span.batteries) else None

    @property
    def units(self) -> ndarray:
        return np.flatnonzero(self.span.problem.units.kind == "storage")

    @property
    def resting_kw(self) -> ndarray:
        return self.span.batteries.holding_kw

    @property
    def carries(self) -> bool:
        study = self.span.study
        return not (study.battery_end == "same" and study.advance == study.horizon)

    def start(self) -> ndarray:
        return self.span.batteries.start_kwh

    def window(self, state: ndarray, first: int, count: int) -> EnergyWindow:
        from dss_opf.problem.coupling.energy_window import EnergyWindow

        span = self.span
        return EnergyWindow(span.batteries, self.units, span.hours, state, span.study.battery_end)

    def played(self, state: ndarray, step: Transition) -> tuple[ndarray, list[Violation]]:
        before_kwh, after_kwh = step.stored_kwh
        if not step.converged:
            return after_kwh, []
        found = self._balance_faults(before_kwh, after_kwh, step.kw)
        return after_kwh, found + (self.end_faults(after_kwh) if step.ends else [])

    def _balance_faults(
        self, before_kwh: ndarray, after_kwh: ndarray, kw: ndarray
    ) -> list[Violation]:
        """Past its reserve or its capacity OpenDSS delivers the power all the same and only clamps
        the energy, so it is the balance that shows it."""
        batteries = self.span.batteries
        expected_kwh = before_kwh + self.span.hours * opendss_gain_kw(batteries, kw)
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

    def end_faults(self, stored_kwh: ndarray) -> list[Violation]:
        """Batteries that do not end as the study's `battery_end` asks."""
        batteries = self.span.batteries
        short_kwh = batteries.stored_kwh - stored_kwh
        misses = {"no-emptier": short_kwh, "same": np.abs(short_kwh), "free": 0 * short_kwh}
        missed = ~(misses[self.span.study.battery_end] <= ENERGY_TOLERANCE * batteries.rated_kwh)
        rows = zip(batteries.name, stored_kwh, batteries.stored_kwh, missed, strict=True)
        words = "ends with {:.4f} kWh, and began with {:.4f} kWh."
        return [fault("end_energy", n, words.format(a, b), a, b) for n, a, b, bad in rows if bad]

    def dual_term(self, prices: ndarray, kw_range: ndarray, steps: DataFrame) -> float | str:
        """Less the most that the batteries could earn at these prices.

        Where their losses count, the steps' bounds leave those out, and they are taken off here.
        """
        batteries, hours, end = self.span.batteries, self.span.hours, self.span.study.battery_end
        if any(curve is not None for curve in batteries.curve):
            return "the proof does not cover a battery's EffCurve"
        # The gain is straight between these three powers, so the extremes lie among them.
        corners_kw = np.vstack([kw_range, np.clip(batteries.holding_kw, *kw_range)])
        gains_kwh = hours * batteries.gain_kw(corners_kw)
        lost_kwh = (-hours * corners_kw - gains_kwh) * counts_losses(self.span.study)
        total = 0.0
        for row, start in enumerate(batteries.stored_kwh):
            floor = np.full(len(prices), min(batteries.reserve_kwh[row], start))
            ceiling = np.full(len(prices), max(batteries.rated_kwh[row], start))
            if end != "free":
                floor[-1] = start
            if end == "same":
                ceiling[-1] = start
            earned = hours * np.outer(prices[:, row], corners_kw[:, row]) - lost_kwh[:, row]
            worth = _worth_of_energy(earned, gains_kwh[:, row], start, floor, ceiling)
            # Whatever a stored kWh is taken to be worth, this is at least what any schedule earns.
            rise = np.append(worth[1:], 0.0) - worth
            total += (earned + np.outer(worth, gains_kwh[:, row])).max(axis=1).sum()
            total += worth[0] * start + np.maximum(rise * floor, rise * ceiling).sum()
        return -float(total)


def opendss_gain_kw(batteries: Batteries, kw: ndarray) -> ndarray:
    """How fast the stored energy rises, by the very steps that OpenDSS takes while it charges."""
    gain_kw = batteries.gain_kw(kw)
    for row, curve in enumerate(batteries.curve):
        if curve is None or curve.shape[1] < 3 or kw[row] >= 0:
            continue
        (x, y), share, done = curve, -kw[row] / batteries.kva[row], set[int]()
        while (at := int(np.clip(np.searchsorted(x, share, "right"), 1, len(x) - 1))) not in done:
            slope = (y[at] - y[at - 1]) / (x[at] - x[at - 1])
            share *= (y[at] - slope * x[at]) / (1 - slope * share)
            done.add(at)
        net_kw = share * batteries.kva[row] - batteries.idling_kw[row]
        filling = batteries.charge_efficiency[row]
        gain_kw[row] = net_kw * (
            filling if net_kw >= 0 else 1 / batteries.discharge_efficiency[row]
        )
    return gain_kw


def _worth_of_energy(
    earned: ndarray, gains_kwh: ndarray, start_kwh: float, floor: ndarray, ceiling: ndarray
) -> ndarray:
    """The multipliers of the energy balance, in the linear program that mixes the corners."""
    from scipy.optimize import linprog

    steps = len(earned)
    every = sparse.eye_array(steps)
    rise = every - sparse.eye_array(steps, k=-1) if steps > 1 else every
    rows = sparse.block_array(
        [[sparse.kron(every, [-gains_kwh]), rise], [sparse.kron(every, [[1.0] * 3]), None]]
    )
    answer = linprog(
        np.append(-earned.ravel(), np.zeros(steps)),
        A_eq=rows,
        b_eq=np.concatenate([[start_kwh], np.zeros(steps - 1), np.ones(steps)]),
        bounds=np.vstack([np.tile([0.0, 1.0], (3 * steps, 1)), np.column_stack([floor, ceiling])]),
    )
    return -answer.eqlin.marginals[:steps] if answer.success else np.zeros(steps)
