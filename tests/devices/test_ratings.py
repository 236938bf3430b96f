"""Ratings that mean something, in the season in which they hold."""

import re

import pandas as pd
import pytest

import dss_opf
from dss_opf.notes import caveats
from dss_opf.problem.problem import build_problem
from dss_opf.problem.problem_notes import option_notes
from dss_opf.problem.study import Study
from tests.plain_opendss import Plain

FEEDER = """New Circuit.c basekv=12.47 bus1=s mvasc3=500 mvasc1=500
New Loadshape.flat npts=4 interval=1 mult=[1 1 1 1]
New XYCurve.season npts=4 xarray=[0 2 2.5 24] yarray=[0 0 1 1]
New WireData.bare Rac=0.3 Runits=km GMRac=0.6 GMRunits=cm Diam=1.6 Radunits=cm
New WireData.rated like=bare normamps=300 seasons=2 ratings=[300 110]
New LineSpacing.arm nconds=3 nphases=3 units=m x=[-1 0 1] h=[10 10 10]
New Linecode.silent r1=0.1 x1=0.1
New Linecode.rated r1=0.1 x1=0.1 normamps=400 seasons=2 ratings=[350 120]
New {}
New Load.d bus1=a kv=12.47 kw=3000 pf=1 daily=flat
{}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
LINE = "Line.x bus1=s bus2=a length=1 units=km "
SEASONS = "Set SeasonRating=yes SeasonSignal=season"


@pytest.mark.parametrize(
    ("branch", "normal", "emergency", "caveat"),
    [
        (LINE, 400, 600, "default of 400 A"),
        (LINE + "linecode=silent", 400, 600, "default of 400 A"),
        (LINE + "linecode=silent normamps=400", 400, 600, None),
        (LINE + "linecode=rated", 400, 600, None),
        (LINE + "normamps=900", 900, 900, None),
        (LINE + "switch=yes", 0, 0, "no rating"),
        (LINE + "switch=yes normamps=400", 400, 400, None),
        (LINE + "spacing=arm wires=[bare bare bare]", 0, 0, "no rating"),
        ("Reactor.x bus1=s bus2=a r=0.01 x=0.3", 0, 0, "no rating"),
        ("Reactor.x bus1=s bus2=a lmh=1", 0, 0, "no rating"),
        ("Reactor.x bus1=s bus2=a r=0.01 x=0.3 normamps=250", 250, 250, None),
        ("Reactor.x bus1=s bus2=a r=0.01 x=0.3 emergamps=250", 250, 250, None),
        (LINE + "emergamps=250", 250, 250, None),
    ],
)
def test_placeholders_are_no_ratings(write, branch, normal, emergency, caveat):
    result = dss_opf.solve(write(FEEDER.format(branch, "")), control="none", ratings="normal")
    row = result.feeder.branches.iloc[0]
    assert (row.normal_amps, row.emergency_amps) == (normal, emergency)
    assert result.validation.passed
    said = [note for note in caveats(result.notes) if row.element in note]
    assert [caveat in note for note in said] == [True] * (caveat is not None)


@pytest.mark.parametrize(
    "branch",
    [
        LINE + "linecode=rated",
        LINE + "spacing=arm wires=[rated rated rated]",
        "Transformer.x buses=[s a] kvs=[12.47 12.47] kvas=[9000 9000] "
        "seasons=2 ratings=[9000 2000]",
    ],
)
def test_a_seasons_rating_is_that_of_export_capacity(write, tmp_path, branch):
    path, report = write(FEEDER.format(branch, SEASONS)), tmp_path / "capacity.csv"
    for hour in (1, 3):
        plain = Plain(path, f"Set Hour={hour}")
        plain.dss.Commands([f'Export Capacity "{report}"', "Set SeasonRating=no"])
        expected = pd.read_csv(report, skipinitialspace=True)["%normal"][0] / 100
        result = dss_opf.solve(path, control="none", ratings="normal", hour=hour)
        assert result.branches.loading[0] == pytest.approx(expected, abs=1e-3)
        assert result.validation.passed == (hour == 1)


def test_a_series_changes_season(write):
    pv = "New Generator.g bus1=a kv=12.47 kw=1000 pf=1"
    path = write(FEEDER.format(LINE + "linecode=rated", f"{SEASONS}\n{pv}"))
    study = {"objective": "cost", "elements": {"generator.g": {"cost": 2}}, "ratings": "normal"}
    result = dss_opf.series(path, control="generators", **study)
    assert result.validation.passed
    # 120 A carry about 2,590 of the load's 3,000 kW.
    assert result.setpoints.kw.tolist() == pytest.approx([0, 0, 415, 415], abs=10)
    assert result.branches.loading.tolist()[2:] == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize(("rating", "kvar"), [("", 900), ("kva=500", 300)])
def test_a_generators_default_kva_does_not_cut_its_stated_kvar(write, rating, kvar):
    generator = f"New Generator.g bus1=a kv=12.47 kw=400 pf=1 maxkvar=900 {rating}"
    table = pd.DataFrame({"element": ["generator.g"], "kw": [400], "kvar": [kvar]})
    path = write(FEEDER.format(LINE, generator))
    assert dss_opf.validate(path, table).passed
    assert not dss_opf.validate(path, table.assign(kvar=kvar + 1)).passed


WINDINGS = "Transformer.x windings=3 kvs=[12.47 12.47 12.47] xhl=1 xht=1 xlt=1 "


@pytest.mark.parametrize(
    ("branch", "more", "words"),
    [
        ("Capacitor.x bus1=s bus2=a kv=1 kvar=9000 normamps=10", "", "capacitors: capacitor.x"),
        ("Transformer.x buses=[s a] kvas=[9000 9000] normamps=10", "", "NormAmps.*transformer.x"),
        (WINDINGS + "buses=[s a a] kvas=[9000 900 900]", "", "own kVA: transformer.x"),
        (WINDINGS + "buses=[s a b] kvas=[9000 9000 9000]", "", "own kVA: transformer.x"),
        (LINE + "linecode=rated", SEASONS + "s", "no XYCurve 'seasons'"),
        (WINDINGS + "buses=[s a a] kvas=[9000 9000 9000]", "New Capacitor.y a a.4.4.4", None),
    ],
)
def test_a_rating_that_limits_nothing_is_a_warning(write, branch, more, words):
    feeder = dss_opf.read(write(FEEDER.format(branch, f"New Line.z a z normamps=99\n{more}")))
    said = {
        ratings: caveats(option_notes(build_problem(feeder.network, study), study))
        for ratings in ("off", "normal")
        for study in [Study(control="none", ratings=ratings)]
    }
    assert said["off"] == []
    assert [bool(re.search(words, note)) for note in said["normal"]] == [True] * bool(words)
