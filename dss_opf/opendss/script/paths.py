"""Find the files that a script names, as Windows would, on any system."""

from __future__ import annotations

import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from dss_opf import text
from dss_opf.errors import InputError

# A script does not say which code page it is in, but the name of a file on disk settles it.
_OTHER_CODE_PAGES = (
    "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp932", "cp936", "cp949", "cp950",
)  # fmt: skip


def path_parts(name: str) -> list[str]:
    """The folders and file in a path, with either kind of slash."""
    return [part for part in re.split(r"[\\/]", name.strip()) if part]


def is_absolute(name: str) -> bool:
    """Whether a path starts at a root or a drive, on any system."""
    return bool(re.match(r"[\\/]|[A-Za-z]:", name.strip()))


def find(name: str, folder: Path) -> Path | None:
    """The file or folder that `name` means from `folder`, in any letter case."""
    wanted = Path(os.path.abspath(folder / name.strip().replace("\\", "/")))
    if os.path.exists(wanted):
        return wanted
    found = Path(wanted.anchor)
    for part in wanted.parts[1:]:
        entry = part if os.path.exists(found / part) else _entry_like(part, found)
        if entry is None:
            return None
        found /= entry
    return found


def find_moved(name: str, folder: Path) -> Path | None:
    """For a full path from another computer: the longest end of it that exists in `folder`."""
    parts = path_parts(name)
    for start in range(1, len(parts)):
        if found := find("/".join(parts[start:]), folder):
            return found
    return None


def _entry_like(part: str, folder: Path) -> str | None:
    try:
        entries = os.listdir(folder)
    except (OSError, ValueError):
        return None
    spellings = {_folded(part)}
    if not part.isascii():
        for code_page in _OTHER_CODE_PAGES:
            with suppress(UnicodeDecodeError):
                spellings.add(_folded(text.encode(part, text.CODE_PAGE).decode(code_page)))
    matches = sorted(entry for entry in entries if _folded(entry) in spellings)
    if len(matches) > 1:
        raise InputError(
            f"'{part}' could be {' or '.join(matches)} in {folder}. Spell it as on disk."
        )
    return matches[0] if matches else None


def _folded(name: str) -> str:
    if name.isascii():
        return name.lower()
    # An archive from Windows can leave names on disk in its code page.
    with suppress(UnicodeError, InputError):
        name = text.decode(os.fsencode(name), name)[0]
    return unicodedata.normalize("NFC", name).casefold()
