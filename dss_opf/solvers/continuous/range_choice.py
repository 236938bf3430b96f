"""Bring each inverter that has separate operating ranges into one of them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.problem.operating_ranges import (
    UNCHOSEN,
    distances_kva,
    each_range,
    undeliverable,
    within,
)
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Cover, Solution, violation

# Every range is tried for up to this many inverters, one after another. Each has up to five ranges,
# so that is at most 25 solves. More are rounded at once.
MAX_BRANCHED = 5
Solver = Callable[[Model, Solution], Solution]


def choose_ranges(model: Model, relaxed: Solution, solve: Solver, weight: float) -> Solution:
    """Setpoints that the inverters deliver, from an optimum over the convex set around them.

    `solve` starts from a solution, and `weight` is the exact penalty on a unit of excess.
    """
    units = model.problem.units
    if not undeliverable(units, relaxed.point.kva).any():
        return relaxed
    usable, possible = each_range(units)[1], each_range(units, sure=False)[1]
    branchable = (usable == possible).all(axis=0) & ~units.shares_curtailment

    def rank(tried: tuple[ndarray, Solution]) -> tuple[bool, float]:
        point = tried[1].point
        return not point.feasible, point.objective + weight * violation(point.excess - FEASIBLE)

    choice, solution = np.full(len(units), UNCHOSEN), relaxed
    # Choices that between them hold every setpoint. While `is_open`, the present one is missing.
    leaves: list[tuple[ndarray, Solution]] = []
    is_open = True
    while (astray := undeliverable(units, solution.point.kva) & (choice == UNCHOSEN)).any():
        away = distances_kva(units, solution.point.kva)
        few = (astray | (choice != UNCHOSEN)).sum() <= MAX_BRANCHED
        if branches := bool(is_open and few and branchable[astray].all()):
            row = np.argmax(np.where(astray, away.min(axis=0), 0))
            here = np.arange(len(units)) == row
            options = [np.where(here, at, choice) for at in np.flatnonzero(usable[:, row])]
        else:
            nearest, second = np.argsort(away, axis=0)[:2]
            second = np.where(usable.sum(axis=0) > 1, second, nearest)
            options = [np.where(astray, at, choice) for at in (nearest, second)]
        tried = []
        for option in options:
            with suppress(NoPowerFlow):
                tried.append((option, solve(model.with_units(within(units, option)), solution)))
        if not tried:
            raise NoPowerFlow("the power flow does not converge in the inverters' ranges")
        tried.sort(key=rank)
        if is_open:
            is_open = branches and len(tried) == len(options)
            leaves += tried[1:] if is_open else [(choice, solution)]
        choice, solution = tried[0]
    leaves += [(choice, solution)] * is_open
    parts = tuple((within(units, choice, sure=False), leaf) for choice, leaf in leaves)
    return replace(solution, line_duals=None, cover=Cover(units, parts))
