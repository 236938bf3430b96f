"""OpenDSS contexts of our own, which leave the caller's engine as it was."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import opendssdirect

# These flags belong to the process, not to a context.
_FLAGS = (
    (opendssdirect.Basic.AllowChangeDir, False),
    (opendssdirect.Basic.AllowEditor, False),
    (opendssdirect.Basic.AllowDOScmd, False),
    (opendssdirect.Basic.AllowForms, False),
    (opendssdirect.Basic.CompatFlags, 0),
    (opendssdirect.Error.EarlyAbort, True),
)
# These options outlive `Clear`, and most can be set only while there is a circuit.
_RESET = (
    "Set DefaultBaseFrequency=60 EarthModel=Deri NumAllocIterations=2\n"
    "Set SeasonRating=no SeasonSignal=none\n"
    "Clear"
)
_lock = threading.Lock()
_users = 0
_callers_flags: list[Any] = []
# The engine never frees a context, so each is used again.
_idle: list[Any] = []


@contextmanager
def safe_flags() -> Iterator[None]:
    """Set the engine's process-wide flags our way, and put the caller's back afterwards."""
    global _users
    with _lock:
        if not _users:
            _callers_flags[:] = [flag() for flag, _ in _FLAGS]
            for (flag, ours), theirs in zip(_FLAGS, _callers_flags, strict=True):
                if ours != theirs:
                    flag(ours)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                for (flag, ours), theirs in zip(_FLAGS, _callers_flags, strict=True):
                    if ours != theirs:
                        flag(theirs)


@contextmanager
def empty_context() -> Iterator[Any]:
    """An OpenDSSDirect context with no circuit and default options."""
    with safe_flags(), _lock:
        dss = _idle.pop() if _idle else opendssdirect.NewContext()
    try:
        yield dss
    finally:
        with safe_flags():
            dss.Error.Number()  # Reading it clears an error that nobody collected.
            if not dss.Basic.NumCircuits():
                dss.Command("New Circuit.reset")
            dss.Commands(_RESET)
        _idle.append(dss)
