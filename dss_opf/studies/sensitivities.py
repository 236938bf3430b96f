"""The sensitivities of one state that OpenDSS has solved, as labelled tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse

from dss_opf.errors import InputError, NoPowerFlow
from dss_opf.network import sensitivity
from dss_opf.network.feeder import Network
from dss_opf.network.grid import Grid
from dss_opf.network.powerflow import solve_flow
from dss_opf.network.setpoints import Setpoints, loading_with
from dss_opf.size_limits import MAX_SENSITIVITIES
from dss_opf.studies.places import Places
from dss_opf.verify.judge import mispredicted


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities:
    """What `sensitivities` returns. Rows are voltages, and columns are places where power changes.

    A row "bus.1" is in per unit of the bus's line-to-neutral base, as in OpenDSS, and a row
    "bus.1.2" in per unit of that pair's nominal voltage. In a column "bus.1" or "bus.1.2" power is
    injected. A device's column is by its own kW or kvar, so a load's is by what it draws.

    Attributes:
        dv_dkw: The change of each voltage magnitude, in per unit for each kW.
        dv_dkvar: The same, in per unit for each kvar.
        dlosses_dkw: The change of the losses in all branches, in kW for each kW, by column.
        dlosses_dkvar: The same, in kW for each kvar.
        v_pu: Each row's voltage magnitude in this state.
        base_kv: The voltage that is 1 per unit in each row.
        losses_kw: The losses in this state.
    """

    dv_dkw: pd.DataFrame
    dv_dkvar: pd.DataFrame
    dlosses_dkw: pd.Series
    dlosses_dkvar: pd.Series
    v_pu: pd.Series
    base_kv: pd.Series
    losses_kw: float

    def __repr__(self) -> str:
        rows, columns = self.dv_dkw.shape
        return (
            f"<Sensitivities of {rows:,} rows and {columns:,} columns: dv_dkw, dv_dkvar, "
            "dlosses_dkw, dlosses_dkvar>"
        )


def sensitivities_at(
    network: Network,
    setpoints: Setpoints | None,
    opendss_v_pu: ndarray,
    rows: Any,
    columns: Any,
    connection: str,
) -> Sensitivities:
    """Those of a network at some setpoints, or as it stands. OpenDSS found it at `opendss_v_pu`."""
    places = Places(network, opendss_v_pu, connection)
    measured = places.chosen(rows, "rows", legs=True)
    moved = places.chosen(columns, "columns", legs=False)
    _check_size(len(measured), len(moved))

    positions = setpoints.positions if setpoints else {}
    loading = loading_with(network, setpoints) if setpoints else network.loading
    # Power may be injected at any node, so none is eliminated.
    grid = Grid.of(network, positions, reduce=False).at(positions)
    pairs = places.pairs(measured.values())
    is_pair = np.array([isinstance(place, tuple) for place in moved.values()], bool)
    devices = np.array([place for place in moved.values() if not isinstance(place, tuple)], int)
    order = np.argsort(np.argsort(~is_pair, kind="stable"))
    try:
        flow = solve_flow(grid, loading, opendss_v_pu[grid.kept])[0]
        for found in mispredicted(network, flow.node_v_pu - opendss_v_pu):
            raise _unconfirmed(found.message)
        by_pair = sensitivity.injected(flow, places.pairs(moved.values()))
        by_device = sensitivity.of_devices(flow, loading, devices)
        kw, kvar = (
            sparse.hstack(both, format="csc")[:, order]
            for both in zip(by_pair, by_device, strict=True)
        )
        voltages, losses = sensitivity.derivatives(flow, pairs, sparse.hstack([kw, kvar]))
    except NoPowerFlow:
        raise _unconfirmed("Our power flow has no solution, or no derivative, there.") from None

    index, heads = pd.Index(list(measured), "str"), pd.Index(list(moved), "str")
    dv_dkw, dv_dkvar = (pd.DataFrame(v, index, heads, copy=False) for v in np.hsplit(voltages, 2))
    dlosses_dkw, dlosses_dkvar = (pd.Series(each, heads) for each in np.hsplit(losses, 2))
    return Sensitivities(
        dv_dkw,
        dv_dkvar,
        dlosses_dkw,
        dlosses_dkvar,
        pd.Series(np.abs(sensitivity.across(flow, pairs) @ flow.v_pu) / pairs.nominal_pu, index),
        pd.Series(network.base_volts[pairs.node_a] * pairs.nominal_pu / 1000, index),
        grid.losses_kva(flow.v_pu).real,
    )


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_SENSITIVITIES:
        raise InputError(
            f"{rows:,} rows by {columns:,} columns would take {16e-9 * rows * columns:.1f} GB, and "
            f"a table may have {MAX_SENSITIVITIES:,} entries. Choose rows or columns, or take them "
            "in parts. With rows=[] you get the losses' sensitivities alone."
        )


def _unconfirmed(why: str) -> InputError:
    return InputError(
        f"OpenDSS does not confirm our model of this state, so it has no sensitivities. {why} "
        "dss_opf.inspect, or the result's validation, says more."
    )
