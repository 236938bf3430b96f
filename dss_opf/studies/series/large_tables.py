"""The tables with a row for every step and every node or branch, as Parquet files."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Network
from dss_opf.opendss.run.replay import Reading

NAMES = ("voltages", "branches")


def voltages(
    network: Network,
    steps: range,
    ours_pu: list[ndarray],
    readings: list[Reading],
    before_pu: list[ndarray],
) -> bytes:
    """Every node's voltage to ground: ours, OpenDSS's, and OpenDSS's without optimisation."""
    ours, theirs = np.array(ours_pu), np.array([reading.v_pu for reading in readings])
    figures = {
        "node": np.tile(network.nodes.number, len(steps)),
        "v_pu": np.abs(ours),
        "angle_deg": np.angle(ours, deg=True),
        "opendss_v_pu": np.abs(theirs),
        "opendss_angle_deg": np.angle(theirs, deg=True),
        "before_v_pu": np.abs(before_pu),
    }
    return _parquet(steps, "bus", network.buses.name, network.nodes.bus, figures)


def branches(networks: list[Network], steps: range, readings: list[Reading]) -> bytes:
    """Each branch's flow into its first terminal, its losses and its loading, by OpenDSS."""
    network, own = networks[0], networks[0].branches
    amps = np.array([reading.amps for reading in readings])
    volts = np.pad([reading.v_pu for reading in readings] * network.base_volts, ((0, 0), (0, 1)))
    kva, size = volts[:, own.node] * amps.conj() / 1000, np.abs(amps)
    first, starts = own.layout[1] == 0, own.node_start[:-1]
    rated, branch = np.full(size.shape, np.nan), own.layout[0][own.rated]
    rated[:, own.rated] = [each.branches.normal_amps[branch] for each in networks]
    flow = np.add.reduceat(kva * first, starts, axis=1)
    figures = {
        "kw": flow.real,
        "kvar": flow.imag,
        "losses_kw": np.add.reduceat(kva.real, starts, axis=1),
        "amps": np.maximum.reduceat(size * first, starts, axis=1),
        "loading": np.fmax.reduceat(size / rated, starts, axis=1),
    }
    return _parquet(steps, "element", own.name, np.arange(len(own)), figures)


def _parquet(
    steps: range, label: str, names: ndarray, rows: ndarray, figures: dict[str, ndarray]
) -> bytes:
    import pyarrow
    import pyarrow.parquet

    words = pyarrow.array(names.tolist(), pyarrow.string())
    columns: dict[str, Any] = {
        "step": np.repeat(np.array(steps) + 1, len(rows)),
        label: words.take(np.tile(rows, len(steps))),
        **{name: values.ravel() for name, values in figures.items()},
    }
    output, repeated = pyarrow.BufferOutputStream(), ["step", label, "node"]
    pyarrow.parquet.write_table(
        pyarrow.table(columns),
        output,
        use_dictionary=repeated,
        # Full-precision figures do not compress.
        compression="none",
        write_statistics=["step"],
    )
    return output.getvalue().to_pybytes()
