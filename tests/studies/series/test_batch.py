"""The batch solver and its bound, against the general ones."""

from dataclasses import replace

import numpy as np
import pytest

import dss_opf
from dss_opf.problem.series import SeriesStudy
from dss_opf.solvers.continuous.batch import BatchSolver, near_enough, prove_batch
from dss_opf.solvers.continuous.local import solve_local
from dss_opf.solvers.model import Model
from dss_opf.studies.series.job import prepare_job
from dss_opf.studies.series.runner import Runner

MIXED = """
New Load.delta bus1=b kv=11 conn=delta kw=200 kvar=90 model=5 daily=demand vminpu=0.7 vmaxpu=1.3
New Load.heater bus1=a.3 phases=1 kv=6.35 kw=150 kvar=10 model=2 daily=demand
New PVSystem.roof bus1=b.2 phases=1 kv=6.35 pmpp=200 kva=205 %cutin=0 %cutout=0 daily=sun
"""


def posed(script, **options):
    job = prepare_job(dss_opf.read(script), SeriesStudy(**options))
    runner = Runner(job)
    problems = [job.problem_at(step, runner.instant(step).network) for step in range(job.steps)]
    runner.close()
    base = Model.of(job.problem)
    best = [solve_local(replace(base, problem=problem)).point for problem in problems]
    return BatchSolver(base), problems, best


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vmax": 1.025},
        {"objective": "import", "vmin": 0.985},
        {"objective": "cost", "price": 0.2, "control": "pv,loads", "limits_at": "all"},
        {"max_export_kw": 100},
        {"vmin": 1.015},
    ],
    ids=str,
)
def test_what_it_calls_solved_is_the_optimum_and_its_bound_holds(small, options):
    solver, problems, best = posed(small(MIXED), **options)
    batch = solver.solve(problems)
    bounds = prove_batch(solver, batch, 1e-3)
    assert batch.solved.sum() >= 2 and np.isfinite(bounds).sum() >= 2
    for at in np.flatnonzero(batch.solved):
        assert best[at].feasible
        assert batch.objective[at] == pytest.approx(best[at].objective, rel=1e-6)
        assert not bounds[at] > best[at].objective


def test_the_bound_from_a_worse_point_is_still_below_the_optimum(small):
    solver, problems, best = posed(small(MIXED))
    narrow = [
        replace(p, units=replace(p.units, kvar_min=0 * p.units.kw, kvar_max=0 * p.units.kw + 20))
        for p in problems
    ]
    worse = replace(solver.solve(narrow), instants=solver.solve(problems).instants)
    optimum = np.array([point.objective for point in best])
    assert worse.solved.all() and (worse.objective > 1.001 * optimum).all()
    assert (prove_batch(solver, worse, 100.0) <= optimum).all()
    bounds = prove_batch(solver, worse, 1e-3)
    assert np.isnan(near_enough(bounds, worse.objective, 1e-3 * worse.objective)).all()


def test_a_branch_that_is_not_symmetric_loses_what_opendss_says(small):
    script = small(
        "Disable Line.second\nNew Reactor.r bus1=a bus2=b phases=3 z1=[3 4] z2=[2 1] z0=[5 7]"
    )
    result = dss_opf.series(script, steps=1, step="3h", vmin=0.9, vmax=1.1)
    instant = small(script.read_text().split("daily=sun")[1] + "Set LoadMult=0.3", "instant.dss")
    single = dss_opf.solve(instant, method="local", vmin=0.9, vmax=1.1)
    assert result.steps.objective[0] == pytest.approx(single.objective, rel=1e-6)
    assert result.status == "optimal" and result.steps.lower_bound[0] < single.objective


def test_a_step_is_retried_at_its_own_time_though_the_next_was_already_sent(small, monkeypatch):
    def idle_first(planner, plan, run):
        run(replace(plan, kva=0 * plan.kva))
        return run(plan)

    script = small()
    once = dss_opf.series(script)
    monkeypatch.setattr("dss_opf.studies.series.runner.confirm", idle_first)
    retried = dss_opf.series(script)
    assert retried.validation.passed and once.steps.objective.nunique() > 3
    assert retried.voltages.opendss_v_pu.tolist() == pytest.approx(
        once.voltages.opendss_v_pu.tolist(), abs=1e-7
    )


def test_a_bound_that_opendss_contradicts_is_dropped(small, monkeypatch):
    def too_high_once(solver, batch, goal):
        return batch.objective * np.array([1.001, 1, 0.9995, 1, 1, 1])

    monkeypatch.setattr("dss_opf.pipeline.planner.prove_batch", too_high_once)
    result = dss_opf.series(small())
    assert (result.status, result.lower_bound, result.gap) == ("feasible", None, None)
    assert "at step 1, OpenDSS finds a lower objective" in result.reason


def test_a_proof_of_infeasibility_counts_only_if_opendss_bears_the_model_out(small, monkeypatch):
    options = {"steps": 1, "vmax": 0.96}
    assert dss_opf.series(small(), **options).status == "infeasible"
    monkeypatch.setattr("dss_opf.verify.judge.POWER_FLOOR_KVA", -1e6)
    assert dss_opf.series(small(), **options).status == "failed"
