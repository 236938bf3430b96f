"""Import loads, PV systems, generators and batteries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.network.curves import LIMITED_PV, Curves, extended, load_curves, source_curves
from dss_opf.network.parts import Devices, InverterRules, Loading, spans, with_ground
from dss_opf.opendss.bulk import Elements, node_volts
from dss_opf.opendss.read.rated_kv import leg_kv

KINDS = ("load", "pvsystem", "generator", "storage")
# Engine constants: a load's status, a generator's models, a PV system's state variables.
_VARIABLE, _FIXED = 0, 1
VOLTAGE_HOLDING, _CURRENT_LIMITED = 3, 7
_PANEL_KW, _EFFICIENCY = 2, 4
# How far a device's power by our curves may lie from OpenDSS's, over its nominal power.
DEVICE_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class DeviceClass:
    """One class of devices, before the buses are known. Leg arrays follow `device`."""

    devices: Devices
    device: ndarray
    node_a: ndarray
    node_b: ndarray
    rated_kv: ndarray
    curves: Curves
    balanced: ndarray  # the leg answers to the positive sequence alone
    notes: list[str]


def read_devices(dss: Any, kind: str, node_bus: ndarray) -> DeviceClass:
    """The enabled devices of one class, with their legs."""
    elements = Elements(dss, kind)
    phases, conductors = elements.count("Phases"), elements.count("Conductors")
    delta = elements.ints("conn") == 1
    nodes, first = elements.nodes(), np.cumsum(conductors) - conductors
    device, leg = spans(phases)
    other = np.where(delta[device], (leg + 1) % conductors[device], conductors[device] - 1)
    node_a, node_b = nodes[first[device] + leg], nodes[first[device] + other]
    kv = elements.floats("kv")
    require(elements, np.isfinite(kv) & (kv > 0), "kV must be a positive number")

    if kind == "load":
        values, curves = _loads(dss, elements)
        balanced = np.zeros(len(elements), bool)
    else:
        read = {"pvsystem": _pv_systems, "generator": _generators, "storage": _batteries}[kind]
        values, model = read(dss, elements)
        known = np.isin(model, (1, 2, 3, 4, 5, 7, LIMITED_PV))
        require(elements, known, "a user-written model cannot be imported; use Model=1")
        balanced = (elements.ints("balanced") != 0) & (phases == 3)
        balanced &= (model == _CURRENT_LIMITED) | (kind != "generator")
        limits = elements.floats("vminpu"), elements.floats("vmaxpu")
        curves = source_curves(model, *limits, delta & (phases == 1))
        if kind == "generator":
            values["current_limited"] = model == _CURRENT_LIMITED
        else:
            # On one phase in delta OpenDSS mistakes the current by √3, and limits it always.
            limited = (elements.ints("limitcurrent") != 0) & ~(delta & (phases == 1))
            values["current_limited"] = limited & (model != 2)
    for name in ("kw", "kvar"):
        require(elements, np.isfinite(values[name]), "kW and kvar must be finite numbers")

    never = np.zeros(len(elements), bool)
    plain = {**InverterRules.none(len(elements)), "governed": never, "current_limited": never}
    values = {**plain, **values}
    bus = node_bus[np.maximum.reduceat(nodes, first)] if len(elements) else phases
    devices = Devices(name=elements.names, kind=elements.kind, bus=bus, **values)
    curves = curves.take(device)

    def explains(rated_kv: ndarray) -> ndarray:
        kv = with_ground(node_volts(dss)) / 1000
        leg_kva = (devices.sign * (devices.kw + 1j * devices.kvar) / phases)[device]
        ours = np.zeros(len(devices), complex)
        loading = Loading(leg_kva, rated_kv[device], curves)
        np.add.at(ours, device, loading.power_kva(kv[node_a] - kv[node_b])[0])
        return draws_alike(devices, ours, device_powers_kva(elements))

    rated_kv, notes = leg_kv(elements, kind, explains)
    of_legs = rated_kv[device], curves, balanced[device]
    return DeviceClass(devices, device, node_a, node_b, *of_legs, notes)


def draws_alike(devices: Devices, ours_kva: ndarray, drawn_kva: ndarray) -> ndarray:
    """Whether each device's power by our curves is the one that it draws in OpenDSS."""
    size_kva = np.hypot(devices.kw, devices.kvar) + np.abs(drawn_kva)
    return np.abs(ours_kva - drawn_kva) <= DEVICE_TOLERANCE * size_kva + 1e-5


def require(elements: Elements, holds: ndarray, what: str) -> None:
    """Refuse the first element for which `holds` is false."""
    if not holds.all():
        name = elements.names[np.argmin(holds)]
        raise InputError(f"{name}: {what}. Correct it in the script, or disable it.", element=name)


def rating(elements: Elements, name: str) -> ndarray:
    """A property that must be finite and not negative."""
    values = elements.floats(name)
    require(
        elements, np.isfinite(values) & (values >= 0), f"{name} must be finite and not negative"
    )
    return values


def _loads(dss: Any, loads: Elements) -> tuple[dict[str, ndarray], Curves]:
    model, status = loads.ints("model"), loads.ints("status")
    scale = np.where(status == _VARIABLE, dss.Solution.LoadMult(), 1.0) * growth(dss, loads)
    kw, kvar = loads.floats("kw") * scale, loads.floats("kvar")
    zipv = np.zeros((len(loads), 7))
    zipv[model == 8] = np.array(loads.take(model == 8).lists("zipv"), float).reshape(-1, 7)
    cvr = np.column_stack([loads.floats("cvrwatts"), loads.floats("cvrvars")])
    edges = (loads.floats(name) for name in ("vlowpu", "vminpu", "vmaxpu"))
    curves = load_curves(model, next(edges), next(edges), next(edges), cvr, zipv)
    kvar = np.where(np.isin(model, (6, 7)), kvar, kvar * scale)
    return {
        "kw": kw,
        "kvar": kvar,
        "kw_min": np.minimum(kw, 0),
        "kw_max": np.maximum(kw, 0),
        "kvar_min": np.minimum(kvar, 0),
        "kvar_max": np.maximum(kvar, 0),
        "kva": np.full(len(loads), np.inf),
    }, curves


def growth(dss: Any, loads: Elements) -> ndarray:
    """How far each load has grown by the circuit's present year."""
    year = dss.Solution.Year()
    factors = np.ones(len(loads))
    if year:
        shapes = np.array(loads.texts("growth"), dtype=object)
        factors[:] = (1 + dss.Solution.PctGrowth() / 100) ** (year - 1)
        for shape in set(shapes) - {""}:
            years, rates = (_query(dss, f"growthshape.{shape}.{p}") for p in ("year", "mult"))
            passed = np.arange(years[0], year)
            factors[shapes == shape] = rates[np.searchsorted(years, passed, "right") - 1].prod()
    return factors


def _query(dss: Any, array: str) -> ndarray:
    dss.Text.Command(f'? "{array}"')
    return np.array(dss.Text.Result().strip("[]() ").replace(",", " ").split(), float)


def _present(interface: Any, count: int) -> tuple[ndarray, ndarray]:
    """What the engine asks of each enabled device now, its controls' orders included."""
    powers = np.array([(each.kW(), each.kvar()) for each in interface] if count else [])
    return powers.reshape(-1, 2)[:, 0], powers.reshape(-1, 2)[:, 1]


def _governed(dss: Any, elements: Elements, *controls: tuple[str, str]) -> ndarray:
    governed = np.zeros(len(elements), bool)
    for kind, listing in controls:
        for names in Elements(dss, kind).lists(listing):
            wanted = {name.lower() for name in names}
            governed |= np.array(
                [
                    not wanted or name in wanted or name.partition(".")[2] in wanted
                    for name in elements.names
                ],
                bool,
            )
    return governed


def _inverter(elements: Elements, rated_kw: ndarray) -> dict[str, ndarray]:
    kva = rating(elements, "kVA")
    supply, absorb = rating(elements, "kvarMax"), rating(elements, "kvarMaxAbs")
    full_kw = elements.floats("%pminkvarmax") / 100 * rated_kw
    supply_ramp, absorb_ramp = np.divide(
        [supply, absorb], full_kw, out=np.full((2, len(kva)), np.inf), where=full_kw > 0
    )
    return {
        "kva": kva,
        "kvar_min": -np.minimum(absorb, kva),
        "kvar_max": np.minimum(supply, kva),
        "no_vars_kw": np.maximum(elements.floats("%pminnovars"), 0) / 100 * rated_kw,
        "supply_ramp": supply_ramp,
        "absorb_ramp": absorb_ramp,
        "var_follows": elements.ints("varfollowinverter") != 0,
    }


def _efficiency(dss: Any, inverters: Elements, dc_kw: ndarray) -> ndarray:
    """Each inverter's, by its EffCurve."""
    values, curves = np.ones(len(inverters)), np.array(inverters.texts("effcurve"), dtype=object)
    share = dc_kw / np.maximum(inverters.floats("kva"), 1e-12)
    for curve in set(curves) - {""}:
        dss.XYCurves.Name(curve)
        points = np.array([dss.XYCurves.XArray(), dss.XYCurves.YArray()], float)
        with np.errstate(all="ignore"):
            values[curves == curve] = extended(share[curves == curve], *points)
    return np.fmax(values, 1e-3)


def _inverter_model(elements: Elements) -> ndarray:
    forming = elements.ints("controlmode") != 0
    require(elements, ~forming, "a grid-forming inverter cannot be modelled; use ControlMode=GFL")
    model = elements.ints("model")
    # A battery's limit lies beyond what its curve asks for.
    limited = (model == 1) & (elements.ints("limitcurrent") != 0) & (elements.kind == "pvsystem")
    return np.where(limited, LIMITED_PV, np.where(model == 3, 0, model))


def _pv_systems(dss: Any, systems: Elements) -> tuple[dict[str, ndarray], ndarray]:
    pmpp_kw, kva = rating(systems, "Pmpp"), rating(systems, "kVA")
    rating(systems, "irradiance")
    kw, kvar = _present(dss.PVsystems, len(systems))
    panel_kw = systems.variable(_PANEL_KW)
    threshold = np.maximum(systems.floats("%cutin"), systems.floats("%cutout")) / 100 * kva
    on = (kw > 0) | (panel_kw >= threshold)
    sun_kw = on * panel_kw * systems.variable(_EFFICIENCY)
    cap_kw = np.minimum(pmpp_kw * rating(systems, "%Pmpp") / 100, kva)
    inverter = _inverter(systems, pmpp_kw)
    for name in ("kvar_min", "kvar_max"):
        inverter[name] *= on | ~inverter["var_follows"]
    # The ramp of kvar begins at the cut-out.
    cut_kw = systems.floats("%cutout") / 100 * kva
    full_kw = systems.floats("%pminkvarmax") / 100 * pmpp_kw
    if (full_kw > 0).any():
        start_kw = np.minimum(cut_kw * _efficiency(dss, systems, cut_kw), full_kw)
        inverter["no_vars_kw"] = np.maximum(inverter["no_vars_kw"], start_kw)
    return {
        **inverter,
        "kw": kw,
        "kvar": kvar,
        "kw_min": np.zeros(len(systems)),
        "kw_max": np.clip(sun_kw, 0, cap_kw),
        "governed": _governed(
            dss, systems, ("invcontrol", "derlist"), ("expcontrol", "pvsystemlist")
        ),
    }, _inverter_model(systems)


def _generators(dss: Any, generators: Elements) -> tuple[dict[str, ndarray], ndarray]:
    model, rated_kw = generators.ints("model"), generators.floats("kw")
    kw, kvar = _present(dss.Generators, len(generators))
    kvar = np.where(np.isin(model, (4, 5)), generators.floats("kvar"), kvar)
    var_limits = [generators.floats("minkvar"), generators.floats("maxkvar"), kvar]
    dispatched = _governed(dss, generators, ("gendispatcher", "genlist"))
    # OpenDSS does not hold a generator to its kVA, so what it gives now is within reach.
    kva = np.maximum(np.abs(generators.floats("kva")), np.hypot(kw, kvar))
    # Nor does its default kVA cut into a range of kvar that the script states.
    stated = np.array(generators.order_set("kva", "mva", "minkvar", "maxkvar")) > 0
    reach_kvar = (np.abs(var_limits[:2]) * stated[2:]).max(axis=0)
    kva = np.where(stated[:2].any(axis=0), kva, np.maximum(kva, np.hypot(rated_kw, reach_kvar)))
    return {
        "kw": kw,
        "kvar": kvar,
        "kw_min": np.minimum(np.minimum(kw, rated_kw), 0),
        "kw_max": np.maximum(np.maximum(kw, rated_kw), 0),
        "kvar_min": np.min(var_limits, axis=0),
        "kvar_max": np.max(var_limits, axis=0),
        "kva": kva,
        "governed": dispatched | (model == VOLTAGE_HOLDING),
    }, model


def _batteries(dss: Any, batteries: Elements) -> tuple[dict[str, ndarray], ndarray]:
    rated_kw, rated_kwh = rating(batteries, "kWrated"), rating(batteries, "kWhrated")
    stored_kwh = rating(batteries, "kWhstored")
    reach_kw = np.minimum(rated_kw * batteries.floats("%kwrated") / 100, rating(batteries, "kVA"))
    controls = ("invcontrol", "derlist"), ("storagecontroller", "elementlist")
    idle_kw = rated_kw * batteries.floats("%idlingkw") / 100
    cut_kw = np.array([batteries.floats(name) for name in ("%cutin", "%cutout")]).clip(0)
    # An inverter that never cuts out has no need to cut in.
    cut_kw *= batteries.floats("kva") / 100 * (cut_kw[1] > 0)
    # The thresholds are on the cells' side, so at the terminals they differ by direction.
    efficiency = np.array([_efficiency(dss, batteries, kw) for kw in cut_kw])
    terminal_kw = np.vstack([cut_kw * efficiency, cut_kw / efficiency])
    return {
        **_inverter(batteries, rated_kw),
        "off_kw": terminal_kw.min(axis=0),
        "on_kw": terminal_kw.max(axis=0),
        "idle_kw": idle_kw / _efficiency(dss, batteries, idle_kw),
        "kw": batteries.floats("kw"),
        "kvar": batteries.floats("kvar"),
        "kw_min": -reach_kw * (stored_kwh < rated_kwh),
        "kw_max": reach_kw * (stored_kwh > rated_kwh * batteries.floats("%reserve") / 100),
        "governed": _governed(dss, batteries, *controls),
    }, _inverter_model(batteries)


def device_powers_kva(elements: Elements) -> ndarray:
    """What each device draws, by OpenDSS."""
    conductors = elements.count("Conductors")
    if not len(conductors):
        return np.zeros(0, complex)
    return np.add.reduceat(elements.powers_kva(), np.cumsum(conductors) - conductors)
