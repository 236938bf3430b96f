"""A hosting study over a period: the envelopes, then the sizes that hold at every step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy import ndarray

from dss_opf.network.setpoints import Setpoints
from dss_opf.pipeline.stages import Stages
from dss_opf.problem.problem import Problem, build_problem
from dss_opf.studies.hosting import sweeps
from dss_opf.studies.hosting.capacity import CAP, DEAD, UNCONFIRMED, Capacity, Stop
from dss_opf.studies.hosting.envelope_steps import survey_steps
from dss_opf.studies.hosting.job import HostingJob
from dss_opf.studies.hosting.outcome import Capacities, HostingOutcome
from dss_opf.studies.hosting.period_results import PeriodResults
from dss_opf.studies.hosting.stepper import Finding, Stepper
from dss_opf.studies.hosting.study import study_notes
from dss_opf.studies.hosting.tasks import FindingStore, Task, Tasks

# Each size is first searched at this many steps, the likeliest to stop it. That choice saves passes
# over the whole period, and changes no figure.
LIKELY_STEPS = 4
# A pass repeats only for the sizes that the last one lowered. This just ends the loop.
MAX_PASSES = 8
# A task of envelopes has about this many steps times sites, which takes a second or a few.
_ENVELOPES_IN_A_TASK = 72
_HEADER = (
    "! New PV from dss-opf. Redirect this file after the feeder's script. It solves each step."
)


@dataclass(eq=False)
class _Size:
    """A figure on its way down to what holds at every step."""

    name: str
    rows: list[int]  # of the job's sites
    kw: ndarray
    likely: list[int]  # the steps to look at first
    stop: Stop = CAP
    step: int | None = None
    safe_kw: float = 0.0  # the search is given up at this size
    guides: list[sweeps.Guide] = field(default_factory=list)
    confirmed: list[Finding] | None = None  # for each block of steps

    def lowered_by(self, findings: list[Finding]) -> bool:
        """Take the least of some sweeps' sizes, and say whether that is a change."""
        self.guides += [guide for each in findings for guide in sweeps.guides_of(each)]
        least = min(findings, key=lambda each: each.arrays["kw"].sum())
        if lowered := least.facts["stop"] is not None:
            self.kw, self.step = least.arrays["kw"], least.facts["step"]
            self.stop = Stop(*least.facts["stop"])
        return lowered

    @property
    def open(self) -> bool:
        """Whether it is still to be confirmed."""
        return self.confirmed is None and self.kw.sum() > self.safe_kw

    def capacity(self, script: Callable[[list[Finding]], list[str]]) -> Capacity:
        """The figure, with the lines that `script` makes of its sweeps."""
        if self.confirmed is None:
            stop = UNCONFIRMED if self.open else self.stop
            return replace(Capacity.nothing(len(self.rows), stop), step=self.step)
        return Capacity(
            self.kw + 0j,
            self.stop,
            script="\n".join([_HEADER, *script(self.confirmed), ""]),
            loading=max(each.facts["loading"] for each in self.confirmed),
            cases=1,
            step=self.step,
        )


# The work of one sweep, from a size, its steps, and whether it is the first.
Sweep = Callable[[_Size, Sequence[int], bool], Callable[[Stepper], Finding]]


def host_period(job: HostingJob, store: FindingStore | None, stages: Stages) -> HostingOutcome:
    """Run whatever the store does not hold yet."""
    with ExitStack() as stack:
        stepper = stack.enter_context(closing(Stepper(job)))
        tasks = Tasks(stepper, store, stages, stack)
        size = int(np.clip(_ENVELOPES_IN_A_TASK // max(len(job.sharing), 1), 1, job.block_steps))
        blocks = {f"envelopes-{b.start + 1:07d}": b for b in job.blocks(size)}
        work = {name: Task(partial(survey_steps, b), len(b)) for name, b in blocks.items()}
        surveyed = list(tasks.run("envelopes", "", work).values())
        results = PeriodResults.of(job, surveyed)
        likely_kw = np.concatenate([each.arrays["likely_kw"] for each in surveyed])
        figures = {"": _without_control(job, tasks, results, likely_kw)}
        if job.study.control:
            figures["controlled_"] = _with_control(job, tasks, stepper, figures[""])
        worst = results.worst_step
        network, state = stepper.host(worst).network, stepper.before(worst)
    before = results.before(build_problem(network, job.study), state)
    notes = [*job.notes, *study_notes(job.feeder, job.study, state, figures)]
    notes += results.notes(before)
    if tasks.kept:
        notes.append(f"{tasks.kept:,} of {tasks.count:,} parts were kept from an earlier run.")
    return HostingOutcome(
        before,
        tuple(notes),
        dict(stages.seconds),
        job.feeder,
        job.study,
        job.sites,
        job.sharing,
        figures,
        results,
        store,
    )


def _settle(job: HostingJob, tasks: Tasks, stage: str, sizes: list[_Size], sweep: Sweep) -> None:
    """Lower each size at its likely steps, then wherever it fails, until a whole pass leaves it."""
    first = {f"{size.name}-0": size for size in sizes if size.likely}
    work = {name: Task(sweep(s, s.likely, True), len(s.likely)) for name, s in first.items()}
    for name, finding in tasks.run(stage, "likeliest steps", work).items():
        first[name].lowered_by([finding])
    blocks = job.blocks(job.block_steps)
    for number in range(1, MAX_PASSES + 1):
        if not (sizes := [size for size in sizes if size.open]):
            return
        pairs = [(size, block) for size in sizes for block in blocks]
        if not job.remembers:
            # Sites then share each step's forecast. A circuit with a memory must go forward.
            pairs.sort(key=lambda pair: pair[1].start)
        names = {(s, b): f"{s.name}-{number}-{b.start + 1:07d}" for s, b in pairs}
        work = {names[s, b]: Task(sweep(s, b, False), len(b)) for s, b in pairs}
        found = tasks.run(stage, f"every step, pass {number}", work)
        for size in sizes:
            own = [found[names[size, block]] for block in blocks]
            size.confirmed = None if size.lowered_by(own) else own


def _without_control(
    job: HostingJob, tasks: Tasks, results: PeriodResults, likely_kw: ndarray
) -> Capacities:
    row_of = {site: row for row, site in enumerate(job.sites)}
    likely = np.sort(np.argsort(likely_kw, axis=0, kind="stable")[:LIKELY_STEPS], axis=0)
    sizes = {
        site: _Size(f"alone-{row_of[site]}", [row_of[site]], np.array([job.caps_kw[site]]), steps)
        for site, steps in zip(job.live_sites, likely.T.tolist(), strict=True)
    }
    # Inside every step's envelopes, these hold whoever exports.
    kw, stop, step = results.least_exports()
    roomy = [site for site, each_kw in zip(job.sharing, kw, strict=True) if each_kw]
    together = _Size("together", [row_of[site] for site in roomy], kw[kw > 0], [], stop, step)

    def sweep(size: _Size, steps: Sequence[int], first: bool) -> Callable[[Stepper], Finding]:
        sunlit = size is not together
        return partial(sweeps.without_control, size.rows, size.kw, steps, sunlit, first)

    def script(findings: list[Finding]) -> list[str]:
        return [findings[0].script, *["Solve"] * job.steps]

    _settle(job, tasks, "each bus without control", [*sizes.values(), together], sweep)
    alone = {
        s: sizes[s].capacity(script) if s in sizes else Capacity.nothing(1, DEAD) for s in job.sites
    }
    shared = together.capacity(script)
    return Capacities(alone, replace(shared, cases=results.cases * bool(shared.kw)), roomy)


def _with_control(
    job: HostingJob, tasks: Tasks, stepper: Stepper, without: Capacities
) -> Capacities:
    sizes, sunniest = {}, int(job.sun.argmax())
    for row, (site, figure) in enumerate(without.alone.items()):
        if len(site.legs):
            likely = sorted({sunniest, sunniest if figure.step is None else figure.step})
            cap_kw = np.array([job.caps_kw[site]])
            sizes[site] = _Size(f"controlled-{row}", [row], cap_kw, likely, safe_kw=figure.kw)

    def sweep(size: _Size, steps: Sequence[int], first: bool) -> Callable[[Stepper], Finding]:
        near = [g for g in size.guides if g.step in size.likely or steps[0] <= g.step <= steps[-1]]
        return partial(sweeps.with_control, size.rows[0], size.kw, steps, size.safe_kw, near)

    _settle(job, tasks, "each bus with control", [s for s in sizes.values() if s.open], sweep)
    alone = dict(without.alone)
    for site, size in sizes.items():
        found = size.capacity(lambda findings: [each.script for each in findings])
        if size.confirmed:
            problem = stepper.host(0).problem([site], size.kw, controlled=True)
            step = sunniest if size.step is None else size.step
            found = _with_setpoints(found, problem, size.confirmed, step)
        # Leaving the controls alone is a choice too.
        if found.kw or not alone[site].kw:
            alone[site] = found
    return replace(without, alone=alone)


def _with_setpoints(
    figure: Capacity, problem: Problem, swept: list[Finding], step: int
) -> Capacity:
    """The figure with every step's setpoints, and with the kvar of one step."""
    kva, settings = (np.vstack([each.arrays[key] for each in swept]) for key in ("kva", "setting"))
    rows = [problem.setpoints(k, problem.positions(s)) for k, s in zip(kva, settings, strict=True)]
    return replace(
        figure,
        kva=figure.kva + 1j * kva[step, -1].imag,
        setpoints=Setpoints.join(rows),
        setpoint_steps=np.repeat(np.arange(len(rows)), len(rows[0])),
    )
