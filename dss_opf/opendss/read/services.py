"""Settle what each device's and each bus's voltage is judged across, and against what."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.network import service, topology
from dss_opf.network.conventions import GROUND
from dss_opf.network.parts import Branches, Buses, Devices, Legs, Nodes, Pairs, Source, with_ground
from dss_opf.notes import Caveat
from dss_opf.opendss.read import branches as branch_reader
from dss_opf.opendss.read.no_load import mended_branches, no_load_volts

# A sound circuit's nodes are all this near to 1 pu or to 0, and then show its services themselves.
PHASE_PU, NEUTRAL_PU = 0.2, 0.1
# A star point this far from the centre of its phases has drifted.
DRIFT_PU = 0.005


@dataclass(frozen=True, eq=False)
class Services:
    """A circuit's kinds of service, and which of its conductors are live."""

    nodes: Nodes
    branches: Branches
    v_pu: ndarray  # as solved
    sound_v_pu: ndarray  # as if nothing were faulted, open or drifting
    winding_pu: ndarray  # from `service.feeding_winding_pu`
    grounded: ndarray  # in the sound circuit
    cornered: ndarray  # phases that have the line voltage to ground
    roots: ndarray
    sources: tuple[Source, ...]

    @classmethod
    def read(
        cls,
        dss: Any,
        buses: Buses,
        nodes: Nodes,
        branches: Branches,
        sources: tuple[Source, ...],
        roots: ndarray,
        v_pu: ndarray,
    ) -> Services:
        """Those of a solved circuit, which is fed at the nodes `roots`."""
        base_kv = buses.base_kv[nodes.bus]
        mended, sound = mended_branches(dss, branches, nodes.bus), v_pu
        if mended is not branches or not _looks_sound(nodes, v_pu):
            volts = no_load_volts(dss, mended, sources, nodes.bus, 1000 * base_kv * v_pu)
            sound = volts / (1000 * base_kv)
        rated_kv = branch_reader.of_windings(dss, branches, "kvs")
        winding_pu = service.feeding_winding_pu(nodes, base_kv, sound, branches, rated_kv)
        grounded = branch_reader.grounded_nodes(mended, sources, len(nodes))
        cornered = grounded & service.cornered_nodes(nodes, sound, branches, winding_pu)
        return cls(nodes, branches, v_pu, sound, winding_pu, grounded, cornered, roots, sources)

    def nominal_pu(self, node_a: ndarray, node_b: ndarray) -> ndarray:
        """The nominal voltage across each pair, over its bus's base."""
        return service.nominal_pu(
            self.nodes, self.sound_v_pu, self.winding_pu, self.cornered, node_a, node_b
        )

    def live(self, node_a: ndarray, node_b: ndarray) -> ndarray:
        """Whether each pair has more than the stray voltage that an open conductor leaves."""
        v, count = with_ground(self.v_pu), len(self.nodes)
        live = np.abs(v[node_a] - v[node_b]) > service.STRAY_PU
        if live.all():
            return live
        # A voltage that has collapsed is as low as one on an open conductor, but it is judged.
        supplied = with_ground(branch_reader.supplied_nodes(self.branches, self.roots, count))
        grounded = branch_reader.grounded_nodes(self.branches, self.sources, count)
        ends = np.array([node_a, node_b])
        tied = supplied | with_ground(grounded, True)
        # So is one on an open neutral, through which the other phases' devices still feed it.
        wired = branch_reader.wired_groups(self.branches, self.sources, count)
        fed = (supplied[ends] & ~tied[ends[::-1]]).ravel()
        star, wire = wired[ends[::-1].ravel()[fed]], topology.wires(count, self.branches)
        links = np.unique([star, wire[ends.ravel()[fed]]], axis=1)
        tied |= np.bincount(links[0], minlength=count + 1)[wired] > 1
        return live | (supplied[ends].any(axis=0) & tied[ends].all(axis=0))

    def bus_pairs(self) -> Pairs:
        """The live pairs that stand for the buses."""
        wired = np.isin(np.arange(len(self.nodes)), self.branches.node)
        node_a, node_b = service.bus_pairs(self.nodes, self.sound_v_pu, self.grounded, wired)
        pairs = Pairs(node_a, node_b, self.nominal_pu(node_a, node_b))
        return pairs.take(self.live(node_a, node_b))

    def three_phase(self) -> ndarray:
        """The nodes of each bus that has three live phases."""
        phases = service.three_phase_nodes(self.nodes, self.sound_v_pu)
        live = self.live(phases.ravel(), np.full(phases.size, GROUND))
        return phases[live.reshape(-1, 3).all(axis=1)]

    def floating_stars(self, devices: Devices, legs: Legs) -> tuple[ndarray, list[str]]:
        """The three-phase devices whose star point has only drifted, and a note on any such point.

        Nothing fixes the star point of constant-power legs without a neutral, so its voltage in
        OpenDSS says nothing of the real device. One-phase devices do suffer from the drift.
        """
        nodes, none = self.nodes, np.zeros(len(devices), bool)
        star = np.minimum(legs.node_a, legs.node_b)
        sound = np.abs(with_ground(self.sound_v_pu))
        star = np.where(sound[legs.node_b] < service.NEUTRAL_SHARE, legs.node_b, star)
        phase = legs.node_a + legs.node_b - star
        wye = (star == GROUND) | (sound[star] < service.NEUTRAL_SHARE)
        loose = wye & ~((star == GROUND) & self.grounded[phase])
        if not loose.any():
            return none, []
        tied = branch_reader.wired_groups(self.branches, self.sources, len(nodes))
        loose &= tied[star] != tied[phase]
        v = with_ground(self.v_pu)
        phases = service.phase_nodes(nodes, self.sound_v_pu)[devices.bus[legs.device]]
        centre = np.where((phases != GROUND).all(axis=1), v[phases].mean(axis=1), 0)
        drifted = loose & (np.abs(v[star] - centre) > DRIFT_PU)
        three = np.bincount(legs.device, loose, len(devices)) == 3
        point = tied[star] * (len(nodes) + 1) + np.where(star == GROUND, tied[phase], 0)
        shared = np.isin(point, point[loose & ~three[legs.device]])
        floating, others = none.copy(), none.copy()
        floating[legs.device[drifted & ~shared]] = others[legs.device[drifted & shared]] = True
        groups = {
            "These wye devices have no neutral, as behind a delta winding, so their star point "
            "drifts in OpenDSS and their bus is judged instead. Give them conn=delta, or ground "
            "the winding": floating,
            "These devices' neutral is open or ungrounded, so the load on the other phases sets "
            "their voltage": others,
        }
        return floating, [
            Caveat(f"{what}: {listing(devices.name[rows])}.")
            for what, rows in groups.items()
            if rows.any()
        ]


def _looks_sound(nodes: Nodes, v_pu: ndarray) -> bool:
    size = np.abs(v_pu)
    high = size > NEUTRAL_PU
    # An open neutral can rise until it passes for a fourth phase, or for one of the three.
    phases = service.phase_nodes(nodes, v_pu)
    v = with_ground(v_pu, np.nan)[phases]
    twins = np.abs(v - np.roll(v, 1, axis=1)) < 1 - PHASE_PU
    extra = high.sum() > (phases != GROUND).sum()
    return not (extra or twins.any() or (np.abs(size[high] - 1) > PHASE_PU).any())
