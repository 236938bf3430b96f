"""The paper's claims, on its 13-node feeder and a smaller one."""

from itertools import pairwise

import numpy as np
import pytest

from dss_opf.solvers.relaxation import relax
from dss_opf.solvers.relaxation.layout import Layout
from dss_opf.solvers.relaxation.models import g1, g2
from dss_opf.solvers.relaxation.program import ConicProgram
from dss_opf.solvers.relaxation.recovery import branch_block, branch_coordinates

GAMMA = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])


def test_the_maps_are_the_papers_on_a_line():
    random = np.random.default_rng(0)
    root, z = (random.normal(size=(n, n)) + 1j * random.normal(size=(n, n)) for n in (6, 3))
    w, y = root @ root.conj().T, np.linalg.inv(z)
    w_jj, w_jk, w_kj, w_kk = w[:3, :3], w[:3, 3:], w[3:, :3], w[3:, 3:]
    flow = g1(w, np.eye(3), z)
    assert flow[:3, :3] == pytest.approx(w_jj)
    assert flow[:3, 3:] == pytest.approx((w_jj - w_jk) @ y.conj().T)
    assert flow[3:, 3:] == pytest.approx(y @ (w_jj + w_kk - w_jk - w_kj) @ y.conj().T)
    assert g2(flow, np.eye(3), z) == pytest.approx(w)


def carried(source, x, target, mapping):
    """A point of one model as a point of the other."""
    moved = np.zeros(target.width)

    def write(part, coordinates, matrix):
        inverse = np.linalg.pinv(coordinates)
        part.block.write(moved, inverse @ matrix @ inverse.conj().T)

    for index, part in enumerate(target.branches):
        mapped = mapping(branch_block(source, index, x), *source.two_port(index))
        write(part, branch_coordinates(target, index), mapped)
    for old, new in zip(source.deltas.values(), target.deltas.values(), strict=True):
        stated = np.vstack([old.held, old.current])
        matrix = stated @ old.block.read(x) @ stated.conj().T
        write(new, np.vstack([new.held, new.current]), matrix)
    return moved


@pytest.mark.parametrize("penalty", [0.0, 0.1], ids=["higher rank", "rank one"])
@pytest.mark.parametrize(("start", "end", "mapping"), [("bim", "bfm", g1), ("bfm", "bim", g2)])
@pytest.mark.parametrize("feeder", ["ieee13", "ungrounded"])
def test_the_maps_keep_feasibility_and_cost(pose, feeder, start, end, mapping, penalty):
    problem = pose(feeder)
    source, target = (ConicProgram(Layout(problem, model), rho_cap=False) for model in (start, end))
    answer = source.solve("clarabel", penalty)
    x = carried(source.layout, answer.x, target.layout, mapping)
    rows, old_rows = target.equations, source.equations
    assert rows.ties @ x == pytest.approx(rows.tied, abs=1e-5)
    assert rows.port_power @ x == pytest.approx(old_rows.port_power @ answer.x, abs=1e-7)
    assert rows.squares @ x == pytest.approx(old_rows.squares @ answer.x, abs=1e-7)
    assert min(np.linalg.eigvalsh(p.block.read(x))[0] for p in target.layout.branches) > -1e-5
    assert target.cost(x, answer.kva) == pytest.approx(answer.cost, rel=1e-7)


@pytest.mark.parametrize("model", ["bfm", "bim"])
def test_unpenalised_delta_blocks_need_not_have_rank_one(pose, confirm, write, model):
    # Balanced, so that moving power between phases gains nothing and Algorithm 1 succeeds.
    path = write(
        """New Circuit.even bus1=a basekv=12.47 r1=0 x1=1e-6 r0=0 x0=1e-6
        New Line.l bus1=a bus2=b r1=1 x1=1.2 r0=1 x0=1.2 c1=0 c0=0
        New Load.d bus1=b conn=delta kv=12.47 kw=2400 kvar=900 vminpu=0.7 vmaxpu=1.3
        Set VoltageBases=[12.47]
        CalcVoltageBases"""
    )
    found = relax(pose(path), model=model, recovery="post", rho_cap=False)
    assert found.delta_rank_ratio > 1e-2
    assert found.rank_ratio < 1e-7
    assert found.exact
    assert found.cost == pytest.approx(confirm(path, found).objective, rel=1e-6)
    # Post-processing rebuilds ρ with rank one, and X delivers each leg's power.
    assert np.linalg.matrix_rank(found.rho.loc["b"].to_numpy(), tol=1e-9) == 1
    drawn = np.diag(GAMMA @ found.X.loc["b"].to_numpy()) * found.base_kva
    assert drawn == pytest.approx([800 + 300j] * 3)
    assert relax(pose(path), model=model, penalty=0.1, rho_cap=False).delta_rank_ratio < 1e-7


@pytest.mark.parametrize("model", ["bfm", "bim"])
def test_as_the_penalty_rises_cost_rises_and_the_trace_falls(pose, model):
    program = ConicProgram(Layout(pose("ieee13"), model), rho_cap=False)
    answers = [program.solve("clarabel", penalty) for penalty in (1e-4, 1e-3, 0.01, 0.1, 1, 10)]
    for low, high in pairwise(answers):
        assert high.cost > low.cost
        assert (program.equations.rho @ high.x).sum() < (program.equations.rho @ low.x).sum()


def test_the_cap_tightens_the_bound_and_cuts_off_no_feasible_point(pose, confirm):
    problem = pose("ieee13")
    feasible = confirm("ieee13", relax(problem)).objective
    free, capped = (relax(problem, recovery="post", rho_cap=cap) for cap in (False, True))
    assert free.cost < 0.98 * feasible
    assert 0 <= feasible - capped.cost < (feasible - free.cost) / 10


def test_an_inexact_relaxation_says_so_and_where(pose):
    found = relax(pose("ieee13"), recovery="post", rho_cap=False)
    assert not found.exact
    assert found.infeasibility_kw > 1
    assert found.infeasibility_at == "671"  # where the large delta load is
    assert any("not exact" in note and found.rank_ratio_at in note for note in found.notes)


def test_the_search_keeps_the_cheapest_exact_point(pose):
    # Here the voltage floor binds, and a small λ no longer holds the rank.
    found = relax(pose("ieee13", vmin=0.99))
    exact = [t for t in found.trials if t.rank_ratio <= 1e-7 and t.infeasibility_kw < 1e-3]
    assert found.exact
    assert found.cost == min(trial.cost for trial in exact)
    assert min(trial.cost for trial in found.trials) < found.cost


@pytest.mark.parametrize("feeder", ["ieee13", "ieee37"])
def test_algorithm_2_is_exact_in_both_models(pose, confirm, feeder):
    flow, injection = (relax(pose(feeder), model=model, penalty=0.01) for model in ("bfm", "bim"))
    assert flow.cost == pytest.approx(injection.cost, rel=1e-6)
    for found in (flow, injection):
        assert max(found.rank_ratio, found.delta_rank_ratio) < 1e-7
        assert found.infeasibility_kw < 1e-6
        verdict = confirm(feeder, found)
        assert verdict.passed
        assert found.cost == pytest.approx(verdict.objective, rel=1e-6)
