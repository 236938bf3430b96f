"""What OpenDSS's voltages show that breaks no limit, but that a verdict must not hide."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.network.conventions import GROUND
from dss_opf.network.curves import ABOVE_MAX, BELOW_MIN, NORMAL
from dss_opf.network.feeder import Network
from dss_opf.network.parts import Pairs
from dss_opf.network.setpoints import Setpoints
from dss_opf.notes import Caveat
from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.problem.problem import Problem
from dss_opf.problem.study import Study

# Setpoints that move a voltage by less than this, the last digit that the note shows, have no part
# in where it is.
MOVED_PU = 1e-4
# A device's kV is often rounded, as 0.277 is, which alone puts it this far past an equal limit.
BAND_SLACK_PU = 2e-3


def across_pu(pairs: Pairs, v_pu: ndarray) -> ndarray:
    """The voltage across some pairs, over nominal. The last axis of `v_pu` is the node."""
    v = np.concatenate([v_pu, np.zeros((*np.shape(v_pu)[:-1], 1))], axis=-1)
    return np.abs(v[..., pairs.node_a] - v[..., pairs.node_b]) / pairs.nominal_pu


def uncovered_pairs(problem: Problem) -> Pairs:
    """The pairs of conductors that `--limits-at all` would add to the limits."""

    def keys(pairs: Pairs) -> ndarray:
        low, high = np.sort([pairs.node_a, pairs.node_b], axis=0).astype(np.int64) - GROUND
        return high * (len(problem.network.nodes) + 1) + low

    every = problem.network.bus_pairs
    return every.take(~np.isin(keys(every), keys(problem.limits.voltage)))


def uncovered_notes(problem: Problem, study: Study, after: ndarray, before: ndarray) -> list[str]:
    """A note on voltages outside the limits where none applies: a caveat, if we have moved them.

    `after` and `before` hold the lowest and the highest voltage of each of `uncovered_pairs`.
    """
    outside = (after[0] < study.vmin - TOLERANCE) | (after[1] > study.vmax + TOLERANCE)
    if not outside.any():
        return []
    network, pairs = problem.network, uncovered_pairs(problem)
    bus = network.buses.name[network.nodes.bus[pairs.node_a]]
    low, high = np.nanargmin(after[0]), np.nanargmax(after[1])
    was = ((before[0] < study.vmin - TOLERANCE) | (before[1] > study.vmax + TOLERANCE)).sum()
    count = outside.sum()
    note = (
        f"Where no limit applies, {count:,} node{' is' if count == 1 else 's are'} outside "
        f"{study.vmin:g} to {study.vmax:g} pu ({was:,} before): voltages there run from "
        f"{after[0, low]:.4f} pu (bus {bus[low]}) to {after[1, high]:.4f} pu (bus {bus[high]}). "
        "To limit every bus, add --limits-at all."
    )
    moved = ~(np.abs(after - before) <= MOVED_PU).all(axis=0)
    return [Caveat(note) if (outside & moved).any() else note]


def tolerated_notes(study: Study, count: int, *, in_steps: bool = False) -> list[str]:
    """A caveat on limits that are tolerated: how many there are, or at how many steps."""
    if not count or study.tolerate is None:
        return []
    what = f"the limits at {count:,} step" if in_steps else f"{count:,} limit"
    worse = f"get {study.tolerate:g} worse" if study.tolerate else "get no worse"
    return [
        Caveat(
            f"As it stands the feeder is outside {what}{'s' * (count > 1)}. Under --tolerate, "
            f"what is broken already may stay so, and {worse}."
        )
    ]


def leg_pu(network: Network, v_pu: ndarray) -> ndarray:
    """Each leg's voltage over its device's own rating. The last axis of `v_pu` is the node."""
    legs = network.legs
    return across_pu(Pairs(legs.node_a, legs.node_b, legs.rated_pu), v_pu)


def band_notes(
    network: Network, after: ndarray, before: ndarray | None = None, given: ndarray | None = None
) -> list[str]:
    """Caveats on devices outside their own Vminpu to Vmaxpu.

    `after` and `before` hold each leg's lowest and highest `leg_pu`. `given` are the devices with
    a setpoint, which hold it at any voltage.
    """
    legs, curves = network.legs, network.curves
    # An impedance is the same on both sides of its band.
    below, above = (
        (curves.coefficients[:, side] != curves.coefficients[:, NORMAL]).any(axis=(1, 2))
        for side in (BELOW_MIN, ABOVE_MAX)
    )
    has_setpoint = np.isin(legs.device, () if given is None else given)
    active = legs.live & ((network.devices.kw != 0) | (network.devices.kvar != 0))[legs.device]

    def past(v: ndarray) -> ndarray:
        sides = [(curves.edges[:, 1] - v[0]) * below, (v[1] - curves.edges[:, 2]) * above]
        return np.where(active | has_setpoint, np.nan_to_num(sides), 0)

    def words(v: ndarray, chosen: ndarray, what: str) -> list[str]:
        by = past(v) * chosen
        worst_first = np.argsort(-by.max(axis=0), kind="stable")
        rows = worst_first[by.max(axis=0)[worst_first] > BAND_SLACK_PU]
        if not len(rows):
            return []
        names, leg = list(dict.fromkeys(network.devices.name[legs.device[rows]])), rows[0]
        return [
            Caveat(
                f"{names[0]} {'is' if v is after else 'was'} at {v[by[:, leg].argmax(), leg]:.4f} "
                f"pu of its own kV, outside its Vminpu to Vmaxpu of {curves.edges[leg, 1]:g} to "
                f"{curves.edges[leg, 2]:g}"
                + f"; likewise {listing(names[1:], 3)}" * (len(names) > 1)
                + f". {what}"
            )
        ]

    load = network.devices.kind[legs.device] == "load"
    impedance = "OpenDSS treats it as an impedance there, so it does not {} its kW."
    notes = [
        *words(after, ~load & ~has_setpoint, impedance.format("give") + " Check its kV."),
        *words(after, load & ~has_setpoint, impedance.format("draw")),
        *words(
            after,
            has_setpoint,
            "It holds its setpoint only because setpoints.dss widens that band. Check its kV, and "
            "that the real device stays on at that voltage.",
        ),
    ]
    if before is not None:
        mended = ~np.isin(legs.device, legs.device[past(after).max(axis=0) > BAND_SLACK_PU])
        earlier = "That was before the setpoints, whose figures have it as an impedance."
        notes += words(before, ~load & mended, earlier)
    return notes


def standing_notes(network: Network, v_pu: ndarray) -> list[str]:
    """The caveats on a circuit that has no setpoints."""
    return band_notes(network, np.array([leg_pu(network, v_pu)] * 2))


def state_notes(
    problem: Problem, study: Study, setpoints: Setpoints, after_pu: ndarray, before_pu: ndarray
) -> list[str]:
    """All these notes for one instant, from the node voltages with and without the setpoints."""
    network, pairs = problem.network, uncovered_pairs(problem)
    given = network.device_rows(setpoints.powers.element)
    buses = (np.array([across_pu(pairs, v)] * 2) for v in (after_pu, before_pu))
    legs = [np.array([leg_pu(network, v)] * 2) for v in (after_pu, before_pu)]
    return [*uncovered_notes(problem, study, *buses), *band_notes(network, legs[0], legs[1], given)]
