"""With control: maximise the new PV over the study's controls, and have OpenDSS confirm it."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from weakref import WeakKeyDictionary

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.network.grid import Grid
from dss_opf.opendss.run.new_pv import HostingCircuit
from dss_opf.opendss.run.process import later
from dss_opf.pipeline.confirm import judged
from dss_opf.pipeline.optimise import best_solution
from dss_opf.pipeline.plan import Plan
from dss_opf.problem.hosting import Host
from dss_opf.problem.hosting_sites import Site
from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.problem.problem import Problem
from dss_opf.solvers.integer.rounding import relax_and_round
from dss_opf.solvers.integer.search import search
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.studies.hosting.capacity import CAP, COLLAPSE, UNCONFIRMED, Capacity, Stop, new_pv
from dss_opf.studies.hosting.uncontrolled import LEAST_KW

# The solver aims this far inside each limit, so that OpenDSS finds it met without a tolerance.
MARGIN = TOLERANCE / 2
# Near voltage collapse OpenDSS gives up before our power flow does. Each retreat keeps this share,
# so the last one gives up at most 15% too much, and all together reach a seventh of the size.
RETREAT, MAX_RETREATS = 0.85, 12
# Rounded positions that miss the limits by less than this are worth a search around them: a tap is
# usually 0.00625 pu, so one or two moves may close the miss.
NEAR_MISS = 0.01
# That search passes over gains below this share: a figure has four digits, and is not proved.
WORTHWHILE = 2e-3
_GRIDS: WeakKeyDictionary[Host, Grid] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Attempt:
    """An optimisation, and the figure that OpenDSS made of it."""

    figure: Capacity
    model: Model | None = None
    solution: Solution | None = None

    @property
    def passed(self) -> bool:
        """Whether OpenDSS confirmed it."""
        return self.figure.setpoints is not None


def maximise(
    host: Host,
    circuit: HostingCircuit,
    sites: list[Site],
    most_kw: ndarray,
    start_kw: ndarray,
    like: Solution | None = None,
) -> Attempt:
    """The largest share of `most_kw` found. The controls start as in `like`, or as they stand."""
    return _finished(_maximising(host, circuit, sites, most_kw, start_kw, like))


def _finished(work: Generator[None, None, Attempt]) -> Attempt:
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value


def _maximising(
    host: Host,
    circuit: HostingCircuit,
    sites: list[Site],
    most_kw: ndarray,
    start_kw: ndarray,
    like: Solution | None = None,
) -> Generator[None, None, Attempt]:
    """`maximise`, which pauses while OpenDSS is at work, and at least once."""
    systems = [new_pv(host.network, site) for site in sites]
    count, stop, start = len(sites), CAP, (like, start_kw)
    for number in range(MAX_RETREATS):
        problem = host.problem(sites, most_kw, controlled=True)
        model, own = _model(host, problem).loosened(-MARGIN), len(problem.units) - count
        kva = np.append((like.point.kva if like else problem.start_kva)[:own], start_kw)
        try:
            posed = model.at(like.positions) if like else model
            solution = best_solution(posed, kva, first_search=partial(_quick_search, like))
        except NoPowerFlow:
            if like is start[0]:
                break
            like, start_kw = start
            continue
        point, kw = solution.point, solution.point.kva.real[own:]
        if point.excess.max(initial=0) > TOLERANCE:
            stop = _unmet(host, model, solution)
            if stop.already_broken or kw.sum() < LEAST_KW:
                break
            # The solver has lost its way among large values.
            most_kw, (like, start_kw) = RETREAT ** min(number + 1, 3) * kw * (most_kw > 0), start
            continue
        plan = Plan.of(model, solution)
        running = later(circuit, HostingCircuit.trial, systems, plan.setpoints)
        yield
        reading, lines = running()
        if judged(plan, reading).validation.passed:
            figure = Capacity.confirmed(lines, problem.network, plan.setpoints, reading, count)
            if kw.sum() < most_kw.sum() * (1 - 1e-6):
                worth = solution.multipliers
                stop = Stop.at(problem, int(worth.argmax())) if worth.any() else COLLAPSE
            return Attempt(replace(figure, stop=stop), model.at(solution.positions), solution)
        stop = UNCONFIRMED if reading.converged else COLLAPSE
        most_kw = RETREAT * kw * (most_kw > 0)
        like, start_kw = solution, RETREAT * point.kva[own:]
    yield
    return Attempt(Capacity.nothing(count, stop))


def _model(host: Host, problem: Problem) -> Model:
    """Most sites leave the feeder's reduced grid as it is."""
    if host not in _GRIDS:
        _GRIDS[host] = Grid.of(host.network, problem.discrete_elements)
    return Model.of(problem, _GRIDS[host].with_devices(problem.network))


def _quick_search(
    near: Solution | None, model: Model, start: ndarray | None, like: Solution | None
) -> Solution:
    """Every bus needs a search of its own, so rounded positions serve if they meet the limits."""
    solution = relax_and_round(model, start, near.point if near else None, damped=True)
    if model.problem.integers and TOLERANCE < solution.point.excess.max(initial=0) < NEAR_MISS:
        return search(model.at(solution.positions), like=solution, worthwhile=WORTHWHILE)
    return solution


def _unmet(host: Host, model: Model, solution: Solution) -> Stop:
    row, limits = int(solution.point.excess.argmax()), model.problem.limits
    return Stop.at(
        model.problem, row, bool(limits.excess(limits.values(host.before))[row] > TOLERANCE)
    )


def each_alone(
    host: Host, circuit: HostingCircuit, wanted: Iterable[tuple[Site, float, Capacity]]
) -> Iterator[Capacity]:
    """The most PV that each site can take, up to a cap, given its figure without control.

    OpenDSS confirms each site while the next is optimised.
    """

    def started() -> Iterator[tuple[Generator[None, None, Attempt], Capacity]]:
        for site, cap_kw, without in wanted:
            work = _maximising(host, circuit, [site], np.array([cap_kw]), without.kva.real)
            next(work)
            yield work, without

    for earlier, _ in pairwise(chain(started(), [None])):
        assert earlier
        found, without = _finished(earlier[0]).figure, earlier[1]
        if found.kw < without.kw:
            yield without  # Leaving the controls alone is a choice too.
        else:
            yield found if found.kw >= LEAST_KW else Capacity.nothing(1, found.stop)
