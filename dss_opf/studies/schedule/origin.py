"""What the folder of a series says of the schedule in it."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from dss_opf import text
from dss_opf.errors import InputError, listing
from dss_opf.notes import Caveat
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.validation_options import PLANNING_OPTIONS

PERIOD = ("steps", "step", "mode", "hour")
# These say how files are read, or have another default in a validation.
_NOT_JUDGED_BY = ("format", "min_load_share", "decimal", "dates")


def series_options(schedule: Path) -> dict[str, Any]:
    """The options of the series that wrote a file, if its `summary.json` is beside it."""
    summary = schedule.with_name("summary.json")
    if schedule.stem == "setpoints" and summary.is_file():
        with suppress(InputError, ValueError, KeyError, TypeError):
            content = json.loads(text.read_bytes(summary))
            # A validation that is written to the same folder passes them on.
            key = {"series": "options", "validate": "series_options"}[content["command"]]
            return dict(content[key])
    return {}


def other_options(made_with: dict[str, Any], study: SeriesStudy) -> list[str]:
    """A caveat if a schedule is judged by other options than it was made with."""

    def shown(name: str, value: Any) -> Any:
        # The same table may be named from another folder.
        is_path = name in ("prices", "profiles") and isinstance(value, str)
        return value.replace("\\", "/").rpartition("/")[2] if is_path else value

    own = study.model_dump(mode="json")
    changed = [
        name if isinstance(value, dict) else f"{name} = {'none' if value is None else value}"
        for name in own
        if name in made_with and name not in (*PLANNING_OPTIONS, *_NOT_JUDGED_BY)
        if (value := shown(name, made_with[name])) != shown(name, own[name])
    ]
    words = (
        f"By the summary.json beside it, the schedule was made with other options: "
        f"{listing(changed, len(changed))}. Give the same to judge it as it was meant."
    )
    return [Caveat(text.for_terminal(words))] * bool(changed)
