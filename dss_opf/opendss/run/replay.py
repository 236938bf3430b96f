"""Run setpoints in a fresh OpenDSS circuit, and read what happened."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.bulk import Elements, node_volts
from dss_opf.opendss.read import branches, devices
from dss_opf.opendss.read.devices import device_powers_kva
from dss_opf.opendss.run.commands import Commands, freeze_commands
from dss_opf.opendss.run.engine import Circuit, open_circuit
from dss_opf.opendss.run.precision import tolerance_command
from dss_opf.opendss.run.process import remote
from dss_opf.opendss.script.prepared import Script


@dataclass(frozen=True, eq=False)
class Reading:
    """OpenDSS's own results, laid out like the network's nodes and branch conductors."""

    converged: bool
    v_pu: ndarray
    amps: ndarray
    losses_kw: float
    source_kva: complex
    delivered_kva: ndarray  # by each device that was asked about, in OpenDSS's signs
    jitter_pu: float = 0.0  # how far its iteration may have left the voltages across devices


class Meter:
    """Reads one circuit again and again. Make a new one after elements come or go."""

    def __init__(self, dss: Any, network: Network, targets: list[str]) -> None:
        self._dss, self._network = dss, network
        self._branches = Elements(dss, *branches.KINDS)
        self._sources = Elements(dss, *branches.SOURCE_KINDS)
        kinds = {name.partition(".")[0] for name in targets}
        every = Elements(dss, *(kind for kind in devices.KINDS if kind in kinds))
        row_of = {name: row for row, name in enumerate(every.names)}
        self._devices = every.take(np.array([row_of[name] for name in targets], int))
        self._sign = np.where(self._devices.kind == "load", 1.0, -1.0)
        self._order = _node_order(dss, network) if any("__" in t for t in targets) else slice(None)

    def read(self, converged: bool, jitter_pu: float = 0.0) -> Reading:
        """The circuit as last solved."""
        network = self._network
        losses_kva = self._branches.powers_kva().sum()
        return Reading(
            converged,
            node_volts(self._dss)[self._order] / network.base_volts,
            self._branches.amps(),
            float(losses_kva.real),
            -complex(self._sources.powers_kva().sum()),
            self._sign * device_powers_kva(self._devices),
            jitter_pu,
        )


def _node_order(dss: Any, network: Network) -> ndarray:
    """Where each of the network's nodes is now: OpenDSS numbers them anew for a stand-in."""
    place = {name.lower(): row for row, name in enumerate(dss.Circuit.YNodeOrder())}
    nodes, buses = network.nodes, network.buses.name
    return np.array(
        [place[f"{b}.{n}"] for b, n in zip(buses[nodes.bus], nodes.number, strict=True)]
    )


class Replay:
    """The user's script, loaded afresh, that takes nothing from us but setpoints."""

    def __init__(self, circuit: Circuit, network: Network) -> None:
        self.circuit, self.network = circuit, network
        self._commands: Commands | None = None
        self._meter: Meter | None = None
        self._prepared: list[str] = list(circuit.setup)
        self._values: list[str] = []

    @property
    def script_lines(self) -> list[str]:
        """What brings plain OpenDSS from the user's script to the present state."""
        return [*self._prepared, *self._values]

    def send(self, lines: list[str]) -> None:
        """Run commands that `script_lines` must hold too."""
        self.circuit.run(lines)
        self._prepared += lines

    def freeze(self) -> None:
        """Hold the feeder's own controls."""
        self.send(freeze_commands(self.circuit.dss, self.network))

    def as_it_stands(self, names: list[str]) -> Reading:
        """The state before any setpoint, with what the named devices deliver."""
        return Meter(self.circuit.dss, self.network, names).read(True)

    @property
    def value_lines(self) -> list[str]:
        """The commands that set the present setpoints."""
        return self._values

    def prepare(self, setpoints: Setpoints) -> Commands:
        """Make these elements obey, once. Later setpoints must give power to the same, in order."""
        if self._commands is None:
            self._commands = Commands(self.circuit.dss, self.network, setpoints)
            self.send(self._commands.preparation)
        return self._commands

    def apply(self, setpoints: Setpoints) -> None:
        """Send setpoints, preparing their elements the first time."""
        self._values = self.prepare(setpoints).values(setpoints)
        self.circuit.run(self._values)

    def read(self, converged: bool) -> Reading:
        """The circuit as last solved, with what each row of power delivers."""
        if self._meter is None:
            targets = self._commands.targets if self._commands else []
            self._meter = Meter(self.circuit.dss, self.network, targets)
        return self._meter.read(converged, self.circuit.reached.jitter_pu)

    def run(self, setpoints: Setpoints) -> Reading:
        """Apply setpoints, solve tightly and read."""
        self.apply(setpoints)
        solution = self.circuit.dss.Solution
        tolerance, converged = solution.Convergence(), self.circuit.solve()
        if solution.Convergence() != tolerance:
            # Rounding forced a looser tolerance, which plain OpenDSS will need too.
            self._prepared.append(tolerance_command(self.circuit.dss))
        return self.read(converged)


@contextmanager
def loaded(script: Script, network: Network) -> Iterator[Replay]:
    """A script, loaded and settled in the calling process."""
    with open_circuit(script) as circuit:
        yield Replay(circuit, network)


def open_replay(feeder: Feeder) -> AbstractContextManager[Replay]:
    """A feeder's script, which the engine's process loads and settles until its first use."""
    return remote(Replay, feeder.script.path, loaded, feeder.script, feeder.network)
