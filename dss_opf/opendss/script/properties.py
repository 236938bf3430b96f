"""Each property of an element: its name in our engine, and whether its value may be sent."""

from __future__ import annotations

import re
from pathlib import Path

from dss_opf.errors import InputError, did_you_mean
from dss_opf.opendss.script import engine_differences as epri
from dss_opf.opendss.script import rules, values
from dss_opf.opendss.script import sizes as script_sizes
from dss_opf.opendss.script.facts import Facts
from dss_opf.opendss.script.reader import ScriptReader, file_names
from dss_opf.opendss.script.syntax import Parameter, parameters, properties

# Classes for which one `Edit` in plain OpenDSS puts a misread word right.
_MENDABLE = ("line", "load", "generator", "storage", "pvsystem")


class PropertyFilter(ScriptReader):
    """Reads the properties of the element that is being edited."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.facts = Facts()
        self._element = ""
        # The line at hand means something else to our engine as it is written.
        self._translated = False
        self._forget_properties()

    def _forget_properties(self) -> None:
        self._sizes = script_sizes.Sizes()
        self._with_equations: set[str] = set()

    @property
    def _kind(self) -> str:
        return self._element.partition(".")[0].lower()

    def _error(self, message: str) -> InputError:
        return self.place.error(f"{self._element} {message}", self._element.lower())

    def _misfit(self, element: str, problem: str) -> None:
        # A shape is often cut to its first points on purpose.
        harmless = "ignores the rest" in problem and "npts" in problem
        topic = element.partition(".")[0] + re.sub(r"\d", "", problem)
        self.remark(topic, f"{element} {problem}", not harmless)

    def _our_name(self, name: str) -> str | None:
        name = epri.RENAMED.get(self._kind, {}).get(name, name)
        return name if name in properties(self._kind).names else None

    def _properties(self, given: list[Parameter]) -> list[Parameter]:
        """The properties to send, by their full names."""
        kind, kept = self._kind, []
        known = values.known_properties(kind)
        for (name, word), (ours, _) in zip(
            known.named(given), properties(kind).named(given), strict=True
        ):
            if name is None:
                if not (word.name and self._element.lower() in self._with_equations):
                    hint = did_you_mean(word.name[:40], known.names) or " Remove it."
                    raise self._error(f"has no property '{word.name or word.value}'.{hint}")
                self._skip("variables of a DynamicExp")
                self._translated = True
                continue
            for each in self._translations(name, word):
                if each.name != ours:
                    self._translated = True
                    if ours is not None and each.name == name:
                        remark = f"'{word}' is {self._element}'s {name}, as in EPRI's OpenDSS"
                        self.remark("order", remark)
                if (sent := self._property(each.name, word)) is not None:
                    kept.append(sent)
        return kept

    def _translations(self, name: str, word: Parameter) -> list[Parameter]:
        """A property of either engine, as those of ours that stand for it."""
        kind = self._kind
        if name in epri.RENAMED.get(kind, ()):
            ours = epri.RENAMED[kind][name]
            self.remark(f"{kind}.{name}", f"{self._element}'s {name} is read as {ours}")
            self._translated = True
            # The old limit held for vars in both directions.
            names = [ours, "kvarmaxabs"] if ours == "kvarmax" else [ours]
            return [word._replace(name=each) for each in names]
        if name in epri.REFUSED.get(kind, ()):
            harmless, remedy = epri.REFUSED[kind][name]
            if harmless in ("yes", "no"):
                differs = values.is_yes(word.value) != values.is_yes(harmless)
            else:
                differs = rules.number(word.value) != rules.number(harmless)
            if differs:
                raise self._error(
                    f"has {name}={word.value[:40]}, which changes the power flow, but "
                    f"{epri.REASON} and lacks it. {remedy}"
                )
        elif name not in epri.PASSED.get(kind, ()):
            return [word._replace(name=name)]
        self._skip(f"{kind}.{name}")
        self._translated = True
        return []

    def _property(self, name: str, word: Parameter) -> Parameter | None:
        """A property as it is to be sent, or None to leave it out."""
        kind, element, value = self._kind, self._element.lower(), word.value.lower()
        if name == "dynamiceq":
            self._with_equations.add(element)
        if name == "usermodel" and value.strip() not in ("", "none"):
            raise self._error(
                f"takes its model from the library '{word.value}', and libraries "
                "are never loaded. Use one of OpenDSS's own models."
            )
        if name in rules.SKIPPED_PROPERTIES | rules.EQUATIONS or name == "usermodel":
            if value.strip() not in ("", "no", "n", "false", "none"):
                self._skip(name)
            self._translated = True
            return None
        if name == "action" and value[0] not in rules.PLAIN_ACTIONS.get(kind, value[0]):
            self._skip(f"action={value[:20]}")
            return None
        if problem := rules.out_of_range(kind, name, value):
            raise self._error(f"has {name}={word.value[:40]}, {problem}. Correct it.")
        if problem := self._sizes.too_early(element, name, value):
            raise self._error(problem)
        if problem := self._sizes.given(element, name, value):
            self._misfit(element, problem)
        if name in rules.FILE_PROPERTIES:
            path = self.require(word.value)
            copy = self.keep(path, binary="csv" not in name)
            self._check_file(path, copy, name, [])
            return Parameter(name, copy, copy)
        sent = self._value(self._element, kind, name, word)
        options = values.choice(kind, name)
        mendable = options and options.lenient and kind in _MENDABLE
        if sent != word.written and (mendable or name in epri.REACTANCE_FOR_ZERO.get(kind, ())):
            self.facts.respelt[element, name] = None
        return Parameter(name, word.value, sent)

    def _value(self, owner: str, kind: str, name: str, word: Parameter) -> str:
        """A property's or an option's value, as our engine is to get it."""
        if "=" in word.value:
            return self._array(word)
        reading = values.read(kind, name, word.value.lower())
        if reading.remark:
            topic = f"{name}{reading.remark}"
            remark = f"{owner} has {name}={word.written[:40]}, {reading.remark}"
            self.remark(topic, remark, reading.doubtful)
        self._translated |= reading.sent is not None
        return reading.sent or word.written

    def _array(self, word: Parameter) -> str:
        """A value as written, with our copy in place of a file such as `(file=a.csv col=2)`."""
        inner = [self._substituted(part) for part in parameters(word.value)]
        kind = inner[0].name.lower() if inner else ""
        kinds = [k for k in ("file", "dblfile", "sngfile") if kind and k.startswith(kind)]
        if not kinds:
            return word.written
        named = next((at for at, part in enumerate(inner) if at and part.name), len(inner))
        path = self.require(*file_names(inner[:named]))
        name = self.keep(path, binary=kinds != ["file"])
        self._check_file(path, name, kinds[0], inner[named:])
        return f"({' '.join([f'{kinds[0]}={name}', *map(str, inner[named:])])})"

    def _check_file(self, path: Path, copy: str, kind: str, options: list[Parameter]) -> None:
        content, count = self.data[copy], self._sizes.count(self._element.lower())
        given = {word.name[:1].lower(): word.value for word in options}
        if kind == "file" and not options and _has_decimal_commas(content):
            remark = f"{path.name} seems to have decimal commas; OpenDSS reads 0,5 as 0"
            self.remark("commas", remark, True)
        if not count or kind in ("dblfile", "sngfile"):
            return
        column = rules.number(given.get("c", "1"))
        rows, gap = script_sizes.file_rows(
            content,
            int(column) if 1 <= column < 1e4 else 1,
            header=values.is_yes(given.get("h", "")),
        )
        if gap is not None and gap <= count:
            remark = f"row {gap} of {path.name} lacks a number for {self._element}, so it is 0"
            self.remark("gap", remark, True)
        elif rows != count:
            remark = f"{path.name} has {rows:,} rows for the {count:,} points of {self._element}"
            self.remark("rows", f"{remark}, and OpenDSS uses the smaller number")


def _has_decimal_commas(content: bytes) -> bool:
    lines = content.split(b"\n", 50)[:50]
    return sum(bool(re.fullmatch(rb"-?0,\d+", line)) for line in lines) > 1
