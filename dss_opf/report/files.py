"""The files that a result writes."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dss_opf.errors import InputError
from dss_opf.report.folder import OutputFolder

COMMON_FILES = ("summary.json", "report.html")

Content: TypeAlias = pd.DataFrame | Mapping[str, Any] | str | bytes


def write_files(
    directory: str | Path | OutputFolder,
    files: Mapping[str, Content],
    keep: Iterable[str] = (),
    inputs: Iterable[Path] = (),
) -> Path:
    """Replace an earlier run's files, but for `keep`, by these: all of them or none.

    A table is written as its name's ending says, and a mapping as JSON. None of `inputs`, the
    files that the run has read, is removed or replaced.
    """
    folder = directory if isinstance(directory, OutputFolder) else OutputFolder(directory)
    with folder.replacing([*keep, *held_inputs(folder, inputs, files)]):
        for name, content in files.items():
            if isinstance(content, pd.DataFrame):
                (folder.write_csv if name.endswith(".csv") else folder.write_parquet)(name, content)
            elif isinstance(content, bytes):
                folder.write_bytes(name, content)
            else:
                folder.write_text(name, content if isinstance(content, str) else json_text(content))
    return folder.path


def held_inputs(
    folder: OutputFolder, inputs: Iterable[Path], written: Container[str] = ()
) -> list[str]:
    """The names of the `inputs` that stand in the folder. None may be among those `written`."""
    names = []
    for path in inputs:
        real = Path(os.path.realpath(path))
        # Results stand in the folder itself, or one level down.
        for name in (real.name, f"{real.parent.name}/{real.name}"):
            with suppress(OSError):
                if os.path.samefile(folder.path / name, path):
                    names.append(name)
    for name in (name for name in names if name in written):
        raise InputError(
            f"{folder.path / name} is an input of this run, so it is not replaced. "
            "Choose another --out.",
            file=str(folder.path / name),
        )
    return names


def json_text(summary: Mapping[str, Any]) -> str:
    """Strict JSON in ASCII, in which a number that is not finite is null."""
    return json.dumps(_plain(summary), indent=2, allow_nan=False, default=str) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
