"""OpenDSS in its own time-series mode, with its own clock, shapes and stored energy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy import ndarray
from opendssdirect import DSSException

from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.bulk import Elements, node_volts
from dss_opf.opendss.read.discrete import DiscreteReader
from dss_opf.opendss.run import live
from dss_opf.opendss.run.clock import clock_options
from dss_opf.opendss.run.commands import stood_for
from dss_opf.opendss.run.control_state import restoring_commands
from dss_opf.opendss.run.precision import Reached, converge, start_from, tolerance_command
from dss_opf.opendss.run.process import remote
from dss_opf.opendss.run.profiles import Profile, profile_commands
from dss_opf.opendss.run.replay import Reading, Replay, loaded
from dss_opf.opendss.script.prepared import Script
from dss_opf.text import for_dss

_CONTROLS_UNSETTLED = 485
_CONTROLS_OFF = -1


@dataclass(frozen=True, eq=False)
class Simulation:
    """What OpenDSS is to play."""

    mode: str
    step_s: float
    live: bool  # whether the feeder's own controls act
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    start_hour: float = 0.0  # the clock when the first step begins


@dataclass(frozen=True, eq=False)
class PlayedStep:
    """What OpenDSS made of one step's setpoints."""

    reading: Reading
    unsettled: bool  # whether the controls were still moving when it ended
    before_kwh: ndarray  # in the batteries that were asked about
    stored_kwh: ndarray
    script_lines: list[str]


class Playback:
    """A circuit that plays a step at a time. Steps count from 0, and `played` is the next one."""

    def __init__(self, replay: Replay, simulation: Simulation) -> None:
        self.replay, self.simulation, self.network = replay, simulation, replay.network
        self.dss = dss = replay.circuit.dss
        self.played = 0
        self.unsettled = False  # whether the controls were still moving when the last step ended
        self._prepared = False
        # The voltages, and the batteries' energy and state, before each of the last two steps.
        self._earlier: dict[int, tuple[ndarray, tuple[ndarray, ndarray] | None]] = {}
        # `Set Mode` resets the controls, so what they have done is put back after it.
        restoring, off = restoring_commands(dss), dss.Solution.ControlMode() == _CONTROLS_OFF
        mode = f"Set Mode={simulation.mode} Number=1 StepSize={simulation.step_s:.15g}s"
        if simulation.start_hour:
            mode += f" {clock_options(simulation.start_hour)}"
        self.follow(simulation.profiles)
        replay.send([mode, *restoring])
        if simulation.live:
            replay.send([f"Set ControlMode={'off' if off else 'static'}"])
        else:
            replay.freeze()
        # A monitor would keep every step in memory.
        recorders = Elements(dss, "monitor").names
        replay.circuit.run(f"Disable {for_dss(name)}" for name in recorders)
        pv = Elements(dss, "pvsystem")
        hysteresis = (pv.floats("%cutin") != pv.floats("%cutout")).any()
        # Whether a step depends on those before it.
        self.remembers = bool(simulation.live or hysteresis or len(Elements(dss, "storage")))

    def follow(self, profiles: Mapping[str, Profile]) -> None:
        """Have some elements follow profiles in place of their shapes."""
        self.replay.send(
            profile_commands(self.dss, profiles, self.simulation.step_s, self.simulation.start_hour)
        )

    def seek(self, step: int) -> None:
        """Go on to a later step. A circuit with a memory plays those on the way."""
        if self.remembers:
            while self.played < step:
                self.solve()
        elif step != self.played:
            self.set_clock(step)

    def can_seek(self, step: int) -> bool:
        """Whether `seek` can reach a step."""
        return step >= self.played or not self.remembers

    def set_clock(self, step: int) -> None:
        """Make a step the next one, whatever the circuit remembers."""
        hours, seconds = divmod(
            3600 * self.simulation.start_hour + step * self.simulation.step_s, 3600
        )
        self.dss.Solution.Hour(int(hours))
        self.dss.Solution.Seconds(seconds)
        self.played = step

    def prepare(self, setpoints: Setpoints, stored_kwh: Mapping[str, float]) -> None:
        """Take over the elements that will get setpoints, and fill the batteries among them."""
        if not self._prepared and self.simulation.live:
            self.replay.send(live.release_commands(self.dss, setpoints.element))
            self.replay.prepare(setpoints)
            # A stand-in needs its nodes before the first step, when the controls' state is read.
            self.replay.circuit.run(["MakeBusList"])
        self._prepared = True
        self.replay.prepare(setpoints)
        self.fill(stored_kwh)

    def fill(self, stored_kwh: Mapping[str, float]) -> None:
        """Put this energy into some batteries."""
        if stored_kwh:
            present = {stood_for(name)[0]: name for name in self._batteries.names}
            self.replay.send(
                [
                    f"Edit {for_dss(present[n])} kWhStored={kwh:.17g}"
                    for n, kwh in stored_kwh.items()
                ]
            )

    @property
    def script_lines(self) -> list[str]:
        """What brings plain OpenDSS from the user's script to the present state."""
        return self.replay.script_lines

    def restoring_commands(self) -> list[str]:
        """The commands that bring another playback's controls to the state of this one's."""
        return restoring_commands(self.dss)

    def restore(self, commands: list[str], step: int) -> None:
        """Take on another playback's state, and make a step the next one."""
        self.replay.circuit.run(commands)
        self.set_clock(step)

    def run(self, setpoints: Setpoints, batteries: Sequence[str] = ()) -> PlayedStep:
        """Play the next step with these setpoints, and follow the energy in some batteries."""
        before_kwh = self.stored_kwh(batteries)
        self._earlier = {
            step: was for step, was in self._earlier.items() if step + 1 == self.played
        }
        self._earlier[self.played] = node_volts(self.dss), self._battery_states()
        self.replay.apply(setpoints)
        reading, lines = self.replay.read(self.solve()), self.replay.value_lines
        return PlayedStep(reading, self.unsettled, before_kwh, self.stored_kwh(batteries), lines)

    def _battery_states(self) -> tuple[ndarray, ndarray] | None:
        batteries = self._batteries
        return (batteries.floats("kwhstored"), batteries.ints("state")) if len(batteries) else None

    def rewind(self, step: int) -> None:
        """Go back to before one of the last two steps run, in a circuit with frozen controls."""
        volts, batteries = self._earlier[step]
        if batteries is not None:
            stored = zip(self._batteries.names, batteries[0].tolist(), strict=True)
            self.replay.circuit.run(f"Edit {for_dss(n)} kWhStored={kwh:.17g}" for n, kwh in stored)
            self._batteries.set_ints("state", batteries[1])
        self.set_clock(step)
        if len(volts) == self.dss.Circuit.NumNodes() and np.isfinite(volts).all():
            start_from(self.dss, volts)

    def solve(self) -> bool:
        """Play the next step, and say whether it converged."""
        circuit, self.unsettled = self.replay.circuit, False
        if self.simulation.live and not self.dss.YMatrix.SolutionInitialized():
            self._start_afresh()
        self.played += 1
        try:
            circuit.run(["Solve"])
            circuit.reached = self._converged()
        except DSSException as error:
            self.unsettled = error.args[0] == _CONTROLS_UNSETTLED
            self.dss.CtrlQueue.ClearQueue()
            self.set_clock(self.played)
            if not self.unsettled:
                return False
            finite = np.isfinite(node_volts(self.dss)).all()
            circuit.reached = Reached(bool(self.dss.Solution.Converged() and finite))
        if circuit.reached.converged:
            return True
        # The devices' currents are brought up to date with the voltages that were reached.
        self.dss.YMatrix.GetPCInjCurr()
        self.dss.YMatrix.SolutionInitialized(False)
        return False

    def _start_afresh(self) -> None:
        """Find voltages to start from: for the first step, or after one that did not converge.

        Beside a generator that holds its voltage, the engine's first solve of a fresh start keeps
        a stale matrix, and converges on a state in which the powers do not add up.
        """
        step = self.played
        self.set_clock(step + 1)
        with suppress(DSSException):
            self.dss.Solution.SolveNoControl()
        self.dss.YMatrix.SystemYChanged(True)
        self.set_clock(step)

    def _converged(self) -> Reached:
        """One step that jitters is given a looser tolerance, but not the steps after it."""
        asked = None if self.dss.Solution.Converged() else tolerance_command(self.dss)
        try:
            return converge(self.dss, self.dss.Solution.SolveSnap)
        finally:
            if asked:
                self.dss.Command(asked)

    @cached_property
    def _batteries(self) -> Elements:
        return Elements(self.dss, "storage")

    def stored_kwh(self, names: Sequence[str]) -> ndarray:
        """What OpenDSS has in the named batteries now."""
        if not len(names):
            return np.zeros(0)
        own = (stood_for(name)[0] for name in self._batteries.names)
        stored = dict(zip(own, self._batteries.floats("kwhstored"), strict=True))
        return np.array([stored[name] for name in names])

    def positions(self, names: list[str]) -> list[int]:
        """Where the named tap changers and capacitors are now."""
        return DiscreteReader(self.dss).positions({n: self.network.discrete[n] for n in names})

    def reached(self, network: Network, setpoints: Setpoints) -> Network:
        """`network` with what the feeder's own controls have done to it."""
        return live.reached(self.dss, network, setpoints.element)


@contextmanager
def _opened(script: Script, network: Network, simulation: Simulation) -> Iterator[Playback]:
    with loaded(script, network) as replay:
        yield Playback(replay, simulation)


def open_playback(feeder: Feeder, simulation: Simulation) -> AbstractContextManager[Playback]:
    """A feeder's script, loaded afresh in the engine's process and ready for its first step."""
    return remote(Playback, feeder.script.path, _opened, feeder.script, feeder.network, simulation)
