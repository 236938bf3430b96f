"""Two results, or their folders, side by side."""

from __future__ import annotations

import json
import os
from typing import Any

import pandas as pd

from dss_opf.api.stored import StoredResult, load
from dss_opf.errors import InputError
from dss_opf.report.comparability import Compared
from dss_opf.report.comparison_report import Comparison
from dss_opf.report.files import json_text
from dss_opf.report.key_figures import kind_of
from dss_opf.report.reportable import Reportable

__all__ = ["Comparison", "compare"]


def compare(
    a: Reportable | str | os.PathLike[str], b: Reportable | str | os.PathLike[str]
) -> Comparison:
    """Set two results side by side: their figures, and the options and setpoints that differ.

    `a` and `b` are results of any command, or folders that `load` opens. Every difference is `b`
    less `a`. Figures of other objectives, feeders or periods get no difference, and the comparison
    says why.
    """
    return Comparison._of(_compared("A", a), _compared("B", b))


def _compared(letter: str, given: Reportable | str | os.PathLike[str]) -> Compared:
    if not isinstance(given, Reportable | str | os.PathLike):
        raise InputError(f"`compare` takes results or their folders, not a {type(given).__name__}.")
    result: Any = given if isinstance(given, Reportable) else load(given)
    stored = result._folder if isinstance(result, StoredResult) else None
    folder, changes = (stored.name, stored.warnings) if stored else ("", [])
    # As it would be stored, so that a result is like its own folder.
    summary = json.loads(json_text(result.summary()))
    by_step = kind_of(summary) in ("series", "schedule")
    names = {name: name for name in ("setpoints", "steps", "capacity")}
    names["voltages"] = "service_voltages" if by_step else "voltages"
    tables = {name: _table(result, attribute) for name, attribute in names.items()}
    if (voltages := tables["voltages"]) is not None and not by_step:
        tables["voltages"] = voltages.assign(v_pu=voltages["opendss_v_pu"])
    held = {name: table for name, table in tables.items() if table is not None}
    return Compared(letter, folder, summary, held, changes)


def _table(result: Any, name: str) -> pd.DataFrame | None:
    try:
        return getattr(result, name, None)
    except InputError:
        # Its file is gone. The comparison says so, and has the rest.
        return None
