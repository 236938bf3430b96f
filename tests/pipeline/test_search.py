"""On seeded feeders with loads of every model, the answer is good, and the same by any command."""

import random
from pathlib import Path

import numpy as np
import pytest

import dss_opf
from tests import plain_opendss as plain
from tests.regulated_feeders import cheapest_day, every_setting, regulated_feeder

SEEDS = (0, 1, 2, 4, 6, 7, 8, 10, 11, 30, 45, 65)
OBJECTIVES = ("losses", "import")
FAULTS = Path(__file__).parents[1] / "faults"


def test_the_seeds_have_every_load_model():
    scripts = "".join(regulated_feeder(seed) for seed in SEEDS)
    assert all(f"model={model}" in scripts for model in range(1, 9))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_solve_and_a_series_of_one_step_agree_and_make_nothing_worse(write, seed):
    path = write(regulated_feeder(seed, battery=seed % 3 == 0))
    feeder, objective = dss_opf.read(path), OBJECTIVES[seed % 2]
    options = {"control": "pv,taps,capacitors,storage", "objective": objective, "method": "local"}
    solved = dss_opf.solve(feeder, **options)
    step = dss_opf.series(feeder, steps=1, step="1h", battery_end="free", **options)
    assert solved.status == step.status == "feasible"
    assert step.objective == pytest.approx(solved.objective, rel=1e-4)

    def judged(dss):
        inside = np.abs(plain.service_pu(dss) - 1).max() <= 0.05 + 1e-6
        unused_kw = dss.PVsystems.Pmpp() - plain.delivered_kva(dss, "pvsystem.farm").real
        kw = dss.Circuit.Losses()[0] / 1000 + unused_kw, -dss.Circuit.TotalPower()[0]
        return inside, kw[seed % 2]

    passes, before_kw = judged(plain.solved(path, f"{plain.TIGHT} MaxControlIter=100"))
    passed, after_kw = judged(plain.solved(path, solved.script))
    assert passed and after_kw == pytest.approx(solved.objective, rel=1e-6)
    assert not passes or after_kw <= before_kw + 1e-6 * abs(before_kw)


@pytest.mark.parametrize("seed", [*range(56, 62)])
def test_the_positions_are_the_best_that_opendss_finds(write, seed):
    script, objective = regulated_feeder(seed, pv=False), OBJECTIVES[seed % 2]
    result = dss_opf.solve(write(script), objective=objective, method="local")
    assert result.validation.passed
    assert result.objective <= every_setting(script, 1, objective)[1].min() * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(38, 44))
@pytest.mark.parametrize("budget", [None, 0], ids=["every setting", "neighbours"])
def test_limited_and_priced_operations_match_dynamic_programming(write, monkeypatch, seed, budget):
    if budget is not None:
        monkeypatch.setattr("dss_opf.solvers.horizon.positions.BUDGET", budget)
    script, objective = regulated_feeder(seed, 5, pv=False), OBJECTIVES[seed % 2]
    draw = random.Random(seed)
    most, price = (draw.choice([2, 4, 7]), draw.choice([1, 2])), (draw.choice([0, 0.05, 1]), 0.2)
    result = dss_opf.series(
        write(script),
        objective=objective,
        method="local",
        max_tap_operations=most[0],
        max_capacitor_operations=most[1],
        tap_cost=price[0],
        capacitor_cost=price[1],
    )
    best = cheapest_day(*every_setting(script, 5, objective), np.array(most), np.array(price))
    assert result.validation.passed == (best < np.inf)
    assert result.objective <= best * (1 + 1e-6)


def test_every_step_of_a_series_finds_the_optimum_beyond_a_bend_in_the_loads_curves():
    options = {"study": FAULTS / "ganged_taps.toml", "method": "local"}
    result = dss_opf.series(FAULTS / "ganged_taps.dss", steps=3, step="1h", **options)
    assert result.steps.objective.tolist() == pytest.approx([30.434] * 3, rel=1e-4)


def test_a_feeder_of_jumping_loads_is_optimised(feeders):
    result = dss_opf.solve(feeders / "J1/Master_withPV.dss", method="local")
    assert result.validation.passed and result.objective <= 314.4445 * 1.001
