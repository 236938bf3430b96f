"""All that a release offers by name. Run under a release, this prints its `interface.json`."""

import inspect
import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
import typer

import dss_opf
from dss_opf.cli.main import app

QUICK = {"control": "pv", "method": "local"}


def _keys(value, path=""):
    if not isinstance(value, dict):
        return [path]
    return [path, *(key for name in value for key in _keys(value[name], f"{path}.{name}"))]


def _stored(result, command):
    with tempfile.TemporaryDirectory() as folder:
        result.write(folder)
        for path in sorted(Path(folder).iterdir()):
            names = [""]
            if path.suffix in (".csv", ".parquet"):
                names += list((pd.read_csv if path.suffix == ".csv" else pd.read_parquet)(path))
            elif path.name == "summary.json":
                names += _keys(json.loads(path.read_text("utf-8")))
            yield from (f"{command}: {path.name} {name}".strip() for name in names)


def _members(value, label):
    return [f"{label}.{name}" for name in dir(value) if not name.startswith("_")]


def interface():
    names = []
    for name, command in typer.main.get_command(app).commands.items():
        names += [f"{name} {f}" for p in command.params for f in (*p.opts, *p.secondary_opts)]
    for name in dss_opf.__all__:
        names.append(name)
        if name in ("CoSimulation", "hosting", "read", "series", "solve", "validate"):
            names += [f"{name}({p})" for p in inspect.signature(getattr(dss_opf, name)).parameters]
    feeder = dss_opf.read("village")
    solved = dss_opf.solve(feeder, **QUICK)
    results = {
        "solve": solved,
        "validate": dss_opf.validate(feeder, solved.setpoints),
        "series": dss_opf.series(feeder, steps=2, step="1h", control="pv,storage", method="local"),
        "hosting": dss_opf.hosting(feeder, at="farm", control="pv"),
    }
    for command, result in results.items():
        names += [*_members(result, command), *_stored(result, command)]
    names += [*_members(feeder, "Feeder"), *_members(dss_opf.CoSimulation, "CoSimulation")]
    return sorted(set(names))


if __name__ == "__main__":
    json.dump(interface(), sys.stdout, indent=0)
