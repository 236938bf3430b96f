"""Run anybody's setpoints script, and work out what it asked of each element."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError, listing
from dss_opf.network.feeder import Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read import branches, devices
from dss_opf.opendss.read.discrete import DiscreteReader
from dss_opf.opendss.run.clock import at_one_instant
from dss_opf.opendss.run.commands import stood_for
from dss_opf.opendss.run.replay import Meter, Reading, Replay
from dss_opf.opendss.script.prepared import Script

# A device whose script changes none of these was given no setpoint.
_WATCHED = {
    "load": ("kw", "kvar", "vminpu", "vmaxpu"),
    "generator": ("kw", "kvar", "vminpu", "vmaxpu"),
    "pvsystem": ("%pmpp", "kvar", "vminpu", "vmaxpu", "pmpp", "irradiance", "kva"),
    "storage": ("%discharge", "%charge", "kw", "kvar", "vminpu", "vmaxpu"),
}
# Settings that are no setpoints, and that would otherwise be passed over in silence.
_SETTINGS = {
    "vsource": ("pu", "basekv"),
    "regcontrol": ("vreg", "band", "r", "x", "ptratio"),
    "capcontrol": ("type", "onsetting", "offsetting"),
    "invcontrol": ("mode", "combimode", "vvc_curve1", "voltwatt_curve"),
}
_DISCHARGING, _CHARGING = 1, -1


def run_setpoint_script(replay: Replay, script: Script, *, live: bool) -> tuple[Setpoints, Reading]:
    """What a script asks for, and what OpenDSS makes of it. The circuit is spent afterwards."""
    dss, network = replay.circuit.dss, replay.network
    before, count = _watched(dss), dss.Circuit.NumNodes()
    settings = _settings(dss)
    with at_one_instant(dss, script):
        replay.circuit.run_script(script)
    changed = {name for name, values in _settings(dss).items() if settings.get(name) != values}
    for name in sorted(changed):
        if name.startswith("vsource."):
            remedy = "Make that change in the feeder's own script, or use --source-pu."
        elif not live:
            remedy = (
                "The feeder's controls are frozen, so add --local-controls live to see them act."
            )
        else:
            continue
        raise InputError(
            f"{script.path} changes the settings of {name}. {remedy}",
            file=str(script.path),
            element=name,
        )
    converged = replay.circuit.solve()
    after = _watched(dss)
    names = [name for name, values in after.items() if before.get(name) != values]
    gone = before.keys() - after.keys() - {stood_for(name)[0] for name in names}
    now = Elements(dss, *branches.KINDS).names
    odd = sorted(gone | (set(now) ^ set(network.branches.name)))
    if odd or dss.Circuit.NumNodes() != count:
        raise InputError(
            f"{script.path} adds or removes {listing(odd) or 'nodes'}, so it holds more than "
            "setpoints. Make that change in the feeder's own script.",
            file=str(script.path),
        )
    reading = Meter(dss, network, names).read(converged)
    positions = moved_positions(dss, network, script)
    asked = _asked_kva(dss, before)
    stands = [(name, 0) if name in before else stood_for(name) for name in names]
    element = np.array([name for name, _ in stands], dtype=object)
    leg, kva = (
        np.array([leg for _, leg in stands], int),
        np.array([asked[n] for n in names], complex),
    )
    return Setpoints.of(element, leg, kva, positions), reading


def _settings(dss: Any) -> dict[str, tuple[str, ...]]:
    values: dict[str, tuple[str, ...]] = {}
    for kind, keys in _SETTINGS.items():
        elements = Elements(dss, kind)
        values.update(
            zip(elements.names, zip(*map(elements.texts, keys), strict=True), strict=True)
        )
    return values


def _watched(dss: Any) -> dict[str, tuple[float, ...]]:
    values: dict[str, tuple[float, ...]] = {}
    for kind, keys in _WATCHED.items():
        elements = Elements(dss, kind)
        columns = [elements.floats(key) for key in keys]
        if kind in ("pvsystem", "storage"):
            # An inverter that refuses its kvar shows no other sign of having been asked.
            columns.append(elements.order_set("kvar")[0])
        table = np.column_stack(columns).round(6)
        values.update(zip(elements.names, map(tuple, table.tolist()), strict=True))
    return values


def moved_positions(dss: Any, network: Network, script: Script) -> dict[str, float]:
    """The taps and capacitors that have moved. A tap may be between two positions."""
    positions: dict[str, float] = {}
    circuit = DiscreteReader(dss)
    for name, now in circuit.where_they_stand(network.discrete).items():
        position = now.moved_to(network.discrete[name], network.branches, circuit.branches)
        if position is None:
            continue
        if np.isnan(position):
            raise InputError(
                f"{script.path} leaves {name} at none of its positions, which close whole steps "
                "from the first. Make that change in the feeder's own script.",
                file=str(script.path),
                element=name,
            )
        positions[name] = position
    return positions


def _asked_state(batteries: Elements, before: dict[str, tuple[float, ...]]) -> ndarray:
    """A battery that cannot do as it is told idles, and only its new rate shows the order."""
    state, stored = batteries.ints("state"), batteries.floats("%stored")
    rates = np.array([batteries.floats("%discharge"), batteries.floats("%charge")])
    earlier = np.array([before.get(name, (100, 100))[:2] for name in batteries.names]).T
    cut = np.maximum(batteries.floats("%cutin"), batteries.floats("%cutout"))
    refused = rates * batteries.floats("kwrated") < cut * batteries.floats("kva")
    refused |= [stored <= batteries.floats("%reserve"), stored >= 100]
    discharge, charge = refused & (rates.round(6) != earlier) & (rates > 0) & (state == 0)
    return np.where(discharge, _DISCHARGING, np.where(charge, _CHARGING, state))


def _asked_kva(dss: Any, before: dict[str, tuple[float, ...]]) -> dict[str, complex]:
    """Each device's request. An inverter reports it only once nothing clips it."""
    asked: dict[str, complex] = {}
    for kind in devices.KINDS:
        elements = Elements(dss, kind)
        if not len(elements):
            continue
        kw: ndarray
        if kind == "pvsystem":
            share = elements.floats("%pmpp")
            capped = share.round(6) != [before.get(name, (-1,))[0] for name in elements.names]
            present_kw = np.array([system.kW() for system in dss.PVsystems])
            kw = np.where(capped, share / 100 * elements.floats("pmpp"), present_kw)
        else:
            kw = elements.floats("kw")
        if kind == "storage":
            state, rated_kw = _asked_state(elements, before), elements.floats("kwrated") / 100
            kw = np.where(state == _DISCHARGING, elements.floats("%discharge") * rated_kw, kw)
            kw = np.where(state == _CHARGING, -elements.floats("%charge") * rated_kw, kw)
        if kind in ("pvsystem", "storage"):
            lifted = "kVA=1e12 kvarMax=1e12 kvarMaxAbs=1e12 %PminNoVars=0 %PminkvarMax=0"
            dss.Commands(f"BatchEdit {kind}..* %CutIn=0 %CutOut=0 VarFollowInverter=no {lifted}")
        asked.update(zip(elements.names, kw + 1j * elements.floats("kvar"), strict=True))
    return asked
