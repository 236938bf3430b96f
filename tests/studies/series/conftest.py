"""A small feeder with a day of shapes, to which each test adds what it needs."""

import pytest

SMALL = """
New Circuit.small bus1=source basekv=11 pu=1.02 mvasc3=100 mvasc1=80
New Linecode.wire nphases=3 r1=0.6 x1=0.4 r0=0.9 x0=1.2 c1=0 c0=0 units=km
New Line.first bus1=source bus2=a linecode=wire length=4 units=km
New Line.second bus1=a bus2=b linecode=wire length=5 units=km
New LoadShape.demand npts=6 interval=1 mult=[0.4 0.5 0.3 0.6 1.0 0.8]
New LoadShape.sun npts=6 interval=1 mult=[0 0.5 1 0.7 0.15 0]
New Load.town bus1=a kv=11 kw=900 kvar=300 daily=demand vminpu=0.7 vmaxpu=1.3
New Load.farm bus1=b.2 phases=1 kv=6.35 kw=120 kvar=50 daily=demand vminpu=0.7 vmaxpu=1.3
New PVSystem.field bus1=b kv=11 pmpp=1200 kva=1250 %cutin=0 %cutout=0 daily=sun
{more}
Set VoltageBases=[11]
CalcVoltageBases
"""


@pytest.fixture
def small(write):
    """The path of the small feeder with some more lines."""
    return lambda more="", name="small.dss": write(SMALL.format(more=more), name)
