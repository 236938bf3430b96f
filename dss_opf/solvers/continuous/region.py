"""What the devices allow of a step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from dss_opf.problem.controls import Units


@dataclass(frozen=True, eq=False)
class Region:
    """Convex rows of two variables each: offset + Σ slope x + bend x² ≤ 0.

    `index`, `slope` and `bend` are (2, rows). The first rows are every variable's upper bound,
    and the next its lower bound.
    """

    index: ndarray
    slope: ndarray
    bend: ndarray
    offset: ndarray
    size: int
    line_norm: ndarray  # what each of the units' lines was divided by
    opposed: int  # how many pairs of those lines are equalities; they come last

    @classmethod
    def around(cls, units: Units, kva: ndarray, scale_kva: ndarray, extra: int = 0) -> Region:
        """The units' box, lines and circles, for a step from `kva`.

        `extra` further variables get bounds of ±1, for `bounded` to replace.
        """
        now, free = kva.view(float), scale_kva > 0
        divisor = np.where(free, scale_kva, 1.0)
        room_up = np.append(np.where(free, (units.high - now) / divisor, 1.0), np.ones(extra))
        room_down = np.append(np.where(free, (now - units.low) / divisor, 1.0), np.ones(extra))
        size = len(room_up)
        every = np.tile(np.arange(size), (2, 2))
        bound_slope = np.array([np.repeat([1.0, -1.0], size), np.zeros(2 * size)])

        line_index, line_weight = units.lines
        norm = np.abs(line_weight * scale_kva[line_index]).max(axis=0, initial=0)
        norm = np.where(norm > 0, norm, 1.0)
        line_weight = line_weight / norm

        corner = np.maximum(np.abs(units.low), np.abs(units.high)).view(complex)
        circled = np.flatnonzero((np.abs(corner) > units.kva) & free.reshape(-1, 2).any(axis=1))
        circle_index, radius = np.array([2 * circled, 2 * circled + 1]), units.kva[circled]
        reach = scale_kva[circle_index] / radius
        return cls(
            np.hstack([every, line_index, circle_index]),
            np.hstack(
                [
                    bound_slope,
                    line_weight * scale_kva[line_index],
                    reach * now[circle_index] / radius,
                ]
            ),
            np.hstack([np.zeros((2, 2 * size + line_index.shape[1])), reach**2 / 2]),
            np.concatenate(
                [
                    -room_up,
                    -room_down,
                    (line_weight * now[line_index]).sum(axis=0),
                    (np.abs(kva[circled] / radius) ** 2 - 1) / 2,
                ]
            ),
            size,
            norm,
            max(int(units.shares_curtailment.sum()) - 1, 0),
        )

    def bounded(self, low: ndarray, high: ndarray) -> Region:
        """The region with other bounds on its last variables."""
        offset = self.offset.copy()
        offset[self.size - len(high) : self.size] = -high
        offset[2 * self.size - len(low) : 2 * self.size] = low
        return replace(self, offset=offset)

    def line_duals(self, duals: ndarray) -> ndarray:
        """The multipliers of the units' lines, from those of all the rows."""
        return duals[2 * self.size :][: len(self.line_norm)] / self.line_norm
