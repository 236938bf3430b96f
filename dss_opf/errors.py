"""The error that bad input raises, and the one that a numerical failure does."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable
from typing import Any


class InputError(ValueError):
    """A file, element or option cannot be used. The message names it and ends with the remedy.

    Attributes:
        file: The file at fault, or None.
        line: The line in that file, from 1, or None.
        element: The element at fault, such as load.mill, or None.
    """

    def __init__(
        self,
        message: str,
        *,
        file: str | None = None,
        line: int | None = None,
        element: str | None = None,
    ) -> None:
        super().__init__(message)
        self.file = file
        self.line = line
        self.element = element

    def __reduce__(self) -> tuple[Any, ...]:
        # Not through `__init__`, in which a subclass would build the message a second time.
        return _with_message, (type(self), *self.args), vars(self)


def _with_message(kind: type[InputError], *arguments: object) -> InputError:
    return kind.__new__(kind, *arguments)


class NoPowerFlow(ArithmeticError):
    """The iteration found no solution, or the network's equations are singular."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest known word; else nothing."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def listing(names: Collection[str], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
