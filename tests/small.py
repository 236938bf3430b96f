"""Small circuits that the solvers' tests share."""

import numpy as np

# A weak line with unbalanced load and enough PV to reverse the flow.
SUNNY = """
Clear
New Circuit.sunny bus1=head basekv=12.47 pu=1.03 mvasc3=150 mvasc1=120
New Line.trunk bus1=head bus2=mid r1=0.6 x1=0.5 r0=1.2 x0=1.5 length=4 units=km normamps=200
New Line.tail bus1=mid bus2=end r1=0.9 x1=0.5 r0=1.5 x0=1.5 length=5 units=km normamps=200
New Load.mill bus1=mid conn=delta kv=12.47 kw=500 kvar=200 vminpu=0.8 vmaxpu=1.2
New Load.farm bus1=end.1 phases=1 kv=7.2 kw=260 kvar=90 model=5 vminpu=0.8 vmaxpu=1.2
New Load.well bus1=end.2.3 phases=1 conn=delta kv=12.47 kw=80 kvar=30 model=2
New PVSystem.field bus1=end conn=delta kv=12.47 pmpp=1200 kva=1300
New PVSystem.roof bus1=end.1 phases=1 kv=7.2 pmpp=120 kva=200 kvarmax=150 kvarmaxabs=140
{extra}
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
Solve
"""

# Two single-phase regulators, a two-step capacitor and voltage-dependent load.
REGULATED = """
Clear
New Circuit.regulated bus1=head basekv=12.47 pu={source} mvasc3=150 mvasc1=120
New Line.trunk bus1=head.1.2 bus2=gate.1.2 phases=2 r1=0.5 x1=0.6 r0=1 x0=1.6 length=3 units=km
New Transformer.a phases=1 buses=[gate.1 out.1] kvs=[7.2 7.2] kvas=[900 900] xhl=0.5
~ %loadloss=0.1 wdg=2 numtaps=12
New Transformer.b phases=1 buses=[gate.2 out.2] kvs=[7.2 7.2] kvas=[900 900] xhl=0.5
~ %loadloss=0.1 wdg=2 numtaps=12
New RegControl.a transformer=a winding=2 vreg=121 band=4 ptratio=60
New RegControl.b transformer=b winding=2 vreg=121 band=4 ptratio=60
New Line.tail bus1=out.1.2 bus2=end.1.2 phases=2 r1=0.7 x1=0.6 r0=1.3 x0=1.6 length=4 units=km
New Capacitor.bank bus1=end.1.2 phases=2 kv=12.47 numsteps=2 kvar=[150 220]
New Load.near bus1=out.1 phases=1 kv=7.2 kw=90 kvar=30 model=2
New Load.one bus1=end.1 phases=1 kv=7.2 kw={one} kvar=190 model=1
New Load.two bus1=end.2 phases=1 kv=7.2 kw={two} kvar=110 model=2
{extra}
Set VoltageBases=[12.47]
CalcVoltageBases
Solve
"""


def sunny(extra=""):
    return SUNNY.format(extra=extra)


def regulated(source=1.0, one=420, two=300, extra=""):
    return REGULATED.format(source=source, one=one, two=two, extra=extra)


def stressed(seed):
    """A random feeder with delta loops, jumping load curves, and two large PV systems."""
    rng = np.random.default_rng(seed)
    lines = [
        "Clear",
        f"New Circuit.c bus1=b0 basekv=12.47 pu={rng.uniform(0.99, 1.04):.3f} mvasc3=90 mvasc1=70",
    ]
    ends = [(rng.integers(bus), bus) for bus in range(1, 5)] + [(0, 4)] * (rng.random() < 0.3)
    for number, (a, b) in enumerate(ends):
        r, x = rng.uniform(0.2, 1.0, 2)
        lines.append(
            f"New Line.l{number} bus1=b{a} bus2=b{b} r1={r:.3f} x1={x:.3f} r0={2 * r:.3f} "
            f"x0={3 * x:.3f} length={rng.uniform(1, 5):.2f} normamps={rng.uniform(50, 150):.0f}"
        )
    connections = [
        " conn=delta kv=12.47",
        " kv=12.47",
        ".2 phases=1 kv=7.2",
        ".3.1 phases=1 conn=delta kv=12.47",
    ]
    for number in range(5):
        lines.append(
            f"New Load.d{number} bus1=b{rng.integers(1, 5)}{rng.choice(connections)} "
            f"kw={rng.uniform(40, 350):.0f} kvar={rng.uniform(-30, 160):.0f} "
            f"model={rng.integers(1, 9)} "
            f"vminpu={rng.uniform(0.9, 1.0):.3f} vmaxpu={rng.uniform(1.01, 1.1):.3f} "
            "cvrwatts=0.7 cvrvars=3.1 zipv=[0.4 -0.3 0.9 1.5 -1.1 0.6 0.5]"
        )
    for number in range(2):
        kw = rng.uniform(200, 1500)
        lines.append(
            f"New PVSystem.p{number} bus1=b{rng.integers(2, 5)}{rng.choice(connections)} "
            f"pmpp={kw:.0f} kva={kw * rng.uniform(0.95, 1.2):.0f} vminpu=0.5 vmaxpu=1.5"
        )
    return "\n".join([*lines, "Set VoltageBases=[12.47]", "CalcVoltageBases", ""])
