"""A feeder made of several copies of a study, all fed from the one source."""

from __future__ import annotations

import re
from pathlib import Path

from dss_opf.opendss.script.prepared import prepare

_ELEMENT = re.compile(
    r"(?i)^((?:new|edit)\s+(?:line|transformer|reactor|capacitor|load|pvsystem)\.)"
)
_CONTROL = re.compile(r"(?i)^(?:new|edit|batchedit)\s+(?:regcontrol|capcontrol|energymeter)\.")
_BUSES = re.compile(r"(?i)\b(bus[12]?|buses)\s*=\s*([\[(][^\])]*[\])]|\S+)")
_BUS = re.compile(r"(?<![\w.\-])(?!sourcebus)[\w\-]+", re.IGNORECASE)


def write_copies(study: Path, copies: int, target: Path) -> Path:
    """Write the script. The study must have its controls disabled, as the copies have none."""
    text = b"\n".join(block.text for block in prepare(study).blocks).decode()
    commands = re.sub(r"\n\s*~", " ", re.sub(r"(!|//).*", "", text)).splitlines()
    lines = []
    for command in map(str.strip, commands):
        if _ELEMENT.match(command):
            lines += [_renamed(command, f"c{copy}_") for copy in range(copies)]
        elif command and not _CONTROL.match(command) and "buscoords" not in command.lower():
            lines.append(command)
    target.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return target


def _renamed(command: str, prefix: str) -> str:
    def buses(found: re.Match[str]) -> str:
        return f"{found[1]}={_BUS.sub(lambda bus: prefix + bus[0], found[2])}"

    return _BUSES.sub(buses, _ELEMENT.sub(rf"\1{prefix}", command))
