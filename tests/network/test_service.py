"""The nominal voltage of each kind of service, against the nameplate of its transformer."""

import numpy as np
import pytest

import dss_opf

SOURCE = "New Circuit.c basekv=12.47 bus1=s mvasc3=500 mvasc1=500\n"
THREE_PHASE = "New Transformer.t buses=[s {}] conns=[delta {}] kvs=[12.47 0.48] kvas=[500 500]\n"
CENTRE_TAP = (
    "New Transformer.t phases=1 windings=3 buses=[s.1.0 b.1.0 b.0.2] kvs=[7.2 0.12 0.12] "
    "kvas=[50 50 50]\n"
)
HIGH_LEG = (
    CENTRE_TAP + "New Transformer.u phases=1 buses=[s.2.0 b.2.3] kvs=[7.2 0.24] kvas=[25 25]\n"
)
FOUR_WIRE = {"1.0": 120, "2.0": 120, "3.0": 207.85, "1.2": 240, "2.3": 240, "3.1": 240}
# Each service: its transformers, the voltage bases, the volts across pairs of nodes, and the
# pairs that stand for the bus itself.
SERVICES = {
    "wye": (
        THREE_PHASE.format("b", "wye"),
        "0.48",
        {"1.0": 277.13, "0.3": 277.13, "2.3": 480},
        "1.0 2.0 3.0",
    ),
    "explicit neutral": (
        THREE_PHASE.format("b.1.2.3.4", "wye") + "New Reactor.n bus1=b.4 phases=1 r=5 x=0\n",
        "0.48",
        {"1.4": 277.13, "2.0": 277.13, "3.1": 480},
        "1.4 2.4 3.4",
    ),
    "ungrounded": (THREE_PHASE.format("b", "delta"), "0.48", {"1.2": 480}, "1.2 2.3 3.1"),
    "ungrounded wye": (
        THREE_PHASE.format("b.1.2.3.4", "wye"),
        "0.48",
        {"1.2": 480, "1.4": 277.13},
        "1.4 2.4 3.4",
    ),
    "corner grounded": (
        THREE_PHASE.format("b.1.2.0", "delta"),
        "0.48",
        {"1.2": 480, "1.0": 480, "2.0": 480},
        "1.0 2.0 1.2",
    ),
    "split phase": (CENTRE_TAP, "0.207846", {"1.0": 120, "2.0": 120, "1.2": 240}, "1.0 2.0"),
    "split phase, with 240 V listed too": (
        CENTRE_TAP,
        "0.24 0.207846",
        {"1.0": 120, "1.2": 240},
        "1.0 2.0",
    ),
    "split phase on a 240 V base": (CENTRE_TAP, "0.24", {"1.0": 120, "1.2": 240}, "1.0 2.0"),
    "split phase on a 120 V base": (CENTRE_TAP, "0.12", {"1.0": 120, "1.2": 240}, "1.0 2.0"),
    "four-wire delta": (HIGH_LEG, "0.24", FOUR_WIRE, "1.0 2.0 3.0"),
    "four-wire delta on a 208 V base": (HIGH_LEG, "0.207846", FOUR_WIRE, "1.0 2.0 3.0"),
    # The spur's capacitance puts ground midway between its two phases, as if it were split.
    "two wires of an ungrounded system": (
        THREE_PHASE.format("a", "delta")
        + "New Line.b bus1=a.1.2 bus2=b.1.2 phases=2 r1=0.1 x1=0.1 r0=0.1 x0=0.1 c1=9e3 c0=9e3\n",
        "0.48",
        {"1.2": 480},
        "1.2",
    ),
    "one phase of a delta": (
        "New Transformer.t phases=1 buses=[s.1.2 b.1.2] kvs=[12.47 0.48] kvas=[50 50]\n",
        "0.48",
        {"1.2": 480},
        "1.2",
    ),
}


@pytest.mark.parametrize("source_pu", [0.92, 1.0, 1.08])
@pytest.mark.parametrize("name", SERVICES)
def test_nominal_voltages(write, name, source_pu):
    transformers, bases, volts, bus_pairs = SERVICES[name]
    loads = [
        f"New Load.x{at} bus1=b.{pair} phases=1 kv={v / 1000} kw=0.1 model=2\n"
        for at, (pair, v) in enumerate(volts.items())
    ]
    text = f"{SOURCE}~ pu={source_pu}\n{transformers}{''.join(loads)}"
    feeder = dss_opf.read(write(f"{text}Set VoltageBases=[12.47 {bases}]\nCalcVoltageBases"))
    assert 1000 * feeder.legs.nominal_kv.to_numpy() == pytest.approx(list(volts.values()), rel=1e-4)

    network = feeder.network
    pairs = network.bus_pairs
    pairs = pairs.take(network.buses.name[network.nodes.bus[pairs.node_a]] == "b")
    assert network.pair_names(pairs.node_a, pairs.node_b) == [f"b.{p}" for p in bus_pairs.split()]
    v = np.append(feeder.opendss_v_pu, 0)
    across = np.abs(v[pairs.node_a] - v[pairs.node_b]) / pairs.nominal_pu
    assert across == pytest.approx(source_pu, abs=0.002)
