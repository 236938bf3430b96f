"""Decide, line by line, what of a script the engine may run.

A line that is looked at here is written out again from its words, so the engine cannot read
it in another way than we did.
"""

from __future__ import annotations

import math
import re
from pathlib import Path

from dss_opf import size_limits
from dss_opf.errors import did_you_mean
from dss_opf.opendss.script import engine_differences as epri
from dss_opf.opendss.script import paths as script_paths
from dss_opf.opendss.script import rules, values
from dss_opf.opendss.script import saved as script_saved
from dss_opf.opendss.script.elements import ElementFilter
from dss_opf.opendss.script.facts import Facts
from dss_opf.opendss.script.reader import Block, Place, file_names
from dss_opf.opendss.script.steps import Expect, Reset, split_conditions
from dss_opf.opendss.script.syntax import Parameter, parameters, vocabulary

_NOT_SNAPSHOT = "dfhlmpty"


class ScriptFilter(ElementFilter):
    """Turns a script into blocks that write nothing, run nothing and read only our copies."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._in_snapshot = self._controls_on = True
        self._controls_missed_study = False
        self._clock: dict[str, float] = {}
        # The block that defines the circuit, and the base frequency then and now.
        self._circuit_block: int | None = None
        self._circuit_hz = self._default_hz = "60"
        self._hz_place = self.place
        # Where the controls were last told to wait for their delays.
        self._timed_controls: Place | None = None
        self._editing = False

    def read_edit(self, commands: str, name: str, folder: Path, home: Path) -> None:
        """Go on after the script's last line, with commands that must keep its circuit."""
        facts, earlier = self.facts, self.facts.edited
        self._editing, facts.edited = True, facts.required
        self._element, self._element_is_active = "", False
        self.read_text(commands, name, folder, home)
        facts.edited = earlier

    def finish(self) -> None:
        """Settle what depends on the whole script."""
        self._mend_frequency()
        if self._timed_controls:
            self.place = self._timed_controls
            self.note(
                "the controls settle at once, as with ControlMode=static. In this mode a snapshot "
                "in EPRI's OpenDSS may leave them waiting for their delays."
            )
        protection = self._protection
        self.facts.protection_without_curves = protection.without_curves()
        for element, self.place in protection.without_default_curves().items():
            curves = " or ".join(protection.missing_curves(element))
            remark = f"{element} is given no {curves}, so it has none, as in EPRI's OpenDSS"
            self.remark("curves", remark)
            self.blocks.append(Block(self.place, b"! no default curve\n"))
        for element, self.place in protection.scaled_by_rating().items():
            self.remark(
                "rating",
                f"{element}'s curve is multiplied by its RatedCurrent. EPRI's current OpenDSS "
                "uses CurveMultiplier instead, and without it blows the fuse at a few amperes",
                True,
            )

    def _mend_frequency(self) -> None:
        """A circuit made before its base frequency was set has a source that gives no voltage."""
        late = rules.number(self._default_hz) != rules.number(self._circuit_hz)
        if self._circuit_block is None or not late or self._source_has_frequency:
            return
        self.place, self.facts.late_frequency = self._hz_place, True
        command = f"set defaultbasefrequency={self._default_hz}\n"
        self.blocks.insert(self._circuit_block, Block(self.place, command.encode()))
        self.note(
            f"{self._default_hz} Hz is set after New Circuit. It is applied from the start, "
            "as when EPRI's OpenDSS runs the script a second time."
        )

    def command(self, line: str) -> None:
        if (meant := script_saved.mended(line)) != line:
            self.remark("saved", "a line that EPRI's Save Circuit garbled is read as it was meant")
            line, self._as_written = meant, b""
        words = [self._substituted(word) for word in parameters(line)]
        if not words:
            return
        first, rest = words[0], words[1:]
        verb = "" if first.name else self._verb(first.value)
        if verb in ("", "more", "m", "~", "new", "edit", "set", "solve") and (
            slip := values.slip(line)
        ):
            self.remark(re.sub("'.*'|\\S+=\\S+", "", slip), slip, True)
        if not verb:
            self._assign(first, rest)
        elif verb in ("more", "m", "~"):
            self._continue(rest)
        elif verb in ("new", "edit", "batchedit"):
            self._element_command(verb, line, rest)
        elif verb in ("redirect", "compile"):
            self._include(verb, rest)
        else:
            self._element_is_active = False
            self._other_command(verb, rest)

    def _verb(self, word: str) -> str:
        verb = values.known_commands().find(word)
        if verb is None:
            hint = did_you_mean(word[:40], vocabulary().commands.names)
            raise self.place.error(
                f"'{word[:40]}' is not an OpenDSS command.{hint} Start a comment with '!'."
            )
        if verb in epri.REFUSED_COMMANDS:
            raise self.place.error(f"{epri.REASON}, and lacks '{verb}'. Remove it.")
        return verb

    def _element_command(self, verb: str, line: str, rest: list[Parameter]) -> None:
        if not rest or not "object".startswith(rest[0].name.lower()) or "." not in rest[0].value:
            raise self.place.error(f"'{verb}' needs an element first. Write it as Class.name.")
        if rest[0].value.lower().startswith("circuit."):
            if verb != "new":
                self._element = rest[0].value
                remark = "OpenDSS ignores an edit of the Circuit. Edit Vsource.source instead"
                self.remark("circuit", remark, True)
                return
            self._start_afresh()
            self._circuit_block, self._circuit_hz = len(self.blocks), self._default_hz
        edit, where = split_conditions(line) if verb == "batchedit" else (line, [])
        if where is None:
            raise self.place.error("cannot read this condition. Write it like: where kW>100.")
        if verb == "batchedit":
            rest = [self._substituted(word) for word in parameters(edit)][1:] or rest[:1]
            if slip := values.slip(edit):
                self.remark("batchedit", slip, True)
        self._define(verb, rest, where)

    def _other_command(self, verb: str, rest: list[Parameter]) -> None:
        line = " ".join([verb, *map(str, rest)])
        if verb in ("set", "solve", "solveall"):
            self._set_and_solve(verb, rest)
        elif verb in rules.SKIPPED_COMMANDS or verb in epri.PASSED_COMMANDS:
            self._skip_command(verb, rest)
        elif verb in rules.TIME_STEPS or (verb in rules.SOLVE_STEPS and not self._in_snapshot):
            self.facts.leaves_snapshot |= verb != "sample"
            self._skip(verb.capitalize())
        elif verb in rules.PLAIN_COMMANDS | rules.SOLVE_STEPS:
            self.emit(line)
            if verb == "setkvbase" and rest:
                self.facts.buses_with_set_base.add(rest[0].value.lower())
                self.step(Expect(f"bus.{rest[0].value.lower()}"))
            elif verb == "reset" and (not rest or rest[0].value[0] in "cC"):
                self.step(Reset())
        elif verb in rules.ELEMENT_COMMANDS:
            if rest:
                self._element = rest[0].value
                # In a script, `_check_terminal` warns of what `Open` and `Close` miss.
                sought = (self._editing and "." in self._element) or verb in ("enable", "disable")
                if sought and verb != "select" and not self._element.endswith(".*"):
                    self.facts.edited.setdefault(self._element.lower(), self.place)
            self.emit(line)
            if verb in ("open", "close") and rest[1:]:
                self._check_terminal(verb, rest[1:])
        elif verb in rules.DRAWING_COMMANDS:
            self.emit(line, optional=True)
        elif verb in ("buscoords", "latlongcoords"):
            self._coordinates(verb, rest)
        elif verb in ("clear", "clearall"):
            self._start_afresh()
            self._variables.clear()
            self.emit("clear")
        elif verb == "cd":
            self._change_folder(" ".join(word.value for word in rest))
        elif verb == "var":
            self._variables.update((word.name.lower(), word.value) for word in rest)
            self.emit(line)
        elif verb == "estimate":
            self._skip("the report of Estimate")
            self.emit("allocateloads")
        else:
            raise self.place.error(
                f"'{verb}' is not supported, and skipping it could change the result. "
                "Remove it, or run it in OpenDSS and save the circuit that it leaves."
            )

    def _check_terminal(self, verb: str, numbers: list[Parameter]) -> None:
        if numbers[0].name[:1] in ("c", "C"):
            remark = (
                f"OpenDSS takes the first number after '{verb}' for the terminal. Give it first"
            )
            self.remark("terminal", remark, True)
        self.step(Expect(self._element.lower(), *(rules.number(n.value) for n in numbers[:2])))

    def _start_afresh(self) -> None:
        if self._editing:
            raise self.place.error(
                "an edit cannot replace the circuit. Give a whole script to from_script."
            )
        self._forget_elements()
        self._circuit_block = self._timed_controls = None
        self.facts = Facts(new_circuit=self.facts.new_circuit or self.place)
        self._element, self._controls_missed_study = "", False
        self._in_snapshot = self._controls_on = True

    def _skip_command(self, verb: str, rest: list[Parameter]) -> None:
        self._skip(verb.capitalize())
        if verb == "?" and rest:
            self._element = rest[0].value.rpartition(".")[0]
        if verb not in rules.WRITING_COMMANDS:
            return
        outputs = [word.value for word in rest if word.name or "." in word.value]
        if verb == "save" and len(rest) == 1 and "circuit".startswith(rest[0].value.lower()):
            outputs.append("master.dss")
        for output in [*outputs, *rules.DEFAULT_OUTPUTS.get(verb, ())]:
            for name in script_paths.path_parts(output.lower())[-1:]:
                if name.strip("."):
                    self.unwritten[name] = self.place

    # Files

    def _include(self, verb: str, rest: list[Parameter]) -> None:
        if not rest:
            return
        names = file_names(rest)
        folder = self.folder
        self.read(self.require(*names, *(f"{name}.dss" for name in names)))
        if verb == "redirect":
            self.folder = folder

    def _change_folder(self, name: str) -> None:
        folder = script_paths.find(name, self.folder)
        if folder and folder.is_dir():
            self.folder = folder
        else:
            self.note(f"there is no folder '{name}', so files are read from {self.folder}.")

    def _coordinates(self, verb: str, rest: list[Parameter]) -> None:
        path = self.find(*file_names(rest)) if rest else None
        if path:
            self.emit(f"{verb} {self.keep(path)}", optional=True)
        else:
            name = rest[0].value if rest else ""
            self.note(f"the coordinates file '{name}' is missing. Only drawings need it.")

    # Options and solves

    def _set_and_solve(self, verb: str, rest: list[Parameter]) -> None:
        if verb == "solve" and rest and str(rest[0]).lower() == "all":
            rest = rest[1:]
        options = values.known_options()
        for name, word in options.named(rest):
            if name is None:
                hint = did_you_mean(word.name[:40], options.names) or " Remove it."
                raise self.place.error(f"OpenDSS has no option '{word.name or word.value}'.{hint}")
            if (value := self._option(name, word)) is not None:
                self.emit(f"set {name}={value}")
                if name == "mode":
                    self.step(Reset())
                elif name in ("defaultdaily", "defaultyearly"):
                    self.step(Expect(f"loadshape.{word.value.lower()}"))
        if verb == "set":
            return
        if self._in_snapshot:
            self.emit("solve")
        else:
            self._controls_missed_study |= self._controls_on
            self._skip("Solve in a mode other than snapshot")

    def _option(self, name: str, word: Parameter) -> str | None:
        """The value to send for an option, or None to leave it out."""
        value = word.value.lower()
        if name == "mode":
            if value.startswith("a"):
                raise self.place.error(
                    "the AutoAdd mode changes the circuit and writes files. "
                    "Run it in OpenDSS, and add the elements that it chose."
                )
            self._clock = {}
            self._in_snapshot = value[0] not in _NOT_SNAPSHOT
            if self._in_snapshot and value[0] != "s":
                self.remark("mode", f"OpenDSS has no mode '{value[:40]}', and takes snapshot", True)
            if self._editing and not self._in_snapshot:
                raise self.place.error(
                    "an edit cannot set a mode, as the script of a result at an hour or of a "
                    "series does. Give a study the option hour, or the setpoints to validate."
                )
            self.facts.leaves_snapshot |= not self._in_snapshot
            return "snapshot" if self._in_snapshot else None
        if name == "datapath":
            self._change_folder(word.value)
            return None
        if name in epri.REFUSED_OPTIONS:
            raise self.place.error(f"{epri.REASON}, and lacks the option '{name}'. Remove it.")
        if name in rules.SKIPPED_OPTIONS | epri.PASSED_OPTIONS or "mark" in name:
            self._skip(f"Set {name}")
            return None
        if name in ("hour", "sec", "time"):
            self._set_clock(name, value)
        if name in ("stepsize", "h"):
            self.facts.clock_stands = rules.number(value) == 0
        if name in rules.CLOCK_OPTIONS:
            return word.written if self._in_snapshot else None
        if name in rules.ITERATION_OPTIONS:
            most = size_limits.MAX_SCRIPT_ITERATIONS
            return str(most) if rules.number(value) > most else word.written
        if name in ("element", "object"):
            self._element = self._with_class(word.value)
        elif name in ("type", "class"):
            self._element = f"{value}."
        elif name not in rules.PLAIN_OPTIONS:
            raise self.place.error(f"the option '{name}' is not supported. Remove it.")
        elif name == "voltagebases":
            self.facts.lists_bases = True
        elif name == "defaultbasefrequency":
            self._default_hz, self._hz_place = word.written, self.place
        elif name == "longlinecorrection" and values.is_yes(value):
            self.remark(name, "EPRI's OpenDSS corrects long lines in another way than ours")
        elif name == "controlmode":
            self._controls_on = not value.startswith("o")
            self._timed_controls = self.place if value[0] in "tem" else None
            frozen = self._controls_missed_study and not self._controls_on
            self.facts.frozen_after_study = self.place if frozen else None
        return self._value("the script", "set", name, word)

    def _set_clock(self, name: str, value: str) -> None:
        numbers = [rules.number(word.value) for word in parameters(value)]
        if name == "time":
            self._clock = dict(zip(("hour", "sec"), [*numbers, 0.0, 0.0], strict=False))
        else:
            self._clock[name] = rules.number(value)
        hour = self._clock.get("hour", 0.0) + self._clock.get("sec", 0.0) / 3600
        self.facts.clock, self.facts.clock_hour = self.place, hour if math.isfinite(hour) else None
