"""Branches whose admittance depends on a whole-numbered position: taps and capacitor steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray


@dataclass(frozen=True, eq=False)
class Tap:
    """One winding's tap changer. Position 0 is midway between MinTap and MaxTap, as in OpenDSS."""

    name: str
    branch: int
    winding: int  # from 1
    ratio: float  # as the circuit stands
    ratio_min: float
    ratio_max: float
    steps: int
    regulated: bool  # under an enabled RegControl
    y_siemens: ndarray  # as the circuit stands
    tapped: ndarray  # which rows of the matrix are the winding's

    @property
    def step(self) -> float:
        """The change of ratio from one position to the next."""
        return (self.ratio_max - self.ratio_min) / self.steps

    @property
    def high(self) -> int:
        """The highest position."""
        return self.steps // 2

    @property
    def low(self) -> int:
        """The lowest position."""
        return -self.high

    @property
    def position(self) -> int:
        """The position nearest to the present ratio."""
        return round((self.ratio - self.ratio_at(0)) / self.step)

    def ratio_at(self, position: float) -> float:
        """The per-unit turns ratio at a position."""
        return (self.ratio_min + self.ratio_max) / 2 + position * self.step

    def _to_ground(self) -> ndarray:
        # A winding draws nothing when all its conductors rise together. What does flow then is
        # the neutral impedance and OpenDSS's anti-float admittance, which ignore the tap.
        return np.diag(self.tapped * (self.y_siemens @ self.tapped))

    def admittance_siemens(self, position: float) -> ndarray:
        """The branch's matrix at a position."""
        scale = np.where(self.tapped, self.ratio / self.ratio_at(position), 1.0)
        fixed = self._to_ground()
        return (self.y_siemens - fixed) * np.outer(scale, scale) + fixed

    def derivatives_siemens(self, position: int) -> tuple[ndarray, ndarray]:
        """The first and second derivatives of the matrix by position."""
        stretch = self.tapped * (-self.step / self.ratio_at(position))
        windings = self.admittance_siemens(position) - self._to_ground()
        both = np.add.outer(stretch, stretch)
        return windings * both, windings * (both**2 + np.add.outer(stretch**2, stretch**2))


@dataclass(frozen=True, eq=False)
class Capacitor:
    """A switched bank. Its position is the number of steps closed, counted from the first."""

    name: str
    branch: int
    position: int
    y_siemens: ndarray  # a matrix for each position, from 0
    low: int = 0

    @property
    def high(self) -> int:
        """The number of steps."""
        return len(self.y_siemens) - 1

    def admittance_siemens(self, position: int) -> ndarray:
        """The branch's matrix at a position."""
        return self.y_siemens[position]

    def derivatives_siemens(self, position: int) -> tuple[ndarray, ndarray]:
        """The change of the matrix per position, between the neighbouring ones, and no bend."""
        below, above = max(position - 1, 0), min(position + 1, self.high)
        slope = (self.y_siemens[above] - self.y_siemens[below]) / (above - below)
        return slope, np.zeros_like(slope)


Adjustable = Tap | Capacitor
