"""The local solver and its derivatives."""

import numpy as np
import pytest
from scipy.optimize import minimize

import dss_opf
from dss_opf.problem.problem import build_problem
from dss_opf.problem.study import Study
from dss_opf.solvers.continuous import local
from dss_opf.solvers.continuous.expansion import Expansion
from dss_opf.solvers.continuous.programs import SparseProgram
from dss_opf.solvers.integer.expansion import IntegerExpansion
from dss_opf.solvers.model import Model
from tests.plain_opendss import TIGHT, Plain
from tests.small import regulated, stressed, sunny

EVERY_LIMIT = {"ratings": "normal", "max_unbalance": 0.01, "max_export_kw": 50, "limits_at": "all"}


def model_of(path, **options):
    return Model.of(build_problem(dss_opf.read(path).network, Study(**options)))


@pytest.mark.parametrize("objective", ["losses", "import", "tracking"])
def test_the_quadratic_model_matches_finite_differences(write, objective):
    model = model_of(write(stressed(3)), control="pv", objective=objective, **EVERY_LIMIT)
    point, rng = model.evaluate(0.5 * model.problem.start_kva), np.random.default_rng(0)
    multipliers, x = rng.uniform(0, 50, len(point.excess)), 1e-3 * rng.normal(size=4)
    expansion = Expansion(model, point)
    program = SparseProgram(expansion, expansion.curvature(multipliers))
    up, down = (
        model.evaluate(point.kva + k * (x * model.scale_kva).view(complex)) for k in (1, -1)
    )
    assert program.gradient @ x == pytest.approx((up.objective - down.objective) / 2, rel=1e-5)
    assert program.all_rows(x) == pytest.approx((up.excess - down.excess) / 2, rel=1e-4, abs=1e-10)
    ends, middle = (
        sum(p.objective + multipliers @ p.excess for p in ps) for ps in ((up, down), (point,))
    )
    assert x @ program.pull(x, np.zeros(0)) == pytest.approx(ends - 2 * middle, rel=1e-3)


def test_derivatives_by_position_match_moving_the_taps(write):
    model = model_of(write(regulated()), control="taps", ratings="normal")
    point = model.evaluate(model.problem.start_kva)
    expansion = IntegerExpansion(model, point)
    program = SparseProgram(expansion, expansion.curvature(np.zeros(len(point.excess))))
    move = np.array([0.02, -0.01])
    up, down = (
        model.at(
            dict(zip(model.positions, list(model.positions.values()) + k * move, strict=True))
        ).evaluate(point.kva)
        for k in (1, -1)
    )
    x = move / expansion.reach
    assert program.gradient @ x == pytest.approx((up.objective - down.objective) / 2, rel=1e-4)
    assert program.all_rows(x) == pytest.approx((up.excess - down.excess) / 2, rel=1e-3, abs=1e-9)
    bend = up.objective + down.objective - 2 * point.objective
    assert x @ program.pull(x, np.zeros(0)) == pytest.approx(bend, rel=1e-2)


def test_it_finds_what_slsqp_finds_by_driving_opendss(write):
    path = write(sunny())
    plain = Plain(path, TIGHT, "BatchEdit PVSystem..* vmaxpu=2 %cutin=0 %cutout=0 kva=9999")
    size = np.array([1200, 1300, 120, 140])

    def state(x):
        kw, kvar = (x * size).reshape(2, 2).T
        plain.solve(
            f"Edit PVSystem.field %pmpp={kw[0] / 12} kvar={kvar[0]}",
            f"Edit PVSystem.roof %pmpp={kw[1] / 1.2} kvar={kvar[1]}",
        )
        mid, end = plain.bus_v_pu("mid"), plain.bus_v_pu("end")
        across = (
            np.abs([*(mid - np.roll(mid, 1)), *(end - np.roll(end, 1)), end[0] * 3**0.5]) / 3**0.5
        )
        circles = 1 - (kw**2 + kvar**2) / [1300**2, 200**2]
        return plain.losses_kw + 1320 - kw.sum(), [*(1.04 - across), *(across - 0.95), *circles]

    found = minimize(
        lambda x: state(x)[0] / 100,
        [0.5, 0, 0.5, 0],
        method="SLSQP",
        bounds=[(0, 1), (-1, 1)] * 2,
        constraints={"type": "ineq", "fun": lambda x: state(x)[1]},
        options={"eps": -1e-5, "ftol": 1e-9},
    )
    assert min(state(found.x)[1]) > -1e-6
    result = dss_opf.solve(path, vmax=1.04)
    assert result.before.vmax_pu > 1.04
    assert result.objective == pytest.approx(100 * found.fun, rel=2e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"vmax": 1.04},
        {"objective": "tracking", "control": "pv,loads"},
        {"fair_curtailment": True, **EVERY_LIMIT},
    ],
)
def test_sparse_and_dense_steps_reach_the_same_point(write, monkeypatch, options):
    model = model_of(write(sunny()), **options)
    dense = local.solve_local(model).point
    monkeypatch.setattr(local, "DENSE_VARIABLES", 0)
    sparse = local.solve_local(model).point
    assert dense.feasible
    assert sparse.feasible
    assert sparse.objective == pytest.approx(dense.objective, rel=1e-6)


def test_it_recovers_from_starts_that_break_the_limits(write):
    model = model_of(write(sunny()), vmax=1.04)
    starts = [np.array([1200 + 500j, 120 + 150j]), np.array([-1300j, -140j])]
    assert not any(model.evaluate(start).feasible for start in starts)
    first, second = (local.solve_local(model, start).point for start in starts)
    assert first.feasible
    assert first.objective == pytest.approx(second.objective, rel=1e-7)
