"""What a hosting study over a period adds to the report: its envelopes, in words and drawn."""

from __future__ import annotations

from typing import Any

import numpy as np

from dss_opf.report.content import PAGE_ROWS, TextTable, count
from dss_opf.report.hosting_figures import kw_words, stop_words
from dss_opf.report.plots import BLUE, ORANGE, Figure, labels
from dss_opf.report.time_axis import TimeAxis
from dss_opf.studies.hosting.capacity import CAP
from dss_opf.studies.hosting.period_results import PeriodResults

# More panels than this would need scrolling to be compared.
_MOST_PANELS = 5
_SIDES = (("Export", 1, ORANGE), ("Import", -1, BLUE))


def period_words(results: PeriodResults) -> str:
    """`24 steps of 1h`."""
    return f"{count(results.job.steps, 'step')} of {results.job.period.study.step}"


def envelope_words(results: PeriodResults) -> str:
    """How much room the envelopes give."""
    if not results.kw.any():
        return "No bus has room to export or import at any step."
    spans = []
    for side, (name, *_) in enumerate(_SIDES):
        total_kw, capped = results.kw[:, side].sum(axis=1), results.capped[:, side].sum(axis=1) > 0
        ends = (kw_words(total_kw[s], capped[s]) for s in (total_kw.argmin(), total_kw.argmax()))
        spans.append(f"{name.lower()} {' to '.join(dict.fromkeys(ends))} kW")
    buses, roomy = len(results.job.sharing), int(results.kw.any(axis=(1, 2)).sum())
    return (
        f"The envelopes let {count(buses, 'bus', 'buses')} {' and '.join(spans)}"
        f"{' in all' * (buses > 1)}, by the step. OpenDSS confirms {count(results.cases, 'case')} "
        f"of export and import, at the {count(roomy, 'step')} with room."
    )


def envelope_table(results: PeriodResults) -> TextTable:
    """Each bus's narrowest envelopes."""
    sites, rows = results.job.sharing, []
    for site in np.argsort(results.kw[:, 0].min(axis=0), kind="stable")[:PAGE_ROWS]:
        for side, (name, *_) in enumerate(_SIDES):
            kw, stops = results.kw[:, side, site], results.stop[:, side, site]
            least, most = int(kw.argmin()), int(kw.argmax())
            stop, capped = results.stops[stops[least]], results.capped[:, side, site]
            rows.append(
                (
                    sites[site].name,
                    name.lower(),
                    kw_words(kw[most], capped[most]),
                    kw_words(kw[least], capped[least]),
                    "-" if stop == CAP else str(least + 1),
                    stop_words(**vars(stop)),
                )
            )
    header = ("Bus", "", "Most kW", "Least kW", "At step", "Stopped there by")
    rows = rows[:PAGE_ROWS] if results.kw.any() else []
    return TextTable("Envelopes", header, "llrrrl", rows, 2 * len(sites), "envelopes.csv")


def envelope_figure(results: PeriodResults) -> Figure | None:
    """A panel for each bus; or for their sum, and for those with the least room."""
    if not results.kw.any():
        return None
    sites = results.job.sharing
    names = labels(site.name for site in sites)
    panels = {f"Bus {name}": results.kw[:, :, row] for row, name in enumerate(names)}
    caption = "Each bus may be anywhere in its band, whatever the others do in theirs."
    if len(panels) > _MOST_PANELS:
        tightest = sorted(panels, key=lambda title: panels[title].mean())[: _MOST_PANELS - 1]
        whole = {f"All {len(sites):,} buses together": results.kw.sum(axis=2)}
        panels = whole | {title: panels[title] for title in tightest}
        caption += " These buses have the least room; envelopes.csv has them all."
    if results.outside and results.job.study.tolerate is None:
        caption += " A band closes where the feeder breaks its limits already."
    steps = results.clock().assign(
        passed=True, before_vmin_pu=results.vmin_pu, before_vmax_pu=results.vmax_pu
    )
    axis = TimeAxis(steps, results.job.hours)
    canvas = axis.canvas(list(panels), 130 + 170 * len(panels), *["kW"] * len(panels))
    for panel, kw in enumerate(panels.values()):
        for side, (name, sign, colour) in enumerate(_SIDES):
            look: dict[str, Any] = {"fill": "tozeroy", "fillcolor": f"{colour}33"}
            axis.draw(canvas, panel, sign * kw[:, side], f"{name} limit", {"color": colour}, **look)
    caption = f"Export is above zero and import below it. {caption}"
    return axis.figure(canvas, "envelopes", "Operating envelopes", caption)
