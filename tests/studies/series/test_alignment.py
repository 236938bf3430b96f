"""Which rows go with which steps, and profiles in the units that they come in."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf.notes import caveats
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.setpoint_table import read_setpoints
from dss_opf.problem.study_file import load_study
from dss_opf.studies.series.job import prepare_job

SHOP = Path(__file__).parents[2] / "faults" / "shop.dss"
PVWATTS = """"PVWatts: Hourly PV Performance Data"
"Lat (deg N):","39.73"
"DC System Size (kW):","4"
"Array Type:","Fixed (open rack)"

"Month","Day","Hour","Beam Irradiance (W/m^2)","Plane of Array Irradiance (W/m^2)",\
"AC System Output (W)"
"1","1","0","0","0","0"
"1","1","1","700","500","1600"
"1","1","2","900","800","2400"
"Totals","","","1600","1300","4000"
"""
PVGIS = """Latitude (decimal degrees):\t45.000
Nominal power of the PV system (c-Si) (kWp):\t2.0

time,P,G(i),T2m
20200101:0010,0.0,0.0,3.1
20200101:0110,800.0,500.0,3.0
20200101:0210,1200.0,800.0,3.3

P: PV system power (W)
G(i): Global irradiance on the inclined plane (W/m2)
PVGIS (c) European Union, 2001-2024
"""


@pytest.fixture(scope="module")
def job():
    feeder = dss_opf.read(SHOP)
    return lambda **options: prepare_job(feeder, load_study(SeriesStudy, None, options))


def numbered(start, zone=None, periods=48):
    """Hourly prices of 0, 0.01, 0.02 and so on."""
    times = pd.date_range(start, periods=periods, freq="h", tz=zone)
    return pd.Series(np.arange(periods) / 100, times)


def first_row(job):
    return round(100 * job.prices[0])


@pytest.mark.parametrize(
    "start", ["2025-06-01T02:00Z", "2025-06-01T04:00+02:00", "2025-06-01T04:00"]
)
def test_the_start_keeps_its_offset(job, start):
    assert first_row(job(prices=numbered("2025-06-01", "Europe/Berlin"), start=start)) == 4


def test_a_start_without_an_offset_is_the_row_that_reads_so(job):
    aware = numbered("2025-03-29", "Europe/Berlin")
    for prices in (aware, aware.tz_localize(None)):
        assert first_row(job(prices=prices, start="2025-03-30T12:00", steps=1)) == 35


def test_tables_in_two_zones_meet_at_the_same_instant(job):
    profiles = numbered("2025-06-01", "UTC", 3).rename("load.*")
    assert first_row(job(profiles=profiles, prices=numbered("2025-06-01", "Europe/Berlin"))) == 2
    local = {"profiles": profiles, "prices": numbered("2025-06-01")}
    assert any("--timezone" in note for note in caveats(job(**local).notes))
    assert first_row(job(**local, timezone="europe/berlin")) == 2


def test_later_tables_of_a_co_simulation_meet_it_too():
    options = {"control": "none", "steps": 2, "prices": numbered("2025-06-01", "UTC")}
    with dss_opf.CoSimulation(SHOP, **options) as loop:
        loop.update(prices=numbered("2025-06-01", "Europe/Berlin"))
        assert first_row(loop._runner.job) == 2


@pytest.mark.parametrize(
    ("columns", "hour", "row"),
    [
        ({}, 5, 0),
        ({"step": range(1, 25)}, 5, 0),
        ({"hour": range(24)}, 5, 5),
        ({"hour": range(1, 25)}, 5, 5),
        ({"hour": range(1, 25)}, 29, 5),
        ({"hour": range(12, 36)}, 12, 0),
        ({"hour": range(13, 37)}, 12, 0),
        ({"minute": range(0, 1440, 60)}, 5, 5),
        ({"time": [f"{h}:00" for h in range(24)]}, 5, 5),
        ({"time": [f"{h % 24}:00" for h in range(6, 30)]}, 2, 20),
        ({"time": [f"{h}:00" for h in range(23, -1, -1)]}, 5, 18),
        ({"Month": 2, "Day": 1, "Hour": range(24)}, 31 * 24 + 5, 5),
        ({"when": [f"Feb 1, {h}:00" for h in range(24)]}, 31 * 24 + 5, 5),
        ({"time": pd.date_range("2025-01-01", periods=24, freq="h")}, 5, 0),
    ],
)
def test_the_row_that_step_one_takes_at_an_hour(job, columns, hour, row):
    prices = pd.DataFrame({**columns, "price": np.arange(24) / 100})
    assert first_row(job(prices=prices, hour=hour, steps=1)) == row


def test_a_table_from_another_hour_names_the_option(job):
    noon = numbered("2025-03-04 12:00")
    (said,) = caveats(job(prices=noon, objective="cost").notes)
    assert "--hour 12 " in said and "--start 2025-03-05T00:00" in said
    for remedy in ({"hour": 12}, {"start": "2025-03-05T00:00"}):
        assert not caveats(job(prices=noon, objective="cost", **remedy).notes)
    # With every shape replaced, there is no other clock.
    profiles = pd.DataFrame({"load.*": 1.0, "pvsystem.*": noon})
    assert not caveats(job(profiles=profiles).notes)


def test_in_yearly_mode_the_hour_is_that_of_the_year(write):
    ones = " ".join(["1"] * 365)
    more = f"New LoadShape.y npts=365 interval=24 mult=[{ones}]\nEdit Load.shop yearly=y"
    feeder = dss_opf.read(write(f"{SHOP.read_text()}{more}\n"))
    options = {"prices": numbered("2024-03-04"), "mode": "yearly", "steps": 2, "step": "1h"}
    notes = prepare_job(feeder, load_study(SeriesStudy, None, options)).notes
    assert any(f"--hour {(31 + 28 + 3) * 24} " in note for note in caveats(notes))


@pytest.mark.parametrize("content", [PVWATTS, PVGIS], ids=["PVWatts", "PVGIS"])
def test_a_pv_calculators_download(job, write, content):
    def sun(**options):
        found = job(profiles=write(content, "sun.csv"), **options)
        return found.simulation.profiles["pvsystem.*"].values.tolist()

    assert sun() == pytest.approx([0, 0.5, 0.8])
    output = "AC System Output" if "Totals" in content else "P"
    assert sun(profile_columns=f"{output}=pvsystem.*") == pytest.approx([0, 0.4, 0.6])


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("Date,Time,GHI (W/m^2)", "{t:%m/%d}/{year},{ending:02}:00"),
        ("month,year\n1,2006\n2,2007\ntime(UTC),T2m,GHI", "{year}{t:%m%d:%H%M},3"),
        ("Source,Time Zone\nNSRDB,-7\nYear,Month,Day,Hour,GHI", "{year},{t:%m,%d,%H}"),
    ],
    ids=["TMY3", "PVGIS", "NSRDB"],
)
def test_a_typical_year_takes_each_month_from_another_year(job, write, top, row):
    times = pd.date_range("2001-01-31", "2001-03-01 23:00", freq="h")
    rows = [
        f"{row.format(t=t, year=(2011, 2008, 2009)[t.month - 1], ending=t.hour + 1)},{at}"
        for at, t in enumerate(times)
    ]
    path = write("\n".join([top, *rows]), "tmy.csv")
    played = job(profiles=path, profile_columns="GHI=pvsystem.*", hour=31 * 24).simulation.profiles
    assert played["pvsystem.*"].values == pytest.approx(np.arange(24, len(times)) / 1000)


@pytest.mark.parametrize(
    ("header", "kw"), [("kWh", 60), ("LoadKW", 30), ("Energy kWh used", 60), ("Load (K W)", 30)]
)
def test_a_meters_header_has_its_unit_anywhere(job, write, header, kw):
    path = write(f"time,{header}\n00:00,30\n00:30,30\n", "meter.csv")
    played = job(profiles=path, profile_columns=f"{header}=load.shop").simulation.profiles
    assert 100 * played["load.shop"].values == pytest.approx([kw, kw])


def test_a_markets_demand_is_timed_as_its_prices_are(job, write):
    rows = "2025/03/01 00:30:00,0.05,40\n2025/03/01 01:00:00,0.07,50\n"
    path = write(f"SETTLEMENTDATE,DEMAND (MW),RRP\n{rows}", "aemo.csv")
    found = job(profiles=path, prices=path, profile_columns="demand=load.shop", objective="cost")
    assert found.prices == pytest.approx([0.04, 0.05])
    assert found.simulation.profiles["load.shop"].values == pytest.approx([0.5, 0.7])
    assert not caveats(found.notes)


@pytest.mark.parametrize("prices", [pd.DataFrame, pd.Series, Path, str])
@pytest.mark.parametrize("profiles", [pd.DataFrame, pd.Series, Path, str])
def test_any_mix_of_frames_and_files(job, write, prices, profiles):
    def given(kind, name, values):
        if kind in (Path, str):
            return kind(write("\n".join(map(str, [name, *values])), f"{name[:4]}.csv"))
        return kind(pd.Series(values, name=name))

    found = job(prices=given(prices, "price", [1, 2]), profiles=given(profiles, "load.*", [3, 4]))
    assert found.prices.tolist() == [1, 2]
    assert found.simulation.profiles["load.*"].values.tolist() == [3, 4]


def test_of_one_table_for_both_only_what_neither_uses_is_named(job, write):
    frame = pd.DataFrame({"load.*": [1, 2], "price": [0.1, 0.2], "wind": [3, 4]})
    for table in (frame, write(frame.to_csv(), "both.csv")):
        (said,) = caveats(job(prices=table, profiles=table, objective="cost").notes)
        assert "ignored: 'wind'." in said


def test_a_days_worth_of_rows_without_times_names_the_step(job):
    halves = pd.DataFrame({"period": range(1, 49), "price": 0.1})
    assert "give --step 30min" in caveats(job(prices=halves, objective="cost").notes)[0]
    assert not caveats(job(prices=halves, step="30min", objective="cost").notes)


@pytest.mark.parametrize(
    "content",
    [
        "minute,load.shop (kW),pvsystem.* (W/m²)\n0,30,400\n30,70,600\n",
        "minute,load.shop [MW],pvsystem.roof (kW)\n0,0.03,20\n30,0.07,30\n",
        "minute,load.shop_kwh,pvsystem.roof (Wh/m2)\n0,15,200\n30,35,300\n",
        "minute,load.*,pvsystem.*\n,%,kW/m2\n0,30,0.4\n30,70%,0.6\n",
        "minute,load.shop,pvsystem.roof,unit\n0,30000,20000,W\n30,70000,30000,W\n",
        "Units: kW\nminute,load.shop,pvsystem.roof\n0,30,20\n30,70,30\n",
    ],
)
def test_opendss_plays_a_stated_unit(write, content):
    feeder = write(f"{SHOP.read_text()}Edit PVSystem.roof irradiance=0.8\n")
    steps = dss_opf.series(feeder, profiles=write(content, "p.csv"), control="none").steps
    assert steps.load_kw.tolist() == pytest.approx([30, 70], rel=1e-4)
    assert steps.pv_available_kw.tolist() == pytest.approx([20, 30], rel=1e-4)


def test_kw_for_a_load_whose_own_shape_is_in_kw(write):
    more = "New LoadShape.m npts=2 interval=1 mult=[5 8] useactual=yes\nEdit Load.shop daily=m"
    profiles = pd.DataFrame({"load.shop (kW)": [3, 7]})
    result = dss_opf.series(write(f"{SHOP.read_text()}{more}\n"), profiles=profiles, control="none")
    assert result.steps.load_kw.tolist() == pytest.approx([3, 7], rel=1e-4)


def test_kw_for_several_loads_is_refused(small):
    with pytest.raises(dss_opf.InputError, match=r"each of load\.town, load\.farm, or of all"):
        dss_opf.series(small(), profiles=pd.DataFrame({"load.* (kW)": [1, 2]}))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"profiles": pd.DataFrame({"load.*": [40, 85]})}, "multiplies load.shop by 85"),
        ({"profiles": pd.DataFrame({"load.*": [1], "snu": [1]})}, "'snu'. Did you mean 'sun'"),
        ({"price_zone": "SE3"}, "--price-zone is not used"),
        ({"timestamps": "end"}, "--timestamps is not used"),
    ],
)
def test_a_doubtful_profile_or_an_idle_option_is_a_caveat(job, options, said):
    assert any(said in note for note in caveats(job(**options).notes))


@pytest.mark.parametrize(
    "content",
    [
        "element,P (MW),q_mvar\nload.a,0.5,-0.02\n",
        "element,kw (W),kvar [var]\nload.a,500000,-20000\n",
        "element,kw,kvar\n,MW,Mvar\nload.a,0.5,-0.02\nTotal,0.5,-0.02\n",
        "element,kw,kvar,unit\nload.a,0.5,-0.02,MW\n",
        ",element,kW,kVAr\n7,load.a,500,-20\n",
    ],
)
def test_setpoints_in_other_units(write, content):
    setpoints, notes = read_setpoints(write(content, "s.csv"), None)
    assert (*setpoints.kw, *setpoints.kvar) == pytest.approx((500, -20))
    assert not caveats(notes)
