"""`docs/python/reference.md`, from the docstrings. A row that repeats is given once."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections import defaultdict
from typing import Any

import dss_opf
from dss_opf.problem.keyword_types import type_text
from dss_opf.problem.keywords import PRECEDENCE
from tools.public import entries, hints, members, parameters, prose

HEAD = f"""\
# Python reference

Every name in `dss_opf`, with the text that `help()` shows. `python -m tools.generate` writes this
page from the docstrings. [Options](../options.md) explains the options at length, and
[Outputs](../outputs.md) the tables' columns, signs and units.

{PRECEDENCE}"""
# A name, its type and its meaning.
Row = tuple[str, str, str]


def reference() -> str:
    """The page's text."""
    first_in: dict[Row, str] = {}
    parts = [HEAD, ", ".join(map(_link, dss_opf.__all__))]
    for name in dss_opf.__all__:
        value = getattr(dss_opf, name)
        parts.append(f"## `{name}`")
        function = value.__init__ if inspect.isclass(value) else value
        called = function is value or hasattr(function, "__keywords__")
        if called:
            returned = f" -> {_type(hints(value)['return'])}" if function is value else ""
            parts.append(f"```text\n{_call(name, function)}{returned}\n```")
        if function is not value:
            parts.append(_markdown(prose(value)))
        if called:
            parts.append(_markdown(prose(function).replace(PRECEDENCE, "")))
            parts += _table("Argument", _arguments(function), name, first_in)
        if function is not value:
            parts += _table("Member", _members(value), name, first_in)
    return "\n\n".join(filter(None, parts)) + "\n"


def _link(name: str) -> str:
    return f"[`{name}`](#{name.lower()})"


def _type(hint: Any) -> str:
    return "" if hint is None else type_text(hint)


def _call(name: str, function: Any) -> str:
    options = [each.name for each in getattr(function, "__keywords__", [])]
    own = [each for each in parameters(function) if each.split("=")[0] not in ("self", *options)]
    return f"{name}({', '.join(own + ['...'] * bool(options))})"


def _arguments(function: Any) -> list[Row]:
    forms = {name: _type(hint) for name, hint in hints(function).items()}
    forms |= {each.name: each.form for each in getattr(function, "__keywords__", [])}
    return [(name, forms.get(name, ""), text) for name, text in entries(function).items()]


def _members(kind: type) -> list[Row]:
    rows = []
    for each in members(kind):
        if each.method:
            listed = "".join(f" `{name}`: {text}" for name, text in entries(each.method).items())
            rows.append(
                (_call(each.name, each.method), _type(each.hint), prose(each.method) + listed)
            )
        else:
            rows.append((each.name, _type(each.hint), each.help))
    return rows


def _table(title: str, rows: list[Row], owner: str, first_in: dict[Row, str]) -> list[str]:
    lines, earlier = [], defaultdict(list)
    for row in rows:
        name, form, meaning = row
        if first_in.setdefault(row, owner) != owner:
            earlier[first_in[row]].append(f"`{name.partition('(')[0]}`")
            continue
        types, _, unit = re.sub(r", (?=[a-z ]+$)", ";", form).partition(";")
        typed = ", ".join(filter(None, [types and f"`{types}`", unit]))
        cells = (f"`{name}`", typed, _escaped(" ".join(meaning.split())))
        lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    table = "\n".join([f"| {title} | Type | Meaning |", "|---|---|---|", *lines]) if lines else ""
    return [table, *(_filled(f"As in {_link(k)}: {', '.join(v)}.") for k, v in earlier.items())]


def _markdown(text: str) -> str:
    """Paragraphs stay as they are, and an indented one is code."""
    parts = [each for each in re.split(r"\n{2,}", text.strip()) if each]
    return "\n\n".join(
        f"```text\n{textwrap.dedent(each)}\n```"
        if each.startswith((" ", ">>>"))
        else _escaped(each)
        for each in parts
    )


def _escaped(text: str) -> str:
    """Outside code, a star is a pattern's and no emphasis."""
    return re.sub(r"`[^`]*`|\*", lambda found: r"\*" if found[0] == "*" else found[0], text)


def _filled(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False, break_long_words=False)
