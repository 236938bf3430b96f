"""A user's script, ready to be loaded any number of times."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from dss_opf.errors import InputError


@dataclass(frozen=True)
class Script:
    """A script and all that it refers to. It pickles, and loads without the user's disk."""

    path: Path
    notes: tuple[str, ...] = ()
    fingerprint: str = ""


def prepare(path: str | Path) -> Script:
    """Read a script."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file. Check the path.", file=str(path))
    return Script(Path(path).resolve())
