"""Decide, line by line, what of a script the engine may run.

A line that is looked at here is written out again from its words, so the engine cannot read
it in another way than we did.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from dss_opf import size_limits, text
from dss_opf.errors import did_you_mean
from dss_opf.opendss import script_paths
from dss_opf.opendss import script_rules as rules
from dss_opf.opendss.script_reader import Place, ScriptReader
from dss_opf.opendss.syntax import Parameter, parameters, properties, vocabulary

_TARGET = rb"""[ \t]++(?:object=)?(?:"([^"\n]++)"|(\S++))"""
_LAST_ELEMENT = re.compile(rb"(?s:.*)(?<![^\n])[ \t]*+(?:new|edit)" + _TARGET)
_EDIT = re.compile(rb"(?m)^[ \t]*+edit" + _TARGET)
_NOT_SNAPSHOT = re.compile(r"[yfht]|d[aiuy]|m[123f]|pe|ld")
_MAX_NOTES = 20


@dataclass
class Facts:
    """What a script does that the loaded circuit does not show."""

    # Where it first clears or defines a circuit.
    new_circuit: Place | None = None
    # It asks for a time series or another study, which is not played.
    leaves_snapshot: bool = False
    # Where it switches the controls off after such a study.
    frozen_after_study: Place | None = None
    lists_bases: bool = False
    buses_with_set_base: set[str] = field(default_factory=set)
    # OpenDSS ignores an edit of an element that does not exist.
    edited: dict[str, Place] = field(default_factory=dict)
    # Where it last sets the clock, in any mode, and to what hour (None if that is a formula).
    clock: Place | None = None
    clock_hour: float | None = None
    # Fuses and reclosers that never trip, for want of a curve, as `fuse.name`.
    protection_without_curves: set[str] = field(default_factory=set)


class ScriptFilter(ScriptReader):
    """Turns a script into blocks that write nothing, run nothing and read only our copies."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.facts = Facts()
        self._skipped: dict[str, int] = {}
        self._variables: dict[str, str] = {}
        # The element that a `~` line would edit, and whether the engine is sure to agree.
        self._element = ""
        self._element_is_active = False
        self._unsized: str | None = None
        self._geometries: dict[str, dict[str, float]] = {}
        self._in_snapshot = self._controls_on = True
        self._controls_missed_study = False
        self._clock: dict[str, float] = {}

    def all_notes(self) -> tuple[str, ...]:
        notes = self.notes[:_MAX_NOTES]
        if len(self.notes) > _MAX_NOTES:
            notes.append(f"{len(self.notes) - _MAX_NOTES} more warnings are not shown.")
        if self._skipped:
            counts = (n if count == 1 else f"{n} ({count})" for n, count in self._skipped.items())
            notes.append(f"Skipped, as the snapshot does not depend on them: {', '.join(counts)}.")
        return tuple(map(text.for_terminal, notes))

    def _skip(self, what: str) -> None:
        self._skipped[what] = self._skipped.get(what, 0) + 1

    def ordinary(self, lines: bytes) -> None:
        if last := _LAST_ELEMENT.match(lines):
            self._element, self._element_is_active = (last[1] or last[2]).decode(), True
        if b"edit" in lines:
            at, line = 0, self.place.line
            for edit in _EDIT.finditer(lines):
                at, line = edit.start(), line + lines.count(b"\n", at, edit.start())
                element = (edit[1] or edit[2]).decode().lower()
                self.facts.edited.setdefault(element, Place(self.place.file, line))

    def command(self, line: str) -> None:
        words = [self._substituted(word) for word in parameters(line)]
        if not words:
            return
        first, rest = words[0], words[1:]
        if first.name:
            self._assign(first, rest)
            return
        verb = vocabulary().commands.find(first.value)
        if verb is None:
            hint = did_you_mean(first.value[:40], vocabulary().commands.names)
            raise self.place.error(
                f"'{first.value[:40]}' is not an OpenDSS command.{hint} Start a comment with '!'."
            )
        if verb in ("more", "m", "~"):
            self._continue(rest)
        elif verb in ("new", "edit", "batchedit"):
            self._define(verb, rest)
        elif verb in ("redirect", "compile"):
            self._include(verb, rest)
        else:
            self._element_is_active = False
            self._other_command(verb, rest)

    def _other_command(self, verb: str, rest: list[Parameter]) -> None:
        line = " ".join([verb, *map(str, rest)])
        if verb in ("set", "solve", "solveall"):
            self._set_and_solve(verb, rest)
        elif verb in rules.SKIPPED_COMMANDS:
            self._skip_command(verb, rest)
        elif verb in rules.TIME_STEPS or (verb in rules.SOLVE_STEPS and not self._in_snapshot):
            self.facts.leaves_snapshot |= verb != "sample"
            self._skip(verb.capitalize())
        elif verb in rules.PLAIN_COMMANDS | rules.SOLVE_STEPS:
            if verb == "setkvbase" and rest:
                self.facts.buses_with_set_base.add(rest[0].value.lower())
            self.emit(line)
        elif verb in rules.ELEMENT_COMMANDS:
            if rest:
                self._element = rest[0].value
                if verb in ("enable", "disable") and not self._element.endswith("*"):
                    self.facts.edited.setdefault(self._element.lower(), self.place)
            self.emit(line)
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

    def _substituted(self, word: Parameter) -> Parameter:
        """A word with a leading `@variable` replaced, until the engine would find none."""
        for _ in range(size_limits.MAX_NESTING):
            if not word.value.startswith("@"):
                return word
            name = word.value.partition("^" if "^" in word.value else ".")[0]
            if name.lower() not in self._variables:
                return word
            value = self._variables[name.lower()] + word.value[len(name) :]
            word = Parameter(word.name, value, text.for_dss(value))
        raise self.place.error(f"the variable {name} stands for itself. Give it a value.")

    def _start_afresh(self) -> None:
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
        names = _file_names(rest)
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
        path = self.find(*_file_names(rest)) if rest else None
        if path:
            self.emit(f"{verb} {self.keep(path)}", optional=True)
        else:
            name = rest[0].value if rest else ""
            self.note(f"the coordinates file '{name}' is missing. Only drawings need it.")

    def _array(self, word: Parameter) -> str:
        """A value as written, with our copy in place of a file such as `(file=a.csv col=2)`."""
        if "=" not in word.value:
            return word.written
        inner = [self._substituted(part) for part in parameters(word.value)]
        kind = inner[0].name.lower() if inner else ""
        kinds = [k for k in ("file", "dblfile", "sngfile") if kind and k.startswith(kind)]
        if not kinds:
            return word.written
        named = next((at for at, part in enumerate(inner) if at and part.name), len(inner))
        path = self.require(*_file_names(inner[:named]))
        name = self.keep(path, binary=kinds != ["file"])
        if kinds == ["file"] and len(inner) == 1 and _has_decimal_commas(self.data[name]):
            self.note(f"{path.name} seems to have decimal commas; OpenDSS reads 0,5 as 0.")
        return f"({' '.join([f'{kinds[0]}={name}', *map(str, inner[named:])])})"

    # Options and solves

    def _set_and_solve(self, verb: str, rest: list[Parameter]) -> None:
        if verb == "solve" and rest and str(rest[0]).lower() == "all":
            rest = rest[1:]
        options = vocabulary().options
        for name, word in options.named(rest):
            if name is None:
                hint = did_you_mean(word.name[:40], options.names) or " Remove it."
                raise self.place.error(f"OpenDSS has no option '{word.name or word.value}'.{hint}")
            if (value := self._option(name, word)) is not None:
                self.emit(f"set {name}={value}")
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
            if value.startswith("au"):
                raise self.place.error(
                    "the AutoAdd mode changes the circuit and writes files. "
                    "Run it in OpenDSS, and add the elements that it chose."
                )
            self._clock = {}
            self._in_snapshot = not _NOT_SNAPSHOT.match(value)
            self.facts.leaves_snapshot |= not self._in_snapshot
            return "snapshot" if self._in_snapshot else None
        if name == "datapath":
            self._change_folder(word.value)
            return None
        if name in rules.SKIPPED_OPTIONS or "mark" in name:
            self._skip(f"Set {name}")
            return None
        if name in ("hour", "sec", "time"):
            self._set_clock(name, value)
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
        elif name == "controlmode":
            self._controls_on = not value.startswith("o")
            frozen = self._controls_missed_study and not self._controls_on
            self.facts.frozen_after_study = self.place if frozen else None
        return self._array(word)

    def _set_clock(self, name: str, value: str) -> None:
        numbers = [rules.number(word.value) for word in parameters(value)]
        if name == "time":
            self._clock = dict(zip(("hour", "sec"), [*numbers, 0.0, 0.0], strict=False))
        else:
            self._clock[name] = rules.number(value)
        hour = self._clock.get("hour", 0.0) + self._clock.get("sec", 0.0) / 3600
        self.facts.clock, self.facts.clock_hour = self.place, hour if math.isfinite(hour) else None

    # Elements

    def _with_class(self, element: str) -> str:
        return element if "." in element else f"{self._element.partition('.')[0]}.{element}"

    def _define(self, verb: str, rest: list[Parameter]) -> None:
        if not rest or not "object".startswith(rest[0].name.lower()) or "." not in rest[0].value:
            raise self.place.error(f"'{verb}' needs an element first. Write it as Class.name.")
        self._element = rest[0].value
        if self._element.lower().startswith("circuit."):
            if verb != "new":
                return
            self._start_afresh()
            self._element = "vsource.source"
        if verb == "new" and self._element.partition(".")[0].lower() in rules.SIZED_FIRST:
            self._unsized = self._element
        self.emit(f"{verb} {rest[0].written} {self._properties(rest[1:])}")
        self._element_is_active = True
        if verb == "edit":
            self.facts.edited.setdefault(self._element.lower(), self.place)

    def _continue(self, rest: list[Parameter]) -> None:
        if not rest:
            return
        if not self._element.partition(".")[2]:
            raise self.place.error("no element is being edited here. Start with Edit Class.name.")
        start = "~" if self._element_is_active else f"edit {text.for_dss(self._element)}"
        self.emit(f"{start} {self._properties(rest)}")
        self._element_is_active = True

    def _assign(self, first: Parameter, rest: list[Parameter]) -> None:
        """`Class.name.property=value`, where the class, or class and name, may be left out."""
        element, _, name = first.name.rpartition(".")
        if element:
            self._element, self._element_is_active = self._with_class(element), False
            self.emit(f"select {text.for_dss(self._element)}")
        self._continue([first._replace(name=name), *rest])

    def _properties(self, given: list[Parameter]) -> str:
        kind = self._element.partition(".")[0].lower()
        if kind not in vocabulary().classes:
            hint = did_you_mean(kind[:40], vocabulary().classes) or " Check its spelling."
            raise self.place.error(f"OpenDSS has no class '{kind}'.{hint}")
        kept = []
        for name, word in properties(kind).named(given):
            if name is None:
                hint = did_you_mean(word.name[:40], properties(kind).names) or " Remove it."
                raise self.place.error(
                    f"{self._element} has no property '{word.name or word.value}'.{hint}",
                    self._element.lower(),
                )
            if (value := self._property(kind, name, word)) is not None:
                kept.append(f"{name}={value}")
        return " ".join(kept)

    def _property(self, kind: str, name: str, word: Parameter) -> str | None:
        """The value to send for a property, or None to leave it out."""
        value = word.value.lower()
        if self._element == self._unsized:
            size, also_size, data = rules.SIZED_FIRST[kind]
            if name == size or name in also_size:
                self._unsized = None
            elif name in data:
                raise self.place.error(
                    f"{self._element} needs {size} before {name}. Add it.", self._element.lower()
                )
        if kind == "linegeometry" and name in ("nconds", "nphases"):
            self._check_geometry(name, rules.number(value))
        if name in rules.FILE_PROPERTIES:
            return self.keep(self.require(word.value), binary="csv" not in name)
        if name == "usermodel" and value.strip() not in ("", "none"):
            raise self.place.error(
                f"{self._element} takes its model from the library '{word.value}', and libraries "
                "are never loaded. Use one of OpenDSS's own models.",
                self._element.lower(),
            )
        if name in rules.SKIPPED_PROPERTIES or name == "usermodel":
            if value.strip() not in ("", "no", "n", "false", "none"):
                self._skip(name)
            return None
        if name == "action" and value[0] not in rules.PLAIN_ACTIONS.get(kind, value[0]):
            self._skip(f"action={value[:20]}")
            return None
        if problem := rules.out_of_range(kind, name, value):
            raise self.place.error(
                f"{self._element} has {name}={word.value[:40]}, {problem}. Correct it.",
                self._element.lower(),
            )
        return self._array(word)

    def _check_geometry(self, name: str, count: float) -> None:
        counts = self._geometries.setdefault(self._element.lower(), {})
        counts[name] = count
        if name == "nphases" and count > counts.get("nconds", count):
            raise self.place.error(
                f"{self._element} has more phases than conductors. Correct nphases or nconds.",
                self._element.lower(),
            )


def _file_names(words: list[Parameter]) -> list[str]:
    """What the first word may mean, since a name with spaces is often left unquoted."""
    return list(dict.fromkeys([words[0].value, " ".join(word.value for word in words)]))


def _has_decimal_commas(content: bytes) -> bool:
    lines = content.split(b"\n", 50)[:50]
    return sum(bool(re.fullmatch(rb"-?0,\d+", line)) for line in lines) > 1
