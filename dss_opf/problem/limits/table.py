"""Every limit of a study as one table, whose rows the solvers and the validator number alike."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.feeder import Network
from dss_opf.network.realform import Sparse
from dss_opf.problem.controls import Units
from dss_opf.problem.limits import LIMITS
from dss_opf.problem.limits.base import TOLERANCE, Limit, Measured, Phasors
from dss_opf.problem.limits.scope import Scope, VoltageBands
from dss_opf.problem.limits.voltage import HighVoltageLimit, LowVoltageLimit
from dss_opf.problem.study import Study

Kind = TypeVar("Kind", bound=Limit)
# A tolerated limit starts from OpenDSS's value. Our model may lie a last digit beyond that, and
# must still find the feeder as it stands within the limit.
_MODEL_ERROR = TOLERANCE / 4


class QuadraticRows(NamedTuple):
    """weights |z|² + per_source (P₀, Q₀) + per_setpoint x + offset ≤ 0.

    z holds all the `phasors` in turn, and x each unit's kW and kvar.
    """

    phasors: list[Phasors]
    weights: Sparse
    per_source: ndarray
    per_setpoint: Sparse | None
    offset: ndarray


@dataclass(frozen=True, eq=False)
class Limits:
    """The rows of each of `LIMITS` in turn."""

    scope: Scope
    each: tuple[Limit, ...]
    standing_kva: ndarray | None = None  # of the units, if some limit depends on them

    def __getitem__(self, kind: type[Kind]) -> Kind:
        return next(limit for limit in self.each if isinstance(limit, kind))

    def spans(self) -> Iterator[tuple[Limit, slice]]:
        """Each kind that has rows, with those rows."""
        start = 0
        for limit in self.each:
            if count := len(limit.bounds):
                yield limit, slice(start, start + count)
                start += count

    @property
    def size_kva(self) -> float:
        """The feeder's size."""
        return self.scope.size_kva

    @property
    def leg_row(self) -> ndarray:
        """For each leg, its row of `voltage`; -1 if none bounds it."""
        return self.scope.leg_row

    @cached_property
    def voltage(self) -> VoltageBands:
        """The judged pairs, with their limits."""
        low_pu, high_pu = self[LowVoltageLimit].bounds, self[HighVoltageLimit].bounds
        return replace(self.scope.pairs, low_pu=low_pu, high_pu=high_pu)

    @cached_property
    def kinds(self) -> ndarray:
        """The kind of each row."""
        names = np.array([limit.kind for limit in self.each], dtype=object)
        return np.repeat(names, [len(limit.bounds) for limit in self.each])

    @cached_property
    def bounds(self) -> ndarray:
        """Each row's limit, in its own unit."""
        return np.concatenate([limit.bounds for limit in self.each])

    def _by_row(self, of_kinds: Iterable[ndarray | float]) -> ndarray:
        """Each row's value, from each kind's one value or its value by row."""
        pairs = zip(of_kinds, self.each, strict=True)
        return np.concatenate([np.broadcast_to(value, len(limit.bounds)) for value, limit in pairs])

    @cached_property
    def scale(self) -> ndarray:
        """Each row's `Limit.scale`."""
        return self._by_row(limit.scale for limit in self.each)

    @cached_property
    def predicted(self) -> ndarray:
        """Each row's `Limit.predicted`."""
        return self._by_row(limit.predicted for limit in self.each)

    @cached_property
    def equal(self) -> ndarray:
        """Each row's `Limit.equal`."""
        return self._by_row(limit.equal for limit in self.each)

    @cached_property
    def rows(self) -> QuadraticRows:
        """The solvers' form. The judged voltages are its first phasors."""
        starts: dict[Phasors, int] = {self.scope.across: 0}
        width, entries = len(self.scope.across), [(np.zeros(0), *np.zeros((2, 0), int))]
        offset, per_source = np.zeros(len(self.bounds)), np.zeros((len(self.bounds), 2))
        per_setpoint = None
        for limit, span in self.spans():
            offset[span], squares, per_source[span, 0], sums = limit.constraint()
            if sums is not None:
                offset[span] += sums.offset
                per_source[span] += sums.by_source
                placed = sparse.eye_array(len(offset), len(sums), k=-span.start) @ sums.by_setpoints
                per_setpoint = placed.tocsr() if per_setpoint is None else per_setpoint + placed
            for phasors, weights in squares:
                if phasors not in starts:
                    starts[phasors], width = width, width + len(phasors)
                each = np.arange(len(phasors))
                entries.append((weights, span.start + each, starts[phasors] + each))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        weights = sparse.csr_array((values, (rows, columns)), shape=(len(offset), width))
        return QuadraticRows(list(starts), weights, per_source, per_setpoint, offset)

    def values(self, state: Measured, kva: ndarray | None = None) -> ndarray:
        """What each row bounds, as OpenDSS found it, with the units at `kva` or as they stand."""
        kva, having = self.standing_kva if kva is None else kva, [e for e, _ in self.spans()]
        if kva is None or self.standing_kva is None:
            return np.concatenate([[], *(e.values(state) for e in having)])
        return np.concatenate([[], *(e.values(state) + e.of_setpoints(kva) for e in having)])

    def at(self, network: Network, units: Units, step: int = 0) -> Limits:
        """The limits on one step's units."""
        each = tuple(limit.at(network, units, step) for limit in self.each)
        return self if each == self.each else Limits(self.scope, each, units.kw + 1j * units.kvar)

    def held(self, kva: ndarray) -> Limits:
        """The same with no units, once those have these setpoints."""
        if self.standing_kva is None:
            return self
        return Limits(self.scope, tuple(limit.held(kva) for limit in self.each), kva[:0])

    def excess(self, values: ndarray) -> ndarray:
        """How far each row is broken, over its `scale`; negative where it holds."""
        return (values - self.bounds) / self.scale

    def with_bounds(self, bounds: ndarray) -> Limits:
        """The same places, with other limits."""
        parts = np.split(bounds, np.cumsum([len(limit.bounds) for limit in self.each])[:-1])
        pairs = zip(self.each, parts, strict=True)
        return replace(self, each=tuple(replace(limit, bounds=part) for limit, part in pairs))

    def widened(self, excess: ndarray | float) -> Limits:
        """Every limit moved outwards by some excess."""
        return self.with_bounds(self.bounds + excess * self.scale) if np.any(excess) else self

    def drawn_in(self, margin: float) -> Limits:
        """With a margin for the error of our power flow."""
        return self.widened(-margin * self.predicted) if margin else self

    def tolerating(self, before: Measured, excess: float | None) -> Limits:
        """With each limit that is broken `before` moved to that value, and `excess` beyond it."""
        if excess is None:
            return self
        broken_by = self.excess(self.values(before))
        for limit, rows in self.spans():
            broken_by[rows] *= limit.tolerable
        return self.widened(np.where(broken_by > TOLERANCE, broken_by + excess + _MODEL_ERROR, 0))

    def tolerated(self, asked: Limits) -> int:
        """How many of the limits that were `asked` for are eased in these."""
        return int(np.count_nonzero(self.bounds != asked.bounds))

    def places(self, network: Network, rows: ndarray) -> list[tuple[str, str, str]]:
        """Where some rows apply: each one's element (if any), its bus and its nodes."""
        found = {}
        for limit, span in self.spans():
            own = rows[(span.start <= rows) & (rows < span.stop)]
            places = limit.places(network, own - span.start)
            for row, (element, node, nodes) in zip(own, places, strict=True):
                bus = "" if node is None else network.buses.name[network.nodes.bus[node]]
                found[row] = element, bus, nodes
        return [found[row] for row in rows]


def build_limits(network: Network, study: Study, size_kva: float | None = None) -> Limits:
    """The limits of a study."""
    scope = Scope.of(network, study, size_kva)
    return Limits(scope, tuple(limit.of(scope, study) for limit in LIMITS))
