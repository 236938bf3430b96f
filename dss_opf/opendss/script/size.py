"""Refuse a circuit of too many nodes, if possible before OpenDSS has spent minutes loading it."""

from __future__ import annotations

import re

from dss_opf import size_limits, text
from dss_opf.errors import InputError
from dss_opf.opendss.script.prepared import Script

_DEFINITION = re.compile(
    rb'(?m)^[ \t]*new[ \t]+(?:object=)?"?(line|linecode)\.([^\s"]+)(.*(?:\n[ \t]*(?:~|more).*)*)'
)
_PROPERTY = re.compile(
    rb"""\b(bus[12]|n?phases|linecode|geometry|spacing|like|enabled)="?([^\s,"]+)"""
)
# With fewer lines than this share of the limit, OpenDSS counts the nodes soon enough itself.
_LINES_PER_NODE = 0.1


def check_nodes(script: Script, nodes: int | None = None) -> None:
    """Check the number that OpenDSS has counted, or else the number that the text shows."""
    count = _nodes_of_lines(script) if nodes is None else nodes
    if count > size_limits.MAX_NODES:
        message = (
            f"{script.path}: has {'at least ' * (nodes is None)}{count:,} nodes, and the limit is "
            f"{size_limits.MAX_NODES:,}. Study one feeder at a time."
        )
        raise InputError(text.for_terminal(message), file=str(script.path))


def _nodes_of_lines(script: Script) -> int:
    """The nodes that the last circuit's lines are defined on. In doubt, a line has one phase."""
    content = b"".join(block.text for block in script.blocks).rpartition(b"clear\n")[2]
    if content.count(b"\n") < _LINES_PER_NODE * size_limits.MAX_NODES:
        return 0
    codes: dict[bytes, bytes] = {}
    nodes: set[tuple[bytes, bytes]] = set()
    for kind, name, rest in _DEFINITION.findall(re.sub(rb"(?:!|//).*", b"", content.lower())):
        given = dict(_PROPERTY.findall(rest))
        usual = b"1" if given.keys() & {b"like", b"geometry", b"spacing", b"linecode"} else b"3"
        if kind == b"linecode":
            codes[name] = given.get(b"nphases", usual)
            continue
        phases = codes.get(given.get(b"linecode", b""), given.get(b"phases", usual))
        count = int(phases) if phases in (b"2", b"3") else 1
        for key in (b"bus1", b"bus2") if given.get(b"enabled", b"y")[:1] in b"yt" else ():
            bus, *numbers = given.get(key, b"").split(b".")
            nodes.update((bus, n) for n in (numbers or (b"1", b"2", b"3"))[:count] if n != b"0")
    return len(nodes)
