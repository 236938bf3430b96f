"""Every control, objective and limit, against the local solver, which shares no equation."""

import json

import numpy as np
import pytest

import dss_opf
from dss_opf.solvers.continuous.local import solve_local
from dss_opf.solvers.model import Model
from dss_opf.solvers.relaxation import RelaxationFailed, relax

EVERYTHING = "pv,generators,storage,loads"
PRICED = {"generator.set": {"cost": 122}, "load.*": {"cost": 200}}
STUDIES = {
    "losses": {"control": EVERYTHING},
    "import": {"control": EVERYTHING, "objective": "import"},
    "tracking": {"control": EVERYTHING, "objective": "tracking"},
    "cost": {"control": EVERYTHING, "objective": "cost", "price": 120, "elements": PRICED},
    "power factor": {"min_power_factor": 0.95},
    "per leg": {"elements": {"pvsystem.field": {"per_leg": True}}},
}
# For each kind of limit, a study in which it binds.
LIMITED = {
    "vmax": {"vmax": 1.008},
    "vmin": {"vmin": 0.99},
    "rating": {**STUDIES["cost"], "control": "loads", "ratings": "normal", "vmin": 0.9},
    "unbalance": {"control": EVERYTHING, "max_unbalance": 0.0015},
    "export": {"control": "generators,storage", "max_export_kw": -700, "vmin": 0.9},
}


@pytest.mark.parametrize("options", STUDIES.values(), ids=STUDIES)
def test_controls_and_objectives(pose, confirm, options):
    problem = pose("mixed", **options)
    found, local = relax(problem), solve_local(Model.of(problem))
    assert found.exact
    assert found.cost == pytest.approx(local.point.objective, rel=1e-4)
    assert confirm("mixed", found, **options).passed


@pytest.mark.parametrize("kind", LIMITED)
def test_limits_and_their_multipliers(pose, confirm, kind):
    problem = pose("mixed", **LIMITED[kind])
    # The multipliers are those of the penalised cost, so λ is as small as keeps the rank.
    penalty = None if kind == "rating" else 0.001
    found, local = relax(problem, penalty=penalty), solve_local(Model.of(problem))
    worth = local.multipliers[problem.limits.kinds == kind].sum()
    assert worth > 1
    assert found.exact
    assert found.cost == pytest.approx(local.point.objective, rel=1e-4)
    assert found.multipliers[problem.limits.kinds == kind].sum() == pytest.approx(worth, rel=0.05)
    assert confirm("mixed", found, **LIMITED[kind]).passed


def test_equal_shares_of_curtailment(pose):
    options = {"fair_curtailment": True, "elements": {"pvsystem.roof": {"kw": (0, 90)}}}
    assert relax(pose("mixed", **options)).kva.real == pytest.approx([480, 90], rel=1e-6)


def test_limits_out_of_reach_are_flagged(pose):
    with pytest.raises(RelaxationFailed, match="infeasible") as failure:
        relax(pose("mixed", vmin=1.2, vmax=1.3))
    assert failure.value.infeasible


def test_leg_prices_are_what_more_load_costs_in_opendss(pose, write):
    script = """New Circuit.c bus1=a basekv=12.47
        New Line.l bus1=a bus2=b r1=2 x1=2 r0=4 x0=6
        New Load.wye bus1=b.1 phases=1 kv=7.2 kw={} kvar={} vminpu=0.7
        New Load.delta bus1=b.2.3 phases=1 conn=delta kv=12.47 kw={} kvar={} vminpu=0.7
        Set VoltageBases=[12.47]
        CalcVoltageBases"""
    powers = np.array([400.0, 150, 700, 300])

    def losses_kw(step):
        path = write(script.format(*(powers + step)))
        return dss_opf.solve(path, control="none", vmin=0.8).objective

    slopes = np.array([(losses_kw(step) - losses_kw(-step)) / 2 for step in np.eye(4)])
    found = relax(pose(write(script.format(*powers)), vmin=0.8), penalty=1e-5)
    # L holds -Re(conj(μ) s), so more load costs -μ.
    assert -found.leg_prices == pytest.approx(slopes.view(complex), rel=2e-3)


@pytest.mark.parametrize("model", ["bfm", "bim"])
def test_the_matrices_are_opendss_phasors_multiplied_out(pose, model):
    found = relax(pose("ieee13", control="none", objective="losses", vmax=1.1), model=model)
    assert found.exact
    feeder = dss_opf.read("ieee13")
    network, base = feeder.network, found.base_kva

    def volts(bus):
        nodes = np.flatnonzero(network.buses.name[network.nodes.bus] == bus)
        return feeder.opendss_v_pu[nodes[np.argsort(network.nodes.number[nodes])]]

    def read(table, *key):
        return table.loc[key].dropna(axis=1).to_numpy()

    for bus in network.buses.name:
        v = volts(bus)
        assert read(found.v, bus) == pytest.approx(np.outer(v, v.conj()), abs=1e-7)
    assert read(found.W, "645", "646") == pytest.approx(np.outer(volts("645"), volts("646").conj()))
    line = list(network.branches.name).index("line.632_633")
    y_pu = network.branches.admittance_siemens(line) * 4160**2 / 3 / (1000 * base)
    sent = y_pu[:3] @ np.append(volts("632"), volts("633"))
    assert read(found.S, "632", "633") == pytest.approx(np.outer(volts("632"), sent.conj()), 1e-5)
    assert read(found.ell, "632", "633") == pytest.approx(np.outer(sent, sent.conj()), 1e-5)
    current = np.conj((230 + 132j) / base / (volts("646") @ [1, -1]))
    assert found.X.loc["646", "2.3"].to_numpy() == pytest.approx(volts("646") * current.conj())
    assert found.rho.loc[("646", "2.3"), "2.3"] == pytest.approx(abs(current) ** 2)
    assert json.loads(json.dumps(found.summary()))["rank_ratio"] == found.rank_ratio
