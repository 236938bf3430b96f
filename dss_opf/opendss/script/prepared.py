"""A user's script, made safe and ready to be loaded any number of times."""

from __future__ import annotations

import hashlib
import os
import pickle
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from dss_opf import text
from dss_opf.opendss.script import paths as script_paths
from dss_opf.opendss.script.facts import Facts
from dss_opf.opendss.script.filter import ScriptFilter
from dss_opf.opendss.script.reader import Block

TEXT_NAME, SESSION_NAME = "<script>", "<OpenDSS session>"
_ORIGINS = {
    TEXT_NAME: "the text that from_script was given",
    SESSION_NAME: "the OpenDSS session as from_opendss found it",
}


class _Paused(NamedTuple):
    """A filter at the end of its script, before `finish`. Each edit goes on from a copy of it."""

    state: bytes
    # Kept apart from the state, so that they are shared and not copied.
    blocks: tuple[Block, ...]
    data: dict[str, bytes]

    @classmethod
    def of(cls, reader: ScriptFilter) -> _Paused:
        blocks, data = reader.blocks, reader.data
        reader.blocks, reader.data = [], {}
        state = pickle.dumps(reader, pickle.HIGHEST_PROTOCOL)
        reader.blocks, reader.data = blocks, data
        return cls(state, tuple(blocks), data)

    def resumed(self) -> ScriptFilter:
        reader: ScriptFilter = pickle.loads(self.state)
        reader.blocks, reader.data = list(self.blocks), dict(self.data)
        return reader


@dataclass(frozen=True)
class Script:
    """A script and all that it refers to. It pickles, and loads without the user's disk."""

    # What messages call it: its file, or else a name in angle brackets.
    path: Path
    notes: tuple[str, ...] = ()
    # A hash of the content, wherever it is kept and however it is encoded.
    fingerprint: str = ""
    # The encoding in which a file must spell this script's names for plain OpenDSS.
    encoding: str = "utf-8"
    # Every file that was read.
    files: tuple[Path, ...] = field(default=(), repr=False)
    blocks: tuple[Block, ...] = field(default=(), repr=False)
    # Shapes and coordinates, by the names that the blocks give them.
    data: dict[str, bytes] = field(default_factory=dict, repr=False, compare=False)
    facts: Facts = field(default_factory=Facts, repr=False, compare=False)
    # A voltage that a study gives the circuit's own source, in place of the script's.
    source_pu: float | None = None
    # The hour and the mode, if it names one, that a study takes in place of the snapshot.
    instant: tuple[float, str | None] | None = None
    # Before any edit: its `path`, and the folder in which its own files were looked for.
    origin: Path = field(default=Path(), repr=False)
    folder: Path = field(default=Path(), repr=False)
    # The text of each edit that was made to it.
    edits: tuple[str, ...] = field(default=(), repr=False)
    _paused: _Paused | None = field(default=None, repr=False, compare=False)

    @property
    def hour(self) -> float:
        """That of its `instant`; 0 for the snapshot."""
        return self.instant[0] if self.instant else 0.0

    @property
    def in_memory(self) -> bool:
        """Whether no file holds this script, so that no command line can name it."""
        return not self.path.is_absolute()

    @property
    def comments(self) -> list[str]:
        """Lines for a script of setpoints, which say what to run before it if no file does."""
        if not self.in_memory:
            return []
        origin = self.origin.name if self.origin.is_absolute() else _ORIGINS[str(self.origin)]
        lines = [
            f"The feeder's script is {origin}{', and then these edits:' if self.edits else '.'}"
        ]
        edited = (line.strip() for edit in self.edits for line in edit.split("\n"))
        lines += [f"  {line}" for line in edited if line]
        return [f"! {text.for_terminal(line.expandtabs(1))}" for line in lines]


def prepare(path: str | Path, reader: ScriptFilter | None = None) -> Script:
    """Read a script and all that it refers to, leaving out whatever could do harm."""
    found = Path(path)
    if not os.path.exists(found):
        found = script_paths.find(str(path), Path.cwd()) or found
    master = Path(os.path.abspath(found))
    reader = reader or ScriptFilter(master.parent)
    reader.read(master)
    return finished(reader, master, master.parent)


def prepare_text(content: str, folder: Path) -> Script:
    """The same for a script in memory, whose files are in `folder`."""
    reader = ScriptFilter(folder)
    reader.read_text(content, TEXT_NAME, folder, folder)
    return finished(reader, Path(TEXT_NAME), folder)


def prepare_edit(script: Script, commands: str, name: str, folder: Path | None) -> Script:
    """A script with commands after its last line. None of its own files is read again.

    Without a `folder`, files are looked for in the working folder and then in the script's.
    """
    assert script._paused
    reader, source = script._paused.resumed(), ""
    if script.source_pu is not None:
        # Left to the study, it would be applied last, and undo an edit of the source.
        source = f"Edit Vsource.source pu={script.source_pu!r}\n"
        reader.read_edit(source, name, script.folder, script.folder)
    reader.read_edit(commands, name, folder or Path.cwd(), folder or script.folder)
    edited = finished(reader, script.origin, script.folder)
    path = Path(f"<edited {script.origin.name.strip('<>')}>")
    edits = (*script.edits, source + commands)
    return replace(edited, path=path, edits=edits, instant=script.instant)


def finished(reader: ScriptFilter, path: Path, folder: Path) -> Script:
    """The script that a filter has read."""
    paused = _Paused.of(reader)
    reader.finish()
    # The data files are named by their content, so the blocks cover them.
    digest = hashlib.sha256()
    for block in reader.blocks:
        digest.update(block.text)
    return Script(
        path=path,
        notes=reader.all_notes(),
        fingerprint=digest.hexdigest(),
        encoding=reader.encoding,
        files=tuple(reader.files),
        blocks=tuple(reader.blocks),
        data=reader.data,
        facts=reader.facts,
        origin=path,
        folder=folder,
        _paused=paused,
    )
