"""Try new PV systems in OpenDSS, by the commands that a user is given to do the same."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import astuple, dataclass, replace

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.parts import with_ground
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.commands import Commands, freeze_commands
from dss_opf.opendss.run.process import remote
from dss_opf.opendss.run.replay import Meter, Reading, Replay, loaded
from dss_opf.opendss.script.prepared import Script
from dss_opf.text import for_dss

# Asked of each solve, unless the circuit as imported met only a looser one.
_TOLERANCE = 1e-9
# Rounding can keep OpenDSS from that, above all where an ungrounded system floats. It has converged
# all the same if it meets a looser tolerance, and the voltages between conductors stand still.
_NOISY_TOLERANCE, _STILL_PU = 1e-6, 1e-7
# We accept only what converges well within the iterations that the user's script allows.
_OUR_ITERATIONS, _SCRIPT_ITERATIONS = 150, 1000
_WIDE = "Vminpu=0.02 Vmaxpu=50"


@dataclass(frozen=True)
class NewPV:
    """A PV system that is not in the circuit."""

    element: str
    bus: str  # with its nodes
    legs: int
    ring: bool  # three legs in delta
    leg_kv: float

    def definition(self, kva: complex) -> str:
        """The command that adds it, sized for the output `kva`."""
        return f"New {self._connected} {self.size(kva)} %CutIn=0 %CutOut=0 {_WIDE}"

    def size(self, kva: complex) -> str:
        """The properties that make it give `kva`."""
        rating = f"{max(abs(kva), 1e-6):.15g}"
        return (
            f"Pmpp={kva.real:.15g} kVA={rating} kvarMax={rating} kvarMaxAbs={rating} "
            f"kvar={kva.imag:.15g}"
        )

    @property
    def _connected(self) -> str:
        kv = self.leg_kv * (np.sqrt(3) if self.legs > 1 and not self.ring else 1)
        return (
            f"{self.element} Phases={self.legs} Conn={'delta' if self.ring else 'wye'} "
            f"Bus1={for_dss(self.bus)} kV={kv:.6g}"
        )


@dataclass(frozen=True)
class NewGenerator(NewPV):
    """A constant power in its place, which imports where it is negative."""

    @classmethod
    def like(cls, pv: NewPV) -> NewGenerator:
        """One that is connected as a PV system is."""
        return cls(pv.element.replace("pvsystem.", "generator.dss_opf_", 1), *astuple(pv)[1:])

    def definition(self, kva: complex) -> str:
        return f"New {self._connected} {self.size(kva)} Model=1 Status=fixed {_WIDE}"

    def size(self, kva: complex) -> str:
        return f"kW={kva.real:.15g} kvar={kva.imag:.15g}"


class HostingCircuit:
    """A circuit with its controls held, in which new PV comes and goes."""

    def __init__(self, replay: Replay) -> None:
        self._circuit, self._network = replay.circuit, replay.network
        dss = self._circuit.dss
        tolerance = max(_TOLERANCE, dss.Solution.Convergence())
        self._tight = f"Set Tolerance={tolerance:g}"
        self._loose = f"Set Tolerance={max(_NOISY_TOLERANCE, 10 * tolerance):g}"
        held = freeze_commands(dss, self._network)
        self._circuit.run([*held, f"Set MaxIterations={_OUR_ITERATIONS}"])
        self._setup = [*self._circuit.setup, *held]
        self._commands: Commands | None = None
        self._meter: Meter | None = None
        self._defined: set[NewPV] = set()
        self._placed: list[NewPV] = []

    def place(self, systems: list[NewPV]) -> None:
        """Have these new systems in the circuit, and no others."""
        if systems == self._placed:
            return
        lines = [f"Disable {system.element}" for system in self._placed]
        for system in systems:
            known = system in self._defined
            lines.append(f"Enable {system.element}" if known else system.definition(0j))
        self._circuit.run(lines)
        self._defined.update(systems)
        self._placed, self._meter = systems, None

    def run(self, setpoints: Setpoints) -> Reading:
        """Solve. The last rows of power are the new systems'; the others never change elements."""
        dss, (own, kva) = self._circuit.dss, self._parts(setpoints)
        if self._commands is None:
            self._commands = Commands(dss, self._network, own)
            self._circuit.run(self._commands.preparation)
        values = self._commands.values(own) if len(own) else []
        self._solve([*values, *self._sizes(kva), self._tight], cold=True)
        if self._meter is None:
            targets = [*self._commands.targets, *(system.element for system in self._placed)]
            self._meter = Meter(dss, self._network, targets)
        with np.errstate(all="ignore"):
            first = self._meter.read(dss.Solution.Converged())
            if not np.isfinite(first.v_pu).all():
                return replace(first, converged=False)
            if first.converged:
                return first
            self._solve([self._loose], cold=False)
            second, pairs = self._meter.read(dss.Solution.Converged()), self._network.bus_pairs
            change = with_ground(second.v_pu - first.v_pu)
            still = (np.abs(change[pairs.node_a] - change[pairs.node_b]) < _STILL_PU).all()
            return replace(second, converged=bool(second.converged and still))

    def trial(self, systems: list[NewPV], setpoints: Setpoints) -> tuple[Reading, list[str]]:
        """`place`, `run` and `script_lines`, as one request."""
        self.place(systems)
        return self.run(setpoints), self.script_lines(setpoints)

    def _sizes(self, kva: ndarray) -> list[str]:
        return [f"Edit {pv.element} {pv.size(s)}" for pv, s in zip(self._placed, kva, strict=True)]

    def _solve(self, commands: list[str], *, cold: bool) -> None:
        if cold:  # So that no trial depends on the one before.
            self._circuit.dss.YMatrix.SolutionInitialized(False)
        self._circuit.run([*commands, "Solve"])

    def script_lines(self, setpoints: Setpoints) -> list[str]:
        """What brings plain OpenDSS from the user's script to the state of `run(setpoints)`."""
        own, kva = self._parts(setpoints)
        applied = self._commands and [*self._commands.preparation, *self._commands.values(own)]
        added = [pv.definition(s) for pv, s in zip(self._placed, kva, strict=True) if s]
        solve = [f"{self._tight} MaxIterations={_SCRIPT_ITERATIONS}", "Solve", self._loose]
        return [*self._setup, *(applied or []), *added, *solve]

    @property
    def _thorough(self) -> str:
        """What makes a single `Solve` as exact as ours, and converge wherever ours does."""
        return f"{self._loose} MinIterations={_OUR_ITERATIONS} MaxIterations={_SCRIPT_ITERATIONS}"

    def _parts(self, setpoints: Setpoints) -> tuple[Setpoints, ndarray]:
        powers = np.flatnonzero(np.isnan(setpoints.position))
        new = powers[len(powers) - len(self._placed) :]
        own = np.ones(len(setpoints), bool)
        own[new] = False
        return setpoints.take(own), setpoints.kw[new] + 1j * setpoints.kvar[new]


@contextmanager
def _opened(script: Script, network: Network) -> Iterator[HostingCircuit]:
    with loaded(script, network) as replay:
        yield HostingCircuit(replay)


def open_hosting_circuit(feeder: Feeder) -> AbstractContextManager[HostingCircuit]:
    """A feeder's script, loaded afresh in the engine's process."""
    return remote(HostingCircuit, feeder.script.path, _opened, feeder.script, feeder.network)
