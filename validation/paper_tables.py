"""Our Tables I to IV beside those of Zhou, Zamzam, Low and Sidiropoulos.

Run as `python -m validation.paper_tables`. It takes a few minutes, and exits with 1 if Algorithm 2
is not exact in both models, if they disagree, or if building costs more than half a solve.
"""

from __future__ import annotations

import statistics
import sys
import time

import cvxpy as cp

import dss_models
import dss_opf
from dss_opf.problem.problem import Problem, build_problem
from dss_opf.problem.study import Study
from dss_opf.problem.study_file import load_study
from dss_opf.solvers.relaxation import Relaxation, relax
from dss_opf.solvers.relaxation.layout import Layout
from dss_opf.solvers.relaxation.program import ConicProgram
from dss_opf.studies.inputs import read_for
from validation.measure import show

FEEDERS = ("ieee13", "ieee37", "ieee123")
CASES = [(feeder, percent) for feeder in FEEDERS for percent in (3, 5)]
MODELS = ("bim", "bfm")
# The paper's figures, in the order of CASES. Table I: rank ratio and kW, for BIM then BFM.
TABLE_1 = [
    ((1.91e-8, 3.20e-1), (1.74e-5, 4.29e-2)),
    ((2.73e-9, 3.20e-1), (1.58e-5, 4.10e-2)),
    ((4.81e-10, 9.84e-2), (7.81e-5, 9.67e-2)),
    ((2.77e-8, 9.83e-2), (2.70e-5, 9.72e-2)),
    ((7.75e-8, 1.54e-3), (1.07e-4, 1.03e-2)),
    ((7.67e-8, 1.54e-3), (9.64e-5, 1.02e-2)),
]
# Table II: the branch blocks' ratio, the delta blocks' ratio and kW.
TABLE_2 = [
    ((1.34e-10, 2.36e-9, 8.85e-2), (1.44e-10, 1.97e-10, 4.43e-5)),
    ((1.31e-10, 1.96e-9, 8.84e-2), (1.36e-10, 1.57e-10, 1.46e-5)),
    ((3.04e-8, 6.22e-8, 5.75e-6), (8.85e-8, 3.38e-5, 1.45e-6)),
    ((2.94e-8, 1.05e-8, 1.06e-6), (2.12e-8, 3.18e-5, 1.00e-6)),
    ((1.45e-9, 7.03e-9, 9.13e-7), (1.05e-8, 8.99e-9, 1.34e-6)),
    ((1.94e-8, 9.31e-8, 7.84e-6), (7.98e-9, 6.59e-9, 1.40e-6)),
]
# Table III, IEEE 37 at ±3%: by λ, cost and kW.
TABLE_3 = {
    0: ((100.0036, 9.84e-2), (100.0194, 9.67e-2)),
    0.1: ((103.9504, 1.15e-2), (104.7141, 5.99e-4)),
    1: ((104.7846, 6.00e-5), (104.7840, 1.80e-5)),
    10: ((104.7886, 5.75e-6), (104.7982, 1.45e-6)),
    100: ((104.9431, 3.17e-6), (105.0332, 1.23e-7)),
}
# Table IV: seconds, in the order of FEEDERS.
TABLE_4 = {"bim": (2.46, 5.56, 9.03), "bfm": (2.77, 4.93, 9.87)}
# The paper's λ is read as kW per unit of ρ. Ours is per unit of 1 MVA.
PAPER_PENALTY = 1e-3


class Case:
    """A bundled feeder at ±`percent`, its source moved to the upper limit."""

    def __init__(self, feeder: str, percent: int, **options: float) -> None:
        self.label = [feeder, f"±{percent}%"]
        self.options = {"vmin": 1 - percent / 100, "vmax": 1 + percent / 100, **options}
        self.study = dss_models.study_path(feeder)
        study = load_study(Study, self.study, self.options)
        self.feeder = read_for(feeder, study)
        self.problem: Problem = build_problem(self.feeder.network, study)

    def solve(self, **options: object) -> dss_opf.Result:
        """The whole way, to OpenDSS's verdict."""
        return dss_opf.solve(self.feeder, study=self.study, **self.options, **options)


def beside(ours: tuple[float, ...], papers: tuple[float, ...]) -> list[str]:
    """Each of our figures, with the paper's in brackets."""
    return [f"{our:.1e} ({paper:.1e})" for our, paper in zip(ours, papers, strict=True)]


def _rank_and_kw(found: Relaxation) -> tuple[float, float]:
    return found.rank_ratio, found.infeasibility_kw


def table_1(cases: list[Case]) -> None:
    """Algorithm 1, as the paper has it and with the cap on ρ."""
    rows = []
    for case, papers in zip(cases, TABLE_1, strict=True):
        for model, paper in zip(MODELS, papers, strict=True):
            free, capped = (
                relax(case.problem, model=model, recovery="post", rho_cap=cap)
                for cap in (False, True)
            )
            with_cap = [f"{value:.1e}" for value in _rank_and_kw(capped)]
            row = [*beside(_rank_and_kw(free), paper), f"{free.cost:.3f}"]
            rows.append([*case.label, model, *row, *with_cap, f"{capped.cost:.3f}"])
    header = ["λ₂/λ₁", "Mismatch, kW", "Cost", "Capped: λ₂/λ₁", "Mismatch, kW", "Cost"]
    show("Table I: Algorithm 1", ["Feeder", "Limits", "Model", *header], rows)


def table_2(cases: list[Case]) -> bool:
    """Algorithm 2 with its own choice of λ and no polish, and whether all of it holds."""
    rows, holds = [], True
    for case, papers in zip(cases, TABLE_2, strict=True):
        costs, local = [], case.solve(method="local").objective
        for model, paper in zip(MODELS, papers, strict=True):
            result = case.solve(method=model, polish=False)
            found, passed = result.relaxation, result.validation.passed
            ours = found.rank_ratio, found.delta_rank_ratio, found.infeasibility_kw
            verdict = f"{result.objective:.4f}" if passed else "failed"
            row = [f"{found.penalty:g}", *beside(ours, paper), f"{found.cost:.4f}", verdict]
            rows.append([*case.label, model, *row, f"{local:.4f}"])
            costs.append(found.cost)
            holds &= passed and found.rank_ratio <= 1e-7
        holds &= abs(costs[0] / costs[1] - 1) <= 1e-4
    header = ["λ", "Branch λ₂/λ₁", "Delta λ₂/λ₁", "Mismatch, kW", "Cost", "OpenDSS", "Local"]
    show("Table II: Algorithm 2", ["Feeder", "Limits", "Model", *header], rows)
    return holds


def table_3(case: Case) -> None:
    """The effect of λ, with no cap."""
    rows = []
    for penalty, papers in TABLE_3.items():
        rows.append([f"{penalty * PAPER_PENALTY:g} ({penalty:g})"])
        for model, (cost, mismatch_kw) in zip(MODELS, papers, strict=True):
            found = relax(
                case.problem,
                model=model,
                recovery="penalty" if penalty else "post",
                penalty=penalty * PAPER_PENALTY,
                rho_cap=False,
            )
            rows[-1] += [f"{found.cost:.4f} ({cost:.4f})"]
            rows[-1] += beside((found.infeasibility_kw,), (mismatch_kw,))
    header = ["λ", "bim cost", "bim mismatch, kW", "bfm cost", "bfm mismatch, kW"]
    show("Table III: the penalty, on ieee37 at ±3%", header, rows)


def _seconds(problem: Problem, model: str) -> tuple[float, float, float]:
    """CPU time to build and compile, for one conic solve, and to set up a second λ."""
    start = time.process_time()
    program = ConicProgram(Layout(problem, model), rho_cap=True)
    program.problem.get_problem_data(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    built = time.process_time()
    program.solve("clarabel", 0.01)
    solved = time.process_time()
    program.penalty.value = 0.001
    program.problem.get_problem_data(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    again = time.process_time() - solved
    return built - start, solved - built - again, again


def table_4(cases: list[Case]) -> bool:
    """Times, each the median of three, and whether building IEEE 123 is cheap enough."""
    rows, holds = [], True
    for index, case in enumerate(cases):
        for model in MODELS:
            runs = [_seconds(case.problem, model) for _ in range(3)]
            build, solve, again = map(statistics.median, zip(*runs, strict=True))
            total = f"{build + solve:.2f} ({TABLE_4[model][index]})"
            times = [f"{build:.2f}", f"{solve:.2f}", f"{build / solve:.2f}", f"{again:.3f}"]
            rows.append([case.label[0], model, total, *times])
            holds &= case.label[0] != "ieee123" or build <= solve / 2
    header = ["Total", "Build", "Conic solve", "Build / solve", "Set-up of another λ"]
    show("Table IV: CPU seconds for one λ", ["Feeder", "Model", *header], rows)
    return holds


def gross_target() -> None:
    """The case that is not exact: IEEE 13 at ±3% with a kvar target that ignores the capacitors."""
    loads = dss_opf.read("ieee13").network.devices
    case = Case("ieee13", 3, target_kvar=0.8 * loads.kvar[loads.kind == "load"].sum())
    result = case.solve(method="bfm")
    found = result.relaxation
    print(
        f"\nieee13 at ±3% with target_kvar = {case.options['target_kvar']:.1f}: λ₂/λ₁ "
        f"{found.rank_ratio:.2g} from {found.rank_ratio_at}, cost {found.cost:.2f}, "
        f"{result.objective:.2f} after polishing."
    )


def main() -> int:
    """Print the tables. The paper's figures are in brackets."""
    cases = [Case(*case) for case in CASES]
    table_1(cases)
    holds = table_2(cases)
    table_3(cases[CASES.index(("ieee37", 3))])
    holds &= table_4(cases[1::2])
    gross_target()
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
