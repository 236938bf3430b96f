"""Derive the voltage bases that a script leaves out, or leaves wrong, from the nameplates."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dss_opf import text
from dss_opf.errors import InputError
from dss_opf.network import topology
from dss_opf.network.conventions import WOUND
from dss_opf.opendss.bulk import Elements, bus_values, node_volts
from dss_opf.opendss.read.branches import read_branches, read_sources
from dss_opf.opendss.read.no_load import mended_branches, no_load_volts
from dss_opf.opendss.script.prepared import Script

SQRT3 = 3**0.5
# A listed base may differ this much from a nameplate, as 0.4 kV does from a 0.433 kV winding.
_LISTED_MARGIN = 0.1
# Levels this close are the same, as 12.47 kV and √3 × 7.2 kV are.
_SAME_MARGIN = 0.01
# No tap or drop takes a voltage this far from its rating, so the rating itself may be wrong.
_FAR_MARGIN = 0.3
# A node below this share of its bus's highest voltage is a neutral.
_NEUTRAL_SHARE = 0.3
# A node between these shares of it may be faulted, fed back or adrift.
_UNSOUND = (0.1, 0.8)
# Far below any service voltage, and above the rounding that a bus with no source is left with.
_DEAD_V = 1e-3

# The two buses of each.
_Joints = list[list[int]]


class _Winding(NamedTuple):
    bus: int
    rated_kv: float
    level_kv: float


class _BusBases:
    """The solved circuit's buses, with line-to-line bases, 0 where there is none."""

    def __init__(self, dss: Any) -> None:
        self.dss = dss
        self.names: list[str] = dss.Circuit.AllBusNames()
        self.base_kv = bus_values(dss, "kVBase") * SQRT3
        index = {name.upper(): at for at, name in enumerate(self.names)}
        # Indexed by the engine's node numbers, in which 0 is ground.
        self.of_node = np.array(
            [-1] + [index[node.rpartition(".")[0].upper()] for node in dss.Circuit.YNodeOrder()]
        )
        volts = node_volts(dss)
        self._take_volts(volts)
        self.live = self.highest_v > _DEAD_V
        share = self.node_v[1:] / np.maximum(self.highest_v[self.of_node[1:]], _DEAD_V)
        if len(Elements(dss, "fault")) or ((share > _UNSOUND[0]) & (share < _UNSOUND[1])).any():
            # The importer says what is wrong with a branch that cannot be read.
            with suppress(InputError):
                mended = mended_branches(dss, read_branches(dss), self.of_node[1:])
                sources = read_sources(dss, volts)
                self._take_volts(no_load_volts(dss, mended, sources, self.of_node[1:], volts))

    def _take_volts(self, volts: np.ndarray) -> None:
        self.node_v = np.abs(np.r_[0, volts])
        self.highest_v = np.zeros(len(self.names))
        np.maximum.at(self.highest_v, self.of_node[1:], self.node_v[1:])
        self.is_phase = self.node_v > np.maximum(
            _NEUTRAL_SHARE * self.highest_v[self.of_node], _DEAD_V
        )


def _terminals(elements: Elements) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Elements of one shape at a time: their rows, and node numbers by terminal and conductor."""
    shapes = np.column_stack([elements.count("Terminals"), elements.count("Conductors")])
    nodes, order = elements.nodes() + 1, shapes.prod(axis=1)
    for shape in np.unique(shapes, axis=0):
        alike = (shapes == shape).all(axis=1)
        yield np.flatnonzero(alike), nodes[np.repeat(alike, order)].reshape(-1, *shape)


def mend_bases(dss: Any, script: Script) -> tuple[list[str], list[str]]:
    """Commands that give a solved circuit's energised buses their right bases, and notes."""
    if script.facts.lists_bases and _look_right(dss):
        return [], []
    buses = _BusBases(dss)
    zone, neighbours, ties = _zones(buses)
    levels = _zone_levels(buses, zone)
    # An island that only current sources feed has the level of the zone that it was parted from.
    for ends in ties:
        for there, here in (zone[ends], zone[ends[::-1]]):
            if here not in levels and there in levels and buses.live[zone == here].any():
                levels[here] = levels[there]
    margin = _LISTED_MARGIN if script.facts.lists_bases else _SAME_MARGIN
    listed = [kv for kv in dss.Settings.VoltageBases() if kv > 0]
    old, new = buses.base_kv, buses.base_kv.copy()
    live = buses.live
    order = np.argsort(zone, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(zone[order])) + 1):
        level = levels.get(zone[members[0]])
        given = [kv for kv in np.unique(old[members]) if kv > 0]
        if level is None:
            if len(given) == 1:
                new[members] = given[0]
            continue
        # Among listed bases that lie close, OpenDSS's choice goes by the voltage of the moment.
        exact = _nearest(level, listed, _SAME_MARGIN)
        near = _SAME_MARGIN if exact else margin
        base = _nearest(level, given, near) or _nearest(level, listed, near) or level
        for bus in members[live[members]]:
            if old[bus] and (
                abs(old[bus] / level - 1) <= near
                or buses.names[bus] in script.facts.buses_with_set_base
                or (
                    script.facts.lists_bases
                    and abs(old[bus] / level - 1) > (_FAR_MARGIN if exact else margin)
                    and _fits_better(buses, bus, old[bus], base)
                )
            ):
                continue
            new[bus] = base
    _lend_to_neutral_buses(new, zone, levels, neighbours)
    if (unknown := np.flatnonzero(live & (new == 0))).size:
        raise InputError(
            text.for_terminal(
                f"{script.path}: bus '{buses.names[unknown[0]]}' has no voltage base, and the "
                "ratings that feed it do not settle one. End the script with "
                "Set VoltageBases=[...] and CalcVoltageBases."
            ),
            file=str(script.path),
        )
    changed = np.flatnonzero(new != old)
    commands = [f"SetkVBase bus={text.for_dss(buses.names[b])} kVLL={new[b]:.12g}" for b in changed]
    return ["MakeBusList", *commands] if commands else [], _notes(buses, new, changed)


def _look_right(dss: Any) -> bool:
    """A quick test that spares most feeders the search."""
    v_pu = np.asarray(dss.Circuit.AllBusMagPu())
    if np.any((v_pu > 0) & (np.abs(v_pu - 1) > _LISTED_MARGIN)):
        return False
    listed = np.unique([kv for kv in dss.Settings.VoltageBases() if kv > 0])
    rise = listed[1:] / listed[:-1] - 1
    if ((rise > _SAME_MARGIN) & (rise < _FAR_MARGIN)).any():
        return False
    for source in dss.Vsources:
        level_kv = _source_level_kv(source)
        dss.Circuit.SetActiveBus(dss.CktElement.BusNames()[0].partition(".")[0])
        if abs(dss.Bus.kVBase() * SQRT3 - level_kv) > _LISTED_MARGIN * level_kv:
            return False
    return True


def _source_level_kv(source: Any) -> float:
    phases = source.Phases()
    # OpenDSS takes the voltage of a source to be that between neighbouring phases.
    return source.BasekV() * SQRT3 / (2 * np.sin(np.pi / phases) if phases > 1 else 1)


def _zones(buses: _BusBases) -> tuple[np.ndarray, _Joints, _Joints]:
    """Label the groups of buses that phase conductors join; list other joints, and open ones."""
    elements = Elements(buses.dss, "line", "reactor", "capacitor", "fault")
    ends, by_phases = np.full((len(elements), 2), -1), np.zeros(len(elements), bool)
    for rows, nodes in _terminals(elements):
        if nodes.shape[1] == 2:
            ends[rows] = buses.of_node[nodes.max(axis=2)]
            by_phases[rows] = buses.is_phase[nodes].all(axis=1).any(axis=1)
    series = ends.min(axis=1) >= 0
    ties = series.copy()
    ties[series] = _is_open(elements.take(series))
    zone = topology.groups(len(buses.names), *ends[series & ~ties & by_phases].T)
    return zone, ends[series & ~ties & ~by_phases].tolist(), ends[ties].tolist()


def _is_open(elements: Elements) -> np.ndarray:
    """Which elements of two terminals have every phase open at one end."""
    found = elements.opened(1) | elements.opened(2)
    some = elements.take(found)
    found[found] = [
        any({(end, phase + 1) for phase in range(phases)} <= set(opened) for end in (1, 2))
        for opened, phases in zip(some.open_conductors(), some.count("Phases"), strict=True)
    ]
    return found


def _transformers(buses: _BusBases) -> Iterator[list[_Winding]]:
    for class_name in WOUND:
        elements = Elements(buses.dss, class_name)
        ratings, phases = elements.lists("kvs"), elements.count("Phases")
        found: list[list[_Winding]] = [[] for _ in ratings]
        for rows, nodes in _terminals(elements):
            if class_name == "autotrans":
                # The rest of its first terminal is the series winding's far end.
                nodes[:, 0] *= np.arange(nodes.shape[2]) < phases[rows, None]
            to_neutral = (phases[rows, None] == 1) & ~buses.is_phase[nodes[:, :, :2]].all(axis=2)
            at, scale = buses.of_node[nodes.max(axis=2)], np.where(to_neutral, SQRT3, 1.0)
            for row, each_bus, each_scale in zip(rows, at.tolist(), scale.tolist(), strict=True):
                found[row] = [
                    _Winding(bus, float(kv), float(kv) * factor)
                    for bus, kv, factor in zip(each_bus, ratings[row], each_scale, strict=True)
                    if bus >= 0
                ]
        yield from found


def _zone_levels(buses: _BusBases, zone: np.ndarray) -> dict[int, float | None]:
    """Each zone's line-to-line kV, from what feeds it; None where the nameplates disagree."""
    attached = defaultdict(list)
    for windings in _transformers(buses):
        for winding in windings:
            attached[zone[winding.bus]].append((winding, windings))
    offers: dict[int, list[float | None]] = defaultdict(list)
    for source in buses.dss.Vsources:
        bus = buses.of_node[max(buses.dss.CktElement.NodeRef()[: source.Phases()])]
        offers[zone[bus]].append(_source_level_kv(source))
    depth = dict.fromkeys(offers, 0)
    levels: dict[int, float | None] = {}
    queue = deque(offers)
    while queue:
        here = queue.popleft()
        known = [kv for kv in offers[here] if kv]
        agree = len(known) == len(offers[here]) and max(known) <= min(known) * (1 + _SAME_MARGIN)
        levels[here] = level = known[0] if agree else None
        for primary, windings in attached[here]:
            for winding in windings:
                there = zone[winding.bus]
                if there not in depth:
                    depth[there] = depth[here] + 1
                    queue.append(there)
                if depth[there] > depth[here]:
                    is_regulator = winding[1:] == primary[1:]
                    offers[there].append(level if is_regulator else winding.level_kv)
    return levels


def _nearest(level_kv: float, bases_kv: list[float], margin: float) -> float | None:
    close = [kv for kv in bases_kv if abs(kv / level_kv - 1) <= margin]
    return min(close, key=lambda kv: abs(kv - level_kv), default=None)


def _fits_better(buses: _BusBases, bus: int, base_kv: float, other_kv: float) -> bool:
    v_kv = buses.highest_v[bus] * SQRT3 / 1000
    return bool(abs(v_kv / base_kv - 1) < abs(v_kv / other_kv - 1))


def _lend_to_neutral_buses(
    base_kv: np.ndarray,
    zone: np.ndarray,
    levels: dict[int, float | None],
    joints: _Joints,
) -> None:
    """A bus that only neutral conductors reach takes the base of a bus that they come from."""
    for ends in joints:
        for known, bus in (ends, ends[::-1]):
            if not base_kv[bus] and zone[bus] not in levels:
                base_kv[(zone == zone[bus]) & (base_kv == 0)] = base_kv[known]


def _notes(buses: _BusBases, new_kv: np.ndarray, changed: np.ndarray) -> list[str]:
    groups = defaultdict(list)
    for bus in changed:
        groups[f"{buses.base_kv[bus]:.4g}", f"{new_kv[bus]:.4g}"].append(buses.names[bus])
    notes = []
    for (old, new), names in groups.items():
        who = f"Bus '{names[0]}'" + (f" and {len(names) - 1} more" if len(names) > 1 else "")
        had = "no voltage base" if old == "0" else f"a voltage base of {old} kV, which does not fit"
        notes.append(
            text.for_terminal(
                f"{who} had {had}; {new} kV was derived from the source and transformer ratings. "
                "To choose, end the script with Set VoltageBases=[...] and CalcVoltageBases."
            )
        )
    return notes
