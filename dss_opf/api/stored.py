"""A result folder, opened as a result."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from dss_opf.errors import InputError, did_you_mean
from dss_opf.problem.violation import Violation
from dss_opf.report import inspection_report, stored_report
from dss_opf.report.key_figures import key_figures
from dss_opf.report.reportable import Reportable
from dss_opf.report.stored_files import RESTORE, SUMMARY, refusal
from dss_opf.report.stored_folder import StoredFolder
from dss_opf.report.stored_tables import COLUMNS
from dss_opf.studies.outcome import Shortfall
from dss_opf.studies.series.outcome import SeriesValidation
from dss_opf.verify.status import Status
from dss_opf.verify.verdict import Validation

_BOUNDS = ("lower_bound", "gap", "lower_bound_at_positions", "gap_at_positions")
# What a summary has just as a result does, if its release and its command have it at all.
_AS_THEY_ARE = ("unit", "reason", "seconds", "step_hours", "worst_steps", "today_worst_steps")


def load(folder: str | os.PathLike[str]) -> StoredResult:
    """Open a folder that `write` or `--out` wrote, with any command and any release.

    The feeder's files are not needed, and nothing in the folder is run or unpickled. A file that
    has been edited since is read as it stands, with a warning among the result's `notes`. A folder
    that is missing, unfinished, damaged or of a newer format raises `InputError`.
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"`load` takes the path of a folder, not a {type(folder).__name__}.")
    return StoredResult(StoredFolder(Path(folder)))


class StoredPart:
    """The attributes of a feeder, a verdict or a relaxation that a result folder holds."""

    def __init__(self, what: str, values: Mapping[str, Any]) -> None:
        vars(self).update(values, _what=what)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise _not_stored(name, self._what, self._values())

    def _values(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        plain = {k: v for k, v in self._values().items() if isinstance(v, str | float | int)}
        return f"StoredPart({', '.join(f'{k}={v!r}' for k, v in plain.items())})"


class StoredResult(Reportable):
    """What `load` returns: a result with the attributes that it had, as far as they were stored.

    It has its command's figures (`status`, `objective`, `validation`, `totals`, ...), its tables
    (`setpoints`, `voltages`, `steps`, `capacity`, ...) and its `script`; `dir` lists them. It
    prints, draws, writes, pickles and copies as that result did. Its `feeder` has only a `name`,
    and for `inspect` the tables too.
    """

    _report = stored_report

    def __init__(self, folder: StoredFolder) -> None:
        self._folder = folder
        try:
            vars(self).update(_attributes(self.summary(), folder))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            lack = f"has no {error}" if isinstance(error, KeyError) else "has a wrong kind of value"
            raise refusal(folder.files.path / SUMMARY, f"{lack}. {RESTORE}") from None

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`, with a warning of each file that has been changed."""
        summary = deepcopy(self._folder.summary)
        for key in ("warnings", "notes") if self._folder.warnings else ():
            summary[key] = [
                *dict.fromkeys([*map(str, self._folder.warnings), *summary.get(key, ())])
            ]
        return summary

    def _readers(self) -> dict[str, Callable[[], Any]]:
        """How to get each attribute that is read from a file on its first use."""
        folder = self._folder
        readers: dict[str, Callable[[], Any]] = {
            file.removeprefix("controlled_").removesuffix(".csv"): partial(folder.table, file)
            for file in COLUMNS[folder.kind]
            if file != "violations.csv" and (folder.kind != "inspect" or file == "voltages.csv")
        }
        readers |= {name: partial(folder.large_table, name) for name in folder.parts}
        if folder.kind == "series" and "binding.csv" not in folder.files:
            del readers["binding"]  # The first release wrote none.
        if folder.kind in ("solve", "series"):
            readers["script"] = folder.script
        if folder.kind == "hosting":
            columns = COLUMNS["period"]["envelopes.csv"].split()
            readers["envelopes"] = partial(pd.DataFrame, columns=columns)
        if folder.kind in ("hosting", "period"):
            readers["script"] = lambda: folder.hosting_script
            readers["scripts"] = lambda: folder.hosting_scripts
        return readers

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in (readers := self._readers()):
            raise _not_stored(name, f"this result of {self._folder.summary['command']}", dir(self))
        vars(self)[name] = value = readers[name]()
        return value

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._readers()})

    def _maker(self, name: str) -> Callable[[], Any] | None:
        return self._readers().get(name)

    def __repr__(self) -> str:
        return (
            f"StoredResult({self._folder.summary['command']!r}, {str(self._folder.files.path)!r})"
        )


def _not_stored(name: str, what: str, known: Iterable[str]) -> AttributeError:
    names = [each for each in known if not each.startswith("_")]
    return AttributeError(
        f"The folder holds no '{name}' of {what}.{did_you_mean(name, names)} "
        f"It has: {', '.join(names)}."
    )


def _attributes(summary: dict[str, Any], folder: StoredFolder) -> dict[str, Any]:
    """Those that the summary holds."""
    kind, notes = folder.kind, stored_report.notes_of(summary)
    feeder: dict[str, Any] = {"name": str(summary["feeder"])}
    found = {key: summary[key] for key in _AS_THEY_ARE if key in summary} | {"notes": notes}
    # This fails here, and not later in a report, if a figure is no number.
    figures = key_figures(summary)
    if kind != "inspect" and not isinstance(summary["options"], dict):
        raise TypeError("options")
    if kind in ("solve", "series", "schedule"):
        found |= {key: None if summary[key] is None else float(summary[key]) for key in _BOUNDS}
        found |= {"status": Status(summary["status"]), "unit": summary["unit"]}
        found["objective"] = _number(summary["objective"])
    if kind in ("solve", "hosting", "period"):
        found["before"] = _before(summary["before"])
    if kind in ("series", "schedule"):
        found |= _of_series(summary)
    if kind == "solve":
        found |= _of_solve(summary)
    elif kind == "validate":
        found |= vars(_validation(summary["validation"])) | {"unit": summary["unit"]}
    elif kind == "schedule":
        found |= _of_schedule(summary, folder)
    elif kind == "inspect":
        found |= {"losses_kw": figures["losses_kw"]}
        found["max_voltage_error_pu"] = _number(summary["max_voltage_error_pu"])
        if folder.has_page:
            found["faithful"] = folder.page()[0].confirmed
        held = (name for name in inspection_report.TABLES if f"{name}.csv" in folder.files)
        feeder |= {name: folder.table(f"{name}.csv") for name in held}
    if summary["command"] in ("validate", "inspect"):
        feeder["notes"] = notes
    return found | {"feeder": StoredPart("the feeder", feeder)}


def _of_solve(summary: dict[str, Any]) -> dict[str, Any]:
    shortfall, relaxation = summary["shortfall"], summary.get("relaxation")
    if relaxation:
        trials = tuple(StoredPart("this trial", each) for each in relaxation.get("trials", ()))
        more = {"trials": trials, "summary": partial(deepcopy, relaxation)}
        relaxation = StoredPart("the relaxation", relaxation | more)
    return {
        "validation": _validation(summary["validation"]),
        "shortfall": shortfall and Shortfall(tuple(shortfall["exhausted"]), shortfall["tightest"]),
        "relaxation": relaxation,
    }


def _of_series(summary: dict[str, Any]) -> dict[str, Any]:
    verdict = summary["validation"]
    validation = SeriesValidation(
        bool(verdict["passed"]),
        tuple(verdict["failed_steps"]),
        _violations(verdict["violations"]),
        int(verdict["violation_count"]),
        _number(verdict["max_voltage_error_pu"]),
    )
    sides = ["totals", "before", *["today"] * ("today" in summary)]
    totals = {side: dict(summary[side]) for side in sides}
    for each in totals.values():
        # These exist always, and JSON has null for NaN.
        each |= {key: _number(each[key]) for key in ("objective", "vmin_pu", "vmax_pu")}
    return {**totals, "validation": validation, "step_hours": float(summary["step_hours"])}


def _of_schedule(summary: dict[str, Any], folder: StoredFolder) -> dict[str, Any]:
    verdict = summary["validation"]
    found: dict[str, Any] = {key: _violations(verdict[key]) for key in ("violations", "overloads")}
    found |= {key: _number(summary["totals"][key]) for key in ("vmin_pu", "vmax_pu")}
    found["max_voltage_error_pu"] = _number(verdict["max_voltage_error_pu"])
    if "steps.csv" in folder.files:
        means = folder.table("steps.csv")[["losses_kw", "curtailed_kw", "source_kw", "source_kvar"]]
        found |= means.mean().to_dict()
    return found | {"passed": bool(summary["passed"])}


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _violations(listed: Iterable[Mapping[str, Any]]) -> tuple[Violation, ...]:
    return tuple(Violation(*(each[key.name] for key in fields(Violation))) for each in listed)


def _validation(verdict: Mapping[str, Any]) -> Validation:
    passed, violations, overloads, *figures = (verdict[key.name] for key in fields(Validation))
    return Validation(
        bool(passed), _violations(violations), _violations(overloads), *map(_number, figures)
    )


def _before(verdict: Mapping[str, Any]) -> Validation | StoredPart:
    """The verdict on the feeder as it stands. A summary only counts what was wrong with that."""
    counted = [key for key in ("violations", "overloads") if verdict[key]]
    whole = _validation({**verdict, "violations": (), "overloads": ()})
    if not counted:
        return whole
    known = {name: value for name, value in vars(whole).items() if name not in counted}
    what = "the feeder as it stood, but for their number in summary()['before']"
    return StoredPart(what, known | {"summary": partial(dict, verdict)})
