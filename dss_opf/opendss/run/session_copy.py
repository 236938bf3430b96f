"""Write the script that builds a user's session again, by building it in a context of ours.

OpenDSS records which properties were given, but not what its API, `Like` or a control has changed.
So each object is defined as recorded, and then edited until it shows what the session's does.
"""

from __future__ import annotations

import hashlib
import math
import re
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from opendssdirect import DSSException

from dss_opf.errors import listing
from dss_opf.notes import Caveat
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read.session import (
    Session,
    SessionObject,
    assignment,
    has_value,
    present_values,
    session_error,
)
from dss_opf.opendss.run import child
from dss_opf.opendss.run.clock import clock_options
from dss_opf.opendss.script.filter import ScriptFilter
from dss_opf.opendss.script.prepared import SESSION_NAME, Script, finished
from dss_opf.opendss.script.reader import Block, Place
from dss_opf.opendss.script.rules import number
from dss_opf.opendss.script.syntax import entries, word_set
from dss_opf.text import for_dss

# These name other elements, which must exist by then.
_ATTACHED = re.compile(
    r"\w*(control|controller|dispatcher)\.|(fuse|relay|recloser|monitor|energymeter|sensor)\."
)
# These only watch the circuit.
_METERS = ("monitor", "energymeter", "sensor")
# Options that the filter has to know of.
_FILTERED = ("mode", "controlmode", "voltagebases")
# A line's impedance is given whole, since each part of it resets the units of the others.
_MATRICES = ("rmatrix", "xmatrix", "cmatrix")
_IMPEDANCE = (*_MATRICES, "length", "units")
# By class: what follows from other properties, and would undo them if it were given.
_DERIVED = {
    "line": word_set("linecode geometry spacing r1 x1 r0 x0 c1 c0 b1 b0 rg xg rho"),
    "load": word_set("kva"),
    "fault": word_set("r"),
    "loadshape": word_set("pmax qmax"),
    "transformer": word_set("xfmrcode normamps emergamps"),
    "autotrans": word_set("normamps emergamps"),
}
# Other properties change these, so they are put right last.
_LAST = ("kw", "pf", "kvar", "maxkvar", "minkvar", "state", "lock", "wdg")
# How often one property is given again, since putting another right may undo it.
_TRIES = 2
_HELD_SOLVE = ("Set ControlMode=off", "Solve")
_ALIKE = 1e-11
_NUMBER_OR_WORD = re.compile(r"[^\s,|\[\]()]+")


def script_of(dss: Any, session: Session) -> Script:
    """The script of a session. `dss` is an empty context."""
    options = session.options
    copy = _Copy(dss)
    try:
        with tempfile.TemporaryDirectory(prefix="dss-opf-", ignore_cleanup_errors=True) as folder:
            dss.Basic.DataPath(folder)
            default_bases = copy.build(session, Path(folder))
    except OSError as error:
        raise child.no_scratch(error) from None
    differing = copy.reconcile(session)
    copy.place_buses(session)

    # It is in our engine's own words, so none of it is to be read as EPRI's engine would.
    reader = ScriptFilter(Path())
    reader.blocks.append(Block(Place(SESSION_NAME, 1), "\n".join([*copy.lines, ""]).encode()))
    reader.data.update(copy.data)
    settings = [f"ControlMode={options['controlmode']}"]
    if not _alike(options["voltagebases"], default_bases):
        settings.append(f"VoltageBases={options['voltagebases']}")
    if session.instant:
        settings.insert(0, f"Mode={options['mode']}")
    if session.hour:
        settings.append(clock_options(session.hour))
    ending = [*_first_solves(session), f"Set {' '.join(settings)}"]
    reader.read_text("\n".join(ending), SESSION_NAME, Path(), Path())
    listed_kv = [number(kv) for kv in entries(options["voltagebases"].strip("()"))]
    reader.facts.buses_with_set_base.update(
        bus
        for bus, (base_kv, _, _) in session.buses.items()
        if base_kv and not any(math.isclose(3**0.5 * base_kv, kv) for kv in listed_kv)
    )
    if differing:
        reader.notes.append(
            Caveat(f"Our copy of the session differs from it in {listing(differing)}.")
        )
    return replace(finished(reader, Path(SESSION_NAME), Path()), instant=session.instant)


def _first_solves(session: Session) -> list[str]:
    """Commands after which the controls have no cause to move from where the session has them."""
    if session.instant:
        return []
    lines = list(_HELD_SOLVE)
    two_way = {
        for_dss(each.name): each.values
        for each in session.elements
        if "Yes" in (each.values.get("reversible"), each.values.get("cogen"))
    }
    if two_way and session.controls_live:
        # No property tells which way a regulator faces. It turns by itself, but taps first.
        lines += [f"Edit {name} band=1e9 revband=1e9" for name in two_way]
        lines += ["Set ControlMode=static", "Solve"]
        lines += [f"Edit {n} band={v['band']} revband={v['revband']}" for n, v in two_way.items()]
    return lines


class _Copy:
    """A circuit, and the commands that have built it."""

    def __init__(self, dss: Any) -> None:
        self.dss = dss
        self.lines: list[str] = []
        self.data: dict[str, bytes] = {}

    def _run(self, command: str, element: str | None = None) -> None:
        try:
            self.dss.Text.Command(command)
        except DSSException as error:
            raise session_error(
                f"{element or 'an option'} cannot be copied. OpenDSS says: "
                f"{' '.join(error.args[1].split())[:300].rstrip('.')}. Correct it, or give the "
                "script and your edits to from_script.",
                element,
            ) from None
        self.lines.append(command)

    def build(self, session: Session, folder: Path) -> str:
        """Define every object. What is returned is the engine's own list of voltage bases."""
        options = dict(session.options)
        self._run(f"Set DefaultBaseFrequency={options.pop('defaultbasefrequency')}")
        self._run(f"New {for_dss('Circuit.' + session.name)}")
        # Only here, and not in the script: what an inverter shows depends on the hour.
        self.dss.Command(f"Set Mode={options['mode']} {clock_options(session.hour)}")
        kinds = {_kind(each) for each in session.general}
        built_in = {"vsource.source", *Elements(self.dss, *kinds, enabled=None).names}

        def define(each: SessionObject) -> None:
            words = [
                "Edit" if each.name in built_in else "New",
                for_dss(each.name),
                each.definition,
            ]
            for name, values in each.arrays.items():
                if len(values) and not (name == "hour" and number(each.values["interval"])):
                    content = values.tobytes()
                    file = hashlib.sha256(content).hexdigest()[:32] + ".dat"
                    self.data[file] = content
                    (folder / file).write_bytes(content)
                    words.append(f"{name}=(dblfile={file})")
            self._run(" ".join(words), each.name)

        for each in session.general:
            define(each)
        for name, value in options.items():
            if name not in _FILTERED and has_value(value) and not _alike(value, self._option(name)):
                self._run(f"Set {assignment(name, value)}")
        for each in sorted(session.elements, key=lambda each: bool(_ATTACHED.match(each.name))):
            define(each)
        return self._option("voltagebases")

    def _option(self, name: str) -> str:
        self.dss.Text.Command(f"Get {name}")
        return str(self.dss.Text.Result())

    def reconcile(self, session: Session) -> list[str]:
        """Edit what differs from the session, and name the properties that still do."""
        waiting = [
            each for each in (*session.general, *session.elements) if _kind(each) not in _METERS
        ]
        tries: Counter[tuple[str, str]] = Counter()
        differing: list[str] = []
        governed = _governed(session)
        while waiting:
            self._open_and_close(session)
            # The engine works out a line's matrices and an inverter's output only as it solves.
            with suppress(DSSException):
                self.dss.Solution.SolveNoControl()
            edits = []
            for each, names in self._compared(waiting):
                # Its kvar may follow its PF from kW that a control has capped, and ours has not.
                if each.name in governed and (
                    abs(number(each.values["pf"])) != 1 or tries[each.name, "kvar"]
                ):
                    names = [name for name in names if name != "kvar"]
                if tries[each.name, "kvar"]:
                    # A PF that does not go with its kvar is one that OpenDSS no longer uses.
                    names = [name for name in names if name != "pf"]
                untried = (n for n in names if tries[each.name, n] < _TRIES and _edit(each, n))
                if name := next(untried, None):
                    tries[each.name, name] += 1
                    edits.append((each, name))
                else:
                    differing += [f"{each.name}.{name}" for name in names]
            if any(name in _MATRICES for _, name in edits):
                # Or the script would work those out after the edit, and undo it.
                self.lines += _HELD_SOLVE
            for each, name in edits:
                self._run(f"Edit {for_dss(each.name)} {_edit(each, name)}", each.name)
            waiting = [each for each, _ in edits]
        return differing

    def _compared(self, wanted: list[SessionObject]) -> Iterator[tuple[SessionObject, list[str]]]:
        """Each object, with the properties in which ours differs."""
        by_class = defaultdict(list)
        for each in wanted:
            by_class[_kind(each)].append(each)
        for kind, theirs in by_class.items():
            objects = Elements(self.dss, kind, enabled=None)
            row = {name: row for row, name in enumerate(objects.names)}
            ours = present_values(objects.take([row[each.name] for each in theirs]), kind)
            for each, values in zip(theirs, ours, strict=True):
                left_out = _left_out(each)
                names = [
                    name
                    for name, value in each.values.items()
                    if value != values[name]
                    and name not in left_out
                    and not _alike(value, values[name])
                ]
                yield each, sorted(names, key=lambda n: _LAST.index(n) if n in _LAST else -1)

    def _open_and_close(self, session: Session) -> None:
        """This follows every edit, since an edit of a control may work its switch."""
        kinds = {_kind(each) for each in session.elements if not _ATTACHED.match(each.name)}
        elements = Elements(self.dss, *kinds, enabled=None)
        ours = dict(zip(elements.names, elements.open_conductors(), strict=True))
        for each in session.elements:
            for pair in sorted(set(each.opened) ^ set(ours.get(each.name, each.opened))):
                verb = "Open" if pair in each.opened else "Close"
                self._run(f"{verb} {for_dss(each.name)} {pair[0]} {pair[1]}", each.name)

    def place_buses(self, session: Session) -> None:
        """Give the buses their bases and coordinates."""
        self._run("MakeBusList")
        for bus in self.dss.Circuit.AllBusNames():
            base_kv, x, y = session.buses.get(bus, (0, math.nan, math.nan))
            if base_kv:
                self.lines.append(f"SetkVBase bus={for_dss(bus)} kVLN={base_kv!r}")
            if math.isfinite(x + y):
                self.lines.append(f"SetBusXY bus={for_dss(bus)} x={x!r} y={y!r}")


def _kind(each: SessionObject) -> str:
    return each.name.partition(".")[0]


def _governed(session: Session) -> set[str]:
    """The inverters that a live InvControl acts on."""
    return {
        name.lower()
        for each in session.elements
        if _kind(each) == "invcontrol" and each.values["enabled"] == "Yes" and session.controls_live
        for name in _NUMBER_OR_WORD.findall(each.values["derlist"])
    }


def _left_out(each: SessionObject) -> frozenset[str]:
    """The properties that say nothing of how an object was given."""
    values, derived = each.values, _DERIVED.get(_kind(each), frozenset())
    if _kind(each) != "line":
        return derived
    # The matrices of a line that is out of service are never brought up to date.
    stale = values["enabled"] == "No" and has_value(values["r1"])
    return derived.union(_MATRICES) if stale or values["geometry"] or values["spacing"] else derived


def _edit(each: SessionObject, name: str) -> str:
    names = _IMPEDANCE if _kind(each) == "line" and name in _IMPEDANCE else (name,)
    return " ".join(assignment(n, each.values[n]) for n in names if n not in _left_out(each))


def _alike(one: str, other: str) -> bool:
    """Whether two printed values are the same, but for their last digits."""
    words, others = (_NUMBER_OR_WORD.findall(value.lower()) for value in (one, other))
    return len(words) == len(others) and all(
        a == b or math.isclose(number(a), number(b), rel_tol=_ALIKE, abs_tol=_ALIKE**2)
        for a, b in zip(words, others, strict=True)
    )
