"""Find, among lines that are harmless, the few whose values need a closer look.

A feeder repeats the same few properties on thousands of lines, so each distinct one is judged once.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from dss_opf.opendss.script import engine_differences as epri
from dss_opf.opendss.script import values
from dss_opf.opendss.script.protection import SWITCHING
from dss_opf.opendss.script.rules import EQUATIONS
from dss_opf.opendss.script.sizes import FIXED
from dss_opf.opendss.script.syntax import distinct_statements, entries, properties

# Classes of which the filter keeps a record.
_ALWAYS = SWITCHING | {"vsource", "linespacing", "cndata"}
# By class: numbers that matter by their size, which the pairs below leave out.
_ZERO = rb"[ \t]*+=[ \t]*+[\"(\[]?[-+]?[0.]++(?:e[-+]?\d++)?[\s,!\")\]]"
_POWER_FACTOR = rb"pf[ \t]*+=[ \t]*+-?(?:[2-9]|1\d|1\.0*+[1-9])"
_ODD_NUMBERS = {
    kind: re.compile(pattern)
    for kinds, pattern in {
        "transformer autotrans": rb"x[hlx12][ltx23]?" + _ZERO,
        "line": rb"length[ \t]*+=[ \t]*+-",
        "regcontrol": rb"revt",
        "load generator pvsystem": _POWER_FACTOR,
        "storage": _POWER_FACTOR + rb"|kw" + _ZERO,
    }.items()
    for kind in kinds.split()
}
_START = rb"""[ \t]*+(?:new|edit)[ \t]++(?:object=)?"?"""
_ONE_CLASS = re.compile(
    rb"(?:(?!%s)[^\n]*+\n)*+(?:%s(\w++)\.[^\n]*+\n(?:(?:%s\1\.|(?!%s))[^\n]*+\n)*+)?"
    % ((_START,) * 4)
)
_BUS = rb"[^\s,=!.\"'(\[{\])]++(?:\.\d++)*+"
_NUMBER = rb"-?\.?\d[\d.e+-]*+"
# Passes over what is plain in every class, then gives a property's name and its value. A number
# of several digits is left out, so that few distinct pairs remain.
_PAIR = re.compile(
    rb"(?:[ \t,]*+(?:"
    rb"(?:bus[12]=%(bus)s|(?:length|kvar|kv|kw|pf|phases)=%(number)s)(?=\s)"
    rb"|\n(?:%(start)s(?:(?<=\")[^\"\n]++\"|\S++)|[ \t]*+(?:~|more(?=[ \t])))?"
    rb"|(?:linecode|geometry|xfmrcode)=\w[^\s,!]*+"
    rb"|buses=[(\[](?:[ ,]*+%(bus)s)++ *+[)\]]"
    rb"|(?:!|//)[^\n]*+"
    rb"))*+[ \t,]*+"
    rb"(?:([\w%%-]++)[ \t]*+=[ \t]*+(?:(?=\S\S)%(number)s(?![^\s,])"
    rb"|(\"[^\"\n]*+\"|\([^)\n]*+\)|\[[^\]\n]*+\]|[^\s,!]++))|\Z|.)"
    % {b"bus": _BUS, b"number": _NUMBER, b"start": _START}
)


class Piece(NamedTuple):
    """Lines of one class. A piece that is in doubt is one line."""

    kind: str
    start: int
    end: int
    in_doubt: bool = False


def pieces(lines: bytes) -> Iterator[Piece]:
    """Lower-case lines, in pieces."""
    runs = [Piece((run[1] or b"").decode(), *run.span()) for run in _ONE_CLASS.finditer(lines)]
    # Classes may take turns, as each load and its service drop do, so each is first judged whole.
    by_class = defaultdict(list)
    for run in runs:
        by_class[run.kind].append(lines[run.start : run.end])
    doubted = {kind for kind, each in by_class.items() if kind and _suspect(kind, b"".join(each))}
    for kind, at, end, _ in runs:
        if kind in doubted and (len(by_class[kind]) == 1 or _suspect(kind, lines[at:end])):
            start = at
            for line in lines[at:end].split(b"\n")[:-1]:
                after = start + len(line) + 1
                if _suspect(kind, line + b"\n"):
                    if start > at:
                        yield Piece(kind, at, start)
                    yield Piece(kind, start, after, True)
                    at = after
                start = after
        if end > at:
            yield Piece(kind, at, end)


def _suspect(kind: str, lines: bytes) -> bool:
    return _has_odd_number(kind, lines) or _in_doubt(kind, distinct_statements(lines))


def _has_odd_number(kind: str, lines: bytes) -> bool:
    return kind in _ODD_NUMBERS and _ODD_NUMBERS[kind].search(lines) is not None


def _in_doubt(kind: str, lines: bytes) -> bool:
    if kind in _ALWAYS:
        return re.search(rb"(?m)^[ \t]*+[^\s!/]", lines) is not None
    return not all(_plain(kind, *pair) for pair in set(_PAIR.findall(b"\n" + lines)))


@lru_cache(maxsize=4096)
def _plain(kind: str, word: bytes, written: bytes) -> bool:
    if not word:
        return True
    name = values.known_properties(kind).find(word.decode())
    if name is None or name != properties(kind).find(word.decode()) or name in EQUATIONS:
        return False
    # A long number stands for any other, which is no enumerated value and no model.
    value = written.decode() or "100"
    value = value[1:-1] if value[0] in '"([' else value
    return (
        value not in ("", "none")
        and not (name in ("wires", "cncables", "tscables") and "none" in entries(value))
        and (name not in FIXED or len(entries(value)) in FIXED[name])
        and name not in epri.RENAMED.get(kind, ())
        and values.read(kind, name, value) == values.AS_WRITTEN
    ) or (value == "none" and name == "units")
