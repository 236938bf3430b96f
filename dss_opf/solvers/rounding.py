"""A first guess at the positions, however far from the start the optimum lies.

One quadratic model cannot see that far. So the dials first slide freely along with the setpoints,
and only then are they brought to whole positions, one by one, on the model at that point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from dss_opf.network.adjustable import Capacitor
from dss_opf.network.powerflow import NoPowerFlow
from dss_opf.solvers import local
from dss_opf.solvers.dial_expansion import DialExpansion
from dss_opf.solvers.expansion import Expansion
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Point, Solution
from dss_opf.solvers.programs import AnyProgram
from dss_opf.solvers.region import Region
from dss_opf.solvers.step import Step, best_step, violation

MAX_SLIDES = 25
# Sliding ends when a step promises less than this share of the objective, within this excess.
ENOUGH, NEARLY_MET = 3e-3, 3e-4
# No step may break the limits by more than this: far outside them, loads change their models.
ASTRAY = 0.02
# Rounding keeps this far inside the limits, for the model's own error. It tries the next margin
# if the limits are not met, or if whole positions lose more than a share of the objective.
MARGINS, ACCEPTABLE = (2e-4, 0.0, 1e-3), 0.08
# How many positions a dial may go to make up for the rounding of others.
REACH = 4.0


class _SlidingBank(Capacitor):
    """A capacitor that can stand between two positions."""

    def admittance_siemens(self, position: float) -> ndarray:
        below = min(int(position), self.high - 1)
        return self.y_siemens[below] + (position - below) * self.derivatives_siemens(position)[0]

    def derivatives_siemens(self, position: float) -> tuple[ndarray, ndarray]:
        below = min(int(position), self.high - 1)
        slope = self.y_siemens[below + 1] - self.y_siemens[below]
        return slope, np.zeros_like(slope)


@dataclass(frozen=True, eq=False)
class _Slide:
    """A point at positions that need not be whole, and the quadratic model there."""

    model: Model
    point: Point
    here: ndarray
    multipliers: ndarray

    @cached_property
    def _ranges(self) -> ndarray:
        return np.array([(d.low, d.high) for d in self.model.problem.dials], float).reshape(-1, 2).T

    @cached_property
    def reach(self) -> ndarray:
        return np.maximum(self._ranges[1] - self._ranges[0], 1)

    @cached_property
    def program(self) -> AnyProgram:
        expansion = (DialExpansion if len(self.here) else Expansion)(self.model, self.point)
        return local.program_for(expansion, expansion.curvature(self.multipliers))

    @cached_property
    def _region(self) -> Region:
        model = self.model
        return Region.around(model.problem.units, self.point.kva, model.scale_kva, len(self.here))

    @property
    def size(self) -> float:
        """Of the objective."""
        return max(abs(self.point.objective), 1e-2 * self.model.worth)

    @property
    def broken(self) -> float:
        return float(self.point.excess.max(initial=0))

    def step(
        self, low: ndarray, high: ndarray, like: Step | None, margin: float = 0.0
    ) -> tuple[float, Step]:
        """The model's best step with the dials within some ranges, and what it costs."""
        low, high = np.clip([low, high], *self._ranges)
        # A hair of room keeps an interior in a range of one position.
        ends = (low - 1e-6 - self.here) / self.reach, (high + 1e-6 - self.here) / self.reach
        weight = local.WEIGHTS[0] * max(self.model.worth, self.size)
        excess, region = self.point.excess + margin, self._region.bounded(*ends)
        step = best_step(self.program, excess, region, weight, 1e-4 * self.size, like)
        return step.change + weight * violation(step.excess), step

    def after(self, x: ndarray) -> tuple[ndarray, ndarray]:
        """The setpoints and the positions after a step."""
        scale, count = self.model.scale_kva, len(self.model.scale_kva)
        kva = self.model.problem.units.clip(self.point.kva + (x[:count] * scale).view(complex))
        return kva, np.clip(self.here + x[count:] * self.reach, *self._ranges)

    def moved(self, x: ndarray, multipliers: ndarray) -> _Slide | None:
        kva, here = self.after(x)
        pairs = zip(self.model.problem.dials, here, strict=True)
        model = self.model.at({name: at for dial, at in pairs for name in dial.elements})
        try:
            return _Slide(model, model.evaluate(kva, self.point), here, multipliers)
        except NoPowerFlow:
            return None


def relax_and_round(model: Model, start: ndarray | None = None) -> Solution:
    """Good positions and their best setpoints, from the model's positions and setpoints `start`."""
    problem = model.problem
    if not (model.scale_kva.any() or problem.dials):
        return local.solve_local(model, start)
    free, step = _slide(_sliding(model), start)
    if not problem.dials:
        return local.solve_local(model, free.point.kva)
    slide, tried = free, []
    for margin in MARGINS:
        kva, here = slide.after(_rounded(slide, step, margin).x)
        moved = model.at(problem.positions(np.rint(here)))
        found = local.solve_local(moved, kva, insist=False)
        tried.append(found)
        lost = (found.point.objective - free.point.objective) / free.size
        if lost < ACCEPTABLE if found.point.feasible else free.broken > 10 * NEARLY_MET:
            break
        if not found.point.feasible and lost < ACCEPTABLE:
            # The model was a little out, and is better here.
            slide = _Slide(moved, found.point, np.rint(here), free.multipliers)
    return min(
        tried, key=lambda s: (max(s.point.excess.max(initial=0), FEASIBLE), s.point.objective)
    )


def _sliding(model: Model) -> Model:
    network = model.problem.network
    banks = {name: _SlidingBank(**vars(bank)) for name, bank in network.capacitors.items()}
    network = replace(network, capacitors=dict(banks))
    problem, grid = replace(model.problem, network=network), replace(model.grid, network=network)
    return replace(model, problem=problem, grid=grid)


def _slide(model: Model, start: ndarray | None) -> tuple[_Slide, Step]:
    """Sequential quadratic programming, roughly, over the setpoints and the dials together."""
    kva = model.problem.start_kva if start is None else model.problem.units.clip(start)
    point, here = model.evaluate(kva), model.problem.setting(model.positions)
    slide, radius, price = _Slide(model, point, here, np.zeros(len(point.excess))), 0.25, 0.0
    step = None
    for slides in range(MAX_SLIDES + 1):
        span = radius * np.maximum(slide.reach, 8)
        _, step = slide.step(slide.here - span, slide.here + span, step)
        left = float(step.excess.max(initial=0))
        small = abs(step.change) < ENOUGH * slide.size and slide.broken < left + NEARLY_MET
        if small or slides == MAX_SLIDES:
            break
        price = max(1.5 * step.multipliers.sum(), price / 4)
        ceiling = slide.point.objective + price * slide.broken
        for length in (1.0, 0.4, 0.15, 0.05):
            # Where the model cannot meet the limits, its multipliers are only the penalty's.
            trial = slide.moved(length * step.x, step.multipliers * (left < NEARLY_MET))
            if (
                trial is not None
                and trial.broken <= max(ASTRAY, slide.broken)
                and trial.point.objective + price * max(trial.broken - NEARLY_MET, 0) < ceiling
            ):
                break
        else:
            break
        slide, radius = trial, min(radius * (1.5 if length == 1 else 0.5), 0.5)
    assert step is not None
    return slide, step


def _rounded(slide: _Slide, step: Step, margin: float) -> Step:
    """Fix the dials in turn, those that move most limits first: the rest can make up for them."""
    count = len(slide.here)
    moves = np.eye(len(step.x))[-count:] / slide.reach[:, None]
    influence = [np.abs(slide.program.all_rows(move)).sum() for move in moves]
    low, high = slide.here - REACH, slide.here + REACH
    cost, step = slide.step(low, high, step, margin)
    for dial in np.argsort(influence)[::-1]:
        position, options = slide.after(step.x)[1][dial], []
        nearest = np.rint(position)
        if abs(position - nearest) < 1e-3:
            low[dial] = high[dial] = nearest
            continue
        for whole in (nearest, nearest + np.sign(position - nearest)):
            low[dial] = high[dial] = whole
            options.append((*slide.step(low, high, step, margin), whole))
            if options[0][0] < cost + ENOUGH * slide.size:
                break
        cost, step, whole = min(options, key=lambda option: option[0])
        low[dial] = high[dial] = whole
    return step
