"""TOML files as people type them."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from dss_opf import text
from dss_opf.errors import InputError


def read_toml(path: str | Path) -> dict[str, Any]:
    """A TOML file, in any encoding that a script may have."""
    content = text.read_text(path)
    try:
        return tomllib.loads(content)
    except (RecursionError, ValueError) as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        problem = found[1] if found else str(error)[:100]
        line = int(found[2]) if found else content.rstrip().count("\n") + 1
        written = content.split("\n")[line - 1].strip()
    if re.search("[“”‘’„]", written):
        remedy = 'Use straight quotes (").'
    elif "\\" in written:
        remedy = "Write a path with / or between single quotes."
    elif re.search(r"=\s*-?\d+,\d", written):
        remedy = "Write numbers with a decimal point."
    elif "overwrite" in problem or "twice" in problem:
        remedy = "Give each key once."
    else:
        remedy = 'Write key = value, with "text" in quotes and true or false in lower case.'
    message = f"{path}, line {line}: not valid TOML ({problem}): {written[:80]}. {remedy}"
    raise InputError(text.for_terminal(message), file=str(path), line=line)
