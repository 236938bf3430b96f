"""A user's own constraints and costs, and groups, against a search in plain OpenDSS."""

import itertools
import pickle
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import dss_opf
from dss_opf.solvers.continuous import local, programs
from tests.plain_opendss import TIGHT, Plain, replayed, service_pu
from tests.small import regulated, sunny

FIELD, ROOF = "pvsystem.field", "pvsystem.roof"
SUN_KW, KVA = np.array([1200.0, 120.0]), np.array([1300.0, 200.0])
RANGES = [(0, 1200), (0, 120), (-1300, 1300), (-140, 150)]
LIMITS = {"vmin": 0.95, "vmax": 1.05}


def powers(plain, names):
    """What a function of x is given, as OpenDSS's own numbers."""
    kva = {name: plain.produced_kva(name) for name in names}
    kw, kvar = -np.array(plain.dss.Circuit.TotalPower())
    return SimpleNamespace(
        kw={name: s.real for name, s in kva.items()},
        kvar={name: s.imag for name, s in kva.items()},
        source_kw=kw,
        source_kvar=kvar,
    )


def searched(path, rows, cost, starts=2):
    """The least losses, curtailment and `cost` with `rows` ≤ 0 that SLSQP finds in OpenDSS."""
    plain, seen = Plain(path, TIGHT), {}

    def state(share):
        if (key := share.tobytes()) not in seen:
            kw, kvar = 1000 * share.reshape(2, 2)
            plain.solve(
                *(
                    f"Edit {name} %pmpp={100 * p / sun:.17g} kvar={q:.17g} %cutin=0 %cutout=0"
                    for name, p, sun, q in zip((FIELD, ROOF), kw, SUN_KW, kvar, strict=True)
                )
            )
            x, v_pu = powers(plain, (FIELD, ROOF)), service_pu(plain.dss)
            room = [
                v_pu - 0.95,
                1.05 - v_pu,
                1 - np.hypot(kw, kvar) / KVA,
                -np.array(rows(x)) / 1e3,
            ]
            seen[key] = plain.losses_kw + (SUN_KW - kw).sum() + cost(x), np.concatenate(room)
        return seen[key]

    rng, ends, best = np.random.default_rng(0), np.array(RANGES) / 1000, np.inf
    for _ in range(starts):
        found = minimize(
            lambda share: state(share)[0] / 100,
            0.6 * rng.uniform(*ends.T),
            method="SLSQP",
            bounds=ends,
            constraints={"type": "ineq", "fun": lambda share: state(share)[1]},
            options={"eps": 1e-6, "ftol": 1e-9},
        )
        if state(found.x)[1].min() > -1e-7:
            best = min(best, state(found.x)[0])
    return best


def nothing(x):
    return 0


# Each has rows that must not be above 0, and a cost. Both work on numbers and on expressions.
CASES = {
    "a sum": (lambda x: [x.kw[FIELD] + 2 * x.kw[ROOF] - 700], nothing),
    "a floor": (lambda x: [60 - x.kvar[ROOF], 0.5 * x.kw[ROOF] - 40], nothing),
    "the source": (lambda x: [x.source_kvar + 0.2 * x.kw[FIELD] - 500, -x.source_kw], nothing),
    "one square": (
        lambda x: [],
        lambda x: 1e-3 * (x.kvar[FIELD] + 500) ** 2 + 0.1 * x.kw[ROOF] + 7,
    ),
    "a square of a sum": (lambda x: [], lambda x: 2e-3 * (x.kw[FIELD] + x.kw[ROOF] - 500) ** 2),
    "squares with the source": (
        lambda x: [x.kw[FIELD] + x.kw[ROOF] - 900],
        lambda x: (x.source_kvar - x.kvar[ROOF]) ** 2 / 5e3 + 1e-3 * (x.source_kw + 600) ** 2,
    ),
}


def options(rows, cost):
    return {"constraints": lambda x: [row <= 0 for row in rows(x)], "extra_cost": cost, **LIMITS}


def check(path, rows, cost, best, **more):
    """Solve, and hold the result against `best` and against its own script in OpenDSS."""
    result = dss_opf.solve(path, **options(rows, cost), **more)
    plain = replayed(result).solve(TIGHT)
    x = powers(plain, (FIELD, ROOF))
    assert result.validation.passed and max(rows(x), default=0) < 1e-3
    own = plain.losses_kw + SUN_KW.sum() - sum(x.kw.values()) + cost(x)
    assert result.objective == pytest.approx(own, rel=1e-6)
    assert result.objective == pytest.approx(best, rel=1e-4)
    assert result.lower_bound is None or result.lower_bound <= best * (1 + 1e-6)
    return result


@pytest.mark.parametrize("name", CASES)
def test_every_method_finds_the_constrained_optimum(name, write, monkeypatch):
    path = write(sunny())
    best = searched(path, *CASES[name])
    assert best > 37  # With no constraint and no cost, it is 36.03.
    result = check(path, *CASES[name], best)
    # In the others a voltage limit curtails, or the source has a price, which widens the gap.
    assert result.status == "optimal" if name.startswith("a ") else result.lower_bound is not None
    for method in ("bfm", "bim"):
        own = dss_opf.solve(path, **options(*CASES[name]), method=method, polish=False)
        assert own.relaxation and own.objective == pytest.approx(best, rel=2e-3)
    monkeypatch.setattr(local, "DENSE_VARIABLES", 0)
    for wide in (programs.WIDE_ROW, 0):
        monkeypatch.setattr(programs, "WIDE_ROW", wide)
        check(path, *CASES[name], best, method="local")


def random_case(seed):
    rng = np.random.default_rng(seed)

    def weighted(weights, x):
        each = *map(x.kw.get, (FIELD, ROOF)), *map(x.kvar.get, (FIELD, ROOF))
        each = *each, x.source_kw, x.source_kvar
        return sum(float(w) * power for w, power in zip(weights, each, strict=True) if w)

    weights = rng.normal(size=(4, 6)) * (rng.random((4, 6)) < 0.4)
    weights[np.arange(4), rng.integers(6, size=4)] = rng.choice([-1, 1], 4)
    ends = weights @ [400, 60, 0, 0, 390, 330] + rng.uniform(20, 100, 4)
    prices = 10 ** rng.uniform(-5, -2, 2)
    return (
        lambda x: [weighted(weights[at], x) - ends[at] for at in (0, 1)],
        lambda x: sum(prices[at - 2] * (weighted(weights[at], x) - ends[at]) ** 2 for at in (2, 3)),
    )


@pytest.mark.parametrize("seed", (1, 3, 8))
def test_no_bound_exceeds_what_a_search_finds(seed, write):
    path, case = write(sunny()), random_case(seed)
    assert check(path, *case, searched(path, *case)).lower_bound is not None


def test_an_equality_holds_and_has_its_price(write):
    path = write(sunny())

    def rows(kw):
        return lambda x: [(off := x.kw[FIELD] - 3 * x.kw[ROOF] - kw), -off]

    tie = lambda x: {"tie": x.kw[FIELD] - 3 * x.kw[ROOF] == 100}  # noqa: E731
    result = dss_opf.solve(path, constraints=tie, **LIMITS)
    low, best, high = (searched(path, rows(kw), nothing) for kw in (99, 100, 101))
    assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-5)
    (row,) = result.binding.query("kind == 'constraint'").itertuples()
    assert (row.element, row.limit) == ("tie", 100) and row.value == pytest.approx(100, abs=1e-3)
    assert row.shadow_price == pytest.approx((low - high) / 2, rel=1e-3)
    turned = lambda x: [3 * x.kw[ROOF] - x.kw[FIELD] == -100]  # noqa: E731
    prices = (
        dss_opf.solve(path, constraints=turned, **LIMITS).binding.set_index("kind").shadow_price
    )
    assert prices["constraint"] == pytest.approx((high - low) / 2, rel=1e-3)
    assert "tie" in str(result)


def test_a_floor_on_the_source_has_its_price_and_moves_the_nodal_prices(write):
    path = write(sunny())
    result = dss_opf.solve(path, constraints=lambda x: [2 * x.source_kw >= 400], **LIMITS)
    low, high = (searched(path, lambda x, e=e: [e - 2 * x.source_kw], nothing) for e in (398, 402))
    (row,) = result.binding.query("kind == 'constraint'").itertuples()
    assert row.limit == 400 and ">= 400" in row.element
    assert row.shadow_price == pytest.approx((high - low) / 4, rel=1e-3)
    more = "New Load.more bus1=mid.2 phases=1 kv=7.2 kw={} kvar=0 vminpu=0.8 vmaxpu=1.2"
    low, high = (
        searched(write(sunny(more.format(kw))), lambda x: [200 - x.source_kw], nothing)
        for kw in (-2, 2)
    )
    price = result.prices.query("bus == 'mid' and node == 2").price_kw.item()
    assert price == pytest.approx((high - low) / 4, rel=1e-3)


def test_taps_and_capacitors_are_chosen_under_a_constraint(write):
    path = write(regulated(1.02))
    plain, found = Plain(path, "Set ControlMode=off", TIGHT), []
    for a, b, steps in itertools.product(range(-6, 7), range(-6, 7), ("0 0", "1 0", "1 1")):
        taps = (f"Transformer.{n}.wdg=2 tap={1 + at / 60}" for n, at in (("a", a), ("b", b)))
        plain.solve(*taps, f"Capacitor.bank.states=[{steps}]")
        x, v_pu = powers(plain, ()), service_pu(plain.dss)
        if v_pu.min() >= 0.95 and v_pu.max() <= 1.05:
            found.append((plain.losses_kw + 1e-4 * (x.source_kw - 800) ** 2, x.source_kvar))
    best = min(cost for cost, kvar in found if kvar >= 150)
    assert best > min(found)[0] + 0.1
    result = dss_opf.solve(
        path,
        constraints=lambda x: x.source_kvar >= 150,
        extra_cost=lambda x: 1e-4 * cp.square(x.source_kw - 800),
    )
    assert result.validation.passed and result.objective == pytest.approx(best, rel=1e-5)


def test_constraints_that_cannot_hold_are_proved_so_and_named(write, tmp_path):
    both = lambda x: {"least": x.kw[FIELD] + x.kw[ROOF] >= 600, "most": x.kw[FIELD] <= 400}  # noqa: E731
    result = dss_opf.solve(write(sunny()), constraints=both, tolerate=0.01)
    assert result.status == "infeasible"
    assert {(v.kind, v.bus) for v in result.validation.violations} == {("constraint", "")}
    missed_kw = sum(abs(v.value - v.limit) for v in result.validation.violations)
    assert missed_kw == pytest.approx(600 - 400 - 120, abs=0.1)
    result.write(tmp_path / "out")
    assert result.validation.violations[0].element in str(result)
    assert "--tolerate" not in str(dss_opf.solve(write(sunny()), constraints=both, method="local"))


def test_the_validator_holds_anybodys_setpoints_to_them(write):
    path, table = write(sunny()), pd.DataFrame({"element": [FIELD], "kw": [400.0], "kvar": [0.0]})

    def verdict(most_kw, **more):
        return dss_opf.validate(
            path, table, constraints=lambda x: [x.kw[FIELD] + x.kw[ROOF] <= most_kw], **more
        )

    # The roof has no row, and gives its 120 kW.
    assert verdict(520).passed
    (broken,) = verdict(519.9, tolerate=0.1).violations
    assert (broken.kind, broken.limit) == ("constraint", 519.9)
    assert broken.value == pytest.approx(520)
    costed = verdict(520, extra_cost=lambda x: (x.kw[FIELD] - x.kw[ROOF]) ** 2 / 100)
    assert costed.objective - verdict(520).objective == pytest.approx(280**2 / 100)


@pytest.mark.parametrize(
    ("group", "rows"),
    [
        ('elements = ["PVSystem.*"]\nmax_kw = 700', lambda x: [sum(x.kw.values()) - 700]),
        (
            'elements = "pvsystem.field, load.mill"\nmax_kw = 100\nmin_kvar = -250',
            lambda x: [x.kw[FIELD] - 500 - 100, -250 - (x.kvar[FIELD] - 200)],
        ),
        (
            'elements = ["pvsystem.roof"]\nmin_kvar = 20\nmax_kvar = 20',
            lambda x: [x.kvar[ROOF] - 20, 20 - x.kvar[ROOF]],
        ),
    ],
)
def test_a_group_in_the_study_file(group, rows, write):
    path, study = write(sunny()), write(f"[groups.north]\n{group}", "study.toml")
    result = dss_opf.solve(path, study=study, **LIMITS)
    assert result.objective == pytest.approx(searched(path, rows, nothing), rel=1e-4)
    assert result.gap < 0.01 and "group north" in set(result.binding.element)


def test_a_group_counts_each_leg_and_what_gets_no_setpoint(write):
    path, group = write(sunny()), {"all": {"elements": ["pvsystem.*"], "max_kw": 500}}
    elements = {FIELD: {"per_leg": True}, ROOF: {"exclude": True}}
    result = dss_opf.solve(path, groups=group, elements=elements)
    assert len(result.setpoints) == 3 and result.setpoints.kw.sum() == pytest.approx(380, abs=1e-3)
    (broken,) = dss_opf.solve(path, groups=group, control="none", vmax=1.2).validation.violations
    assert (broken.kind, broken.value) == ("group_kw", pytest.approx(1320))
    assert "groups acts only" in " ".join(dss_opf.hosting(path, at="mid", groups=group).notes)


def test_a_device_that_gets_no_setpoint_is_told_of(write):
    held = {"constraints": lambda x: [x.kw[FIELD] + x.kw[ROOF] <= 500]}
    result = dss_opf.solve(write(sunny()), elements={ROOF: {"exclude": True}}, **held)
    assert result.setpoints.kw.sum() == pytest.approx(380, abs=1e-3)
    assert ROOF in " ".join(result.summary()["warnings"])
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_a_heavy_square_hides_neither_the_gap_nor_a_binding_limit(write):
    path = write(sunny())
    steep = lambda x: 1e4 * (x.source_kw - 300) ** 2  # noqa: E731
    result = dss_opf.solve(path, objective="cost", price=0.1, extra_cost=steep)
    assert result.objective == pytest.approx(30, abs=1e-3)
    assert result.gap == pytest.approx(1 - result.lower_bound / result.objective)
    result = dss_opf.solve(
        path,
        constraints=lambda x: {"cable": x.kw[FIELD] + x.kw[ROOF] <= 500},
        extra_cost=lambda x: 100 * x.kvar[FIELD] ** 2,
    )
    assert "cable" in set(result.binding.element)


def test_a_weight_on_a_known_power_does_not_widen_the_tolerance(write):
    shifted = lambda x: x.kw[FIELD] + 1e6 * (x.kw["load.mill"] - 500) <= 300  # noqa: E731
    result = dss_opf.solve(write(sunny()), constraints=shifted, method="local")
    assert result.setpoints.kw[0] == pytest.approx(300, abs=1e-3)


def test_the_feeder_as_it_stands_counts_what_opendss_delivers(write):
    # As an impedance above its rated voltage, it gives more than any setpoint can.
    path = write(sunny("New Generator.mill bus1=end kv=12.47 kw=100 kvar=0 model=2"))
    plain, name = Plain(path, TIGHT), "generator.mill"
    kw, wide = plain.produced_kva(name).real, {"control": "generators", "vmax": 1.2}
    result = dss_opf.solve(path, extra_cost=lambda x: -x.kw[name], **wide)
    assert kw > 105 and result.setpoints.empty
    assert result.objective == pytest.approx(plain.losses_kw - kw, rel=1e-6)
    held = {"constraints": lambda x: x.kw[name] <= 100, "objective": "import", "tolerate": 0}
    day = dss_opf.series(path, steps=2, **held, **wide)
    assert day.setpoints.kw.tolist() == pytest.approx([100, 100], abs=1e-3)
    group = {"all": {"elements": ["pvsystem.*", name], "max_kw": 1000}}
    for told in (
        dss_opf.solve(path, groups=group, control="pv", method="local"),
        dss_opf.validate(path, pd.DataFrame({"element": [FIELD], "kw": [0]}), groups=group),
    ):
        assert name in " ".join(told.summary()["warnings"])


def test_an_instant_has_the_hour_of_its_feeder():
    noon = dss_opf.solve("village", hour=12, control="none").feeder
    timed = lambda x: x.kw["pvsystem.barn"] <= 10 * x.hour + x.step  # noqa: E731
    result = dss_opf.solve(noon, control="pv", method="local", constraints=timed)
    assert result.setpoints.kw[0] == pytest.approx(121, abs=1e-3)
    assert "x.step is 1" in " ".join(result.summary()["warnings"])
    with pytest.raises(dss_opf.InputError, match="an edit cannot set a mode"):
        dss_opf.read("village").edited(result.script)


def at(x):
    return cp.hstack([x.kw[FIELD], x.kvar[ROOF]])


FORM = np.array([[2.0, 1.0], [1.0, 3.0]])


@pytest.mark.parametrize(
    ("cost", "value"),
    [
        (lambda x: cp.quad_form(at(x), FORM), 2 * 400**2 + 2 * 400 * 30 + 3 * 30**2),
        (lambda x: cp.sum_squares(FORM @ at(x) - 1) / 4, (829**2 + 489**2) / 4),
        (lambda x: np.array([1.0, 5.0]) @ cp.square(at(x) - [1, 2]), 399**2 + 5 * 28**2),
        (lambda x: 3 - (-2 * x.kvar[ROOF] ** 2 + x.kw[FIELD]), 3 + 1800 - 400),
        (lambda x: cp.Parameter(value=2.0, nonneg=True) * x.kvar[ROOF] ** 2, 1800),
        (lambda x: sum((x.available_kw[n] - x.kw[n]) ** 2 for n in x.kw), 800**2 + 20**2),
        (lambda x: (x.kw["Load.Mill"] - x.kw[FIELD]) ** 2, 100**2),
        (lambda x: 5, 5),
    ],
)
def test_the_ways_to_write_a_cost(cost, value, write):
    path = write(sunny())
    table = pd.DataFrame({"element": [FIELD, ROOF], "kw": [400.0, 100.0], "kvar": [0.0, 30.0]})
    with_it, without = (dss_opf.validate(path, table, extra_cost=each) for each in (cost, None))
    assert with_it.objective - without.objective == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"constraints": lambda x: [cp.abs(x.kvar[ROOF]) <= 5]}, "not affine"),
        ({"constraints": lambda x: [x.kw[ROOF] * x.kw[FIELD] <= 5]}, "not affine"),
        ({"constraints": lambda x: [cp.SOC(cp.Constant(9), at(x))]}, "not affine"),
        ({"constraints": lambda x: [x.kw[ROOF] <= cp.Variable(name="y")]}, "variable y"),
        ({"constraints": lambda x: [x.kw[ROOF] <= cp.Parameter(name="p")]}, "no value for p"),
        ({"constraints": lambda x: [x.kw[ROOF] <= np.inf]}, "not finite"),
        ({"constraints": lambda x: [x.kw[ROOF]]}, "is no constraint"),
        ({"constraints": lambda x: [2 <= 1]}, "is False"),
        ({"constraints": lambda x: None}, "returned None"),
        ({"constraints": lambda x: [x.kw["roof"] <= 5]}, "Did you mean 'pvsystem.roof'"),
        ({"constraints": ["kw <= 5"]}, "Python function"),
        ({"constraints": lambda: []}, "one argument"),
        ({"extra_cost": lambda x: -(x.kw[ROOF] ** 2)}, "not convex"),
        ({"extra_cost": lambda x: x.kw[ROOF] * x.kw[FIELD]}, "not convex"),
        ({"extra_cost": lambda x: cp.abs(x.kw[ROOF])}, "not quadratic"),
        ({"extra_cost": lambda x: cp.huber(x.kw[ROOF], 1e6)}, "not quadratic"),
        ({"extra_cost": lambda x: x.kw[ROOF] ** 4}, "not quadratic"),
        ({"extra_cost": lambda x: cp.pos(x.kw[ROOF]) ** 2}, "not quadratic"),
        ({"extra_cost": lambda x: cp.square(at(x))}, "2 entries"),
        ({"extra_cost": lambda x: [x.kw[ROOF]]}, "is no cost"),
        ({"groups": {"g": {"elements": ["pvsystem.*"]}}}, "give it max_kw"),
        ({"groups": {"g": {"max_kw": 1}}}, "elements' is missing"),
        ({"groups": {"g": {"elements": [], "max_kw": 1}}}, "name some devices"),
        ({"groups": [{"elements": [ROOF], "max_kw": 1}]}, "a table for each name"),
        ({"groups": {"g": {"elements": ["pvsystem.*"], "maxkw": 1}}}, "Did you mean 'max_kw'"),
        ({"groups": {"g": {"elements": ["line.tail"], "max_kw": 1}}}, "no such load"),
        ({"groups": {"g": {"elements": [ROOF], "max_kw": 1, "min_kw": 2}}}, "min_kw below"),
    ],
)
def test_anything_else_is_refused_with_the_reason(given, words, write):
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.solve(write(sunny()), **given)


def test_studies_that_cannot_take_them_say_so():
    with pytest.raises(dss_opf.InputError, match="Hosting cannot take constraints"):
        dss_opf.hosting("village", constraints=lambda x: [])
    with pytest.raises(dss_opf.InputError, match="demand_charge"):
        dss_opf.series("village", objective="peak", extra_cost=lambda x: 0)
