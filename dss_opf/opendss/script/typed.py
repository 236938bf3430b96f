"""Commands that a program gives as text, where there is no file to open at the line of an error."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from dss_opf import text
from dss_opf.errors import InputError

_QUOTED_LETTERS = 70
_ONE_PATH = re.compile(r"(?i)[^\n\0]*\.dss")


def as_text(commands: object, name: str) -> str:
    """One string or several, as the lines that a file of them would have."""
    if isinstance(commands, os.PathLike):
        raise InputError(
            f"{name}: this is a path, not commands. Give: Redirect {text.for_dss(str(commands))}"
        )
    if hasattr(commands, "columns"):
        raise InputError(f"{name}: this is a table, not commands. Give a result's script.")
    if isinstance(commands, str) and _ONE_PATH.fullmatch(commands) and os.path.isfile(commands):
        raise InputError(f"{name}: this is a path, not commands. Give it to read, or Redirect it.")
    several = isinstance(commands, Iterable) and not isinstance(commands, str | bytes | Mapping)
    lines = []
    for each in commands if several else [commands]:  # type: ignore[attr-defined]
        if not isinstance(each, str):
            raise InputError(
                f"{name}: OpenDSS commands are text, not {type(each).__name__}. "
                "Give a string, or a list of strings."
            )
        lines.append(each.removesuffix("\n"))
    return text.decode("\n".join(lines).encode(errors="replace"), name)[0]


def as_folder(folder: object) -> Path | None:
    """The full path of a folder that exists, if one is given."""
    if folder is None:
        return None
    if not (isinstance(folder, str | os.PathLike) and os.path.isdir(folder)):
        shown = text.for_terminal(str(folder))
        raise InputError(f"folder={shown}: no such folder. Check the path.", file=shown)
    return Path(os.path.abspath(folder))


@contextmanager
def quoting(name: str, content: str) -> Iterator[None]:
    """Have an error at a line of this text quote that line."""
    try:
        yield
    except InputError as error:
        if error.file == name and error.line:
            line = " ".join(content.split("\n")[error.line - 1].split())
            shown = line[:_QUOTED_LETTERS] + "..." * (len(line) > _QUOTED_LETTERS)
            place = f"line {error.line}"
            error.args = (str(error).replace(place, f"{place} ({text.for_terminal(shown)})", 1),)
        raise
