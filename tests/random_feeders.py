"""Small feeders from a seed: any phases, connections, transformers and load models."""

import random
from dataclasses import dataclass, replace

SQRT3 = 3**0.5


@dataclass(frozen=True)
class _Bus:
    name: str
    phases: tuple[int, ...]
    kv: float  # √3 times the base
    kva: float  # what one device may be
    system: str = "wye"  # grounded; or delta (ungrounded), split, or neutral (on node 4)

    def nodes(self, *numbers):
        return ".".join([self.name, *map(str, numbers or self.phases)])


def random_feeder(seed):
    """The text of a script. It has PV, and most often it can be held within 0.95 to 1.05 pu."""
    draw = random.Random(seed)
    kv = draw.choice([4.16, 11, 12.47, 24.9])
    buses = [_Bus("b0", (1, 2, 3), kv, 20 * kv)]
    lines = [
        "Clear",
        f"Set DefaultBaseFrequency={draw.choice([50, 60, 60])}",
        f"New Circuit.seed{seed} bus1=b0 basekv={kv} pu={draw.uniform(0.99, 1.04):.3f} "
        f"angle={draw.choice([0, 30])} "
        f"mvasc3={draw.randint(80, 400)} mvasc1={draw.randint(60, 80)}",
    ]
    for number in range(1, draw.randint(3, 9)):
        parent, name = draw.choice(buses[-3:]), f"b{number}"
        kinds = [_line] * 3
        if number > 1 and parent.kv > 1:
            kinds += [_regulator] * (parent.system == "wye") + [_centre_tap]
            kinds += [_transformer] * 2 * (len(parent.phases) == 3)
        buses.append(draw.choice(kinds)(draw, parent, name, lines))
    twins = [b for b in buses if replace(b, name="b0") == buses[0] and b.name not in ("b0", "b1")]
    regulated = any("RegControl" in line for line in lines)
    if twins and not regulated and draw.random() < 0.3:
        lines.append(f"New Line.tie bus1=b0 bus2={twins[-1].name} length=6 units=km r1=0.4 x1=0.5")
        lines += ["Open Line.tie 1"] * (draw.random() < 0.4)
    for bus in buses[1:]:
        for number in range(draw.randint(bus is buses[-1], 2)):
            lines.append(_load(draw, bus, f"{bus.name}_{number}"))
        if bus is buses[-1] or draw.random() < 0.4:
            kw = bus.kva * draw.uniform(0.3, 2)
            size = f"pmpp={kw:.4g} kva={kw * draw.uniform(0.9, 1.3):.4g}"
            sun = (
                f"irradiance={draw.choice([1, 1, 0.6, 0.1])} pf={draw.choice([1, 1, 0.95, -0.95])}"
            )
            lines.append(f"New PVSystem.{bus.name} {_connection(draw, bus)} {size} {sun}")
        if draw.random() < 0.2:
            lines.append(_other_device(draw, bus))
    bases = sorted({round(bus.kv, 4) for bus in buses})
    lines += [f"Set LoadMult={draw.choice([1, 1, 0.4, 1.3])}", f"Set VoltageBases={bases}"]
    return "\n".join([*lines, "CalcVoltageBases", ""])


def _line(draw, parent, name, lines):
    bus = replace(parent, name=name)
    if parent.system in ("wye", "delta") and name != "b1" and draw.random() < 0.4:
        count = draw.randint(1 + (parent.system == "delta"), len(parent.phases))
        bus = replace(bus, phases=tuple(sorted(draw.sample(parent.phases, count))))
    wires = (*bus.phases, *[4] * (bus.system == "neutral"))

    def matrix(own, mutual):
        rows = [[mutual * draw.uniform(0.85, 1.15) for _ in range(n)] for n in range(len(wires))]
        return "[" + " | ".join(" ".join(f"{x:.3f}" for x in [*r, own]) for r in rows) + "]"

    km = draw.uniform(0.3, 1.5) * 12 * bus.kv**2 / bus.kva * (0.3 if bus.kv > 1 else 0.5)
    data = f"rmatrix={matrix(0.45, 0.09)} xmatrix={matrix(0.7, 0.33)} cmatrix={matrix(9, -1.5)}"
    if draw.random() < 0.1:
        data, km = "switch=yes", 0.001
    lines.append(
        f"New Line.{name} phases={len(wires)} bus1={parent.nodes(*wires)} bus2={bus.nodes(*wires)} "
        f"{data} length={km:.4g} units=km"
    )
    return bus


def _regulator(draw, parent, name, lines):
    bus, kv = replace(parent, name=name), parent.kv / SQRT3
    ganged = len(bus.phases) == 3 and draw.random() < 0.5
    for nodes in [bus.phases] if ganged else [(phase,) for phase in bus.phases]:
        unit, rated = f"{name}_{nodes[0]}", parent.kv if ganged else kv
        lines += [
            f"New Transformer.{unit} phases={len(nodes)} xhl=0.3 %loadloss=0.05 kvas=[3000 3000] "
            f"buses=[{parent.nodes(*nodes)} {bus.nodes(*nodes)}] kvs=[{rated:.5g} {rated:.5g}]",
            f"New RegControl.{unit} transformer={unit} winding=2 vreg={draw.randint(119, 124)} "
            f"band=2 ptratio={kv / 0.12:.5g}",
        ]
    return bus


def _transformer(draw, parent, name, lines):
    high = "delta" if parent.system == "delta" else draw.choice(["wye", "delta"])
    system = draw.choice(["wye", "wye", "delta", "neutral"])
    bus = _Bus(name, (1, 2, 3), draw.choice([0.4, 0.48]), draw.choice([15, 40]), system)
    low = bus.nodes(1, 2, 3, 4) if system == "neutral" else name
    lines.append(
        f"New Transformer.{name} buses=[{parent.name} {low}] kvs=[{parent.kv} {bus.kv}] "
        f"conns=[{high} {'delta' if system == 'delta' else 'wye'}] "
        f"kvas=[{8 * bus.kva} {8 * bus.kva}] "
        f"xhl={draw.uniform(2, 5):.2f} %loadloss=1.1 %noloadloss={draw.choice([0, 0.2])} "
        f"%imag={draw.choice([0, 0.8])} leadlag={draw.choice(['lead', 'lag'])}"
    )
    if system == "neutral":
        lines.append(f"New Reactor.{name} phases=1 bus1={name}.4 bus2={name}.0 r=3 x=0")
    return bus


def _centre_tap(draw, parent, name, lines):
    between = parent.system == "delta" or (len(parent.phases) > 1 and draw.random() < 0.3)
    nodes = draw.sample(parent.phases, 2) if between else [draw.choice(parent.phases), 0]
    lines.append(
        f"New Transformer.{name} phases=1 windings=3 buses=[{parent.nodes(*nodes)} {name}.1.0 "
        f"{name}.0.2] kvs=[{parent.kv / (1 if between else SQRT3):.5g} 0.12 0.12] kvas=[50 50 50] "
        "%rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %noloadloss=0.2 %imag=0.5"
    )
    return _Bus(name, (1, 2), 0.12 * SQRT3, 6, "split")


def _connection(draw, bus):
    count, neutral = len(bus.phases), [4] * (bus.system == "neutral")
    if count > 1 and (bus.system == "delta" or draw.random() < 0.4):
        nodes = draw.sample(bus.phases, draw.randint(2, count))
        kv = 0.24 if bus.system == "split" else bus.kv
        return f"bus1={bus.nodes(*nodes)} phases={2 * len(nodes) - 3} conn=delta kv={kv}"
    nodes = draw.sample(bus.phases, 1 if bus.system == "split" else draw.randint(1, count))
    kv = bus.kv / (SQRT3 if len(nodes) == 1 else 1)
    return f"bus1={bus.nodes(*nodes, *neutral)} phases={len(nodes)} kv={kv:.4g}"


def _load(draw, bus, name):
    model = draw.randint(1, 8)
    own = {4: " cvrwatts=0.7 cvrvars=2.6", 8: " zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.6]"}.get(model, "")
    # Models 3, 4 and 6 jump at the ends of their range, where a circuit may have no solution.
    if model in (3, 4, 6) or draw.random() < 0.3:
        own += " vminpu=0.7 vmaxpu=1.3"
    power = f"kw={bus.kva * draw.uniform(0.2, 1):.4g} pf={draw.uniform(0.85, 1):.3f}"
    return f"New Load.{name} {_connection(draw, bus)} {power} model={model}{own}"


def _other_device(draw, bus):
    size, kind = (
        bus.kva * draw.uniform(0.2, 0.6),
        draw.choice(["Generator", "Storage", "Capacitor"]),
    )
    where = _connection(draw, bus)
    if kind == "Capacitor" and bus.system in ("wye", "delta"):
        steps = draw.randint(1, 3)
        return f"New Capacitor.{bus.name} {where} numsteps={steps} kvar={[round(size / 2)] * steps}"
    if kind == "Generator":
        return (
            f"New Generator.{bus.name} {where} kw={size:.4g} pf=0.95 model={draw.choice([1, 2, 7])}"
        )
    return (
        f"New Storage.{bus.name} {where} kwrated={size:.4g} kva={1.1 * size:.4g} "
        f"kwhrated={4 * size:.4g} %stored=50 "
        f"state={draw.choice(['idling', 'charging', 'discharging'])}"
    )
