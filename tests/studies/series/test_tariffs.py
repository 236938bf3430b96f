"""Peaks, demand charges, export prices, and the batteries' own losses."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import dss_opf

# Beside a stiff source the network hardly matters. The load's profile is its kW over 100, and the
# battery holds 100 kWh, between 20 and 200.
STIFF = """
New Circuit.stiff bus1=a basekv=11 mvasc3=1e6 mvasc1=1e6
New Line.l bus1=a bus2=b r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 c1=0 c0=0
New Load.l bus1=b kv=11 kw=100 kvar=0
{more}
Set VoltageBases=[11]
CalcVoltageBases
"""
BATTERY = (
    "New Storage.s bus1=b kv=11 kwrated=100 kva=100 kwhrated=200 %reserve=10 %stored=50 "
    "%effcharge=100 %effdischarge=80 %idlingkw=0"
)
PV = "New PVSystem.p bus1=b kv=11 pmpp=300 kva=300 %cutin=0 %cutout=0"
GENERATOR = "New Generator.g bus1=b kv=11 kw=150 kvar=0 maxkvar=0 minkvar=0"


def study(write, more, load_kw, **options):
    profiles = pd.DataFrame({"load.l": np.array(load_kw) / 100})
    return write(STIFF.format(more=more)), {"profiles": profiles, "step": "1h", **options}


def run(*given, **options):
    feeder, options = study(*given, **options)
    return dss_opf.series(feeder, **options)


def cheapest(load_kw, buy, sell, charge):
    """The least bill, over every path of BATTERY's energy in steps of 5 kWh."""
    paths = np.array([*product(range(20, 201, 5), repeat=len(load_kw))])
    gained = np.diff(paths[paths[:, -1] >= 100], prepend=100)
    drawn = np.where(gained > 0, gained, 0.8 * gained)
    kw = (load_kw + drawn)[(np.abs(drawn) <= 100).all(axis=1)]
    return ((np.where(kw > 0, buy, sell) * kw).sum(axis=1) + charge * kw.max(axis=1).clip(0)).min()


def test_the_peak_of_ieee37_is_the_best_known(studies):
    result = dss_opf.series(studies / "ieee37_storage.dss", control="storage", objective="peak")
    assert result.status == "optimal" and result.lower_bound <= 1900.778
    assert result.objective == pytest.approx(1900.778, rel=1e-5)
    assert result.totals["peak_kw"] == pytest.approx(result.objective)
    assert result.before["objective"] == pytest.approx(2566.478, rel=1e-6)


def test_a_peak_is_shaved_and_nothing_else_is_cycled_or_curtailed(write):
    # The full battery's 100 kW is the limit. It takes 125 kWh, and none has to come from the grid.
    sun = pd.DataFrame({"load.l": [0.5, 0.5, 4, 0.5, 0.5], "pvsystem.p": [0, 1, 0, 1, 0]})
    result = run(write, f"{BATTERY}\n{PV}", [], profiles=sun, objective="peak")
    assert (result.status, result.totals["peak_step"]) == ("optimal", 3)
    assert result.objective == pytest.approx(300, abs=1e-2)
    assert result.totals["curtailed_kwh"] == pytest.approx(0, abs=0.05)
    assert result.totals["battery_losses_kwh"] == pytest.approx(25, abs=0.05)


def test_a_battery_below_its_reserve_is_filled_in_time_for_the_peak(write):
    # It can give nothing at first, and later only once it holds more than 150 kWh.
    battery = BATTERY.replace("%reserve=10", "%reserve=75")
    result = run(write, battery, [290, 0, 0, 300], objective="peak")
    assert result.objective == pytest.approx(290, abs=1e-2)


def test_the_peak_of_an_instant_is_its_import(write):
    result = dss_opf.solve(write(STIFF.format(more=PV)), objective="peak")
    assert (result.status, result.unit) == ("optimal", "kW")
    assert result.objective == pytest.approx(-200, abs=1e-3)


@pytest.mark.parametrize(
    ("load_kw", "buy", "sell", "charge", "proved"),
    [
        ([40, 170, 40], [1, 1, 1], [1, 1, 1], 2, True),
        # The charge is not worth the battery's losses.
        ([40, 200, 40], [1, 1, 1], [1, 1, 1], 0.1, True),
        # It pays to cover the load, but not to export.
        ([40, 40, 40], [1, 3, 1.1], [0.5, 0.5, 0.5], 0, True),
        ([-60, 40, 20], [2, 3, 1], [-1, 0, 0], 0, True),
        ([-60, 200, 40], [1, 3, 2], [0.2, 2, 0.2], 1.5, True),
        # Exports earn more than imports cost, which no small move from idling shows.
        ([20, 20, 20], [1, 1, 1], [2, 2, 2], 0, False),
        ([20, 60, 20], [-1, 1, 1], [0, 0, 3], 0.5, False),
    ],
)
def test_the_bill_is_the_least_of_all_paths(write, load_kw, buy, sell, charge, proved):
    prices = pd.DataFrame({"price": buy, "export_price": sell})
    result = run(write, BATTERY, load_kw, objective="cost", prices=prices, demand_charge=charge)
    least = cheapest(load_kw, buy, sell, charge)
    assert result.validation.passed and (result.status == "optimal" or not proved)
    assert result.objective == pytest.approx(least, abs=0.02)
    assert result.totals["cost"] == pytest.approx(result.objective)
    assert result.lower_bound is None or result.lower_bound <= least + 1e-3
    assert "lower objective than our model" not in result.reason


@pytest.mark.parametrize(
    ("price", "export_price", "generated_kw", "cost"),
    [
        (3, 1, 100, 200),
        (3, 2.5, 150, 175),
        (1.5, 1, 0, 150),
        (1.5, 4, 150, 100),
        (1.5, 2.5, 0, 150),
    ],
)
def test_a_generator_runs_as_far_as_each_price_pays(write, price, export_price, generated_kw, cost):
    result = dss_opf.solve(
        write(STIFF.format(more=GENERATOR)),
        control="generators",
        objective="cost",
        price=price,
        export_price=export_price,
        elements={"generator.g": {"cost": 2}},
    )
    assert result.status == "optimal" and result.lower_bound <= cost + 1e-4
    assert result.setpoints.kw[0] == pytest.approx(generated_kw, abs=1e-3)
    assert result.objective == pytest.approx(cost, abs=1e-3)
    if generated_kw == 100:
        # The generator meets any further load.
        assert result.prices.price_kw.tolist() == pytest.approx([2] * len(result.prices), abs=1e-3)


@pytest.mark.parametrize(("export_price", "export_kwh"), [(0.5, 200), (0, 200), (-1, 0), (2, 200)])
def test_pv_is_curtailed_only_where_exports_are_charged_for(write, export_price, export_kwh):
    result = run(write, PV, [450, 100], objective="cost", export_price=export_price)
    assert result.status == "optimal"
    assert result.totals["export_kwh"] == pytest.approx(export_kwh, abs=1e-2)
    assert result.objective == pytest.approx(150 - export_price * export_kwh, abs=1e-2)
    assert result.steps.export_price.tolist() == [export_price] * 2


@pytest.mark.parametrize(
    ("when", "months"),
    [
        ({}, [1, 1, 1, 1]),
        ({"start": "2024-02-29T22:00"}, [1, 1, 2, 2]),
        ({"hour": 31 * 24 - 1}, [1, 2, 2, 2]),
        ({"hour": 365 * 24 - 3}, [1, 1, 1, 2]),
    ],
)
def test_each_calendar_month_pays_for_its_own_peak(write, when, months):
    load_kw = pd.Series([300, 100, 200, -50])
    result = run(write, "", load_kw, objective="cost", price=0, demand_charge=2, **when)
    demand_cost = 2 * load_kw.groupby(months).max().clip(lower=0).sum()
    assert result.steps.billing_month.tolist() == months and result.status == "optimal"
    assert result.objective == pytest.approx(demand_cost, abs=1e-2)
    assert result.before["demand_cost"] == pytest.approx(demand_cost, abs=1e-2)


@pytest.mark.parametrize(
    "options", [{"objective": "peak"}, {"objective": "cost", "demand_charge": 9}]
)
def test_a_rolling_horizon_does_not_shave_below_the_peak_so_far(write, tmp_path, options):
    load_kw = [400, 0, 0, 250, 0, 0]
    feeder, options = study(write, BATTERY, load_kw, horizon=2, advance=1, **options)

    def interrupt(stage, done, total):
        if stage == "steps" and done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dss_opf.series(feeder, out=tmp_path / "out", progress=interrupt, **options)
    result = dss_opf.series(feeder, out=tmp_path / "out", **options)
    assert any("kept from an earlier run" in note for note in result.notes)
    # Down to its reserve, the battery gives 64 kWh.
    assert result.totals["peak_kw"] == pytest.approx(336, abs=1e-2)
    assert result.totals["battery_losses_kwh"] == pytest.approx(16, abs=0.1)
    whole = dss_opf.series(feeder, **{**options, "horizon": None, "advance": None})
    assert 0.9 * whole.objective < result.lower_bound <= whole.objective
    with dss_opf.CoSimulation(feeder, **options) as loop:
        given_kw = [loop.advance().setpoints.kw[0] for _ in load_kw]
    assert np.clip(given_kw, 0, None) == pytest.approx([64, 0, 0, 0, 0, 0], abs=0.1)


@pytest.mark.parametrize(
    ("options", "least"),
    [({"objective": "peak"}, 200), ({"objective": "cost", "demand_charge": 9, "horizon": 2}, 2100)],
)
def test_a_rising_peak_without_batteries_is_proved(write, options, least):
    result = run(write, PV, [300, 300, 400, 500], **options)
    assert result.status == "optimal" and result.objective == pytest.approx(least, abs=1e-2)


@pytest.mark.parametrize(
    ("more", "options", "kw"),
    [
        (PV, {"export_price": 0}, [300, 300]),
        (
            GENERATOR,
            {"control": "generators", "demand_charge": 9, "elements": {"generator.g": {"cost": 2}}},
            [150, 0],
        ),
    ],
)
def test_live_controls_keep_to_the_tariff(write, more, options, kw):
    result = run(write, more, [400, 100], objective="cost", local_controls="live", **options)
    assert result.setpoints.kw.tolist() == pytest.approx(kw, abs=1e-2)


def test_a_cosimulation_takes_new_export_prices(write):
    feeder, options = study(write, PV, [100, 100], objective="cost")
    with dss_opf.CoSimulation(feeder, **options) as loop:
        assert loop.advance().setpoints.kw[0] == pytest.approx(300, abs=1e-2)
        loop.update(prices=pd.DataFrame({"price": [1, 1], "export_price": [1, -1]}))
        assert loop.advance().setpoints.kw[0] == pytest.approx(100, abs=1e-2)


def test_counted_battery_losses_are_worth_what_they_save():
    options = {"control": "pv,storage", "steps": 8, "step": "3h"}
    plain = dss_opf.series("village", **options)
    counted = dss_opf.series("village", count_battery_losses=True, **options)
    lost_kwh = [
        sum(totals[f"{name}_kwh"] for name in ("losses", "curtailed", "battery_losses"))
        for totals in (counted.totals, counted.before, plain.totals)
    ]
    assert counted.status == "optimal"
    assert [counted.objective, counted.before["objective"]] == pytest.approx(lost_kwh[:2])
    assert lost_kwh[0] < lost_kwh[1] < lost_kwh[2]


def test_a_battery_takes_what_would_be_curtailed_if_it_loses_less(write):
    # Of 200 kW that may not be exported, it stores 100 kWh, and loses a fifth in giving it back.
    sun = pd.DataFrame({"load.l": [1, 1], "pvsystem.p": [1, 0]})
    options = {"max_export_kw": 0, "battery_end": "same", "count_battery_losses": True}
    result = run(write, f"{BATTERY}\n{PV}", [], profiles=sun, **options)
    assert result.status == "optimal" and result.objective == pytest.approx(120, abs=1e-2)


@pytest.mark.parametrize(
    ("text", "options", "price", "export_price"),
    [
        ("price,export_price\n0.2,0.05\n", {}, 0.2, 0.05),
        ("Export Price (EUR/MWh);Day-ahead (EUR/MWh)\n50,5;200,0\n", {}, 0.2, 0.0505),
        ("price (EUR/kWh),export_price (EUR/MWh)\n0.2,50\n", {}, 0.2, 0.05),
        ("price,export_price\n200,50\n", {"price_unit": "MWh"}, 0.2, 0.05),
        ("price,export_price\n0.2,0.05\n", {"price_column": "export_price"}, 0.05, 0.05),
        ("export_price\n0.05\n", {"price": 0.3}, 0.3, 0.05),
        ("price\n0.2\n", {"price": 5, "export_price": 0.1}, 0.2, 0.1),
    ],
)
def test_export_prices_are_read_as_prices_are(write, text, options, price, export_price):
    result = run(write, "", [-100], objective="cost", prices=write(text, "p.csv"), **options)
    assert (result.steps.price[0], result.steps.export_price[0]) == pytest.approx(
        (price, export_price)
    )
    assert result.objective == pytest.approx(-100 * export_price, abs=1e-4)
    assert any("price acts only without" in note for note in result.notes) == (
        price == 0.2 and "price" in options
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("price (EUR/MWh),export_price\n200,50\n", "different units"),
        ("price (ct/kWh),export_price (EUR/kWh)\n20,0.05\n", "different units"),
        ("price,export_price\n0.2,\n0.2,0.1\n", "export_price"),
        ("price,export price north,export price south\n0.2,0.1,0.1\n", "several columns"),
    ],
)
def test_doubtful_export_prices_are_refused(write, text, words):
    with pytest.raises(dss_opf.InputError, match=words):
        run(write, "", [100], objective="cost", prices=write(text, "p.csv"))


@pytest.mark.parametrize("tariff", [{"demand_charge": 5}, {"export_price": 0.03}])
def test_a_bill_with_no_price_of_imports_is_warned_of(write, tariff):
    for price, expected in (({}, True), ({"price": 1}, False)):
        result = run(write, PV, [400], objective="cost", **tariff, **price)
        assert ("No price of imports" in " ".join(result.summary()["warnings"])) == expected
