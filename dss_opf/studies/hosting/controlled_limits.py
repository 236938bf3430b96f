"""Export limits with control: each case of who exports must have setpoints that hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.opendss.run.new_pv import HostingCircuit
from dss_opf.pipeline.stages import Progress
from dss_opf.problem.hosting import Host
from dss_opf.problem.hosting_sites import Site
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.studies.hosting.capacity import CAP, UNCONFIRMED, Capacity
from dss_opf.studies.hosting.controlled import Attempt, maximise
from dss_opf.studies.hosting.uncontrolled import LEAST_KW
from dss_opf.studies.hosting.worst_cases import worst_cases

# Each case of exporting sites costs a whole optimisation, so only the worst few are tried. Each
# pass solves all the cases so far again, so there are few passes too.
CASES, MAX_PASSES = 8, 4
# The cap on all the sites together starts at this many times the largest alone, and grows so. Once
# the losses pass a share of their output, voltage collapse is near, and it grows more slowly.
GROWTH, SLOW_GROWTH, HEAVY_LOSSES = 2.0, 1.3, 0.1
# `maximise` on one circuit and some sites.
Maximiser = Callable[[ndarray, ndarray, Solution | None], Attempt]


def together(
    host: Host, circuit: HostingCircuit, progress: Progress, sites: list[Site], most_kw: ndarray
) -> Capacity:
    """The largest share of `most_kw` for which each case tried has setpoints that hold."""
    up_to, count = partial(maximise, host.uncurtailed(), circuit, sites), len(sites)
    idle = up_to(0 * most_kw, 0 * most_kw, None)
    if not idle.passed:
        return idle.figure
    full, cases = _grown(up_to, most_kw, idle), dict[tuple[float, ...], Attempt]()
    stop = full.figure.stop
    for number in range(1, MAX_PASSES + 1):
        progress(part := f"round {number} of at most {MAX_PASSES}", 0, 0)
        if full.model is None or full.solution is None or full.figure.kw < LEAST_KW:
            return Capacity.nothing(count, full.figure.stop)
        kw, share = full.figure.kva.real, 1.0
        cases = dict.fromkeys(map(tuple, _hardest(full.model, full.solution, count)), idle) | cases
        for done, case in enumerate(sorted(cases)):
            progress(part, done, len(cases))
            wanted = share * kw * case
            cases[case] = _again(up_to, wanted, cases[case], idle)
            if (found := cases[case].figure).kw < wanted.sum() * (1 - 1e-6):
                share, stop = 0.995 * share * found.kw / wanted.sum(), found.stop
            if not share:
                return Capacity.nothing(count, stop)
        if share == 1:
            return replace(full.figure, stop=stop, cases=len(cases) + 2)
        full = _again(up_to, share * kw, full, idle)
    return Capacity.nothing(count, UNCONFIRMED)


def _again(up_to: Maximiser, most_kw: ndarray, earlier: Attempt, idle: Attempt) -> Attempt:
    """From an earlier attempt, scaled to fit; or from the idle one, if that does better."""
    tried = []
    for start in dict.fromkeys([earlier, idle]):
        share = min(1.0, most_kw.sum() / max(start.figure.kw, LEAST_KW))
        tried.append(up_to(most_kw, share * start.figure.kva, start.solution))
        if tried[-1].figure.kw >= most_kw.sum() * (1 - 1e-6):
            break
    return max(tried, key=lambda attempt: attempt.figure.kw)


def _grown(up_to: Maximiser, most_kw: ndarray, idle: Attempt) -> Attempt:
    """The largest share found, under a cap that is raised while it binds.

    Many sites together take far less than each alone, and so far out no power flow converges.
    """
    share, last = min(1.0, GROWTH * most_kw.max() / most_kw.sum()), idle
    while True:
        found = up_to(share * most_kw, last.figure.kva, last.solution)
        if last is not idle and found.figure.kw < last.figure.kw:
            return replace(last, figure=replace(last.figure, stop=found.figure.stop))
        if share == 1 or found.figure.stop != CAP or not found.solution:
            return found
        heavy = found.solution.point.losses_kw > HEAVY_LOSSES * found.figure.kw
        share, last = min(1.0, (SLOW_GROWTH if heavy else GROWTH) * share), found


def _hardest(model: Model, solution: Solution, count: int) -> ndarray:
    """The cases that break the limits most if the controls stay as they are for all at once."""
    kva = solution.point.kva
    cases = worst_cases(model, kva, count)
    cases = cases[(cases < 1).any(axis=1)]

    def excess(case: ndarray) -> float:
        shares = np.append(np.ones(len(kva) - count), case)
        try:
            point = model.evaluate(kva * shares, solution.point, rough=True)
        except NoPowerFlow:
            return np.inf
        return float(point.excess.max(initial=-1))

    return cases[np.argsort([-excess(case) for case in cases], kind="stable")[:CASES]]
