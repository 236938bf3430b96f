"""What a series pays at its source."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.studies.series.job import Job


def price_columns(job: Job) -> dict[str, ndarray | float]:
    """The columns of `steps.csv` that hold prices."""
    priced = job.study.price if job.study.objective == "cost" else np.nan
    return {"price": priced if job.prices is None else job.prices}


def bill(job: Job, steps: pd.DataFrame, prefix: str) -> dict[str, float | None]:
    """The totals that follow from the column `source_kw` with a prefix."""
    cost = float((steps.price * steps[f"{prefix}source_kw"]).sum() * job.hours)
    return {"cost": cost if steps.price.notna().any() else None}
