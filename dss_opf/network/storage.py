"""How a battery's stored energy follows its power, by OpenDSS's rules."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.network.curves import extended
from dss_opf.network.parts import Columns

# OpenDSS idles a battery that is full or at its reserve whatever it is told, so a plan stays
# this share of the rated energy inside both.
MARGIN = 1e-7


@dataclass(frozen=True, eq=False)
class Batteries(Columns):
    """Powers are at the terminals, and positive when discharging. The last axis is the battery."""

    name: ndarray
    rated_kwh: ndarray
    reserve_kwh: ndarray
    stored_kwh: ndarray  # at the start
    charge_efficiency: ndarray
    discharge_efficiency: ndarray
    idling_kw: ndarray
    kva: ndarray
    curve: ndarray  # None, or the inverter's efficiency: rows of DC power over kVA, and of values

    @property
    def floor_kwh(self) -> ndarray:
        """The least that a plan may leave."""
        return self.reserve_kwh + MARGIN * self.rated_kwh

    @property
    def ceiling_kwh(self) -> ndarray:
        """The most that a plan may store."""
        return self.rated_kwh * (1 - MARGIN)

    @property
    def start_kwh(self) -> ndarray:
        """Where a plan starts."""
        return np.minimum(self.stored_kwh, self.ceiling_kwh)

    @property
    def holding_kw(self) -> ndarray:
        """The power at which the stored energy stays as it is."""
        return -self.idling_kw / self._efficiency(self.idling_kw)

    def _efficiency(self, dc_kw: ndarray) -> ndarray:
        values = np.ones(dc_kw.shape)
        for row, curve in enumerate(self.curve):
            if curve is not None:
                values[..., row] = extended(np.abs(dc_kw[..., row]) / self.kva[row], *curve)
        return np.maximum(values, 1e-3)

    def gain_kw(self, kw: ndarray) -> ndarray:
        """How fast the stored energy rises."""
        dc_kw = kw
        for _ in range(50 * any(curve is not None for curve in self.curve)):
            efficiency = self._efficiency(dc_kw)
            dc_kw = (dc_kw + np.where(kw > 0, kw / efficiency, kw * efficiency)) / 2
        net_kw = dc_kw + self.idling_kw
        return -net_kw * np.where(net_kw > 0, 1 / self.discharge_efficiency, self.charge_efficiency)

    def doubled_kw(self, row: int) -> ndarray:
        """(ranges, 2): the powers at which OpenDSS applies a battery's EffCurve twice.

        While it charges, it does so wherever the AC and the DC power lie on different segments.
        """
        if self.curve[row] is None:
            return np.zeros((0, 2))
        share, efficiency = self.curve[row][:, 1:-1]
        ends = np.column_stack([share, share / np.maximum(efficiency, 1e-3)])
        return np.sort(-self.kva[row] * ends, axis=1)

    def slopes(self, kw: ndarray) -> tuple[ndarray, ndarray]:
        """The loss of stored kW for each kW above `holding_kw`: when charging, and discharging.

        With an efficiency curve, these are exact at `kw` alone.
        """
        away = kw - self.holding_kw
        far = np.abs(away) > 1e-6 * self.kva
        down, up = (np.where(far & (s * away > 0), away, s * self.kva / 2) for s in (-1, 1))
        charging, discharging = (-self.gain_kw(self.holding_kw + by) / by for by in (down, up))
        return charging, discharging
