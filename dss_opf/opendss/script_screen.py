"""Find, among lines that are harmless, the few whose values need a closer look.

A feeder repeats the same few properties on thousands of lines, so each distinct one is judged once.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import lru_cache

from dss_opf.opendss import engine_differences as epri
from dss_opf.opendss import script_values as values
from dss_opf.opendss.script_protection import SWITCHING
from dss_opf.opendss.script_sizes import FIXED
from dss_opf.opendss.syntax import distinct_statements, entries, properties

# Classes of which the filter keeps a record.
_ALWAYS = SWITCHING | {"vsource", "linespacing"}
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


def pieces(lines: bytes) -> Iterator[tuple[str, int, int, bool]]:
    """Lower-case lines in pieces: the class, start and end, and whether it is one line in doubt."""
    at = 0
    while at < len(lines):
        found = _ONE_CLASS.match(lines, at)
        assert found is not None
        kind, end = (found[1] or b"").decode(), found.end()
        if kind and _in_doubt(kind, distinct_statements(lines[at:end])):
            start = at
            for line in lines[at:end].split(b"\n")[:-1]:
                after = start + len(line) + 1
                if _in_doubt(kind, line + b"\n"):
                    if start > at:
                        yield kind, at, start, False
                    yield kind, start, after, True
                    at = after
                start = after
        if end > at:
            yield kind, at, end, False
        at = end


def _in_doubt(kind: str, lines: bytes) -> bool:
    if kind in _ALWAYS:
        return re.search(rb"(?m)^[ \t]*+[^\s!/]", lines) is not None
    return not all(_plain(kind, *pair) for pair in set(_PAIR.findall(b"\n" + lines)))


@lru_cache(maxsize=4096)
def _plain(kind: str, word: bytes, written: bytes) -> bool:
    if not word:
        return True
    name = values.known_properties(kind).find(word.decode())
    if name is None or name != properties(kind).find(word.decode()) or name == "dynamiceq":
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
