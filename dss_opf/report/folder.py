"""A folder of results: each file appears whole or not at all, and only ours are replaced."""

from __future__ import annotations

import errno
import hashlib
import io
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from dss_opf import text
from dss_opf.errors import InputError
from dss_opf.report.csv_text import csv_bytes
from dss_opf.report.swap import UNFINISHED, discard, require_free, scratch_file, swap

# One JSON object a line, for each content that we have put under each name. A line is added
# before its file appears, so whenever we are killed, every file of ours is known as ours.
MANIFEST = ".dss-opf-files.jsonl"
_FORMAT = 1
_NAME = re.compile(r"(\w[\w.=-]*/)?\w[\w.=-]*")


class OutputFolder:
    """Writes files named like `summary.json` or `voltages/000001.parquet`.

    A file is ours if we wrote it and nobody has changed it since.
    Its writer holds `lock.claimed`.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._digests: dict[str, set[str]] = defaultdict(set)
        self._staged: dict[str, tuple[Path, str]] | None = None
        with suppress(OSError, ValueError):
            for line in (self.path / MANIFEST).read_bytes().splitlines():
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    if entry["format"] == _FORMAT and _NAME.fullmatch(entry["file"]):
                        self._digests[entry["file"]].add(entry["sha256"])

    def check(self, names: Iterable[str] = ()) -> None:
        """Refuse now, before the work, what writing these files or sub-folders would refuse."""
        with explained(self.path):
            for name in names:
                inside = name.rstrip("/")
                if (self.path / inside).is_dir() and (name.endswith("/") or "." not in name):
                    for entry in sorted(os.listdir(self.path / inside)):
                        if not entry.startswith("."):
                            self._refuse_if_not_ours(f"{inside}/{entry}")
                else:
                    self._refuse_if_not_ours(inside)
                    if (self.path / inside).exists():
                        require_free(self.path / inside)
            existing = self.path.absolute()
            while not os.path.lexists(existing) and existing != existing.parent:
                existing = existing.parent
            # Only a trial tells, on a network share or on Windows.
            trial = scratch_file(existing)
            try:
                trial.write_bytes(b"trial")
            finally:
                discard(trial)

    def owns(self, name: str) -> bool:
        """Whether this file exists just as we wrote it."""
        path = self.path / name
        if name not in self._digests or path.is_symlink() or not path.is_file():
            return False
        with explained(self.path), path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() in self._digests[name]

    def recorded(self) -> dict[str, set[str]]:
        """The SHA-256 hashes of what we wrote, by name, whatever has become of the files since."""
        return dict(self._digests)

    def files(self, subfolder: str = "") -> list[str]:
        """The names of our files, in order: all of them, or those in one sub-folder."""
        prefix = subfolder.rstrip("/") + "/" if subfolder else ""
        return sorted(name for name in self._digests if name.startswith(prefix) and self.owns(name))

    def write_bytes(
        self, name: str, content: bytes | Iterable[bytes], *, durable: bool = False
    ) -> Path:
        """Write a file, whole or in pieces. A `durable` one is on the disk itself on return."""
        if not _NAME.fullmatch(name):
            raise ValueError(f"{name!r} is not a name for a result file")
        with explained(self.path):
            self._refuse_if_not_ours(name)
            self.path.mkdir(parents=True, exist_ok=True)
            unfinished = scratch_file(self.path)
            try:
                staged = {name: (unfinished, _write(unfinished, "xb", content, durable))}
                if self._staged is None:
                    self._publish(staged, [], durable)
                else:
                    self._staged.update(staged)
            except BaseException:
                discard(unfinished)
                raise
        return self.path / name

    def write_text(self, name: str, content: str, encoding: str = "utf-8") -> Path:
        return self.write_bytes(name, text.encode(content, encoding))

    def write_csv(self, name: str, frame: pd.DataFrame) -> Path:
        return self.write_bytes(name, csv_bytes(frame))

    def write_parquet(self, name: str, frame: pd.DataFrame) -> Path:
        """Write a table or a part of one, durably, since a long run resumes from its parts."""
        output = io.BytesIO()
        frame.to_parquet(output, index=any(frame.index.names))
        return self.write_bytes(name, output.getvalue(), durable=True)

    @contextmanager
    def replacing(self, keep: Iterable[str] = ()) -> Iterator[OutputFolder]:
        """Replace an earlier run's files, but for `keep`, by those written in this block.

        Nothing changes unless the block ends well, so a full disk or a file that another program
        holds leaves the old results whole.
        """
        staged: dict[str, tuple[Path, str]] = {}
        self._staged = staged
        try:
            yield self
            self._replace_all(staged, keep)
        finally:
            self._staged = None
            for unfinished, _ in staged.values():
                discard(unfinished)

    def remove_stale(self, keep: Iterable[str] = ()) -> None:
        """Delete our files, but for these files and sub-folders, and what a kill left behind."""
        self._replace_all({}, keep)

    def _replace_all(self, staged: dict[str, tuple[Path, str]], keep: Iterable[str]) -> None:
        kept = {name.rstrip("/") for name in (*keep, *staged)}
        stale = [name for name in self._digests if not kept & {name, name.partition("/")[0]}]
        with explained(self.path):
            self._publish(staged, [name for name in stale if self.owns(name)], durable=False)
        for name in stale:
            del self._digests[name]
        # The results stand. A manifest that lists too much, or a scratch file, does them no harm.
        with suppress(OSError):
            if (self.path / MANIFEST).exists():
                lines = [_entry(n, d) for n, digests in self._digests.items() for d in digests]
                unfinished = scratch_file(self.path)
                _write(
                    unfinished, "xb", b"".join(lines), durable=any("/" in n for n in self._digests)
                )
                os.replace(unfinished, self.path / MANIFEST)
        for unfinished in self.path.glob(f"{UNFINISHED}*"):
            discard(unfinished)

    def _publish(
        self, staged: dict[str, tuple[Path, str]], stale: list[str], durable: bool
    ) -> None:
        manifest = self.path / MANIFEST
        size = manifest.stat().st_size if manifest.exists() else 0
        if staged:
            lines = b"".join(_entry(name, digest) for name, (_, digest) in staged.items())
            _write(manifest, "ab", lines, durable)
        try:
            swap(self.path, {name: path for name, (path, _) in staged.items()}, stale)
        except OSError:
            # Only a file that could not be put back still needs its new line.
            with suppress(OSError):
                if all(self.owns(name) or not (self.path / name).exists() for name in staged):
                    os.truncate(manifest, size) if size else manifest.unlink()
            raise
        self._digests.update({name: {digest} for name, (_, digest) in staged.items()})

    def _refuse_if_not_ours(self, name: str) -> None:
        path = self.path / name
        if os.path.lexists(path) and not self.owns(name):
            known = name in self._digests
            why = "has been changed since dss-opf wrote it" if known else "is not from dss-opf"
            raise InputError(
                text.for_terminal(
                    f"{path} {why}, so it is not replaced. Move it, or choose another --out."
                ),
                file=str(path),
            )


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Turn a failure to write in this folder into a message with its remedy."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            problem = "the disk is full. Free some space"
        elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY):
            paths = (Path(str(path)) for path in (error.filename, error.filename2) if path)
            held = next((p.name for p in paths if p.is_file() and p.name[0] != "."), None)
            problem = (
                f"{held} is read-only, or open in another program. Close that"
                if held
                else "it is read-only, or a file in it is open in another program. Close that"
            )
        elif error.errno in (errno.ENOTDIR, errno.EEXIST):
            problem = "a file is in the way of the folder. Move it"
        else:
            problem = f"{error.strerror}. Mend that"
        raise InputError(
            text.for_terminal(f"Cannot write to {folder}: {problem}, or choose another --out."),
            file=str(folder),
        ) from None


def _entry(name: str, digest: str) -> bytes:
    # The line break comes first, to end a line that a kill cut short.
    return b"\n" + json.dumps({"format": _FORMAT, "file": name, "sha256": digest}).encode()


def _write(path: Path, mode: str, content: bytes | Iterable[bytes], durable: bool) -> str:
    """Write to a file, and return the hash of what was written."""
    digest = hashlib.sha256()
    with path.open(mode) as file:
        for piece in [content] if isinstance(content, bytes) else content:
            file.write(piece)
            digest.update(piece)
        if durable:
            file.flush()
            os.fsync(file.fileno())
    return digest.hexdigest()
