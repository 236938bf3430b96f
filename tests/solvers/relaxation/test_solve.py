"""The relaxations as users call them."""

from pathlib import Path

import pytest

import dss_opf

MIXED = Path(__file__).parent / "circuits" / "mixed.dss"


def test_bfm_on_ieee37_agrees_with_the_local_solver():
    flow, local = (dss_opf.solve("ieee37", method=method) for method in ("bfm", "local"))
    assert flow.validation.passed
    assert flow.relaxation.rank_ratio < 1e-7
    assert flow.objective == pytest.approx(local.objective, rel=1e-4)
    assert abs(flow.summary()["relaxation"]["polish_objective_change"]) < 1e-4 * flow.objective


def test_an_inexact_point_is_polished_or_judged_as_it_is():
    # Under an export limit the relaxation burns power in ℓ that no real line would lose.
    options = {"control": "pv", "max_export_kw": -800, "method": "bfm", "penalty": 0.01}
    own, polished = (dss_opf.solve(MIXED, polish=polish, **options) for polish in (False, True))
    assert not own.relaxation.exact
    assert not own.validation.passed
    assert own.relaxation.polish_distance_kva is None
    assert polished.validation.passed
    assert polished.relaxation.polish_distance_kva > 1
    assert any("not exact" in note for note in polished.notes)
