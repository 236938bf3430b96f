"""One result of each kind, on a feeder whose bus names a spreadsheet would take for numbers."""

import tempfile
from pathlib import Path

import pandas as pd

from dss_opf import api

FEEDER = """New Circuit.farm basekv=12.47 bus1=650
New Loadshape.day npts=3 interval=1 mult=[0.4 1 0.6]
New Loadshape.sun npts=3 interval=1 mult=[0.2 1 0.5]
New Line.trunk bus1=650 bus2=1e3 r1=0.6 x1=0.5 r0=1.2 x0=1.5 length=4 units=km
New Line.spur bus1=1e3 bus2=007 r1=0.6 x1=0.5 r0=1.2 x0=1.5 length=2 units=km
New Load.yard bus1=1e3 kv=12.47 kw=900 pf=0.92 daily=day
New Load.pump bus1=007.1.2 phases=1 conn=delta kv=12.47 kw=100 pf=0.9 daily=day
New Capacitor.bank bus1=1e3 kv=12.47 kvar=150
New PVSystem.barn bus1=007 kv=12.47 pmpp=600 kva=900 %cutin=0 %cutout=0 daily=sun
New Storage.pack bus1=1e3 kv=12.47 kwrated=100 kva=100 kwhrated=300 %stored=50 %idlingkw=0
Set VoltageBases=[12.47]
CalcVoltageBases
"""
_TOO_MUCH = pd.DataFrame({"element": ["pvsystem.barn"], "kw": [700.0], "kvar": [0.0]})
_PRICES = pd.DataFrame(
    {"time": pd.date_range("2024-06-01", periods=3, freq="h"), "price": [0.1, 0.3, 0.2]}
)
KINDS = {
    "solve": lambda path: api.solve(path, vmin=0.997),
    "infeasible": lambda path: api.solve(path, control="pv", vmin=1.04),
    "failed": lambda path: api.solve(path, control="pv", vmin=1.04, method="local"),
    "relaxed": lambda path: api.solve(path, control="pv", method="bfm"),
    "validate": lambda path: api.validate(path, _TOO_MUCH),
    "schedule": lambda path: api.validate(path, _TOO_MUCH.assign(step=1), steps=3),
    "series": lambda path: api.series(path, objective="cost", prices=_PRICES, method="local"),
    "hosting": lambda path: api.hosting(path, at="1e3,007.1", control="pv"),
    "period": lambda path: api.hosting(path, at="1e3,007", control="none", steps=3),
    "inspect": api.inspect,
}
TABLES = [
    "setpoints",
    "controls",
    "voltages",
    "service_voltages",
    "branches",
    "binding",
    "prices",
    "steps",
    "storage",
    "positions",
    "capacity",
    "export_limits",
    "envelopes",
]


def make(kind, out=None):
    """A result whose feeder's folder is gone. It is written to `out`, if there is one."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "farm.dss")
        path.write_text(FEEDER, "utf-8")
        result = KINDS[kind](path)
    if out:
        result.write(out)
    return result


def tables(result):
    """All that a result has, by name."""
    return {name: getattr(result, name) for name in TABLES if hasattr(result, name)}


def files(folder):
    """The content of every file in a folder, but for its hidden ones."""
    found = (path for path in Path(folder).rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}
