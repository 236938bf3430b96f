"""Bounds of coupled plans that are found in batches: true, and near enough to prove them."""

from dataclasses import replace

import numpy as np
import pytest

import dss_opf
from dss_opf.pipeline import bounded_together as together

FEEDER = """
New Circuit.c bus1=a basekv=12.47 pu=1.02 mvasc3=200 mvasc1=200
New Line.l bus1=a bus2=b r1=0.35 x1=0.45 r0=0.8 x0=1.4 length=4 units=km
New Line.m bus1=b bus2=c r1=0.35 x1=0.45 r0=0.8 x0=1.4 length=3 units=km
New Loadshape.sun npts=4 interval=1 mult=[0.25 1 1 0.3]
New Load.d bus1=b kv=12.47 kw={kw} pf=0.9
New Load.e bus1=c.1 phases=1 kv=7.2 kw=150 pf=0.9
New PVSystem.p bus1=c kv=12.47 pmpp=1600 kva=1800 daily=sun
New Storage.s bus1=c kv=12.47 kwrated=100 kwhrated=400 %stored=50
Set VoltageBases=[12.47]
CalcVoltageBases
"""
STUDY = {"steps": 4, "step": "1h", "control": "pv,storage"}


@pytest.mark.parametrize("kw", [830, 880])
def test_a_day_whose_imports_and_exports_nearly_cancel_is_proved(write, kw):
    result = dss_opf.series(write(FEEDER.format(kw=kw)), objective="import", **STUDY)
    assert abs(result.objective) < 0.06 * result.steps.objective.abs().sum()
    assert result.status == "optimal"


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "import", "vmax": 1.025},
        {"objective": "import", "fair_curtailment": True},
        {"objective": "losses", "count_battery_losses": True},
        {"objective": "peak"},
        {"objective": "cost", "price": 0.1, "demand_charge": 2},
    ],
    ids=str,
)
def test_bounds_from_worse_setpoints_stay_below_what_opendss_confirms(write, monkeypatch, options):
    path, own = write(FEEDER.format(kw=1500)), together._bounds
    batches = []

    def from_worse_setpoints(posed, goal):
        worse = [
            (model, replace(found, point=model.evaluate(found.point.kva * 0.97 - 15j)))
            for model, found in posed
        ]
        values = [[found.point.objective for _, found in each] for each in (posed, worse)]
        batches.append([own(worse, goal), own(posed, goal), *values])
        return batches[-1][1]

    monkeypatch.setattr(together, "_bounds", from_worse_setpoints)
    result = dss_opf.series(path, **STUDY, **options)
    assert result.status == "optimal"
    from_worse, from_best, confirmed, worse = np.hstack(batches)
    assert (worse > confirmed).any()
    assert (from_worse <= confirmed).all() and (from_best <= confirmed).all()
