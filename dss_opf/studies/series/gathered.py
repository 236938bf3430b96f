"""What a finished job's parts hold, read into arrays over all its steps."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from dss_opf.problem.violation import Violation
from dss_opf.studies.series.figures import EXTREMES, FIGURES
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.parts import LISTED, Store, upgraded, upgraded_facts

# A series repeats only this many of its steps' notes, which could otherwise bury its own.
STEP_NOTES = 3


@dataclass
class Gathered:
    """All that the parts hold, but for what grows with the number of steps times the feeder."""

    arrays: dict[str, ndarray] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    violations: list[Violation] = field(default_factory=list)
    why_no_bound: str = ""
    notes: dict[str, int] = field(default_factory=dict)  # each with the first step that has it
    older_steps: int = 0  # in parts of an earlier format
    seconds: Counter[str] = field(default_factory=Counter)


def gather(job: Job, store: Store) -> Gathered:
    """Read every part, one at a time."""
    whole, rows = Gathered(), []
    for steps in store.finished():
        part = store.get(steps)
        own, facts = dict(upgraded(job, part.arrays)), upgraded_facts(job, part)
        whole.older_steps += len(steps) * (own.keys() != part.arrays.keys())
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
        whole.reasons += facts["reasons"]
        whole.why_no_bound = whole.why_no_bound or facts["why_no_bound"]
        whole.seconds.update(facts["seconds"])
        for listed in facts["violations"][: LISTED - len(whole.violations)]:
            message = f"Step {listed.pop('step')}: {listed['message']}"
            whole.violations.append(Violation(**{**listed, "message": message}))
    # Parts of an earlier format hold some arrays more.
    shared = [key for key in rows[0] if all(key in own for own in rows)]
    whole.arrays |= {key: np.concatenate([own[key] for own in rows]) for key in shared}
    return whole
