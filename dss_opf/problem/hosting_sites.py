"""Where new PV can go, and how it is connected there."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.network import service
from dss_opf.network.curves import Curves, source_curves
from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.parts import Devices, Legs, Pairs, spans, with_ground
from dss_opf.problem.matching import match_names

# Where no limit binds, the search stops at this current in each phase: several times what a
# feeder's conductors usually carry, so a real limit nearly always comes first.
CAP_AMPS = 2000.0


@dataclass(frozen=True, eq=False)
class Site:
    """One new PV system. Its legs share its power equally; a dead bus has none."""

    name: str  # the bus, with the nodes if the user chose some
    element: str
    bus: int
    connection: str  # wye, delta or split-phase
    legs: Pairs

    def nodes(self, network: Network) -> str:
        """The conductors, as OpenDSS lists them: a wye's neutral comes last."""
        number, legs = with_ground(network.nodes.number), self.legs
        ring = self.connection == "delta" and len(legs) == 3
        return ".".join(map(str, number[np.append(legs.node_a, legs.node_b[-1:][: 1 - ring])]))

    def leg_kv(self, network: Network) -> float:
        """The nominal voltage across each leg."""
        return float(self.legs.nominal_pu[0] * network.buses.base_kv[self.bus])

    def cap_kw(self, network: Network) -> float:
        """What `CAP_AMPS` carry at nominal voltage, to two figures."""
        ring = self.connection == "delta" and len(self.legs) == 3
        legs = service.SQRT3 if ring else len(self.legs)
        return float(f"{CAP_AMPS * legs * self.leg_kv(network):.2g}")


def sites_of(feeder: Feeder, at: Iterable[str] | None) -> tuple[list[Site], list[Site]]:
    """The sites to study, and those of them that share the room: without `at`, those with loads."""
    network = feeder.network
    for name, words in network.tripped:
        raise InputError(f"{feeder.script.path}: {name} {words}", element=name)
    sites = choose_sites(network, feeder.opendss_v_pu, at)
    sharing = [site for site in sites if len(site.legs)]
    if at is None:
        served = set(network.devices.bus[network.devices.kind == "load"])
        sharing = [site for site in sharing if site.bus in served] or sharing
    return sites, sharing


def choose_sites(network: Network, v_pu: ndarray, at: Iterable[str] | None) -> list[Site]:
    """A site for each bus that `at` names, or for all. `bus.1` takes only some phases."""
    row_of = {name: row for row, name in enumerate(network.buses.name)}
    wanted: dict[str, tuple[int, tuple[int, ...]]] = {}
    for word in ["*"] if at is None else at:
        found = re.fullmatch(r"(.*?)((?:\.\d{1,4})*)", word, re.DOTALL)
        pattern, suffix = found.groups() if found else (word, "")
        numbers = tuple(sorted({int(number) for number in suffix.split(".")[1:]}))
        for name in row_of if at is None else match_names(pattern, row_of, "bus"):
            wanted[".".join([name, *map(str, numbers)])] = row_of[name], numbers

    pairs, taken, sites = network.bus_pairs, set(network.devices.name), []
    pair_bus = network.nodes.bus[pairs.node_a]
    for name, (bus, numbers) in wanted.items():
        element = "pvsystem.new_" + re.sub(r"[^a-z0-9]+", "_", name)
        while element in taken:
            element += "_"
        taken.add(element)
        connection, legs = _connection(network, v_pu, pairs.take(pair_bus == bus), numbers, name)
        sites.append(Site(name, element, bus, connection, legs))
    return sites


def _connection(
    network: Network, v_pu: ndarray, pairs: Pairs, numbers: tuple[int, ...], name: str
) -> tuple[str, Pairs]:
    """Phase to neutral, unless the bus has no neutral at the centre of its phases."""
    if not len(pairs):
        return "", pairs
    number = with_ground(network.nodes.number)
    floating = bool((np.abs(with_ground(v_pu)[pairs.node_b]) > service.NEUTRAL_SHARE).any())
    every = np.array(list(dict.fromkeys([*pairs.node_a, *pairs.node_b[: 3 * floating]])))
    every = every[np.argsort(every < 0, kind="stable")]  # Ground, where it is a phase, is last.
    phases = every[np.isin(number[every], numbers)] if numbers else every
    extra = set(numbers) - set(number[np.append(every, pairs.node_b)])
    if extra or len(phases) < 1 + floating:
        raise InputError(
            f"Option 'at' (--at): '{name}' is no connection. The bus has phases on nodes "
            f"{', '.join(map(str, number[every]))}{' and no neutral' * floating}. "
            f"Name {'two or three' if floating else 'some'} of those, or the bus alone.",
            element=name,
        )
    if len(phases) == 1:
        return "wye", pairs.take(pairs.node_a == phases[0])
    a, b = with_ground(v_pu)[every[:2]]
    split = not floating and len(every) == 2 and abs(a - b) > service.OPPOSED * (abs(a) + abs(b))
    if floating or split or np.ptp(pairs.nominal_pu) > 0:
        # The smallest pair of a split-phase or four-wire delta service is half a winding.
        nominal_pu = np.full(len(phases), pairs.nominal_pu.min() * (1 if floating else 2))
        ring = Pairs(phases, np.roll(phases, -1), nominal_pu)
        return "split-phase" if split else "delta", ring.take(np.arange(2 * len(phases) - 3))
    return "wye", pairs.take(np.isin(pairs.node_a, phases))


def with_sites(network: Network, sites: list[Site]) -> Network:
    """The network with an idle PV system at each site, after all other devices."""
    if not sites:
        return network
    count, pairs = len(sites), Pairs.join([site.legs for site in sites])
    none, ones = np.zeros(count), np.ones(len(pairs))
    devices = Devices(
        name=np.array([site.element for site in sites], dtype=object),
        kind=np.full(count, "pvsystem", dtype=object),
        bus=np.array([site.bus for site in sites]),
        governed=none > 0,
        **dict.fromkeys(("kw", "kvar", "kw_min", "kw_max", "kvar_min", "kvar_max"), none),
        kva=none,
        current_limited=none > 0,
        **Devices.none(count),
    )
    device, place = spans(np.array([len(site.legs) for site in sites]))
    legs = Legs(
        device=len(network.devices) + device,
        number=place + 1,
        node_a=pairs.node_a,
        node_b=pairs.node_b,
        rated_pu=pairs.nominal_pu,
        nominal_pu=pairs.nominal_pu,
        live=ones > 0,
    )
    curves = source_curves(ones.astype(int), ones, ones, ones < 0).held_constant(
        np.arange(len(pairs))
    )
    return replace(
        network,
        devices=Devices.join([network.devices, devices]),
        legs=Legs.join([network.legs, legs]),
        curves=Curves.join([network.curves, curves]),
    )
