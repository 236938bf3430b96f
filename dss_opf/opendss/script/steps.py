"""The parts of a script that can be translated only while it loads, by asking the circuit."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    ">=": operator.ge, "<=": operator.le, "!=": operator.ne,
    ">": operator.gt, "<": operator.lt, "=": operator.eq,
}  # fmt: skip
JOINS: dict[str, Callable[[bool, bool], bool]] = {
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}
_CONDITION = re.compile(rf"([^\s<>=!]+)\s*({'|'.join(COMPARISONS)})\s*([^\s<>=]+)")
_WHERE = re.compile(r"(?i)[\s,]where\s")


class Condition(NamedTuple):
    """One test of `BatchEdit ... where`, and how it joins those before it."""

    join: str
    name: str
    comparison: str
    value: str


class Edit(NamedTuple):
    """What is left to do for an element, or for those that a `BatchEdit` selects."""

    target: str
    batch: bool = False
    where: tuple[Condition, ...] = ()
    # Properties that have not been sent yet, as text.
    properties: str = ""
    # References to take away.
    clear: tuple[str, ...] = ()
    # Names and lower-case values that set a switch's state, in order.
    switching: tuple[tuple[str, str], ...] = ()
    # Our engine would have read the states in another way.
    differs: bool = False


class Expect(NamedTuple):
    """Something that a command names, and that OpenDSS does not look for."""

    # `bus.name` or `class.name`.
    target: str
    terminal: float = 0
    conductor: float = 0


class Reset(NamedTuple):
    """The switches have gone back to their normal states."""


Step = Edit | Expect | Reset


def split_conditions(line: str) -> tuple[str, list[Condition] | None]:
    """A `BatchEdit` line up to its `where`, and the conditions; None if they cannot be read."""
    found = _WHERE.search(line)
    if not found or re.search("!|//", line[: found.start()]):
        return line, []
    tests = re.split(r"!(?!=)|//", line[found.end() :].lower())[0].strip()
    parts = ["and", *re.split(rf"\s+({'|'.join(JOINS)})\s+", tests)]
    conditions = []
    for join, test in zip(parts[::2], parts[1::2], strict=True):
        if not (read := _CONDITION.fullmatch(test)):
            return line, None
        conditions.append(Condition(join, read[1], read[2], read[3].strip("\"'")))
    return line[: found.start()], conditions
