"""Sensitivities on the 8500-node feeder, timed against central differences in OpenDSS.

Run as `python -m validation.sensitivity_benchmark`. Each ratio is of two times from the same run.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import opendssdirect
import pandas as pd

import dss_opf
from validation.feeders import public_folder
from validation.measure import median_seconds, show

RUNS = 7
STEP_KVA = 0.5
SHAPES = ((10, 10), (None, 10), (10, None), (100, None), (0, None))  # None is every node


def differences(dss: opendssdirect.OpenDSSDirect) -> np.ndarray:
    """The slopes of every node's voltage by the probe's kW and kvar, from four solves."""
    found = []
    for kva in STEP_KVA * np.array([1, -1, 1j, -1j]):
        dss.Commands([f"Edit Generator.probe kW={kva.real} kvar={kva.imag}", "Solve"])
        found.append(np.array(dss.Circuit.AllBusMagPu()))
    return np.array([found[0] - found[1], found[2] - found[3]]) / (2 * STEP_KVA)


def main() -> None:
    """Print the table."""
    master = public_folder() / "8500-Node" / "Master.dss"
    feeder = dss_opf.read(master)
    nodes = dss_opf.sensitivities(feeder, columns=[], connection="wye").base_kv
    node = nodes.index[len(nodes) // 2]
    dss = opendssdirect.NewContext()
    dss.Commands(
        [
            f'Redirect "{master}"',
            "Set MaxIterations=200 MaxControlIter=100",
            "Solve",
            "Set ControlMode=off Tolerance=1e-10",
            f"New Generator.probe bus1={node} phases=1 kv={nodes[node]} vminpu=0.5 vmaxpu=1.5",
        ]
    )
    theirs, column_s = differences(dss), median_seconds(partial(differences, dss), RUNS)
    ours = dss_opf.sensitivities(feeder, columns=node, connection="wye")
    theirs = theirs[:, pd.Index(dss.Circuit.AllNodeNames()).get_indexer(ours.v_pu.index)]
    error = np.abs([ours.dv_dkw[node], ours.dv_dkvar[node]] - theirs).max() / np.abs(theirs).max()

    random, table = np.random.default_rng(0), []
    for counts in SHAPES:
        rows, columns = (None if n is None else random.permutation(nodes.index)[:n] for n in counts)
        work = partial(dss_opf.sensitivities, feeder, rows=rows, columns=columns, connection="wye")
        shape, seconds = work().dv_dkw.shape, median_seconds(work, RUNS)
        table.append([*(f"{n:,}" for n in shape), f"{seconds:.2f}", f"{seconds / column_s:.2f}"])
    title = (
        f"One column by differences takes {column_s:.2f} s, and differs from ours by {error:.0e} "
        "of its largest entry."
    )
    show(title, ["Rows", "Columns", "Seconds", "Over one column by differences"], table)


if __name__ == "__main__":
    main()
