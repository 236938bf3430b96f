"""What a finished job's parts hold, read into arrays over all its steps."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.pipeline.stages import Progress
from dss_opf.problem.violation import Violation
from dss_opf.studies.series.figures import EXTREMES, FIGURES
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.parts import LISTED, Store, upgraded, upgraded_facts
from dss_opf.studies.series.today import Today

STAGE = "totals"
# A series repeats only this many of its steps' notes, which could otherwise bury its own.
STEP_NOTES = 3


@dataclass
class Gathered:
    """All that the parts hold, but for what grows with the number of steps times the feeder."""

    arrays: dict[str, ndarray] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    violations: list[Violation] = field(default_factory=list)
    binding: list[list[Any]] = field(default_factory=list)
    why_no_bound: str = ""
    notes: dict[str, int] = field(default_factory=dict)  # each with the first step that has it
    older_steps: int = 0  # in parts of an earlier format
    seconds: Counter[str] = field(default_factory=Counter)
    elements: list[str] = field(default_factory=list)  # those that the positions are of

    def add_today(self, job: Job, today: Today | None) -> None:
        """Take in the feeder as it runs today, which without `today` is as it is before."""
        arrays = self.arrays
        if today is None:
            self.elements = job.tracked
            for ending in ("", "_shares", "_kwh", "_positions"):
                arrays[f"today{ending}"] = arrays[f"before{ending}"]
            arrays["today_service_pu"] = arrays["service_pu"][2:]
            return
        self.elements = today.elements
        arrays["today"], arrays["today_shares"] = today.figures, today.shares
        arrays["today_kwh"], arrays["today_positions"] = today.stored_kwh, today.positions
        arrays["today_service_pu"] = today.service_pu
        # Those that only today's controls move stay where they are in the study.
        held = [job.feeder.network.discrete[n].position for n in today.elements[len(job.tracked) :]]
        for name in ("positions", "before_positions"):
            arrays[name] = np.hstack([arrays[name], np.tile(np.array(held, int), (job.steps, 1))])


def gather(job: Job, store: Store, progress: Progress | None) -> Gathered:
    """Read every part, one at a time."""
    whole, rows = Gathered(), []
    for steps in store.finished():
        if progress:
            progress(STAGE, steps.start, job.steps)
        part = store.get(steps)
        own, facts = dict(upgraded(job, part.arrays)), upgraded_facts(job, part)
        whole.older_steps += len(steps) * ("leg_pu" not in part.arrays)
        kva, source_kw = own.pop("kva"), own["after"][:, FIGURES.index("source_kw")]
        own["priced"] = own["after"][:, FIGURES.index("objective")].copy()
        for each in job.couplings:
            own["priced"] += (own[f"{each.name}_prices"] * each.powers(kva, source_kw)).sum(axis=1)
            whole.arrays[f"{each.name}_kw"] = np.array(facts[f"{each.name}_kw"])
        for step, note in facts["notes"]:
            if len(whole.notes) < STEP_NOTES:
                whole.notes.setdefault(note, step)
        for name in EXTREMES:
            known = whole.arrays.setdefault(name, found := own.pop(name))
            known[::2], known[1::2] = np.fmin(known, found)[::2], np.fmax(known, found)[1::2]
        rows.append(own)
        whole.binding += facts.get("binding", [])  # A part of format 2 has none.
        whole.reasons += facts["reasons"]
        whole.why_no_bound = whole.why_no_bound or facts["why_no_bound"]
        whole.seconds.update(facts["seconds"])
        for listed in facts["violations"][: LISTED - len(whole.violations)]:
            message = f"Step {listed.pop('step')}: {listed['message']}"
            whole.violations.append(Violation(**{**listed, "message": message}))
    # Parts of an earlier format hold some arrays more.
    shared = [key for key in rows[0] if all(key in own for own in rows)]
    whole.arrays |= {key: np.concatenate([own[key] for own in rows]) for key in shared}
    whole.arrays["after_kwh"] = whole.arrays["listed_kwh"].sum(axis=1)
    return whole
