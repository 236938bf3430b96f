"""What every result can do with its text and its figures."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import pandas as pd

from dss_opf.errors import InputError, did_you_mean
from dss_opf.report.content import ReportText
from dss_opf.report.lock import claimed
from dss_opf.report.page import fragment
from dss_opf.report.plots import Figure


class Reportable:
    """A result that prints, displays in a notebook, draws and writes itself, and pickles.

    `_report` is the module that has `report_text`, `figures` and `write` for its kind.
    """

    _report: ModuleType

    def _report_text(self) -> ReportText:
        return self._report.report_text(self)

    def write(self, directory: str | os.PathLike[str]) -> Path:
        """Write the summary, the tables and `report.html` to a folder, and return its path."""
        with claimed(directory):
            return self._write(directory)

    def _write(self, directory: str | os.PathLike[str]) -> Path:
        """As `write`, for a run that has claimed the folder already."""
        return self._report.write(self, Path(directory))

    def figures(self) -> dict[str, Any]:
        """The report's figures by name, as `plotly.graph_objects.Figure`."""
        return {figure.name: _for_python(figure) for figure in self._report.figures(self)}

    def figure(self, name: str) -> Any:
        """One of the report's figures, such as `voltage_profile`."""
        drawn = {figure.name: figure for figure in self._report.figures(self)}
        if name not in drawn:
            raise InputError(
                f"This result has no figure '{name}'.{did_you_mean(name, drawn)} "
                f"It has: {', '.join(drawn) or 'none'}."
            )
        return _for_python(drawn[name])

    def __str__(self) -> str:
        return str(self._report_text())

    def _repr_html_(self) -> str:
        return fragment(self._report_text())

    def __getstate__(self) -> dict[str, Any]:
        state = self._for_pickle()
        rest = vars(self).items()
        return state | {k: v for k, v in rest if k not in state and not self._remakes(k, v)}

    def _for_pickle(self) -> dict[str, Any]:
        """What a pickle holds in place of some attributes."""
        return {}

    def _remakes(self, name: str, value: Any) -> bool:
        """Whether a copy would make this very table itself: the user may have changed it."""
        maker = isinstance(value, pd.DataFrame) and self._maker(name)
        return bool(maker and not value.attrs and value.equals(maker()))

    def _maker(self, name: str) -> Callable[[], Any] | None:
        """What makes an attribute, if that is done on its first use."""
        made = getattr(type(self), name, None)
        return partial(made.func, self) if isinstance(made, cached_property) else None

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def _for_python(figure: Figure) -> Any:
    from plotly import graph_objects

    drawn = graph_objects.Figure(figure.spec)
    top, height = drawn.layout.margin.t + 36, drawn.layout.height + 36
    return drawn.update_layout(
        title={
            "text": figure.title,
            "x": 0,
            "xref": "paper",
            "y": 1 - 10 / height,
            "yanchor": "top",
        },
        legend_y=1 - 36 / height,
        margin_t=top,
        height=height,
        template="none",
    )
