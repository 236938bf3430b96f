"""The circuit as its nameplates describe it: no load, no fault, no phase open, no tap moved.

Which conductor is a phase, and which kind of service a bus has, is read from these voltages.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.errors import NoPowerFlow
from dss_opf.network import topology
from dss_opf.network.conventions import GROUND
from dss_opf.network.parts import Branches, Source, with_ground
from dss_opf.network.realform import factorise
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read import branches as branch_reader
from dss_opf.text import for_dss

# Ties down a part that has no path to ground.
_LEAK_SIEMENS = 1e-9


def mended_branches(dss: Any, branches: Branches, node_bus: ndarray) -> Branches:
    """The branches with single open phases closed, and shunt faults gone; themselves if sound."""
    branch, terminal, conductor = branches.layout
    ends = np.full((len(branches), branches.terminals.max(initial=2).clip(2)), GROUND)
    np.maximum.at(ends, (branch, terminal), with_ground(node_bus, GROUND)[branches.node])
    series = (ends[:, 1] != GROUND) & (ends[:, 1] != ends[:, 0])
    opened = branches.opened & (branches.node != GROUND) & series[branch]
    opened &= (branches.kind != "capacitor")[branch]
    # A switch is meant to be open unless another phase between the same buses is closed.
    cut = np.zeros((len(branches), branches.conductors.max(initial=0)), bool)
    cut[branch[opened], conductor[opened]] = True
    conducts = (~cut & (np.arange(cut.shape[1]) < branches.phases[:, None])).any(axis=1)
    link = np.sort(ends[:, :2], axis=1) @ [len(node_bus) + 1, 1]
    rows = np.flatnonzero(cut.any(axis=1) & np.isin(link, link[conducts]))
    if len(rows):
        branches = _closed(dss, rows)
    faults = (branches.kind == "fault") & ~series
    if not faults.any():
        return branches
    return replace(branches, y_siemens=branches.y_siemens * np.repeat(~faults, branches.order**2))


def _closed(dss: Any, rows: ndarray) -> Branches:
    """The engine keeps no matrix for an open conductor, so these are closed for a moment."""
    elements = Elements(dss, *branch_reader.KINDS).take(rows)
    places = [
        f"{for_dss(name)} {terminal} {conductor}"
        for name, opened in zip(elements.names, elements.open_conductors(), strict=True)
        for terminal, conductor in opened
    ]

    def switch(command: str) -> None:
        dss.Commands([f"{command} {place}" for place in places])
        branch_reader.rebuild_matrices(dss)

    switch("Close")
    try:
        return branch_reader.read_branches(dss)
    finally:
        switch("Open")


def no_load_volts(
    dss: Any, mended: Branches, sources: tuple[Source, ...], node_bus: ndarray, volts: ndarray
) -> ndarray:
    """Every node's voltage. A bus that no voltage source reaches keeps the solved `volts`."""
    count = len(volts)
    sources = tuple(source for source in sources if source.y_siemens.any())
    if not sources:
        return volts
    branch = mended.layout[0]
    row, column = topology.matrix_entries(mended)
    taps = branch_reader.of_windings(dss, mended, "taps")
    taps = np.where((mended.kind == "transformer")[branch] & (np.abs(taps - 1) < 0.5), taps, 1.0)
    shunt_bank = (mended.kind == "capacitor") & Elements(dss, *branch_reader.KINDS).shunts()
    y_siemens = mended.y_siemens * taps[row] * taps[column] * ~shunt_bank[branch[row]]

    amps = np.zeros(count + 1, complex)
    entries = [(y_siemens, mended.node[row], mended.node[column])]
    for source in sources:
        node = source.node
        entries.append((source.y_siemens.ravel(), node.repeat(len(node)), np.tile(node, len(node))))
        np.add.at(amps, node, source.amps)
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    y = sparse.csr_array((values, (rows % (count + 1), columns % (count + 1))), (count + 1,) * 2)
    roots = np.concatenate([source.node for source in sources])
    fed = np.flatnonzero(
        branch_reader.supplied_nodes(
            replace(mended, y_siemens=y_siemens), roots[roots != GROUND], count
        )
    )
    found = np.where(np.isin(node_bus, node_bus[fed]), 0, volts)
    try:
        leak = sparse.eye_array(len(fed)) * _LEAK_SIEMENS
        found[fed] = factorise(y[fed][:, fed] + leak).solve(amps[fed])
    except NoPowerFlow:
        return volts
    return found
