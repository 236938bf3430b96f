"""Seeded feeders with a tap changer, a capacitor, PV and a battery, and brute force on them.

The loads take every model, and keep OpenDSS's default voltage band, so some curves jump at 0.95
and 1.05 pu.
"""

import random
from itertools import product

import numpy as np
import opendssdirect

_CONTEXT = opendssdirect.NewContext()
TAPS = 16


def regulated_feeder(seed, steps=1, pv=True, battery=False):
    """The text of a script. Over one step, its shapes give the snapshot."""
    draw = random.Random(seed)
    shares = [1.0] if steps == 1 else [round(draw.uniform(0.3, 1.1), 2) for _ in range(steps)]
    lines = [
        f"New Circuit.seed{seed} basekv=12.47 pu={draw.uniform(0.99, 1.03):.3f} bus1=grid "
        "mvasc3=200 mvasc1=200",
        f"New Loadshape.day npts={steps} interval=1 mult={shares}",
        "New Transformer.ltc buses=[grid b0] kvs=[12.47 12.47] kvas=[10000 10000] xhl=0.5 "
        f"%loadloss=0.1 wdg=2 numtaps={TAPS}",
        f"New RegControl.ltc transformer=ltc winding=2 vreg={draw.randint(120, 124)} band=2 "
        "ptratio=60",
    ]
    count, usual = draw.randint(2, 4), draw.choice([None, None, 4, 4, 3, 6])
    for bus in range(1, count + 1):
        lines.append(
            f"New Line.l{bus} bus1=b{bus - 1} bus2=b{bus} r1=0.35 x1=0.45 r0=0.8 x0=1.4 "
            f"length={draw.randint(1, 5)} units=km"
        )
        model, kw = usual or draw.randint(1, 8), draw.randint(2, 12) * 100
        where = draw.choice(["kv=12.47"] * 2 + ["kv=12.47 conn=delta", "phases=1 kv=7.2"])
        lines.append(
            f"New Load.d{bus} bus1=b{bus} {where} kw={kw / (4 if 'phases' in where else 1)} "
            f"pf={draw.uniform(0.8, 0.98):.2f} model={model} cvrwatts=0.8 cvrvars=3 "
            "zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.6] daily=day"
        )
    lines.append(
        f"New Capacitor.c bus1=b{draw.randint(1, count)} kv=12.47 kvar={draw.randint(1, 6) * 300}"
    )
    kw, bus = draw.randint(3, 25) * 100, draw.randint(1, count)
    lines += [f"New PVSystem.farm bus1=b{bus} kv=12.47 pmpp={kw} kva={1.1 * kw:g}"] * pv
    lines += [
        f"New Storage.pack bus1=b{count} kv=12.47 kwrated=200 kwhrated=2000 %stored=50"
    ] * battery
    return "\n".join([*lines, "Set VoltageBases=[12.47]", "CalcVoltageBases", ""])


def every_setting(script, steps, objective):
    """OpenDSS's objective for each (tap, capacitor) and step, infinite outside the limits.

    A setting counts only if it holds from a high and from a low start. The first is the script's.
    """
    dss = _CONTEXT
    dss.Commands(f"Clear\n{script}\nSet Tolerance=1e-9 MaxIterations=100 MaxControlIter=100\nSolve")
    dss.Transformers.Name("ltc")
    dss.Transformers.Wdg(2)
    start = round((dss.Transformers.Tap() - 1) / 0.2 * TAPS), 1
    dss.Commands("Set Mode=daily Number=1 StepSize=0\nSet ControlMode=off")
    settings = sorted(product(range(-TAPS // 2, TAPS // 2 + 1), (0, 1)), key=start.__ne__)
    costs = np.zeros((steps, len(settings)))
    for step, (column, (tap, closed)) in product(range(steps), enumerate(settings)):
        dss.Commands(f"Set Hour={step + 1}\nEdit Capacitor.c states=[{closed}]")
        found = []
        for earlier in (tap + 2, tap - 2):
            for position in (earlier, tap):
                dss.Commands(f"Edit Transformer.ltc wdg=2 tap={1 + position * 0.2 / TAPS}\nSolve")
            kw = dss.Circuit.Losses()[0] / 1000, -dss.Circuit.TotalPower()[0]
            found.append(kw[objective == "import"] if _within_limits(dss) else np.inf)
        costs[step, column] = max(found)
    return settings, costs


def _within_limits(dss):
    if not dss.Solution.Converged():
        return False
    for load in dss.Loads:
        v = np.array(dss.CktElement.Voltages()).view(complex)
        across = (v - np.roll(v, 1)) / 3**0.5 if load.IsDelta() else v[:-1]
        if np.abs(np.abs(across) / (12470 / 3**0.5) - 1).max() > 0.05:
            return False
    return True


def cheapest_day(settings, costs, most, price):
    """The least total by dynamic programming over (setting, operations so far), from the first."""
    labels = {(0, (0, 0)): 0.0}
    for step_costs in costs:
        reached = {}
        for ((at, used), total), to in product(labels.items(), np.flatnonzero(step_costs < np.inf)):
            moves = np.abs(np.subtract(settings[to], settings[at]))
            if (used + moves <= most).all():
                key = to, tuple(np.where(np.isfinite(most), used + moves, 0))
                cost = total + step_costs[to] + moves @ price
                reached[key] = min(cost, reached.get(key, np.inf))
        labels = reached
    return min(labels.values(), default=np.inf)
