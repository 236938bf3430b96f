"""The three conic solvers."""

import sys

import pytest

from dss_opf.errors import InputError
from dss_opf.solvers.relaxation import conic, relax
from dss_opf.solvers.relaxation.layout import Layout
from dss_opf.solvers.relaxation.program import ConicProgram


@pytest.mark.parametrize("solver", ["scs", "mosek"])
def test_other_solvers_give_what_opendss_confirms(pose, confirm, solver):
    if solver == "mosek" and (lack := conic.mosek_lacks()):
        pytest.skip(f"MOSEK cannot run: {lack}")
    found = relax(pose("ieee13"), solver=solver, penalty=0.01)
    assert (found.solver, found.exact) == (solver, True)
    assert found.cost == pytest.approx(confirm("ieee13", found).objective, rel=1e-5)


def test_without_a_licence_auto_falls_back_and_mosek_says_why(pose):
    pytest.importorskip("mosek")
    if not conic.mosek_lacks():
        pytest.skip("MOSEK has a licence here")
    found = relax(pose("series_reactor"), solver="auto")
    assert found.solver == "clarabel"
    assert any("licence" in note for note in found.notes)
    with pytest.raises(InputError, match=r"no working licence.*--solver clarabel"):
        relax(pose("series_reactor"), solver="mosek")


def test_a_licence_for_linear_problems_alone_is_not_enough(monkeypatch):
    mosek = pytest.importorskip("mosek")

    def check_out(environment, feature):
        if feature == mosek.feature.pton:
            raise mosek.Error(mosek.rescode.err_license_feature, "No such feature.")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", check_out)
    assert conic.choose_solver("auto") == ("clarabel", [conic.FELL_BACK])
    monkeypatch.setattr(mosek.Env, "checkoutlicense", lambda *_: None)
    assert conic.choose_solver("auto") == ("mosek", [])


@pytest.mark.parametrize("code", ["err_license_max", "err_size_license_var", "err_flexlm"])
def test_auto_falls_back_where_the_licence_fails_only_in_the_solve(pose, monkeypatch, code):
    mosek = pytest.importorskip("mosek")

    def optimize(task):
        raise mosek.Error(getattr(mosek.rescode, code), "Refused.")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", lambda *_: None)
    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    found = relax(pose("series_reactor"), solver="auto")
    assert (found.solver, found.exact, found.notes[0]) == ("clarabel", True, conic.FELL_BACK)
    with pytest.raises(InputError, match=f"no working licence .{code}.*--solver clarabel"):
        relax(pose("series_reactor"), solver="mosek")


def test_without_the_package_mosek_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    assert conic.choose_solver("auto") == ("clarabel", [])
    with pytest.raises(InputError, match=r"pip install .\.\[mosek\]"):
        conic.choose_solver("mosek")


@pytest.mark.parametrize("model", ["bfm", "bim"])
def test_the_problem_compiles_for_mosek(pose, model):
    mosek = pytest.importorskip("mosek")
    layout = Layout(pose("ieee13"), model)
    problem = ConicProgram(layout, rho_cap=True).problem
    data = problem.get_problem_data("MOSEK", canon_backend="SCIPY")[0]
    parts = (*layout.branches, *layout.deltas.values())
    assert sorted(data["K_dir"]["s"]) == sorted(2 * part.block.order for part in parts)
    with mosek.Task() as task:
        for name, value in conic.SETTINGS["mosek"]["mosek_params"].items():
            task.putnadouparam(name, value)
            assert task.getdouparam(getattr(mosek.dparam, name[9:].lower())) == value


def test_the_problem_is_compiled_once_for_all_penalties(pose, monkeypatch):
    from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing

    compiled, apply = [], ConeMatrixStuffing.apply
    monkeypatch.setattr(
        ConeMatrixStuffing, "apply", lambda *given: compiled.append(1) or apply(*given)
    )
    found = relax(pose("stiff"), solver="clarabel")
    assert len({trial.penalty for trial in found.trials}) > 1
    assert len(compiled) == 1


def test_algorithm_1_takes_no_penalty(pose):
    with pytest.raises(InputError, match="has no penalty"):
        relax(pose("series_reactor"), recovery="post", penalty=0.1)
