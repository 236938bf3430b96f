"""Load a script into an OpenDSS context of our own, and settle it."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import DSSException

from dss_opf import size_limits, text
from dss_opf.errors import InputError, did_you_mean
from dss_opf.notes import caveats
from dss_opf.opendss.contexts import empty_context, safe_flags
from dss_opf.opendss.read.outages import PROTECTION, open_switches
from dss_opf.opendss.read.unwired import unwired_control
from dss_opf.opendss.read.voltage_bases import mend_bases
from dss_opf.opendss.run import child, control_state, precision
from dss_opf.opendss.run.clock import instant_command
from dss_opf.opendss.run.loader import Loader
from dss_opf.opendss.script import size
from dss_opf.opendss.script.prepared import TEXT_NAME, Script
from dss_opf.opendss.script.reader import Block, Place
from dss_opf.opendss.script.syntax import properties, vocabulary

# Iterations for one snapshot solve. `Set Mode` is no part of it, since that resets the controls.
_ITERATIONS = "MaxIterations=200 MaxControlIter=200"
# An error is one paragraph, so it quotes no more of the warnings than this.
_WARNINGS_SHOWN = 5
# The engine's numbers for two control modes and a load model.
CONTROLS_OFF, _CONTROLS_STATIC = -1, 0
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
        self.setup: list[str] = script.comments
        self._loader = Loader(dss)
        self.reached = precision.Reached(False)  # by the last solve
        # The protective devices that have opened in a solve, each with its element.
        self.tripped: dict[str, str] = {}
        # The script's control mode, if controls wait for their delays in it. Ours is static.
        self.timed_mode = ""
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
        self._require(script.facts.edited)

    def solve(self) -> bool:
        """Solve a snapshot as tightly as rounding allows, and say whether it converged.

        Controls that never settle raise the engine's own error.
        """
        self.run(["Solve"])
        self.reached = precision.converge(self.dss, lambda: self.run(["Solve"]))
        return self.reached.converged

    @contextmanager
    def _noting_trips(self) -> Iterator[None]:
        def opened() -> dict[str, str]:
            return open_switches(self.dss, *PROTECTION) if self.dss.Basic.NumCircuits() else {}

        before = opened()
        yield
        self.tripped = {
            name: element
            for name, element in opened().items()
            if name in self.tripped or name not in before
        }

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
                    with self._noting_trips() if block.text == b"solve\n" else nullcontext():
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
            # We can offer the name that was meant, which the engine does not.
            self._require({e: at for e, at in self.script.facts.required.items() if at == place})
            raise _script_error(place, number, message)

    def _require(self, edited: dict[str, Place]) -> None:
        for element, place, hint in self._missing(edited):
            raise place.error(f"the circuit has no {element}.{hint}", element)

    def _missing(self, edited: dict[str, Place]) -> Iterator[tuple[str, Place, str]]:
        """Those of the edited elements that do not exist, each with a hint."""
        names: dict[str, set[str]] = {}
        for element, place in edited.items():
            kind, _, name = element.partition(".")
            if kind not in names:
                names[kind] = set()
                if kind in vocabulary().classes:
                    self.dss.Circuit.SetActiveClass(kind)
                    names[kind] = {known.lower() for known in self.dss.ActiveClass.AllNames()}
            if name not in names[kind]:
                yield element, place, did_you_mean(name, names[kind]) or " Check its name."

    def _error(self, message: str, element: str | None = None) -> InputError:
        path = str(self.script.path)
        return InputError(text.for_terminal(f"{path}: {message}"), file=path, element=element)

    def _unsolved(self, what: str, remedy: str) -> InputError:
        return self._error(_with_warnings(what, remedy, self.notes))

    def _check_size(self) -> None:
        if self.dss.Basic.NumCircuits():
            self.dss.Command("MakeBusList")
            size.check_nodes(self.script, self.dss.Circuit.NumNodes())

    def _check(self) -> None:
        """Refuse a loaded script that there is no sense in solving."""
        dss, facts = self.dss, self.script.facts
        if not dss.Basic.NumCircuits():
            raise self._error(f"defines no circuit. {_no_circuit_remedy(str(self.script.path))}")
        self._require(facts.required)
        self._check_size()
        if unwired := unwired_control(dss):
            raise self._error(" ".join(unwired), unwired[0])
        if dss.Solution.LoadModel() == _ADMITTANCE_LOADS:
            raise self._error("Set LoadModel=Admittance is not supported. Give the loads model=2.")
        if facts.frozen_after_study and (dss.RegControls.Count() or dss.CapControls.Count()):
            raise facts.frozen_after_study.error(
                "this holds the controls where a time series left them, but a script's time "
                "series is not played. Remove this line or that Solve."
            )
        for element, place, hint in self._missing(facts.edited):
            self.notes.append(
                text.for_terminal(f"{place}: there is no {element}, so this does nothing.{hint}")
            )
            break

    def _settle(self, tolerance_pu: float) -> bool:
        """Solve with the controls live, and say whether it converged."""
        dss = self.dss
        self.setup += [*self._loader.setup(self.script), *precision.clear_opened_loads(dss)]
        options = [f"Set Tolerance={tolerance_pu:g} {_ITERATIONS}"]
        if self.script.source_pu is not None:
            options.append(f"Edit Vsource.source pu={self.script.source_pu!r}")
        # Plain OpenDSS plays the time series that we skipped, so it has to be led back.
        mode = "Set Mode=snapshot" * self.script.facts.leaves_snapshot
        if self.script.instant:
            mode, notes = instant_command(dss, *self.script.instant)
            self.notes += notes
            # `Set Mode` resets the controls, so what they have done is put back after it.
            self.run([mode, *control_state.restoring_commands(dss)])
        if dss.Solution.ControlMode() not in (CONTROLS_OFF, _CONTROLS_STATIC):
            dss.Command("Get ControlMode")
            self.timed_mode = dss.Text.Result().lower()
            options.append("Set ControlMode=static")
        try:
            self.run(options)
            asked = precision.tolerance_command(dss)
            with self._noting_trips():
                converged = self.solve()
        except DSSException as error:
            if error.args[0] == _CONTROLS_UNSETTLED:
                raise self._unsolved(
                    f"the controls never settle{control_state.still_acting(dss)}.",
                    "Widen their bands, or disable them.",
                ) from None
            raise
        if not converged:
            return False
        if not np.any(dss.Circuit.AllBusVMag()):
            raise self._unsolved(
                "no bus is energised.",
                "Check the source; for 50 Hz, put Set DefaultBaseFrequency=50 before New Circuit.",
            )
        if (looser := precision.tolerance_command(dss)) != asked:
            options.append(looser)
        bases, notes = mend_bases(dss, self.script)
        if bases:
            self.run(bases)
        self.notes += notes
        if mode:
            self.setup += [mode, *control_state.restoring_commands(dss)]
        self.setup += [*bases, *options, "Solve"]
        return True


def _with_warnings(what: str, remedy: str, notes: Iterable[str]) -> str:
    """The refusal of a whole circuit, with the script's warnings, which may name the cause."""
    if not (warnings := caveats(notes)):
        return f"{what} {remedy}"
    more = f" ({len(warnings) - _WARNINGS_SHOWN} more.)" * (len(warnings) > _WARNINGS_SHOWN)
    shown = " ".join(warnings[:_WARNINGS_SHOWN])
    return f"{what} The cause may be this: {shown}{more} If not, {remedy[0].lower()}{remedy[1:]}"


def _lines(blocks: Iterable[Block]) -> Iterator[Block]:
    for block in blocks:
        for number, line in enumerate(block.text.splitlines(keepends=True), block.start.line):
            yield block._replace(start=block.start._replace(line=number), text=line)


def _quoted(error: DSSException) -> str:
    message = error.args[1].partition("[file: ")[0]
    return f"OpenDSS says: {' '.join(message.split())}"


def _no_circuit_remedy(file: str) -> str:
    if file == TEXT_NAME:
        return "Begin with New Circuit, or Redirect the master file."
    return "Name the master file, which has New Circuit."


def _script_error(place: Place, number: int, message: str) -> InputError:
    if number in _NO_CIRCUIT:
        return place.error(f"there is no circuit yet. {_no_circuit_remedy(place.file)}")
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
def open_circuit(script: Script, check: Callable[[Any], None] | None = None) -> Iterator[Circuit]:
    """The script as written, then one snapshot solve with its own controls live.

    This runs the engine in the calling process, so it is for the child: see `process`.
    `check` is given the context before that solve, and may refuse the circuit.
    """
    # An iteration can drift away from a solution that it was close to, so the second attempt
    # starts afresh, and stops where the script itself would.
    for tight in (True, False):
        with empty_context() as dss:
            circuit = Circuit(dss, script)
            with safe_flags():
                circuit._load(script)
                try:
                    circuit._check()
                    if check:
                        check(dss)
                    own_pu = max(dss.Solution.Convergence(), precision.TIGHT_PU)
                    settled = circuit._settle(precision.TIGHT_PU if tight else own_pu)
                except DSSException as error:
                    raise circuit._error(_quoted(error)) from None
            if settled:
                yield circuit
                return
    raise circuit._unsolved(
        "OpenDSS does not converge on this circuit.",
        "Look for too much load, a wrong kV, a zero impedance, or a part with no path to the "
        "source or to ground.",
    )
