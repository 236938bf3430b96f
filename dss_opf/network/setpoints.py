"""Setpoints: the one thing that passes from a solver to OpenDSS."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Network
from dss_opf.network.parts import Columns, Loading

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Setpoints(Columns):
    """A row for each device, leg, tap changer or capacitor. NaN stands for an empty cell."""

    element: ndarray
    kw: ndarray
    kvar: ndarray
    position: ndarray
    leg: ndarray  # from 1; 0 for a whole element

    @classmethod
    def of(
        cls, element: ndarray, leg: ndarray, kva: ndarray, positions: Mapping[str, float]
    ) -> Setpoints:
        """Rows of power, then rows of positions."""
        empty = np.full(len(positions), np.nan)
        return cls(
            np.append(element, np.array(list(positions), dtype=object)),
            np.append(kva.real, empty),
            np.append(kva.imag, empty),
            np.append(np.full(len(kva), np.nan), list(positions.values())),
            np.append(leg, np.zeros(len(positions), int)),
        )

    @property
    def positions(self) -> dict[str, int]:
        """The rows that set a tap or a capacitor."""
        rows = np.flatnonzero(~np.isnan(self.position))
        return {self.element[row]: int(self.position[row]) for row in rows}

    @property
    def powers(self) -> Setpoints:
        """The rows that set kW and kvar."""
        return self.take(np.isnan(self.position))

    def to_frame(self) -> DataFrame:
        """The table that users see and store."""
        import pandas as pd

        return pd.DataFrame(
            {
                "element": pd.array(self.element, dtype="str"),
                "kw": self.kw,
                "kvar": self.kvar,
                "position": pd.array(self.position, dtype="Int64"),
                "leg": pd.array(np.where(self.leg > 0, self.leg, np.nan), dtype="Int64"),
            }
        )


def leg_owners(network: Network, device: ndarray, leg: ndarray) -> tuple[ndarray, ndarray]:
    """For each leg, which of the given devices or legs sets it (or -1), and its share of that."""
    legs, whole = network.legs, leg == 0
    row_of_device = np.full(len(network.devices), -1)
    row_of_device[device[whole]] = np.flatnonzero(whole)
    owner, share = row_of_device[legs.device], network.leg_share.copy()
    single = np.searchsorted(legs.device, device[~whole]) + leg[~whole] - 1
    owner[single], share[single] = np.flatnonzero(~whole), np.sign(share[single])
    return owner, share


def loading_with(network: Network, setpoints: Setpoints) -> Loading:
    """What the legs draw once the setpoints hold."""
    powers = setpoints.powers
    owner, share = leg_owners(network, network.device_rows(powers.element), powers.leg)
    base, held = network.loading, np.flatnonzero(owner >= 0)
    nominal = base.nominal_kva.copy()
    nominal[held] = (powers.kw + 1j * powers.kvar)[owner[held]] * share[held]
    return replace(base, nominal_kva=nominal, curves=base.curves.held_constant(held))
