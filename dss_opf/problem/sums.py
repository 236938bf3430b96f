"""Weighted sums of powers: what groups, a user's constraints and a user's costs are made of."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from dss_opf.lazy import np, sparse

if TYPE_CHECKING:
    from numpy import ndarray

    from dss_opf.network.feeder import Network
    from dss_opf.network.realform import Sparse
    from dss_opf.problem.controls import Units

# What a sum may weigh of each device, in the order of its columns.
QUANTITIES = ("kw", "kvar", "available_kw")


@dataclass(frozen=True, eq=False)
class PosedSums:
    """Rows in each unit's kW and kvar in turn, and in the sources' kW and kvar."""

    by_setpoints: Sparse
    by_source: ndarray
    offset: ndarray

    def __len__(self) -> int:
        return len(self.offset)

    def of_setpoints(self, kva: ndarray) -> ndarray:
        """The part that the setpoints give."""
        return self.by_setpoints @ np.ascontiguousarray(kva, complex).view(float)

    def of_source(self, source_kva: complex) -> ndarray:
        """All the rest."""
        return self.by_source @ [source_kva.real, source_kva.imag] + self.offset

    def value(self, kva: ndarray, source_kva: complex) -> ndarray:
        """Of each row."""
        return self.of_setpoints(kva) + self.of_source(source_kva)

    def held(self, kva: ndarray) -> PosedSums:
        """The rows with no units, once those have these setpoints."""
        offset = self.offset + self.of_setpoints(kva)
        return replace(self, by_setpoints=self.by_setpoints[:, :0], offset=offset)

    def take(self, rows: ndarray) -> PosedSums:
        """Some of the rows."""
        return PosedSums(self.by_setpoints[rows], self.by_source[rows], self.offset[rows])

    def times(self, factors: ndarray) -> PosedSums:
        """Each row multiplied by a number."""
        by_setpoints = sparse.diags_array(factors) @ self.by_setpoints
        return PosedSums(by_setpoints, factors[:, None] * self.by_source, factors * self.offset)


@dataclass(frozen=True, eq=False)
class Sums:
    """Rows in the `QUANTITIES` of some devices, then in the sources' kW and kvar, then in 1.

    They go by names, and so hold for any instant and any choice of controls.
    """

    devices: tuple[str, ...]
    weights: Sparse

    def __len__(self) -> int:
        return int(self.weights.shape[0])

    def weighs(self, network: Network, chosen: ndarray) -> ndarray:
        """Whether each row has the kW or the kvar of any of the network's `chosen` devices."""
        own = chosen[network.device_rows(np.array(self.devices, object))]
        return abs(self.weights) @ np.append(np.outer(own, [1.0, 1.0, 0.0]), np.zeros(3)) > 0

    def on(self, network: Network, units: Units) -> PosedSums:
        """The rows at one instant. A device with no setpoint has the power that it is set to."""
        row, devices = network.device_rows(np.array(self.devices, object)), network.devices
        known = np.column_stack([devices.kw[row], devices.kvar[row], devices.kw_max[row]])
        known[np.isin(row, units.device), :2] = 0.0
        column = np.full(len(devices), -1)
        column[row] = len(QUANTITIES) * np.arange(len(row))
        # A device with a setpoint for each leg has the sum of those.
        unit = np.flatnonzero(column[units.device] >= 0)
        places = np.add.outer(column[units.device[unit]], [0, 1]), np.add.outer(2 * unit, [0, 1])
        to_units = sparse.csr_array(
            (np.ones(2 * len(unit)), (places[0].ravel(), places[1].ravel())),
            shape=(self.weights.shape[1], 2 * len(units)),
        )
        offset = self.weights @ np.append(known, [0.0, 0.0, 1.0])
        return PosedSums(self.weights @ to_units, self.weights[:, -3:-1].toarray(), offset)


@dataclass(frozen=True, eq=False)
class BoundedSums:
    """Sums with a ceiling or a floor each. An equality is a ceiling, and then the same floor."""

    sums: Sums
    names: tuple[str, ...]
    bounds: ndarray
    sign: ndarray  # 1 for a ceiling, -1 for a floor
    equal: ndarray

    def padded(self, count: int) -> BoundedSums:
        """With further rows that always hold, up to `count`."""
        if not (more := count - len(self.names)):
            return self
        empty = sparse.csr_array((more, self.sums.weights.shape[1]))
        return BoundedSums(
            replace(self.sums, weights=sparse.vstack([self.sums.weights, empty], format="csr")),
            self.names + ("",) * more,
            np.append(self.bounds, np.full(more, np.inf)),
            np.append(self.sign, np.ones(more)),
            np.append(self.equal, np.zeros(more, bool)),
        )


@dataclass(frozen=True, eq=False)
class QuadraticCost:
    """The first of some sums, plus the square of each of the others."""

    sums: Sums
    names: tuple[str]
