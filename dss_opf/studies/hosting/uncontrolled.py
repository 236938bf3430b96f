"""Without control: raise the new PV in OpenDSS itself, until a limit stops it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.opendss.run.new_pv import HostingCircuit, NewGenerator
from dss_opf.opendss.run.replay import Reading
from dss_opf.pipeline.stages import Progress
from dss_opf.problem.hosting import Host
from dss_opf.problem.hosting_sites import Site
from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.problem.problem import Problem
from dss_opf.solvers.model import Model
from dss_opf.studies.hosting.capacity import (
    CAP,
    COLLAPSE,
    UNCONFIRMED,
    Capacity,
    Stop,
    loading,
    new_pv,
    round_down,
)
from dss_opf.studies.hosting.worst_cases import worst_cases
from dss_opf.verify.judge import judge

# The search ends with its bracket this narrow, as a share of the figure: about what rounding it
# down to four figures loses anyway.
PRECISION = 5e-4
# This much more than a figure must fail. It is twenty times PRECISION, so it clears the bracket and
# the rounding, and holds only if the search stopped at an isolated failure.
MORE = 1.01
# The search starts low, to meet the first crossing, and can still reach the cap in two steps.
# Figures are rounded to whole watts, so less than one is none.
FIRST_SHARE, GROWTH, LEAST_KW = 1e-3, 32.0, 1e-3
# A pass repeats only if the smaller size has new worst cases that fail. This just ends the loop.
MAX_PASSES = 8

# Each limit's excess at a share of the most kW, or None where OpenDSS finds no solution.
Excess = Callable[[float], ndarray | None]


def first_crossing(excess: Excess, start: ndarray, least: float) -> tuple[float, Stop | int]:
    """The share, up to 1, at which a limit first breaks, and which limit that is.

    Steps follow each limit's secant. That falls short of where a rising voltage meets its limit,
    so it cannot jump over a range in which the voltage is too high and then falls again.
    A limit that is broken at the `start` counts from when it is first met.
    """
    allowed = np.where(start <= TOLERANCE, np.maximum(start, 0), np.inf)
    low, at_low, high, share = 0.0, start, np.inf, FIRST_SHARE
    stop: Stop | int = CAP
    while True:
        now, earlier, at_earlier = excess(share), low, at_low
        if now is None:
            high, stop, guess = share, COLLAPSE, np.inf
        else:
            broken = now > allowed
            rise = (now - at_earlier) / (share - earlier)
            rising = broken if broken.any() else (rise > 0) & np.isfinite(allowed)
            crossings = share - (now - allowed)[rising] / rise[rising]
            guess = crossings.min(initial=np.inf)
            if broken.any():
                high, stop = share, int(np.flatnonzero(rising)[crossings.argmin()])
            else:
                if (rise[np.isinf(allowed)] >= 0).any():
                    return low, stop  # More PV makes a broken limit worse.
                low, at_low = share, now
                allowed[now <= 0] = 0.0
        if low >= 1 or high <= max(low * (1 + PRECISION), least):
            return low, stop
        if np.isfinite(high):
            # Keeping off the ends makes the bracket close from both sides.
            edge = max(min(0.9 * PRECISION * low, (high - low) / 2), (high - low) / 20)
            inside = low <= guess <= high
            share = min(max(guess, low + edge), high - edge) if inside else (low + high) / 2
        else:
            share = min(max(guess, low * (1 + 0.9 * PRECISION)), GROWTH * low, 1.0)


class Trials:
    """OpenDSS's runs of one problem. Sites that take power `both_ways` are generators."""

    def __init__(
        self,
        host: Host,
        circuit: HostingCircuit,
        sites: list[Site],
        most_kw: ndarray,
        *,
        both_ways: bool = False,
    ) -> None:
        self.problem: Problem = host.problem(sites, most_kw, controlled=False)
        self.circuit, limits = circuit, self.problem.limits
        self.start = limits.excess(limits.values(host.before))
        self._last: Reading | None = None
        systems = [new_pv(host.network, site) for site in sites]
        circuit.place([NewGenerator.like(pv) for pv in systems] if both_ways else systems)

    @property
    def already_broken(self) -> Stop | None:
        """The limit that is furthest broken while the sites are idle, if any is."""
        if not (self.start > TOLERANCE).any():
            return None
        return Stop.at(self.problem, int(self.start.argmax()), already_broken=True)

    @property
    def loading(self) -> float:
        """Of the most loaded branch, in the last run."""
        assert self._last
        return loading(self.problem.network, self._last)

    def excess(self, kw: ndarray) -> ndarray | None:
        """Each limit's excess at these powers, or None where OpenDSS finds no solution."""
        self._last = reading = self.circuit.run(self.problem.setpoints(kw + 0j, {}))
        if not reading.converged:
            return None
        return self.problem.limits.excess(self.problem.limits.values(reading))

    def holds(self, kw: ndarray) -> bool:
        """Whether every limit does."""
        excess = self.excess(kw)
        return excess is not None and bool((excess <= np.clip(self.start, 0, TOLERANCE)).all())

    def confirms(self, kw: ndarray) -> bool:
        """Whether the validator passes it too."""
        if not self.holds(kw) or not self._last:
            return False
        return judge(self.problem, self.problem.setpoints(kw + 0j, {}), self._last, None).passed

    def figure(self, kw: ndarray, stop: Stop | int) -> Capacity:
        """The figure `kw`, if the validator passes it; otherwise none, and why."""
        problem = self.problem
        stop = stop if isinstance(stop, Stop) else Stop.at(problem, stop)
        if kw.any():
            setpoints = problem.setpoints(kw + 0j, {})
            reading = self.circuit.run(setpoints)
            if judge(problem, setpoints, reading, None).passed:
                lines = self.circuit.script_lines(setpoints)
                found = Capacity.confirmed(lines, problem.network, setpoints, reading, len(kw))
                return replace(found, stop=stop)
            stop = UNCONFIRMED
        return Capacity.nothing(len(kw), self.already_broken or stop)


def alone(host: Host, circuit: HostingCircuit, site: Site, cap_kw: float) -> Capacity:
    """The most PV at unity power factor that one site can take."""
    most_kw = np.array([cap_kw])
    trials = Trials(host, circuit, [site], most_kw)
    share, stop = first_crossing(
        lambda share: trials.excess(share * most_kw), trials.start, LEAST_KW / cap_kw
    )
    kw = most_kw if share >= 1 else round_down(share * most_kw)
    # A load's model can jump, and OpenDSS can miss one solution among many that it finds.
    while 0 < kw[0] < cap_kw and trials.holds(more := np.minimum(MORE * kw, most_kw)):
        more = most_kw if more[0] >= cap_kw else round_down(more)
        if more[0] <= kw[0] or not trials.holds(more):
            break
        kw = more
    return trials.figure(kw, CAP if kw[0] >= cap_kw else stop)


def together(
    host: Host, circuit: HostingCircuit, progress: Progress, sites: list[Site], most_kw: ndarray
) -> Capacity:
    """The largest share of `most_kw` that holds whichever of the sites export."""
    trials = Trials(host, circuit, sites, most_kw)
    if trials.already_broken:
        return trials.figure(0 * most_kw, CAP)
    model = Model.of(trials.problem)
    kw, cases = most_kw, np.ones((1, len(sites)))
    stop: Stop | int = CAP
    failing = cases
    for number in range(1, MAX_PASSES + 1):
        for done, case in enumerate(failing):
            progress(f"round {number} of at most {MAX_PASSES}", done, len(failing))
            if not trials.holds(case * kw):
                full = case * kw
                share, stop = first_crossing(
                    lambda share, full=full: trials.excess(share * full),  # type: ignore[misc]
                    trials.start,
                    LEAST_KW / kw.max(),
                )
                kw = round_down(share * kw)
        if not kw.any():
            return trials.figure(kw, stop)
        cases = np.unique(np.vstack([cases, worst_cases(model, kw + 0j)]), axis=0)
        failing = np.array([case for case in cases if not trials.holds(case * kw)])
        if not len(failing):
            return replace(trials.figure(kw, stop), cases=len(cases))
    return trials.figure(0 * kw, UNCONFIRMED)
