"""The loop that users drive a step at a time."""

import pandas as pd
import pytest

import dss_opf

BATTERY = "New Storage.s bus1=b kv=11 kwrated=300 kva=320 kwhrated=600 %stored=50"


def test_left_alone_it_is_the_series(small):
    feeder, objectives = dss_opf.read(small(BATTERY)), []
    with dss_opf.CoSimulation(feeder, horizon=4) as loop:
        while not loop.done:
            played = loop.advance(loop.plan())
            assert played.validation.passed
            objectives.append(played.validation.objective)
        with pytest.raises(dss_opf.InputError, match="all its 6 steps"):
            loop.advance()
    assert objectives == pytest.approx(dss_opf.series(feeder, horizon=4).steps.objective.tolist())


def test_a_new_forecast_reaches_both_the_plan_and_opendss(small):
    with dss_opf.CoSimulation(small(BATTERY)) as loop:
        loop.advance()
        assert loop.forecast().set_index("element").kw_max["pvsystem.field"] == pytest.approx(600)
        loop.update(profiles=pd.DataFrame({"pvsystem.*": [0.1] * 6}))
        assert loop.forecast().set_index("element").kw_max["pvsystem.field"] == pytest.approx(120)
        played = loop.advance()
    assert played.step == 2 and played.validation.passed
    assert played.setpoints.kw[0] == pytest.approx(120)


def test_own_setpoints_are_judged_and_the_plan_recovers(small):
    with dss_opf.CoSimulation(small(BATTERY)) as loop:
        with pytest.raises(dss_opf.InputError, match=r"load\.town gets no such setpoint"):
            loop.advance(pd.DataFrame({"element": ["load.town"], "kw": [1.0]}))
        played = loop.advance(pd.DataFrame({"element": ["storage.s"], "kw": [87.0]}))
        assert played.stored_kwh["storage.s"] == pytest.approx(300 - (87 + 3) / 0.9)
        too_much = loop.advance(pd.DataFrame({"element": ["pvsystem.field"], "kw": [900.0]}))
        assert "available_power" in {v.kind for v in too_much.validation.violations}
        while not loop.done:
            played = loop.advance()
    assert played.validation.passed and played.stored_kwh["storage.s"] >= 300 - 1e-3
