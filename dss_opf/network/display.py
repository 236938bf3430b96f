"""How a feeder shows itself at a prompt and in a notebook."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from html import escape

import numpy as np

from dss_opf.errors import listing
from dss_opf.network.parts import Branches, Buses, Devices, Nodes
from dss_opf.notes import caveats, remarks
from dss_opf.text import for_terminal

_TITLES = {
    "load": "Loads", "pvsystem": "PV systems", "generator": "Generators", "storage": "Batteries",
    "autotrans": "Autotransformers",
}  # fmt: skip
# Inline, since a notebook's own rules would otherwise align everything to the right.
_CELL = "padding:.2em .8em;text-align:{}"
_WARNING = "border-left:6px solid #e69f00;background:#e69f001f;padding:.4em 1em;margin:.4em 0"


def one_line(name: str, buses: Buses, devices: Devices) -> str:
    """A feeder's name and size."""
    size = f"{_counted(len(buses), 'bus', 'buses')}, {_counted(len(devices), 'device', 'devices')}"
    return f"<Feeder {name!r}: {size}>"


def html(
    name: str,
    origin: str,
    frequency_hz: float,
    buses: Buses,
    nodes: Nodes,
    branches: Branches,
    devices: Devices,
    notes: Sequence[str],
) -> str:
    """What a feeder holds, under its warnings."""
    bases_kv = np.unique(buses.base_kv[nodes.bus[nodes.energised]])[::-1]
    levels = listing(dict.fromkeys(f"{3**0.5 * kv:.4g}" for kv in bases_kv))
    size = f"{_counted(len(buses), 'bus', 'buses')}, {_counted(len(nodes), 'node', 'nodes')}"
    rows = [_row("th", "", "Count", "kW", "kvar")]
    for kind, count in Counter([*devices.kind, *branches.kind]).items():
        some = devices.kind == kind
        powers = (
            f"{power[some].sum():z,.1f}" * int(some.any()) for power in (devices.kw, devices.kvar)
        )
        rows.append(_row("td", _TITLES.get(kind, f"{kind.title()}s"), f"{count:,}", *powers))
    parts = [
        f"<p><b>Feeder {_text(name)}</b>, from {_text(origin)}<br>",
        f"{size}; {frequency_hz:g} Hz; bases of {levels} kV line to line</p>",
        *(f'<p style="{_WARNING}"><b>Warning:</b> {_text(note)}</p>' for note in caveats(notes)),
        f"<table>{''.join(rows)}</table>",
    ]
    if others := remarks(notes):
        items = "".join(f"<li>{_text(note)}</li>" for note in others)
        parts.append(f"<details><summary>Notes ({len(others)})</summary><ul>{items}</ul></details>")
    return f"<div>{''.join(parts)}</div>"


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _text(words: str) -> str:
    return escape(for_terminal(words))


def _row(tag: str, *cells: str) -> str:
    styles = (_CELL.format("right" if column else "left") for column in range(len(cells)))
    each = (
        f'<{tag} style="{style}">{cell}</{tag}>' for style, cell in zip(styles, cells, strict=True)
    )
    return f"<tr>{''.join(each)}</tr>"
