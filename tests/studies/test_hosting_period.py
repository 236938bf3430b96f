"""Hosting over a period holds at every step in plain OpenDSS, and a little more does not."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf.report.hosting_report import report_text
from dss_opf.studies.hosting.fair_shares import fair_shares
from tests import plain_opendss as plain
from tests.plain_period import PlainPeriod, played
from tests.studies.test_hosting import FEEDER, within

SUN = [0, 0.9, 1, 0.3]
SHAPES = f"""
New LoadShape.demand npts=4 interval=1 mult=[0.6 0.3 1 1.2]
New LoadShape.sun npts=4 interval=1 mult={SUN}
BatchEdit Load..* daily=demand
Edit PVSystem.old daily=sun
"""
ONE_LINE = """New Circuit.c basekv=(7.2 3 sqrt *) pu={} bus1=s r1=0 x1=1e-6 r0=0 x0=1e-6
New Line.a bus1=s bus2=a {} c1=0 c0=0 length=1
Set VoltageBases=[12.470766]
CalcVoltageBases
"""
RESISTIVE = ONE_LINE.format(1, "r1=10 x1=0 r0=10 x0=0")
QUICK = {"steps": 4, "control": "none"}


@pytest.fixture
def feeder(write):
    return write(FEEDER.format(SHAPES))


def check_envelopes(path, result):
    """Every corner holds, and so does any bus idle. No one limit could be 5% larger."""
    period = PlainPeriod(path, result)
    corners, count = period.corners(), len(period.sites)
    assert period.hold_at(period.corners((1, 0, -1))).all()
    for site, side in np.ndindex(count, 2):
        factors = np.ones((count, 2))
        factors[site, side] = 1.05
        assert not period.hold_at(corners[corners[:, site] == 1 - 2 * side], factors).any()


def test_envelopes_and_a_size_by_hand(write):
    # At v pu, the power through 10 ohms is 3 v (v - 1) 7.2² / 10 MW.
    sun = pd.DataFrame({"pvsystem.new": [0.2, 0.8, 0.5]})
    result = dss_opf.hosting(write(RESISTIVE), at="a", profiles=sun, control="none")
    export_kw, import_kw = (3 * v * 0.05 * 7.2**2 * 100 for v in (1.05, 0.95))
    table, row = result.envelopes, result.capacity.iloc[0]
    assert list(table.columns[:4]) == ["step", "bus", "export_kw", "import_kw"]
    assert table.step.tolist() == [1, 2, 3]
    assert table.export_kw.tolist() == pytest.approx([export_kw] * 3, rel=7e-3)
    assert table.import_kw.tolist() == pytest.approx([import_kw] * 3, rel=7e-3)
    assert {*table.export_limit} == {"vmax"} and {*table.import_limit} == {"vmin"}
    assert (row.kw, row.step, row.limit) == (pytest.approx(export_kw / 0.8, rel=2e-3), 2, "vmax")


def test_three_buses_of_the_ieee_123_day(studies):
    path = studies / "ieee123_day.dss"
    options = {"steps": 3, "step": "6h", "vmax": 1.06, "tolerate": 0.005, "control": "none"}
    period = PlainPeriod(path, dss_opf.hosting(path, at="65,114,83", **options))
    assert period.hold_at(period.corners()).all()
    assert not period.hold_at(period.corners(), 1.05).any()


def test_unbalanced_envelopes_hold_in_any_mix_and_each_is_as_large_as_it_can_be(feeder):
    result = dss_opf.hosting(feeder, at="a,one,two", **QUICK)
    check_envelopes(feeder, result)
    assert result.export_limits.kw.tolist() == pytest.approx(
        result.envelopes.groupby("bus", sort=False).export_kw.min().tolist()
    )
    assert result.figure("envelopes").data


def test_many_equal_envelopes_hold_at_the_worst_corner_of_every_voltage(feeder):
    result = dss_opf.hosting(feeder, at="a.1,a.3,b.2,b.3,one,two", sharing="equal", **QUICK)
    assert len(result.envelopes[["step", "export_kw", "import_kw"]].drop_duplicates()) == 4
    period = PlainPeriod(feeder, result)
    corners = period.worst_corners(1)
    assert period.hold_at(corners).all()
    assert not period.hold_at(corners, 1.05).any()


def test_an_envelope_stops_at_an_overvoltage_that_more_export_would_end(write):
    path = write(ONE_LINE.format(1.045, "r1=1 x1=10 r0=1 x0=10"))
    period = PlainPeriod(path, dss_opf.hosting(path, at="a", steps=1, control="none"))
    assert period.hold_at(np.linspace(-1, 1, 9)[:, None]).all()
    assert not period.hold_at(np.ones((1, 1)), 1.05).any()
    assert period.hold_at(np.ones((1, 1)), 2.2).all()


def test_one_rating_stops_both_import_and_exports_that_first_relieve_it(feeder):
    result = dss_opf.hosting(feeder, at="a", steps=1, control="none", ratings="normal", vmax=1.3)
    period, dss, row = (
        PlainPeriod(feeder, result),
        plain.Plain(feeder).dss,
        result.envelopes.iloc[0],
    )
    for kw in (row.export_kw, -row.import_kw):
        period.voltages([[kw]])
        dss.Circuit.SetActiveElement("line.a")
        assert 99 < max(dss.CktElement.CurrentsMagAng()[::2]) <= 100
    assert row.export_limit == row.import_limit == "rating"


def test_each_size_holds_at_every_step_and_control_adds_room(feeder):
    result = dss_opf.hosting(feeder, at="b,one", steps=4)
    for site, row in enumerate(result.capacity.itertuples()):
        period = PlainPeriod(feeder, result, sites=slice(site, site + 1))
        assert period.pv_holds(row.kw, SUN).all()
        assert np.flatnonzero(~period.pv_holds(1.01 * row.kw, SUN)).tolist() == [row.step - 1]
        assert row.controlled_kw > 1.1 * row.kw
        for controlled, kw in ((False, row.kw), (True, row.controlled_kw)):
            given = []
            for dss in played(feeder, result.script(row.bus, controlled=controlled)):
                assert within(dss)
                given.append(plain.delivered_kva(dss, f"pvsystem.new_{row.bus}").real)
            assert given == pytest.approx(kw * np.array(SUN), rel=1e-6, abs=1e-6)
    new = result.setpoints.query("element == 'pvsystem.new_one'")
    assert new.step.tolist() == [1, 2, 3, 4]
    assert new.kw.tolist() == pytest.approx(row.controlled_kw * np.array(SUN))


def test_a_battery_follows_its_own_dispatch_however_often_a_step_is_tried(write):
    # It runs empty after two steps.
    pack = "New Storage.s bus1=b kv=12.47 kwrated=400 kva=400 kwhrated=1000 state=discharging"
    path = write(FEEDER.format(SHAPES + pack))
    check_envelopes(path, dss_opf.hosting(path, at="b", **QUICK))


def test_steps_that_are_outside_their_limits_get_nothing_unless_tolerated(feeder):
    options = {"at": "b", "vmin": 1.005, **QUICK}
    result = dss_opf.hosting(feeder, **options)
    sound, table = PlainPeriod(feeder, result).sound, result.envelopes
    assert 0 < sound.sum() < 4
    assert table.already_broken.tolist() == (~sound).tolist()
    assert (table.export_kw > 0).tolist() == (table.import_kw > 0).tolist() == sound.tolist()
    assert (result.capacity.kw[0], result.capacity.already_broken[0]) == (0, True)
    assert any("--tolerate" in warning for warning in result.summary()["warnings"])
    check_envelopes(feeder, dss_opf.hosting(feeder, tolerate=0.002, **options))


def test_the_verdict_counts_the_closed_steps_and_its_remedy_opens_them(feeder):
    result = dss_opf.hosting(feeder, at="b", vmin=1.005, **QUICK)
    sound, told = PlainPeriod(feeder, result).sound, report_text(result)
    assert f"zero at {(~sound).sum()} of 4 steps, where the feeder breaks" in told.headline
    assert all(sound[int(row[4]) - 1] for row in told.tables[-1].rows)
    (vmin,) = re.findall(r"give --vmin ([\d.]+),", " ".join(told.warnings))
    eased = dss_opf.hosting(feeder, at="b", vmin=float(vmin), **QUICK)
    assert PlainPeriod(feeder, eased).sound.all() and "zero" not in report_text(eased).headline
    assert (eased.envelopes[["export_kw", "import_kw"]] > 10).all(axis=None)


def test_a_period_without_sun_shows_envelopes_and_no_size_of_pv(feeder):
    result = dss_opf.hosting(feeder, at="b", steps=1, max_kw=54321)
    assert "no sun from hour 0 to 1," in " ".join(report_text(result).warnings)
    assert "54,321" not in str(result) and list(result.figures()) == ["envelopes"]


def test_an_overload_is_put_down_to_the_figures_that_cause_it(write):
    # 0.0025 pu leave 39 kW for export, or 1.8 A; 0.05 pu leave 36 A for import.
    path = write(RESISTIVE.replace("length=1", "length=1 normamps=18"))
    headline = report_text(dss_opf.hosting(path, at="a", vmax=1.0025, **QUICK)).headline
    assert re.search(r"loading reaches (199|200)% within the envelopes: add --ratings", headline)


@pytest.mark.parametrize(
    ("options", "sun"),
    [
        ({"hour": 1, "steps": 3}, SUN[1:]),
        ({"profiles": pd.DataFrame({"sun": [0.5, 0.7]})}, [0.5, 0.7]),
        ({"profiles": pd.DataFrame({"pvsystem.new": [0.6, 1.2], "pvsystem.*": [1, 1]})}, [0.6, 1]),
        ({"profiles": pd.DataFrame({"pvsystem.* (W/m2)": [300, 800]})}, [0.3, 0.8]),
    ],
)
def test_the_sun_is_the_feeders_own_unless_a_profile_gives_one(feeder, options, sun):
    result = dss_opf.hosting(feeder, at="one", control="none", **options)
    steps = played(feeder, result.script("one"))
    given = [plain.delivered_kva(dss, "pvsystem.new_one").real for dss in steps]
    assert given == pytest.approx(result.capacity.kw[0] * np.array(sun), rel=1e-6)


def test_without_any_shape_the_sun_is_full_and_a_warning_says_so(write):
    result = dss_opf.hosting(write(RESISTIVE), at="a", steps=2, control="none")
    assert result.capacity.kw[0] == pytest.approx(3 * 1.05 * 0.05 * 7.2**2 * 100, rel=1e-3)
    assert any("even at night" in warning for warning in result.summary()["warnings"])


def test_an_interrupted_run_resumes_and_another_is_refused(feeder, tmp_path):
    options, out, told = {"at": "one,two", "steps": 4, "control": "pv"}, tmp_path / "out", set()

    def interrupt(stage, done, total):
        told.add(stage.partition(",")[0] * bool(total))
        if stage.startswith("each bus with control, every") and done > 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dss_opf.hosting(feeder, out=out, progress=interrupt, **options)
    assert told >= {"envelopes", "each bus without control", "each bus with control"}
    with pytest.raises(dss_opf.InputError, match=r"changed since: vmax.*--restart"):
        dss_opf.hosting(feeder, out=out, vmax=1.06, **options)
    with pytest.raises(dss_opf.InputError, match="changed since: command"):
        dss_opf.series(feeder, out=out)
    resumed = dss_opf.hosting(feeder, out=out, **options)
    assert any("kept from an earlier run" in note for note in resumed.notes)
    assert len(pd.read_csv(out / "envelopes.csv")) == 8
    anew = dss_opf.hosting(feeder, out=out, restart=True, **options)
    assert not any("kept from" in note for note in anew.notes)
    for table in ("envelopes", "capacity", "setpoints"):
        pd.testing.assert_frame_equal(getattr(resumed, table), getattr(anew, table), rtol=1e-3)


def test_a_cluster_gives_the_same_result(feeder):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "processes": False}
    local |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        shared = dss_opf.hosting(feeder, at="b,one", scheduler=cluster.scheduler_address, **QUICK)
    serial = dss_opf.hosting(feeder, at="b,one", **QUICK)
    pd.testing.assert_frame_equal(shared.envelopes, serial.envelopes)
    pd.testing.assert_frame_equal(shared.capacity, serial.capacity)


def test_a_study_file_asks_for_a_period_by_name(feeder, write, cli):
    keys = 'at = ["one"]\ncontrol = "none"\nsteps = 2\n'
    instant = dss_opf.hosting(feeder, study=write(keys, "study.toml"))
    assert instant.envelopes.empty and "step" not in instant.capacity
    assert any("--period" in warning for warning in instant.summary()["warnings"])
    run = cli("hosting", feeder, "--study", write(keys + "period = true", "study.toml"), "--json")
    assert (run.code, json.loads(run.out)["period"]["steps"]) == (0, 2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"control": "storage"}, "cannot take --control storage"),
        ({"workers": 2, "scheduler": "unused"}, "Leave out --workers"),
        ({"step": "15"}, "--step"),
        ({"profiles": pd.DataFrame({"pvsystem.new": [1]})}, "too short"),
    ],
)
def test_what_a_period_cannot_take_is_refused(feeder, options, words):
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.hosting(feeder, steps=4, **options)


@pytest.mark.parametrize("period", [{}, {"steps": 1}])
def test_the_cap_is_never_the_headline(write, period):
    path, options = write(RESISTIVE), {"control": "none", "max_kw": 5000, **period}
    some = report_text(dss_opf.hosting(path, **options))
    assert "816" in some.headline and "5,000" not in some.headline
    assert "at 1 of the 2 buses" in some.headline
    assert some.overview.rows[2][1] == "at least 5,000.00"
    only = report_text(dss_opf.hosting(path, at="s", **options)).headline
    assert only.startswith("No limit stops") and "5,000" not in only


def test_fair_shares_by_hand():
    # The first is under both limits: its third is what makes x y z largest.
    use = np.array([[1.0, 1, 0, 0], [1, 0, 1, 0]])
    shares = fair_shares(use, np.array([9.0, 9, 9, 5]))
    assert shares == pytest.approx([1 / 3, 2 / 3, 2 / 3, 5], rel=1e-2)
    assert use @ shares == pytest.approx([1, 1])
