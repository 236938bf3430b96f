"""The active-set method gives Clarabel's answers, on programs with circles and equalities."""

from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
from scipy import sparse

import dss_opf
from dss_opf.problem.problem import build_problem
from dss_opf.problem.study import Study
from dss_opf.solvers.continuous.active_set import ActiveSet
from dss_opf.solvers.continuous.region import Region
from dss_opf.solvers.model import Model
from tests.small import sunny

MORE = """
New PVSystem.barn bus1=mid kv=12.47 pmpp=500 kva=450
New Storage.pack bus1=mid kv=12.47 kwrated=200 kva=210 kwhrated=800 %stored=50
"""
ROWS, POSITIONS = 40, 2


def by_clarabel(program, excess, model, kva, ends):
    """The least cost and the rows' multipliers, from the units' own data. None if there is none."""
    units, size = model.problem.units, len(program.gradient)
    every, now = np.eye(size), kva.view(float)
    power = model.scale_kva[:, None] * every[: len(now)]
    shared = np.flatnonzero(units.shares_curtailment)
    share, share_now = (a[2 * shared].T / units.available_kw[shared] for a in (power, now))
    parts = [
        (program.every, -excess),
        (power, units.high - now),
        (-power, now - units.low),
        (every[len(now) :], ends[1]),
        (-every[len(now) :], -ends[0]),
    ]
    cones = [clarabel.NonnegativeConeT(sum(len(limit) for _, limit in parts))]
    parts.append((np.diff(share).T, -np.diff(share_now)))
    cones.append(clarabel.ZeroConeT(len(parts[-1][1])))
    for at, radius in enumerate(units.kva):
        own = slice(2 * at, 2 * at + 2)
        parts.append((np.vstack([0 * every[0], -power[own] / radius]), [1, *now[own] / radius]))
        cones.append(clarabel.SecondOrderConeT(3))
    settings, (matrices, limits) = clarabel.DefaultSettings(), zip(*parts, strict=True)
    settings.verbose = False
    quadratic, matrix = map(sparse.csc_matrix, (np.triu(program.hessian), np.vstack(matrices)))
    found = clarabel.DefaultSolver(
        quadratic, program.gradient, matrix, np.concatenate(limits), cones, settings
    ).solve()
    if "PrimalInfeasible" in str(found.status):
        return None
    assert "Solved" in str(found.status)
    return found.obj_val, np.array(found.z[: len(excess)])


@pytest.mark.parametrize("fair", [False, True], ids=["circles", "equalities too"])
def test_one_box_after_another_has_the_answer_of_clarabel(write, fair):
    study = Study(control="pv,storage", fair_curtailment=fair)
    model = Model.of(build_problem(dss_opf.read(write(sunny(MORE))).network, study))
    units, refused, on_circle = model.problem.units, 0, 0
    kva = units.clip(0.6 * units.available_kw + 20j)
    region = Region.around(units, kva, model.scale_kva, POSITIONS)
    assert region.opposed == 2 * fair
    for seed in range(15):
        rng = np.random.default_rng(seed)
        root = rng.normal(size=(region.size - seed % 3, region.size))
        program = SimpleNamespace(
            hessian=root.T @ root / 10,
            gradient=3 * rng.normal(size=region.size),
            every=0.01 * rng.normal(size=(ROWS, region.size)),
            margin=0.003,
        )
        excess = -rng.uniform(0, 0.06, ROWS)
        method = ActiveSet(program, excess, region, np.zeros(ROWS, bool))
        for _ in range(4):
            ends = rng.uniform(-1.2, 0.8, POSITIONS) + np.array([[0], [rng.choice([1e-6, 0.5])]])
            method.low[-POSITIONS:], method.high[-POSITIONS:] = ends
            found = method.solve(program.gradient)
            expected = by_clarabel(program, excess, model, kva, ends)
            assert (found is None) == (expected is None)
            if found is None:
                refused += 1
                continue
            x, multipliers = found[0], np.zeros(ROWS)
            cost = (program.gradient + program.hessian @ x / 2) @ x
            assert cost == pytest.approx(expected[0], abs=1e-5)
            multipliers[method.rows] = method.answer(x).duals
            assert multipliers == pytest.approx(expected[1], abs=5e-3 * (1 + expected[1].max()))
            used = np.abs(kva + (x[:-POSITIONS] * model.scale_kva).view(complex)) / units.kva
            assert used.max() <= 1 + 1e-8
            on_circle += used.max() > 1 - 1e-6
    assert refused >= 3 and on_circle >= 20
