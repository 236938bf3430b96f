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


def closed_words(results: PeriodResults) -> str:
    """For the headline, with a leading space: the steps that get nothing for a broken limit."""
    closed = int((results.broken & ~results.roomy).sum())
    return (
        f" The envelopes are zero at {closed:,} of {count(results.job.steps, 'step')}, where the "
        "feeder breaks its limits already."
    ) * bool(closed)


def envelope_words(results: PeriodResults) -> str:
    """How much room the envelopes give."""
    if not results.kw.any():
        return "No bus has room to export or import at any step."
    spans, kw, at_cap = [], results.kw[results.roomy], results.capped[results.roomy]
    for side, (name, *_) in enumerate(_SIDES):
        total_kw, capped = kw[:, side].sum(axis=1), at_cap[:, side].sum(axis=1) > 0
        ends = (kw_words(total_kw[s], capped[s]) for s in (total_kw.argmin(), total_kw.argmax()))
        spans.append(f"{name.lower()} {' to '.join(dict.fromkeys(ends))} kW")
    buses = len(results.job.sharing)
    return (
        f"The envelopes let {count(buses, 'bus', 'buses')} {' and '.join(spans)}"
        f"{' in all' * (buses > 1)}, at the {count(len(kw), 'step')} with room. OpenDSS confirms "
        f"{count(results.cases, 'case')} of export and import."
    )


def envelope_table(results: PeriodResults) -> TextTable:
    """Each bus's narrowest envelopes, at the steps with room."""
    sites, rows, steps = results.job.sharing, [], np.flatnonzero(results.roomy)
    order = np.argsort(results.kw[steps, 0].min(axis=0, initial=np.inf), kind="stable")
    for site in order[:PAGE_ROWS] if len(steps) else ():
        for side, (name, *_) in enumerate(_SIDES):
            kw, stops = results.kw[:, side, site], results.stop[:, side, site]
            least, most = int(steps[kw[steps].argmin()]), int(kw.argmax())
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
    title = "Envelopes" + f", at the {count(len(steps), 'step')} with room" * (
        len(steps) < results.job.steps
    )
    return TextTable(title, header, "llrrrl", rows[:PAGE_ROWS], 2 * len(sites), "envelopes.csv")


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
