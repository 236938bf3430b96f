"""A user's program, for a type checker to read. `installs.py` has mypy check it against the wheel.

Each line that says `type: ignore` is a mistake, which the checker must find.
"""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import assert_type

import pandas as pd

import dss_opf


def right(prices: pd.DataFrame, method: str) -> None:
    """The forms in which options are given."""
    tables = {"load.mill": {"kw": [300, 420], "exclude": False}}
    result = dss_opf.solve(Path("a.dss"), control=["pv", "taps"], elements=tables, method=method)
    assert_type(result.validation.violations[0], dss_opf.Violation)
    assert_type(dss_opf.inspect("village"), dss_opf.Overview)
    dss_opf.solve(result.feeder, control="pv", vmin=None, vmax=1, source_pu="vmax")
    dss_opf.series("village", prices=prices, profiles="a.csv", step=timedelta(minutes=15))
    dss_opf.series("village", start=datetime.now(), timezone=UTC, profile_columns={"a": "load.*"})
    dss_opf.validate("village", result.setpoints, buses={"farm": {"vmax": 1.03}}, steps=4)
    dss_opf.hosting("ieee13", at=[675, "632"], control={"pv"})
    with dss_opf.CoSimulation("village", start="2024-06-01", step="1h") as loop:
        assert_type(loop.advance(), dss_opf.StepResult)


def wrong() -> None:
    """Mistakes that an editor should mark."""
    dss_opf.solve("village", vmaxx=1.04)  # type: ignore[call-arg]
    dss_opf.solve("village", steps=4)  # type: ignore[call-arg]
    dss_opf.series("village", steps="four")  # type: ignore[arg-type]
    dss_opf.CoSimulation("village", vmin=[0.9])  # type: ignore[arg-type]
    dss_opf.slove("village")  # type: ignore[attr-defined]
