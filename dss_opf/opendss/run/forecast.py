"""The period without optimisation, and from it what every device is asked for at each step.

Shapes, dispatch modes, temperatures and cut-in hysteresis are not mirrored: OpenDSS plays them in
a circuit of its own, and the nominal powers follow from what the devices draw there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.network.curves import Curves
from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.parts import Devices
from dss_opf.network.profiles import nominal_kva
from dss_opf.opendss.bulk import Elements, node_volts
from dss_opf.opendss.read.branches import SOURCE_KINDS, read_sources
from dss_opf.opendss.read.outages import PROTECTION, open_switches
from dss_opf.opendss.run.playback import Playback, Simulation
from dss_opf.opendss.run.process import later, remote
from dss_opf.opendss.run.profiles import Profile
from dss_opf.opendss.run.replay import Meter, Reading, loaded
from dss_opf.opendss.script.prepared import Script

# A PV system's state variables, and the load model that has CVR exponents.
_PANEL_KW, _EFFICIENCY = 2, 4
_CVR = 4


@dataclass(frozen=True, eq=False)
class Instant:
    """One step: the network then, and what OpenDSS makes of it with no setpoints."""

    network: Network
    before: Reading  # with what every device delivers
    positions: list[int]
    stored_kwh: float  # in all batteries, at its end
    unsettled: bool  # whether live controls were still moving when it ended


# What differs in a step's network, and the rest of its `Instant`.
_Step = tuple[dict[str, Any], Reading, list[int], float, bool]


class Forecast:
    """Reads a playback that gets no setpoints. `tracked` are the taps and capacitors to follow."""

    def __init__(self, playback: Playback, tracked: list[str]) -> None:
        self.playback, self._tracked = playback, tracked
        dss, network = playback.dss, playback.network
        self._meter = Meter(dss, network, list(network.devices.name))
        self._sign = network.devices.sign
        self._positions = [network.discrete[name].position for name in tracked]
        self._loads, self._load_rows = self._in_service("load")
        self._pv, self._pv_rows = pv, _ = self._in_service("pvsystem")
        self._batteries, self._battery_rows = self._in_service("storage")
        self._generator_rows = np.flatnonzero(network.devices.kind == "generator")
        self._network = replace(network, devices=self._at_full_range())

        kva = pv.floats("kva")
        self._cut_in_kw = np.maximum(pv.floats("%cutin"), pv.floats("%cutout")) / 100 * kva
        self._cap_kw = np.minimum(pv.floats("pmpp") * pv.floats("%pmpp") / 100, kva)
        self._always_vars = pv.ints("varfollowinverter") == 0
        sources = [Elements(dss, kind) for kind in SOURCE_KINDS]
        self._shaped_source = any(any(s.texts("daily") + s.texts("yearly")) for s in sources)
        self._shaped_cvr = any(self._loads.texts("cvrcurve"))

    def _in_service(self, kind: str) -> tuple[Elements, ndarray]:
        network, every = self.playback.network, Elements(self.playback.dss, kind)
        fed = every.take(np.array([name in network.device_row for name in every.names], bool))
        return fed, network.device_rows(fed.names)

    def _at_full_range(self) -> Devices:
        """The devices with their inverters on, and the batteries neither full nor empty."""
        own = self.playback.network.devices
        ranges = {k: getattr(own, k).copy() for k in ("kw_min", "kw_max", "kvar_min", "kvar_max")}
        batteries, battery_rows = self._batteries, self._battery_rows
        for inverters, rows in ((self._pv, self._pv_rows), (batteries, battery_rows)):
            ranges["kvar_min"][rows] = -np.minimum(inverters.floats("kvarmaxabs"), own.kva[rows])
            ranges["kvar_max"][rows] = np.minimum(inverters.floats("kvarmax"), own.kva[rows])
        rated_kw = batteries.floats("kwrated") * batteries.floats("%kwrated") / 100
        ranges["kw_max"][battery_rows] = np.minimum(rated_kw, own.kva[battery_rows])
        ranges["kw_min"][battery_rows] = -ranges["kw_max"][battery_rows]
        return replace(own, **ranges)

    def follow(self, step: int, profiles: Mapping[str, Profile]) -> None:
        """Have some elements follow profiles from a step on."""
        self.playback.seek(step)
        self.playback.follow(profiles)

    def keep_to_delays(self) -> str:
        """Go back to the script's control mode if that has delays, and name it then."""
        circuit = self.playback.replay.circuit
        if circuit.timed_mode:
            circuit.run([f"Set ControlMode={circuit.timed_mode}"])
        return circuit.timed_mode

    def opened_protection(self) -> list[str]:
        """The fuses, reclosers and relays that are open now."""
        return list(open_switches(self.playback.dss, *PROTECTION))

    def play(self, steps: Iterable[int]) -> list[_Step]:
        """Play steps that the playback can reach. Of each one's network, only what differs."""
        with np.errstate(all="ignore"):  # A step that diverges is full of overflows.
            return [self._play(step) for step in steps]

    def _play(self, step: int) -> _Step:
        playback, changes = self.playback, dict[str, Any]()
        playback.seek(step)
        before = self._meter.read(playback.solve())
        if self._shaped_source:
            changes["sources"] = read_sources(playback.dss, node_volts(playback.dss))
        if self._shaped_cvr:
            changes["curves"] = self._curves_now()
        network = replace(self._network, **changes) if changes else self._network
        kva = nominal_kva(network, before.v_pu, self._sign * before.delivered_kva)
        changes["devices"] = self._devices_at(kva.real, kva.imag)
        live = playback.simulation.live
        positions = playback.positions(self._tracked) if live else self._positions
        stored_kwh = float(self._batteries.floats("kwhstored").sum())
        return changes, before, positions, stored_kwh, playback.unsettled

    def _devices_at(self, kw: ndarray, kvar: ndarray) -> Devices:
        own = self._network.devices
        kw_min, kw_max = own.kw_min.copy(), own.kw_max.copy()
        kvar_min, kvar_max, kva = own.kvar_min.copy(), own.kvar_max.copy(), own.kva.copy()
        rows = self._load_rows
        kw_min[rows], kw_max[rows] = np.minimum(kw[rows], 0), np.maximum(kw[rows], 0)
        kvar_min[rows], kvar_max[rows] = np.minimum(kvar[rows], 0), np.maximum(kvar[rows], 0)
        if len(rows := self._generator_rows):
            # What OpenDSS makes a generator give is within its reach.
            for low, high, now in ((kw_min, kw_max, kw[rows]), (kvar_min, kvar_max, kvar[rows])):
                low[rows], high[rows] = np.minimum(low[rows], now), np.maximum(high[rows], now)
            kva[rows] = np.maximum(kva[rows], np.hypot(kw[rows], kvar[rows]))
        if len(rows := self._pv_rows):
            panel_kw = self._pv.variable(_PANEL_KW)
            on = (kw[rows] > 1e-8 * kva[rows]) | (panel_kw >= self._cut_in_kw)
            kw_max[rows] = np.clip(on * panel_kw * self._pv.variable(_EFFICIENCY), 0, self._cap_kw)
            kvar_min[rows] *= on | self._always_vars
            kvar_max[rows] *= on | self._always_vars
        ranges = {"kw_min": kw_min, "kw_max": kw_max, "kvar_min": kvar_min, "kvar_max": kvar_max}
        return replace(own, kw=kw, kvar=kvar, kva=kva, **ranges)

    def _curves_now(self) -> Curves:
        network, loads = self._network, self._loads
        cvr = np.zeros((len(network.devices), 2))
        cvr[self._load_rows] = np.column_stack([loads.floats("cvrwatts"), loads.floats("cvrvars")])
        cvr[self._load_rows[loads.ints("model") != _CVR]] = 0
        exponents = network.curves.exponents.copy()
        exponents[:, :, -1] = cvr[network.legs.device]
        return replace(network.curves, exponents=exponents)


def instants(
    forecast: Forecast, network: Network, steps: list[int]
) -> Callable[[], dict[int, Instant]]:
    """Start on some steps of a forecast. What is returned waits for them.

    Their networks share with `network` all that does not vary.
    """
    played = later(forecast, Forecast.play, steps)
    return lambda: {
        step: Instant(replace(network, **each[0]), *each[1:])
        for step, each in zip(steps, played(), strict=True)
    }


@contextmanager
def _opened(
    script: Script, network: Network, simulation: Simulation, tracked: list[str]
) -> Iterator[Forecast]:
    with loaded(script, network) as replay:
        yield Forecast(Playback(replay, simulation), tracked)


def open_forecast(
    feeder: Feeder, simulation: Simulation, tracked: list[str]
) -> AbstractContextManager[Forecast]:
    """A feeder's script, loaded afresh in the engine's process and ready for its first step."""
    script, network = feeder.script, feeder.network
    return remote(Forecast, script.path, _opened, script, network, simulation, tracked)
