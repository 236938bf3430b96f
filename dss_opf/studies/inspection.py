"""What a feeder holds, and how well our power flow agrees with OpenDSS's."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.errors import InputError, NoPowerFlow
from dss_opf.network import topology
from dss_opf.network.feeder import Feeder
from dss_opf.network.grid import Grid
from dss_opf.network.parts import with_ground
from dss_opf.network.powerflow import nearest_flow, solve_flow
from dss_opf.notes import caveats
from dss_opf.problem.study import Study
from dss_opf.studies.inputs import feeder_notes
from dss_opf.studies.tables import voltage_table
from dss_opf.verify.caveats import standing_notes
from dss_opf.verify.judge import mispredicted


@dataclass(frozen=True, eq=False)
class Inspection:
    """A feeder as it stands."""

    feeder: Feeder
    losses_kw: float
    v_pu: ndarray = field(repr=False)

    @property
    def max_voltage_error_pu(self) -> float:
        """Our largest difference from OpenDSS, at any node."""
        return float(np.abs(self.v_pu - self.feeder.opendss_v_pu).max())

    @property
    def faithful(self) -> bool:
        """Whether we agree with OpenDSS as closely as a validation asks."""
        return not mispredicted(self.feeder.network, self.v_pu - self.feeder.opendss_v_pu)

    @property
    def voltages(self) -> pd.DataFrame:
        """Every node's voltage, with OpenDSS's beside it."""
        return voltage_table(self.feeder.network, self.v_pu, self.feeder.opendss_v_pu)

    def summary(self) -> dict[str, Any]:
        """The figures that `dss-opf inspect` prints."""
        network, v = self.feeder.network, with_ground(self.v_pu)
        devices, legs = network.devices, network.legs.take(network.legs.live)
        service = np.abs(v[legs.node_a] - v[legs.node_b]) / legs.nominal_pu
        _, bus_a, bus_b = topology.bus_links(network.nodes, network.branches)
        _, parent = topology.spanning_tree(
            len(network.buses), bus_a, bus_b, network.source_buses[:1]
        )
        return {
            "feeder": self.feeder.name,
            "warnings": caveats(self.feeder.notes),
            "buses": len(network.buses),
            "nodes": len(network.nodes),
            "frequency_hz": network.frequency_hz,
            "radial": bool(((parent[bus_a] == bus_b) | (parent[bus_b] == bus_a)).all()),
            "elements": {
                "source": len(network.sources),
                **Counter([*network.branches.kind, *devices.kind]),
            },
            "regulators": len(network.regulators),
            "wye_legs": int((legs.nominal_pu < 1.5).sum()),
            "delta_legs": int((legs.nominal_pu > 1.5).sum()),
            "load_kw": float(devices.kw[devices.kind == "load"].sum()),
            "pv_kw": float(devices.kw_max[devices.kind == "pvsystem"].sum()),
            "losses_kw": self.losses_kw,
            "vmin_pu": float(service.min()) if len(legs) else None,
            "vmax_pu": float(service.max()) if len(legs) else None,
            "max_voltage_error_pu": self.max_voltage_error_pu,
            "notes": list(self.feeder.notes),
        }


def inspect_feeder(feeder: Feeder) -> Inspection:
    """Solve our own power flow, from the imported data alone."""
    grid = Grid.of(feeder.network)
    try:
        flow, _ = solve_flow(grid, feeder.network.loading)
    except NoPowerFlow:
        raise no_power_flow(feeder) from None
    notes = feeder_notes(feeder, Study()) + standing_notes(feeder.network, feeder.opendss_v_pu)
    nearest = nearest_flow(flow, feeder.network.loading, feeder.opendss_v_pu)
    if nearest is not flow:
        notes.append(
            "A load stands at a jump in its curve, so this circuit has more than one power flow. "
            "Ours is the one nearest to OpenDSS's."
        )
    feeder = replace(feeder, notes=tuple(notes))
    return Inspection(feeder, grid.losses_kva(nearest.v_pu).real, nearest.node_v_pu)


def no_power_flow(feeder: Feeder) -> InputError:
    """The error for a circuit on which our own power flow finds no solution."""
    return InputError(
        f"{feeder.script.path}: our power flow does not converge on this circuit. Look for a load "
        "near voltage collapse, or a part with no path to ground.",
        file=str(feeder.script.path),
    )
