"""What a series pays at its source."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.problem.coupling.peak import monthly_peaks_kw
from dss_opf.studies.series.job import Job


def price_columns(job: Job) -> dict[str, ndarray | float]:
    """The columns of `steps.csv` that the bill rests on. By default exports earn the price."""
    study = job.study
    price = job.prices
    if price is None:
        price = np.full(job.steps, study.price if study.objective == "cost" else np.nan)
    export = study.export_price if job.export_prices is None else job.export_prices
    columns = {"price": price, "export_price": price if export is None else export}
    return columns if study.demand_charge is None else {**columns, "billing_month": job.month + 1}


def bill(job: Job, steps: pd.DataFrame, prefix: str) -> dict[str, float | None]:
    """The totals that follow from the column `source_kw` with a prefix."""
    kw, charge = steps[f"{prefix}source_kw"], job.study.demand_charge
    energy = (steps.price.where(kw > 0, steps.export_price) * kw).sum() * job.hours
    demand = None if charge is None else charge * monthly_peaks_kw(kw.to_numpy(), job.month).sum()
    solved = kw.notna().any()
    return {
        "export_kwh": float((-kw).clip(lower=0).sum() * job.hours),
        "peak_kw": float(kw.max()) if solved else None,
        "peak_step": int(steps.step[kw.idxmax()]) if solved else None,
        "demand_cost": None if demand is None else float(demand),
        "cost": float(energy + (demand or 0.0)) if steps.price.notna().any() else None,
    }
