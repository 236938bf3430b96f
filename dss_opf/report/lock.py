"""One run at a time in a folder of results, by a lock that the system drops when a process ends."""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dss_opf import text
from dss_opf.errors import InputError
from dss_opf.report.folder import explained

LOCK = ".dss-opf-lock"
# Another try is needed only where a run ends, and clears up, just as this one begins. That is rare
# even once, so the count only keeps the loop finite.
_TRIES = 10


@contextmanager
def claimed(directory: str | os.PathLike[str] | None) -> Iterator[None]:
    """Keep every other run out of this folder. It is made, and removed again if left empty."""
    if directory is None:
        yield
        return
    folder = Path(directory).absolute()
    made = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        with explained(Path(directory)):
            descriptor = _acquire(folder / LOCK)
        if descriptor is None:
            message = (
                f"{directory} is in use by another run of dss-opf. "
                "Wait until that has finished, or choose another --out."
            )
            raise InputError(text.for_terminal(message), file=str(directory))
        try:
            yield
        finally:
            _release(descriptor, folder / LOCK)
    finally:
        for path in made:
            with suppress(OSError):
                path.rmdir()


def _acquire(path: Path) -> int | None:
    """The locked file's descriptor, or None if another run has it."""
    for _ in range(_TRIES):
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            descriptor, held = os.open(path, os.O_RDWR | os.O_CREAT, 0o666), False
            try:
                if not _lock(descriptor):
                    return None
                # A lock on a file that its last holder has deleted keeps nobody out.
                held = os.path.samestat(os.fstat(descriptor), path.stat())
            finally:
                if not held:
                    os.close(descriptor)
            if held:
                return descriptor
    return None


def _lock(descriptor: int) -> bool:
    """Both kinds of lock belong to the open file, so they also keep out another thread."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error comes from a file system without locks, which is no reason to refuse.
        return error.errno not in (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
    return True


def _release(descriptor: int, path: Path) -> None:
    # Windows deletes only a file that nobody has open. Elsewhere it must go while it is locked.
    windows = sys.platform == "win32"
    if windows:
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if not windows:
        os.close(descriptor)
