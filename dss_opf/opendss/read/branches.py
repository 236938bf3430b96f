"""Import lines, transformers, reactors, capacitors and sources."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.network import topology
from dss_opf.network.conventions import GROUND, WOUND
from dss_opf.network.parts import Branches, Source, spans, with_ground
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read.devices import require
from dss_opf.opendss.read.ratings import read_ratings

KINDS = ("line", "transformer", "autotrans", "reactor", "capacitor", "fault", "gictransformer")
SOURCE_KINDS = ("vsource", "isource")
# By the engine's number for a unit: none, mi, kft, km, m, ft, in, cm, mm.
_KM_PER_UNIT = np.array([np.nan, 1.609344, 0.3048, 1, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6])
# The engine's number for building shunt elements as well as series ones.
_WHOLE_MATRIX = 2


def read_branches(dss: Any) -> Branches:
    """Every enabled branch, class by class in the order of `KINDS`."""
    elements = Elements(dss, *KINDS)
    classes = [elements.take(elements.kind == kind) for kind in KINDS]
    terminals, conductors = elements.count("Terminals"), elements.count("Conductors")
    y_siemens = _row_by_row(elements.admittances_siemens(), terminals * conductors)
    broken = np.repeat(np.arange(len(elements)), (terminals * conductors) ** 2)
    finite = ~np.isin(np.arange(len(elements)), broken[~np.isfinite(y_siemens)])
    require(elements, finite, "its impedance is zero or not a number")
    lines = classes[0]
    length_km = np.full(len(elements), np.nan)
    length_km[: len(lines)] = lines.floats("length") * _KM_PER_UNIT[lines.ints("units")]
    ratings = [read_ratings(dss, each, kind) for each, kind in zip(classes, KINDS, strict=True)]
    amps, default = (np.concatenate(part) for part in zip(*ratings, strict=True))
    branches = Branches(
        name=elements.names,
        kind=elements.kind,
        phases=elements.count("Phases"),
        terminals=terminals,
        conductors=conductors,
        normal_amps=amps[:, 0].copy(),
        emergency_amps=amps[:, 1].copy(),
        default_rating=default,
        length_km=length_km,
        node=elements.nodes(),
        y_siemens=y_siemens,
    )
    for row in np.flatnonzero(elements.kind == "autotrans").tolist():
        joints, y = series_ends(elements.take(np.array([row]))), branches.admittance_siemens(row)
        y[:] = joints.T @ y @ joints
        branches.nodes(row)[0, branches.phases[row] :] = GROUND
    return branches


def series_ends(autotransformer: Elements) -> ndarray:
    """The matrix that gives the voltages at its windings' ends from those at its terminals.

    OpenDSS lists both ends of the series winding under the first terminal. The far ends are the
    second terminal's phases, so we count them there and leave their own places empty.
    """
    phases = autotransformer.count("Phases")[0]
    joints = np.eye(2 * phases * autotransformer.count("Terminals")[0])
    joints[phases : 2 * phases] = joints[2 * phases : 3 * phases]
    return joints


def rebuild_matrices(dss: Any) -> None:
    """Bring the engine's primitive matrices up to date with what has been switched."""
    dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)


def _row_by_row(column_by_column: ndarray, order: ndarray) -> ndarray:
    matrix, place = spans(order**2)
    row, column = np.divmod(place, order[matrix])
    return column_by_column[np.arange(len(place)) - place + column * order[matrix] + row]


def of_windings(dss: Any, branches: Branches, name: str) -> ndarray:
    """For each entry of `Branches.node`, its winding's `kvs` or `taps`; 0 if it has no winding."""
    branch, terminal, _ = branches.layout
    rated = np.zeros(len(branch))
    for kind in WOUND:
        every = np.array([kv for kvs in Elements(dss, kind).lists(name) for kv in kvs], float)
        windings = branches.terminals * (branches.kind == kind)
        entry = windings[branch] > 0
        rated[entry] = every[((np.cumsum(windings) - windings)[branch] + terminal)[entry]]
    return rated


def read_sources(dss: Any, volts: ndarray) -> tuple[Source, ...]:
    """Each source's Norton equivalent, from its current at the solved voltages."""
    elements, sources = Elements(dss, *SOURCE_KINDS), []
    for row, name in enumerate(elements.names):
        one = elements.take(np.array([row]))
        node = one.nodes()
        y_siemens = one.admittances_siemens().reshape(len(node), -1).T
        amps = y_siemens @ with_ground(volts)[node] - one.amps()
        sources.append(Source(name, node, y_siemens, amps))
    return tuple(sources)


def _paths(branches: Branches, *, between_windings: bool) -> ndarray:
    """The two ends of each conductor and winding. Coupling between conductors is no path."""
    branch, terminal, conductor = branches.layout
    row, column = topology.matrix_entries(branches)
    wound = np.isin(branches.kind, WOUND)[branch][row]
    # An autotransformer's first two terminals are on one winding.
    terminal = np.where((branches.kind == "autotrans")[branch], np.maximum(terminal, 1), terminal)
    winding = (terminal[row] == terminal[column]) | between_windings
    path = np.where(wound, winding, conductor[row] == conductor[column])
    path &= (branches.kind != "capacitor")[branch][row] | between_windings
    joined = path & (branches.y_siemens != 0)
    return branches.node[np.array([row[joined], column[joined]])]


def supplied_nodes(branches: Branches, roots: ndarray, count: int) -> ndarray:
    """The nodes that conductors and transformers join to the nodes `roots`, ground apart."""
    ends = _paths(branches, between_windings=True)
    node_a, node_b = ends[:, (ends != GROUND).all(axis=0)]
    return topology.reachable(count, node_a, node_b, roots)


def wired_groups(branches: Branches, sources: tuple[Source, ...], count: int) -> ndarray:
    """A label for each node and for ground, shared along paths of conductors and windings."""
    ends_a, ends_b = ([nodes] for nodes in _paths(branches, between_windings=False))
    for source in sources:
        if source.y_siemens.any():
            near, far = source.node.reshape(2, -1)
            ends_a.append(near)
            ends_b.append(far)
    ends = (np.concatenate(nodes) % (count + 1) for nodes in (ends_a, ends_b))
    return topology.groups(count + 1, next(ends), next(ends))


def grounded_nodes(branches: Branches, sources: tuple[Source, ...], count: int) -> ndarray:
    """The nodes that such a path joins to ground."""
    group = wired_groups(branches, sources, count)
    return group[:count] == group[GROUND]
