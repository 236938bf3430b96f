"""The child process in which OpenDSS runs. `process` is the other end.

Nothing large is imported at the top, so that the command line can start a child at once.
"""

from __future__ import annotations

import os
import pickle
import shutil
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from typing import IO, Any

from dss_opf import size_limits
from dss_opf.errors import InputError

# Holds the file and line that the engine is at, for the parent to read after a crash.
PLACE_FILE = "place"
# Exit codes of a child that stopped itself.
LIMITS = TOO_SLOW, TOO_LARGE = 71, 72
# Short beside the seconds that a command is allowed, and too seldom to slow the engine.
_WATCH_INTERVAL_S = 0.1


class EngineError(Exception):
    """OpenDSS refused something, at no line of the user's."""


@dataclass
class _Progress:
    place: IO[bytes] | None = None  # None outside a child
    # The processor time, which a busy or sleeping machine does not use up.
    deadline_s: float = float("inf")
    by_line: bool = False


_progress = _Progress()
_held: dict[int, tuple[Any, ExitStack]] = {}


def working_on(file: str = "", line: int = 0, seconds: float = float("inf")) -> None:
    """Say where in a script the engine is, if anywhere, and how long it may take over that."""
    if _progress.place:
        _progress.deadline_s = time.process_time() + seconds
        _progress.place.seek(0)
        _progress.place.write(os.fsencode(f"{file}\t{line}\n"))


def by_line() -> bool:
    """Whether a script is to be sent a line at a time, to find the one that crashes."""
    return _progress.by_line


def no_scratch(error: OSError) -> InputError:
    """The error for a temporary folder that takes no files."""
    return InputError(
        f"Cannot write to the temporary folder ({error.strerror}). "
        "Free some space, or point TMPDIR or TEMP at another folder."
    )


def hold(handle: int, opener: Callable[[], AbstractContextManager[Any]], one_by_one: bool) -> None:
    """Open an object, and keep it until it is released."""
    stack, _progress.by_line = ExitStack(), one_by_one
    try:
        _held[handle] = stack.enter_context(opener()), stack
    finally:
        _progress.by_line = False


def use(handle: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on a held object."""
    return function(_held[handle][0], *arguments)


def write_message(pipe: Any, message: bytes) -> None:
    """Send some bytes, after their length."""
    pipe.write(len(message).to_bytes(8))
    pipe.write(message)
    pipe.flush()


def read_message(pipe: Any) -> bytes:
    """The inverse of `write_message`."""
    size = int.from_bytes(pipe.read(8))
    message = pipe.read(size)
    if not size or len(message) < size:
        raise EOFError
    return message


def isolate(folder: str) -> None:
    """Keep what the engine prints, reads and writes from the terminal and the user's folders."""
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    os.chdir(folder)
    tempfile.tempdir = folder
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def serve() -> None:
    """Answer the parent's requests until it ends."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    isolate(folder := os.getcwd())
    threading.Thread(target=_watch, args=(int(sys.argv[1]), folder), daemon=True).start()
    # OpenDSSDirect would spend a third of a second on pandas, for tables that we do not use.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    import opendssdirect  # noqa: F401

    del sys.modules["pandas"]
    import dss_opf.opendss.run.replay  # noqa: F401  (loaded while the parent is still starting)
    from dss_opf.opendss.contexts import safe_flags

    with open(PLACE_FILE, "wb", 0) as _progress.place, safe_flags(), suppress(EOFError, OSError):
        while True:
            write_message(replies, answer(read_message(requests)))
    _leave(folder)


def answer(request: bytes) -> bytes:
    """Carry out a pickled request. The reply is whether it failed, and the result or the error."""
    from opendssdirect import DSSException

    try:
        released, function, arguments = pickle.loads(request)
        for handle in _held.keys() & released:
            _held.pop(handle)[1].close()
        return pickle.dumps((False, function(*arguments)), pickle.HIGHEST_PROTOCOL)
    except DSSException as error:
        words = error.args[1].partition("[file: ")[0].split()
        return pickle.dumps((True, EngineError(f"OpenDSS says: {' '.join(words)}")))
    except Exception as error:
        if not isinstance(error, InputError):
            error.add_note(f"In the process of OpenDSS:\n{traceback.format_exc()}")
        return pickle.dumps((True, error))
    finally:
        if _progress.deadline_s < float("inf"):
            working_on()


def _watch(parent_id: int, folder: str) -> None:
    """End this process if the parent is gone or a limit is passed, even inside the engine."""
    import psutil

    with suppress(psutil.Error):
        parent, own = psutil.Process(parent_id), psutil.Process()
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            if time.process_time() > _progress.deadline_s:
                os._exit(TOO_SLOW)
            if own.memory_info().rss > size_limits.MAX_ENGINE_BYTES:
                os._exit(TOO_LARGE)
            time.sleep(_WATCH_INTERVAL_S)
    _leave(folder)


def _leave(folder: str) -> None:
    os.chdir(os.path.dirname(folder))
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)
