"""Lines that define and edit elements: what of them the engine gets, and in which words."""

from __future__ import annotations

import re
from itertools import groupby
from operator import attrgetter
from pathlib import Path

from dss_opf import text
from dss_opf.errors import InputError, did_you_mean
from dss_opf.opendss.script import conductors as script_conductors
from dss_opf.opendss.script import engine_differences as epri
from dss_opf.opendss.script import screen as script_screen
from dss_opf.opendss.script import values
from dss_opf.opendss.script.properties import PropertyFilter
from dss_opf.opendss.script.protection import SWITCHING, Protection
from dss_opf.opendss.script.reader import Block, Place
from dss_opf.opendss.script.rules import number
from dss_opf.opendss.script.steps import Condition, Edit
from dss_opf.opendss.script.syntax import Parameter, vocabulary

_TARGET = rb"""[ \t]++(?:object=)?(?:"([^"\n]++)"|(\S++))"""
_LAST_ELEMENT = re.compile(rb"(?s:.*)(?<![^\n])[ \t]*+(new|edit)" + _TARGET)
_NEW = re.compile(rb"(?m)^[ \t]*+new" + _TARGET)
_EDIT = re.compile(rb"(?m)^[ \t]*+edit" + _TARGET)


class ElementFilter(PropertyFilter):
    """Sends `New`, `Edit`, `BatchEdit` and `~` as EPRI's engine would understand them."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        # Whether the engine is sure to agree on the element that a `~` line would edit.
        self._element_is_active = False
        # A harmless line that is being looked at, which goes as written unless it is translated.
        self._as_written = b""
        self._forget_elements()

    def _forget_elements(self) -> None:
        self._forget_properties()
        self._protection = Protection(self.remark)
        self._spacings: dict[str, dict[str, str]] = {}
        self._conductors: set[str] = set()
        self._reverse_kw: dict[str, float] = {}
        self._has_none = self._source_has_frequency = False
        # The element was last named by `New`.
        self._is_definition = False

    def ordinary(self, lines: bytes, lower: bytes) -> None:
        file, line = self.place
        for in_doubt, pieces in groupby(script_screen.pieces(lower), attrgetter("in_doubt")):
            for run in ([piece] for piece in pieces) if in_doubt else [list(pieces)]:
                self.place, start, end = Place(file, line), run[0].start, run[-1].end
                if in_doubt:
                    self._as_written = lines[start:end]
                    self.command(self._as_written[:-1].decode())
                    self._as_written, self._element = b"", self._element.lower()
                else:
                    self.blocks.append(Block(self.place, lines[start:end]))
                    self._note_plain_lines(lower, run)
                line += lower.count(b"\n", start, end)

    def _note_plain_lines(self, lower: bytes, pieces: list[script_screen.Piece]) -> None:
        file, first = self.place
        continued, whole = self._element.lower(), lower[pieces[0].start : pieces[-1].end]
        if last := _LAST_ELEMENT.match(whole):
            self._element, self._element_is_active = (last[2] or last[3]).decode(), True
            self._is_definition = last[1] == b"new"
        if b"edit" in whole:
            at, line = 0, first
            for edit in _EDIT.finditer(whole):
                at, line = edit.start(), line + whole.count(b"\n", at, edit.start())
                self.facts.edited.setdefault(
                    (edit[1] or edit[2]).decode().lower(), Place(file, line)
                )
        for kind, start, end, _ in pieces:
            lines = lower[start:end]
            if kind in script_conductors.CLASSES:
                self._conductors.update((a or b).decode() for a, b in _NEW.findall(lines))
            for row, element, problem in self._sizes.scan(kind, lines, continued):
                self.place = Place(file, first + row)
                self._misfit(element, problem)
            first += lines.count(b"\n")

    def _with_class(self, element: str) -> str:
        return element if "." in element else f"{self._element.partition('.')[0]}.{element}"

    def _define(self, verb: str, rest: list[Parameter], where: list[Condition]) -> None:
        target = rest[0]
        self._element, self._is_definition = target.value, verb == "new"
        if self._kind == "circuit":
            self._element = "vsource.source"
        element = self._element.lower()
        self._has_none |= element.endswith(".none")
        if verb == "new":
            self._sizes.new(element)
            if self._kind in script_conductors.CLASSES:
                self._conductors.add(element)
        elif verb == "edit" and self._kind not in epri.PASSED_CLASSES:
            self.facts.edited.setdefault(element, self.place)
        self._send(f"{verb} {target.written}", rest[1:], where if verb == "batchedit" else None)

    def _continue(self, rest: list[Parameter]) -> None:
        if not rest:
            if self._as_written:
                self.blocks.append(Block(self.place, self._as_written))
            return
        if not self._element.partition(".")[2]:
            raise self.place.error("no element is being edited here. Start with Edit Class.name.")
        self._send("~" if self._element_is_active else f"edit {text.for_dss(self._element)}", rest)

    def _assign(self, first: Parameter, rest: list[Parameter]) -> None:
        """`Class.name.property=value`, where the class, or class and name, may be left out."""
        element, _, name = first.name.rpartition(".")
        if element:
            self._element, self._element_is_active = self._with_class(element), False
            self._is_definition = False
            if self._kind in vocabulary().classes:
                self.facts.edited.setdefault(self._element.lower(), self.place)
                self.emit(f"select {text.for_dss(self._element)}")
        self._continue([first._replace(name=name), *rest])

    def _send(
        self, start: str, given: list[Parameter], where: list[Condition] | None = None
    ) -> None:
        """Send an element's properties. `where` is None unless the element is a pattern."""
        self._element_is_active = True
        if not self._has_class():
            return
        self._translated = False
        element, kind, blocks = self._element.lower(), self._kind, len(self.blocks)
        words = self._with_conductors(self._properties(given))
        if kind == "regcontrol":
            words = self._with_even_band(words)
        elif kind == "storage":
            words = [self._without_idling(word) for word in words]
        elif kind == "cndata" and start.startswith("new"):
            self.remark(
                "semicon",
                f"{self._element} has a semiconducting layer, as EPRI's OpenDSS documents. "
                "Its C++ build leaves that out, and finds less capacitance",
            )
        if start == "~" and len(self.blocks) > blocks:
            start = f"edit {text.for_dss(self._element)}"
        step = Edit(element if where is None else f"{kind}.{self._element.partition('.')[2]}")
        if where is not None:
            step = step._replace(batch=True, where=tuple(map(self._condition, where)))
        if kind in SWITCHING:
            words, step = self._with_protection(words, step, is_new=start.startswith("new"))
        cleared = [word for word in words if self._clears(word)]
        if cleared:
            self.remark("none", f"'{cleared[0]}' takes the reference away, as in EPRI's OpenDSS")
        step = step._replace(
            clear=(*step.clear, *(w.name for w in cleared if w.name != "spectrum"))
        )
        sent = " ".join(str(word) for word in words if word not in cleared)
        translated = self._translated or bool(cleared) or step.differs
        if where:
            step = step._replace(properties=sent)
        elif self._as_written and not translated:
            self.blocks.append(Block(self.place, self._as_written))
        else:
            self.emit(f"{start} {sent}")
        if (step.batch and self._is_pattern()) or step.clear or kind in SWITCHING:
            self.step(step, changes=bool(where or cleared or step.differs))
        if kind == "linespacing":
            self._keep_spacing(element, words)
        elif element == "vsource.source":
            self._source_has_frequency |= any(word.name == "frequency" for word in words)

    def _has_class(self) -> bool:
        kind = self._kind
        if kind in epri.PASSED_CLASSES:
            self._skip(kind)
        elif kind in epri.REFUSED_CLASSES:
            raise self._error(
                f"is of a class that we lack: {epri.REASON}. {epri.REFUSED_CLASSES[kind]}"
            )
        elif kind not in vocabulary().classes:
            hint = did_you_mean(kind[:40], vocabulary().classes) or " Check its spelling."
            raise self.place.error(f"OpenDSS has no class '{kind}'.{hint}")
        return kind in vocabulary().classes

    def _is_pattern(self) -> bool:
        try:
            re.compile(self._element.partition(".")[2])
        except re.error as error:
            raise self._error(
                f"is no regular expression ({error.msg}). For all, write .*"
            ) from None
        return True

    def _condition(self, condition: Condition) -> Condition:
        name = values.known_properties(self._kind).find(condition.name)
        if name is None or (ours := self._our_name(name)) is None:
            raise self._error(f"has no property '{condition.name}' to test. Correct the condition.")
        return condition._replace(name=ours)

    def _clears(self, word: Parameter) -> bool:
        if word.value.lower() != "none":
            return False
        shape = word.name in epri.CLEARABLE or word.name == "spectrum"
        return word.name in epri.PROTECTION_CURVES or (shape and not self._has_none)

    def _with_protection(
        self, given: list[Parameter], step: Edit, *, is_new: bool
    ) -> tuple[list[Parameter], Edit]:
        protection, element = self._protection, step.target
        each = [element]
        if step.batch and self._is_pattern():
            pattern = re.compile(element.partition(".")[2], re.IGNORECASE)
            each = [e for e in protection.names(self._kind) if pattern.search(e.partition(".")[2])]
        is_first = is_new and protection.define(element, self.place)
        words, switching = protection.read(element, given, each)
        differs = any(word not in words for word in switching)
        if differs:
            self.remark("states", f"{self._element}'s state is read as in EPRI's OpenDSS")
        self._translated |= words != given
        return words, step._replace(
            clear=tuple(protection.missing_curves(element)) if is_first else (),
            switching=tuple((word.name, word.value.lower()) for word in switching),
            differs=differs,
        )

    def _with_even_band(self, given: list[Parameter]) -> list[Parameter]:
        """Beside `fwdThreshold`, `revThreshold` is the signed lower end of a regulator's band."""
        element = self._element.lower()
        kw = {word.name: number(word.value) for word in given if word.name.endswith("threshold")}
        if "fwdthreshold" not in kw:
            if "revthreshold" in kw:
                self._reverse_kw[element] = kw["revthreshold"]
            return given
        upper_kw = kw["fwdthreshold"]
        if kw.get("revthreshold", -abs(self._reverse_kw.get(element, 100))) != -upper_kw:
            raise self._error(
                f"has an uneven band from revthreshold to fwdthreshold, but {epri.REASON} and "
                "lacks that. Give revthreshold alone, for both directions."
            )
        self._reverse_kw[element], self._translated = upper_kw, True
        self.remark("band", f"{self._element}'s fwdthreshold is read as revthreshold")
        return [
            word._replace(name="revthreshold") if word.name == "fwdthreshold" else word
            for word in given
            if word.name != "revthreshold"
        ]

    def _without_idling(self, word: Parameter) -> Parameter:
        if word.name != "kw" or number(word.value) != 0:
            return word
        if not self._is_definition:
            self.remark(
                "idles",
                f"{self._element} is edited to kW=0, so it idles. In EPRI's OpenDSS it may draw "
                "no idling loss; State=idling is alike in both",
            )
            return word
        self._translated = True
        self.facts.respelt[self._element.lower(), "kw"] = None
        self.remark(
            "idling",
            f"{self._element} has kW=0, so it draws no idling loss, as in EPRI's OpenDSS. "
            "State=idling does",
        )
        return Parameter("kw", epri.STORAGE_KW_FOR_ZERO, epri.STORAGE_KW_FOR_ZERO)

    def _keep_spacing(self, element: str, words: list[Parameter]) -> None:
        spacing = self._spacings.setdefault(element, {})
        for word in words:
            value = word.value.lower()
            spacing |= self._spacings.get(f"linespacing.{value}", {}) if word.name == "like" else {}
            spacing[word.name] = word.written.lower() if word.name == "units" else value

    def _with_conductors(self, given: list[Parameter]) -> list[Parameter]:
        words, element = [], self._element.lower()
        for written in given:
            word = script_conductors.with_classes(written, self._conductors)
            if word.name != written.name:
                self._translated = True
                self.remark("cable", f"{self._element}'s wire={word.value} is read as {word.name}")
            if not script_conductors.applies(word.name, value := word.value.lower()):
                words.append(word)
                continue
            self._translated = True
            self.remark(
                "conductors", f"{self._element}'s {word.name} are read as in EPRI's OpenDSS"
            )
            spacing = self._spacings.get(f"linespacing.{self._sizes.spacing(element)}", {})
            try:
                if self._kind == "linegeometry":
                    words += script_conductors.for_geometry(word.name, value)
                    continue
                reduced, conductors = script_conductors.for_line(word.name, value, spacing)
            except InputError as error:
                raise self._error(str(error)) from None
            if reduced:
                name = f"in_use_{len(self._spacings)}"
                self._spacings[name] = {}
                self.emit(f"new linespacing.{name} {reduced}")
                words.append(Parameter("spacing", name, name))
            words += conductors
        return words
