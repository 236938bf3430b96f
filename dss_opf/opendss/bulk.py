"""Read a whole class of OpenDSS elements at a time, through the engine's batch interface."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from dss_python_backend import ffi, lib
from dss_python_backend.enums import DSSJSONFlags
from numpy import ndarray

_C_TYPES: dict[type, str] = {np.float64: "double", np.int32: "int32_t"}


class _Buffer:
    """An array that the engine allocates and fills, and grows when it must."""

    def __init__(self, dtype: type) -> None:
        self.dtype = dtype
        self.width = np.dtype(dtype).itemsize
        release = lib.DSS_Dispose_PDouble if dtype is np.float64 else lib.DSS_Dispose_PInteger
        self.data = ffi.gc(ffi.new(f"{_C_TYPES[dtype]}**"), release)
        self.size = ffi.new("int32_t[4]")

    def read(self, fill: Callable[..., None], *arguments: Any) -> bytes:
        fill(self.data, self.size, *arguments)
        return ffi.buffer(self.data[0], self.width * self.size[0])[:] if self.size[0] else b""

    def array(self, *chunks: bytes) -> ndarray:
        return np.frombuffer(b"".join(chunks), self.dtype).copy()


def _text(pointer: Any) -> str:
    return ffi.string(pointer).decode() if pointer != ffi.NULL else ""


class Elements:
    """The enabled elements of some classes. Valid until the circuit is cleared.

    A class whose objects cannot be disabled, such as LineCode, takes `enabled=None`.
    """

    def __init__(self, dss: Any, *kinds: str, enabled: bool | None = True) -> None:
        self._floats, self._ints = _Buffer(np.float64), _Buffer(np.int32)
        self._dss = dss
        self.handles: list[Any] = []
        counts = []
        for kind in kinds:
            found, size = ffi.new("void***"), ffi.new("int32_t[4]")
            lib.Batch_CreateByClassS(dss._api_util.ctx, found, size, kind.encode())
            every = ffi.unpack(found[0], size[0]) if size[0] else []
            if every and enabled is not None:
                read = self._ints.read(lib.Batch_GetInt32S, found[0], size[0], b"enabled")
                every = list(compress(every, ((self._ints.array(read) != 0) == enabled).tolist()))
            lib.Batch_Dispose(found[0])
            self.handles += every
            counts.append(len(every))
        self.kind = np.repeat(np.array(kinds, dtype=object), counts)
        self._batch = ffi.new("void*[]", self.handles)

    @classmethod
    def active(cls, dss: Any, kind: str) -> Elements:
        """The one element that the engine has active."""
        one = cls(dss)
        one.handles = [lib.ctx_CktElement_Get_Pointer(dss._api_util.ctx)]
        one.kind, one._batch = np.array([kind], dtype=object), ffi.new("void*[]", one.handles)
        return one

    def __len__(self) -> int:
        return len(self.handles)

    def take(self, rows: ndarray | list[int]) -> Elements:
        """Some of the elements, by mask or by index."""
        part = object.__new__(Elements)
        part._floats, part._ints, part.kind = self._floats, self._ints, self.kind[rows]
        part._dss = self._dss
        part.handles = [self.handles[row] for row in np.arange(len(self))[rows].tolist()]
        part._batch = ffi.new("void*[]", part.handles)
        return part

    @cached_property
    def names(self) -> ndarray:
        """`class.name`, in lower case."""
        pairs = zip(self.kind, self.handles, strict=True)
        names = [f"{kind}.{_text(lib.Obj_GetName(handle)).lower()}" for kind, handle in pairs]
        return np.array(names, dtype=object)

    def _whole(self, buffer: _Buffer, fill: Callable[..., None], *arguments: Any) -> ndarray:
        if not self.handles:
            return buffer.array()
        return buffer.array(buffer.read(fill, self._batch, len(self), *arguments))

    def floats(self, name: str) -> ndarray:
        """A numeric property. The elements must be of one class."""
        return self._whole(self._floats, lib.Batch_GetFloat64S, name.encode())

    def ints(self, name: str) -> ndarray:
        """A whole-numbered, yes-or-no or enumerated property. The elements must be of one class."""
        return self._whole(self._ints, lib.Batch_GetInt32S, name.encode()).astype(int)

    def set_ints(self, name: str, values: ndarray) -> None:
        """Set a whole-numbered property, such as the winding that later reads refer to."""
        if self.handles:
            array = ffi.new("int32_t[]", values.tolist())
            lib.Batch_SetInt32ArrayS(self._batch, len(self), name.encode(), array, 0)

    def texts(self, name: str) -> list[str]:
        """Any property, as the engine prints it. The elements must be of one class."""
        if not self.handles:
            return []
        found, size = ffi.new("char***"), ffi.new("int32_t[4]")
        lib.Batch_GetAsStringS(found, size, self._batch, len(self), name.encode())
        texts = [_text(pointer) for pointer in ffi.unpack(found[0], size[0])]
        lib.DSS_Dispose_PPAnsiChar(found, size[1])
        return texts

    def lists(self, name: str) -> list[list[str]]:
        """An array property, as its items."""
        return [text.strip("[]() ").replace(",", " ").split() for text in self.texts(name)]

    def order_set(self, *names: str) -> ndarray:
        """A row for each property: its place among those that were set, or 0 if it never was."""
        if not self.handles:
            return np.zeros((len(names), 0), int)
        self._dss.Circuit.SetActiveClass(self.kind[0])
        self._dss.ActiveClass.Name(self.names[0].partition(".")[2])
        known = [name.lower() for name in self._dss.Element.AllPropertyNames()]
        return self.sequences()[:, [known.index(name) + 1 for name in names]].T

    def sequences(self) -> ndarray:
        """The same for all properties, from column 1, with a row for each element."""
        return self._whole(self._ints, lib.Batch_GetPropSeq).reshape(len(self), -1)

    def places(self) -> list[int]:
        """Where each element stands among all those of the circuit."""
        return [lib.Alt_CE_Get_Handle(handle) for handle in self.handles]

    def array(self, row: int, index: int) -> ndarray:
        """An array of numbers that one element has, by the property's index from 0."""
        self._floats.size[0] = 0  # The engine leaves it alone if there is no array.
        read = self._floats.read(lib.Obj_GetFloat64Array, self.handles[row], index + 1)
        return self._floats.array(read)

    def json(self, row: int, *, full: bool = False) -> str:
        """One element's properties, with those of every winding or conductor."""
        flags = DSSJSONFlags.FullNames | DSSJSONFlags.Full * full
        return _text(ffi.gc(lib.Obj_ToJSON(self.handles[row], flags), lib.DSS_Dispose_String))

    def count(self, what: str) -> ndarray:
        """`Phases`, `Conductors`, `Terminals` or `Controllers` of each element."""
        function = ffi.addressof(lib, f"Alt_CE_Get_Num{what}")
        return self._whole(self._ints, lib.Batch_GetInt32FromFunc, function).astype(int)

    def variable(self, number: int) -> ndarray:
        """A state variable, by its number from 1."""
        return np.array([lib.Alt_PCE_Get_VariableValue(h, number) for h in self.handles])

    def opened(self, terminal: int = 1) -> ndarray:
        """Whether any conductor of a terminal is open."""
        return np.array([bool(lib.Alt_CE_IsOpen(h, terminal, 0)) for h in self.handles], bool)

    def open_conductors(self) -> list[list[tuple[int, int]]]:
        """Each element's open conductors, as a terminal and a conductor, both from 1."""
        sizes = zip(self.handles, self.count("Terminals"), self.count("Conductors"), strict=True)
        return [
            [
                (terminal, conductor)
                for terminal in range(1, terminals + 1)
                for conductor in range(1, conductors + 1)
                if lib.Alt_CE_IsOpen(handle, terminal, conductor)
            ]
            for handle, terminals, conductors in sizes
        ]

    def shunts(self) -> ndarray:
        """Which branches OpenDSS takes for shunts, and leaves out of its total losses."""
        return np.array([bool(lib.Alt_PDE_Get_IsShunt(h)) for h in self.handles], bool)

    def _each(self, buffer: _Buffer, fill: Callable[..., None]) -> ndarray:
        return buffer.array(*[buffer.read(fill, handle) for handle in self.handles])

    def nodes(self) -> ndarray:
        """Every conductor's node, element after element, from 0 and with ground as -1."""
        return self._each(self._ints, lib.Alt_CE_Get_NodeRef).astype(int) - 1

    def admittances_siemens(self) -> ndarray:
        """Every primitive matrix, element after element and column by column."""
        return self._each(self._floats, lib.Alt_CE_Get_YPrim).view(complex)

    @cached_property
    def _repeated(self) -> ndarray:
        """The entries of `nodes` at the far end of an autotransformer's series winding.

        The engine reports what flows there, and adds it to the second terminal's as well.
        """
        if "autotrans" not in self.kind:
            return np.zeros(0, int)
        order = self.count("Terminals") * self.count("Conductors")
        rows = np.flatnonzero(self.kind == "autotrans")
        each = zip((np.cumsum(order) - order)[rows], self.count("Phases")[rows], strict=True)
        return np.concatenate([start + phases + np.arange(phases) for start, phases in each])

    def amps(self) -> ndarray:
        """The current into every conductor, laid out as `nodes`."""
        amps = self._whole(self._floats, lib.Alt_CEBatch_Get_Currents).view(complex)
        amps[self._repeated] = 0
        return amps

    def powers_kva(self) -> ndarray:
        """The power into every conductor, laid out as `nodes`."""
        powers = self._whole(self._floats, lib.Alt_CEBatch_Get_Powers).view(complex)
        powers[self._repeated] = 0
        return self._of_one_phase(powers)

    def losses_kva(self) -> ndarray:
        """What each element takes, by the engine's own sum."""
        # The engine's batch form of this crashes.
        losses_va = self._each(self._floats, lib.Alt_CE_Get_Losses).view(complex)
        return self._of_one_phase(losses_va) / 1000

    def _of_one_phase(self, powers: ndarray) -> ndarray:
        # The engine reports for three phases where the circuit models one of them.
        return powers / 3 if self._dss.Settings.CktModel() else powers


def bus_values(dss: Any, what: str) -> ndarray:
    """`kVBase`, `X`, `Y` or `CoordDefined` of every bus."""
    context, count = dss._api_util.ctx, dss.Circuit.NumBuses()
    buses, read = lib.Alt_Bus_GetListPtr(context), getattr(lib, f"Alt_Bus_Get_{what}")
    return np.array([read(context, bus) for bus in ffi.unpack(buses, count)], float)


def node_volts(dss: Any) -> ndarray:
    """The solved voltage of every node, in the engine's own order."""
    size = 16 * (dss.Circuit.NumNodes() + 1)
    return np.frombuffer(ffi.buffer(dss.YMatrix.VVector(), size), complex)[1:].copy()
