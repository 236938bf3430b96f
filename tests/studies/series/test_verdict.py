"""What a series says of its inputs and its results."""

from types import SimpleNamespace

import pandas as pd
import pytest

import dss_opf
from dss_opf.problem.coupling.stored_energy import StoredEnergy
from dss_opf.report import series_report, words

BATTERY = "New Storage.b bus1=b kv=11 kwrated=200 kva=200 kwhrated=900 %stored=50 %idlingkw=1"


def noted(result, said):
    return any(said in note for note in result.notes)


@pytest.mark.parametrize("unit", ["(kVA)", "(kvar)", "(V)", "(W/m2)"])
def test_a_profile_with_a_unit_that_does_not_fit_is_refused(small, write, unit):
    frame = pd.DataFrame({f"load.town {unit}": [2, 3]})
    for table in (frame, write(frame.to_csv(index=False), "p.csv")):
        with pytest.raises(dss_opf.InputError, match=r"cannot be converted for load\.town"):
            dss_opf.series(small(), profiles=table)


def test_a_shape_in_kw_takes_kw_and_remarks_are_ignored(small, write):
    feeder = small(
        "New LoadShape.meter npts=2 interval=1 mult=[5 6] useactual=yes\n"
        "New Load.shop bus1=a kv=11 kw=10 daily=meter"
    )
    table = write("meter (kW),demand (pu),Remarks\n20,0.5,fog\n30,1,\n", "p.csv")
    result = dss_opf.series(feeder, profiles=table, control="none")
    assert result.steps.load_kw.tolist() == pytest.approx([20 + 510, 30 + 1020])
    assert noted(result, "ignored: 'Remarks'")


@pytest.mark.parametrize("content", ["load.town\nfog\nrain\n", "step,twon\n1,1\n2,1\n"])
def test_a_spoilt_profile_is_no_remark(small, write, content):
    with pytest.raises(dss_opf.InputError, match=r"'fog'|'twon'"):
        dss_opf.series(small(), profiles=write(content, "p.csv"))


def test_the_unit_of_a_price_is_never_passed_over(small):
    def run(label):
        return dss_opf.series(small(), prices=pd.DataFrame({label: [10]}), steps=1, control="none")

    assert noted(run("Price (c/kWh)"), "not converted")
    assert not noted(run("Price (C$/kWh)"), "not converted")
    for label in ("Price ($/MWh)", "Price (EURperMWh)", "LMP ($/MW)"):
        assert run(label).steps.price.tolist() == [0.01]


def test_pv_without_a_shape_is_noted(small):
    feeder, options = small("New PVSystem.lamp bus1=a kv=11 pmpp=9 kva=9"), {"control": "none"}
    assert noted(dss_opf.series(feeder, **options), "at night: pvsystem.lamp.")
    sun = pd.DataFrame({"pvsystem.lamp": [0, 1]})
    assert not noted(dss_opf.series(feeder, profiles=sun, **options), "at night")


def test_battery_losses_are_what_opendss_neither_returns_nor_stores(small):
    result = dss_opf.series(small(BATTERY), method="local")
    lost_kwh = -result.storage.kw.sum() - (result.storage.stored_kwh.iloc[-1] - 450)
    assert result.totals["battery_losses_kwh"] == pytest.approx(lost_kwh, rel=1e-4)
    assert result.before["battery_losses_kwh"] == pytest.approx(6 * 2, rel=1e-2)
    assert "Battery losses" in str(series_report.report_text(result))


def test_a_feeder_without_positions_has_one_bound_and_none_that_says_nothing(small, monkeypatch):
    result = dss_opf.series(small(), steps=2)
    assert result.lower_bound is not None and result.lower_bound_at_positions is None
    monkeypatch.setattr(StoredEnergy, "dual_term", lambda *_: -2 * result.objective)
    weak = dss_opf.series(small("New Storage.s bus1=b kv=11 kwrated=1 kwhrated=4"), steps=2)
    assert (weak.status, weak.lower_bound, weak.gap) == ("feasible", None, None)
    assert "above 100%" in weak.reason


@pytest.mark.parametrize(("anywhere", "shown"), [(None, True), (5.0, True), (9.0, False)])
def test_the_bound_at_positions_is_told_if_it_is_the_tighter(anywhere, shown):
    outcome = SimpleNamespace(status="feasible", reason="", lower_bound=anywhere, gap=0.5)
    outcome.lower_bound_at_positions, outcome.gap_at_positions = 9.0, 0.1
    assert ("better positions" in " ".join(words.nearness(outcome, "kW"))) == shown
