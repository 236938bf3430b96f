"""Notes on a result, and the caveats among them that stand at the head of its verdict."""

from __future__ import annotations

from collections.abc import Iterable


class Caveat(str):
    """A note without which the verdict could mislead. It travels among the other notes."""

    __slots__ = ()


def caveats(notes: Iterable[str]) -> list[str]:
    """The notes that belong in the verdict's first lines, each once."""
    return list(dict.fromkeys(str(note) for note in notes if isinstance(note, Caveat)))


def remarks(notes: Iterable[str]) -> list[str]:
    """The other notes."""
    return [note for note in notes if not isinstance(note, Caveat)]
