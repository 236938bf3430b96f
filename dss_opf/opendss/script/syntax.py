"""Just enough of OpenDSS's syntax to see what a line would do. The words come from the engine."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from opendssdirect import DSSException

from dss_opf.opendss.contexts import empty_context, safe_flags

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_WORD = r""""[^"]*+"?|'[^']*+'?|\([^)]*+\)?|\[[^\]]*+\]?|\{[^}]*+\}?|(?:[^ \t,=!/]++|/(?!/))*+"""
_PARAMETER = re.compile(rf"[ \t]*+({_WORD})[ \t]*+(?:(=)[ \t]*+({_WORD})[ \t]*+)?[,=]?")
_NO_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)
_BEFORE_VALUE = np.isin(np.arange(256), list(b'= \t"(['))


class Parameter(NamedTuple):
    """`name=value`, or a value alone. `written` is the value with its quotes or brackets."""

    name: str
    value: str
    written: str

    def __str__(self) -> str:
        return f"{self.name}={self.written}" if self.name else self.written


def parameters(line: str) -> Iterator[Parameter]:
    """The words of a line. As in OpenDSS, a comment or an empty value ends it."""
    for found in _PARAMETER.finditer(line):
        name, written = (found[1], found[3]) if found[2] else ("", found[1])
        value = _unquoted(written)
        if not value:
            return
        if written[0] in _QUOTES:
            written = written[0] + value + _QUOTES[written[0]]
        yield Parameter(_unquoted(name), value, written)


def _unquoted(word: str) -> str:
    return word[1:].removesuffix(_QUOTES[word[0]]) if word[:1] in _QUOTES else word


def entries(value: str) -> list[str]:
    """The names or numbers in an array."""
    return value.replace(",", " ").split()


def word_set(text: str) -> frozenset[str]:
    """The words of a text."""
    return frozenset(text.split())


def distinct_statements(lines: bytes) -> bytes:
    """Lower-case lines, without the definitions that differ from another only in their numbers.

    A value of one digit may be a count or a model, so it makes a difference.
    """
    if len(lines) < 2000:
        return lines
    text = np.frombuffer(lines, np.uint8)
    masked = np.frombuffer(lines.translate(_NO_DIGITS), np.uint8).copy()
    zero = masked == ord("0")
    starts = np.flatnonzero(zero[1:-1] & ~zero[2:] & ~zero[:-2]) + 1
    alone = starts[_BEFORE_VALUE[text[starts - 1]]]
    masked[alone] = text[alone]
    each = dict(zip(masked.tobytes().split(b"\nnew "), lines.split(b"\nnew "), strict=True))
    return b"\nnew ".join(each.values())


class Words:
    """Commands, options or properties, in the engine's order, in lower case."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = [name.lower() for name in names]
        # A whole name wins; an abbreviation means the first name that it begins.
        self._places = {name: place for place, name in enumerate(self.names)}
        for place, name in enumerate(self.names):
            for length in range(1, len(name)):
                self._places.setdefault(name[:length], place)

    def find(self, word: str) -> str | None:
        """The name that a word stands for."""
        place = self._places.get(word.lower())
        return None if place is None else self.names[place]

    def named(self, given: Iterable[Parameter]) -> Iterator[tuple[str | None, Parameter]]:
        """Each parameter with its full name. One without a name follows the one before."""
        place: int | None = -1
        for parameter in given:
            if parameter.name:
                place = self._places.get(parameter.name.lower())
            elif place is not None:
                place = place + 1 if place + 1 < len(self.names) else None
            yield None if place is None else self.names[place], parameter


class Vocabulary(NamedTuple):
    commands: Words
    options: Words
    # Each with the names of its properties.
    classes: dict[str, list[str]]


@cache
def vocabulary() -> Vocabulary:
    """The engine's commands, `Set` options and classes."""
    with empty_context() as dss, safe_flags():
        words = dss.Executive
        dss.Command("New Circuit.words")
        return Vocabulary(
            Words(words.Command(i + 1) for i in range(words.NumCommands())),
            Words(words.Option(i + 1) for i in range(words.NumOptions())),
            {name.lower(): _property_names(dss, name) for name in dss.Basic.Classes()},
        )


def _property_names(dss: Any, class_name: str) -> list[str]:
    # A control complains that it has nothing to control, but is made all the same.
    with suppress(DSSException):
        dss.Command(f"New {class_name}.words")
    dss.Circuit.SetActiveClass(class_name)
    dss.ActiveClass.Name("words")
    return list(dss.Element.AllPropertyNames())


@cache
def properties(class_name: str) -> Words:
    """The properties of one of the engine's classes."""
    return Words(vocabulary().classes[class_name])
