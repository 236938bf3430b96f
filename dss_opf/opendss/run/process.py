"""Run OpenDSS in a child process, so that a crash of the engine is an error and not the end.

The objects that hold a circuit (`Replay`, `Playback`, ...) are made in the child, and the caller
gets a proxy for each. Arguments and results are pickled. `child` is the other end.
"""

from __future__ import annotations

import atexit
import itertools
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from dss_opf import size_limits, text
from dss_opf.errors import InputError
from dss_opf.opendss.run import child

Held = TypeVar("Held")
Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")

# A new interpreter that never imports the caller's script, which so needs no `__main__` guard.
_START = (
    "import sys; sys.path[:] = sys.argv[2:]; from dss_opf.opendss.run.child import serve; serve()"
)


class _Ended(Exception):
    """The child is gone. The arguments are its exit code and the last line that it was given."""


class _Process:
    """One child, which has at most one request in hand."""

    def __init__(self) -> None:
        try:
            self._folder = Path(tempfile.mkdtemp(prefix="dss-opf-"))
            errors = (self._folder / "errors").open("wb")
        except OSError as error:
            raise child.no_scratch(error) from None
        paths = [os.path.abspath(path) for path in sys.path if isinstance(path, str)]
        try:
            with errors:
                self._popen = subprocess.Popen(
                    [sys.executable, "-c", _START, str(os.getpid()), *paths],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=errors,
                    cwd=self._folder,
                    env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
                    # Ctrl-C is the caller's to handle.
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
                )
        except OSError as error:
            shutil.rmtree(self._folder, ignore_errors=True)
            raise _cannot_start(str(error)) from None
        self.owner: tuple[int, Path] | None = None
        self.handles: set[int] = set()  # of the objects that it holds
        self.opened = 0  # how many it has ever held
        self._lock = threading.Lock()
        self._parent_id = os.getpid()
        self._released: list[int] = []
        self._ended: _Ended | None = None
        self._awaited: list[Any] | None = None

    @property
    def alive(self) -> bool:
        return self._ended is None and self._popen.poll() is None

    def send(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        """Have the child call a function. What is returned waits for the result."""
        with self._lock:
            return partial(self._result, self._post(function, *arguments))

    def release(self, handle: int) -> None:
        """Have the child close an object. The garbage collector may call this at any moment."""
        self.handles.discard(handle)
        self._released.append(handle)
        if self._lock.acquire(blocking=False):
            try:
                self._post(bool)
            finally:
                self._lock.release()

    def _post(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        reply: list[Any] = []
        if os.getpid() != self._parent_id:
            return reply
        self._collect()
        if self._ended is None:
            request = self._request(function, arguments)
            self._awaited = reply
            with self._talking():
                child.write_message(self._popen.stdin, request)
        return reply

    def _request(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
        """A call for `child.answer`, with the handles released since the last one."""
        released, self._released = self._released, []
        return pickle.dumps((released, function, arguments), pickle.HIGHEST_PROTOCOL)

    def _collect(self) -> None:
        reply, self._awaited = self._awaited, None
        if reply is not None and self._ended is None:
            with self._talking():
                reply += pickle.loads(child.read_message(self._popen.stdout))

    def _result(self, reply: list[Any]) -> Any:
        with self._lock:
            if reply is self._awaited:
                self._collect()
        if not reply:
            raise self._ended or _Ended(None, "")
        return _outcome(*reply)

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                self._popen.wait(timeout=5)
            started = (self._folder / child.PLACE_FILE).exists()
            said = (self._folder / (child.PLACE_FILE if started else "errors")).read_bytes()
            last = said.decode(errors="replace").strip().split("\n")[0 if started else -1]
            self.end(_Ended(self._popen.returncode, last))
            if not started:
                raise _cannot_start(last) from None
        except BaseException:
            # Ctrl-C leaves half a message in the pipe.
            self.end()
            raise

    def end(self, reason: _Ended | None = None) -> None:
        """Stop the child, whatever it is doing."""
        self._ended = self._ended or reason or _Ended(None, "")
        self._popen.kill()
        self._popen.wait()
        for pipe in filter(None, (self._popen.stdin, self._popen.stdout)):
            with suppress(OSError):
                pipe.close()
        shutil.rmtree(self._folder, ignore_errors=True)


class _ThisProcess(_Process):
    """Stands for a child, in a process that runs the engine itself."""

    def __init__(self, folder: str) -> None:
        from dss_opf.opendss.contexts import safe_flags

        child.isolate(folder)
        self._flags = ExitStack()  # open for as long as the process lives
        self._flags.enter_context(safe_flags())
        self._released: list[int] = []

    def send(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        # Pickled all the same, so that neither side can change what the other holds.
        reply = child.answer(self._request(function, arguments))
        return partial(_outcome, *pickle.loads(reply))

    def release(self, handle: int) -> None:
        self._released.append(handle)

    def end(self, reason: _Ended | None = None) -> None:
        """There is no child to stop."""


def _outcome(failed: bool, value: Any) -> Any:
    if failed:
        raise value
    return value


def _cannot_start(reason: str) -> InputError:
    return InputError(
        text.for_terminal(
            f"Cannot start OpenDSS in a child process of {sys.executable} ({reason}). "
            "Check that this Python can import dss_opf and opendssdirect."
        )
    )


_lock = threading.Lock()
_processes: list[_Process] = []
# A forked copy of this process must neither use nor wait for the children of the original.
_inherited: list[_Process] = []
_handles = itertools.count()
_this_process: _ThisProcess | None = None  # set by `host_engine`


def host_engine(folder: str) -> None:
    """Run the engine in this process from now on, working in a scratch folder.

    This is for a worker that we started, with one thread: its crash does not end the caller, and
    with every core busy a child of its own makes a series an eighth slower.
    """
    global _this_process
    _this_process = _this_process or _ThisProcess(folder)


def _lease(script: Path, handle: int, *, fresh: bool = False) -> _Process:
    """A child for one more circuit. Only circuits of one script and thread share a crash."""
    if _this_process:
        return _this_process
    owner = threading.get_ident(), script
    with _lock:
        for process in [each for each in _processes if not (each.handles or each.alive)]:
            process.end()
            _processes.remove(process)
        usable = [p for p in _processes if p.alive and (p.owner == owner or not p.handles)]
        if fresh or not usable:
            _processes.append(process := _Process())
        else:
            process = max(usable, key=lambda each: len(each.handles))
        process.owner = owner
        process.handles.add(handle)
        process.opened += 1
        return process


def start() -> None:
    """Start a child now, so that it loads its libraries while this process loads its own."""
    with _lock, suppress(InputError):
        if not _processes:
            _processes.append(_Process())


@atexit.register
def stop() -> None:
    """End every child. A later circuit starts another."""
    while _processes:
        _processes.pop().end()


def _forget() -> None:
    global _lock
    _inherited.extend(_processes)
    _processes.clear()
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


class _Proxy:
    """Stands for an object in the child: its public methods and attributes are this one's."""

    def __init__(self, kind: type, script: Path, opener: Callable[[], Any]) -> None:
        self._kind, self._script, self._opener = kind, script, opener
        self._handle = next(_handles)
        self._process = _lease(script, self._handle)
        self._opening: Callable[[], Any] | None = None

    def _open(self, *, by_line: bool) -> Callable[[], Any]:
        return self._process.send(child.hold, self._handle, self._opener, by_line)

    def _wait_until_open(self) -> None:
        opening, self._opening = self._opening, None
        try:
            if opening:
                opening()
        except _Ended as ended:
            if len(self._process.handles) > 1 or ended.args[0] in (None, *child.LIMITS):
                raise
            # Once more, a line at a time, which finds the line or clears the script: in a child
            # that has held others, one of those may have done the damage.
            first = self._process
            first.release(self._handle)
            self._process = _lease(self._script, self._handle, fresh=True)
            self._open(by_line=True)()
            if first.opened == 1:
                self._process.end()
                raise

    def _send(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        with self._explained():
            self._wait_until_open()
        result = self._process.send(child.use, self._handle, function, *arguments)
        return self._explained()(result)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except _Ended as ended:
            raise _crash(self._script, *ended.args) from None
        except child.EngineError as error:
            message = text.for_terminal(f"{self._script}: {error}")
            raise InputError(message, file=str(self._script)) from None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if callable(method := getattr(self._kind, name, None)):
            return lambda *arguments, **named: self._send(partial(method, **named), *arguments)()
        return self._send(getattr, name)()


def _crash(script: Path, code: int | None, place: str) -> InputError:
    file, _, line = place.rpartition("\t")
    where = f" at {'' if file == str(script) else f'{file}, '}line {line}" * bool(file)
    if code is None:
        what = "OpenDSS was interrupted, and this circuit is gone. Load it again."
    elif code == child.TOO_SLOW:
        what = f"OpenDSS does not finish{where}. Look for a wrong count or a loop there."
    elif code == child.TOO_LARGE:
        most_gb = size_limits.MAX_ENGINE_BYTES / 1e9
        what = f"OpenDSS needs over {most_gb:g} GB{where}, the limit. Look for a wrong count there."
    else:
        what = (
            f"OpenDSS crashed{where or ' on this circuit'}. Look there, and in what comes before, "
            "for a count or terminal of 0, data before its size, or a name that does not exist."
        )
    return InputError(
        text.for_terminal(f"{script}: {what}"),
        file=file or str(script),
        line=int(line or 0) or None,
    )


@contextmanager
def remote(
    kind: type[Held],
    script: Path,
    opener: Callable[Arguments, AbstractContextManager[Held]],
    *arguments: Arguments.args,
    **named: Arguments.kwargs,
) -> Iterator[Held]:
    """A proxy for what `opener` opens in the child, which works at it until its first use.

    `script` is the file to blame for a crash.
    """
    proxy = _Proxy(kind, script, partial(opener, *arguments, **named))
    try:
        proxy._opening = proxy._open(by_line=False)
        yield cast(Held, proxy)
    except KeyboardInterrupt:
        proxy._process.end()
        raise
    finally:
        # Nobody waits for the circuit to be cleared.
        proxy._process.release(proxy._handle)


def later(
    proxy: Held,
    function: Callable[Concatenate[Held, Arguments], Value],
    *arguments: Arguments.args,
    **named: Arguments.kwargs,
) -> Callable[[], Value]:
    """Start `function` on the object behind a proxy. What is returned waits for its result."""
    return cast(_Proxy, proxy)._send(partial(function, **named), *arguments)


def call(
    proxy: Held,
    function: Callable[Concatenate[Held, Arguments], Value],
    *arguments: Arguments.args,
    **named: Arguments.kwargs,
) -> Value:
    """The result of `function`, run in the child on the object behind a proxy."""
    return later(proxy, function, *arguments, **named)()
