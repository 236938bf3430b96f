"""How a leg's power follows its voltage: OpenDSS's load and generator models, as one table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

BELOW_LOW, BELOW_MIN, NORMAL, ABOVE_MAX = range(4)
CONSTANT, LINEAR, SQUARE, POWER = np.eye(4)
# OpenDSS's own steepness, in the tanh that switches a ZIP load off below its cut-off.
CUTOFF_SLOPE = 500.0
# f, v f' and v² f'' of the first three terms, whose exponents are 0, 1 and 2.
_WHOLE_POWERS = np.array([[1.0, 1, 1, 0], [0, 1, 2, 0], [0, 0, 2, 0]])
LIMITED_PV = -1  # stands for the model of a PV system with LimitCurrent=yes


@dataclass(frozen=True, eq=False)
class Curves:
    """Multipliers of nominal P and Q against v, the leg's voltage over its own rating.

    Three edges cut v into four pieces, and each piece is a sum of four powers of v.
    """

    edges: ndarray  # (legs, 3); a piece includes its upper edge
    coefficients: ndarray  # (legs, piece, P or Q, term)
    exponents: ndarray  # (legs, P or Q, term)
    cutoff: ndarray  # (legs,) the voltage at which a ZIP load drops out; 0 for none

    def evaluate(self, v: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """The multipliers f, then v f' and v² f'', each (legs, 2)."""
        piece = (v[:, None] > self.edges).sum(axis=1)
        own = self.coefficients.reshape(-1, 2, 4)[4 * np.arange(len(v)) + piece]
        powers = np.ones((len(v), 1, 4))
        powers[:, 0, 1], powers[:, 0, 2] = v, v * v
        value, slope, bend = (_WHOLE_POWERS @ (own * powers).reshape(-1, 4).T).reshape(3, -1, 2)
        if (free := own[:, :, 3]).any():
            exponent = self.exponents[:, :, 3]
            free = free * v[:, None] ** exponent
            value, slope = value + free, slope + exponent * free
            bend = bend + exponent * (exponent - 1) * free
        if self.cutoff.any():
            active = (self.cutoff > 0) & (piece > BELOW_LOW)
            step = np.where(active, np.tanh(CUTOFF_SLOPE * (v - self.cutoff)), 1.0)[:, None]
            gate = (1 + step) / 2
            gate_slope = CUTOFF_SLOPE * v[:, None] * (1 - step**2) / 2
            gate_bend = -2 * CUTOFF_SLOPE * v[:, None] * step * gate_slope
            bend = bend * gate + 2 * slope * gate_slope + value * gate_bend
            value, slope = value * gate, slope * gate + value * gate_slope
        return value, slope, bend

    @cached_property
    def jumps(self) -> ndarray:
        """(legs, 2): whether the power jumps at Vminpu, and at Vmaxpu, as in models 3, 4 and 6."""
        edges = np.maximum(self.edges[:, 1:].T, 1e-3)
        sides = [[self.evaluate(v * (1 + by))[0] for by in (-1e-9, 1e-9)] for v in edges]
        return np.array([np.abs(above - below).max(axis=1) > 1e-5 for below, above in sides]).T

    def take(self, legs: ndarray) -> Curves:
        """The curves of some legs."""
        return Curves(
            self.edges[legs], self.coefficients[legs], self.exponents[legs], self.cutoff[legs]
        )

    def held_constant(self, legs: ndarray) -> Curves:
        """The same curves, with `legs` at constant power, as a device that has a setpoint is."""
        edges, coefficients = self.edges.copy(), self.coefficients.copy()
        cutoff = self.cutoff.copy()
        edges[legs], coefficients[legs], cutoff[legs] = 0.0, CONSTANT, 0.0
        return replace(self, edges=edges, coefficients=coefficients, cutoff=cutoff)

    @staticmethod
    def join(parts: list[Curves]) -> Curves:
        """Several tables, one after another."""
        names = ("edges", "coefficients", "exponents", "cutoff")
        return Curves(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


def _exponents(count: int) -> ndarray:
    return np.tile(np.array([0.0, 1.0, 2.0, 0.0]), (count, 2, 1))


def _pieces(*pieces: ndarray) -> ndarray:
    return np.stack(np.broadcast_arrays(*pieces), axis=1)


def _column(limit: ndarray) -> ndarray:
    """OpenDSS reads a voltage limit of zero as one, where it divides by it."""
    return np.where(limit == 0, 1.0, limit)[:, None]


def load_curves(
    model: ndarray, vlow: ndarray, vmin: ndarray, vmax: ndarray, cvr: ndarray, zipv: ndarray
) -> Curves:
    """Load models 1 to 8. `cvr` holds model 4's two exponents and `zipv` model 8's seven values."""
    count = len(model)
    low, a, b = vlow[:, None], _column(vmin), _column(vmax)

    def ramp(current_at_min: ndarray | float) -> ndarray:
        # The current runs straight from an impedance's at vlow to the model's own at vmin.
        slope = (current_at_min - low) / np.where(a > low, a - low, 1.0)
        return low * (1 - slope) * LINEAR + slope * SQUARE

    impedance = np.broadcast_to(SQUARE, (count, 4, 4))
    power = _pieces(SQUARE, ramp(1 / a), CONSTANT, SQUARE / b**2)
    current = _pieces(SQUARE, ramp(1.0), LINEAR, SQUARE / b)
    fixed_p = _pieces(SQUARE, SQUARE / a**2, CONSTANT, SQUARE / b**2)

    def with_normal(curve: ndarray, normal: ndarray) -> ndarray:
        changed = curve.copy()
        changed[:, NORMAL] = normal
        return changed

    def mix(weights: ndarray) -> ndarray:
        z, i, p = weights.T[:, :, None, None]
        mixed = z * impedance + i * current + p * power
        mixed[:, BELOW_LOW] = SQUARE
        return mixed

    models = {
        1: lambda: (power, power),
        2: lambda: (impedance, impedance),
        3: lambda: (power, with_normal(power, SQUARE)),
        4: lambda: (with_normal(power, POWER),) * 2,
        5: lambda: (current, current),
        6: lambda: (fixed_p, with_normal(impedance, CONSTANT)),
        7: lambda: (fixed_p, impedance),
        8: lambda: (mix(zipv[:, :3]), mix(zipv[:, 3:6])),
    }
    coefficients = np.zeros((count, 4, 2, 4))
    for number in np.unique(model):
        chosen = model == number
        coefficients[chosen] = np.stack(models[number](), axis=2)[chosen]
    exponents = _exponents(count)
    exponents[:, :, 3] = np.where(model[:, None] == 4, cvr, 0.0)
    edges = np.maximum.accumulate(np.column_stack([vlow, vmin, vmax]), axis=1)
    return Curves(edges, coefficients, exponents, np.where(model == 8, zipv[:, 6], 0.0))


def source_curves(model: ndarray, vmin: ndarray, vmax: ndarray, lone_delta: ndarray) -> Curves:
    """Generator models 1 to 5 and 7, and `LIMITED_PV`. PV systems and batteries use 1 and 2 too.

    OpenDSS mistakes the voltage of a `lone_delta`, one of a single phase, by √3: it has a third
    of the impedance pieces, and as a PV system it reaches its current limit early.
    """
    count = len(model)
    vmin = vmin * np.where(lone_delta & (model == LIMITED_PV), np.sqrt(3), 1.0)
    a, b = _column(vmin), _column(vmax)
    square = np.where(lone_delta, 1 / 3, 1.0)[:, None] * SQUARE
    power = _pieces(square / a**2, square / a**2, CONSTANT, square / b**2)
    impedance = _pieces(square, square, square, square)
    constant = np.broadcast_to(CONSTANT, (count, 4, 4))
    limited = _pieces(LINEAR / a, LINEAR / a, CONSTANT, CONSTANT)
    models = {
        1: (power, power),
        2: (impedance, impedance),
        3: (constant, constant),
        4: (power, _pieces(square, square, CONSTANT, square)),
        5: (power, impedance),
        # A generator's kvar changes sign at its current limit.
        7: (limited, _pieces(-LINEAR / a, -LINEAR / a, CONSTANT, CONSTANT)),
        LIMITED_PV: (limited, limited),
    }
    coefficients = np.zeros((count, 4, 2, 4))
    for number in np.unique(model):
        coefficients[model == number] = np.stack(models[number], axis=2)[model == number]
    edges = np.maximum.accumulate(np.column_stack([np.zeros(count), vmin, vmax]), axis=1)
    return Curves(edges, coefficients, _exponents(count), np.zeros(count))


def extended(x: ndarray, xs: ndarray, ys: ndarray) -> ndarray:
    """A curve through some points, which runs straight on past its ends."""
    if len(xs) == 1:
        return np.full(x.shape, ys[0])
    at = np.clip(np.searchsorted(xs, x), 1, len(xs) - 1)
    return ys[at - 1] + (x - xs[at - 1]) * (ys[at] - ys[at - 1]) / (xs[at] - xs[at - 1])
