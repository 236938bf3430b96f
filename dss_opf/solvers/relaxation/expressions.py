"""The paper's matrices and the setpoints as CVXPY expressions, looked up by name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from dss_opf.errors import InputError, did_you_mean, listing
from dss_opf.problem.controls import Units
from dss_opf.solvers.relaxation.matrices import BusMatrix


def _parts(key: Any) -> tuple[str, ...]:
    return tuple(str(part).lower() for part in (key if isinstance(key, tuple) else (key,)))


def _shown(buses: tuple[str, ...]) -> str:
    return " to ".join(buses)


class Blocks(Mapping[Any, Any]):
    """One of the paper's matrices at every bus or branch, as CVXPY expressions in per unit.

    `v["671"]` is a bus's whole matrix, `v["671", 1, 2]` the entry of two phases, and
    `v["671", 1]` an entry of the diagonal, which is real for a Hermitian matrix. A branch takes two
    buses, as in `S["632", "633", 1]`. Iterating gives the buses, or the pairs of buses.
    """

    def __init__(self, name: str, pieces: list[BusMatrix], x: Any) -> None:
        self._name, self._x = name, x
        self._pieces = {piece.buses: piece for piece in pieces}
        self._count = len(pieces[0].buses) if pieces else 1

    def __iter__(self) -> Iterator[Any]:
        return (buses if len(buses) > 1 else buses[0] for buses in self._pieces)

    def __len__(self) -> int:
        return len(self._pieces)

    def __contains__(self, key: object) -> bool:
        return _parts(key) in self._pieces

    def __repr__(self) -> str:
        return f"<{self._name} at {listing([_shown(buses) for buses in self._pieces]) or 'no bus'}>"

    def get(self, key: Any, default: Any = None) -> Any:
        """The matrix of a bus or a branch, or `default` if there is none."""
        return self[key] if key in self else default  # noqa: SIM401

    def labels(self, *buses: str) -> tuple[list[Any], list[Any]]:
        """What a matrix's rows and its columns stand for: node numbers, or pairs like "1.2"."""
        piece = self._piece(_parts(buses))
        return sorted(piece.rows.labels), sorted(piece.columns.labels)

    def __getitem__(self, key: Any) -> Any:
        parts = _parts(key)
        piece, phases = self._piece(parts[: self._count]), parts[self._count :]
        rows, columns = ([str(label) for label in each] for each in self.labels(*piece.buses))
        order = np.ix_(np.argsort(piece.rows.labels), np.argsort(piece.columns.labels))
        weights = piece.block.weights(piece.rows.map, piece.columns.map)[order]
        x, hermitian = self._x[piece.block.start : piece.block.stop], piece.rows is piece.columns
        if not phases:
            flat = weights.reshape(-1, x.size)
            matrix = cp.reshape(flat.real @ x + 1j * (flat.imag @ x), weights.shape[:2], order="C")
            return cp.hermitian_wrap(matrix) if hermitian else matrix
        row, column = phases[0], phases[-1]
        if len(phases) > 2 or row not in rows or column not in columns:
            raise InputError(
                f"{self._name} at {_shown(piece.buses)} has no entry ({', '.join(phases)}). Give "
                f"one of its rows, {', '.join(rows)}, and one of its columns, {', '.join(columns)}."
            )
        entry = weights[rows.index(row), columns.index(column)]
        real = entry.real @ x
        return real if hermitian and row == column else real + 1j * (entry.imag @ x)

    def _piece(self, buses: tuple[str, ...]) -> BusMatrix:
        if buses in self._pieces:
            return self._pieces[buses]
        known = [_shown(each) for each in self._pieces]
        hint = did_you_mean(_shown(buses), known)
        if buses[::-1] in self._pieces:
            hint = " Name the bus nearer to the source first."
        if not known:
            raise InputError(f"The feeder has no {self._name} at any bus. Leave it out.")
        raise InputError(
            f"There is no {self._name} at '{_shown(buses)}'.{hint} Use one of: {listing(known)}."
        )


class UnitPowers(Mapping[str, Any]):
    """The kW or the kvar of each controlled device, as CVXPY expressions in OpenDSS's signs.

    `kw["pvsystem.barn"]` is a whole device's. Where its legs have setpoints of their own,
    `kw["load.mill", 2]` is the second leg's. Iterating gives the devices' names.
    """

    def __init__(self, units: Units, powers: Any) -> None:
        self._powers = powers
        self._rows: dict[str, dict[str, int]] = {}
        for row, (name, leg) in enumerate(zip(units.element, units.leg, strict=True)):
            self._rows.setdefault(name, {})[str(leg)] = row

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, key: object) -> bool:
        return str(key).lower() in self._rows

    def __repr__(self) -> str:
        return f"<setpoints of {listing(self._rows) or 'no device'}>"

    def get(self, key: str, default: Any = None) -> Any:
        """A device's setpoint, or `default` if it has none."""
        return self[key] if key in self else default  # noqa: SIM401

    def __getitem__(self, key: Any) -> Any:
        name, *leg = _parts(key)
        if name not in self._rows:
            raise InputError(
                f"'{name}' has no setpoint in this study.{did_you_mean(name, self._rows)} Name it "
                "as class.name, and add its class to `control`.",
                element=name,
            )
        rows = self._rows[name]
        if not leg:
            return cp.sum(self._powers[np.array(list(rows.values()))])
        if len(leg) > 1 or leg[0] not in rows:
            raise InputError(
                f"{name} has no setpoint for leg {', '.join(leg)}. Leave the leg out, or give the "
                "element per_leg = true and count its legs from 1.",
                element=name,
            )
        return self._powers[rows[leg[0]]]
