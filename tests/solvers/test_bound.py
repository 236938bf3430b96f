"""Try to break the lower bound."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space

import dss_opf
from dss_opf.errors import NoPowerFlow
from dss_opf.opendss.run.replay import open_replay
from dss_opf.problem.problem import build_problem
from dss_opf.problem.study import Study
from dss_opf.solvers.bound import prove, prove_infeasible
from dss_opf.solvers.bound.definite import KKTMatrix
from dss_opf.solvers.bound.devices import fixed_leg_falls, least_in_disc, least_of_powers
from dss_opf.solvers.bound.lagrangian import Lagrangian
from dss_opf.solvers.bound.multipliers import estimated_epsilons
from dss_opf.solvers.continuous.local import solve_local
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.verify.judge import judge
from tests.small import stressed, sunny

STUDIES = [
    {"vmax": 1.04},
    {"objective": "import", "vmin": 0.98},
    {"objective": "tracking", "control": "pv,loads"},
    {"ratings": "normal", "max_unbalance": 0.008},
    {"objective": "cost", "price": -0.1, "curtailment_cost": 0.05},
    {"max_export_kw": 100, "min_power_factor": 0.9, "limits_at": "all"},
    {"fair_curtailment": True, "vmax": 1.035},
]


def model_of(feeder, **options):
    return Model.of(build_problem(feeder.network, Study(**{"control": "pv", **options})))


def random_setpoints(units, rng):
    x = rng.uniform(units.low, units.high).view(complex)
    shared = rng.random() * units.available_kw + 1j * x.imag
    return units.clip(np.where(units.shares_curtailment, shared, x))


def costs_in_opendss(feeder, model, candidates):
    """The objective of each candidate that meets every limit, with no tolerance."""
    problem = replace(model.problem, limits=model.problem.limits.widened(-0.98e-6))
    with open_replay(feeder) as replay:
        replay.freeze()
        tried = (problem.setpoints(kva, {}) for kva in candidates)
        verdicts = [judge(problem, setpoints, replay.run(setpoints), None) for setpoints in tried]
    return [verdict.objective for verdict in verdicts if verdict.passed]


def attack(feeder, options, seed):
    """Bounds from good and bad points, what else was claimed, and feasible costs found apart."""
    rng, model = np.random.default_rng(seed), model_of(feeder, **options)
    units, solutions = model.problem.units, [solve_local(model)]
    for _ in range(2):
        try:
            solutions.append(solve_local(model, random_setpoints(units, rng)))
            point = model.evaluate(random_setpoints(units, rng))
        except NoPowerFlow:
            continue
        wild = rng.exponential(0.1 * model.problem.worth, len(point.excess)) * (
            rng.random(len(point.excess)) < 0.2
        )
        solutions.append(Solution(point, {}, wild, 0))
    candidates = [each.point.kva for each in solutions]
    best = solutions[0].point.kva
    for share in rng.random(60) ** 3:
        candidates.append(best + share * (random_setpoints(units, rng) - best))
    bounds = [prove(model, each).value for each in solutions]
    refuted = any(prove_infeasible(model, each) for each in solutions)
    return (
        [b for b in bounds if b is not None],
        refuted,
        costs_in_opendss(feeder, model, candidates),
    )


@pytest.mark.parametrize("options", STUDIES, ids=lambda options: ",".join(options))
def test_no_bound_exceeds_a_cost_that_opendss_confirms(write, options):
    compared = 0
    for seed in range(4):
        bounds, refuted, costs = attack(dss_opf.read(write(stressed(seed))), options, seed)
        if costs:
            assert not refuted, seed
            assert max(bounds) <= min(costs), seed
            compared += 1
    assert compared


def test_a_point_that_is_not_the_optimum_shows_its_distance_in_the_gap(write):
    model = model_of(dss_opf.read(write(sunny())), vmax=1.04)
    best = solve_local(model)
    poor = model.evaluate(best.point.kva * [0.6, 1])
    assert poor.feasible
    assert poor.objective > 2 * best.point.objective
    for multipliers in (best.multipliers, 0 * best.multipliers):
        assert prove(model, Solution(poor, {}, multipliers, 0)).value <= best.point.objective
    assert prove(model, best).value == pytest.approx(best.point.objective, rel=2e-4)


def test_infeasibility_is_proved_only_past_the_best_that_can_be_done(write):
    feeder = dss_opf.read(write(sunny()))
    tightest = dss_opf.solve(feeder, vmin=1.09, vmax=1.3).shortfall.tightest["vmin"]
    easy = model_of(feeder, vmin=tightest, vmax=1.3)
    untouched = Solution(
        easy.evaluate(easy.problem.start_kva), {}, np.zeros(len(easy.rows.offset)), 0
    )
    assert not untouched.point.feasible
    assert not prove_infeasible(easy, untouched)
    hard = model_of(feeder, vmin=tightest + 0.002, vmax=1.3)
    assert prove_infeasible(hard, solve_local(hard))


def lagrangian_of(write, seed):
    model = model_of(dss_opf.read(write(stressed(seed))), vmax=1.04)
    solution = solve_local(model)
    lagrangian = Lagrangian.of(model, solution.point, solution.multipliers, np.zeros(0))
    return lagrangian, np.outer([0.95, 1.04], model.problem.network.legs.nominal_pu)


@pytest.mark.parametrize("seed", range(4))
def test_the_pivots_count_what_dense_eigenvalues_count(write, seed):
    lagrangian, box = lagrangian_of(write, seed)
    grid, flow = lagrangian.model.grid, lagrangian.point.flow
    a = grid.legs.toarray()
    states = null_space(np.hstack([grid.y.toarray() + a.T * (flow.current / flow.u_pu) @ a, a.T]))
    dv, j = np.split(states, [a.shape[1]])
    dv, j = dv @ np.linalg.inv(j), np.eye(len(j))
    cross = lagrangian.price[:, None] * (a @ dv)
    hessian = dv.conj().T @ lagrangian.form.toarray() @ dv + (cross + cross.conj().T) / 2
    seen, curvature = set(), KKTMatrix(lagrangian)
    for epsilon in estimated_epsilons(lagrangian, box, 10.0)[2:28]:
        convex = curvature.test(epsilon)
        assert (convex is not None) == (np.linalg.eigvalsh(hessian + np.diag(epsilon))[0] > 0)
        seen.add(convex is not None)
    inverse = a @ dv @ np.linalg.solve(hessian + np.diag(epsilon), (a @ dv).conj().T)
    assert convex.spread(grid.legs) == pytest.approx(inverse.diagonal().real, rel=1e-5)
    assert seen == {False, True}


@pytest.mark.parametrize("seed", range(6))
def test_a_load_falls_no_further_than_claimed_anywhere_on_its_curve(write, seed):
    lagrangian, box = lagrangian_of(write, seed)
    problem, epsilon = lagrangian.model.problem, estimated_epsilons(lagrangian, box, 10.0)[16]
    loading, (price, kappa) = (
        problem.loading(lagrangian.point.kva),
        lagrangian.device_terms(epsilon),
    )

    def term(u):
        s = loading.power_kva(u)[0]
        return -(price * s).real - kappa * u**2 - epsilon * np.abs(s / u) ** 2

    sampled = term(np.abs(lagrangian.point.flow.u_pu)) - np.min(
        [term(u) for u in np.linspace(*box, 1500)], 0
    )
    fixed = problem.leg_owners[0] < 0
    claimed = fixed_leg_falls(lagrangian, epsilon, box)
    assert (claimed >= sampled - 1e-12)[fixed].all()
    assert claimed[fixed] == pytest.approx(sampled[fixed], rel=0.05, abs=2e-4)


def test_sums_of_powers_stay_above_their_bound():
    rng = np.random.default_rng(0)
    coefficients, exponents = rng.normal(size=(300, 5)), rng.uniform(-3, 5, (300, 5))
    knots = np.sort(rng.uniform(0.6, 1.4, (3, 300)), axis=0)
    v = np.linspace(knots[0], knots[-1], 400)[:, :, None]
    least = (coefficients * v**exponents).sum(axis=2).min(axis=0)
    assert (least_of_powers(coefficients, exponents, knots) <= least + 1e-12).all()


def test_the_least_over_an_inverters_range_is_exact():
    rng = np.random.default_rng(1)
    slope, bend = rng.normal(size=(200, 2)), np.repeat(rng.normal(size=(200, 1)), 2, axis=1)
    high = np.column_stack([rng.uniform(0.2, 1.2, 200), np.ones(200)])
    low = np.tile([0.0, -1.0], (200, 1))
    kw = np.linspace(0, np.minimum(high[:, 0], 1), 150)[:, None]
    kvar = np.linspace(-1, 1, 151)[None, :, None] * np.sqrt(1 - kw**2)
    least = (slope[:, 0] * kw + slope[:, 1] * kvar + bend[:, 0] * (kw**2 + kvar**2)).min(
        axis=(0, 1)
    )
    bound = least_in_disc(slope, bend, low, high, np.ones(200), high)
    assert (bound <= least + 1e-12).all()
    assert np.median(least - bound) < 1e-4


def test_a_missing_bound_comes_with_its_reason(write):
    load = "New Load.zip bus1=mid kv=12.47 kw=50 model=8 zipv=[0 0 1 0 0 1 0.94]"
    result = dss_opf.solve(write(sunny(load)), vmin=0.9)
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert "cut-off" in result.reason


def test_a_kink_inside_the_limits_does_not_keep_a_result_from_optimal(write):
    # Every load's curve bends at 0.95 pu, which the limits allow it to pass.
    path = write(sunny("BatchEdit Load..* model=1 vminpu=0.95 vmaxpu=1.09"))
    feeder, options = dss_opf.read(path), {"vmin": 0.9, "vmax": 1.1}
    result = dss_opf.solve(feeder, **options)
    assert result.status == "optimal"
    assert result.lower_bound <= min(attack(feeder, options, 0)[2])


def test_a_branch_need_not_be_symmetric(write):
    extra = "Disable Line.tail\nNew Reactor.tail bus1=mid bus2=end z1=[3 4] z2=[2 1] z0=[5 7]"
    feeder, options = dss_opf.read(write(sunny(extra))), {"vmin": 0.9, "vmax": 1.1}
    result = dss_opf.solve(feeder, **options)
    assert result.status == "optimal"
    assert result.objective <= min(attack(feeder, options, 0)[2]) * (1 + 1e-7)


def test_a_price_that_is_never_paid_does_not_shrink_the_gap(write):
    options = {"objective": "cost", "price": -0.02, "control": "pv,loads", "vmin": 0.9, "vmax": 1.1}
    result = dss_opf.solve(write(sunny()), elements={"load.*": {"cost": 1e6}}, **options)
    assert result.gap == pytest.approx(abs(1 - result.lower_bound / result.objective))
