"""`relaxation_problem`: the user adds to the paper's problem, solves it and recovers setpoints."""

from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dss_opf
from tests.plain_opendss import TIGHT, Plain, replayed
from tests.small import regulated, sunny

CIRCUITS = Path(__file__).parent / "circuits"
GAMMA = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])
FIELD, ROOF = "pvsystem.field", "pvsystem.roof"
RADIUS_KVAR, CEILING_PU = 150.0, 1.054
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("sunny") / "sunny.dss"
    path.write_text(sunny("BatchEdit PVSystem..* %cutin=0 %cutout=0 irradiance=0.5"))
    return path


@pytest.fixture(scope="module")
def x(path):
    return dss_opf.relaxation_problem(path, control="pv")


def rules(x):
    """A cone and a voltage. Both bind."""
    return [
        x.kw[FIELD] == 600,
        x.kw[ROOF] == 60,
        cp.norm(cp.hstack([x.kvar[FIELD], 2 * x.kvar[ROOF]])) <= RADIUS_KVAR,
        x.v["end", 2] <= CEILING_PU**2,
    ]


@pytest.fixture(scope="module")
def brute_force(path):
    """The least losses under `rules`, and both kvar, on ever finer grids in OpenDSS."""
    circuit = Plain(path, TIGHT)

    def losses_kw(kvar):
        if np.hypot(kvar[0], 2 * kvar[1]) > RADIUS_KVAR:
            return np.inf
        circuit.solve(f"Edit {FIELD} kvar={kvar[0]}", f"Edit {ROOF} kvar={kvar[1]}")
        return circuit.losses_kw if circuit.v_pu["end.2"] <= CEILING_PU else np.inf

    best, reach = np.zeros(2), RADIUS_KVAR
    while reach > 1e-3:
        grid = best + reach * np.array(list(product(np.linspace(-1, 1, 13), repeat=2)))
        best, reach = min(grid, key=losses_kw), reach / 2
    return losses_kw(best), best


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("method", ["bfm", "bim"])
def test_a_constrained_optimum_is_that_of_brute_force(path, brute_force, method, solver):
    x = dss_opf.relaxation_problem(path, method, control="pv", constraints=rules)
    result = x.solve(solver=solver)
    assert result.relaxation.exact and result.validation.passed
    assert (result.relaxation.model, result.relaxation.solver) == (method, solver)
    assert result.objective == pytest.approx(brute_force[0], rel=1e-4)
    assert result.setpoints["kvar"].to_numpy() == pytest.approx(brute_force[1], abs=0.5)
    assert x.cost.value == pytest.approx(replayed(result).losses_kw, rel=1e-6)
    # The only proof is of the problem without the rules, which cost more than the gap.
    assert result.status == "feasible"
    assert result.lower_bound < 0.999 * brute_force[0]
    assert result.prices.empty


def test_the_expressions_are_opendss_voltages_and_currents(path, x):
    result = x.solve()
    circuit, base_amps = replayed(result), x.base_kva / (12.47 / 3**0.5)
    mid, end = circuit.bus_v_pu("mid"), circuit.bus_v_pu("end")

    def current_pu(element):
        circuit.dss.Circuit.SetActiveElement(element)
        return np.array(circuit.dss.CktElement.Currents()).view(complex)[:3] / base_amps

    def outer(a, b):
        return pytest.approx(np.outer(a, b.conj()), abs=1e-6)

    sent = current_pu("line.tail")
    assert x.v["END"].value == outer(end, end)
    assert x.W["mid", "end"].value == outer(mid, end)
    assert x.S["mid", "end"].value == outer(mid, sent)
    assert x.ell["mid", "end"].value == outer(sent, sent)
    assert x.S["mid", "end", 3, 1].value == pytest.approx(mid[2] * sent[0].conj(), abs=1e-6)
    assert x.rho.labels("mid")[0] == x.X.labels("mid")[1] == ["1.2", "2.3", "3.1"]
    delta = np.conj((500 + 200j) / 3 / x.base_kva / (GAMMA @ mid))
    assert GAMMA.T @ delta == pytest.approx(current_pu("load.mill"), abs=1e-7)
    assert x.X["mid"].value == outer(mid, delta)
    assert x.rho["mid"].value == outer(delta, delta)
    assert x.rho["mid", "2.3"].is_real() and x.rho["mid"].is_hermitian()
    source_kva = -complex(*circuit.dss.Circuit.TotalPower())
    assert x.source_kw.value + 1j * x.source_kvar.value == pytest.approx(source_kva, abs=1e-3)
    assert x.losses_kw.value == pytest.approx(circuit.losses_kw, abs=1e-4)
    given_kva = x.kw[ROOF].value + 1j * x.kvar[ROOF].value
    assert given_kva == pytest.approx(circuit.produced_kva(ROOF), abs=1e-3)


def test_a_constraint_that_costs_nothing_leaves_the_proof_whole(path):
    x = dss_opf.relaxation_problem(path, control="pv", gap=0.01)
    result = x.extended(x.kvar[ROOF] >= 0).solve()
    assert result.status == "optimal"
    assert result.prices["price_kw"].to_numpy() == pytest.approx(
        dss_opf.solve(path, control="pv").prices["price_kw"].to_numpy(), abs=1e-4
    )


@pytest.mark.parametrize("name", ["ungrounded", "three_windings", "dead_parts", "stiff"])
def test_a_constraint_is_judged_truly_behind_any_transformer(name):
    x = dss_opf.relaxation_problem(CIRCUITS / f"{name}.dss", control="pv")
    free = x.solve(penalty=0.1)
    source_kw = replayed(free).source_kw
    near = cp.abs(x.source_kw - source_kw) <= 1e-2
    assert x.extended(near).solve(penalty=0.1).validation.passed
    # Blocks of higher rank can lose this much, but no power flow does.
    wasteful = x.extended(x.losses_kw >= 20 * free.objective).solve(penalty=0.1)
    assert not wasteful.relaxation.exact
    assert wasteful.status == "failed" and "not exact" in wasteful.reason
    short_kw = 20 * free.objective - wasteful.validation.losses_kw
    assert f"broken by {short_kw:.4g}" in wasteful.validation.violations[0].message


@pytest.mark.parametrize(("method", "solver"), [("bfm", "CLARABEL"), ("bim", "SCS")])
def test_the_user_solves_and_recovers_by_either_algorithm(method, solver):
    x = dss_opf.relaxation_problem("ieee13", method)
    floor = x.kw["load.671_ab"] >= 380
    x = x.extended([floor])
    settings = {"eps": 1e-8, "max_iters": 5000} if solver == "SCS" else {}
    x.problem.solve(solver=solver, canon_backend="SCIPY", **settings)
    second = x.recover()
    assert second.validation.passed and second.relaxation.exact
    assert -replayed(second).produced_kva("load.671_ab").real == pytest.approx(380, abs=1e-2)
    assert x.cost.value == pytest.approx(second.objective, rel=1e-5)
    with pytest.raises(dss_opf.InputError, match="Algorithm 1 has no penalty"):
        x.recover(recovery="post")
    x.penalty.value = 0
    with pytest.raises(dss_opf.InputError, match="a parameter has changed"):
        x.recover(recovery="post")
    x.problem.solve(solver=solver, canon_backend="SCIPY", **settings)
    first = x.recover(recovery="post").relaxation
    # As in the paper: Algorithm 1 has the lower cost, and the larger mismatch.
    assert x.problem.value == pytest.approx(first.cost, rel=1e-6)
    assert first.cost < second.relaxation.cost < 1.001 * first.cost
    assert first.infeasibility_kw > 100 * second.relaxation.infeasibility_kw
    assert np.linalg.matrix_rank(first.rho.loc["671"].to_numpy(), tol=1e-9) == 1


def test_a_dual_value_is_the_objective_saved(x):
    def least(kw):
        cap = x.kw[FIELD] <= kw
        return x.extended(cap).solve(penalty=1e-3).objective, cap.dual_value

    (low, _), (_, dual), (high, _) = (least(kw) for kw in (299, 300, 301))
    assert dual == pytest.approx((low - high) / 2, rel=1e-3)


def test_a_cost_of_the_users_own_has_no_bound(path, x):
    size = cp.Variable()
    free = dss_opf.relaxation_problem(path, control="pv", objective="cost", price=0)
    aimed = free.extended([size >= cp.abs(free.source_kvar - 100)], size + 0.01 * free.losses_kw)
    result = aimed.solve()
    assert -replayed(result).dss.Circuit.TotalPower()[1] == pytest.approx(100, abs=1e-2)
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert "extra cost" in result.summary()["warnings"][0]

    own = cp.Problem(cp.Minimize(x.cost + cp.abs(x.kvar[ROOF] + 40)), x.problem.constraints)
    own.solve(solver="CLARABEL", canon_backend="SCIPY")
    result = x.recover(own, recovery="post")
    assert result.setpoints["kvar"][1] == pytest.approx(-40, abs=1e-3)
    assert (result.status, result.lower_bound, result.relaxation.penalty) == ("feasible", None, 0)


def test_taps_are_held_where_the_search_leaves_them(write):
    path = write(regulated())
    x = dss_opf.relaxation_problem(path)
    result, local = x.solve(), dss_opf.solve(path, method="local")
    assert x.positions == dict(local.setpoints[["element", "position"]].to_numpy())
    assert x.v["end", 1].value == pytest.approx(replayed(result).v_pu["end.1"] ** 2, abs=1e-6)
    assert result.lower_bound is None


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: x.extended().recover(), "has not been solved"),
        (lambda x: x.extended(x.kw[ROOF] >= 500).solve(), "infeasible.*no proof"),
        (lambda x: x.extended([x.source_kw**2 >= 1]), "Constraint 1 is not convex"),
        (lambda x: x.extended([True]), "is a bool"),
        (lambda x: x.extended(extra_cost=x.S["mid", "end", 1]), "one real"),
        (lambda x: x.solve(solver="scss"), "Did you mean 'scs'"),
        (lambda x: x.solve(recovery="post", penalty=1), "has no penalty"),
        (lambda x: x.recover(cp.Problem(cp.Minimize(0))), "this relaxation's constraints"),
        (lambda x: x.S["end", "mid"], "nearer to the source first"),
        (lambda x: x.v["end", 4], "1, 2, 3"),
        (lambda x: x.kw["load.mill"], "no setpoint in this study"),
        (lambda x: x.kw[ROOF, 1], "per_leg"),
        (lambda x: dss_opf.relaxation_problem("ieee13", "auto"), "'bfm' or 'bim'"),
        (lambda x: dss_opf.relaxation_problem("ieee13", polish=True), "never polishes"),
        (lambda x: dss_opf.relaxation_problem("ieee13", local_controls="live"), "frozen"),
        (lambda x: dss_opf.relaxation_problem("ieee13").extended(x.source_kw <= 0), "another"),
    ],
)
def test_a_mistake_is_named(x, call, words):
    with pytest.raises(dss_opf.InputError, match=words):
        call(x)


def test_recover_does_not_take_another_problems_solution(x):
    capped, impossible = x.extended(x.kw[FIELD] <= 100), x.extended(x.kw[FIELD] >= 5000)
    for each in (capped, x):
        each.problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    with pytest.raises(dss_opf.InputError, match="another with the same variables"):
        capped.recover()
    impossible.problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    with pytest.raises(dss_opf.InputError, match="infeasible"):
        impossible.recover()


def test_a_device_with_a_setpoint_for_each_leg(path):
    x = dss_opf.relaxation_problem(path, control="pv", elements={FIELD: {"per_leg": True}})
    result = x.extended([x.kw[FIELD] <= 500, x.kvar[FIELD, 2] == -30]).solve(penalty=0.01)
    assert result.validation.passed
    assert result.setpoints["kw"][:3].sum() == pytest.approx(500, abs=1e-3)
    assert result.setpoints.set_index("leg")["kvar"][2] == pytest.approx(-30, abs=1e-3)
