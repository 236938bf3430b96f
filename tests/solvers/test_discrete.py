"""Taps and capacitors, against full enumeration in OpenDSS."""

from itertools import product

import pytest

import dss_opf
from tests.plain_opendss import TIGHT, Plain, replayed
from tests.small import regulated
from validation.feeders import CASES


def enumerated(path, cost, taps):
    """The least cost over every setting that holds the loads within 0.95 and 1.05 pu."""
    plain, costs = Plain(path, TIGHT, "Set ControlMode=off"), []
    for (a, b), states in product(taps, ("0 0", "1 0", "1 1")):
        plain.solve(
            f"Edit Transformer.a wdg=2 tap={1 + a / 60}",
            f"Edit Transformer.b wdg=2 tap={1 + b / 60}",
            f"Edit Capacitor.bank states=[{states}]",
        )
        if all(0.95 <= plain.v_pu[node] <= 1.05 for node in ("out.1", "end.1", "end.2")):
            costs.append(cost(plain))
    return min(costs)


@pytest.mark.parametrize("objective", ["losses", "import"])
@pytest.mark.parametrize("loads", [(1.0, 420, 300), (0.97, 600, 150), (1.04, 150, 700)])
def test_the_search_matches_full_enumeration(write, loads, objective):
    path = write(regulated(*loads))
    cost = (lambda p: p.losses_kw) if objective == "losses" else (lambda p: p.source_kw)
    result = dss_opf.solve(path, objective=objective)
    assert result.validation.passed
    assert result.objective == pytest.approx(
        enumerated(path, cost, product(range(-6, 7), repeat=2)), rel=2e-5
    )
    assert cost(replayed(result)) == pytest.approx(result.objective, rel=1e-7)


def test_ganged_taps_move_together_and_few_settings_are_all_bounded(write):
    path = write(regulated())
    result = dss_opf.solve(path, elements={"transformer.*": {"gang": "bank"}})
    best = enumerated(path, lambda p: p.losses_kw, [(tap, tap) for tap in range(-6, 7)])
    assert result.setpoints.position[0] == result.setpoints.position[1]
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert result.lower_bound is None or result.lower_bound <= best


def test_a_bound_over_all_capacitor_steps_makes_the_result_optimal(write):
    path = write(regulated())
    result = dss_opf.solve(path, control="capacitors", vmin=0.9, vmax=1.1)
    plain = Plain(path, TIGHT, "Set ControlMode=off")
    best = min(
        plain.solve(f"Edit Capacitor.bank states=[{s}]").losses_kw for s in ("0 0", "1 0", "1 1")
    )
    assert result.status == "optimal"
    assert best * (1 - 1e-3) < result.lower_bound <= best


def test_a_bound_at_the_chosen_positions_is_named_so_and_is_not_optimal(write):
    result = dss_opf.solve(write(regulated()))
    assert (result.status, result.lower_bound, result.gap) == ("feasible", None, None)
    assert result.gap_at_positions < 1e-3
    assert "positions" in result.reason


def test_open_delta_regulators_match_enumeration():
    path = CASES / "open_delta_regulator.dss"
    plain, costs = Plain(path, TIGHT, "Set ControlMode=off"), []
    for a, b in product(range(-16, 17), repeat=2):
        plain.solve(
            *(
                f"Edit Transformer.{n} wdg=2 tap={1 + k / 160}"
                for n, k in (("leg12", a), ("leg32", b))
            )
        )
        v = plain.bus_v_pu("boost")
        if all(0.95 <= abs(v[k] - v[k - 1]) / 3**0.5 <= 1.05 for k in range(3)):
            costs.append(plain.losses_kw)
    assert dss_opf.solve(path).objective == pytest.approx(min(costs), rel=2e-5)


def test_taps_and_pv_together_beat_every_setting_solved_alone(write):
    path = write(regulated(extra="New PVSystem.p bus1=end.1 phases=1 kv=7.2 pmpp=900 kva=950"))
    feeder, ranges = dss_opf.read(path), {"transformer.a": (-3, 2), "transformer.b": (-1, 1)}
    alone = []
    for setting in product(*(range(low, high + 1) for low, high in ranges.values())):
        pinned = {name: {"positions": [at, at]} for name, at in zip(ranges, setting, strict=True)}
        result = dss_opf.solve(feeder, control="pv,taps", method="local", elements=pinned)
        alone += [result.objective] * result.validation.passed
    elements = {name: {"positions": span} for name, span in ranges.items()}
    together = dss_opf.solve(feeder, control="pv,taps", method="local", elements=elements)
    assert together.objective == pytest.approx(min(alone), rel=2e-5)


@pytest.mark.parametrize(
    ("master", "best_known_kw"),
    [("13Bus/IEEE13Nodeckt.dss", 105.9578), ("123Bus/IEEE123Master.dss", 93.3505)],
)
def test_stock_feeders_reach_the_best_known_losses(feeders, master, best_known_kw):
    result = dss_opf.solve(feeders / master, control="taps,capacitors")
    assert result.validation.passed
    assert result.objective == pytest.approx(best_known_kw, rel=1e-3)
