"""The positions that a series finds by its quicker searches, against brute force in OpenDSS."""

import numpy as np
import pytest

import dss_opf
from dss_opf.solvers.horizon import positions
from dss_opf.solvers.integer import follow
from tests.regulated_feeders import cheapest_day, every_setting, regulated_feeder

OBJECTIVES, STEPS = ("losses", "import"), 5
# What a search may give up at a step: a fifth of the default --gap.
SPARED = 2e-4


@pytest.fixture(autouse=True)
def as_on_a_large_feeder(monkeypatch):
    """These feeders are so small that every setting would be solved."""
    monkeypatch.setattr(follow, "ENUMERATED", 0)
    monkeypatch.setattr(positions, "BUDGET", 0)
    monkeypatch.setattr(positions, "ESTIMATED_FROM", 0)


def case(write, seed):
    script, objective = regulated_feeder(seed, STEPS, pv=False), OBJECTIVES[seed % 2]
    options = {"objective": objective, "method": "local"}
    return write(script), options, *every_setting(script, STEPS, objective)


@pytest.mark.parametrize("seed", range(100, 106))
def test_followed_positions_are_the_best_of_each_step(write, seed):
    path, options, _, costs = case(write, seed)
    steps = dss_opf.series(path, **options).steps
    assert steps.passed.all()
    assert (steps.objective <= costs.min(axis=1) * (1 + SPARED)).all()


@pytest.mark.parametrize("seed", range(100, 106))
def test_a_path_through_estimates_is_the_cheapest(write, seed):
    path, options, settings, costs = case(write, seed)
    limits = {"max_tap_operations": 7, "max_capacitor_operations": 2}
    result = dss_opf.series(path, tap_cost=0.05, capacitor_cost=0.2, **limits, **options)
    best = cheapest_day(settings, costs, np.array([7, 2]), np.array([0.05, 0.2]))
    assert result.validation.passed and best < np.inf
    assert result.objective <= best * (1 + SPARED)
    assert result.steps.tap_operations.sum() <= 7 and result.steps.capacitor_operations.sum() <= 2


def test_a_price_on_operations_fails_no_step_however_few_the_candidates(write, monkeypatch):
    monkeypatch.setattr(positions, "CANDIDATES_AT_ONCE", 1)
    monkeypatch.setattr(positions, "MAX_ROUNDS", 0)
    lines = [
        "New Circuit.c basekv=12.47 bus1=grid mvasc3=200 mvasc1=200",
        "New Transformer.ltc buses=[grid a] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.5",
        "New RegControl.ltc transformer=ltc winding=2 vreg=120 band=2 ptratio=60",
        "New Line.l bus1=a bus2=b r1=0.7 x1=0.9 r0=1.6 x0=2.8 length=6 units=km",
        "New Loadshape.day npts=5 interval=1 mult=[0.1 1 0.5 0.3 0.8]",
        "New Load.d bus1=b kv=12.47 kw=1800 pf=0.9 daily=day",
        "Set VoltageBases=[12.47]\nCalcVoltageBases",
    ]
    result = dss_opf.series(write("\n".join(lines)), vmin=0.995, vmax=1.005, tap_cost=0.01)
    assert result.validation.passed


@pytest.mark.parametrize("options", [{}, {"tap_cost": 0.1}], ids=["free", "priced"])
def test_progress_is_told_while_a_horizon_is_planned(write, options):
    told, path = [], write(regulated_feeder(103, 3, battery=True))
    control = "pv,storage,taps,capacitors"
    dss_opf.series(path, control=control, progress=lambda *each: told.append(each), **options)
    planning = [each for each in told if each[0].startswith("steps 1 to 3 of 3, ")]
    stages = {name.partition(", ")[2] for name, _, _ in planning}
    assert {"positions", "setpoints", "operations" if options else "positions again"} <= stages
    assert [each[1:] for each in planning[:3]] == [(0, 3), (1, 3), (2, 3)]
