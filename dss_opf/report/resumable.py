"""A folder that keeps a long run's finished parts, so that the same command can resume it."""

from __future__ import annotations

import io
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError, listing
from dss_opf.problem.study import Study
from dss_opf.report.files import json_text
from dss_opf.report.folder import OutputFolder

RUN = "parts/run.json"


class ResumableFolder:
    """Keeps parts in a folder, or else in a temporary one that goes when this does.

    `identity` is all that the parts depend on, with their `parts_format` and our `version`.
    """

    def __init__(
        self, directory: str | os.PathLike[str] | None, identity: dict[str, object]
    ) -> None:
        if directory is None:
            directory = tempfile.mkdtemp(prefix="dss-opf-")
            weakref.finalize(self, _remove, directory, os.getpid())
        self.folder, self._identity = OutputFolder(Path(directory).absolute()), identity

    def _resumes(self, defaults: Study, formats: range) -> bool:
        """Whether the folder's parts are this run's. Another run's unfinished ones are refused.

        What an earlier release left unfinished in one of these `formats` is resumed; what it
        finished is worked out anew. A run that names no format has the first.
        """
        folder = self.folder
        if not folder.owns(RUN):
            return False
        earlier = {"parts_format": formats.start, **json.loads((folder.path / RUN).read_bytes())}
        # An option that the earlier release did not have stood at its default.
        stood = {k: json.dumps(v) for k, v in defaults.model_dump(mode="json").items()}
        changed = [k for k, v in self._identity.items() if earlier.get(k, stood.get(k)) != v]
        # A series is the one command that does not name itself.
        if earlier.get("command") != self._identity.get("command"):
            changed = ["command"]
        if folder.owns("summary.json"):
            return not changed
        if earlier["parts_format"] in formats:
            changed = [key for key in changed if key not in ("parts_format", "version")]
        if changed and len(folder.files("parts")) > 1:
            raise InputError(
                f"{folder.path} holds an unfinished run, and these have changed since: "
                f"{listing(changed)}. Put them back to resume it, add --restart to discard it, "
                "or choose another --out.",
                file=str(folder.path),
            )
        return not changed

    def _begin(self, parts: list[str], others: Iterable[str]) -> None:
        """Clear the folder of our files, but for these of finished `parts`, and some `others`."""
        self.folder.remove_stale([*others, *parts, *[RUN] * bool(parts)])
        if not parts:
            self.folder.write_bytes(RUN, json_text(self._identity).encode(), durable=True)

    def _read(self, name: str) -> bytes:
        # Another run may have taken the folder since this one finished.
        if not self.folder.owns(name):
            command = self._identity.get("command", "the series")
            raise InputError(
                f"{self.folder.path / name} has been changed or removed. Run {command} again.",
                file=str(self.folder.path / name),
            )
        return (self.folder.path / name).read_bytes()

    def is_in(self, directory: Path) -> bool:
        """Whether the parts are kept in this directory."""
        own = self.folder.path
        return directory.exists() and own.exists() and os.path.samefile(directory, own)


def _remove(directory: str, owner_id: int) -> None:
    # A forked process has a copy of the object, but the folder is still its parent's.
    if os.getpid() == owner_id:
        shutil.rmtree(directory, ignore_errors=True)


def pack(arrays: Mapping[str, ndarray], facts: Any, script: str = "") -> bytes:
    """A part's content as an `.npz` file. `facts` are JSON."""
    # One entry in the archive for each array would cost more than the steps themselves.
    layout = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
    packed = io.BytesIO()
    np.savez(
        packed,
        facts=np.frombuffer(json.dumps(facts).encode(), np.uint8),
        script=np.frombuffer(script.encode(errors="surrogatepass"), np.uint8),
        layout=np.frombuffer(json.dumps(layout).encode(), np.uint8),
        values=np.frombuffer(b"".join(a.tobytes() for a in arrays.values()), np.uint8),
    )
    return packed.getvalue()


def unpack(content: bytes) -> tuple[dict[str, ndarray], Any, str]:
    """The inverse of `pack`."""
    with np.load(io.BytesIO(content)) as packed:
        facts, script, layout, values = (
            packed[key].tobytes() for key in ("facts", "script", "layout", "values")
        )
    arrays, offset = {}, 0
    for name, dtype, shape in json.loads(layout):
        flat = np.frombuffer(values, dtype, int(np.prod(shape)), offset)
        arrays[name], offset = flat.reshape(shape).copy(), offset + flat.nbytes
    return arrays, json.loads(facts), script.decode(errors="surrogatepass")
