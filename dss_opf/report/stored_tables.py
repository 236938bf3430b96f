"""A result's tables from its files, with the types that they had."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dss_opf import text
from dss_opf.errors import InputError, listing
from dss_opf.report.csv_text import csv_bytes
from dss_opf.report.stored_files import RESTORE, StoredFiles, refusal, same_text
from dss_opf.tables.reader import read_table
from dss_opf.tables.table import Table, without_unit

_SETPOINTS = "element kw kvar position leg"
_VOLTAGES = "bus node v_pu angle_deg opendss_v_pu opendss_angle_deg"
_VIOLATIONS = "kind element bus value limit message"
_BINDING = "kind element bus nodes value limit shadow_price"
_OF_STEPS = {
    "steps.csv": "step hour passed price load_kw pv_available_kw objective losses_kw curtailed_kw "
    "source_kw source_kvar pv_kw storage_kw vmin_pu vmax_pu reason",
    "storage.csv": "step element kw kvar stored_kwh reserve_kwh rated_kwh",
    "positions.csv": "step element position before_position",
    "service_voltages.csv": "bus nodes element min_v_pu max_v_pu vmin vmax",
}
_HOSTING = {
    "capacity.csv": "bus nodes connection kw limit limit_element limit_bus already_broken loading",
    "export_limits.csv": "bus nodes connection kw",
    "controlled_setpoints.csv": f"at {_SETPOINTS}",
}
# For each kind of result, its CSV files and the columns that every release has given them.
COLUMNS = {
    "solve": {
        "setpoints.csv": _SETPOINTS,
        "voltages.csv": f"{_VOLTAGES} before_v_pu",
        "service_voltages.csv": "bus nodes element v_pu before_v_pu vmin vmax",
        "branches.csv": "element bus1 bus2 kw kvar losses_kw amps loading before_loading",
        "binding.csv": _BINDING,
        "prices.csv": "bus node to_node price_kw price_kvar",
    },
    "series": {
        "setpoints.csv": f"step {_SETPOINTS}",
        **_OF_STEPS,
        "binding.csv": f"step {_BINDING}",
    },
    "validate": {"violations.csv": _VIOLATIONS},
    "schedule": {"violations.csv": f"step {_VIOLATIONS}", **_OF_STEPS},
    "hosting": _HOSTING,
    "period": {**_HOSTING, "envelopes.csv": "step bus export_kw import_kw"},
    "inspect": {
        "voltages.csv": _VOLTAGES,
        "buses.csv": "bus nodes base_kv energised x y",
        "branches.csv": "element bus1 bus2 phases length_km normal_amps emergency_amps",
        "devices.csv": "element bus kw kvar kw_min kw_max kvar_min kvar_max kva",
        "legs.csv": "element leg bus node1 node2 connection nominal_kv kw kvar",
    },
}
# The type of a column follows from how its name ends. Any other holds numbers, or is not ours.
_TYPES = {
    "str": "bus[12]?|element|nodes|kind|connection|at|reason|message|limit",
    "bool": "passed|outside_limits|already_broken|energised",
    "int64": "steps?|node[12]?|leg|phases|position|operations|violations|overloads|month",
    "time": "time",
}
_NODES = re.compile(r"((0|[1-9]\d{0,2})(\.(?!$)|$))*")
_SCIENTIFIC = re.compile(r"[\d.,]+E[+-]\d+")
_TRUTH = {"true": True, "1": True, "false": False, "0": False}


def _type_of(file: str, column: str) -> str:
    if column == "limit" and file != "capacity.csv":
        return "float64"
    found = (dtype for dtype, ends in _TYPES.items() if re.fullmatch(f"(.*_)?({ends})", column))
    dtype = next(found, "float64")
    gaps = file == "capacity.csv" or (file.endswith("setpoints.csv") and column != "step")
    return "Int64" if dtype == "int64" and gaps else dtype


def as_written(file: str, content: bytes) -> pd.DataFrame:
    """The inverse of `csv_bytes`."""
    import pyarrow
    import pyarrow.csv

    def read(types: Mapping[str, str]) -> pd.DataFrame:
        return pyarrow.csv.read_csv(
            io.BytesIO(content),
            parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
            convert_options=pyarrow.csv.ConvertOptions(column_types=types, null_values=[""]),
        ).to_pandas()

    header = next(csv.reader([content[: content.find(b"\n")].decode("utf-8-sig")]), [])
    dtypes = {column: _type_of(file, column) for column in header if header.count(column) == 1}
    arrow = {"str": "string", "time": "string", "Int64": "int64"}
    types = {column: arrow.get(dtype, dtype) for column, dtype in dtypes.items()}
    try:
        frame = read(types)
    except pyarrow.ArrowInvalid:
        # A user, or a later release, has added a column whose name does not tell its type.
        frame = read({column: kind for column, kind in types.items() if kind == "string"})
    for column, dtype in dtypes.items():
        values = frame[column]
        with suppress(ValueError, TypeError):
            if dtype == "time":
                frame[column] = _times(values.tolist())
            elif dtype == "str":
                guarded = values.astype(dtype).str.contains("'", regex=False).any()
                frame[column] = (values.map(text.from_csv) if guarded else values).astype(dtype)
            elif dtype in ("float64", "Int64") and values.dtype != bool:
                frame[column] = values.astype(dtype)
    return frame


def _times(cells: Sequence[str]) -> Any:
    return pd.to_datetime(cells, format="ISO8601")


def examined(files: StoredFiles, file: str, columns: str) -> tuple[pd.DataFrame, bool]:
    """A table that the folder's record does not vouch for, and whether it has been changed."""
    content, needed = same_text(files.read(file)), columns.split()
    if files.is_as_written(file) is None:
        with suppress(ValueError, csv.Error):
            frame = as_written(file, content)
            if _looks_ours(file, frame, needed) and same_text(csv_bytes(frame)) == content:
                return frame, False
    try:
        return _edited(files.path / file, content, needed), True
    except InputError as error:
        # The reader's own advice is of an option that `load` does not have.
        advice = r"(Name the decimal mark with|Correct it, or) --decimal.*"
        message = re.sub(advice, RESTORE, str(error))
        message += " Without that file, the rest of the folder opens."
        raise InputError(message, file=error.file, line=error.line) from None


def _looks_ours(file: str, frame: pd.DataFrame, needed: list[str]) -> bool:
    def fits(column: str) -> bool:
        dtype, values = _type_of(file, column), frame[column]
        if dtype == "str" and column not in ("reason", "message"):
            return not values.str.contains(r"^ | $|[A-Z]|^\W+$").any()
        return dtype == "str" or (
            values.dtype.kind == "M" if dtype == "time" else values.dtype == dtype
        )

    named = {*needed} <= {*frame} and all(re.fullmatch("[a-z0-9_]+", column) for column in frame)
    return named and all(map(fits, frame)) and not _respelt(file, frame)


def _edited(path: Path, content: bytes, needed: list[str]) -> pd.DataFrame:
    """A table in any form that a spreadsheet may have given it."""
    table, file = read_table(path, expected=needed), path.name
    if absent := [column for column in needed if column not in table]:
        raise table.refusal(f"lacks the columns {listing(absent)}. {RESTORE}")
    names = [without_unit(column).replace(" ", "_") for column in table.columns]
    if len({*names}) == len(names):
        table = replace(table, cells=dict(zip(names, table.cells.values(), strict=True)))
    head, last = content.partition(b"\n")[0], content.rpartition(b"\n")[2]
    if len(table) and last and last.count(b",") < head.count(b",") == len(names) - 1:
        raise table.error(len(table) - 1, f"the file ends within this row. {RESTORE}")
    # Rows with no word or number in them only set others apart.
    rows = enumerate(zip(*table.cells.values(), strict=True))
    table = table.take(row for row, cells in rows if re.search(r"[^\W_]", "".join(cells)))
    frame = pd.DataFrame({c: _column(table, file, c, c in needed) for c in table.columns})
    if "nodes" in frame:
        frame["nodes"] = _node_lists(frame["nodes"], pairs=file != "buses.csv")
    for row, column in _respelt(file, frame):
        problem = f"'{table.cells[column][row]}' in '{column}' is how a spreadsheet respells"
        raise table.error(row, f"{problem} a name that looks like a number or date. {RESTORE}")
    return frame


def _column(table: Table, file: str, column: str, needed: bool) -> Any:
    dtype, cells = _type_of(file, column), table.text(column)
    words = not needed and any(cells) and not table.is_numeric(column)
    if dtype == "str" or (dtype == "float64" and words):
        return pd.Series(cells, dtype="str")
    if dtype == "time":
        try:
            return _times(cells)
        except ValueError:
            form = "2024-06-01 13:00:00"
            raise table.refusal(f"'{column}' has lost its form. Write it as in {form}.") from None
    if dtype == "bool":
        for row in (row for row, cell in enumerate(cells) if cell.lower() not in _TRUTH):
            raise table.error(row, f"'{column}' is '{cells[row][:60]}'. Write true or false.")
        return np.array([_TRUTH[cell.lower()] for cell in cells], bool)
    # The reader takes finite numbers only, and a range may have no end.
    endless = {row: float(cell) for row, cell in enumerate(cells) if cell in ("inf", "-inf")}
    finite = [cell if row not in endless else "" for row, cell in enumerate(cells)]
    table = replace(table, cells=table.cells | {column: finite})
    values = table.numbers(column, required=dtype == "int64")
    if dtype != "float64":
        for row in np.flatnonzero((values % 1 > 0) | (np.abs(values) > 2**31)).tolist():
            raise table.error(row, f"'{cells[row]}' in '{column}' is no count. {RESTORE}")
    else:
        values[list(endless)] = list(endless.values())
    return pd.Series(values).astype(dtype)


def _node_lists(cells: pd.Series, pairs: bool) -> pd.Series:
    """A spreadsheet takes the nodes 1.0 for the number 1, and may give 1.2 a decimal comma."""
    cells = cells.str.replace(r"^(\d+),(\d+)$", r"\1.\2", regex=True)
    return cells.str.replace(r"^(\d+)$", r"\1.0", regex=True) if pairs else cells


def _respelt(file: str, frame: pd.DataFrame) -> list[tuple[int, str]]:
    """The rows and columns of names that dss-opf cannot have written."""
    found = []
    for column in (column for column in frame if _type_of(file, column) == "str"):
        for row, cell in frame[column].reset_index(drop=True).drop_duplicates().items():
            lone = file != "buses.csv" and cell.isdigit()
            if (
                (lone or not _NODES.fullmatch(cell))
                if column == "nodes"
                else _SCIENTIFIC.match(cell)
            ):
                found.append((row, column))
    return found


def from_parts(files: StoredFiles, names: Sequence[str], steps: int) -> pd.DataFrame:
    """A series' large table, from the Parquet files that hold its steps."""
    parts = []
    for name in names:
        content = files.unchanged(name)
        try:
            parts.append(pd.read_parquet(io.BytesIO(content)))
        except (ValueError, OSError):
            raise refusal(files.path / name, f"is no readable Parquet file. {RESTORE}") from None
    table = pd.concat(parts, ignore_index=True)
    counts = table["step"].value_counts() if "step" in table else pd.Series()
    if len(counts) != steps or counts.nunique() != 1:
        folder = files.path / Path(names[0]).parent
        raise refusal(folder, f"does not hold each of the {steps:,} steps once. {RESTORE}")
    return table
