"""The tables of a result."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.parts import with_ground
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.replay import Reading
from dss_opf.problem.problem import Problem


def voltage_table(network: Network, v_pu: ndarray, opendss_v_pu: ndarray) -> pd.DataFrame:
    """Every node's voltage to ground: ours, with OpenDSS's beside it."""
    return pd.DataFrame(
        {
            "bus": network.buses.name[network.nodes.bus],
            "node": network.nodes.number,
            "v_pu": np.abs(v_pu),
            "angle_deg": np.angle(v_pu, deg=True),
            "opendss_v_pu": np.abs(opendss_v_pu),
            "opendss_angle_deg": np.angle(opendss_v_pu, deg=True),
        }
    )


def service_table(problem: Problem, before: Reading, after: Reading) -> pd.DataFrame:
    """The voltages that the limits apply to, by OpenDSS."""
    pairs = problem.limits.voltage
    places = problem.limits.places(problem.network, np.arange(len(pairs)))
    table = pd.DataFrame(places, columns=["element", "bus", "nodes"])
    return table[["bus", "nodes", "element"]].assign(
        v_pu=problem.limits.values(after)[: len(pairs)],
        before_v_pu=problem.limits.values(before)[: len(pairs)],
        vmin=pairs.low_pu,
        vmax=pairs.high_pu,
    )


def branch_table(feeder: Feeder, before: Reading, after: Reading) -> pd.DataFrame:
    """Each branch's flow into its first terminal, its losses and its loading, by OpenDSS."""
    network, branches = feeder.network, feeder.network.branches
    branch, terminal, _ = branches.layout
    kva = with_ground(after.v_pu * network.base_volts)[branches.node] * after.amps.conj() / 1000
    rating = np.where(branches.normal_amps > 0, branches.normal_amps, np.nan)
    rating[~np.isin(np.arange(len(branches)), branch[branches.rated])] = np.nan
    amps = np.zeros(len(branches))
    np.maximum.at(amps, branch, np.abs(after.amps) * (terminal == 0))
    return feeder.branches[["element", "bus1", "bus2"]].assign(
        kw=np.bincount(branch, kva.real * (terminal == 0), len(branches)),
        kvar=np.bincount(branch, kva.imag * (terminal == 0), len(branches)),
        losses_kw=np.bincount(branch, kva.real, len(branches)),
        amps=amps,
        loading=branches.peak_amps(after.amps) / rating,
        before_loading=branches.peak_amps(before.amps) / rating,
    )


def control_table(problem: Problem, setpoints: Setpoints) -> pd.DataFrame:
    """The setpoints, each beside where it was and the range that it had."""
    units, discrete = problem.units, problem.network.discrete
    ranges = ("kw_min", "kw_max", "kvar_min", "kvar_max", "kva")
    powers = {"before_kw": units.kw, "before_kvar": units.kvar}
    integers = pd.DataFrame(
        [(discrete[n].position, d.low, d.high) for d in problem.integers for n in d.elements],
        columns=["before_position", "position_min", "position_max"],
        dtype="Int64",
    )
    integers.index += len(units)
    limits = pd.DataFrame({**powers, **{name: getattr(units, name) for name in ranges}})
    return setpoints.to_frame().join(limits).join(integers)
