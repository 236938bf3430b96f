"""The highest import: of the whole series as an objective, or of each month at a charge."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from dss_opf.lazy import np, sparse
from dss_opf.problem.coupling.base import Coupling, LinearRows, Timespan, Transition, Window
from dss_opf.problem.coupling.operations import Operations
from dss_opf.problem.options import Options, option

if TYPE_CHECKING:
    from numpy import ndarray
    from pandas import DataFrame

    from dss_opf.problem.violation import Violation

# Beside the peak, the mean import counts this much, so that the other steps waste nothing. It adds
# about as much to the proved gap, a tenth of the default --gap.
MEAN_WEIGHT = 1e-4


class PeakOptions(Options):
    demand_charge: float | None = option(
        None, "MONEY", "For cost: the charge for each kW of each month's highest import.", ge=0
    )


def monthly_peaks_kw(source_kw: ndarray, month: ndarray) -> ndarray:
    """What each month is charged for: nothing if it only exports. NaN steps are left out."""
    peaks_kw = np.zeros(month.max() + 1)
    np.fmax.at(peaks_kw, month, source_kw)
    return peaks_kw


def _highest_first(weight: ndarray, source_kw: ndarray, most: float) -> ndarray:
    """The share of each step's weight that fits into `most`, from the highest import down."""
    order, share = np.argsort(-source_kw), np.zeros(len(weight))
    left = most - np.cumsum(weight[order]) + weight[order]
    share[order] = np.clip(left / np.maximum(weight[order], 1e-300), 0, 1)
    return share


@dataclass(eq=False)
class PeakWindow(Window):
    """A charge on the highest import in each of some runs of steps."""

    run: ndarray  # of each step, from 0
    floor_kw: ndarray  # the peak that each run has in any case, or -inf
    size_kw: float
    highest_price: float = 0.0
    source_price: float = 0.0

    def _peaks_kw(self, kw: ndarray) -> ndarray:
        peaks_kw = self.floor_kw.copy()
        np.maximum.at(peaks_kw, self.run, kw[:, 0])
        return peaks_kw

    def cost(self, kw: ndarray) -> float:
        return self.highest_price * float(self._peaks_kw(kw).sum())

    def admits(self, kw: ndarray) -> bool:
        return True

    def rows(self, kw: ndarray) -> LinearRows:
        """Its variables are the rises of the peaks, in shares of the feeder's size."""
        peaks_kw, floored = self._peaks_kw(kw), np.flatnonzero(np.isfinite(self.floor_kw))
        run, below_kw = np.append(self.run, floored), np.append(kw, self.floor_kw[floored])
        return LinearRows(
            sparse.eye_array(len(run), len(kw), format="csr") / self.size_kw,
            (peaks_kw[run] - below_kw) / self.size_kw,
            -sparse.eye_array(len(peaks_kw), format="csr")[run],
            self.highest_price * self.size_kw,
        )


class Peak(Coupling):
    """`--objective peak`. It carries the highest import so far, once there is one.

    Each step's own objective is its import, by which its positions are chosen. The coupling takes
    the sum of those off again.
    """

    name, on_source = "peak", True

    @classmethod
    def of(cls, span: Timespan) -> Self | None:
        # Where nothing else ties the steps, each one's least import makes the lowest peak.
        tied = len(span.batteries) or Operations.of(span)
        return cls(span) if span.study.objective == "peak" and tied else None

    def start(self) -> ndarray:
        return np.zeros(0)

    def played(self, state: ndarray, step: Transition) -> tuple[ndarray, list[Violation]]:
        return np.append(state, step.kw).max(keepdims=True) if step.converged else state, []

    def window(self, state: ndarray, first: int, count: int) -> PeakWindow:
        span, floor_kw = self.span, state if len(state) else np.array([-np.inf])
        price, size_kw = 1 / span.hours, span.problem.limits.size_kva
        mean_price = MEAN_WEIGHT * price / count
        return PeakWindow(np.zeros(count, int), floor_kw, size_kw, price, mean_price - 1)

    @classmethod
    def cost(cls, study: Any, steps: DataFrame, prefix: str) -> float:
        from dss_opf.problem.series import seconds

        kw = steps[f"{prefix}source_kw"]
        if study.objective != "peak" or kw.isna().all():
            return 0.0
        return float(kw.max() - steps[f"{prefix}objective"].sum() * seconds(study.step) / 3600)

    def rescaled(self, prices: ndarray, steps: DataFrame) -> tuple[ndarray, ndarray]:
        """A step's bound is on a multiple of its import, so any factor keeps it true."""
        weight = self.span.hours * (1 + prices[:, 0])
        share = _highest_first(weight, steps.source_kw.to_numpy(), 1 + 2 * MEAN_WEIGHT)
        share /= max(share @ weight, 1e-300)
        return share, share[:, None] * (1 + prices) - 1

    def dual_term(self, prices: ndarray, kw_range: ndarray, steps: DataFrame) -> float | str:
        """The peak is at least any weighted mean of the imports."""
        weight = self.span.hours * (1 + prices)
        is_mean = weight.min() >= 0 and abs(weight.sum() - 1) < 1e-9
        return 0.0 if is_mean else "the plans put no price on the peak"


class DemandCharge(Coupling):
    """It carries the month's highest import so far."""

    name, options, on_source = "demand", PeakOptions, True

    @classmethod
    def of(cls, span: Timespan) -> Self | None:
        return cls(span) if span.study.objective == "cost" and span.study.demand_charge else None

    @property
    def carries(self) -> bool:
        return self.span.study.horizon is not None

    def _so_far_kw(self, state: ndarray, step: int) -> ndarray:
        return state * (self.span.month[step] == self.span.month[max(step - 1, 0)])

    def start(self) -> ndarray:
        return np.zeros(1)

    def played(self, state: ndarray, step: Transition) -> tuple[ndarray, list[Violation]]:
        so_far_kw = self._so_far_kw(state, step.step)
        return np.maximum(so_far_kw, step.kw) if step.converged else so_far_kw, []

    def window(self, state: ndarray, first: int, count: int) -> PeakWindow:
        span = self.span
        month = span.month[first : first + count] - span.month[first]
        floor_kw = np.pad(self._so_far_kw(state, first), (0, month[-1]))
        price = span.study.demand_charge / span.hours
        return PeakWindow(month, floor_kw, span.problem.limits.size_kva, price)

    @classmethod
    def cost(cls, study: Any, steps: DataFrame, prefix: str) -> float:
        if study.objective != "cost" or not study.demand_charge:
            return 0.0
        kw, month = (steps[name].to_numpy() for name in (f"{prefix}source_kw", "billing_month"))
        return float(study.demand_charge * monthly_peaks_kw(kw, month).sum())

    def rescaled(self, prices: ndarray, steps: DataFrame) -> tuple[ndarray, ndarray]:
        """A step's cost is at least its price times its import, unless an element's `cost`, an
        `extra_cost` or an export earns more. So its bound may be scaled down, until its price on
        the peak is none."""
        span, own, kept = self.span, prices[:, 0], np.ones(len(prices))
        for month in np.unique(span.month):
            at, most = span.month == month, span.study.demand_charge / span.hours
            kept[at] = _highest_first(own[at], steps.source_kw.to_numpy()[at], most)
        price = steps.price.to_numpy()
        plain = not (span.study.extra_cost or any(e.cost for e in span.study.elements.values()))
        scalable = plain & (price >= steps.export_price.to_numpy().clip(0)) & (price + own > 0)
        kept = np.where(scalable, kept, 1.0)
        share = np.divide(price + kept * own, price + own, np.ones(len(own)), where=scalable)
        return share, kept[:, None] * prices

    def dual_term(self, prices: ndarray, kw_range: ndarray, steps: DataFrame) -> float | str:
        """Prices that add up to no more than the charge cannot make a month cost more than it."""
        paid = self.span.hours * np.bincount(self.span.month, prices[:, 0])
        if prices.min() < 0 or paid.max() > self.span.study.demand_charge * (1 + 1e-7):
            return "the plans of a rolling horizon each price the same month's peak"
        return 0.0
