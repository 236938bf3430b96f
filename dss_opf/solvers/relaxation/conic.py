"""The conic solvers: which one runs, with what settings, and what its outcome means."""

from __future__ import annotations

import re
import warnings
from copy import deepcopy
from typing import Any

from dss_opf.errors import InputError

# Rank one to seven digits needs far more than the default accuracy. The solvers seldom reach
# these tolerances and stop where they stall, so a point is judged by its own residuals.
SETTINGS: dict[str, dict[str, Any]] = {
    "clarabel": {
        "static_regularization_constant": 1e-5,
        "chordal_decomposition_enable": False,
        "tol_gap_abs": 1e-12,
        "tol_gap_rel": 1e-12,
        "tol_feas": 1e-12,
        "max_iter": 100,
        "max_threads": 1,
        "accept_unknown": True,
    },
    "scs": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
    "mosek": {
        "accept_unknown": True,
        "mosek_params": {
            "MSK_DPAR_INTPNT_CO_TOL_PFEAS": 1e-11,
            "MSK_DPAR_INTPNT_CO_TOL_DFEAS": 1e-11,
            "MSK_DPAR_INTPNT_CO_TOL_REL_GAP": 1e-11,
        },
    },
}
FELL_BACK = "MOSEK has no working licence, so Clarabel ran."


class RelaxationFailed(ArithmeticError):
    """The conic solver gave no point. That it reported infeasibility is no proof of it."""

    def __init__(self, message: str, *, infeasible: bool = False) -> None:
        super().__init__(message)
        self.infeasible = infeasible


class Unlicensed(InputError):
    """MOSEK refused to run for want of a licence, which may show only once it has a problem."""

    def __init__(self, lack: str) -> None:
        super().__init__(f"MOSEK cannot run: {lack}. Mend that, or use --solver clarabel.")


def _no_licence(error: Exception) -> str:
    return (
        f"it has no working licence ({_code(error)}; put mosek.lic in "
        "the folder 'mosek' of your home folder, or set MOSEKLM_LICENSE_FILE)"
    )


def _code(error: Exception) -> str:
    return str(getattr(error, "errno", "")).rpartition(".")[2]


def mosek_lacks() -> str | None:
    """What keeps MOSEK from running, if anything. CVXPY lists it with or without a licence."""
    try:
        import mosek
    except ImportError:
        return 'it is not installed (in the clone, run: pip install ".[mosek]")'
    try:
        with mosek.Env() as environment:
            # The base system, and its extension to conic problems.
            for feature in (mosek.feature.pts, mosek.feature.pton):
                environment.checkoutlicense(feature)
    except mosek.Error as error:
        return _no_licence(error)
    return None


def choose_solver(wanted: str) -> tuple[str, list[str]]:
    """The solver to run, and a note if an installed MOSEK was passed over."""
    if wanted not in ("auto", "mosek"):
        return wanted, []
    lack = mosek_lacks()
    if lack is None:
        return "mosek", []
    if wanted == "mosek":
        raise Unlicensed(lack)
    return "clarabel", [FELL_BACK] * ("licence" in lack)


def run(problem: Any, solver: str) -> None:
    """Solve a CVXPY problem, leaving the point in its variables."""
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(
                solver=solver.upper(),
                canon_backend=cp.SCIPY_CANON_BACKEND,
                warm_start=solver == "scs",
                **deepcopy(SETTINGS.get(solver, {})),
            )
    except Exception as error:
        # CVXPY lets MOSEK's own errors through.
        if re.search("licens|flexlm", _code(error)):
            raise Unlicensed(_no_licence(error)) from None
        if not isinstance(error, cp.SolverError) and type(error).__module__ != "mosek":
            raise
        raise RelaxationFailed(f"The conic solver ({solver}) stopped without a point.") from error
    check_status(problem, solver)


def check_status(problem: Any, solver: str) -> None:
    """Raise `RelaxationFailed` unless a solved CVXPY problem has a point."""
    import cvxpy as cp

    if problem.status not in cp.settings.SOLUTION_PRESENT:
        raise RelaxationFailed(
            f"The conic solver ({solver}) reports the relaxation as "
            f"{problem.status.replace('_inaccurate', '').replace('_', ' ')}.",
            infeasible=problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE),
        )
