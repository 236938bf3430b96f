"""Import lines, transformers, reactors, capacitors and sources."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.network import topology
from dss_opf.network.adjustable import Capacitor, Tap
from dss_opf.network.parts import GROUND, Branches, Source, spans, with_ground
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.devices import rating, require
from dss_opf.text import for_dss

KINDS = ("line", "transformer", "autotrans", "reactor", "capacitor", "fault", "gictransformer")
SOURCE_KINDS = ("vsource", "isource")
# By the engine's number for a unit: none, mi, kft, km, m, ft, in, cm, mm.
_KM_PER_UNIT = np.array([np.nan, 1.609344, 0.3048, 1, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6])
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
    return Branches(
        name=elements.names,
        kind=elements.kind,
        phases=elements.count("Phases"),
        terminals=terminals,
        conductors=conductors,
        normal_amps=np.concatenate([rating(each, "NormAmps") for each in classes]),
        emergency_amps=np.concatenate([rating(each, "EmergAmps") for each in classes]),
        length_km=length_km,
        node=elements.nodes(),
        y_siemens=y_siemens,
    )


def _row_by_row(column_by_column: ndarray, order: ndarray) -> ndarray:
    matrix, place = spans(order**2)
    row, column = np.divmod(place, order[matrix])
    return column_by_column[np.arange(len(place)) - place + column * order[matrix] + row]


def winding_kv(dss: Any, branches: Branches) -> ndarray:
    """For each entry of `Branches.node`, its winding's rating; 0 if it is on no transformer."""
    branch, terminal, _ = branches.layout
    rated = np.zeros(len(branch))
    for kind in ("transformer", "autotrans"):
        every = np.array([kv for kvs in Elements(dss, kind).lists("kvs") for kv in kvs], float)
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


def read_taps(dss: Any, branches: Branches) -> dict[str, Tap]:
    """The tap changers: a RegControl's winding, or else a transformer's second."""
    winding_of: dict[str, int] = {}
    regulated: set[str] = set()
    for enabled in (False, True):
        controls = Elements(dss, "regcontrol", enabled=enabled)
        names = [f"transformer.{name.lower()}" for name in controls.texts("transformer")]
        winding_of.update(zip(names, controls.ints("tapwinding").tolist(), strict=True))
        regulated = set(names)

    transformers = Elements(dss, "transformer")
    rows = np.flatnonzero(branches.kind == "transformer")
    windings = np.array([winding_of.get(name, 2) for name in branches.name[rows]], int)
    transformers.set_ints("wdg", windings)
    columns = zip(
        rows.tolist(),
        windings.tolist(),
        *(transformers.floats(name).tolist() for name in ("tap", "mintap", "maxtap")),
        transformers.ints("numtaps").tolist(),
        strict=True,
    )
    taps = {}
    for row, winding, ratio, low, high, steps in columns:
        if steps > 0 and high > low:
            name, y_siemens = branches.name[row], branches.admittance_siemens(row)
            tapped = np.arange(len(y_siemens)) // branches.conductors[row] == winding - 1
            taps[name] = Tap(
                name, row, winding, ratio, low, high, steps, name in regulated, y_siemens, tapped
            )
    return taps


def capacitor_commands(name: str, steps: int, closed: int) -> list[str]:
    """Close a bank's first `closed` steps. A CapControl opens the terminal too, so close that."""
    states = " ".join("1" if step < closed else "0" for step in range(steps))
    return [f"Close {for_dss(name)} 1", f"Edit {for_dss(name)} States=[{states}]"]


def steps_closed(banks: Elements) -> ndarray:
    """How many of each bank's steps are in service."""
    return np.array([states.count("1") for states in banks.lists("states")], int) * ~banks.opened()


def read_capacitors(dss: Any, branches: Branches) -> dict[str, Capacitor]:
    """Each bank's matrix at every position. This switches them, so read it last."""
    banks = Elements(dss, "capacitor")
    if not len(banks):
        return {}
    rows, steps = np.flatnonzero(branches.kind == "capacitor"), banks.ints("numsteps")
    closed = steps_closed(banks)
    order = branches.order[rows]
    samples = [[np.zeros((size, size), complex)] for size in order]
    for position in range(1, steps.max() + 1):
        for name, count in zip(banks.names, steps, strict=True):
            dss.Commands(capacitor_commands(name, count, position))
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
        matrices = np.split(banks.admittances_siemens(), np.cumsum(order**2)[:-1])
        for sample, matrix, size in zip(samples, matrices, order, strict=True):
            sample.append(matrix.reshape(size, size).T)
    return {
        name: Capacitor(name, int(row), int(position), np.array(sample[: count + 1]))
        for name, row, position, sample, count in zip(
            banks.names, rows, closed, samples, steps, strict=True
        )
    }


def _paths(branches: Branches, *, between_windings: bool) -> ndarray:
    """The two ends of each conductor and winding. Coupling between conductors is no path."""
    branch, terminal, conductor = branches.layout
    row, column = topology.matrix_entries(branches)
    wound = np.isin(branches.kind, ("transformer", "autotrans"))[branch][row]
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


def grounded_nodes(branches: Branches, sources: tuple[Source, ...], count: int) -> ndarray:
    """The nodes that a path of conductors and windings joins to ground."""
    ends_a, ends_b = ([nodes] for nodes in _paths(branches, between_windings=False))
    for source in sources:
        if source.y_siemens.any():
            near, far = source.node.reshape(2, -1)
            ends_a.append(near)
            ends_b.append(far)
    ends = (np.concatenate(nodes) % (count + 1) for nodes in (ends_a, ends_b))
    return topology.reachable(count + 1, next(ends), next(ends), np.array([GROUND]))[:count]
