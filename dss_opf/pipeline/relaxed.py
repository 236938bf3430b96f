"""Solve by one of the paper's relaxations, and polish its point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dss_opf.errors import NoPowerFlow
from dss_opf.problem.study import Study
from dss_opf.solvers.continuous.local import solve_local
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution

if TYPE_CHECKING:
    from dss_opf.solvers.relaxation import Relaxation


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A relaxation's point as an exact power flow, before and after polishing."""

    relaxation: Relaxation | None  # None if it gave no usable point
    own: Solution | None
    polished: Solution | None
    notes: tuple[str, ...]


def solve_relaxed(model: Model, study: Study, kind: str) -> Relaxed:
    """The relaxation `kind` at the model's tap and capacitor positions."""
    from dss_opf.solvers.relaxation import RelaxationFailed, relax

    try:
        relaxation = relax(
            model.problem.at(model.positions),
            model=kind,
            recovery=study.recovery,
            penalty=study.penalty,
            rho_cap=study.rho_cap,
            solver=study.solver,
        )
        own = Solution(model.evaluate(relaxation.kva), model.positions, relaxation.multipliers, 0)
    except (RelaxationFailed, NoPowerFlow) as error:
        return Relaxed(
            None, None, None, (f"The relaxation gave no point: {str(error).rstrip('.')}.",)
        )
    notes = relaxation.notes
    if not study.polish:
        return Relaxed(relaxation, own, None, notes)
    polished = solve_local(model, like=own)
    change = polished.point.objective - own.point.objective
    moved_kva = float(np.abs(polished.point.kva - own.point.kva).max(initial=0))
    relaxation = replace(relaxation, polish_distance_kva=moved_kva, polish_objective_change=change)
    if not relaxation.exact:
        notes += (
            f"The local solver polished its point, which moved a setpoint by up to {moved_kva:.4g} "
            f"kVA and changed the objective by {change:+.4g}.",
        )
    return Relaxed(relaxation, own, polished, notes)
