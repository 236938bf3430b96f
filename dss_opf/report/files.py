"""The files that a result writes."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dss_opf.report.folder import OutputFolder

COMMON_FILES = ("summary.json", "report.html")
SOLVE_TABLES = ("setpoints", "voltages", "service_voltages", "branches", "binding", "prices")
FEEDER_TABLES = ("buses", "branches", "devices", "legs")
SOLVE_FILES = (*COMMON_FILES, "setpoints.dss", *(f"{name}.csv" for name in SOLVE_TABLES))
INSPECTION_FILES = (*COMMON_FILES, "voltages.csv", *(f"{name}.csv" for name in FEEDER_TABLES))
VALIDATION_FILES = (*COMMON_FILES, "violations.csv")

Content = pd.DataFrame | Mapping[str, Any] | str | bytes


def write_files(
    directory: str | Path | OutputFolder, files: Mapping[str, Content], keep: Iterable[str] = ()
) -> Path:
    """Replace an earlier run's files, but for `keep`, by these: all of them or none.

    A table is written as its name's ending says, and a mapping as JSON.
    """
    folder = directory if isinstance(directory, OutputFolder) else OutputFolder(directory)
    with folder.replacing(keep):
        for name, content in files.items():
            if isinstance(content, pd.DataFrame):
                (folder.write_csv if name.endswith(".csv") else folder.write_parquet)(name, content)
            elif isinstance(content, bytes):
                folder.write_bytes(name, content)
            else:
                folder.write_text(name, content if isinstance(content, str) else json_text(content))
    return folder.path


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
