"""What a user adds to a relaxation: whether it can be taken, and whether a power flow obeys it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.problem.violation import Violation, fault
from dss_opf.solvers.relaxation.program import BLOCKS, SETPOINTS, ConicProgram
from dss_opf.solvers.relaxation.recovery import lifted

# A constraint has no known unit, so it may be broken by as much as an error of this size in the
# variables would move it. OpenDSS may differ from our own power flow by as much.
ERROR_PU = 1e-5
# The setpoints pass to OpenDSS as they are, so theirs is only the conic solver's error.
SETPOINT_ERROR_PU = 1e-6
# The random errors that measure this. Eight find it within a factor of two.
PROBES = 8


def taken_constraints(program: ConicProgram, given: Any) -> list[Any]:
    """One convex constraint or several, as a list. Anything else raises `InputError`."""
    given = given.values() if isinstance(given, Mapping) else given
    single = isinstance(given, str | cp.Expression) or not isinstance(given, Iterable)
    constraints = [given] if single else list(given)
    for number, each in enumerate(constraints, 1):
        if not isinstance(each, cp.Constraint):
            raise InputError(
                f"Constraint {number} is a {type(each).__name__}, not a CVXPY constraint. Compare "
                "an expression of this relaxation by <=, >= or ==."
            )
        _check(program, each, each.is_dcp(), f"Constraint {number}")
    return constraints


def taken_cost(program: ConicProgram, cost: Any) -> Any:
    """A convex cost. Anything else raises `InputError`."""
    if not (isinstance(cost, cp.Expression) and cost.is_scalar() and cost.is_real()):
        raise InputError(
            "extra_cost must be one real CVXPY expression. Use cvxpy.sum on a vector, and "
            "cvxpy.real or cvxpy.abs on a complex entry."
        )
    _check(program, cost, cost.is_convex(), "extra_cost")
    return cp.sum(cost)


def _check(program: ConicProgram, added: Any, convex: bool, what: str) -> None:
    if not convex:
        raise InputError(
            f"{what} is not convex by CVXPY's rules. Write it so that it is: a voltage's "
            "magnitude, for one, is limited through its square in v."
        )
    own = program.x.id, program.setpoints.id
    if any(v.name() in (BLOCKS, SETPOINTS) and v.id not in own for v in added.variables()):
        raise InputError(
            f"{what} is written in the expressions of another relaxation_problem, and would have "
            "no effect here. Write it in this one's."
        )


@contextmanager
def at_power_flow(program: ConicProgram, node_v_pu: ndarray, kva: ndarray) -> Iterator[None]:
    """Give the blocks and the setpoints the values of a power flow, for a while."""
    solved = program.x.value, program.setpoints.value
    program.x.value = lifted(program.layout, node_v_pu, kva)
    program.setpoints.value = np.append(kva.view(float), 0) / program.layout.base_kva
    try:
        yield
    finally:
        program.x.value, program.setpoints.value = solved


def broken(program: ConicProgram, constraints: Sequence[Any]) -> list[Violation]:
    """Those of a user's constraints that the variables' present values break."""
    if not constraints:
        return []
    with np.errstate(all="ignore"):
        residuals = [np.abs(each.residual) for each in constraints]
        allowances = _allowances(program, constraints, residuals)
    found = []
    for number, (residual, allowed) in enumerate(zip(residuals, allowances, strict=True), 1):
        if not (met := residual <= allowed).all():
            by = np.max(np.where(met, 0, residual))
            message = f"is broken by {by:.4g}, in its own unit, in OpenDSS's power flow."
            found.append(fault("added_constraint", f"Added constraint {number}", message))
    return found


def _allowances(
    program: ConicProgram, constraints: Sequence[Any], residuals: list[ndarray]
) -> list[ndarray]:
    """For each residual, the root mean square of what those errors do to its constraint."""
    variables = {v.id: v for each in constraints for v in each.variables()}
    values = {key: variable.value for key, variable in variables.items()}
    sides = [[side.value for side in each.args] for each in constraints]
    squares = [np.zeros(np.shape(residual)) for residual in residuals]
    # The user's own variables have no known unit either.
    errors = {key: ERROR_PU * np.maximum(np.abs(value), 0.1) for key, value in values.items()}
    errors |= {program.x.id: ERROR_PU, program.setpoints.id: SETPOINT_ERROR_PU}
    random = np.random.default_rng(0)
    try:
        for _ in range(PROBES):
            for key, variable in variables.items():
                variable.save_value(values[key] + errors[key] * random.normal(size=variable.shape))
            for each, before, total in zip(constraints, sides, squares, strict=True):
                for side, value in zip(each.args, before, strict=True):
                    change = np.nan_to_num(np.abs(side.value - value) ** 2, posinf=0.0)
                    total += change if np.shape(change) == total.shape else np.max(change)
    finally:
        for key, variable in variables.items():
            variable.save_value(values[key])
    return [np.sqrt(total / PROBES) for total in squares]
