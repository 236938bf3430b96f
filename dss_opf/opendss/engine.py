"""Load a script into an OpenDSS context of our own."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import opendssdirect

from dss_opf.errors import InputError
from dss_opf.opendss.script import Script

# Makes the script's last state one tightly solved snapshot, with its own controls live.
SETTLE = (
    "Set Mode=snapshot",
    "Set Tolerance=1e-10 MaxIterations=200 MaxControlIter=200",
    "Solve",
)
_idle: list[Any] = []


class Circuit:
    """A loaded script. `dss` is its OpenDSSDirect context."""

    def __init__(self, dss: Any, script: Script) -> None:
        self.dss = dss
        self.script = script
        self.notes: list[str] = list(script.notes)
        # Commands of ours that turned the script as written into this circuit.
        self.setup: list[str] = []

    def run(self, commands: Iterable[str]) -> None:
        """Send commands of our own making."""
        self.dss.Commands("\n".join(commands))

    def run_script(self, script: Script) -> None:
        """Run another user's file, such as setpoints, on top of this circuit."""
        self.run([f'Redirect "{script.path}"'])


@contextmanager
def open_circuit(script: Script) -> Iterator[Circuit]:
    """The script as written, then one snapshot solve with its own controls live."""
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    dss = _idle.pop() if _idle else opendssdirect.NewContext()
    try:
        circuit = Circuit(dss, script)
        circuit.run(["Clear", "Set DefaultBaseFrequency=60", "Set DataPath=/tmp"])
        circuit.run_script(script)
        circuit.setup += SETTLE
        circuit.run(SETTLE)
        if not dss.Solution.Converged():
            raise InputError(f"{script.path}: OpenDSS does not converge on this circuit.")
        yield circuit
    finally:
        _idle.append(dss)
