"""A user's own constraints, costs and objectives in a series."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf.problem.objectives import OBJECTIVES, Objective, Terms

LOAD_KW, SUN = np.array([100.0, 300.0, 200.0, 400.0]), np.array([0.2, 1.0, 0.6, 0.0])
PV, BATTERY = "pvsystem.roof", "storage.cell"
# The line loses next to nothing, so the source gives the load less the PV and the battery.
STIFF = f"""
Clear
New Circuit.stiff bus1=head basekv=12.47 pu=1.0 mvasc3=1e5 mvasc1=1e5
New Line.short bus1=head bus2=end r1=1e-3 x1=1e-3 r0=1e-3 x0=1e-3 c1=0 c0=0 length=1
New Loadshape.use npts=4 interval=1 mult={LOAD_KW.tolist()}
New Loadshape.sun npts=4 interval=1 mult={SUN.tolist()}
New Load.shop bus1=end kv=12.47 kw=1 kvar=0 daily=use
New PVSystem.roof bus1=end kv=12.47 pmpp=250 kva=300 daily=sun %cutin=0 %cutout=0
New Storage.cell bus1=end kv=12.47 kwrated=100 kva=100 kwhrated=200 %stored=50 %reserve=0
~ %effcharge=100 %effdischarge=100 %idlingkw=0
Set VoltageBases=[12.47]
CalcVoltageBases
Solve
"""
DAY = {"steps": 4, "step": "1h"}


def kw_of(result, name):
    return result.setpoints.query("element == @name").kw.to_numpy()


def test_a_constraint_follows_the_step_the_loads_and_the_sun(write):
    def rules(x):
        yield x.kw[PV] <= 0.7 * x.kw["load.shop"]
        if x.hour >= 3:
            yield x.kw[PV] == x.available_kw[PV] / x.step

    result = dss_opf.series(write(STIFF), control="pv", constraints=rules, **DAY)
    assert kw_of(result, PV) == pytest.approx([50, 210, 50, 0], abs=1e-3)
    assert result.status == "optimal" and result.objective == pytest.approx(140, abs=0.01)
    assert result.before["hours_outside_limits"] == 2
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_a_battery_under_a_constraint_and_a_cost_matches_enumeration(write):
    def cost(source_kw, battery_kw):
        return (source_kw - 100) ** 2 / 100 + (source_kw + battery_kw) ** 2 / 1e3

    net_kw, grid = LOAD_KW - 250 * SUN, np.arange(-100.0, 100.1, 2.5)
    kw = np.array(list(itertools.product(grid, repeat=3)))
    kw = np.column_stack([kw, -kw.sum(axis=1)])
    stored_kwh = 100 - kw.cumsum(axis=1)
    allowed = (np.abs(kw) <= 100) & (stored_kwh >= 0) & (stored_kwh <= 200) & (kw <= net_kw / 5)
    costs = cost(net_kw - kw, kw).sum(axis=1)[allowed.all(axis=1)]

    result = dss_opf.series(
        write(STIFF),
        control="storage",
        objective="cost",
        price=0.01,
        battery_end="same",
        constraints=lambda x: [x.kw[BATTERY] <= (x.source_kw + x.kw[BATTERY]) / 5],
        extra_cost=lambda x: cost(x.source_kw, x.kw[BATTERY]),
        **DAY,
    )
    best = costs.min() + 0.01 * net_kw.sum()
    assert result.validation.passed and result.lower_bound <= best * (1 + 1e-5)
    assert result.objective == pytest.approx(best, rel=1e-4)
    assert kw_of(result, BATTERY)[-1] == pytest.approx(80, abs=0.01)


def test_a_schedule_that_breaks_one_fails_at_its_step(write):
    table = pd.DataFrame({"step": [1, 2, 3, 4], "element": PV, "kw": [50, 200, 150, 0], "kvar": 0})
    most = {"pv": {"elements": ["pvsystem.*"], "max_kw": 180}}
    verdict = dss_opf.validate(
        write(STIFF),
        table,
        groups=most,
        constraints=lambda x: x.kw[PV] >= 10 * (x.step == 4),
        **DAY,
    )
    assert verdict.steps.passed.tolist() == [True, False, True, False]
    assert {found.kind for found in verdict.violations} == {"group_kw", "constraint"}


def test_other_constraints_do_not_resume_a_run(write, tmp_path):
    path, out = write(STIFF), tmp_path / "out"
    for most_kw, kept in ((100, False), (100, True), (120, False)):
        rules = lambda x, most_kw=most_kw: {"most": x.kw[PV] <= most_kw}  # noqa: E731
        result = dss_opf.series(path, control="pv", constraints=rules, out=out, **DAY)
        assert kw_of(result, PV).max() == pytest.approx(most_kw, abs=1e-3)
        assert any("earlier run" in note for note in result.notes) == kept


def test_workers_take_a_lambda_and_a_registered_objective(write, monkeypatch):
    wanted_kvar = 30.0

    def steady(network, units, study):
        terms = Terms.zero(len(units))
        terms.slope[:, 0], terms.centre[:, 1], terms.weight[:, 1] = -1.0, wanted_kvar, 1.0
        return Objective("kW", 1.0, Terms.zero(1), terms)

    monkeypatch.setitem(OBJECTIVES, "steady", steady)
    result = dss_opf.series(
        write(STIFF),
        control="pv",
        objective="steady",
        constraints=lambda x: [x.kw[PV] <= 100],
        extra_cost=lambda x: 2 * x.kvar[PV] ** 2,
        workers=2,
        **DAY,
    )
    assert kw_of(result, PV) == pytest.approx([50, 100, 100, 0], abs=1e-3)
    assert result.setpoints.kvar.to_numpy() == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"control": "pv"},
        {"control": "pv,storage", "objective": "cost", "price": 0.2, "demand_charge": 3},
        {"control": "storage", "objective": "peak"},
    ],
)
def test_a_steps_shadow_price_is_what_the_period_saves(options, write, tmp_path):
    path, name = write(STIFF), PV if options["control"] == "pv" else BATTERY
    steps = (4, 5) if name == PV else (7, 8)

    def run(most_kw):
        rules = lambda x: {"cap": x.kw[name] <= (most_kw if x.step in steps else 500)}  # noqa: E731
        return dss_opf.series(path, steps=8, step="30min", constraints=rules, **options)

    result = run(40)
    prices = result.binding.query("element == 'cap'").set_index("step").shadow_price
    assert set(prices.index) <= set(steps) and prices.sum() > 0.1
    assert prices.sum() == pytest.approx((run(38).objective - run(42).objective) / 4, rel=2e-3)
    stored = dss_opf.load(result.write(tmp_path / "out"))
    pd.testing.assert_frame_equal(stored.binding, result.binding)


def test_only_the_peak_step_has_a_shadow_price_on_the_peak(write):
    # The shop then draws 90, 290 and 190 kW beyond what the roof may give.
    cap = {"constraints": lambda x: x.kw[PV] <= 10, "control": "pv", "objective": "peak"}
    result = dss_opf.series(write(STIFF), steps=3, step="1h", **cap)
    assert result.binding.step.tolist() == [2]
    assert result.binding.shadow_price.item() == pytest.approx(1, abs=1e-4)
    quarters = dss_opf.series(write(STIFF), hour=1.5, steps=2, step="15min", **cap).binding
    assert quarters.shadow_price.to_numpy() == pytest.approx(1, abs=1e-4) and len(quarters)


def test_a_binding_table_with_rows_at_some_steps_opens_without_the_record_of_files(write, tmp_path):
    cap = {"constraints": lambda x: x.kw[PV] <= 10, "control": "pv", "objective": "peak"}
    folder = dss_opf.series(write(STIFF), steps=3, step="1h", **cap).write(tmp_path / "copy")
    (folder / ".dss-opf-files.jsonl").unlink()
    assert dss_opf.load(folder).binding.step.tolist() == [2]


def test_steps_that_are_solved_together_have_the_shadow_prices_of_each_alone():
    day = dss_opf.series("village", control="pv", step="1h", hour=10, steps=3, method="local")
    alone = dss_opf.solve("village", control="pv", hour=12, method="local").binding
    own = day.binding.query("step == 2")
    assert len(alone) and own.bus.tolist() == alone.bus.tolist()
    assert own.shadow_price.to_numpy() == pytest.approx(alone.shadow_price.to_numpy(), rel=1e-2)


def test_a_credit_gives_no_false_bound_under_a_rolling_demand_charge():
    day = {"step": "2h", "control": "pv,storage", "objective": "cost", "price": 0.1}
    day |= {"demand_charge": 5, "extra_cost": lambda x: -8.27}
    whole = dss_opf.series("village", method="local", **day)
    rolling = dss_opf.series("village", horizon=6, **day)
    assert whole.validation.passed and whole.objective < 0.995 * rolling.objective
    assert rolling.status == "feasible" and (rolling.lower_bound or 0) <= whole.objective
