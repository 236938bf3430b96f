"""Walk through a script and the files that it names, keeping track of file and line."""

from __future__ import annotations

import hashlib
import os
import re
from abc import ABC, abstractmethod
from bisect import bisect_left
from functools import cache
from pathlib import Path
from typing import NamedTuple

from dss_opf import size_limits, text
from dss_opf.errors import InputError
from dss_opf.notes import Caveat, caveats, remarks
from dss_opf.opendss.script import paths as script_paths
from dss_opf.opendss.script import rules as script_rules
from dss_opf.opendss.script.steps import Step
from dss_opf.opendss.script.syntax import Parameter, vocabulary

# More would bury the verdict. Warnings come first, so they are the last to be cut.
_MAX_NOTES = 20


class Place(NamedTuple):
    """A line of a user's file."""

    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"

    @property
    def short(self) -> str:
        """The same without the folder."""
        return f"{Path(self.file).name}, line {self.line}"

    def error(self, message: str, element: str | None = None) -> InputError:
        message = text.for_terminal(f"{self}: {message}")
        return InputError(message, file=self.file, line=self.line, element=element)


class Block(NamedTuple):
    """Lines for the engine, in UTF-8, that stand one for one for the user's lines from `start`."""

    start: Place
    text: bytes
    # Only a drawing depends on it.
    optional: bool = False
    # What is to be done in place of the text, which then serves only the fingerprint.
    step: Step | None = None


@cache
def _ordinary() -> re.Pattern[bytes]:
    return script_rules.ordinary_lines(frozenset(vocabulary().classes))


def file_names(words: list[Parameter]) -> list[str]:
    """What the first word may mean, since a name with spaces is often left unquoted."""
    return list(dict.fromkeys([words[0].value, " ".join(word.value for word in words)]))


class ScriptReader(ABC):
    """Passes ordinary lines in bulk, and hands each other line to `command`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.place = Place("", 0)
        self.blocks: list[Block] = []
        self.data: dict[str, bytes] = {}
        self.files: dict[Path, None] = {}
        self.notes: list[str] = []
        self.encoding = "utf-8"
        # Names of files and folders that skipped commands would have written.
        self.unwritten: dict[str, Place] = {}
        self._skipped: dict[str, int] = {}
        # By topic: the first remark, and how many more there were.
        self._remarks: dict[str, tuple[str, int]] = {}
        self._variables: dict[str, str] = {}
        self._open: list[Path] = []
        # By the name of each text in memory: the folder that stands for its own.
        self._homes: dict[str, Path] = {}
        self._data_names: dict[tuple[Path, bool], str] = {}
        self._bytes_read = self._redirects = self._elements = 0

    @abstractmethod
    def command(self, line: str) -> None:
        """Deal with one line that needs a closer look."""

    @abstractmethod
    def ordinary(self, lines: bytes, lower: bytes) -> None:
        """Deal with a run of harmless lines, which starts at `place`."""

    def emit(self, line: str, *, optional: bool = False) -> None:
        self.blocks.append(Block(self.place, line.encode() + b"\n", optional))

    def step(self, step: Step, *, changes: bool = False) -> None:
        """Leave something for the engine's process. It `changes` what our engine would make."""
        self.blocks.append(Block(self.place, f"{step}\n".encode() if changes else b"", step=step))

    def note(self, message: str) -> None:
        self.notes.append(f"{self.place.short}: {message}")

    def remark(self, topic: str, message: str, doubtful: bool = False) -> None:
        """A note that is given once for its topic, as a caveat if the result is `doubtful`."""
        note = f"{self.place.short}: {message}."
        first, more = self._remarks.get(topic, (Caveat(note) if doubtful else note, -1))
        self._remarks[topic] = first, more + 1

    def _skip(self, what: str) -> None:
        self._skipped[what] = self._skipped.get(what, 0) + 1

    def all_notes(self) -> tuple[str, ...]:
        every = self.notes + [
            type(note)(f"{note} {more:,} more like this." if more else note)
            for note, more in self._remarks.values()
        ]
        notes: list[str] = [*map(Caveat, caveats(every)), *remarks(every)]
        if len(notes) > _MAX_NOTES:
            notes[_MAX_NOTES:] = [f"{len(notes) - _MAX_NOTES} more warnings are not shown."]
        if self._skipped:
            counts = (n if count == 1 else f"{n} ({count})" for n, count in self._skipped.items())
            notes.append(f"Skipped, as the snapshot does not depend on them: {', '.join(counts)}.")
        return tuple(type(note)(text.for_terminal(note)) for note in notes)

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

    def read(self, path: Path) -> None:
        """Go through a script file. `folder` is left where a `Compile` would leave it."""
        real = Path(os.path.realpath(path)) if self._open or os.path.exists(path) else path
        if real in self._open:
            cycle = " -> ".join(p.name for p in [*self._open[self._open.index(real) :], real])
            raise self.place.error(f"the files redirect in a cycle: {cycle}. Remove one redirect.")
        if len(self._open) >= size_limits.MAX_NESTING:
            raise self.place.error(
                f"files are nested more than {size_limits.MAX_NESTING} deep, which is the limit. "
                "Redirect them from one master instead."
            )
        self._redirects += bool(self._open)
        raw = self._read_bytes(path)
        content, encoding = text.decode(raw, path)
        if encoding == text.CODE_PAGE != self.encoding:
            self._check_names(raw, path)
        self._open.append(real)
        outer, self.folder = self.place, path.parent
        self._scan(content.encode() + (b"" if content.endswith("\n") else b"\n"), str(path))
        self._open.pop()
        self.place, self.folder = outer, path.parent

    def read_text(self, content: str, name: str, folder: Path, home: Path) -> None:
        """Go through a script in memory, whose files are in `folder`, or else in `home`."""
        # A data file may have changed since an earlier text named it.
        self._data_names.clear()
        self.folder, self._homes[name] = folder, home
        self._open.append(Path(name))
        self._scan(content.encode() + b"\n", name)
        self._open.pop()

    def _check_names(self, raw: bytes, path: Path) -> None:
        """The code page matters only if it shows outside the comments."""
        try:
            re.sub(rb"(?ms)^/\*.*?(?:\*/|\Z)|(?:!|//)[^\r\n]*", b"", raw).decode()
        except UnicodeDecodeError:
            self.encoding = text.CODE_PAGE
            self.notes.append(
                f"{path.name} is not UTF-8, so its names were read as Western European "
                "(Windows-1252). If they look wrong, save it as UTF-8."
            )

    def _scan(self, content: bytes, file: str) -> None:
        lower = content.lower()
        self._elements += lower.count(b"\nnew ")
        if self._elements > size_limits.MAX_ELEMENTS:
            raise Place(file, 1).error(
                f"with this file the script passes the limit of {size_limits.MAX_ELEMENTS:,} "
                "elements. Study one feeder at a time."
            )
        suspects = sorted(
            found.start() for pattern in script_rules.SUSPECTS for found in pattern.finditer(lower)
        )
        at, line = 0, 1
        while at < len(content):
            self.place = Place(file, line)
            following = bisect_left(suspects, at)
            stop = len(content)
            if following < len(suspects):
                stop = lower.rfind(b"\n", 0, suspects[following]) + 1
            run = _ordinary().match(lower, at, stop)
            end = run.end() if run else at
            if end > at:
                self.ordinary(content[at:end], lower[at:end])
            else:
                end = content.index(b"\n", at) + 1
                if content[at:end].lstrip().startswith(b"/*"):
                    end = self._end_of_comment(content, at)
                else:
                    self.command(content[at : end - 1].decode())
            line += content.count(b"\n", at, end)
            at = end

    def _end_of_comment(self, content: bytes, start: int) -> int:
        closing = content.find(b"*/", start)
        if closing < 0:
            self.note("this /* comment is never closed, so the rest of the file is ignored.")
            return len(content)
        return content.index(b"\n", closing) + 1

    def _read_bytes(self, path: Path) -> bytes:
        content = text.read_bytes(path)
        self.files[path] = None
        self._bytes_read += len(content)
        if (
            self._redirects > size_limits.MAX_REDIRECTS
            or self._bytes_read > size_limits.MAX_SCRIPT_BYTES
        ):
            raise self.place.error(
                f"the script passes the limit of {size_limits.MAX_REDIRECTS:,} redirects "
                f"or {size_limits.MAX_SCRIPT_BYTES / 1e6:,.0f} MB. Look for repeated redirects."
            )
        return content

    def find(self, *spellings: str) -> Path | None:
        """The first of these that is a file, from the current folder or the current script's."""
        file = self.place.file
        folders = dict.fromkeys([self.folder, self._homes.get(file) or Path(file).parent])
        try:
            for folder in folders:
                for name in spellings:
                    found = script_paths.find(name, folder)
                    if found and not os.path.isdir(found):
                        return found
            for name in filter(script_paths.is_absolute, spellings):
                found = script_paths.find_moved(name, self.folder)
                if found and not os.path.isdir(found):
                    self.note(f"'{name}' does not exist here, so {found} was read instead.")
                    return found
        except InputError as error:
            raise self.place.error(str(error)) from None
        return None

    def require(self, *spellings: str) -> Path:
        """Like `find`, for a file that the circuit depends on."""
        for part in script_paths.path_parts(spellings[0].lower())[-2:]:
            if part in self.unwritten:
                raise self.place.error(
                    f"'{spellings[0]}' would be written by the command at {self.unwritten[part]}, "
                    "but loading a script never writes. Run that part in OpenDSS, then remove it."
                )
        found = self.find(*spellings)
        if found is None:
            raise self.place.error(
                f"cannot find '{spellings[0]}' from {self.folder}. Check the path."
            )
        return found

    def keep(self, path: Path, *, binary: bool = False) -> str:
        """Take a copy of a data file, and return the name under which the engine will find it."""
        if (path, binary) not in self._data_names:
            content = self._read_bytes(path)
            if not binary:
                # The engine can miss a last line that has no line break.
                content = text.decode(content, path)[0].encode().removesuffix(b"\n") + b"\n"
            name = hashlib.sha256(content).hexdigest()[:32] + ".dat"
            self.data[name] = content
            self._data_names[path, binary] = name
        return self._data_names[path, binary]
