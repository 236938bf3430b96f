"""What each of some settings costs at every step of a horizon, and the cheapest path."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.problem.coupling.base import MoveLimits
from dss_opf.solvers.continuous import local
from dss_opf.solvers.horizon.path import cheapest_path
from dss_opf.solvers.integer.branching import Branching, Setting, whole
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Solution, violation

# Where the path fails a step, this many more settings are solved there in each round, in case the
# quadratic model has misjudged them; and so at most the second number in all.
SECOND_OPINIONS, MOST_OPINIONS = 4, 20
# A model is taken anew, and an estimate made anew, only if it comes this many positions nearer.
NEARER = 2
# The model of a step, by its number, at some positions.
ModelAt = Callable[[int, dict[str, int]], Model]


class Candidates:
    """A table of steps and settings. The first setting is where the path starts.

    An entry is the step's optimum at that setting, or else its estimate on a quadratic model of
    the step. Those on the path are then solved, so that the path never rests on an estimate.
    """

    def __init__(self, model_at: ModelAt, first: Model, limits: MoveLimits) -> None:
        self._model_at, self._problem, self._limits = model_at, first.problem, limits
        self._count = len(limits.day)
        self._weight = local.WEIGHTS[0] * first.problem.worth
        # A step that fails costs far more than any operation, however little it misses by.
        self._failure = 1e-2 * self._weight
        self.settings: dict[Setting, int] = {}
        # With each entry, how many positions from its model's own it lies: 0 once it is solved.
        self._merits, self._distance = np.zeros((2, self._count, 0))
        # Only the setpoints are kept of each entry solved: a solution holds a factorisation.
        self._solved: list[dict[Setting, ndarray | None]] = [{} for _ in range(self._count)]
        self._last: list[Solution | None] = [None] * self._count
        self._models: dict[int, tuple[Branching, Solution]] = {}

    def add(self, settings: Iterable[Iterable[float]]) -> None:
        """Further settings. They are solved at each step that has no quadratic model."""
        fresh = [s for s in dict.fromkeys(map(whole, settings)) if s not in self.settings]
        self.settings |= {setting: len(self.settings) + at for at, setting in enumerate(fresh)}
        self._merits = np.pad(self._merits, ((0, 0), (0, len(fresh))))
        self._distance = np.pad(self._distance, ((0, 0), (0, len(fresh))), constant_values=np.inf)
        for setting in fresh:
            like = None
            for at in range(self._count):
                if at in self._models:
                    self._estimate(at, setting)
                else:
                    like = self._solve(at, setting, like)

    def centre(self, solutions: list[Solution]) -> None:
        """Take each step's quadratic model at a solution, and estimate anew what is nearer."""
        for at, solution in enumerate(solutions):
            here, self._last[at] = self._problem.setting(solution.positions), solution
            if at in self._models and np.abs(here - self._models[at][0].here).max() < NEARER:
                continue
            model = self._model_at(at, solution.positions)
            with suppress(NoPowerFlow):
                self._models[at] = Branching.at(model, solution, here, 0 * here), solution
                for setting in self.settings:
                    self._estimate(at, setting)

    def _merit(self, objective: float, excess: ndarray) -> float:
        missed = self._weight * violation(excess - FEASIBLE)
        return objective + missed + self._failure * (missed > 0)

    def _estimate(self, at: int, setting: Setting) -> None:
        branching, near = self._models[at]
        position = np.array(setting, float)
        distance, column = np.abs(position - branching.here).max(), self.settings[setting]
        if distance > self._distance[at, column] - NEARER:
            return
        merit = near.point.objective + branching.relax(position, position).cost
        if not np.isfinite(merit):
            merit = self._merit(near.point.objective, branching.excess_at(position))
        self._merits[at, column], self._distance[at, column] = merit, distance

    def _solve(self, at: int, setting: Setting, like: Solution | None) -> Solution | None:
        model, start = self._model_at(at, self._problem.positions(setting)), None
        if at in self._models:
            (branching, like), position = self._models[at], np.array(setting, float)
            if like.positions == model.positions:
                return self._keep(at, setting, like)
            if np.isfinite((found := branching.relax(position, position)).cost):
                start = model.stepped(like.point.kva, found.x)
        try:
            return self._keep(at, setting, local.solve_local(model, start, like, insist=False))
        except NoPowerFlow:
            return self._keep(at, setting, None)

    def _keep(self, at: int, setting: Setting, found: Solution | None) -> Solution | None:
        merit = self._merit(found.point.objective, found.point.excess) if found else None
        self._merits[at, self.settings[setting]] = 1e3 * self._weight if merit is None else merit
        self._distance[at, self.settings[setting]] = 0
        self._solved[at][setting], self._last[at] = found.point.kva if found else None, found
        return found

    def estimated_path(self) -> ndarray:
        """(steps, integers): the settings along the cheapest path, as far as they are known."""
        settings, limits = np.array(list(self.settings)), self._limits
        # Estimates do not repay an exact search.
        through = partial(cheapest_path, self._merits, settings, exact=not self._models)
        if limits.spare is not None:
            path = through(limits._replace(allowed=limits.spare))
            if (self._merits[np.arange(self._count), path] < self._failure / 2).all():
                return settings[path]
        return settings[through(limits)]

    def path(self, worthwhile: float) -> ndarray:
        """The same, solved. It is sought again until that has changed its cost by only a share."""
        while True:
            path, before = self.estimated_path(), self._merits.copy()
            for at, setting in enumerate(map(whole, path)):
                if setting not in self._solved[at]:
                    self._solve(at, setting, None)
                if self._merits[at, self.settings[setting]] >= self._failure / 2:
                    self._ask_again(at)
            allowed = worthwhile * np.abs(self._on(path)[~self.fails(path)]).sum()
            if not np.abs(self._merits - before).sum() > allowed:
                return path

    def _ask_again(self, at: int) -> None:
        """Solve some settings that the model takes to miss the limits, the nearest first."""
        merits, solved = self._merits[at], self._solved[at]
        doubtful = [
            setting
            for setting, column in sorted(self.settings.items(), key=lambda each: merits[each[1]])
            if setting not in solved and merits[column] >= self._failure / 2
        ]
        for setting in doubtful[: SECOND_OPINIONS * (len(solved) < MOST_OPINIONS)]:
            self._solve(at, setting, None)

    def fails(self, path: ndarray) -> ndarray:
        """Whether each step misses its limits along a path."""
        return self._on(path) >= self._failure / 2

    def _on(self, path: ndarray) -> ndarray:
        return self._merits[np.arange(self._count), [self.settings[whole(at)] for at in path]]

    def cost(self, path: ndarray) -> float:
        """Of the steps along a path, and of its moves."""
        moves = np.abs(np.diff([next(iter(self.settings)), *path], axis=0)).sum(axis=0)
        return float(self._on(path).sum() + moves @ self._limits.cost)

    def along(self, path: ndarray) -> list[Solution]:
        """The solutions of a path that has been solved."""
        solutions = []
        for at, (setting, last) in enumerate(zip(map(whole, path), self._last, strict=True)):
            positions = self._problem.positions(setting)
            if last is None or last.positions != positions:
                model = self._model_at(at, positions)
                last = local.solve_local(model, self._solved[at][setting], insist=False)
            solutions.append(last)
        self._last = list(solutions)
        return solutions
