"""Arrays against the counts that size them. OpenDSS pads, cuts or discards them without a word."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from dss_opf.opendss.script.rules import number
from dss_opf.opendss.script.syntax import distinct_statements, entries, word_set
from dss_opf.opendss.script.values import known_properties


class Sized(NamedTuple):
    """How a class sizes its arrays."""

    count_name: str
    default: int
    arrays: frozenset[str]
    # Properties that copy the count from an object of this class.
    sources: dict[str, str]
    # Values that are lost if the count is given after them.
    lost: frozenset[str] = frozenset()


def _sized(count: str, default: int, arrays: str, lost: str = "", **sources: str) -> Sized:
    return Sized(count, default, word_set(arrays), sources, word_set(lost))


_MATRICES = "rmatrix xmatrix cmatrix"
_BY_WINDING = "conns kvs kvas taps %rs"
_WINDINGS = _sized(
    "windings",
    2,
    f"buses xscarray {_BY_WINDING}",
    f"conn kv kva tap %r %loadloss xfmrcode {_BY_WINDING}",
    xfmrcode="xfmrcode",
)
_PHASES = _sized("phases", 3, _MATRICES + " gmatrix")
SIZED = {
    "transformer": _WINDINGS,
    "autotrans": _WINDINGS,
    "xfmrcode": _WINDINGS,
    "line": _sized("phases", 3, _MATRICES, linecode="linecode", geometry="", spacing=""),
    "linecode": _sized("nphases", 3, _MATRICES, _MATRICES, kron=""),
    "reactor": _PHASES,
    "fault": _PHASES._replace(default=1),
    "capacitor": _sized("numsteps", 1, "kvar cuf r xl harm states"),
    "linegeometry": _sized("nconds", 0, "", "wire wires x h spacing"),
    "linespacing": _sized("nconds", 3, "x h"),
    "loadshape": _sized("npts", 0, "mult pmult qmult hour"),
    "tshape": _sized("npts", 0, "temp hour"),
    "priceshape": _sized("npts", 0, "price hour"),
    "growthshape": _sized("npts", 0, "year mult"),
    "xycurve": _sized("npts", 0, "xarray yarray", points="", csvfile="", sngfile="", dblfile=""),
    "tcc_curve": _sized("npts", 0, "c_array t_array"),
}
# Data that the engine writes outside its arrays while their count is 0.
_NEED_ROOM = {
    "linegeometry": word_set("cond wire x h cncable tscable spacing wires cncables tscables"),
    "xycurve": word_set("xarray yarray"),
}
# Arrays of a fixed length. The seventh of ZIPV, a cut-off, is often left at 0.
FIXED = {"zipv": (6, 7)} | dict.fromkeys(word_set("z z0 z1 z2 puz0 puz1 puz2 puzideal"), (2,))
_CONTINUES = re.compile(rb"(?:\s|(?:!|//)[^\n]*+)*+[~m]")
# Where an element starts, a comment, or a property.
_TOKEN = re.compile(
    r"""^[ \t]*+(new|edit)[ \t]++(?:object=)?("[^"\n]++"|\S++)|(?:!|//)[^\n]*+"""
    r"""|[ \t,]++([\w%-]++)[ \t]*+=[ \t]*+("[^"\n]*+"|\([^)\n]*+\)|\[[^\]\n]*+\]|[^\s,!]++)"""
)


class Sizes:
    """Follows each element's count through a script."""

    def __init__(self) -> None:
        # None where the script does not show it.
        self._counts: dict[str, int | None] = {}
        self._filled: dict[str, str] = {}
        self._spacings: dict[str, str] = {}
        # By class: lines with nothing amiss, which are read only if a later line depends on them.
        self._unread: dict[str, list[tuple[bytes, str]]] = {}

    def new(self, element: str) -> None:
        """An element starts with its class's count, unless it is being defined again."""
        if sized := SIZED.get(element.partition(".")[0]):
            self._counts.setdefault(element, sized.default)

    def count(self, element: str) -> int | None:
        """An element's present count, if it is known."""
        return self._counts.get(element)

    def spacing(self, line: str) -> str | None:
        """The name of a line's spacing."""
        if line not in self._spacings:
            self._catch_up("line")
        return self._spacings.get(line)

    def too_early(self, element: str, name: str, value: str) -> str | None:
        """What is wrong with data for which the engine has no room."""
        kind, count = element.partition(".")[0], self._counts.get(element)
        if count == 0 and name in _NEED_ROOM.get(kind, ()):
            return f"needs {SIZED[kind].count_name} before {name}. Add it."
        if (kind, name) == ("linegeometry", "nphases") and count and number(value) > count:
            return "has more phases than conductors. Correct nphases or nconds."
        return None

    def given(self, element: str, name: str, value: str) -> str | None:
        """Take note of a property, in lower case, and say what is amiss with it."""
        kind = element.partition(".")[0]
        if name in FIXED and (found := len(entries(value))) not in FIXED[name]:
            return _miscounted(name, found, FIXED[name][-1], "it takes")
        if kind not in SIZED or name not in _watched(kind):
            return None
        return self._given(kind, element, name, value)

    def scan(self, kind: str, lines: bytes, element: str) -> list[tuple[int, str, str]]:
        """The same for lower-case lines of one class, which may start by continuing `element`.

        Each problem comes with the number of lines before it, and its element.
        """
        if kind not in SIZED:
            return []
        if self._can_wait(kind, lines):
            self._unread.setdefault(kind, []).append((lines, element))
            return []
        return list(self._scan(kind, lines, element))

    def _can_wait(self, kind: str, lines: bytes) -> bool:
        if b"edit" in lines or _CONTINUES.match(lines):
            return False
        if kind == "line":
            return not re.search(rb"ma(?<=[\s,][rxc]ma)\w*\s*=", lines)
        if kind != "transformer" or len(lines) < 10_000 or b"lik" in lines:
            return False
        trial = Sizes()
        trial._counts = {n: c for n, c in self._counts.items() if n.startswith("xfmrcode.")}
        if len(set(trial._counts.values())) > 1:
            return False
        return not any(trial._scan(kind, distinct_statements(lines), ""))

    def _catch_up(self, kind: str) -> None:
        for lines, element in self._unread.pop(kind, ()):
            list(self._scan(kind, lines, element))

    def _scan(self, kind: str, lines: bytes, element: str) -> Iterator[tuple[int, str, str]]:
        names = _watched(kind)
        for row, line in enumerate(lines.decode().split("\n")):
            for verb, target, word, written in _TOKEN.findall(line):
                if target:
                    element = target.strip('"')
                    if verb == "new":
                        self.new(element)
                elif word in names:
                    value = written.strip('"[(])')
                    if problem := self._given(kind, element, names[word], value):
                        yield row, element, problem

    def _given(self, kind: str, element: str, name: str, value: str) -> str | None:
        sized = SIZED[kind]
        if name == "like" or element not in self._counts:
            self._catch_up(kind)
        if name in sized.lost:
            self._filled[element] = name
        if name in sized.arrays:
            count = self._counts.get(element)
            return None if count is None or "=" in value else _misfit(sized, name, value, count)
        if name == sized.count_name:
            self._counts[element] = round(number(value)) if 0 <= number(value) < 1e9 else None
            if lost := self._filled.pop(element, None):
                return f"gives {name} after {lost}, which OpenDSS then resets. Put {name} first"
        elif name == "like" or name in sized.sources:
            source = f"{sized.sources.get(name, kind)}.{value}"
            self._counts[element] = self._counts.get(source)
            if name == "spacing":
                self._spacings[element] = value
        return None


def _misfit(sized: Sized, name: str, value: str, count: int) -> str | None:
    if name.endswith("matrix"):
        rows = [len(entries(row)) for row in value.split("|")]
        if len(rows) > 1 and not rows[-1]:
            rows.pop()
        if len(rows) == count and all(length > row for row, length in enumerate(rows)):
            return None
        return (
            f"has {sized.count_name}={count} at {name}, but its rows have "
            f"{', '.join(map(str, rows))} numbers, so OpenDSS cuts it or fills it with zeros"
        )
    needed = count * (count - 1) // 2 if name == "xscarray" else count
    found = len(entries(value))
    if found == needed:
        return None
    return _miscounted(name, found, needed, f"{sized.count_name}={count} at that point asks for")


def _miscounted(name: str, found: int, needed: int, asks: str) -> str:
    outcome = "ignores the rest" if found > needed else "leaves the rest at zero or their defaults"
    return f"has {found} of {name} where {asks} {needed}, so OpenDSS {outcome}"


@cache
def _watched(kind: str) -> dict[str, str]:
    """The properties that bear on a class's sizes, by each of their abbreviations."""
    sized, words = SIZED[kind], known_properties(kind)
    return {
        name[:length]: name
        for name in (sized.count_name, "like", *sized.arrays, *sized.sources, *sized.lost)
        for length in range(1, len(name) + 1)
        if words.find(name[:length]) == name
    }


def file_rows(content: bytes, column: int, *, header: bool) -> tuple[int, int | None]:
    """How many rows a data file has, and the first of them, from 1, that lacks this column."""
    body = content.rstrip().partition(b"\n")[2] if header else content.rstrip()
    cell = rb"[ \t]*+(?:[^\s,]*+[ \t]*+,?[ \t]*+){%d}[^\s,]" % (min(max(column, 1), 9999) - 1)
    whole = re.match(rb"(?:%s[^\n]*+(?:\n|\Z))*+" % cell, body)
    end = whole.end() if whole else 0
    gap = body.count(b"\n", 0, end) + 1 if end < len(body) else None
    return body.count(b"\n") + bool(body), gap
