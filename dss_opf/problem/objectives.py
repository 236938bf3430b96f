"""What is minimised. To add an objective, write a function here and name it in `OBJECTIVES`."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError, did_you_mean
from dss_opf.network.feeder import Network
from dss_opf.network.storage import Batteries
from dss_opf.problem.controls import Units
from dss_opf.problem.study import Study
from dss_opf.problem.sums import PosedSums

# The paper's weight on the substation's deviation, and our target for it (it gives none).
SOURCE_WEIGHT = 4.0
SOURCE_SHARE = 0.8
# Among a plan's prices: what its marginal kW costs beyond the price of imports.
EXPORTS = "exports"
# Where imports or exports are free, the solvers charge this share of the other price, so that they
# waste nothing there.
TIE_BREAK = 1e-5


@dataclass(frozen=True, eq=False)
class Terms:
    """Σ slope (x - centre) + weight (x - centre)², over the kW and the kvar of some powers.

    Each array has a row for each power and the columns kW and kvar. No weight is negative.
    """

    centre: ndarray
    slope: ndarray
    weight: ndarray
    below: float = 0.0  # added to the slope of a kW that is below its centre

    @classmethod
    def zero(cls, count: int) -> Terms:
        """No cost on `count` powers; the arrays are there to be filled."""
        return cls(*np.zeros((3, count, 2)))

    def _offset(self, kva: ndarray | complex) -> ndarray:
        return np.array(kva, complex, ndmin=1).view(float).reshape(-1, 2) - self.centre

    def _slope(self, offset: ndarray) -> ndarray:
        return self.slope + (offset < 0) * [self.below, 0.0] if self.below else self.slope

    def value(self, kva: ndarray | complex) -> float:
        """The sum of the terms."""
        offset = self._offset(kva)
        return float(((self._slope(offset) + self.weight * offset) * offset).sum())

    def gradient(self, kva: ndarray | complex) -> ndarray:
        """d/dkW + j d/dkvar, for each power."""
        offset = self._offset(kva)
        return (self._slope(offset) + 2 * self.weight * offset).view(complex).ravel()


def lost_kw(batteries: Batteries, kw: ndarray) -> ndarray:
    """What each battery loses in charging, discharging and idling."""
    return -kw - batteries.gain_kw(kw)


@dataclass(frozen=True, eq=False)
class BatteryLosses:
    """The batteries whose own losses an objective counts."""

    batteries: Batteries
    unit: ndarray  # each one's row among the units


@dataclass(frozen=True, eq=False)
class Objective:
    """The one form that every solver, the bound and the validator take.

    It may have two kinks: `source.below` and `battery_losses`. Only the horizon's program takes
    them exactly; the other solvers follow the slope on the side where they stand.
    """

    unit: str
    losses: float  # per kW lost in the branches
    source: Terms  # on the power that all sources deliver together
    units: Terms  # on the setpoints
    constant: float = 0.0
    battery_losses: BatteryLosses | None = None
    squares: PosedSums | None = None  # sums of several powers, whose squares are added
    steepest: float = 0.0  # the most that a user's own squares can charge for a kW or a kvar
    plain_charges: ndarray | None = None  # the `charges` without a user's own cost

    def value(self, losses_kw: float, source_kva: complex, setpoints_kva: ndarray) -> float:
        """The objective of one state."""
        network = self.losses * losses_kw + self.source.value(source_kva)
        if self.squares is not None:
            network += float((self.squares.value(setpoints_kva, source_kva) ** 2).sum())
        return network + self.of_setpoints(setpoints_kva) + self.constant

    def tangent(self, source_kva: complex, kva: ndarray) -> Objective:
        """With `squares` replaced by their tangent at one state, which lies nowhere above them."""
        if (squares := self.squares) is None:
            return self
        now = squares.value(kva, source_kva)
        constant, terms = self.constant + float(now @ (2 * squares.offset - now)), {}
        for name, weights in (("units", squares.by_setpoints), ("source", squares.by_source)):
            own, slope = getattr(self, name), (2 * now @ weights).reshape(-1, 2)
            constant += float((slope * own.centre).sum())
            terms[name] = replace(own, slope=own.slope + slope)
        return replace(self, constant=constant, squares=None, **terms)

    @property
    def charges(self) -> ndarray:
        """What it charges for a kW or a kvar, wherever it charges anything."""
        slopes = [
            (np.abs(terms.slope) + terms.weight * np.abs(terms.centre)).ravel()
            for terms in (self.source, self.units)
        ]
        prices = np.append(np.concatenate(slopes), np.abs([self.losses, self.prices[1]]))
        return prices[prices > 0]

    def held(self, kva: ndarray) -> Objective:
        """The objective with no units, once those have these setpoints."""
        return replace(
            self,
            units=Terms.zero(0),
            constant=self.constant + self.of_setpoints(kva),
            battery_losses=None,
            squares=self.squares and self.squares.held(kva),
        )

    def of_setpoints(self, kva: ndarray) -> float:
        """The part that follows from each setpoint alone."""
        if (own := self.battery_losses) is None:
            return self.units.value(kva)
        return self.units.value(kva) + float(lost_kw(own.batteries, kva.real[own.unit]).sum())

    @property
    def prices(self) -> tuple[float, float]:
        """Of a kW that the sources deliver, and of one that they take back."""
        price = float(self.source.slope[0, 0])
        return price, price + self.source.below

    @property
    def guiding_prices(self) -> tuple[float, float]:
        """The same, with the tie-break."""
        buy, sell = self.prices
        return buy or TIE_BREAK * abs(sell), sell or TIE_BREAK * abs(buy)

    def at_price(self, price: float) -> Objective:
        """The objective with one price for imports and exports."""
        slope = np.array([[price, self.source.slope[0, 1]]])
        return replace(self, source=replace(self.source, slope=slope, below=0.0))

    def at_kink(self, exports_price: ndarray) -> Objective:
        """The same, at the price between the two to which a plan's price for `EXPORTS` leads."""
        buy, sell = self.prices
        return self.at_price(np.clip(buy + exports_price[0], min(buy, sell), max(buy, sell)))


def _curtailment(network: Network, units: Units, price: ndarray | float) -> Terms:
    terms = Terms.zero(len(units))
    terms.centre[:, 0] = units.available_kw
    terms.slope[:, 0] = -np.where(units.kind == "pvsystem", price, 0.0)
    return terms


def _curtailed_elsewhere_kw(network: Network, units: Units) -> float:
    """What PV systems that we do not set leave unused."""
    devices = network.devices
    others = devices.kind == "pvsystem"
    others[units.device] = False
    return float(np.maximum(devices.kw_max - devices.kw, 0)[others].sum())


def losses(network: Network, units: Units, study: Study) -> Objective:
    """Network losses plus curtailed PV."""
    unused_kw = _curtailed_elsewhere_kw(network, units)
    return Objective("kW", 1.0, Terms.zero(1), _curtailment(network, units, 1.0), unused_kw)


def imported(network: Network, units: Units, study: Study) -> Objective:
    """The real power drawn at the source."""
    source = replace(Terms.zero(1), slope=np.array([[1.0, 0.0]]))
    return Objective("kW", 0.0, source, Terms.zero(len(units)))


def cost(network: Network, units: Units, study: Study) -> Objective:
    """Energy bought or sold at the source, generation, curtailed PV and shed load."""
    extra = 0.0 if study.export_price is None else study.export_price - study.price
    source = replace(Terms.zero(1), slope=np.array([[study.price, 0.0]]), below=extra)
    terms = _curtailment(network, units, units.cost)
    generator, load = units.kind == "generator", units.kind == "load"
    terms.slope[generator, 0] = units.cost[generator]
    terms.slope[load, 0], terms.centre[load, 0] = -units.cost[load], units.kw[load]
    unused = study.curtailment_cost * _curtailed_elsewhere_kw(network, units)
    return Objective("per hour", 0.0, source, terms, unused)


def tracking(network: Network, units: Units, study: Study) -> Objective:
    """The paper's cost: losses, and each power's squared deviation over its nominal value."""

    def deviation(nominal: ndarray, weight: float) -> Terms:
        weights = weight / np.where(nominal == 0, np.inf, np.abs(nominal))
        return Terms(nominal, np.zeros_like(nominal), weights)

    loads = network.devices.take(network.devices.kind == "load")
    target_kw = SOURCE_SHARE * loads.kw.sum() if study.target_kw is None else study.target_kw
    target_kvar = (
        SOURCE_SHARE * loads.kvar.sum() if study.target_kvar is None else study.target_kvar
    )
    source = deviation(np.array([[target_kw, target_kvar]]), SOURCE_WEIGHT)
    nominal_kw = np.where(units.kind == "pvsystem", units.available_kw, units.kw)
    nominal = np.column_stack([nominal_kw, units.kvar])
    terms = deviation(nominal, 0.5)
    # A battery's idling loss, like rounding in a forecast, is no power to be kept to.
    size_kva = np.maximum(np.abs(units.low), np.abs(units.high)).reshape(-1, 2).max(axis=1)
    terms.weight[np.abs(nominal) <= 1e-6 * size_kva[:, None]] = 0.0
    terms.weight[np.isclose(units.kw, -units.idle_kw, rtol=1e-4), 0] = 0.0
    return Objective("kW", 1.0, source, terms)


OBJECTIVES: dict[str, Callable[[Network, Units, Study], Objective]] = {
    "losses": losses,
    "import": imported,
    "peak": imported,  # of one instant; a series couples its steps by the highest
    "cost": cost,
    "tracking": tracking,
}
# On a worker, each thread has the objectives that came with its job, which may be another user's.
sent = threading.local()


def build_objective(network: Network, units: Units, study: Study) -> Objective:
    """The objective that a study names."""
    if study.objective in (own := getattr(sent, "objectives", {})):
        return cast(Objective, own[study.objective](network, units, study))
    if study.objective not in OBJECTIVES:
        raise InputError(
            f"Option 'objective' (--objective) cannot be '{study.objective}'."
            f"{did_you_mean(study.objective, OBJECTIVES)} Use one of: {', '.join(OBJECTIVES)}."
        )
    return OBJECTIVES[study.objective](network, units, study)
