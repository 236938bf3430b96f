"""Try new PV at any step of a period, in OpenDSS's own time-series mode."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.bulk import Elements, node_volts
from dss_opf.opendss.run.new_pv import HostingCircuit, NewPV
from dss_opf.opendss.run.playback import Playback, Simulation
from dss_opf.opendss.run.precision import start_from
from dss_opf.opendss.run.process import remote
from dss_opf.opendss.run.profiles import Profile, shape_command
from dss_opf.opendss.run.replay import loaded
from dss_opf.opendss.script.prepared import Script

_IRRADIANCE = 1  # a PV system's state variable
_NO_SETPOINTS = Setpoints.of(np.zeros(0, object), np.zeros(0, int), np.zeros(0, complex), {})
_SUN = "dss_opf_sun"


class PeriodCircuit(HostingCircuit):
    """Every trial plays one step again, from the stored energy that the step began with."""

    def __init__(self, playback: Playback) -> None:
        # The playback's commands hold the controls already.
        setup = playback.script_lines
        super().__init__(playback.replay)
        self._playback, self._setup = playback, setup
        self._step: int | None = None

    def go_to(self, step: int) -> bool:
        """Have trials take place at a step. A circuit with a memory cannot go back."""
        playback, last = self._playback, self._step
        if playback.remembers and step != last:
            if last is not None:
                if step < last:
                    return False
                # A trial that diverged would spoil what the batteries carry on.
                self._circuit.run(self._sizes(np.zeros(len(self._placed), complex)))
                playback.rewind(last)
                playback.solve()
            playback.seek(step)
            playback.run(_NO_SETPOINTS)
        self._step = step
        return True

    def _solve(self, commands: list[str], *, cold: bool) -> None:
        assert self._step is not None
        playback, volts = self._playback, None if cold else node_volts(self._circuit.dss)
        (playback.rewind if playback.remembers else playback.set_clock)(self._step)
        if volts is not None:
            start_from(self._circuit.dss, volts)
        super()._solve(commands, cold=cold)

    def opening_lines(self, systems: list[NewPV], kw: ndarray, sun: ndarray | None) -> list[str]:
        """What makes plain OpenDSS ready for step 1, with new systems that may follow a sun."""
        simulation, shape, follows = self._playback.simulation, [], ""
        if sun is not None:
            shape = [
                shape_command(_SUN, Profile((), sun), simulation.step_s, simulation.start_hour)
            ]
            follows = f" Daily={_SUN} Yearly={_SUN}"
        added = [pv.definition(k + 0j) + follows for pv, k in zip(systems, kw, strict=True)]
        prepared = self._commands.preparation if self._commands else []
        return [*self._setup, *prepared, *shape, *added, self._thorough]

    def step_lines(self, setpoints: Setpoints) -> list[str]:
        """The commands that give a step the setpoints of an earlier `run`."""
        own, kva = self._parts(setpoints)
        assert self._commands
        return [*self._commands.values(own), *self._sizes(kva)]


@contextmanager
def _opened(script: Script, network: Network, simulation: Simulation) -> Iterator[PeriodCircuit]:
    with loaded(script, network) as replay:
        yield PeriodCircuit(Playback(replay, simulation))


def open_period_circuit(
    feeder: Feeder, simulation: Simulation
) -> AbstractContextManager[PeriodCircuit]:
    """A feeder's script, loaded afresh in the engine's process."""
    script = feeder.script
    return remote(PeriodCircuit, script.path, _opened, script, feeder.network, simulation)


def shape_of(playback: Playback, pv_system: str, steps: int) -> ndarray:
    """The multiplier that OpenDSS gives a PV system's irradiance at each step."""
    dss, every = playback.dss, Elements(playback.dss, "pvsystem")
    system, values = every.take(every.names == pv_system), np.zeros(steps)
    for step in range(steps):
        # A step is solved with the clock at its end. Devices read their shapes without a solve.
        playback.set_clock(step + 1)
        dss.YMatrix.LoadsNeedUpdating(True)
        dss.YMatrix.GetPCInjCurr()
        values[step] = system.variable(_IRRADIANCE)[0]
    return values / system.floats("irradiance")
