"""Batteries and counted operations, which join the steps."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf.problem.coupling.base import MoveLimits
from dss_opf.solvers.horizon.path import cheapest_path

# Beside a stiff source the network hardly matters, so the best trade can be worked out by hand.
STIFF = """
New Circuit.stiff bus1=a basekv=11 mvasc3=1e6 mvasc1=1e6
New Line.l bus1=a bus2=b r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 c1=0 c0=0
New Load.l bus1=b kv=11 kw=50 kvar=0
New Storage.s bus1=b kv=11 kwrated=100 kva=100 kwhrated=200 %reserve=10 %stored=50
~ %effcharge=90 %effdischarge=80 %idlingkw=0 {more}
Set VoltageBases=[11]
CalcVoltageBases
"""
CURVE = "\nNew XYCurve.e npts=3 xarray=[.1 .5 1] yarray=[.85 .95 .97]\nEdit Storage.s effcurve=e"
BATTERY = "New Storage.s bus1=b kv=11 kwrated=300 kva=320 kwhrated=600 %stored=50 %idlingkw=1"
TAPPED = """
Edit Line.first bus1=held
New Transformer.reg phases=3 windings=2 buses=[source held] kvs=[11 11] kvas=[5000 5000] xhl=0.2
"""


def trade(write, prices, more="", **options):
    table = pd.DataFrame({"price": prices})
    return dss_opf.series(
        write(STIFF.format(more=more)), control="storage", objective="cost", prices=table, **options
    )


@pytest.mark.parametrize(
    ("prices", "more", "end", "kw"),
    [
        # 100 kW stores 90 kWh, which gives back 72.
        ([1, 3], "", "no-emptier", [-100, 72]),
        # Down to the reserve is 80 kWh, which gives 64 and takes 80/0.9 to put back.
        ([3, 1], "", "no-emptier", [64, -80 / 0.9]),
        ([3, 1], "", "free", [64, 0]),
        # The losses outweigh the difference in price.
        ([1, 1.3], "", "no-emptier", [0, 0]),
        # 10 kW of each hour go to idling.
        ([1, 3], "%idlingkw=10", "no-emptier", [-100, 90 * 0.9 * 0.8 - 10]),
        # Full, as OpenDSS's batteries are by default.
        ([3, 1], "%stored=100", "no-emptier", [72, -100]),
        # Paid to take energy, it may not burn any by charging and discharging at once.
        ([-1], "%stored=91", "no-emptier", [-20]),
        ([1, -1], "", "no-emptier", [64, -100]),
        ([1, -1], "", "same", [64, -80 / 0.9]),
        # Below its reserve, it must charge past that before it can give anything.
        ([1, 30], "%stored=5", "no-emptier", [-100, 64]),
        ([30, 1], "%stored=5", "free", [0, 0]),
    ],
)
def test_the_best_trade_is_the_one_worked_out_by_hand(write, prices, more, end, kw):
    result = trade(write, prices, more, battery_end=end)
    assert result.validation.passed, result.reason
    assert result.storage.kw.tolist() == pytest.approx(kw, abs=2e-2)
    cost = np.dot(prices, 50 - np.array(kw))
    assert result.objective == pytest.approx(cost, abs=0.05)
    if (more, end) == ("%stored=5", "free"):
        # A battery that is held still has no multipliers that make a useful bound.
        assert result.lower_bound is None and "above 100%" in result.reason
    else:
        assert result.lower_bound <= cost + 1e-3


def test_an_efficiency_curve_is_followed_but_gives_no_bound(write):
    result = trade(write, [1, 3, 0.5, 4], "%idlingkw=2" + CURVE)
    assert result.status == "feasible" and "EffCurve" in result.reason
    assert result.objective < 50 * 8.5 - 100 and result.storage.stored_kwh.iloc[
        -1
    ] == pytest.approx(100)


def test_a_short_horizon_does_worse_and_its_bound_still_holds_for_the_whole(write):
    prices = [1, 1.1, 1.2, 1.2, 5, 5]
    whole, rolled = trade(write, prices), trade(write, prices, horizon=2)
    assert (whole.status, rolled.status) == ("optimal", "feasible")
    assert rolled.lower_bound <= whole.objective < rolled.objective - 1


def test_the_two_batteries_on_ieee37_reach_the_best_known(studies):
    result = dss_opf.series(
        studies / "ieee37_storage.dss",
        control="storage",
        objective="cost",
        prices=studies / "prices.csv",
    )
    assert result.status == "optimal"
    assert result.objective == pytest.approx(4608.208, rel=1e-6)
    assert result.before["cost"] == pytest.approx(5096.950, rel=1e-6)


def test_a_battery_takes_what_would_be_curtailed(small):
    feeder, limits = dss_opf.read(small(BATTERY)), {"max_export_kw": 300}
    alone = dss_opf.series(feeder, control="pv", **limits)
    helped = dss_opf.series(feeder, control="pv,storage", **limits)
    assert alone.validation.passed and helped.validation.passed
    assert helped.totals["curtailed_kwh"] < alone.totals["curtailed_kwh"] - 290
    assert np.hypot(helped.storage.kw, helped.storage.kvar).max() <= 320 + 1e-6


def test_opendss_clamps_the_energy_and_the_validator_sees_it(write):
    with dss_opf.CoSimulation(write(STIFF.format(more="")), steps=2, control="storage") as loop:
        drained = loop.advance(pd.DataFrame({"element": ["storage.s"], "kw": [100.0], "kvar": [0]}))
        assert drained.stored_kwh == {"storage.s": 20}
        assert [(v.kind, round(v.value)) for v in drained.validation.violations] == [
            ("energy", -25)
        ]
        last = loop.advance(pd.DataFrame({"element": ["storage.s"], "kw": [-10.0], "kvar": [0]}))
        assert [v.kind for v in last.validation.violations] == ["end_energy"]


def test_operations_are_priced_and_limited(small):
    feeder = dss_opf.read(small(TAPPED))
    study = {"control": "taps", "elements": {"transformer.reg": {"positions": [-8, 8]}}}
    free, dear, limited = (
        dss_opf.series(feeder, vmin=0.9, vmax=1.06, **study, **more)
        for more in ({}, {"tap_cost": 0.05}, {"max_tap_operations": 2})
    )
    moves = [result.totals["tap_operations"] for result in (free, dear, limited)]
    assert moves[0] == np.abs(np.diff([0, *free.setpoints.position])).sum()
    assert moves[0] > moves[1] > 0 and 0 < moves[2] <= 2
    assert dear.objective == pytest.approx(dear.totals["losses_kwh"] + 0.05 * moves[1])
    assert dear.objective < free.objective + 0.05 * moves[0]
    assert (free.status, free.lower_bound) == ("feasible", None)
    assert free.lower_bound_at_positions == pytest.approx(free.objective, rel=1e-5)


def test_the_cheapest_path_is_that_of_brute_force():
    random = np.random.default_rng(3)
    merits, settings = random.uniform(0, 4, (5, 3)), np.array([[0, 0], [1, 0], [3, 1]])
    operations = MoveLimits(np.array([0.3, 0.5]), np.zeros(5, int), np.full((1, 2), np.inf))

    def cost(path):
        moves = np.abs(np.diff(settings[[0, *path]], axis=0))
        return merits[range(5), path].sum() + (moves @ operations.cost).sum()

    best = min(cost(list(path)) for path in product(range(3), repeat=5))
    assert cost(cheapest_path(merits, settings, operations)) == pytest.approx(best)


@pytest.mark.parametrize("end", ["no-emptier", "same", "free"])
def test_a_battery_that_idles_below_its_reserve_is_not_lifted_to_it(small, end):
    result = dss_opf.series(
        small(BATTERY + " %stored=5 %idlingkw=2"),
        objective="cost",
        prices=pd.Series([0.3, 0.29, 0.28, 0.27, 0.26, 0.25]),
        battery_end=end,
        method="local",
    )
    assert result.validation.passed, result.reason
    assert result.storage.stored_kwh.tolist() == pytest.approx([30] * 6, abs=1e-2)


def test_opendss_confirms_any_charge_with_a_curve_that_it_applies_twice(write):
    # From 50 to 52.6 kW, the AC and the DC power lie on either side of the curve's middle point.
    with dss_opf.CoSimulation(
        write(STIFF.format(more=CURVE)), steps=3, step="10min", battery_end="free", method="local"
    ) as run:
        for kw in (-49.0, -51.0, -54.0):
            step = run.advance(pd.DataFrame({"element": ["storage.s"], "kw": [kw], "kvar": [0]}))
            assert step.validation.violations == ()


def test_a_plan_keeps_clear_of_the_powers_at_which_a_curve_is_applied_twice(write):
    # Its 43.8 kWh of room would take 51.2 kW for an hour, at 95% and then 90%.
    path = write(STIFF.format(more="%stored=78.1" + CURVE))
    result = dss_opf.series(path, objective="cost", prices=pd.Series([0.1, 0.9]), step="1h")
    assert result.validation.passed
    assert -50 <= result.storage.kw[0] < -49.9
