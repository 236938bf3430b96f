"""The package's own conventions, and the additions that docs/architecture.md shows."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.plain_opendss import TIGHT, Plain

ROOT = Path(__file__).parents[1]
FEEDER = """New Circuit.c basekv=12.47 bus1=s
New Loadshape.day npts=2 interval=1 mult=[0.2 1]
New Line.a bus1=s bus2=a r1=1 x1=1 r0=2 x0=3 c1=0 c0=0
New Line.b bus1=a bus2=b r1=3 x1=1 r0=4 x0=3 c1=0 c0=0
New Load.a bus1=a kv=12.47 kw=1000 kvar=300 daily=day
New Reactor.r bus1=a kv=12.47 kvar=400
New Generator.g bus1=b kv=12.47 kw=600 kvar=0 maxkvar=0 minkvar=0
Set VoltageBases=[12.47]
CalcVoltageBases
"""
USE = """
import json, dss_opf
solved = dss_opf.solve("feeder.dss", control="reactors")
day = dss_opf.series("feeder.dss", control="reactors", reactor_cost=0.01, out="day")
capped = dss_opf.series("feeder.dss", control="generators", max_import_kwh=500)
print(json.dumps([each.summary() for each in (solved, day, capped)]))
"""


def test_each_class_name_has_one_meaning():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "dss_opf").rglob("*.py"))
    names = Counter(re.findall(r"(?m)^class _?(\w+)", source))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_discrete_control_and_a_coupling_each_take_one_file_and_a_line(write, tmp_path):
    shutil.copytree(ROOT / "dss_opf", tmp_path / "dss_opf")
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    for name, code in re.findall(r"```python\n# (dss_opf/\S+)\n(.*?)```", page, re.DOTALL):
        file, kind = write(code, name), re.findall(r"(?m)^class (\w+)", code)[-1]
        listed = file.with_name("__init__.py")
        imported = f"from {name.removesuffix('.py').replace('/', '.')} import {kind}\n"
        text = re.sub(r"(?m)(^[A-Z]+: .*)(.)$", rf"\1, {kind}\2", listed.read_text("utf-8"))
        listed.write_text(imported + text, "utf-8")
    path = write(FEEDER)
    run = subprocess.run(
        [sys.executable, "-c", USE],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    solved, day, capped = json.loads(run.stdout)

    assert [each["validation"]["passed"] for each in (solved, day, capped)] == [True] * 3
    assert solved["objective"] == pytest.approx(Plain(path, TIGHT, "Open Reactor.r 1").losses_kw)
    assert day["totals"]["reactor_operations"] == 1
    assert capped["totals"]["import_kwh"] == pytest.approx(500, abs=1e-3)
    assert capped["status"] == "optimal"
