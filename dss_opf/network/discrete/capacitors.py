"""A switched capacitor bank."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil
from typing import TYPE_CHECKING, Any, ClassVar, Self

from dss_opf.lazy import np
from dss_opf.network.conventions import OPEN_SIEMENS
from dss_opf.network.discrete.base import CircuitView, DiscreteControl
from dss_opf.text import for_dss

if TYPE_CHECKING:
    from numpy import ndarray

    from dss_opf.network.parts import Branches


@dataclass(frozen=True, eq=False)
class Capacitor(DiscreteControl):
    """Its position is the number of steps closed, counted from the first."""

    control, noun, by_default = "capacitors", "capacitor", True
    classes: ClassVar = {"capacitor": ("capacitor", "capacitors")}
    position_title = "Capacitor steps closed"

    closed: int
    y_siemens: ndarray  # a matrix for each position, from 0
    open_phases: tuple[int, ...] = ()  # at the first terminal, whatever the position

    @property
    def position(self) -> int:
        return self.closed

    @property
    def high(self) -> int:
        return len(self.y_siemens) - 1

    @property
    def locked(self) -> bool:
        """It may be so opened that its steps change nothing."""
        return bool(np.abs(self.y_siemens[-1]).max() < OPEN_SIEMENS)

    def admittance_siemens(self, position: float) -> ndarray:
        below = self.y_siemens[int(position)]
        return (
            below + position % 1 * self.derivatives_siemens(position)[0] if position % 1 else below
        )

    def derivatives_siemens(self, position: float) -> tuple[ndarray, ndarray]:
        """The slope between the neighbouring positions, and no bend."""
        below, above = max(ceil(position) - 1, 0), min(int(position) + 1, self.high)
        slope = (self.y_siemens[above] - self.y_siemens[below]) / (above - below)
        return slope, np.zeros_like(slope)

    def commands(self, position: int) -> list[str]:
        return _commands(self.name, self.high, self.open_phases, position)

    def moved_to(self, earlier: Self, before: Branches, now: Branches) -> float | None:
        was, is_now = (branches.admittance_siemens(self.branch) for branches in (before, now))
        if self.closed == earlier.closed and np.allclose(is_now, was, atol=OPEN_SIEMENS):
            return None
        return self.closed if self._alike(is_now, self.y_siemens[self.closed]) else np.nan

    def narrowing(self, branches: Branches, to_refute: bool) -> str:
        """Steps close in order, as under a CapControl. To refute, any other order counts too."""
        steps, stands = np.diff(self.y_siemens, axis=0), branches.admittance_siemens(self.branch)
        in_order = not to_refute and self._alike(stands, self.y_siemens[self.closed])
        if in_order or self._alike(steps, steps[:1]):
            return ""
        return f"the unequal steps of {self.name} are closed only in order"

    def _alike(self, first: ndarray, second: ndarray) -> bool:
        slack = 1e-5 * np.abs(self.y_siemens[-1]).max() + OPEN_SIEMENS
        return bool(np.abs(first - second).max() <= slack)

    @classmethod
    def read(cls, circuit: CircuitView) -> dict[str, Self]:
        """Each bank's matrix at every position."""
        banks, branches = circuit.elements("capacitor"), circuit.branches
        if not len(banks):
            return {}
        rows, steps = np.flatnonzero(branches.kind == "capacitor"), banks.ints("numsteps")
        closed, order = _steps_closed(banks), branches.order[rows]
        isolated = circuit.held_open()
        each = zip(banks.names, _open_phases(banks), branches.phases[rows], strict=True)
        stay_open = [
            opened if len(opened) < phases or name in isolated else ()
            for name, opened, phases in each
        ]
        samples = [[np.zeros((size, size), complex)] for size in order]
        for position in range(1, steps.max() + 1):
            banked = zip(banks.names, steps, stay_open, strict=True)
            circuit.rebuilt_after(line for bank in banked for line in _commands(*bank, position))
            matrices = np.split(banks.admittances_siemens(), np.cumsum(order**2)[:-1])
            for sample, matrix, size in zip(samples, matrices, order, strict=True):
                sample.append(matrix.reshape(size, size).T)
        return {
            name: cls(name, int(row), int(position), np.array(sample[: count + 1]), opened)
            for name, row, position, sample, count, opened in zip(
                banks.names, rows, closed, samples, steps, stay_open, strict=True
            )
        }

    @classmethod
    def where_they_stand(cls, circuit: CircuitView, own: Mapping[str, Self]) -> dict[str, Self]:
        banks = circuit.elements("capacitor")
        closed = dict(zip(banks.names, _steps_closed(banks).tolist(), strict=True))
        return {name: replace(bank, closed=closed[name]) for name, bank in own.items()}


def _commands(name: str, steps: int, open_phases: tuple[int, ...], closed: int) -> list[str]:
    # A CapControl switches the terminal too. Single phases that are open are no work of its.
    word, states = for_dss(name), " ".join("1" if step < closed else "0" for step in range(steps))
    reopened = [f"Open {word} 1 {phase}" for phase in open_phases]
    return [f"Close {word} 1", *reopened, f"Edit {word} States=[{states}]"]


def _open_phases(banks: Any) -> list[tuple[int, ...]]:
    """The open phases at each bank's first terminal."""
    return [
        tuple(phase for terminal, phase in opened if terminal == 1 and phase <= phases)
        for opened, phases in zip(banks.open_conductors(), banks.count("Phases"), strict=True)
    ]


def _steps_closed(banks: Any) -> ndarray:
    """How many of each bank's steps are in service."""
    connected = np.array([len(phases) for phases in _open_phases(banks)]) < banks.count("Phases")
    return np.array([states.count("1") for states in banks.lists("states")], int) * connected
