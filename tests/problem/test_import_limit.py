"""`--max-import-kw`, in every command."""

import pytest

import dss_opf
from tests import plain_opendss as plain

# Power from the generator costs twice what it does from the source.
FEEDER = """New Circuit.c basekv=12.47 bus1=s
New Loadshape.day npts=3 interval=1 mult=[0.5 1 0.6]
New Line.a bus1=s bus2=a r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0
New Load.a bus1=a kv=12.47 kw=1000 kvar=300 daily=day
New Generator.g bus1=a kv=12.47 kw=400 kvar=0
New Storage.s bus1=a kv=12.47 kwrated=300 kwhrated=900 %stored=50 %idlingkw=0
Set VoltageBases=[12.47]
CalcVoltageBases
"""
DEAR = {"control": "generators", "objective": "cost", "elements": {"generator.g": {"cost": 2}}}


@pytest.mark.parametrize("method", ["auto", "bfm"])
def test_the_limit_binds_at_the_difference_of_the_prices(write, method):
    result = dss_opf.solve(write(FEEDER), max_import_kw=800, method=method, **DEAR)
    assert result.status == "optimal"
    assert plain.replayed(result).source_kw == pytest.approx(800, abs=1e-3)
    assert result.binding.kind.tolist() == ["import"]
    assert result.binding.shadow_price[0] == pytest.approx(2 - 1, abs=0.02)


def test_a_limit_beyond_reach_is_proved_so_and_the_validator_names_it(write, cli):
    path = write(FEEDER)
    result = dss_opf.solve(path, max_import_kw=500, **DEAR)
    least_kw = plain.Plain(path, plain.TIGHT).source_kw
    assert result.status == "infeasible"
    assert result.shortfall.tightest == {"max_import_kw": pytest.approx(least_kw, abs=0.5)}
    table = write("element,kw,kvar\ngenerator.g,100,0\n", "setpoints.csv")
    run = cli("validate", path, table, "--max-import-kw", 800)
    assert run.code == 1 and "too much import" in run.words


@pytest.mark.parametrize(
    ("options", "most_kw"), [(DEAR, 800), ({"control": "storage", "objective": "import"}, 450)]
)
def test_a_series_shaves_the_peak(write, options, most_kw):
    result = dss_opf.series(write(FEEDER), max_import_kw=most_kw, **options)
    assert result.validation.passed
    assert result.steps.source_kw.max() == pytest.approx(most_kw, abs=1e-2)
