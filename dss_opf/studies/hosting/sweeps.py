"""Take a size of PV through some steps in OpenDSS, and lower it wherever it fails.

A finding has the size that is left and what stopped it. Only a size that a sweep has left as it
was is confirmed at all of its steps.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass

import numpy as np
from numpy import ndarray

from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.replay import Reading
from dss_opf.problem.hosting_sites import Site
from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.problem.problem import Problem
from dss_opf.studies.hosting import controlled, uncontrolled
from dss_opf.studies.hosting.capacity import (
    CAP,
    COLLAPSE,
    UNCONFIRMED,
    Stop,
    loading,
    new_pv,
    place,
    round_down,
)
from dss_opf.studies.hosting.stepper import Finding, Stepper
from dss_opf.studies.hosting.uncontrolled import LEAST_KW, Trials
from dss_opf.verify.judge import judge

# A size that the optimiser has lowered keeps this share. Its figures differ a little from one start
# to the next, and each further lowering costs another pass over the period.
KEPT = 0.997
# How many other steps' setpoints are tried before a step is optimised.
GUIDES = 4


def _finding(
    kw: ndarray,
    stop: Stop | None,
    step: int,
    most_loading: float,
    script: str = "",
    **more: ndarray,
) -> Finding:
    facts = {"stop": stop and astuple(stop), "step": step, "loading": most_loading}
    return Finding({"kw": kw, **more}, facts, script)


def without_control(
    rows: list[int], kw: ndarray, steps: Sequence[int], sunlit: bool, first: bool, stepper: Stepper
) -> Finding:
    """At the sites in some `rows`, one system that is `sunlit`, or constant exports.

    The `first` sweep of a size raises it from nothing, and so meets the first limit on the way.
    """
    job, stop, at, most_loading = stepper.job, None, 0, 0.0
    sites = [job.sites[row] for row in rows]
    for step in steps:
        host, sun = stepper.host(step), job.sun[step] if sunlit else 1.0
        if not stepper.before(step).converged:
            return _finding(0 * kw, COLLAPSE, step, 0)
        circuit = stepper.circuit(step)
        trials = Trials(host, circuit, sites, sun * kw)
        if not sun:
            if broken := trials.already_broken:
                return _finding(0 * kw, broken, step, 0)
            most_loading = max(most_loading, loading(host.network, stepper.before(step)))
        elif not first and trials.confirms(sun * kw):
            most_loading = max(most_loading, trials.loading)
        else:
            first = False
            if sunlit:
                found = uncontrolled.alone(host, circuit, sites[0], float(sun * kw[0]))
            else:
                found = uncontrolled.together(host, circuit, lambda *_: None, sites, kw)
            most_loading = max(most_loading, found.loading)
            if found.kw < sun * kw.sum():
                kw, stop, at = round_down(found.kva.real / sun), found.stop, step
            if not kw.any():
                break
        stepper.tick()
    script = ""
    if kw.any() and steps[0] == 0:
        systems = [new_pv(job.feeder.network, site) for site in sites]
        script = "\n".join(circuit.opening_lines(systems, kw, job.sun if sunlit else None))
    return _finding(kw, stop, at, most_loading, script)


@dataclass(frozen=True, eq=False)
class Guide:
    """Setpoints that held at one step, for others to try. The new system's are last."""

    step: int
    kva: ndarray
    setting: ndarray  # of each integer variable


def guides_of(finding: Finding) -> list[Guide]:
    """The setpoints that a sweep with control had to optimise."""
    arrays = finding.arrays
    return [
        Guide(int(arrays["steps"][row]), arrays["kva"][row], arrays["setting"][row])
        for row in np.flatnonzero(arrays.get("optimised", ()))
    ]


class _Controls:
    """Finds setpoints for one site at one step after another."""

    def __init__(self, stepper: Stepper, site: Site, guides: list[Guide], safe_kw: float) -> None:
        self._stepper, self._site, self._guides, self._safe_kw = stepper, site, guides, safe_kw

    def _candidates(self, problem: Problem, step: int, kw: float) -> Iterator[Guide]:
        """The likeliest first. Where the output is low, that is to move nothing."""
        setting = np.array([variable.position for variable in problem.integers], float)
        standing = Guide(step, np.append(problem.start_kva[:-1], kw), setting)
        sun, guides = self._stepper.job.sun, self._guides
        low = kw <= self._safe_kw * sun.max()
        if low:
            yield standing
        ranked = sorted(guides, key=lambda g: (abs(sun[g.step] - sun[step]), abs(g.step - step)))
        in_time = sorted(guides, key=lambda guide: abs(guide.step - step))[:1]
        for guide in list(dict.fromkeys([*in_time, *ranked]))[:GUIDES]:
            new = guide.kva[-1]
            kva = np.append(guide.kva[:-1], kw * new / new.real if new.real > 0 else kw)
            # Less output needs less of every move.
            share = min(kw / new.real, 1) if new.real > 0 else 1
            for part in dict.fromkeys([share, 1]):
                own = standing.kva + part * (kva - standing.kva)
                moved = np.round(setting + part * (guide.setting - setting))
                yield Guide(step, problem.units.clip(np.append(own[:-1], kva[-1])), moved)
        if not low:
            yield standing

    def _holds(self, problem: Problem, guide: Guide) -> tuple[Setpoints, Reading] | None:
        setpoints = problem.setpoints(guide.kva, problem.positions(guide.setting))
        reading = self._stepper.circuit(guide.step, controlled=True).run(setpoints)
        if not reading.converged:
            return None
        limits, before = problem.limits, self._stepper.host(guide.step).before
        # Only a limit that stands within the validator's tolerance may stay there.
        start = limits.excess(limits.values(before))
        allowed = np.where(start <= TOLERANCE, np.maximum(start, 0), 0) + TOLERANCE / 100
        inside = (limits.excess(limits.values(reading)) <= allowed).all()
        passed = inside and judge(problem, setpoints, reading, None).passed
        return (setpoints, reading) if passed else None

    def borrowed(self, step: int, kw: float) -> tuple[Guide, Setpoints, float] | None:
        """Setpoints for an output that need no optimisation, with the highest loading."""
        host = self._stepper.host(step)
        problem = host.problem([self._site], np.array([kw]), controlled=True)
        place(self._stepper.circuit(step, controlled=True), host.network, [self._site])
        for guide in self._candidates(problem, step, kw):
            if held := self._holds(problem, guide):
                return guide, held[0], loading(host.network, held[1])
        return None

    def optimised(self, step: int, kw: float) -> tuple[Guide | None, controlled.Attempt]:
        """The most output up to `kw`, and its setpoints if there are any."""
        host, circuit = self._stepper.host(step), self._stepper.circuit(step, controlled=True)
        most_kw, sites = np.array([kw]), [self._site]
        safe_kw = np.minimum(most_kw, self._safe_kw * self._stepper.job.sun[step])
        attempt = controlled.maximise(host, circuit, sites, most_kw, safe_kw)
        if not (attempt.passed and attempt.model and attempt.solution):
            return None, attempt
        setting = attempt.model.problem.setting(attempt.solution.positions)
        self._guides.append(Guide(step, attempt.solution.point.kva, setting))
        return self._guides[-1], attempt


def with_control(
    row: int,
    kw: ndarray,
    steps: Sequence[int],
    safe_kw: float,
    guides: list[Guide],
    stepper: Stepper,
) -> Finding:
    """At one site, a system for which each step has setpoints. `safe_kw` fits without control."""
    job, stop, at, most_loading = stepper.job, None, 0, 0.0
    site, kept, lines = job.sites[row], list[tuple[Guide, bool]](), list[str]()
    controls = _Controls(stepper, site, list(guides), safe_kw)
    for step in steps:
        wanted_kw = float(job.sun[step] * kw[0])
        if not stepper.before(step).converged:
            kw, stop, at = 0 * kw, COLLAPSE, step
            break
        setpoints: Setpoints | None
        if borrowed := controls.borrowed(step, wanted_kw):
            guide, setpoints, now = borrowed
        else:
            optimum, attempt = controls.optimised(step, wanted_kw)
            found = attempt.figure
            if optimum is None or found.kw < wanted_kw * (1 - 1e-6):
                size_kw = KEPT * found.kw / job.sun[step] if found.kw else 0.0
                kw, at = round_down(np.array([size_kw])), step
                stop = UNCONFIRMED if found.stop == CAP else found.stop
            if optimum is None or kw[0] <= max(safe_kw, LEAST_KW):
                break
            guide, setpoints, now = optimum, found.setpoints, found.loading
        assert setpoints is not None
        kept.append((guide, not borrowed))
        most_loading = max(most_loading, now)
        circuit = stepper.circuit(step, controlled=True)
        if step == 0:
            lines += circuit.opening_lines([new_pv(job.feeder.network, site)], kw, None)
        lines += [*circuit.step_lines(setpoints), "Solve"]
        stepper.tick()
    arrays = {
        "steps": np.array([guide.step for guide, _ in kept], int),
        "kva": np.array([guide.kva for guide, _ in kept], complex),
        "setting": np.array([guide.setting for guide, _ in kept], float),
        "optimised": np.array([optimised for _, optimised in kept], bool),
    }
    return _finding(kw, stop, at, most_loading, "\n".join(lines), **arrays)
