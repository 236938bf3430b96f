"""Load a script into an OpenDSS context of our own, and settle it."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import DSSException

from dss_opf import size_limits, text
from dss_opf.errors import InputError, did_you_mean
from dss_opf.opendss import child, control_state, size
from dss_opf.opendss.clock import instant_commands
from dss_opf.opendss.contexts import empty_context, safe_flags
from dss_opf.opendss.script import Script
from dss_opf.opendss.script_loader import Loader
from dss_opf.opendss.script_reader import Block, Place
from dss_opf.opendss.syntax import properties, vocabulary
from dss_opf.opendss.voltage_bases import mend_bases

# One tight snapshot solve. `Set Mode` is not part of it, since that also resets the controls.
SETTLE = ("Set Tolerance=1e-10 MaxIterations=200 MaxControlIter=200", "Solve")
# On a stiff feeder, rounding keeps the iteration from settling as tightly as that.
_LOOSER_TOLERANCES = (1e-10, 1e-9, 1e-8, 1e-7, 1e-6)
_CONTROLS_OFF, _CONTROLS_STATIC = -1, 0
_ADMITTANCE_LOADS = 2
# The engine's error numbers.
_DUPLICATE, _CONTROLS_UNSETTLED, _UNKNOWN_PROPERTY, _NO_CIRCUIT = 266, 485, 110, (265, 279, 301)


class Circuit:
    """A loaded script. `dss` is its OpenDSSDirect context."""

    def __init__(self, dss: Any, script: Script) -> None:
        self.dss = dss
        self.script = script
        self.notes: list[str] = list(script.notes)
        # Plain OpenDSS commands that turn the script as written into this circuit.
        self.setup: list[str] = []
        self._loader = Loader(dss)
        script_mb = sum(len(block.text) for block in script.blocks) / 1e6
        script_mb += sum(map(len, script.data.values())) / 1e6
        self._patience_s = (
            size_limits.MAX_COMMAND_SECONDS + size_limits.MAX_COMMAND_SECONDS_PER_MB * script_mb
        )

    def run(self, commands: Iterable[str]) -> None:
        """Send commands of our own making."""
        with safe_flags():
            self.dss.Commands("\n".join(commands))

    def run_script(self, script: Script) -> None:
        """Run another user's file, such as setpoints, on top of this circuit."""
        if script.facts.new_circuit:
            raise script.facts.new_circuit.error(
                "this would replace the circuit. Keep only the commands that edit it."
            )
        self.notes += script.notes
        self._load(script)
        for element, place, hint in self._missing(script):
            raise place.error(f"the circuit has no {element}.{hint}", element)

    def solve(self) -> bool:
        """Solve a snapshot as tightly as rounding allows, and say whether it converged.

        Controls that never settle raise the engine's own error.
        """
        self.run(["Solve"])
        solution = self.dss.Solution
        for tolerance in _LOOSER_TOLERANCES:
            if solution.Converged() or not self._is_finite():
                break
            self.run([looser(tolerance), "Solve"])
        return bool(solution.Converged()) and self._is_finite()

    def _is_finite(self) -> bool:
        return bool(np.isfinite(self.dss.Circuit.AllBusVMag()).all())

    def _load(self, script: Script) -> None:
        try:
            scratch = tempfile.TemporaryDirectory(prefix="dss-opf-", ignore_cleanup_errors=True)
            with scratch as folder, safe_flags():
                for name, content in script.data.items():
                    Path(folder, name).write_bytes(content)
                self.dss.Basic.DataPath(folder)
                duplicates: list[str] = []
                blocks = self._loader.blocks(script, self.notes)
                for block in _lines(blocks) if child.by_line() else blocks:
                    child.working_on(*block.start, self._patience_s)
                    if block.text in (b"calcvoltagebases\n", b"solve\n"):
                        self._check_size()
                    elif block.text.startswith(b"reduce") and not self._has_meter():
                        raise block.start.error(
                            "Reduce works on a meter's zone. Add an EnergyMeter."
                        )
                    self._send(block, duplicates)
                child.working_on(seconds=self._patience_s)
        except OSError as error:
            raise child.no_scratch(error) from None
        if duplicates:
            more = f" So were {len(duplicates) - 1} more." if len(duplicates) > 1 else ""
            self.notes.append(text.for_terminal(duplicates[0] + more))

    def _has_meter(self) -> bool:
        return bool(self.dss.Basic.NumCircuits() and self.dss.Meters.Count())

    def _send(self, block: Block, duplicates: list[str]) -> None:
        try:
            self.dss.Commands(block.text)
            return
        except DSSException as error:
            number, message = error.args
        except UnicodeDecodeError as error:
            # The engine cut a name short within a letter.
            number, message = 0, error.object.decode(errors="replace")
        lines = block.text.split(b"\n")
        where = re.search(r'\[file: "[^\n]*", line: (\d+)\]\s*$', message)
        at = int(where[1]) if where else 1
        place = Place(block.start.file, block.start.line + at - 1)
        message = " ".join(message[: where.start() if where else None].split())
        if block.optional:
            self.notes.append(text.for_terminal(f"{place}: ignored. OpenDSS says: {message}"))
        elif number == _DUPLICATE:
            # OpenDSS on Windows warns, and takes the second definition as an edit.
            duplicates.append(f"{place}: an element that is defined again was edited instead.")
            edit = re.sub(rb"(?i)new", b"edit", lines[at - 1], count=1)
            for offset, line in enumerate([edit, *lines[at:]]):
                self._send(Block(place._replace(line=place.line + offset), line), duplicates)
        elif number != _CONTROLS_UNSETTLED:  # The final solve allows the controls more rounds.
            raise _script_error(place, number, message)

    def _missing(self, script: Script) -> Iterator[tuple[str, Place, str]]:
        """Elements that the script edits but that do not exist, each with a hint."""
        names: dict[str, set[str]] = {}
        for element, place in script.facts.edited.items():
            kind, _, name = element.partition(".")
            if kind not in names:
                names[kind] = set()
                if kind in vocabulary().classes:
                    self.dss.Circuit.SetActiveClass(kind)
                    names[kind] = {known.lower() for known in self.dss.ActiveClass.AllNames()}
            if name not in names[kind]:
                yield element, place, did_you_mean(name, names[kind]) or " Check its name."

    def _error(self, message: str) -> InputError:
        path = str(self.script.path)
        return InputError(text.for_terminal(f"{path}: {message}"), file=path)

    def _check_size(self) -> None:
        if self.dss.Basic.NumCircuits():
            self.dss.Command("MakeBusList")
            size.check_nodes(self.script, self.dss.Circuit.NumNodes())

    def _check(self) -> None:
        """Refuse a loaded script that there is no sense in solving."""
        dss, facts = self.dss, self.script.facts
        if not dss.Basic.NumCircuits():
            raise self._error("defines no circuit. Name the master file, which has New Circuit.")
        self._check_size()
        if dss.Solution.LoadModel() == _ADMITTANCE_LOADS:
            raise self._error("Set LoadModel=Admittance is not supported. Give the loads model=2.")
        if facts.frozen_after_study and (dss.RegControls.Count() or dss.CapControls.Count()):
            raise facts.frozen_after_study.error(
                "this holds the controls where a time series left them, but a script's time "
                "series is not played. Remove this line or that Solve."
            )
        for element, place, hint in self._missing(self.script):
            self.notes.append(
                text.for_terminal(f"{place}: there is no {element}, so this does nothing.{hint}")
            )
            break

    def _settle(self) -> None:
        dss = self.dss
        self.setup += self._loader.setup(self.script)
        options = [SETTLE[0]]
        if self.script.source_pu is not None:
            options.append(f"Edit Vsource.source pu={self.script.source_pu!r}")
        if self.script.instant:
            commands, notes = instant_commands(dss, *self.script.instant)
            options, self.notes = [*commands, *options], [*self.notes, *notes]
        if dss.Solution.ControlMode() not in (_CONTROLS_OFF, _CONTROLS_STATIC):
            options.append("Set ControlMode=static")
        try:
            self.run(options)
            converged = self.solve()
        except DSSException as error:
            if error.args[0] == _CONTROLS_UNSETTLED:
                raise self._error(
                    f"the controls never settle{control_state.still_acting(dss)}. "
                    "Widen their bands, or disable them."
                ) from None
            raise
        if not converged:
            raise self._error(
                "OpenDSS does not converge on this circuit. Look for too much load, a wrong kV, "
                "a zero impedance, or a part with no path to the source or to ground."
            )
        if not np.any(dss.Circuit.AllBusVMag()):
            raise self._error(
                "no bus is energised. Check the source; for 50 Hz, put "
                "Set DefaultBaseFrequency=50 before New Circuit."
            )
        if (tolerance := dss.Solution.Convergence()) > _LOOSER_TOLERANCES[0] * 1.5:
            self.notes.append(
                f"OpenDSS converges to {tolerance:.0e} pu only, probably from rounding: "
                "look for very small impedances."
            )
        if dss.Solution.MaxIterations() == size_limits.MAX_SCRIPT_ITERATIONS:
            options.append(looser(tolerance))
        bases, notes = mend_bases(dss, self.script)
        if bases:
            self.run(bases)
        self.notes += notes
        if self.script.facts.leaves_snapshot:
            # Plain OpenDSS plays what we skipped, so it has to be led back.
            self.setup += ["Set Mode=snapshot", *control_state.restoring_commands(dss)]
        self.setup += [*bases, *options, "Solve"]


def _lines(blocks: Iterable[Block]) -> Iterator[Block]:
    for block in blocks:
        for number, line in enumerate(block.text.splitlines(keepends=True), block.start.line):
            yield block._replace(start=block.start._replace(line=number), text=line)


def _quoted(error: DSSException) -> str:
    message = error.args[1].partition("[file: ")[0]
    return f"OpenDSS says: {' '.join(message.split())}"


def looser(tolerance: float) -> str:
    """The command for a tolerance, with all the iterations that a script may ask for."""
    return f"Set Tolerance={tolerance:g} MaxIterations={size_limits.MAX_SCRIPT_ITERATIONS}"


def _script_error(place: Place, number: int, message: str) -> InputError:
    if number in _NO_CIRCUIT:
        return place.error("there is no circuit yet. Name the master file, which has New Circuit.")
    unknown = re.search(r'parameter "(.+?)".* object "((\w+)\..*)"', message)
    if number == _UNKNOWN_PROPERTY and unknown:
        hint = did_you_mean(unknown[1], properties(unknown[3].lower()).names) or " Remove it."
        return place.error(
            f"{unknown[2]} has no property '{unknown[1]}'.{hint}", unknown[2].lower()
        )
    if cause := re.search("Error Description: (.*) Probable Cause", message):
        message = cause[1]
    return place.error(f"OpenDSS says: {message[:400].rstrip('.')}. Correct this line.")


@contextmanager
def open_circuit(script: Script) -> Iterator[Circuit]:
    """The script as written, then one snapshot solve with its own controls live.

    This runs the engine in the calling process, so it is for the child: see `process`.
    """
    with empty_context() as dss:
        circuit = Circuit(dss, script)
        with safe_flags():
            circuit._load(script)
            try:
                circuit._check()
                circuit._settle()
            except DSSException as error:
                raise circuit._error(_quoted(error)) from None
        yield circuit
