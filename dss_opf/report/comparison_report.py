"""Two results side by side: as tables, as JSON and in words."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from dss_opf.notes import Caveat, caveats
from dss_opf.report import comparability
from dss_opf.report.comparability import Compared
from dss_opf.report.content import PAGE_ROWS, ReportText, TextTable, count, number
from dss_opf.report.differences import TABLES, side_by_side
from dss_opf.report.key_figures import LABELS, key_figures, verdict_word
from dss_opf.report.page import fragment
from dss_opf.studies.outcome import FORMAT

_TITLES = {
    "setpoints": "Setpoints that differ",
    "voltages": "Voltages that differ most (pu)",
    "capacity": "Hosting capacities that differ most (kW)",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Two results, A and B, side by side. Every difference is B less A.

    It prints as `dss-opf compare` shows it, and displays in a notebook.

    Attributes:
        status: That of A and that of B: a status, `passed` or `failed` for a validation, or None.
        overview: A row for each figure, such as `objective`, `losses_kw` or a series' totals, with
            `a`, `b` and `difference`. Where the two are not comparable there is no difference, and
            `why_not` gives the reason.
        options: A row for each option that differs, with `a` and `b`.
        setpoints: The setpoints that differ, and those that only one result has: `kw_a`, `kw_b`,
            `kw_difference`, and the same for `kvar` and `position`.
        voltages: OpenDSS's voltage at each node, in the same form, the largest difference first.
            For a period, it has each service's lowest and highest voltage.
        capacity: The same for each bus's hosting capacity.
        notes: What is not comparable, and what else could mislead.
    """

    status: tuple[str | None, str | None]
    overview: pd.DataFrame
    options: pd.DataFrame
    setpoints: pd.DataFrame
    voltages: pd.DataFrame
    capacity: pd.DataFrame
    notes: tuple[str, ...]
    _sides: tuple[dict[str, Any], ...] = field(repr=False)  # what each of the two is
    _joined: tuple[str, ...] = field(repr=False)  # the tables that were compared

    @classmethod
    def _of(cls, a: Compared, b: Compared) -> Self:
        subjects = comparability.other_subjects(a, b)
        nothing = subjects or comparability.other_times(a, b)
        overview = _overview(a, b, nothing)
        # Steps are matched by their numbers, which tell nothing if the periods differ.
        matching = not (subjects or (nothing and "period" in a.measures))
        joined = tuple(n for n in TABLES if matching and n in a.tables and n in b.tables)
        tables = {
            name: side_by_side(
                name, *(each.tables[name] if name in joined else None for each in (a, b))
            )
            for name in TABLES
        }
        options = comparability.differing_options(a, b)
        return cls(
            (verdict_word(a.summary), verdict_word(b.summary)),
            overview,
            pd.DataFrame(options.values(), pd.Index(options, name="option"), ["a", "b"], object),
            **tables,
            notes=_notes(a, b, overview, nothing, matching),
            _sides=tuple(map(_described, (a, b))),
            _joined=joined,
        )

    def summary(self) -> dict[str, Any]:
        """What `dss-opf compare --json` prints. Of each long table it has the first 200 rows."""
        tables = {
            name: {"count": len(table := getattr(self, name)), "rows": _records(table[:PAGE_ROWS])}
            if name in self._joined
            else None
            for name in TABLES
        }
        return {
            "format": FORMAT,
            "command": "compare",
            "a": dict(self._sides[0]),
            "b": dict(self._sides[1]),
            "warnings": caveats(self.notes),
            "overview": dict(zip(self.overview.index, _records(self.overview), strict=True)),
            "options": self.options.to_dict("index"),
            **tables,
            "notes": list(self.notes),
        }

    def _report_text(self) -> ReportText:
        a, b = self._sides
        rows = [
            [key.capitalize(), a[key] or "-", b[key] or "-", ""]
            for key in ("command", "feeder", "status")
            if a[key] or b[key]
        ]
        for key, (first, second, difference, why_not) in self.overview.iterrows():
            label, decimals = LABELS[key]
            if key == "objective" and a["objective"] == b["objective"]:
                label += f": {a['objective']}"
            change = "not comparable" if why_not else _signed(difference, decimals)
            rows.append([label, number(first, decimals), number(second, decimals), change])
        options = [[name, *map(_option, pair)] for name, *pair in self.options.itertuples()]
        names = [
            f"{side['folder']} ({letter})" if side["folder"] else letter
            for letter, side in zip("AB", self._sides, strict=True)
        ]
        return ReportText(
            f"Comparison of {' and '.join(names)}",
            bool(self.overview["difference"].notna().any()),
            self._headline(),
            self._sentences(),
            TextTable("", ("", "A", "B", "B less A"), "lrrr", rows, terminal_rows=len(rows)),
            [
                TextTable("Options that differ", ("", "A", "B"), "lll", options, terminal_rows=99),
                *(_text_table(name, getattr(self, name)) for name in self._joined),
            ],
            self.notes,
        )

    def _headline(self) -> str:
        differences = self.overview["difference"].dropna()
        if differences.empty:
            return "These results have no figures that are comparable."
        key = differences.index[0]
        label, decimals = LABELS[key]
        what = (
            f"The objective, {self._sides[0]['objective']}," if key == "objective" else f"'{label}'"
        )
        a, b = (number(self.overview.loc[key, side], decimals) for side in "ab")
        if a == b:
            return f"{what} is {a} in both."
        return f"{what} goes from {a} in A to {b} in B."

    def _sentences(self) -> list[str]:
        told = ["No option differs."] * self.options.empty
        if "setpoints" in self._joined:
            lone = int(self.setpoints.filter(like="_difference").isna().all(axis=1).sum())
            both = len(self.setpoints) - lone
            differ = (
                count(both, "setpoint differs", "setpoints differ")
                if both
                else "No setpoint differs"
            )
            told.append(
                differ + f", and {count(lone, 'is', 'are')} in only one result" * bool(lone) + "."
            )
        if "voltages" in self._joined:
            most_pu = self.voltages.filter(like="_difference").abs().max().max()
            told += [f"Voltages differ by at most {most_pu:.4f} pu."] * bool(np.isfinite(most_pu))
        return told

    def __str__(self) -> str:
        return str(self._report_text())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return fragment(self._report_text())


def _described(side: Compared) -> dict[str, Any]:
    return {
        "folder": side.folder or None,
        **{key: side.summary[key] for key in ("command", "feeder")},
        "status": verdict_word(side.summary),
        "objective": side.objective if "objective" in side.summary else None,
        "time": side.when,
    }


def _overview(a: Compared, b: Compared, nothing: str) -> pd.DataFrame:
    first, second = key_figures(a.summary), key_figures(b.summary)
    keys = [key for key in LABELS if key in first or key in second]
    table = pd.DataFrame({"a": first, "b": second}, pd.Index(keys, name="figure"), dtype=float)
    reasons = dict.fromkeys(keys, nothing) if nothing else comparability.other_meanings(a, b)
    why_not = pd.Series(
        [reasons.get(k, "") * (k in first and k in second) for k in keys], table.index, "str"
    )
    return table.assign(difference=(table["b"] - table["a"]).where(why_not == ""), why_not=why_not)


def _notes(
    a: Compared, b: Compared, overview: pd.DataFrame, nothing: str, matching: bool
) -> tuple[str, ...]:
    warnings = [f"The figures are not comparable, since {nothing}."]
    if not nothing:
        warnings = [
            f"Not comparable, since {why}. That is: {', '.join(LABELS[k][0] for k in rows.index)}."
            for why, rows in overview.groupby("why_not", sort=False)
            if why
        ] + comparability.cautions(a, b)
    notes = [
        f"{other.letter} has no table of {name}, so those are not compared."
        for name in TABLES * matching
        for own, other in ((a, b), (b, a))
        if name in own.tables and name not in other.tables
    ]
    of_own = [(e.letter, each) for e in (a, b) for each in e.summary.get("warnings", ())]
    for words in dict.fromkeys(words for _, words in of_own):
        whose = " and ".join(letter for letter, each in of_own if each == words)
        (warnings if words in (*a.changes, *b.changes) else notes).append(f"Of {whose}: {words}")
    return (*map(Caveat, warnings), *notes)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _signed(value: float, decimals: int) -> str:
    return "+" * bool(round(value, decimals) > 0) + number(value, decimals)


def _option(value: Any) -> str:
    if isinstance(value, list):
        words = ",".join(map(_option, value)) or "none"
    else:
        words = "-" if value is None else value if isinstance(value, str) else json.dumps(value)
    return words if len(words) <= 60 else f"{words[:25]}...{words[-32:]}"


def _text_table(name: str, table: pd.DataFrame) -> TextTable:
    """The first rows. Of voltages and capacities, only those whose difference shows."""
    decimals = 4 if name == "voltages" else 2
    values = [column.removesuffix("_a") for column in table if column.endswith("_a")]
    if name != "setpoints":
        table = table[(table.filter(like="_difference").abs().round(decimals) > 0).any(axis=1)]
    rows = _records(table[:PAGE_ROWS])
    keys = [c for c in table.columns[: -3 * len(values)] if any(row[c] for row in rows)]
    columns = [
        f"{v}_{s}"
        for v in values
        if table[[f"{v}_a", f"{v}_b"]].notna().any(axis=None)
        for s in "ab"
    ]
    cells = [
        [
            *(str(row[key] or "") for key in keys),
            *(number(row[c], 0 if c.startswith("position") else decimals) for c in columns),
        ]
        for row in rows
    ]
    header = [*keys, *(f"{column[:-2]} {column[-1].upper()}" for column in columns)]
    align = "l" * len(keys) + "r" * len(columns)
    return TextTable(
        _TITLES[name],
        header,
        align,
        cells,
        len(table),
        terminal_rows=5 if name == "voltages" else 12,
    )
