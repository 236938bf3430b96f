"""A user's script, made safe and ready to be loaded any number of times."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path

from dss_opf.opendss.script import paths as script_paths
from dss_opf.opendss.script.facts import Facts
from dss_opf.opendss.script.filter import ScriptFilter
from dss_opf.opendss.script.reader import Block


@dataclass(frozen=True)
class Script:
    """A script and all that it refers to. It pickles, and loads without the user's disk."""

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


def prepare(path: str | Path, reader: ScriptFilter | None = None) -> Script:
    """Read a script and all that it refers to, leaving out whatever could do harm."""
    found = Path(path)
    if not os.path.exists(found):
        found = script_paths.find(str(path), Path.cwd()) or found
    master = Path(os.path.abspath(found))
    reader = reader or ScriptFilter(master.parent)
    reader.read(master)
    reader.finish()
    # The data files are named by their content, so the blocks cover them.
    digest = hashlib.sha256()
    for block in reader.blocks:
        digest.update(block.text)
    return Script(
        path=master,
        notes=reader.all_notes(),
        fingerprint=digest.hexdigest(),
        encoding=reader.encoding,
        files=tuple(reader.files),
        blocks=tuple(reader.blocks),
        data=reader.data,
        facts=reader.facts,
    )
