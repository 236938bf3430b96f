"""From the blocks back to voltages and currents, and how well those obey the power flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.solvers.relaxation.layout import BlockPart, Layout


@dataclass(frozen=True)
class Worst:
    """The largest value of a measure, and where it occurs."""

    value: float = 0.0
    where: str = ""


@dataclass(frozen=True, eq=False)
class Recovered:
    """The rank-one point read from a solution, and the diagnostics of both."""

    v_pu: dict[int, ndarray]  # by station
    port_current: ndarray
    rank: Worst
    delta_rank: Worst
    mismatch_kw: Worst


def branch_block(layout: Layout, index: int, x: ndarray) -> ndarray:
    """A link's block as its model states it: over (V_j, J) or over (V_j, V_k), in per unit."""
    return _stated(layout.branches[index], branch_coordinates(layout, index), x)


def branch_coordinates(layout: Layout, index: int) -> ndarray:
    """The model's own variables from a link's scaled coordinates."""
    part, end = layout.branches[index], layout.links[index].end
    far = layout.reduced[end].basis.T @ layout.views[end].v
    return np.vstack([part.held, part.current if layout.model == "bfm" else far])


def _stated(part: BlockPart, coordinates: ndarray, x: ndarray) -> ndarray:
    return coordinates @ part.block.read(x) @ coordinates.conj().T


def rank_ratio(matrix: ndarray) -> float:
    """λ₂/λ₁, by magnitude: a negative eigenvalue is an error too."""
    second, first = np.sort(np.abs(np.linalg.eigvalsh(matrix)))[-2:]
    return float(second / first) if first > 0 else 1.0


def _coordinates(part: BlockPart, x: ndarray, v: ndarray) -> ndarray:
    """The vector of a rank-one block whose station has the voltages v: I = Sᴴ V / |V|²."""
    first = part.take @ v
    along = part.held.conj().T @ (part.held[:, : len(first)] @ first)
    rest = (part.block.read(x) @ along)[len(first) :] / np.vdot(first, along[: len(first)])
    return np.append(first, rest)


def _station_currents(layout: Layout, current: ndarray) -> list[ndarray]:
    """Each station's J when the ports draw `current`."""
    ports, stations = layout.ports, layout.tree.stations
    j = [np.zeros(len(station.nodes), complex) for station in stations]
    for row, station, drawn in zip(ports.across, ports.station, current, strict=True):
        j[station] += row * drawn
    for index in range(len(stations) - 1, 0, -1):
        j[stations[index].parent] += layout.reduced[index].h @ j[index]
    return j


def _port_voltages(layout: Layout, current: ndarray) -> ndarray:
    """The voltages that the whole network gives the ports when they draw `current`."""
    ports, stations, j = layout.ports, layout.tree.stations, _station_currents(layout, current)
    v = [np.ones(1, complex)]
    for station, own, into in list(zip(stations, layout.reduced, j, strict=True))[1:]:
        v.append(own.a @ v[station.parent] - np.linalg.solve(own.pivot, into))
    return np.array([row @ v[at] for row, at in zip(ports.across, ports.station, strict=True)])


def _port_state(layout: Layout, v: dict[int, ndarray], kva: ndarray) -> tuple[ndarray, ndarray]:
    """Each port's voltage, from the stations', and the power that it then draws."""
    ports = layout.ports
    u = np.array([row @ v[at] for row, at in zip(ports.across, ports.station, strict=True)])
    drawn_kva = layout.problem.loading(kva).power_kva(ports.on_legs(u, 1.0))[0]
    return u, ports.total(drawn_kva) / layout.base_kva


def lifted(layout: Layout, node_v_pu: ndarray, kva: ndarray) -> ndarray:
    """The variables of a power flow, whose blocks have rank one. It undoes `recover`."""
    v = {index: node_v_pu[station.nodes] for index, station in enumerate(layout.tree.stations)}
    v[0] = np.ones(1, complex)
    u, power = _port_state(layout, v, kva)
    current = np.conj(power / u)
    j = _station_currents(layout, current)
    parts = [*layout.branches, *layout.deltas.values()]
    currents = [layout.reduced[link.end].basis.T @ j[link.end] for link in layout.links]
    currents += [current[layout.delta_ports(station)] for station in layout.deltas]
    x = np.zeros(layout.width)
    for part, own in zip(parts, currents, strict=True):
        first = part.take @ v[part.station]
        z = np.append(first, np.linalg.solve(part.current[:, len(first) :], own))
        part.block.write(x, np.outer(z, z.conj()))
    return x


def recover(layout: Layout, x: ndarray, kva: ndarray, *, post: bool) -> Recovered:
    """Walk down the tree. With `post`, delta currents come from the powers (Algorithm 1)."""
    ports, name = layout.ports, layout.tree.name
    v, left, vectors = {0: np.ones(1, complex)}, {0: np.zeros(1, complex)}, {}
    for link, part in zip(layout.links, layout.branches, strict=True):
        z = vectors[part.block] = _coordinates(part, x, v[link.top])
        v[link.end], left[link.end] = layout.views[link.end].v @ z, layout.views[link.end].j @ z
        left[link.top] = left[link.top] - part.drawn @ z
    v = {station: view.v @ vectors[view.block] for station, view in layout.views.items()}

    u, power = _port_state(layout, v, kva)
    current = np.conj(power / u)
    for station, part in () if post else layout.deltas.items():
        current[layout.delta_ports(station)] = part.current @ _coordinates(part, x, v[station])
    mismatch = np.zeros(len(layout.reduced))
    np.maximum.at(mismatch, ports.station, np.abs(u * current.conj() - power))
    for port, station in enumerate(ports.station):
        left[station] = left[station] - ports.across[port] * current[port]
    for link in layout.links:
        own = layout.reduced[link.end]
        stray = np.abs(own.lift.conj().T @ left[link.end]).max() * np.abs(v[link.end]).max()
        mismatch[link.end] = max(mismatch[link.end], stray)
    if any(own.floats for own in layout.reduced):
        # Phase-to-phase coordinates leave the common mode's stray currents out; count them here.
        error = np.abs((_port_voltages(layout, current) - u) * current)
        np.maximum.at(mismatch, ports.station, error)

    ranks = [rank_ratio(branch_block(layout, index, x)) for index in range(len(layout.links))]
    link = layout.links[int(np.argmax(ranks))]
    top = link.top or link.path[0]
    where = f"{name(top)} to {name(link.end)}" if top != link.end else f"source to {name(top)}"
    delta_ranks = [
        (rank_ratio(_stated(part, np.vstack([part.held, part.current]), x)), station)
        for station, part in layout.deltas.items()
    ]
    return Recovered(
        v,
        current,
        Worst(max(ranks), where),
        Worst(max(delta_ranks)[0], name(max(delta_ranks)[1])) if delta_ranks else Worst(),
        Worst(float(mismatch.max() * layout.base_kva), name(int(mismatch.argmax()))),
    )
