"""Replace and remove several files in one folder: all of them, or none."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

UNFINISHED = ".dss-opf-unfinished-"


def scratch_file(folder: Path) -> Path:
    """A new name in the folder, for a file that the next run may clear away."""
    return folder / f"{UNFINISHED}{secrets.token_hex(8)}"


def discard(path: Path) -> None:
    """Delete a scratch file, if that can be done."""
    with suppress(OSError):
        path.unlink()


def swap(folder: Path, new: Mapping[str, Path], stale: Iterable[str]) -> None:
    """Move the `new` files to their names, and remove the `stale`. A failure undoes it all."""
    with ExitStack() as tidy, ExitStack() as undo:
        for name, source in new.items():
            target = folder / name
            tidy.callback(_remove_if_empty, target.parent, folder)
            target.parent.mkdir(exist_ok=True)
            if target.exists():
                tidy.callback(discard, earlier := scratch_file(folder))
                if not _linked(target, earlier):
                    shutil.copy2(target, earlier)
                os.replace(source, target)
                undo.callback(os.replace, earlier, target)
            else:
                os.replace(source, target)
                undo.callback(target.unlink)
        for name in stale:
            target = folder / name
            tidy.callback(_remove_if_empty, target.parent, folder)
            tidy.callback(discard, earlier := scratch_file(folder))
            if _linked(target, earlier):
                target.unlink()
            else:
                os.replace(target, earlier)
            undo.callback(os.replace, earlier, target)
        undo.pop_all()


def require_free(path: Path) -> None:
    """Raise the system's error if another program, such as Excel, holds this file."""
    try:
        path.open("r+b").close()
    except OSError as error:
        # Except on Windows, a file that is merely read-only can be replaced.
        if sys.platform == "win32" or error.errno != errno.EACCES or os.access(path, os.W_OK):
            raise


def _linked(path: Path, link: Path) -> bool:
    """Give a file a second name, where that can be done and undone."""
    # On Windows a link to a file that Excel holds could not be deleted again.
    if sys.platform != "win32":
        with suppress(OSError):
            os.link(path, link)
            return True
    return False


def _remove_if_empty(subfolder: Path, folder: Path) -> None:
    if subfolder != folder:
        with suppress(OSError):
            subfolder.rmdir()
