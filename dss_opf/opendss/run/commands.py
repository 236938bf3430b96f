"""The one way to apply setpoints: plain OpenDSS commands, which `setpoints.dss` holds too."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from dss_opf.network.feeder import Network
from dss_opf.network.parts import with_ground
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.bulk import Elements
from dss_opf.text import for_dss

# Outside these voltages OpenDSS turns a device into an impedance, to help its iteration.
_WIDE = "Model=1 Vminpu=0.02 Vmaxpu=50"
# What makes each class take a setpoint in place of its own model or dispatch. An inverter keeps
# its curves, ratings and rules, so that OpenDSS itself refuses what it cannot give.
_OBEY = {
    "load": f"{_WIDE} Vlowpu=0.01 Status=fixed",
    "generator": f"{_WIDE} Status=fixed ForceOn=yes",
    "pvsystem": _WIDE,
    "storage": f"{_WIDE} DispMode=external",
}
_INVERTERS = ("pvsystem", "storage")
_INVERTER = "%CutIn %CutOut EffCurve VarFollowInverter %PminNoVars %PminkvarMax Daily Yearly"
# What a stand-in copies: as it is, then shared out between legs. `like=` would copy the cap
# that a volt-watt control leaves behind.
_COPIED = {
    "load": ("", ""),
    "generator": ("", ""),
    "pvsystem": (
        f"{_INVERTER} Irradiance Temperature P-TCurve TDaily TYearly",
        "Pmpp kVA kvarMax kvarMaxAbs",
    ),
    "storage": (
        f"{_INVERTER} %Reserve %EffCharge %EffDischarge %IdlingkW %kWRated",
        "kWrated kVA kvarMax kvarMaxAbs kWhrated kWhstored",
    ),
}
_STAND_IN = re.compile(r"(.*)__(?:leg(\d+)|set)")
# Told exactly 0 kW, a battery draws its idling loss in our engine, though not in EPRI's.
_NEARLY_ZERO_KW = 1e-9
# A setpoint this near to that loss, as a share and in kW, is an order to idle.
_IDLE_SHARE, _IDLE_KW = 5e-6, 5e-5


def stood_for(name: str) -> tuple[str, int]:
    """The element and the leg that a stand-in replaces; any other element stands for itself."""
    found = _STAND_IN.fullmatch(name)
    return (found[1], int(found[2] or 0)) if found else (name, 0)


class Commands:
    """Commands for one set of elements: `preparation` once, then `values` as often as needed.

    The devices `aside` are left as they are, and get stand-ins that are disabled.
    """

    def __init__(
        self, dss: Any, network: Network, setpoints: Setpoints, aside: Collection[str] = ()
    ) -> None:
        self._dss, self._network, self._aside = dss, network, aside
        powers = setpoints.powers
        devices = network.devices.take(network.device_rows(powers.element))
        inverter = np.isin(devices.kind, _INVERTERS)
        self._kinds, self._devices = devices.kind.tolist(), devices
        # The OpenDSS element behind each row of power.
        self.targets = [
            f"{name}__leg{leg}" if leg else f"{name}__set" if replaced or name in aside else name
            for name, leg, replaced in zip(
                devices.name, powers.leg, devices.governed & inverter, strict=True
            )
        ]
        self._words = [for_dss(name) for name in self.targets]
        self._classes = {kind: Elements(dss, kind) for kind in set(self._kinds)}
        self._pmpp_kw = self._panel_ratings(powers)
        self.preparation = self._prepare(powers)

    def _panel_ratings(self, powers: Setpoints) -> list[float]:
        systems = self._classes.get("pvsystem")
        pmpp_kw = dict(zip(systems.names, systems.floats("pmpp"), strict=True)) if systems else {}
        legs = np.bincount(self._network.legs.device)[self._network.device_rows(powers.element)]
        ratings = np.array([pmpp_kw.get(name, 0.0) for name in powers.element])
        return (ratings / np.where(powers.leg > 0, legs, 1)).tolist()

    def _prepare(self, powers: Setpoints) -> list[str]:
        lines, growing = [], self._dss.Solution.Year() != 0 and "load" in self._kinds
        network = self._network
        # Where this is set and yet no limit, it is idle or one of OpenDSS's mistakes.
        inverters = [each for kind, each in self._classes.items() if kind in _INVERTERS]
        mislimited = {
            name for each in inverters for name in each.names[each.ints("limitcurrent") != 0]
        }
        if growing:
            lines.append("New GrowthShape.dss_opf_flat npts=1 year=[0] mult=[1]")
        for row, (name, kind) in enumerate(zip(powers.element, self._kinds, strict=True)):
            obey = _OBEY[kind] + " Growth=dss_opf_flat" * (growing and kind == "load")
            if self._devices.current_limited[row]:
                # The limit sets in at Vminpu. A generator's Balanced=yes needs this model too.
                vmin_pu = network.curves.edges[network.legs.device == network.device_row[name], 1]
                obey = obey.replace(_WIDE, f"Model=1 Vminpu={vmin_pu[0]:.15g} Vmaxpu=50")
                obey += " Model=7" if kind == "generator" else " LimitCurrent=yes"
            elif name in mislimited:
                obey += " LimitCurrent=no"
            if self.targets[row] == name:
                lines.append(f"Edit {self._words[row]} {obey}")
            else:
                lines.append(f"New {self._words[row]} {self._copy(name, powers.leg[row])} {obey}")
                lines.append(
                    f"Disable {self._words[row] if name in self._aside else for_dss(name)}"
                )
        return lines

    def _copy(self, name: str, leg: int) -> str:
        network, kind = self._network, name.partition(".")[0]
        element = self._classes[kind].take(self._classes[kind].names == name)
        device = network.device_row[name]
        legs = network.legs.take(network.legs.device == device)
        same, shared = (names.split() for names in _COPIED[kind])
        words = []
        if leg:
            bus, number = network.devices.bus[device], with_ground(network.nodes.number)
            nodes = f"{number[legs.node_a[leg - 1]]}.{number[legs.node_b[leg - 1]]}"
            kv = legs.rated_pu[leg - 1] * network.buses.base_kv[bus]
            words.append(
                f"Phases=1 Bus1={for_dss(f'{network.buses.name[bus]}.{nodes}')} kV={kv:.15g}"
            )
        elif kind in _INVERTERS:
            same = ["Phases", "Conn", "Bus1", "kV", "Balanced", *same]
        else:
            words, same = [f"Like={for_dss(name.partition('.')[2])}"], ["Bus1", "Conn", "kV"]
        words += [f"{key}={for_dss(text)}" for key in same if (text := element.texts(key)[0])]
        if kind == "pvsystem" and name in self._aside:
            # Disabled, it would miss the sun that cuts it in. Its available power tells of that.
            words.append(f"%CutIn={element.floats('%cutout')[0]:.15g}")
        parts = len(legs) if leg else 1
        return " ".join(words + [f"{key}={element.floats(key)[0] / parts:.15g}" for key in shared])

    def values(self, setpoints: Setpoints) -> list[str]:
        """Set the powers, of the same elements in the same order, and the positions."""
        powers, devices, lines = setpoints.powers, self._devices, []
        kw, battery, full = powers.kw, devices.kind == "storage", devices.kw_min == 0
        idles = np.abs(kw + devices.idle_kw) <= _IDLE_SHARE * devices.idle_kw + _IDLE_KW
        idles &= battery & devices.has_rules
        kw = np.where(battery & (kw == 0), np.where(full, 1, -1) * _NEARLY_ZERO_KW, kw)
        # Curtailed below the start of its ramp, a PV system keeps whatever kvar it had.
        stale = np.isfinite(devices.supply_ramp) & ~battery & (powers.kvar == 0)
        columns = (
            self._pmpp_kw,
            kw.tolist(),
            powers.kvar.tolist(),
            stale.tolist(),
            idles.tolist(),
        )
        for word, kind, pmpp_kw, real_kw, kvar, reset, idle in zip(
            self._words, self._kinds, *columns, strict=True
        ):
            real = "State=idling" if idle else f"kW={real_kw:.15g}"
            if kind == "pvsystem":
                real = f"%Pmpp={100 * max(real_kw, 0) / pmpp_kw if pmpp_kw else 0:.15g}"
            lines += [f"Edit {word} %Pmpp=100 kvar=0"] * reset
            lines.append(f"Edit {word} {real} kvar={kvar:.15g}")
        for name, position in setpoints.positions.items():
            lines += self._network.discrete[name].commands(position)
        return lines


def freeze_commands(dss: Any, network: Network) -> list[str]:
    """Hold every control where the circuit's own solve left it."""
    lines, generators, devices = (
        ["Set ControlMode=off"],
        Elements(dss, "generator"),
        network.devices,
    )
    # A generator that holds its own voltage takes no notice of ControlMode.
    for name in generators.names[generators.ints("model") == 3]:
        if (row := network.device_row.get(name)) is not None:
            power = f"kW={devices.kw[row]:.15g} kvar={devices.kvar[row]:.15g}"
            lines.append(f"Edit {for_dss(name)} {_OBEY['generator']} {power}")
    return lines
