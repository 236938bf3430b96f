"""Options, prices and profiles."""

import pandas as pd
import pytest

import dss_opf
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study_file import load_study
from dss_opf.studies.series.job import prepare_job


@pytest.fixture
def job(small):
    feeder = dss_opf.read(small())
    return lambda **options: prepare_job(feeder, load_study(SeriesStudy, None, options))


@pytest.mark.parametrize(
    "content",
    [
        "hour,price_per_kwh\n1,0.1\n2,0.3\n",
        "Hour,Price\n0,0.1\n1,0.3\n2,9\n",
        "step,price\n1,0.1\n2,0.1\n3,0.3\n4,0.3\n",
        "price\n0.1\n0.1\n0.3\n0.3\n",
        "minute,tariff\n15,0\n30,0.2\n45,0.1\n60,0.1\n75,0.3\n90,0.3\n105,0.2\n120,0.4\n",
        "Tariff 2024\n\nTime Stamp;Price (EUR/kWh)\n13.01.2024 00:00;0,1\n13.01.2024 01:00;0,3\n",
        "date\ttime\tprice\n1/13/2024\t11:00 PM\t0.1\n1/14/2024\t12:00 AM\t0.3\n",
        "date,hour,price\n2024-01-13,24,0.1\n2024-01-14,1,0.3\n",
        "time,price\n2024-03-31 00:30,.1\n2024-03-31 01:00,.1\n2024-03-31 01:30,.3\n"
        "2024-03-31 03:00,.3\n",
    ],
)
def test_prices_in_any_form_give_the_same_steps(job, write, content):
    prices = job(steps=4, step="30min", prices=write(content, "p.csv")).prices
    assert prices.tolist() == pytest.approx([0.1, 0.1, 0.3, 0.3])


def test_timestamps_align_the_tables_with_each_other_and_with_the_start(job):
    hours = pd.date_range("2024-06-01", periods=6, freq="h")
    prices = pd.Series([1.0, 2, 3, 4, 5, 6], hours)
    profiles = pd.DataFrame({"load.*": [0.5, 0.6]}, hours[2:4])
    assert job(prices=prices, profiles=profiles).prices.tolist() == [3, 4]
    assert job(prices=prices, steps=2, start="2024-06-01T04:00").prices.tolist() == [5, 6]
    assert job(prices=prices[:2], steps=5, repeat_tables=True).prices.tolist() == [1, 2, 1, 2, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("step,load.town\n1,1\n2,1\n", r"p.csv: 'load.town' is too short.* 2 of the 4 steps"),
        ("step,load.town\n1,1\n2,1\n4,1\n5,1\n", r"p.csv, line 4: there is a gap between 2 and 4"),
        ("hour,load.town\n1,1\n2,1\n2,1\n3,1\n", "line 4: the rows repeat"),
        ("time,load.town\n00:00,1\n01:00,1\n03:00,1\n04:00,1\n", "gap between 01:00 and 03:00"),
        ("step,load.town\n1,1\n2,\n3,1\n4,1\n", "line 3: 'load.town' is empty"),
        ("step,load.town\n3,1\n4,1\n5,1\n6,1\n", "begins at 3"),
        ("step,load.twon\n1,1\n2,1\n3,1\n4,1\n", "Did you mean 'load.town'"),
        ("step\n1\n2\n3\n4\n", "has no profile"),
        ("step,load.town\n", "has no rows"),
    ],
)
def test_a_bad_profile_is_named(job, write, content, message):
    with pytest.raises(dss_opf.InputError, match=message):
        job(steps=4, step="1h", profiles=write(content, "p.csv"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "15"}, "with its unit"),
        ({"step": "0min"}, "--step"),
        ({"steps": 0}, "--steps"),
        ({"steps": 10**9}, "--steps"),
        ({"mode": "duty"}, "--mode"),
        ({"method": "bfm"}, "cannot use --method bfm"),
        ({"advance": 5, "horizon": 2}, "--advance 5"),
        ({"prices": [1, 2]}, "CSV file, or a DataFrame"),
        ({"timezone": "Berlin"}, "such as Europe/Berlin"),
        ({"price_unit": "therm"}, "--price-unit"),
        ({"profile_columns": "ghi"}, "GHI=pvsystem"),
        ({"workers": 0}, "--workers"),
    ],
)
def test_a_bad_option_is_named(job, options, message):
    with pytest.raises(dss_opf.InputError, match=message):
        job(**options)


def test_profiles_go_to_elements_and_to_the_followers_of_a_shape(small, write):
    table = write("demand,Load.Farm,LoadShape.sun\n0.2,1,0.1\n0.4,0.5,0.3\n", "p.csv")
    steps = dss_opf.series(small(), profiles=table).steps
    assert steps.load_kw.tolist() == pytest.approx([0.2 * 900 + 120, 0.4 * 900 + 60])
    assert steps.pv_available_kw.tolist() == pytest.approx([120, 360])


def test_one_study_file_serves_a_solve_and_a_series(small, write):
    write("price\n2\n3\n", "study/p.csv")
    study = write('steps = 2\nprices = "p.csv"\nobjective = "cost"\n', "study/study.toml")
    assert dss_opf.series(small(), study=study).steps.price.tolist() == [2, 3]
    assert dss_opf.solve(small(), study=study).validation.passed
