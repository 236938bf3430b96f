"""Branches whose admittance depends on a whole-numbered position: taps and capacitor steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.network.parts import OPEN_SIEMENS

# What OpenDSS takes a ratio of 0 for, as the tap of a regulator's series winding can be.
LEAST_RATIO = 1e-4


@dataclass(frozen=True, eq=False)
class Tap:
    """One winding's tap changer."""

    name: str
    branch: int
    winding: int  # from 1
    ratio: float  # as the circuit stands
    ratio_min: float
    ratio_max: float
    steps: int
    zero_ratio: float  # at position 0
    regulated: bool  # under an enabled RegControl
    locked: bool  # by that control's MaxTapChange=0
    one_of_several: bool  # RegControls move another winding of the transformer too
    y_siemens: ndarray  # over the windings' ends, as the circuit stands
    tapped: ndarray  # which rows of that matrix are the winding's
    joints: ndarray | None  # an autotransformer's windings' ends, from its terminals

    @property
    def step(self) -> float:
        """The change of ratio from one position to the next."""
        return (self.ratio_max - self.ratio_min) / self.steps

    @property
    def high(self) -> int:
        """The highest position."""
        return int(self.position_of(self.ratio_max) + 0.25)

    @property
    def low(self) -> int:
        """The lowest position."""
        return int(self.position_of(self.ratio_min) - 0.25)

    @property
    def position(self) -> int:
        """The position nearest to the present ratio."""
        return round(self.position_of(self.ratio))

    @property
    def on_position(self) -> bool:
        """Whether the present ratio is that of a position."""
        between = abs(self.position_of(self.ratio) - self.position) > 0.01
        return self.low <= self.position <= self.high and not between

    def position_of(self, ratio: float) -> float:
        """Where a ratio lies among the positions."""
        return (ratio - self.zero_ratio) / self.step

    def ratio_at(self, position: float) -> float:
        """The per-unit turns ratio at a position."""
        ratio = self.zero_ratio + position * self.step
        return ratio if abs(ratio) >= LEAST_RATIO else LEAST_RATIO

    def _to_ground(self) -> ndarray:
        # A winding draws nothing when all its conductors rise together. What does flow then is
        # the neutral impedance and OpenDSS's anti-float admittance, which ignore the tap.
        return np.diag(self.tapped * (self.y_siemens @ self.tapped))

    def _of_windings(self, position: float) -> ndarray:
        scale = np.where(self.tapped, (self.ratio or LEAST_RATIO) / self.ratio_at(position), 1.0)
        return (self.y_siemens - self._to_ground()) * np.outer(scale, scale)

    def _at_terminals(self, y: ndarray) -> ndarray:
        return y if self.joints is None else self.joints.T @ y @ self.joints

    def admittance_siemens(self, position: float) -> ndarray:
        """The branch's matrix at a position."""
        return self._at_terminals(self._of_windings(position) + self._to_ground())

    def derivatives_siemens(self, position: int) -> tuple[ndarray, ndarray]:
        """The first and second derivatives of the matrix by position."""
        stretch = self.tapped * (-self.step / self.ratio_at(position))
        windings, both = self._of_windings(position), np.add.outer(stretch, stretch)
        bend = windings * (both**2 + np.add.outer(stretch**2, stretch**2))
        return self._at_terminals(windings * both), self._at_terminals(bend)


@dataclass(frozen=True, eq=False)
class Capacitor:
    """A switched bank. Its position is the number of steps closed, counted from the first."""

    name: str
    branch: int
    position: int
    y_siemens: ndarray  # a matrix for each position, from 0
    open_phases: tuple[int, ...] = ()  # at the first terminal, whatever the position
    low: int = 0

    @property
    def high(self) -> int:
        """The number of steps."""
        return len(self.y_siemens) - 1

    @property
    def locked(self) -> bool:
        """Whether it is so opened that its steps change nothing."""
        return bool(np.abs(self.y_siemens[-1]).max() < OPEN_SIEMENS)

    @property
    def unequal(self) -> bool:
        """Whether steps closed in another order would give other kvar."""
        steps = np.diff(self.y_siemens, axis=0)
        return not _alike(steps, steps[:1], self.y_siemens[-1])

    def is_at(self, position: int, y_siemens: ndarray) -> bool:
        """Whether a matrix is that of a position."""
        return _alike(y_siemens, self.y_siemens[position], self.y_siemens[-1])

    def admittance_siemens(self, position: int) -> ndarray:
        """The branch's matrix at a position."""
        return self.y_siemens[position]

    def derivatives_siemens(self, position: int) -> tuple[ndarray, ndarray]:
        """The change of the matrix per position, between the neighbouring ones, and no bend."""
        below, above = max(position - 1, 0), min(position + 1, self.high)
        slope = (self.y_siemens[above] - self.y_siemens[below]) / (above - below)
        return slope, np.zeros_like(slope)


def _alike(first: ndarray, second: ndarray, whole: ndarray) -> bool:
    return bool(np.abs(first - second).max() <= 1e-5 * np.abs(whole).max() + OPEN_SIEMENS)


Adjustable = Tap | Capacitor
