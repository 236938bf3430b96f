"""Lines that `Save Circuit` garbles in EPRI's C++ build, so that it cannot read them itself."""

from __future__ import annotations

import re

# The space after the name is missing.
_REGULATOR = re.compile(r"(?i)^(new regcontrol\.[^\s=]+)(transformer=)")
# The windings are counted from 0, and `%R` is misspelt.
_WINDING = re.compile(r"wdg=(\d+) %sR=")


def mended(line: str) -> str:
    """The line as it was meant."""
    if "wdg=0 %sR=" in line:
        return _WINDING.sub(lambda found: f"wdg={int(found[1]) + 1} %R=", line)
    return _REGULATOR.sub(r"\1 \2", line)
