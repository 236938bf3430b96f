"""Turn the circuit that OpenDSS compiled into a `Feeder`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError, listing
from dss_opf.network import topology
from dss_opf.network.conventions import GROUND
from dss_opf.network.curves import Curves
from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.parts import Branches, Buses, Devices, Legs, Nodes, with_ground
from dss_opf.opendss.bulk import Elements, bus_values, node_volts
from dss_opf.opendss.contexts import empty_context
from dss_opf.opendss.read import branches as branch_reader
from dss_opf.opendss.read import devices as device_reader
from dss_opf.opendss.read.balance import check_balance
from dss_opf.opendss.read.cut_off import cut_off, on_open_conductors
from dss_opf.opendss.read.devices import DeviceClass, device_powers_kva, draws_alike, require
from dss_opf.opendss.read.discrete import DiscreteReader, bank_notes
from dss_opf.opendss.read.edit_check import EditCheck
from dss_opf.opendss.read.outages import fuse_notes, outage_notes
from dss_opf.opendss.read.ratings import read_seasons, unheeded_ratings
from dss_opf.opendss.read.services import Services
from dss_opf.opendss.read.session import read_session
from dss_opf.opendss.read.session_check import checked_against
from dss_opf.opendss.run.clock import with_shaped_loads
from dss_opf.opendss.run.engine import Circuit, open_circuit
from dss_opf.opendss.run.precision import resolution
from dss_opf.opendss.run.process import call, remote
from dss_opf.opendss.run.session_copy import script_of
from dss_opf.opendss.script import typed
from dss_opf.opendss.script.prepared import (
    SESSION_NAME,
    TEXT_NAME,
    Script,
    prepare_edit,
    prepare_text,
)
from dss_opf.opendss.script.size import check_nodes

UNSUPPORTED = ("vccs", "upfc", "indmach012", "gicsource", "gicline", "vsconverter")
# A rating further than this from the bus's nominal voltage, as a logarithm, earns a note.
MISRATED = 0.25


def import_feeder(script: Script, check: Callable[[Any], None] | None = None) -> Feeder:
    """Load a script and read its circuit. `check` is as in `open_circuit`."""
    check_nodes(script)
    with remote(Circuit, script.path, open_circuit, script, check) as circuit:
        return replace(call(circuit, _imported), script=script)


def import_text(commands: object, folder: object) -> Feeder:
    """Import a script in memory."""
    content = typed.as_text(commands, TEXT_NAME)
    with typed.quoting(TEXT_NAME, content):
        return import_feeder(prepare_text(content, typed.as_folder(folder) or Path.cwd()))


def import_edit(feeder: Feeder, commands: object, folder: object) -> Feeder:
    """Import a feeder's script with commands after it."""
    name = f"<edit {len(feeder.script.edits) + 1}>"
    content = typed.as_text(commands, name)
    with typed.quoting(name, content):
        script = prepare_edit(feeder.script, content, name, typed.as_folder(folder))
        check = EditCheck(name, content, frozenset(feeder.network.node_names))
        edited = import_feeder(script, check.wiring)
        check.lengths(feeder.network.branches, edited.network.branches)
    return replace(edited, study=feeder.study)


def import_session(engine: object) -> Feeder:
    """Import a copy of the circuit in the caller's own engine, and check it by its voltages."""
    session = read_session(engine)
    with remote(object, Path(SESSION_NAME), empty_context) as dss:
        script = call(dss, script_of, session)
    return checked_against(session, import_feeder(script))


def _imported(circuit: Circuit) -> Feeder:
    path = circuit.script.path
    try:
        # The caller has the script already.
        return replace(read_circuit(circuit), script=None)
    except InputError as error:
        raise InputError(f"{path}: {error}", file=str(path), element=error.element) from None


def read_circuit(circuit: Circuit) -> Feeder:
    """Read a solved circuit. Its capacitors are left switched, so do not solve it again."""
    dss = circuit.dss
    foreign = Elements(dss, *UNSUPPORTED)
    require(foreign, np.zeros(len(foreign), bool), "this class of element cannot be modelled")
    volts = node_volts(dss)
    buses, node_bus, node_number = _buses(dss)
    v_pu = volts / (1000 * buses.base_kv[node_bus])
    branches = branch_reader.read_branches(dss)
    sources = branch_reader.read_sources(dss, volts)
    classes = [device_reader.read_devices(dss, kind, node_bus) for kind in device_reader.KINDS]
    every = _with_solid_neutrals(dss, _join(classes), branches)

    elements = Elements(dss, *device_reader.KINDS)
    drawn_kva = device_powers_kva(elements)
    switched_off = _switched_off(elements, volts, drawn_kva)
    if not any(source.y_siemens.any() for source in sources):
        raise InputError("the circuit has no voltage source in service. Enable its Vsource.")
    roots = np.concatenate([s.node for s in sources if s.y_siemens.any() or s.amps.any()])
    roots = roots[roots != GROUND]
    energised = _energised(branches, every, ~switched_off, roots, len(v_pu))
    nodes = Nodes(node_bus, node_number, energised)
    live = with_ground(energised)
    fed = np.bincount(every.device, live[every.node_a] | live[every.node_b], len(elements)) > 0
    fed &= ~switched_off
    if len(fed) and not fed.any():
        raise cut_off(buses, nodes, branches, every.devices, switched_off)
    balance_notes = check_balance(dss, branches, volts, drawn_kva[fed])
    services = Services.read(dss, buses, nodes, branches, sources, roots, v_pu)
    devices, legs, curves = _fed_devices(every, fed, buses, services)
    if len(legs) and not legs.live.any():
        raise on_open_conductors(nodes, branches, every.devices)
    floating, star_notes = services.floating_stars(devices, legs)
    network = Network(
        buses,
        nodes,
        branches,
        sources,
        devices,
        legs,
        curves,
        services.bus_pairs(),
        services.three_phase(),
        {},
        dss.Solution.Frequency(),
        np.flatnonzero(every.balanced[fed[every.device]]).reshape(-1, 3),
        read_seasons(dss, branches),
        np.flatnonzero(floating),
        rating_caveats=unheeded_ratings(dss, branches, node_bus),
    ).rated_at(dss.Solution.Hour())
    if circuit.script.instant:
        network = with_shaped_loads(network, v_pu, drawn_kva[fed])
    _check_devices(network, v_pu, drawn_kva[fed])
    unserved, tripped = outage_notes(dss, network, every.devices.take(~fed), circuit.tripped)
    fuses = fuse_notes(dss, circuit.script.facts.protection_without_curves)
    resolution_pu, reached = resolution(dss, network, circuit.reached.jitter_pu)
    network = replace(network, resolution_pu=resolution_pu, tripped=tripped)
    left_out = _left_out(dss, network, every.devices.name[~fed])
    notes = (*unserved, *fuses, *circuit.notes, *reached, *left_out, *balance_notes, *star_notes)
    notes += (*every.notes, *bank_notes(dss))
    network = replace(network, discrete=DiscreteReader(dss, branches).read())
    return Feeder(dss.Circuit.Name(), notes, network, v_pu, circuit.script, _editor=import_edit)


def _buses(dss: Any) -> tuple[Buses, ndarray, ndarray]:
    names = [name.lower() for name in dss.Circuit.AllBusNames()]
    index = {name: row for row, name in enumerate(names)}
    parts = [node.lower().rpartition(".") for node in dss.Circuit.YNodeOrder()]
    placed = np.where(bus_values(dss, "CoordDefined") != 0, 1.0, np.nan)
    base_kv = bus_values(dss, "kVBase")
    buses = Buses(
        np.array(names, dtype=object),
        # Only a bus that no source reaches is left without a base.
        np.where(base_kv > 0, base_kv, 1.0),
        bus_values(dss, "X") * placed,
        bus_values(dss, "Y") * placed,
    )
    return buses, np.array([index[p[0]] for p in parts]), np.array([int(p[2]) for p in parts])


def _join(classes: list[DeviceClass]) -> DeviceClass:
    offsets = np.cumsum([0] + [len(each.devices) for each in classes])
    return DeviceClass(
        Devices.join([each.devices for each in classes]),
        np.concatenate([c.device + offset for c, offset in zip(classes, offsets, strict=False)]),
        np.concatenate([each.node_a for each in classes]),
        np.concatenate([each.node_b for each in classes]),
        np.concatenate([each.rated_kv for each in classes]),
        Curves.join([each.curves for each in classes]),
        np.concatenate([each.balanced for each in classes]),
        [note for each in classes for note in each.notes],
    )


def _with_solid_neutrals(dss: Any, every: DeviceClass, branches: Branches) -> DeviceClass:
    """Ground the neutrals that only a load's Rneut=0 ties down.

    OpenDSS starts its iteration with a load's Rneut and then cancels it, so any other value
    leaves such a neutral drifting.
    """
    loads = Elements(dss, "load")
    neutral = every.node_b[np.searchsorted(every.device, np.arange(len(loads)))]
    ohms = loads.floats("rneut")
    lone = (ohms >= 0) & (loads.ints("conn") == 0) & (neutral != GROUND)
    lone &= ~np.isin(neutral, branches.node)
    solid = (ohms == 0) & (loads.floats("xneut") == 0)
    what = "OpenDSS ignores a load's Rneut in a power flow; ground the neutral through a Reactor"
    require(loads, solid | ~lone, what)
    return replace(
        every, node_b=np.where(np.isin(every.node_b, neutral[lone]), GROUND, every.node_b)
    )


def _switched_off(elements: Elements, volts: ndarray, drawn_kva: ndarray) -> ndarray:
    """The opened devices. With only some conductors open, one is an impedance that has no legs."""
    opened, generator = elements.opened(), elements.kind == "generator"
    for row in np.flatnonzero(opened & ~generator):
        one = elements.take(np.array([row]))
        across = with_ground(volts)[one.nodes()]
        dead = np.abs(across @ one.admittances_siemens().reshape(len(across), -1)).max() < 1e-5
        require(one, np.array([dead]), "it cannot be modelled with only some conductors open")
    # OpenDSS can run a generator although it is opened.
    return opened & (~generator | (np.abs(drawn_kva) < 1e-6))


def _energised(
    branches: Branches, every: DeviceClass, closed: ndarray, roots: ndarray, count: int
) -> ndarray:
    node_a, node_b = topology.coupled_nodes(branches)
    across = closed[every.device] & (every.node_a != GROUND) & (every.node_b != GROUND)
    node_a = np.append(node_a, every.node_a[across])
    node_b = np.append(node_b, every.node_b[across])
    return topology.reachable(count, node_a, node_b, roots)


def _fed_devices(
    every: DeviceClass, fed: ndarray, buses: Buses, services: Services
) -> tuple[Devices, Legs, Curves]:
    kept = np.flatnonzero(fed[every.device])
    devices, device = every.devices.take(fed), (np.cumsum(fed) - 1)[every.device[kept]]
    node_a, node_b = every.node_a[kept], every.node_b[kept]
    legs = Legs(
        device=device,
        number=np.arange(len(device)) - np.searchsorted(device, device) + 1,
        node_a=node_a,
        node_b=node_b,
        rated_pu=every.rated_kv[kept] / buses.base_kv[devices.bus[device]],
        nominal_pu=services.nominal_pu(node_a, node_b),
        live=services.live(node_a, node_b),
    )
    return devices, legs, every.curves.take(kept)


def _check_devices(network: Network, v_pu: ndarray, drawn_kva: ndarray) -> None:
    """Refuse a device that OpenDSS runs by some rule other than the curve that we read."""
    legs, devices = network.legs, network.devices
    ours = np.zeros(len(devices), complex)
    np.add.at(ours, legs.device, network.loading.power_kva(network.leg_voltages(v_pu))[0])
    for row in np.flatnonzero(~draws_alike(devices, ours, drawn_kva))[:1]:
        raise InputError(
            f"{devices.name[row]} cannot be modelled: it draws {drawn_kva[row]:.4f} kVA in "
            f"OpenDSS but {ours[row]:.4f} kVA by its stated model. Give it Model=1, or disable it.",
            element=devices.name[row],
        )


def _left_out(dss: Any, network: Network, unfed: ndarray) -> list[str]:
    nodes, legs = network.nodes, network.legs
    dead = np.bincount(nodes.bus, nodes.energised, len(network.buses)) == 0
    disabled = Elements(dss, *branch_reader.KINDS, *device_reader.KINDS, enabled=False)
    misrated = legs.live & (np.abs(np.log(legs.rated_pu / legs.nominal_pu)) > MISRATED)
    groups = {
        "Disabled elements are left out": disabled.names,
        "De-energised buses are left out of the limits": network.buses.name[dead],
        "De-energised devices are left out": unfed,
        "Devices on an open conductor are left out of the limits": np.unique(
            network.devices.name[legs.device[~legs.live]]
        ),
        "These devices' kV is far from their bus's nominal voltage, so OpenDSS may treat them as "
        "impedances; one phase to neutral takes the line-to-neutral kV": np.unique(
            network.devices.name[legs.device[misrated]]
        ),
    }
    notes = [f"{what}: {listing(names)}." for what, names in groups.items() if len(names)]
    if dss.Settings.CktModel():
        notes.append("This is a positive-sequence circuit: every power is that of one phase.")
    return notes
