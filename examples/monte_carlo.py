"""A Monte Carlo of PV placements, in parallel."""

# %% A draw adds three roofs to the village's two streets. `edited` makes a new feeder of each
# draw in memory, and leaves the village as it is.
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import dss_opf

BUSES = ["green1", "green2", "green3", "green4", "brook1", "brook2", "brook3"]


def draw(rng):
    return [
        f"New PVSystem.new{n} bus1={rng.choice(BUSES)}.{rng.integers(1, 4)} phases=1 kv=0.23 "
        f"pmpp={kw} kva={1.1 * kw:.1f}"
        for n, kw in enumerate(rng.integers(5, 25, size=3))
    ]


# %% Feeders and results pickle, so a pool can take and return them. A worker may import this file,
# so the guard keeps it from starting a pool of its own.
if __name__ == "__main__":
    village, rng = dss_opf.read("village"), np.random.default_rng(seed=1)
    draws = [draw(rng) for _ in range(12)]
    feeders = [village.edited(commands) for commands in draws]
    with ProcessPoolExecutor(max_workers=2) as pool:
        # The local method is the quickest, since it proves no bound.
        jobs = [pool.submit(dss_opf.solve, each, control="pv", method="local") for each in feeders]
        results = [job.result() for job in jobs]

    table = pd.DataFrame(
        {
            "passed": result.validation.passed,
            "vmax_before_pu": result.before.vmax_pu,
            "vmax_pu": result.validation.vmax_pu,
            "curtailed_kw": result.validation.curtailed_kw,
        }
        for result in results
    )
    print(table.round(4))
    worst = table.vmax_before_pu.idxmax()
    print(f"The highest voltage without control is in draw {worst}:", *draws[worst], sep="\n")
