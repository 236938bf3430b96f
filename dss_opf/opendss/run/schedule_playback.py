"""OpenDSS playing anybody's schedule: a table in which devices come and go, or a script."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.network.storage import MARGIN
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.run import live
from dss_opf.opendss.run.commands import Commands, freeze_commands, stood_for
from dss_opf.opendss.run.control_state import restoring_commands
from dss_opf.opendss.run.orders import Order, ScriptStep
from dss_opf.opendss.run.playback import Playback, PlayedStep, Simulation
from dss_opf.opendss.run.process import remote
from dss_opf.opendss.run.profiles import Profile
from dss_opf.opendss.run.replay import Meter, Replay, loaded
from dss_opf.opendss.run.setpoint_script import moved_positions
from dss_opf.opendss.script.facts import Facts
from dss_opf.opendss.script.prepared import Script
from dss_opf.opendss.script.rules import number
from dss_opf.opendss.script.syntax import entries, parameters
from dss_opf.text import for_dss

# A script may restate a battery's first energy, to this share of its capacity.
_SAME_ENERGY = 10 * MARGIN


class SchedulePlayback(Playback):
    """Its readings have a power for each row of `devices`, whether or not that is set."""

    def __init__(self, replay: Replay, simulation: Simulation, devices: Setpoints) -> None:
        super().__init__(replay, simulation)
        self.devices = devices
        self._row = {key: row for row, key in enumerate(_keys(devices))}
        self._meter: Meter | None = None
        self._shares = np.ones(len(devices))

    def obey(self, step: Any, batteries: Sequence[str]) -> tuple[Setpoints, PlayedStep]:
        """Play the next step. The setpoints are those that it was asked for."""
        raise NotImplementedError

    def _elements_changed(self) -> None:
        self._meter = None
        vars(self).pop("_batteries", None)

    def _solved(self, batteries: Sequence[str]) -> PlayedStep:
        before_kwh, converged = self.stored_kwh(batteries), self.solve()
        if self._meter is None:
            element, leg = self.devices.element, self.devices.leg
            present = live.present_names(self.dss, element, leg)
            self._meter = Meter(self.dss, self.network, present)
            legs = np.bincount(self.network.legs.device)[self.network.device_rows(element)]
            self._shares = np.where((leg > 0) & (element == np.array(present, object)), 1 / legs, 1)
        reading = self._meter.read(converged, self.replay.circuit.reached.jitter_pu)
        reading = replace(reading, delivered_kva=reading.delivered_kva * self._shares)
        return PlayedStep(reading, self.unsettled, before_kwh, self.stored_kwh(batteries), [])


def _keys(setpoints: Setpoints) -> Iterator[tuple[str, int]]:
    return zip(setpoints.element, setpoints.leg.tolist(), strict=True)


class TablePlayback(SchedulePlayback):
    """A device that is not set at every step has a stand-in, which takes its place while it is.

    So the device itself stays as its script made it.
    """

    def __init__(
        self,
        replay: Replay,
        simulation: Simulation,
        devices: Setpoints,
        at_times: frozenset[str],
        start_kwh: Mapping[str, float],
    ) -> None:
        super().__init__(replay, simulation, devices)
        self._controls = live.OwnControls(self.dss) if simulation.live else None
        self._taken = set(devices.element) - at_times
        if self._controls:
            self._controls.check_meters(set(devices.element), at_times)
            replay.send(self._controls.releasing(self._taken))
        self._commands = Commands(self.dss, self.network, devices, at_times)
        self._stand_ins: dict[str, list[str]] = {name: [] for name in sorted(at_times)}
        for name, target in zip(devices.element, self._commands.targets, strict=True):
            self._stand_ins.get(name, []).append(target)
        replay.send(self._commands.preparation)
        self.fill({name: kwh for name, kwh in start_kwh.items() if name in self._taken})

    def obey(self, step: Setpoints, batteries: Sequence[str]) -> tuple[Setpoints, PlayedStep]:
        powers, kva = step.powers, np.zeros(len(self.devices), complex)
        kva[[self._row[key] for key in _keys(powers)]] = powers.kw + 1j * powers.kvar
        self._exchange(set(step.element))
        self._make_room(powers)
        values = self._commands.values(
            Setpoints.of(self.devices.element, self.devices.leg, kva, step.positions)
        )
        self.replay.circuit.run(values)
        return step, self._solved(batteries)

    def _exchange(self, taken: set[str]) -> None:
        """Take over the elements that have a row now, and give back those that have none."""
        changed, lines = taken ^ self._taken, []
        for name, stand_ins in self._stand_ins.items() if changed else ():
            if name in changed:
                leaving, coming = ([name], stand_ins) if name in taken else (stand_ins, [name])
                lines += [f"Disable {for_dss(each)}" for each in leaving]
                lines += [f"Enable {for_dss(each)}" for each in coming]
                if name.startswith("storage."):
                    lines.append(_filling(coming[0], self.stored_kwh([name])[0]))
        exchanged = bool(lines)
        if changed and self._controls:
            lines += self._controls.releasing(taken)
        self._taken = taken
        self.replay.circuit.run(lines)
        if exchanged:
            self._elements_changed()

    def _make_room(self, powers: Setpoints) -> None:
        """A full battery may cover its own idling loss, which OpenDSS allows only if it is not."""
        own, batteries, lines = self.network.devices, self._batteries, []
        kw = dict(zip(powers.element, powers.kw, strict=True))
        most_kwh = batteries.floats("kwhrated") * (1 - MARGIN)
        for row in np.flatnonzero(batteries.floats("kwhstored") > most_kwh):
            name = stood_for(batteries.names[row])[0]
            if name in kw and -own.idle_kw[self.network.device_row[name]] / 2 <= kw[name] <= 0:
                lines.append(_filling(batteries.names[row], most_kwh[row]))
        self.replay.circuit.run(lines)


def _filling(battery: str, kwh: float) -> str:
    return f"Edit {for_dss(battery)} kWhStored={kwh:.17g}"


class ScriptPlayback(SchedulePlayback):
    """A script runs as it is written, but for its clock and its solves, which are ours."""

    def __init__(
        self, replay: Replay, simulation: Simulation, devices: Setpoints, script: Script
    ) -> None:
        super().__init__(replay, simulation, devices)
        self._script = script  # without its blocks
        self._orders: dict[str, Order] = {}

    def obey(self, step: ScriptStep, batteries: Sequence[str]) -> tuple[Setpoints, PlayedStep]:
        if not self.played:
            self._begin(step)
        elif step.blocks:
            self.replay.circuit.run_script(replace(self._script, blocks=step.blocks))
        self._orders |= step.orders
        asked = self._asked_kva()
        positions = dict(zip(step.moved, map(float, self.positions(step.moved)), strict=True))
        played = self._solved(batteries)
        if step.moved:
            # A tap that is between two positions shows only here.
            moved = moved_positions(self.dss, self.network, self._script)
            positions |= {n: at for n, at in moved.items() if round(at) == positions.get(n)}
        rows = [self._row[stood_for(name)] for name in self._orders]
        powers = self.devices.take(np.array(rows, int))
        return Setpoints.of(powers.element, powers.leg, asked, positions), played

    def _begin(self, step: ScriptStep) -> None:
        names = self._batteries.names
        own = [name for name in names if name in self.network.device_row]
        before_kwh = self.stored_kwh(own)
        rated_kwh = self._batteries.floats("kwhrated")[np.isin(names, own)]
        self.replay.circuit.run_script(replace(self._script, blocks=step.blocks))
        self._script = replace(self._script, data={}, facts=Facts())
        self._elements_changed()
        for row in np.flatnonzero(
            np.abs(self.stored_kwh(own) - before_kwh) > _SAME_ENERGY * rated_kwh
        ):
            raise InputError(
                f"{self._script.path} changes the energy with which {own[row]} begins, "
                f"{before_kwh[row]:g} kWh. Make that change in the feeder's own script.",
                file=str(self._script.path),
                element=own[row],
            )

    def _asked_kva(self) -> ndarray:
        batteries: Elements = self._batteries
        rated_kw = batteries.floats("kwrated") / 100
        rates = (batteries.floats(key) * rated_kw for key in ("%discharge", "%charge"))
        at_rate = {
            name: {1: out, -1: -into}
            for name, out, into in zip(batteries.names, *rates, strict=True)
        }
        return np.array(
            [
                complex(at_rate.get(name, {}).get(order.direction, order.kw), order.kvar)
                for name, order in self._orders.items()
            ],
            complex,
        )


def as_it_stands(replay: Replay) -> tuple[list[str], dict[str, list[str]]]:
    """How a series' script leads plain OpenDSS to this circuit, and what its controls move."""
    dss = replay.circuit.dss
    held = [*restoring_commands(dss), *freeze_commands(dss, replay.network)]
    return [*replay.script_lines, *held], live.governed_by(dss)


def profiles_in(lines: Iterable[str]) -> dict[str, Profile]:
    """The profiles of which `profile_commands` made these lines."""
    shapes: dict[str, dict[str, str]] = {}
    followers: dict[str, list[str]] = defaultdict(list)
    for verb, target, *rest in (parameters(line.lower()) for line in lines):
        given = {word.name: word.value for word in rest}
        if verb.value == "new":
            shapes[target.value.partition(".")[2]] = given
        else:
            followers[given["daily"]].append(target.value)
    profiles = {}
    for name, shape in shapes.items():
        values = np.array([*map(number, entries(shape.get("mult", "")))])
        # A shape with hours of its own has a spare point.
        values = values[:-1] if "hour" in shape else values
        profiles[name] = Profile(tuple(followers[name]), values, shape.get("useactual") == "yes")
    return profiles


@contextmanager
def _opened(
    script: Script, network: Network, kind: Callable[..., SchedulePlayback], *arguments: Any
) -> Iterator[SchedulePlayback]:
    with loaded(script, network) as replay:
        yield kind(replay, *arguments)


def open_schedule(
    feeder: Feeder, kind: type[SchedulePlayback], *arguments: Any
) -> AbstractContextManager[SchedulePlayback]:
    """A playback of some kind in the engine's process, ready for its first step."""
    script, network = feeder.script, feeder.network
    return remote(kind, script.path, _opened, script, network, kind, *arguments)
