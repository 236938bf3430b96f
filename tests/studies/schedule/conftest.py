"""A small feeder on which every kind of device varies, and plain OpenDSS playing it."""

import pandas as pd
import pytest

from tests.plain_opendss import TIGHT, Plain

FEEDER = """
New Circuit.c bus1=s basekv=12.47 pu=1.0 mvasc3=150 mvasc1=120
New Loadshape.day npts=4 interval=1 mult=[0.4 1 0.7 0.5]
New Loadshape.sun npts=4 interval=1 mult=[0.3 0.6 1 0.5]
New Loadshape.own npts=4 interval=1 mult=[-0.2 0.3 0.1 0.4]
New Transformer.ltc buses=[s a] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.5 %loadloss=0.1
New RegControl.ltc transformer=ltc winding=2 vreg=122 band=1 ptratio=60
New Line.trunk bus1=a bus2=b r1=0.6 x1=0.6 r0=1.2 x0=1.5 length=3 units=km
New Capacitor.bank bus1=b kv=12.47 kvar=300
New Load.mill bus1=b kv=12.47 conn=delta kw=900 pf=0.9 model=5 daily=day
New Load.farm bus1=b.1 phases=1 kv=7.2 kw=200 kvar=60 daily=day
New Generator.diesel bus1=b kv=12.47 kw=150 pf=0.95 daily=day
New PVSystem.field bus1=b kv=12.47 pmpp=500 kva=550 pf=0.98 daily=sun
New Storage.pack bus1=b kv=12.47 kwrated=100 kva=110 kwhrated=400 %stored=50 %reserve=20
~ %effcharge=90 %effdischarge=80 %idlingkw=0
{}
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture
def feeder(write):
    """Write the feeder, with further lines."""
    return lambda extra="": write(FEEDER.format(extra))


@pytest.fixture
def rows():
    """A schedule from tuples of step, element, kw, kvar, position and leg."""
    columns = ["step", "element", "kw", "kvar", "position", "leg"]
    return lambda *given: pd.DataFrame(
        [dict(zip(columns, row, strict=False)) for row in given], columns=columns
    )


@pytest.fixture
def plain():
    """The source's kW at each step in plain OpenDSS, after each step's commands."""

    def play(path, *steps, live=False):
        circuit = Plain(path, f"{TIGHT} MaxControlIter=200")
        circuit.dss.Command("Set Mode=daily Number=1 StepSize=1h")
        circuit.dss.Command(f"Set ControlMode={'static' if live else 'off'}")
        return [circuit.solve(*commands.split(";")).source_kw for commands in steps]

    return play
