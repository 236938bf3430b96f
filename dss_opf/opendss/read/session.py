"""Read all that a user's own OpenDSS session holds, without changing any of it.

Objects are read through their handles, so that none becomes the active one.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.opendss.bulk import Elements, bus_values, node_volts
from dss_opf.opendss.read import devices
from dss_opf.opendss.script import rules
from dss_opf.opendss.script.prepared import SESSION_NAME
from dss_opf.opendss.script.syntax import properties, vocabulary, word_set
from dss_opf.text import for_dss, for_terminal

# Each bears on the power flow, or on the elements that an edit may add.
_OPTIONS = (
    "defaultbasefrequency basefrequency frequency earthmodel longlinecorrection cktmodel "
    "allowduplicates loadmodel loadmult genmult year %growth defaultdaily defaultyearly "
    "pricesignal pricecurve loadshapeclass neglectloady seasonrating seasonsignal normvminpu "
    "normvmaxpu emergvminpu emergvmaxpu algorithm tolerance maxiterations miniterations "
    "maxcontroliter controlmode voltagebases mode"
)
# Orders, results, rates of failure, and whatever names a file.
_UNREAD = (
    rules.FILE_PROPERTIES
    | rules.SKIPPED_PROPERTIES
    | rules.EQUATIONS
    | word_set(
        "like action reset clear kron refuel usermodel userdata safemode wdgcurrents rdcohms "
        "tapnum mean stddev saifi saifikw saidi caidi custinterrupts kwhtotal kwtotal kwhactual "
        "kwactual kwneed faultrate pctperm repair"
    )
)
# For these the engine prints whatever lies in its memory beside them.
_MISPRINTED = word_set("capacitor.cmatrix reactor.rmatrix reactor.xmatrix fault.gmatrix")
_WOUND = ("transformer", "autotrans", "xfmrcode")
# The engine shows these for one winding only. The first have an array of their own.
_ARRAY_OF = {
    "bus": "buses",
    "conn": "conns",
    "kv": "kvs",
    "kva": "kvas",
    "tap": "taps",
    "%r": "%rs",
}
_BY_WINDING = ("rneut", "xneut", "maxtap", "mintap", "numtaps")
_CONDUCTORS = {"wiredata": "wire", "cndata": "cncable", "tsdata": "tscable"}
_WIRES = tuple(f"{word}s" for word in _CONDUCTORS.values())
SHAPE_ARRAYS = ("hour", "pmult", "qmult")
# By class: what is read in another form.
_REPLACED = {
    **dict.fromkeys(_WOUND, (*_ARRAY_OF, *_BY_WINDING)),
    "line": _WIRES,
    "invcontrol": ("pvsystemlist",),
    "linegeometry": (*_CONDUCTORS.values(), *_WIRES, "cond", "x", "h", "units", "spacing"),
    "loadshape": (*SHAPE_ARRAYS, "mult", "sinterval", "minterval"),
    "xycurve": ("x", "y", "points"),
    # It shows what the battery delivers. Its state and rates are the order.
    "storage": ("kw",),
}
# By class: what is given first and in this order, since its data may have come from a file.
_FIRST = {
    "linegeometry": ("nconds", "nphases"),
    "loadshape": ("npts", "interval"),
    "tshape": ("npts", "interval", "hour", "temp"),
    "priceshape": ("npts", "interval", "hour", "price"),
    "growthshape": ("npts", "year", "mult"),
    "xycurve": ("npts", "xarray", "yarray"),
    "spectrum": ("numharm", "harmonic", "%mag", "angle"),
    "linecode": ("nphases",),
}
_LINE_RATINGS = ("seasons", "ratings", "normamps", "emergamps")
_NO_VALUE = ("", "----", "[]", "()")


class SessionObject(NamedTuple):
    """An object as it stands."""

    name: str  # `class.name`
    # The properties that it was given, in their order, but with their present values.
    definition: str
    values: dict[str, str]
    arrays: dict[str, ndarray]  # a LoadShape's
    opened: list[tuple[int, int]]  # terminals and conductors


@dataclass(frozen=True, eq=False)
class Session:
    """A solved circuit, as plain data."""

    name: str
    options: dict[str, str]
    hour: float
    # Codes, shapes and curves by class; then the circuit's elements, in their order.
    general: list[SessionObject]
    elements: list[SessionObject]
    # By bus: its line-to-neutral base and its coordinates, which may be NaN.
    buses: dict[str, tuple[float, float, float]]
    volts: dict[str, complex]  # by `bus.node`

    @property
    def controls_live(self) -> bool:
        """Whether the circuit's own controls act in a solve."""
        return self.options["controlmode"].lower() != "off"

    @property
    def instant(self) -> tuple[float, str] | None:
        """The hour and the mode of the shapes that the circuit is at, unless it is a snapshot."""
        mode = self.options["mode"].lower()
        return None if mode == "snap" else (self.hour, mode)


def session_error(message: str, element: str | None = None) -> InputError:
    """An error in a session as a whole."""
    return InputError(for_terminal(f"{SESSION_NAME}: {message}"), element=element)


def solving(*, in_time: bool) -> str:
    """The remedy for a solution that is out of date."""
    if in_time:
        return "Call Solution.SolveSnap() after your last edit or step; it leaves the clock alone."
    return "Run Solve after your last edit."


def read_session(engine: Any) -> Session:
    """The circuit in OpenDSSDirect.py's module, in a context of it, or in DSS-Python's `DSS`."""
    dss = _as_opendssdirect(engine)
    if not dss.Basic.NumCircuits():
        raise session_error("there is no circuit. Compile and solve one first.")
    if dss.Solution.ModeID().lower() not in ("snap", "daily", "yearly"):
        raise session_error(
            f"it is in the mode {dss.Solution.ModeID()}, and only a snapshot or an instant of the "
            "daily or yearly shapes can be studied. Run Set Mode=snapshot and Solve."
        )
    if not (dss.Solution.Converged() and dss.YMatrix.SolutionInitialized()):
        raise session_error(
            "the circuit has no solution to check our copy against. Run Solve, and see that it "
            "converges."
        )
    # The array of voltages may then be too short for the nodes, so this cannot wait for the check.
    if dss.Solution.SystemYChanged():
        solve = solving(in_time=dss.Solution.ModeID().lower() != "snap")
        raise session_error(f"the circuit has changed since it was solved. {solve}")
    try:
        return _read(dss)
    except UnicodeDecodeError:
        raise session_error(
            "a name is not in UTF-8. Save the script as UTF-8, or give its path to read."
        ) from None


def _as_opendssdirect(engine: Any) -> Any:
    if getattr(engine, "__name__", "") in ("opendssdirect", "dss"):
        engine = engine.dss
    if hasattr(type(engine), "to_opendssdirect"):
        return engine.to_opendssdirect()
    if hasattr(type(engine), "to_dss_python"):
        return engine
    raise InputError(
        "from_opendss takes the module opendssdirect, a context of it, or DSS-Python's DSS, and "
        f"not a {type(engine).__module__}.{type(engine).__name__}. In another OpenDSS, run Save "
        "Circuit, and give the saved master to read."
    )


def _read(dss: Any) -> Session:
    general: list[SessionObject] = []
    placed: list[tuple[int, SessionObject]] = []
    for kind, names in vocabulary().classes.items():
        if not len(objects := Elements(dss, kind, enabled=None)):
            continue
        _check_copyable(objects, kind)
        if "Enabled" in names:
            placed += zip(objects.places(), _objects(objects, kind, wired=True), strict=True)
        else:
            general += _objects(objects, kind, wired=False)
    options = {}
    for name in _OPTIONS.split():
        dss.Text.Command(f"Get {name}")
        options[name] = dss.Text.Result().strip()
    located = np.where(bus_values(dss, "CoordDefined") != 0, 1.0, np.nan)
    columns = bus_values(dss, "kVBase"), located * bus_values(dss, "X"), bus_values(dss, "Y")
    rows = zip(*(column.tolist() for column in columns), strict=True)
    nodes = [node.lower() for node in dss.Circuit.YNodeOrder()]
    return Session(
        dss.Circuit.Name(),
        options,
        dss.Solution.DblHour(),
        general,
        [each for _, each in sorted(placed, key=lambda pair: pair[0])],
        dict(zip(dss.Circuit.AllBusNames(), rows, strict=True)),
        dict(zip(nodes, node_volts(dss).tolist(), strict=True)),
    )


def _check_copyable(objects: Elements, kind: str) -> None:
    if kind in devices.KINDS:
        delta = (objects.ints("conn") == 1) & (objects.ints("enabled") != 0)
        for element in objects.names[delta & (objects.count("Conductors") == 4)]:
            raise session_error(
                f"{element} became a delta through Like or the API, and OpenDSS then puts one of "
                f"its legs to ground. Run Edit {element} Conn=delta, and Solve.",
                element,
            )
    for name, unused, what in (
        ("usermodel", ("", "none"), "takes its model from a library. Use one of OpenDSS's own"),
        ("memorymapping", ("no",), "is mapped from a file. Define it without MemoryMapping"),
    ):
        if name in properties(kind).names:
            for element, value in zip(objects.names, objects.texts(name), strict=True):
                if value.lower() not in unused:
                    raise session_error(f"{element} {what}.", element)


def present_values(objects: Elements, kind: str) -> list[dict[str, str]]:
    """Each object's properties as the engine prints them, less those that cannot be given back."""
    left_out = _UNREAD.union(_REPLACED.get(kind, ()))
    names = [name for name in properties(kind).names if name not in left_out]
    columns = [
        _matrices(objects, name) if f"{kind}.{name}" in _MISPRINTED else objects.texts(name)
        for name in names
    ]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _matrices(objects: Elements, name: str) -> list[str]:
    """A symmetric matrix of each object, as its lower triangle."""
    index, texts = properties(objects.kind[0]).names.index(name), []
    for row in range(len(objects)):
        flat = objects.array(row, index).tolist()
        order = math.isqrt(len(flat))
        rows = (" ".join(map(repr, flat[order * i : (order + 1) * i + 1])) for i in range(order))
        texts.append(f"[{' | '.join(rows)}]")
    return texts


def has_value(value: str) -> bool:
    """Whether the engine has printed a value, and not a placeholder."""
    return value.strip() not in _NO_VALUE


def assignment(name: str, value: str) -> str:
    """`name=value` for a value as the engine prints it; nothing for a placeholder."""
    if not has_value(value := value.strip()):
        return ""
    return f"{name}={value if value[0] in '[(' else for_dss(value)}"


def _objects(objects: Elements, kind: str, *, wired: bool) -> list[SessionObject]:
    names, found = properties(kind).names, []
    opened = objects.open_conductors() if wired else [[]] * len(objects)
    every = zip(present_values(objects, kind), objects.sequences().tolist(), strict=True)
    for row, (values, sequence) in enumerate(every):
        given = {name: at for at, name in sorted(zip(sequence[1:], names, strict=True)) if at}
        definition = _definition(objects, row, values, given)
        arrays = {
            n: objects.array(row, names.index(n)) for n in SHAPE_ARRAYS * (kind == "loadshape")
        }
        found.append(SessionObject(objects.names[row], definition, values, arrays, opened[row]))
    return found


def _definition(objects: Elements, row: int, values: dict[str, str], given: dict[str, int]) -> str:
    kind, first = objects.kind[row], _FIRST.get(objects.kind[row], ())
    order = [_ARRAY_OF.get(name, name) if kind in _WOUND else name for name in given]
    if kind == "invcontrol":
        order = ["derlist" if name == "pvsystemlist" else name for name in order]
    elif kind == "line":
        # Ratings that came with a code must come that way again, to be known for defaults.
        code = max(given.get("linecode", 0), given.get("geometry", 0))
        taken = [n for n in _LINE_RATINGS if code and code < given.get(n, 0) <= code + 3]
        order = [name for name in order if name not in taken]
    order = [*first, *order, *["enabled"] * (values.get("enabled") == "No")]
    words = {name: assignment(name, values.get(name, "")) for name in order}
    if kind == "line" and (wires := [name for name in words if name in _WIRES]):
        words[wires[0]] = _line_conductors(json.loads(objects.json(row)))
    elif kind == "linegeometry":
        words["nphases"] += _geometry_conductors(json.loads(objects.json(row, full=True)))
    elif kind in _WOUND:
        words.pop("wdg", None)
        if given.keys() & _BY_WINDING:
            words["windings' own"] = _windings(json.loads(objects.json(row)))
        # A later edit without `Wdg` is meant for this winding.
        words["wdg"] = assignment("wdg", values["wdg"])
    return " ".join(filter(None, words.values()))


def _windings(data: dict[str, Any]) -> str:
    arrays = {key.lower(): value for key, value in data.items() if key.lower() in _BY_WINDING}
    return " ".join(
        f"wdg={winding} {name}={value!r}"
        for name, values in arrays.items()
        for winding, value in enumerate(values, 1)
    )


def _line_conductors(data: dict[str, Any]) -> str:
    by_class: dict[str, list[str]] = {}
    for conductor in data["Conductors"]:
        kind, _, name = conductor.partition(".")
        by_class.setdefault(_CONDUCTORS[kind.lower()], []).append(for_dss(name))
    return " ".join(f"{word}s=[{' '.join(names)}]" for word, names in by_class.items())


def _geometry_conductors(data: dict[str, Any]) -> str:
    words = ""
    each = zip(data["Conductors"], data["X"], data["H"], data["Units"], strict=True)
    for number, (conductor, x, h, units) in enumerate(each, 1):
        kind, _, name = conductor.partition(".")
        words += f" cond={number} {_CONDUCTORS[kind.lower()]}={for_dss(name)}"
        words += f" x={x!r} h={h!r} units={units}"
    return words
