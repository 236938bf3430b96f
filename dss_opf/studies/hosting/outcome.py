"""What a hosting study found."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dss_opf.errors import InputError, did_you_mean
from dss_opf.network.feeder import Feeder
from dss_opf.network.setpoints import Setpoints
from dss_opf.notes import caveats
from dss_opf.problem.hosting_sites import Site
from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.studies.hosting.capacity import Capacity
from dss_opf.studies.hosting.period_results import PeriodResults
from dss_opf.studies.outcome import FORMAT, brief, versions
from dss_opf.verify.verdict import Validation


@dataclass(frozen=True, eq=False)
class Capacities:
    """All that was found one way: without control, or with it."""

    alone: dict[Site, Capacity]
    together: Capacity
    sharing: list[Site]  # the sites that `together` covers


@dataclass(frozen=True, eq=False)
class HostingOutcome:
    """How much new PV fits. OpenDSS has confirmed every figure above zero."""

    before: Validation = field(repr=False)  # the circuit as it stands, by the study's limits
    notes: tuple[str, ...]
    seconds: dict[str, float] = field(repr=False)
    feeder: Feeder = field(repr=False)
    _study: HostingStudy = field(repr=False)
    _sites: list[Site] = field(repr=False)
    _sharing: list[Site] = field(repr=False)
    # By the prefix of their columns: "" and, if the study has controls, "controlled_".
    _figures: dict[str, Capacities] = field(repr=False)
    _period: PeriodResults | None = field(default=None, repr=False)
    _store: object = field(default=None, repr=False)  # that holds a period's parts

    @cached_property
    def capacity(self) -> pd.DataFrame:
        """The most PV that each bus can take alone, and the limit that stops it."""
        network, sites = self.feeder.network, self._sites
        columns: dict[str, Any] = {
            "bus": [network.buses.name[site.bus] for site in sites],
            "nodes": [site.nodes(network) for site in sites],
            "connection": [site.connection for site in sites],
        }
        for prefix, figures in self._figures.items():
            rows = [_row(figure, kvar=bool(prefix)) for figure in figures.alone.values()]
            columns |= {prefix + key: [row[key] for row in rows] for key in rows[0]}
            if self._period:
                steps = [figure.step for figure in figures.alone.values()]
                step = pd.Series(steps, dtype="Int64")
                columns[f"{prefix}step"] = step + 1
                columns[f"{prefix}hour"] = self._period.job.clock_hour(
                    step.to_numpy(float, na_value=np.nan)
                )
        return pd.DataFrame(columns)

    @cached_property
    def envelopes(self) -> pd.DataFrame:
        """What each chosen bus may export and import at each step. An instant has no rows."""
        if self._period:
            return self._period.table()
        return pd.DataFrame(columns=["step", "bus", "export_kw", "import_kw"])

    @cached_property
    def export_limits(self) -> pd.DataFrame:
        """What the chosen buses may all export at once."""
        rows = [self._sites.index(site) for site in self._sharing]
        table = self.capacity.loc[rows, ["bus", "nodes", "connection"]].reset_index(drop=True)
        for prefix, figures in self._figures.items():
            kw = dict(zip(figures.sharing, figures.together.kva.real, strict=True))
            table[f"{prefix}kw"] = np.array([kw.get(site, 0.0) for site in self._sharing], float)
        return table

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """The setpoints behind each controlled figure. `at` is empty for the export limits."""
        figures, names, parts = self._figures.get("controlled_"), [], []
        steps = [np.zeros(0, int)]
        if figures:
            places = [*(site.name for site in self._sites), ""]
            for name, figure in zip(
                places, [*figures.alone.values(), figures.together], strict=True
            ):
                if figure.setpoints is not None:
                    names += [name] * len(figure.setpoints)
                    parts.append(figure.setpoints)
                    steps += [] if figure.setpoint_steps is None else [figure.setpoint_steps]
        empty = Setpoints.of(np.zeros(0, object), np.zeros(0, int), np.zeros(0, complex), {})
        table = Setpoints.join([empty, *parts]).to_frame()
        table.insert(0, "at", pd.array(names, dtype="str"))
        if self._period:
            table.insert(1, "step", np.concatenate(steps) + 1)
        return table

    def script(self, at: str | None = None, *, controlled: bool = False) -> str:
        """The OpenDSS commands that reproduce one bus's figure, or else the export limits."""
        figures = self._figures.get("controlled_" * controlled)
        names = [site.name for site in self._sites]
        if figures is None:
            raise InputError("This study has no controlled figures. Run it with some `control`.")
        if at is not None and (at := str(at).lower()) not in names:
            raise InputError(
                f"This study has no figure for '{at}'.{did_you_mean(at, names)} Add it to `at`."
            )
        figure = figures.together if at is None else figures.alone[self._sites[names.index(at)]]
        return figure.script or "! No new PV fits.\n"

    def scripts(self) -> dict[str, str]:
        """A script for each figure above zero, by a name that is fit for a file."""
        found: dict[str, str] = {}
        for prefix, figures in self._figures.items():
            folder = "controlled" if prefix else "uncontrolled"
            names = [site.element.partition(".")[2] for site in self._sites]
            pairs = zip(
                [*names, "export_limits"], [*figures.alone.values(), figures.together], strict=True
            )
            found |= {f"{folder}/{name}.dss": each.script for name, each in pairs if each.script}
        return found

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        ways = {
            "controlled" if prefix else "uncontrolled": self._summary(figures)
            for prefix, figures in self._figures.items()
        }
        return {
            "format": FORMAT,
            "command": "hosting",
            "feeder": self.feeder.name,
            "warnings": caveats(self.notes),
            "buses": len(self._sites),
            "controlled": None,
            **ways,
            **(self._period.summary() if self._period else {"period": None, "envelopes": None}),
            "before": brief(self.before),
            "notes": list(self.notes),
            "options": self._study.model_dump(mode="json"),
            "seconds": self.seconds,
            "versions": versions(),
        }

    def _summary(self, figures: Capacities) -> dict[str, Any]:
        live = [figure for site, figure in figures.alone.items() if len(site.legs)]
        kw, kinds = [figure.kw for figure in live] or [0.0], [figure.stop.kind for figure in live]
        return {
            "min_kw": min(kw),
            "median_kw": float(np.median(kw)),
            "max_kw": max(kw),
            "stopped_by": {kind: kinds.count(kind) for kind in dict.fromkeys(kinds)},
            "export": {
                "buses": len(self._sharing),
                "total_kw": figures.together.kw,
                "limit": asdict(figures.together.stop),
                "cases": figures.together.cases,
            },
        }


def _row(figure: Capacity, kvar: bool) -> dict[str, Any]:
    stop = figure.stop
    return {
        "kw": figure.kw,
        **({"kvar": float(figure.kva.imag.sum())} if kvar else {}),
        "limit": stop.kind,
        "limit_element": stop.element,
        "limit_bus": stop.bus,
        "already_broken": stop.already_broken,
        "loading": figure.loading,
    }
