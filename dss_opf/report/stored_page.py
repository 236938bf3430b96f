"""The verdict and the figures that a `report.html` of any release holds."""

from __future__ import annotations

import json
import re
from html import unescape

from dss_opf.notes import Caveat
from dss_opf.report.content import TERMINAL_ROWS, ReportText, TextTable
from dss_opf.report.plots import Figure, unpacked

# The page is from our own template, which escapes every < of its content. So patterns can read it.
_FIGURE = re.compile(
    r'<section id="([^"<]*)">\s*<h2>([^<]*)</h2>\s*<p>([^<]*)</p>\s*<div[^<]*</div>\s*'
    r'<script type="application/json">([^<]*)</script>'
)
_TABLE = re.compile(
    r'<details( open)?(?: data-rows="(\d+)" data-file="([^"<]*)")?>\s*'
    r"<summary>([^<]*) \(([\d,]+)\)</summary>(.*?)</details>",
    re.DOTALL,
)


def read_page(content: bytes) -> tuple[ReportText, list[Figure]]:
    """It raises `ValueError` for a page that is not ours, or not whole."""
    page, footer, _ = content.decode().partition("<footer>")
    top = page.partition("<noscript>")[0]
    opening, _, notes = top.partition("<summary>Notes</summary>")
    (title,), (headline,) = _texts("<h1>", top), _texts('<p class="verdict[^>]*>', top)
    figures = [
        Figure(name, unescape(heading), unescape(caption), json.loads(spec, object_hook=unpacked))
        for name, heading, caption, spec in _FIGURE.findall(page)
    ]
    if not footer or len(figures) != page.count("<section"):
        raise ValueError("the page is not whole")
    header, align, rows = _grid(opening.partition("<details")[0])
    report_text = ReportText(
        title,
        '<p class="verdict confirmed">' in top,
        headline,
        _texts("<li>", opening),
        TextTable("", header, align, rows, terminal_rows=len(rows)),
        [_table(*found) for found in _TABLE.findall(opening)],
        [*map(Caveat, _texts("<b>Warning:</b> ", top)), *_texts("<li>", notes)],
    )
    return report_text, figures


def _texts(tag: str, html: str) -> list[str]:
    return [unescape(words) for words in re.findall(f"{tag}([^<]*)", html)]


def _grid(html: str) -> tuple[list[str], str, list[list[str]]]:
    """A table's header, alignment and rows."""
    lines = [line for line in html.split("<tr>") if "<td" in line]
    align = "".join(re.findall('<td class="(.)">', lines[0])) if lines else ""
    header = _texts("<th [^>]*>", html) or [""] * len(align)
    rows = [_texts("<td[^>]*>", line) for line in lines]
    if any(len(row) != len(align) for row in (header, *rows)):
        raise ValueError("a table's rows differ in length")
    return header, align, rows


def _table(is_open: str, shown: str, file: str, title: str, total: str, html: str) -> TextTable:
    terminal_rows = int(shown) if shown else TERMINAL_ROWS * bool(is_open)
    count = int(total.replace(",", ""))
    return TextTable(unescape(title), *_grid(html), count, unescape(file), terminal_rows)
