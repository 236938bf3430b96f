"""Which pairs of conductors a voltage is judged across, and the nominal voltage of each."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.network import topology
from dss_opf.network.conventions import GROUND
from dss_opf.network.parts import Branches, Nodes, with_ground

SQRT3 = np.sqrt(3.0)
# A conductor below this share of its bus's highest voltage is a neutral.
NEUTRAL_SHARE = 0.3
# Below this, in per unit, a voltage is only picked up from a neighbouring conductor.
STRAY_PU = 0.2
# Above this to ground, a phase has the line voltage: ground is another phase.
CORNER_PU = 1.45
# Two phases are opposed if the voltage between them is this share of their sum.
OPPOSED = 0.975
# Ratings this close are the same, and a winding further than this from a base is no service's.
SAME_RATING, FARTHEST_WINDING = 0.01, 0.25
# Low voltage ends at 1 kV, by the usual definition.
LOW_VOLTAGE_KV = 1.0


def phase_nodes(nodes: Nodes, v_pu: ndarray) -> ndarray:
    """For each bus its first three live phase nodes, by node number, padded with `GROUND`."""
    size = np.abs(v_pu)
    highest = np.zeros(nodes.bus.max() + 1)
    np.maximum.at(highest, nodes.bus, size)
    live = np.flatnonzero((size > NEUTRAL_SHARE * highest[nodes.bus]) & (size > STRAY_PU))
    live = live[np.lexsort((nodes.number[live], nodes.bus[live]))]
    bus = nodes.bus[live]
    place = np.arange(len(live)) - np.searchsorted(bus, bus)
    table = np.full((len(highest), 3), GROUND)
    table[bus[place < 3], place[place < 3]] = live[place < 3]
    return table


def three_phase_nodes(nodes: Nodes, v_pu: ndarray) -> ndarray:
    """The nodes of each three-phase bus, in the order in which their voltages lag."""
    phases = phase_nodes(nodes, v_pu)
    phases = phases[(phases != GROUND).all(axis=1)]
    a, b, c = v_pu[phases].T
    backwards = ((b - c) * np.conj(a - b)).imag > 0
    return np.where(backwards[:, None], phases[:, [0, 2, 1]], phases)


def feeding_winding_pu(
    nodes: Nodes, base_kv: ndarray, v_pu: ndarray, branches: Branches, rated_kv: ndarray
) -> ndarray:
    """For each bus, the rating over its base of the winding that feeds it; infinite if unknown.

    The columns are half of a winding between phases, or else a winding to neutral; a low-voltage
    winding to neutral alone; and a low-voltage three-phase winding whose base is another's rating.
    `rated_kv` is given for each entry of `Branches.node`.
    """
    branch, terminal, _ = branches.layout
    phase = np.isin(branches.node, phase_nodes(nodes, v_pu)) & (branches.node != GROUND)
    _, winding = np.unique(branch * (terminal.max(initial=0) + 1) + terminal, return_inverse=True)
    to_neutral = (branches.phases[branch] == 1) & (np.bincount(winding, phase)[winding] == 1)
    base_kv = with_ground(base_kv, 1)[branches.node]
    rated_pu, line_pu = rated_kv / (2 - to_neutral) / base_kv, rated_kv / SQRT3 / base_kv
    # A booster's series winding, say, is rated far from any service.
    wound, low = phase & (np.abs(rated_pu - 1) < FARTHEST_WINDING), rated_kv < LOW_VOLTAGE_KV
    three = phase & low & (branches.phases[branch] == 3) & (np.abs(line_pu - 1) < FARTHEST_WINDING)
    borrowed = np.isin(base_kv, base_kv[three & (np.abs(line_pu - 1) < SAME_RATING)])
    columns = (wound, rated_pu), (wound & to_neutral & low, rated_pu), (three & borrowed, line_pu)
    wire = topology.wires(len(nodes), branches)
    found = np.full((nodes.bus.max() + 1, len(columns)), np.inf)
    for column, (chosen, rating_pu) in enumerate(columns):
        on_wire = np.full((2, len(nodes)), np.inf)
        at = np.minimum(terminal[chosen], 1), wire[branches.node[chosen]]
        np.minimum.at(on_wire, at, rating_pu[chosen])
        # A first winding on the same wires belongs, as a rule, to a transformer that they feed.
        primary, secondary = on_wire[:, wire]
        np.minimum.at(
            found[:, column],
            nodes.bus,
            np.where(np.isfinite(secondary) | (column > 0), secondary, primary),
        )
    return found


def cornered_nodes(nodes: Nodes, v_pu: ndarray, branches: Branches, winding_pu: ndarray) -> ndarray:
    """The phases of corner-grounded deltas, and high legs, which have √3 per unit to ground.

    A wrong ratio gives as much, but to all three phases or behind a winding to neutral.
    """
    high, wire = np.abs(v_pu) > CORNER_PU, topology.wires(len(nodes), branches)
    phases = phase_nodes(nodes, v_pu)
    wrong = with_ground(high, False)[phases].all(axis=1) | np.isfinite(winding_pu[:, 1])
    # A four-wire delta has windings to neutral, and its high leg besides.
    wrong &= with_ground(high, True)[phases].all(axis=1)
    on_wrong = np.isin(wire, wire[wrong[nodes.bus]])
    mixed = (high & ~wrong[nodes.bus]) & (phases != GROUND).all(axis=1)[nodes.bus]
    return high & (~on_wrong | np.isin(wire, wire[mixed]))


def _snapped(rated_pu: ndarray) -> ndarray:
    """A rating, or what a base of 208 V or 240 V makes of 120 V if it is all but that."""
    for usual in (1.0, SQRT3 / 2):
        rated_pu = np.where(np.abs(rated_pu / usual - 1) < SAME_RATING, usual, rated_pu)
    return np.where(np.isfinite(rated_pu), rated_pu, 1.0)


def nominal_pu(
    nodes: Nodes,
    v_pu: ndarray,
    winding_pu: ndarray,
    cornered: ndarray,
    node_a: ndarray,
    node_b: ndarray,
) -> ndarray:
    """The nominal voltage of each pair over the bus base: 1, √3 between phases, 2 if split.

    The kind of service is read from the shape of the sound circuit's voltages `v_pu`, since node
    numbers do not tell it. `winding_pu` is from `feeding_winding_pu`, and `cornered` marks the
    grounded ones among `cornered_nodes`.
    """
    half_pu, single_pu, three_pu = _snapped(winding_pu).T
    v = with_ground(v_pu)
    bus = nodes.bus[np.maximum(node_a, node_b)]
    phases = v[phase_nodes(nodes, v_pu)][bus]
    small, middle, large = np.sort(np.abs(phases), axis=1).T
    va, vb = v[node_a], v[node_b]
    across = np.abs(va - vb)
    # A collapsed bus has no live phases to compare with.
    to_neutral = np.minimum(abs(va), abs(vb)) < NEUTRAL_SHARE * np.max([large, abs(va), abs(vb)], 0)
    nominal = np.where(to_neutral, 1.0, SQRT3)
    # On a corner-grounded delta, ground is one of the phases.
    corner = with_ground(cornered, False)
    nominal[to_neutral & (corner[node_a] | corner[node_b])] = SQRT3
    # A winding may be rated above its service, for the drop under load, but is not rated below.
    single = (middle == 0) & (nominal == 1)
    nominal[single] = np.minimum(single_pu[bus[single]], 1)
    nominal *= np.minimum(three_pu[bus], 1)

    # A four-wire delta has two opposed half windings and a high leg at √3 times their voltage.
    high_leg = (small > 0.9 * middle) & (np.abs(large - SQRT3 * middle) < 0.12 * large)
    high_leg &= np.abs(np.abs(phases.sum(axis=1)) - large) < 0.1 * large
    split = (small == 0) & (middle > 0)
    split &= np.abs(phases[:, 0] - phases[:, 1]) > OPPOSED * (middle + large)
    halves = np.where(to_neutral, np.where(high_leg & (across > 1.4 * middle), SQRT3, 1.0), 2.0)
    return np.where(high_leg | split, half_pu[bus] * halves, nominal)


def bus_pairs(
    nodes: Nodes, v_pu: ndarray, grounded: ndarray, wired: ndarray
) -> tuple[ndarray, ndarray]:
    """Every energised bus: phase to neutral, or phase to phase where it is ungrounded.

    Only a node that some branch is `wired` to can be a bus's neutral.
    """
    phases = phase_nodes(nodes, v_pu)
    count = (phases != GROUND).sum(axis=1)
    neutral = np.full(len(phases), GROUND)
    highest = np.abs(with_ground(v_pu)[phases]).max(axis=1)[nodes.bus]
    quiet = nodes.energised & (nodes.number > 3) & (np.abs(v_pu) < NEUTRAL_SHARE * highest)
    quiet = np.flatnonzero(quiet & wired)
    quiet = quiet[np.argsort(-nodes.number[quiet], kind="stable")]
    neutral[nodes.bus[quiet]] = quiet
    floating = ~with_ground(grounded, True)[phases].all(axis=1) & (neutral == GROUND) & (count > 1)
    following = np.roll(phases, -1, axis=1)
    other = np.where(floating[:, None], following, neutral[:, None])
    wanted = (phases != GROUND) & ~(floating[:, None] & (following == GROUND))
    # A corner-grounded delta's third phase is ground, which leaves one more pair.
    lowest = np.abs(with_ground(v_pu)[phases[:, :2]]).min(axis=1)
    cornered = ~floating & (count == 2) & (lowest > CORNER_PU)
    first = np.where(cornered[:, None], phases[:, [0, 1, 0]], phases)
    other[cornered, 2], wanted[cornered, 2] = phases[cornered, 1], True
    return first[wanted], other[wanted]
