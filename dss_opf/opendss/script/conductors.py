"""EPRI's `Conductors` lists, and its `none` for an empty position, in our engine's terms."""

from __future__ import annotations

from dss_opf.errors import InputError
from dss_opf.opendss.script import engine_differences as epri
from dss_opf.opendss.script.rules import number
from dss_opf.opendss.script.syntax import Parameter, entries

_LISTS = {"wires": "wiredata", "cncables": "cndata", "tscables": "tsdata"}
_PROPERTIES = {kind: name for name, kind in _LISTS.items()}
CLASSES = frozenset(_PROPERTIES)


def applies(name: str, value: str) -> bool:
    """Whether our engine cannot read a list of conductors as it stands."""
    return name == "conductors" or (name in _LISTS and "none" in entries(value))


def with_classes(word: Parameter, defined: set[str]) -> Parameter:
    """`Save Circuit` calls a geometry's cables wires, and lists its conductors without classes."""

    def kind_of(name: str) -> str | None:
        kinds = [kind for kind in _PROPERTIES if f"{kind}.{name}" in defined]
        return kinds[0] if len(kinds) == 1 else None

    value = word.value.lower()
    if word.name == "wire" and (kind := kind_of(value)):
        return word._replace(name=_PROPERTIES[kind][:-1])
    if word.name == "conductors":
        names = [entry.strip("\"'") for entry in entries(value)]
        return _word(word.name, *(f"{kind}.{n}" if (kind := kind_of(n)) else n for n in names))
    return word


def _word(name: str, *values: str) -> Parameter:
    return Parameter(name, " ".join(values), f"[{' '.join(values)}]")


def _conductors(name: str, value: str) -> list[tuple[str, str] | None]:
    """Each position's class and name."""
    found: list[tuple[str, str] | None] = []
    for entry in entries(value):
        kind, _, own = entry.partition(".") if name == "conductors" else (_LISTS[name], "", entry)
        if entry != "none" and kind not in _PROPERTIES:
            raise InputError(f"lists '{entry}'. Start it with WireData., CNData. or TSData.")
        found.append(None if entry == "none" else (kind, own))
    if {"cndata", "tsdata"} <= {each[0] for each in found if each}:
        raise _unsupported("mixes concentric-neutral and tape-shield cables")
    return found


def _unsupported(what: str) -> InputError:
    return InputError(
        f"{what}, but {epri.REASON} and cannot. Give its impedance as rmatrix, xmatrix and cmatrix."
    )


def for_geometry(name: str, value: str) -> list[Parameter]:
    """A geometry's conductors, one by one."""
    words = []
    for at, conductor in enumerate(_conductors(name, value), 1):
        if conductor is None:
            raise _unsupported("leaves a position empty")
        words += [_word("cond", str(at)), _word(_PROPERTIES[conductor[0]][:-1], conductor[1])]
    return words


def for_line(name: str, value: str, spacing: dict[str, str]) -> tuple[str, list[Parameter]]:
    """The properties of a spacing without the empty positions, if any, and the conductors."""
    positions = _conductors(name, value)
    phases = number(spacing.get("nphases", "3"))
    used = [at for at, conductor in enumerate(positions) if conductor]
    phases_used = sum(at < phases for at in used)
    reduced = ""
    if len(used) < len(positions):
        places = [entries(spacing.get(axis, "")) for axis in ("x", "h")]
        if not phases_used or any(len(each) != len(positions) for each in places):
            raise InputError("must list one conductor, or none, for each position of its spacing.")
        x, h = (" ".join(each[at] for at in used) for each in places)
        units = spacing.get("units", "ft")
        reduced = f"nconds={len(used)} nphases={phases_used} x=[{x}] h=[{h}] units={units}"
    conductors = [conductor for conductor in positions if conductor]
    kinds, names = [c[0] for c in conductors], [c[1] for c in conductors]
    if len(set(kinds)) == 1:
        return reduced, [_word(_PROPERTIES[kinds[0]], *names)]
    if "wiredata" in kinds[:phases_used] or set(kinds[phases_used:]) != {"wiredata"}:
        raise _unsupported("mixes cables and bare wires among its phases or its neutrals")
    cables = _word(_PROPERTIES[kinds[0]], *names[:phases_used])
    return reduced, [cables, _word("wires", *names[phases_used:])]
