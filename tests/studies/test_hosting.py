"""Each hosting figure holds in plain OpenDSS, and without control 1% more does not."""

import itertools
import json
import re

import numpy as np
import pytest

import dss_models
import dss_opf
from dss_opf.cli.main import main
from dss_opf.report.hosting_report import report_text
from dss_opf.studies.hosting import uncontrolled
from tests import plain_opendss as plain
from validation.feeders import CASES

FEEDER = """
New Circuit.c basekv=12.47 pu=1.02 bus1=s mvasc3=200 mvasc1=150
New Transformer.reg buses=[s r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60
New Linecode.c r1=1.5 x1=2 r0=3 x0=7 c1=0 c0=0 normamps=100
New Line.a bus1=r bus2=a linecode=c length=1
New Line.b bus1=a bus2=b linecode=c length=1
New Line.one bus1=b.1 bus2=one.1 phases=1 r1=1 x1=1 r0=1 x0=1 length=1
New Line.two bus1=b.2 bus2=two.2 phases=1 r1=1 x1=1 r0=1 x0=1 length=1
New Load.a bus1=a kv=12.47 kw=400 kvar=100
New Load.b bus1=b kv=12.47 kw=600 kvar=200
New Load.one bus1=one.1 phases=1 kv=7.2 kw=60 kvar=20
New Load.two bus1=two.2 phases=1 kv=7.2 kw=90 kvar=20
New PVSystem.old bus1=b kv=12.47 pmpp=500 kva=550
{}
Set VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases
"""
FOUR_WIRE_DELTA = """
New Transformer.lights phases=1 windings=3 buses=[a.1.0 shop.1.0 shop.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
New Transformer.power phases=1 buses=[a.2.0 shop.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2
New Load.shop bus1=shop conn=delta kv=0.24 kw=9 pf=0.9
"""
DELTA = """
New Transformer.t buses=[a shop.1.2.{0}] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300] xhl=4
~ %loadloss=2
New Load.shop bus1=shop.1.2.{0} conn=delta kv=0.48 kw=50 pf=0.9
"""


@pytest.fixture
def feeder(write):
    return write(FEEDER.format(""))


def scaled(script, factors):
    """The script with each new PV system larger by its own factor."""
    lines, factors = script.splitlines(), iter(factors)
    for at in (at for at, line in enumerate(lines) if line.startswith("New pvsystem.new_")):
        factor = next(factors) or 1e-12
        lines[at] = re.sub(
            r"(Pmpp|kVA)=(\S+)", lambda m, k=factor: f"{m[1]}={k * float(m[2])}", lines[at]
        )
    return "\n".join(lines)


def within(dss, vmin=0.95, vmax=1.05):
    service = plain.service_pu(dss)
    return dss.Solution.Converged() and vmin - 1e-7 <= service.min() <= service.max() <= vmax + 1e-7


def check_every_figure(path, result, holds=within):
    for name, row in zip(result._sites, result.capacity.itertuples(), strict=True):
        script = result.script(name.name)
        for controlled, kw in ((False, row.kw), (True, getattr(row, "controlled_kw", 0))):
            if kw:
                dss = plain.solved(path, result.script(name.name, controlled=controlled))
                assert holds(dss)
                assert plain.delivered_kva(dss, name.element).real == pytest.approx(kw, rel=1e-6)
        if row.kw and row.limit not in ("cap", "collapse"):
            assert not holds(plain.solved(path, scaled(script, [1.01])))


def test_figures_hold_and_control_adds_room_without_curtailing(feeder):
    seen = []
    result = dss_opf.hosting(feeder, at="b,one", progress=lambda *told: seen.append(told))
    check_every_figure(feeder, result)
    table = result.capacity.set_index("bus")
    assert (table.kw > 0).all()
    assert (table.controlled_kw > 1.1 * table.kw).all()
    dss = plain.solved(feeder, result.script("b", controlled=True))
    assert plain.delivered_kva(dss, "pvsystem.old").real == pytest.approx(500)
    new = plain.delivered_kva(dss, "pvsystem.new_b")
    assert new.real / abs(new) >= 0.9 - 1e-6
    assert ("each bus with control", 2, 2) in seen


def test_a_figure_by_hand(write):
    # At 1.05 pu, 0.05 pu across 10 ohms is 3 (1.05 x 0.05) 7.2² / 10 MW.
    path = write(
        "New Circuit.c basekv=(7.2 3 sqrt *) bus1=s r1=0 x1=1e-6 r0=0 x0=1e-6\n"
        "New Line.a bus1=s bus2=a r1=10 x1=0 r0=10 x0=0 c1=0 c0=0 length=1\n"
        "Set VoltageBases=[12.470766]\nCalcVoltageBases"
    )
    table = dss_opf.hosting(path, control="none", max_kw=5000).capacity
    assert table.kw.tolist() == pytest.approx([5000, 3 * 1.05 * 0.05 * 7.2**2 * 100], rel=1e-3)
    assert table.limit.tolist() == ["cap", "vmax"]


def test_control_matches_a_search_of_every_tap_in_opendss(feeder):
    def most_kw(tap):
        low, high, best = 0.0, 20000.0, 0.0
        for _ in range(14):
            kw = (low + high) / 2
            dss = plain.solved(
                feeder,
                f"Set ControlMode=off Tolerance=1e-8 MaxIter=99\n"
                f"Edit Transformer.reg wdg=2 tap={tap}"
                f"\nNew PVSystem.new bus1=b kv=12.47 pmpp={kw} kva={kw}",
            )
            below = dss.Solution.Converged() and plain.service_pu(dss).max() <= 1.05
            low, high = (kw, high) if below else (low, kw)
            best = kw if within(dss) else best
        return best

    expected = max(most_kw(1 + position * 0.00625) for position in range(-16, 1))
    found = dss_opf.hosting(feeder, at="b", control="taps", new_power_factor=1).capacity
    assert found.controlled_kw[0] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("source", "at", "nodes", "connection"),
    [
        ("centre_tap", "home", "1.2", "split-phase"),
        ("centre_tap", "home.2", "2.0", "wye"),
        ("four_wire_neutral", "row", "1.2.3.4", "wye"),
        ("two_phase_loads", "farm", "1.3.0", "wye"),
        ("", "b.3", "3.0", "wye"),
        (DELTA.format(3), "shop", "1.2.3", "delta"),
        (DELTA.format(3), "shop.1.3", "1.3", "delta"),
        (DELTA.format(0), "shop", "1.2.0", "delta"),
        (FOUR_WIRE_DELTA, "shop", "1.2.3", "delta"),
    ],
)
def test_the_connection_suits_the_bus(write, source, at, nodes, connection):
    path = CASES / f"{source}.dss" if source.isidentifier() else write(FEEDER.format(source))
    result = dss_opf.hosting(path, at=at, vmin=0.9)
    row = result.capacity.iloc[0]
    assert (row.nodes, row.connection) == (nodes, connection)
    assert 0 < row.kw < row.controlled_kw
    check_every_figure(path, result, lambda dss: within(dss, vmin=0.9))


def line_amps(dss):
    dss.Circuit.SetActiveElement("line.b")
    return max(dss.CktElement.CurrentsMagAng()[:6:2])


def unbalance(dss):
    dss.Circuit.SetActiveBus("b")
    return dss.Bus.SeqVoltages()[2] / dss.Bus.SeqVoltages()[1]


def volts_at_a(dss):
    dss.Circuit.SetActiveBus("a")
    return max(dss.Bus.puVmagAngle()[::2])


@pytest.mark.parametrize(
    ("options", "kind", "measure", "limit"),
    [
        ({"at": "b", "ratings": "normal", "vmax": 1.2}, "rating", line_amps, 100),
        ({"at": "one", "max_unbalance": 0.005}, "unbalance", unbalance, 0.005),
        ({"at": "b", "max_export_kw": 200}, "export", lambda d: d.Circuit.TotalPower()[0], 200),
        ({"at": "b", "buses": {"a": {"vmax": 1.02}}}, "vmax", volts_at_a, 1.02),
    ],
)
def test_each_kind_of_limit_stops_it(feeder, options, kind, measure, limit):
    result = dss_opf.hosting(feeder, **options)
    assert result.capacity.limit[0] == kind
    check_every_figure(feeder, result, lambda dss: measure(dss) <= limit * (1 + 1e-6))


def test_wide_limits_end_in_collapse(feeder):
    result = dss_opf.hosting(feeder, at="b", vmin=0.1, vmax=2, max_kw=1e5, control="none")
    assert result.capacity.limit[0] == "collapse"
    assert plain.solved(feeder, result.script("b")).Solution.Converged()


def test_it_stops_at_the_first_overvoltage_though_more_pv_would_end_it(write):
    # On a reactive line the voltage rises a little, then falls as the angle opens.
    path = write(
        "New Circuit.c basekv=12.47 pu=1.045 bus1=s mvasc3=1e5 mvasc1=1e5\n"
        "New Line.a bus1=s bus2=a r1=1 x1=10 r0=1 x0=10 c1=0 c0=0 length=1\n"
        "Set VoltageBases=[12.47]\nCalcVoltageBases"
    )
    result = dss_opf.hosting(path, at="a", control="none")
    assert result.capacity.limit[0] == "vmax"
    assert not within(plain.solved(path, scaled(result.script("a"), [1.01])))
    assert within(plain.solved(path, scaled(result.script("a"), [2])))


@pytest.mark.parametrize("sharing", ["proportional", "equal"])
def test_export_limits_hold_whoever_exports(feeder, sharing):
    at = ["a.1", "b.2", "b.3", "one", "two", "a"]
    result = dss_opf.hosting(feeder, at=at, control="none", sharing=sharing)
    kw, script = result.export_limits.kw, result.script()
    shares = kw / (result.capacity.kw if sharing == "proportional" else 1)
    assert shares.min() == pytest.approx(shares.max(), rel=3e-3)
    cases = np.array(list(itertools.product([0, 1], repeat=len(at))))
    assert all(within(plain.solved(feeder, scaled(script, case))) for case in cases)
    assert not all(within(plain.solved(feeder, scaled(script, 1.01 * case))) for case in cases)
    # All at once is not the worst case here.
    assert within(plain.solved(feeder, scaled(script, 1.2 * cases[-1])))


def test_a_bus_outside_its_own_limits_holds_nobody_back(write):
    # Nobody is served at bus low, which sags until its own PV lifts it.
    sagging = "New Line.low bus1=s bus2=low r1=9 x1=9\nNew Reactor.low bus1=low kv=12.47 kvar=1500"
    result = dss_opf.hosting(write(FEEDER.format(sagging)), at="low,b", control="none")
    assert (result.capacity.kw > 0).all()
    assert result.export_limits.kw.tolist() == [0, result.capacity.kw[1]]


def test_export_limits_with_control(feeder):
    result = dss_opf.hosting(feeder, at="b,one,two")
    dss, table = plain.solved(feeder, result.script(controlled=True)), result.export_limits
    assert within(dss)
    given = [plain.delivered_kva(dss, f"pvsystem.new_{bus}").real for bus in table.bus]
    assert given == pytest.approx(table.controlled_kw.tolist(), rel=1e-6)
    assert (table.controlled_kw > table.kw).all()


def test_a_feeder_that_already_breaks_its_limits():
    path = dss_models.script_path("village")
    result = dss_opf.hosting("village", at="farm")
    row = result.capacity.iloc[0]
    assert (row.kw, row.limit_bus, row.already_broken) == (0, "green4", True)
    assert row.controlled_kw > 0
    assert result.export_limits.kw[0] == 0
    check_every_figure(path, result)

    tolerant = dss_opf.hosting("village", at="green4.1", control="none", tolerate=0.001)
    before = plain.service_pu(plain.solved(path, "Set Tolerance=1e-9")).max()
    after = plain.service_pu(plain.solved(path, tolerant.script("green4.1"))).max()
    assert after - before == pytest.approx(0.001, rel=0.01)


def test_existing_pv_gives_way_only_if_the_study_lets_it(feeder):
    ranged = {"pvsystem.old": {"kw": (0, 500)}}
    held, free = (
        dss_opf.hosting(feeder, at="b", control="pv", max_export_kw=0, elements=elements)
        for elements in ({}, ranged)
    )
    gain_kw = free.capacity.controlled_kw[0] - held.capacity.controlled_kw[0]
    dss = plain.solved(feeder, free.script("b", controlled=True))
    assert gain_kw > 490
    assert plain.delivered_kva(dss, "pvsystem.old").real == pytest.approx(0, abs=0.01)


def test_a_dead_bus_takes_nothing(write):
    result = dss_opf.hosting(write(FEEDER.format("Open Line.two 1")), at="two,b")
    assert result.capacity.limit[0] == result.capacity.controlled_limit[0] == "de-energised"
    assert result.export_limits.bus.tolist() == ["b"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"at": "onee"}, "Did you mean 'one'"),
        ({"at": "one.2"}, "phases on nodes 1"),
        ({"at": ""}, "name a bus"),
        ({"max_kw": -1}, "--max-kw"),
        ({"local_controls": "live"}, "cannot take --local-controls live"),
        ({"method": "bfm"}, "cannot take --method bfm"),
    ],
)
def test_what_cannot_be_done_is_refused(feeder, options, words):
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.hosting(feeder, **options)


def test_the_command_writes_scripts_that_reproduce_its_table(feeder, tmp_path):
    out = tmp_path / "out"
    with pytest.raises(SystemExit) as stopped:
        main(["hosting", str(feeder), "--at", "one", "--at", "b", "--out", str(out), "-q"])
    assert stopped.value.code == 0
    summary = json.loads((out / "summary.json").read_text())
    for way in ("uncontrolled", "controlled"):
        dss = plain.solved(feeder, f'Redirect "{out / way / "new_b.dss"}"')
        kw = plain.delivered_kva(dss, "pvsystem.new_b").real
        assert kw == pytest.approx(summary[way]["max_kw"], rel=1e-6)


def test_ieee_123_without_control(feeders):
    path = feeders / "123Bus" / "IEEE123Master.dss"
    result = dss_opf.hosting(path, at="?1,?5", control="none")
    assert (result.capacity.kw > 0).all()
    check_every_figure(path, result)


def test_every_stage_counts_its_progress_and_overloads_head_the_verdict(feeder):
    told = []
    room = dss_opf.hosting(feeder, at="a,b", control="pv", progress=lambda *now: told.append(now))
    counted = {stage.partition(",")[0] for stage, _, total in told if total}
    assert {"export limits without control", "export limits with control"} <= counted
    assert room.capacity.loading.max() > 1
    assert "--ratings normal" in report_text(room).headline
    rated = dss_opf.hosting(feeder, at="a,b", control="none", ratings="normal")
    assert "--ratings" not in report_text(rated).headline


def test_a_table_is_not_cut_short_by_one_row(feeder):
    room = dss_opf.hosting(feeder, at="a,b", control="none", vmax=0.96)
    assert not room.capacity.kw.any()
    assert "1 more" not in str(report_text(room))


@pytest.mark.parametrize("amps", [1, 100])
def test_an_overload_that_is_there_already_is_told_apart(write, amps):
    feeder = write(FEEDER.format(f"Edit Line.a normamps={amps}"))
    headline = report_text(dss_opf.hosting(feeder, at="a", control="none")).headline
    assert ("even without new PV" in headline) == (amps == 1)


def test_a_figure_that_is_raised_past_an_isolated_failure_keeps_four_figures(feeder, monkeypatch):
    expected = dss_opf.hosting(feeder, at="b", control="none").capacity.kw[0]
    monkeypatch.setattr(uncontrolled, "first_crossing", lambda *_: (0.9 * expected / 43000, 0))
    result = dss_opf.hosting(feeder, at="b", control="none")
    kw = result.capacity.kw[0]
    assert kw == float(f"{kw:.4g}") == pytest.approx(expected, rel=0.01)
    assert within(plain.solved(feeder, result.script("b")))


@pytest.mark.parametrize("at", ["1?,6?", "93,99,300"])
def test_figures_near_voltage_collapse_keep_their_room_and_hold(feeders, at):
    path = feeders / "123Bus/IEEE123Master.dss"
    result = dss_opf.hosting(path, at=at)
    # Control makes room there for at least half of the cap, and no lost start may throw it away.
    three_phase = result.capacity[result.capacity.bus.isin(["13", "18", "93", "99", "300"])]
    assert (three_phase.controlled_kw > 7000).all()
    assert result.export_limits.controlled_kw.sum() > 7000
    for bus in (None, *three_phase.bus):
        assert within(plain.solved(path, result.script(bus, controlled=True)))
