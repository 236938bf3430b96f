"""What the pipeline does when OpenDSS does not confirm a plan, or doing nothing is better."""

import logging
from dataclasses import replace

import numpy as np
import pytest

import dss_opf
from dss_opf.pipeline import planner
from dss_opf.solvers.continuous import local
from tests import plain_opendss as plain
from tests.small import sunny

# The regulator stands between two of its coarse positions, and neither of those meets the limits.
BETWEEN = """New Circuit.c basekv=12.47 bus1=s
New Transformer.t buses=[s a] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1 wdg=2 numtaps=2 tap=1.04
New RegControl.t transformer=t winding=2 vreg=124 band=6 ptratio=60
New Line.l bus1=a bus2=b r1=0.3 x1=0.4
New Load.b bus1=b kv=12.47 kw=1000 pf=0.95
New Storage.s bus1=b kv=12.47 kwrated=10 kwhrated=100 %stored=50 {battery}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
NARROW = {"vmin": 1.02, "vmax": 1.05}
DAY = """New Loadshape.d npts=3 interval=1 mult=[1 0.5 -0.4]
New Storage.own bus1=mid kv=12.47 kwrated=90 kwhrated=200 %stored=60 dispmode=follow daily=d"""


@pytest.mark.parametrize("local_controls", ["frozen", "live"])
def test_a_feeder_that_no_setpoints_can_match_is_left_as_it_stands(write, tmp_path, local_controls):
    path, options = write(BETWEEN.format(battery="")), {"control": "taps", **NARROW}
    losses_kw = plain.Plain(path, plain.TIGHT).losses_kw
    solved = dss_opf.solve(path, local_controls=local_controls, **options)
    day = dss_opf.series(
        path, steps=2, step="1h", local_controls=local_controls, out=tmp_path / "day", **options
    )
    for result, hours in ((solved, 1), (day, 2)):
        assert result.status == "feasible" and result.setpoints.empty
        assert result.objective == pytest.approx(hours * losses_kw, rel=1e-6)
        assert any("change nothing" in note for note in result.notes)
    assert plain.replayed(solved).losses_kw == pytest.approx(losses_kw, rel=1e-6)
    folder = solved.write(tmp_path / "solved")
    assert dss_opf.validate(path, folder / "setpoints.csv", **NARROW).passed
    assert (tmp_path / "day" / "setpoints.csv").read_text().split() == [",".join(day.setpoints)]


def test_a_series_as_it_stands_is_no_answer_if_it_empties_a_battery(write):
    path = write(BETWEEN.format(battery="state=discharging"))
    options = {"steps": 2, "step": "1h", **NARROW}
    assert dss_opf.series(path, **options).status == "failed"
    assert dss_opf.series(path, battery_end="free", **options).status == "feasible"


@pytest.fixture
def overshooting(monkeypatch):
    """The solver takes every limit to be 0.0005 wider than it is, and reports no excess."""
    optimise = planner.optimise_at_two_prices

    def hopeful(model, *arguments):
        plan = optimise(model.loosened(5e-4), *arguments)
        return replace(plan, model=model)

    monkeypatch.setattr(planner, "optimise_at_two_prices", hopeful)
    monkeypatch.setattr(planner.Planner, "_batch_solver", None)


def test_limits_that_opendss_finds_broken_are_drawn_in(write, overshooting):
    result = dss_opf.solve(write(sunny()), vmax=1.04, method="local")
    assert result.validation.passed
    assert plain.service_pu(plain.replayed(result).dss).max() == pytest.approx(1.04, abs=1e-4)


def test_a_step_that_is_played_again_leaves_the_batteries_as_once_would(
    write, overshooting, caplog
):
    path = write(sunny(DAY))
    with caplog.at_level(logging.INFO, "dss_opf"):
        result = dss_opf.series(path, control="pv", vmax=1.04, method="local")
    assert result.validation.passed and caplog.text.count("Optimising again") >= 3
    dss = plain.solved(path, result.script.rstrip().removesuffix("Solve"))
    dss.Storages.Name("own")
    assert result.storage.stored_kwh.iloc[-1] == pytest.approx(200 * dss.Storages.puSOC())
    assert dss.Circuit.Losses()[0] / 1000 == pytest.approx(result.steps.losses_kw.iloc[-1])


@pytest.mark.parametrize("error", [RuntimeError, FloatingPointError, np.linalg.LinAlgError])
def test_a_programming_error_is_not_taken_for_a_missing_power_flow(write, monkeypatch, error):
    def broken(*_):
        raise error("a bug")

    monkeypatch.setattr(local, "_solve_convex", broken)
    feeder = dss_opf.read(write(sunny(DAY)))
    for command in (dss_opf.solve, dss_opf.series):
        with pytest.raises(error, match="a bug"):
            command(feeder)


def test_verbose_logs_to_standard_error_and_leaves_the_json_whole(write, cli):
    path = write(sunny())
    told, silent = cli("solve", path, "--verbose", "--json"), cli("solve", path, "--json")
    assert "Stage: optimise." in told.err and "Stage" not in silent.err + told.out


def test_a_battery_with_an_idling_loss_moves_to_track_a_target(write):
    battery = "New Storage.s bus1=mid kv=12.47 kwrated=300 kwhrated=900 %stored=50 %idlingkw={}"
    options = {"control": "storage", "objective": "tracking", "target_kw": -300, "vmax": 1.1}
    lossy, ideal = (dss_opf.solve(write(sunny(battery.format(k))), **options) for k in (1, 0))
    assert abs(ideal.setpoints.kw[0]) > 100
    assert lossy.setpoints.kw[0] == pytest.approx(ideal.setpoints.kw[0], rel=1e-4)
