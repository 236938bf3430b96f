"""One solve, end to end, with plain OpenDSS as the witness."""

import numpy as np
import pytest

import dss_opf
from tests.plain_opendss import TIGHT, Plain, replayed
from tests.small import sunny
from validation.feeders import expected

A = np.exp(2j * np.pi / 3)
GENERATOR = "New Generator.set bus1=mid kv=12.47 kw=300 kvar=20 maxkvar=150 minkvar=-150 kva=400"


@pytest.mark.parametrize("known", expected(), ids=lambda known: known.study)
def test_the_public_studies_are_solved_proved_and_replay(studies, known):
    result = dss_opf.solve(studies / known.study, control=["pv"], vmin=known.vmin, vmax=known.vmax)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(known.objective_kw, rel=1e-4)
    assert result.gap <= 1e-5
    assert result.lower_bound <= known.objective_kw
    plain, table = replayed(result).v_pu, result.voltages
    theirs = [plain[f"{bus}.{node}"] for bus, node in zip(table.bus, table.node, strict=True)]
    assert theirs == pytest.approx(table.opendss_v_pu.tolist(), abs=1e-9)
    assert theirs == pytest.approx(table.v_pu.tolist(), abs=1e-6)


def test_the_village_has_overvoltage_and_the_setpoints_end_it():
    result = dss_opf.solve("village")
    homes = [
        f"{street}{k}.{phase}"
        for street in ("green", "brook")
        for k in (1, 2, 3)
        for phase in (1, 2, 3)
    ]
    assert max(Plain(result.feeder.script.path).v_pu[node] for node in homes) > 1.06
    assert result.validation.passed
    served = result.service_voltages.query("bus.str.contains('green|brook')")
    plain = replayed(result).v_pu
    assert max(plain[f"{row.bus}.{row.nodes[0]}"] for row in served.itertuples()) <= 1.05 + 1e-6


def unbalance(plain):
    v = np.array([plain.bus_v_pu(bus) for bus in ("mid", "end")])
    return (np.abs(v @ [1, A * A, A]) / np.abs(v @ [1, A, A * A])).max()


def across(plain, bus):
    v = plain.bus_v_pu(bus)
    return np.abs(v - np.roll(v, 1)) / 3**0.5


@pytest.mark.parametrize(
    ("options", "kind", "measure", "limit"),
    [
        ({"vmax": 1.045}, "vmax", lambda p: across(p, "end").max(), 1.045),
        (
            {"vmin": 1.042, "vmax": 1.2},
            "vmin",
            lambda p: min(p.v_pu["end.1"], *across(p, "mid")),
            1.042,
        ),
        ({"buses": {"mid": {"vmax": 1.03}}}, "vmax", lambda p: across(p, "mid").max(), 1.03),
        ({"vmax": 1.055, "limits_at": "all"}, "vmax", lambda p: max(p.v_pu.values()), 1.055),
        (
            {"ratings": "normal", "max_loading": 0.2},
            "rating",
            lambda p: p.amps("line.tail")[:3].max(),
            40,
        ),
        ({"max_unbalance": 0.0035}, "unbalance", unbalance, 0.0035),
        ({"max_export_kw": 200}, "export", lambda p: -p.source_kw, 200),
    ],
)
def test_each_kind_of_limit_binds_in_opendss(write, options, kind, measure, limit):
    result = dss_opf.solve(write(sunny()), method="local", **{"vmax": 1.1, **options})
    assert result.validation.passed
    assert kind in set(result.binding.kind)
    assert measure(replayed(result)) == pytest.approx(limit, rel=1e-5)


def test_a_transformers_emergency_rating_binds(write):
    extra = """New Transformer.pad buses=[mid shop] kvs=[12.47 0.48] kvas=[100 100] xhl=3
    ~ emerghkva=140
    New PVSystem.shop bus1=shop kv=0.48 pmpp=200 kva=220"""
    result = dss_opf.solve(write(sunny(extra)), ratings="emergency", vmax=1.1, method="local")
    assert replayed(result).amps("transformer.pad")[:3].max() == pytest.approx(
        140 / 12.47 / 3**0.5, rel=1e-5
    )
    assert "transformer.pad" in [overload.element for overload in result.validation.overloads]


@pytest.mark.parametrize("objective", ["losses", "import"])
def test_nodal_prices_match_a_solve_with_a_little_more_load(write, objective):
    # The spur has no load, so the solver eliminates it.
    spur = "New Line.spur bus1=mid bus2=far r1=1 x1=1 r0=2 x0=2 length=2\n"
    options = {"vmax": 1.04, "objective": objective, "method": "local", "limits_at": "all"}
    result = dss_opf.solve(write(sunny(spur)), **options)
    prices = result.prices.set_index(["bus", "node"])
    for bus, node in (("end", 2), ("mid", 1), ("far", 3)):
        for column, load in (("price_kw", "kw={} kvar=0"), ("price_kvar", "kw=0 kvar={}")):
            probe = f"New Load.probe bus1={bus}.{node} phases=1 kv=7.2 vmaxpu=2 {load}"
            more, less = (
                dss_opf.solve(write(sunny(spur + probe.format(k))), **options) for k in (0.2, -0.2)
            )
            assert prices[column][bus, node] == pytest.approx(
                (more.objective - less.objective) / 0.4, rel=0.01
            )


def test_shadow_prices_match_a_solve_with_the_limit_eased(write):
    feeder = dss_opf.read(write(sunny()))
    middle, eased, tight = (
        dss_opf.solve(feeder, vmax=1.04 + k, method="local") for k in (0, 1e-5, -1e-5)
    )
    assert middle.binding.shadow_price.sum() == pytest.approx(
        (tight.objective - eased.objective) / 2e-5, rel=0.01
    )


def test_fair_curtailment_takes_the_same_share_from_each(write):
    result = dss_opf.solve(write(sunny()), max_export_kw=0, fair_curtailment=True, method="local")
    plain = replayed(result)
    field, roof = (
        plain.produced_kva("pvsystem.field").real / 1200,
        plain.produced_kva("pvsystem.roof").real / 120,
    )
    assert field == pytest.approx(roof, abs=1e-6)
    assert field < 0.8


def test_per_element_ranges_power_factor_and_exclusion_hold_in_opendss(write):
    elements = {
        "PVSystem.field": {"kw": [0, 700], "min_power_factor": 0.99},
        "pvsystem.roof": {"exclude": True},
    }
    result = dss_opf.solve(write(sunny()), vmax=1.035, elements=elements)
    plain = replayed(result)
    field = plain.produced_kva("pvsystem.field")
    assert result.setpoints.element.tolist() == ["pvsystem.field"]
    assert field.real <= 700 + 1e-6
    assert field.real / abs(field) == pytest.approx(0.99, abs=1e-6)
    assert plain.produced_kva("pvsystem.roof") == pytest.approx(120, abs=1e-5)


@pytest.mark.parametrize(("fuel", "kw"), [(0.05, 300), (0.2, 40)])
def test_a_generator_runs_when_it_is_cheaper_than_the_grid(write, fuel, kw):
    elements = {"generator.set": {"cost": fuel, "kw": [40, 300]}}
    options = {"control": "generators", "objective": "cost", "price": 0.1, "vmax": 1.1}
    result = dss_opf.solve(write(sunny(GENERATOR)), elements=elements, **options)
    plain = replayed(result)
    assert result.status == "optimal"
    assert plain.produced_kva("generator.set").real == pytest.approx(kw, abs=1e-3)
    assert result.objective == pytest.approx(0.1 * plain.source_kw + fuel * kw, abs=1e-3)


def test_per_leg_setpoints_differ_and_do_better(write):
    feeder = dss_opf.read(write(sunny()))
    whole = dss_opf.solve(feeder, vmax=1.04)
    legs = dss_opf.solve(feeder, vmax=1.04, elements={"pvsystem.field": {"per_leg": True}})
    rows = legs.setpoints.dropna(subset="leg")
    assert rows.leg.tolist() == [1, 2, 3]
    assert np.ptp(rows.kvar) > 10
    assert legs.validation.passed
    assert legs.objective < whole.objective
    assert replayed(legs).losses_kw == pytest.approx(legs.validation.losses_kw, rel=1e-8)


def test_the_tracking_cost_is_the_papers(write):
    result = dss_opf.solve(
        write(sunny("BatchEdit PVSystem..* enabled=no")), control="loads", objective="tracking"
    )
    plain = replayed(result)
    cost = plain.losses_kw
    for name, nominal in {"mill": 500 + 200j, "farm": 260 + 90j, "well": 80 + 30j}.items():
        off = -plain.produced_kva(f"load.{name}") - nominal
        cost += off.real**2 / (2 * nominal.real) + off.imag**2 / (2 * nominal.imag)
    for drawn, target in zip(plain.dss.Circuit.TotalPower(), (0.8 * 840, 0.8 * 320), strict=True):
        cost += 4 * (-drawn - target) ** 2 / target
    assert result.objective == pytest.approx(cost, rel=1e-7)
    assert result.status == "optimal"


@pytest.mark.parametrize(
    "extra",
    [
        "New XYcurve.vw npts=4 xarray=[0 1 1.06 2] yarray=[1 1 0.2 0.2]\n"
        "New InvControl.cap mode=voltwatt voltwatt_curve=vw\nSet MaxControlIter=200",
        "New XYcurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.86 0.93 0.96]\n"
        "BatchEdit PVSystem..* effcurve=eff irradiance=0.8 %pminnovars=10 %pminkvarmax=90",
        "Set Year=4 LoadMult=0.7",
        "New Generator.hold bus1=mid kv=12.47 kw=300 model=3 vpu=1.03 maxkvar=90 minkvar=-90",
        "New Storage.cell bus1=mid kv=12.47 kwrated=100 kva=120 kwhrated=400 %stored=100",
    ],
)
def test_setpoints_hold_whatever_the_script_does_to_its_devices(write, tmp_path, extra):
    path = write(sunny(extra))
    result = dss_opf.solve(path, control="pv,loads,storage", vmax=1.04, method="local")
    assert result.validation.passed, result.validation.violations
    assert replayed(result).losses_kw == pytest.approx(result.validation.losses_kw, rel=1e-7)
    script = write(result.script, "setpoints.dss")
    assert dss_opf.validate(path, script, vmax=1.04).violations == ()


def test_unmet_limits_name_the_bus_and_the_tightest_limit_that_can_be_met(studies):
    feeder = dss_opf.read(studies / "ieee34_pv.dss")
    result = dss_opf.solve(feeder, control="pv", vmin=0.97)
    assert (result.status, result.validation.passed) == ("infeasible", False)
    assert result.validation.violations[0].bus == "890"
    assert any("kVA rating" in words for words in result.shortfall.exhausted)
    tightest = result.shortfall.tightest
    assert dss_opf.solve(feeder, control="pv", **tightest).validation.passed
    assert not dss_opf.solve(feeder, control="pv", vmin=tightest["vmin"] + 3e-4).validation.passed


def test_without_a_proof_unmet_limits_are_failed_not_infeasible(write):
    result = dss_opf.solve(write(sunny()), vmin=1.15, vmax=1.3, method="local")
    assert (result.status, result.lower_bound) == ("failed", None)


def test_with_no_control_the_circuit_is_judged_as_it_stands(write):
    path = write(sunny())
    result = dss_opf.solve(path, control="none", vmax=1.1)
    assert result.setpoints.empty
    assert result.status == "optimal"
    assert result.objective == pytest.approx(Plain(path, TIGHT).losses_kw, rel=1e-8)
    assert dss_opf.solve(path, control="none", vmax=1.04).status == "infeasible"


def test_a_circuit_with_no_devices_solves(write):
    bare = "\n".join(
        line for line in sunny().splitlines() if "Load." not in line and "PVS" not in line
    )
    assert dss_opf.solve(write(bare)).validation.passed


def test_the_source_can_follow_the_upper_limit_and_the_script_says_so():
    result = dss_opf.solve("ieee13", vmin=0.97, vmax=1.03)
    assert result.status == "optimal"
    assert max(replayed(result).v_pu.values()) == pytest.approx(1.03, abs=1e-5)
    assert result.feeder.buses.bus[0] not in set(result.binding.bus)


def test_a_load_at_a_jump_in_its_curve_may_settle_on_either_side(write):
    # Above 0.95 pu this load draws 86% of its kW, and below it 100%. Both states are consistent.
    script = """Clear
    New Circuit.c bus1=a basekv=12.47 mvasc3=1e5 mvasc1=1e5
    New Line.l bus1=a bus2=b r1=8.2 x1=1 r0=8.2 x0=1 c1=0 c0=0 length=1
    New Load.l bus1=b kv=12.47 kw=1000 kvar=0 model=4 cvrwatts=3
    Set VoltageBases=[12.47]
    CalcVoltageBases
    """
    sides = set()
    for before in (0.5, 1.5):
        path = write(f"{script}Set LoadMult={before}\nSolve\nSet LoadMult=1")
        result = dss_opf.solve(path, vmin=0.9)
        assert result.validation.passed
        assert dss_opf.validate(path, result.setpoints, vmin=0.9).passed
        assert result.validation.vmin_pu == pytest.approx(replayed(result).v_pu["b.1"], abs=1e-8)
        sides.add(result.validation.vmin_pu > 0.95)
    assert sides == {False, True}


def test_a_result_worse_than_doing_nothing_says_so(write):
    elements = {"pvsystem.field": {"kw": [0, 900]}}
    result = dss_opf.solve(write(sunny()), vmax=1.1, elements=elements)
    assert result.objective > result.before.objective + 200
    assert any("as it stands" in note for note in result.notes)
