"""A controller of one's own in the loop, beside the optimum."""

# %% The controller. Each inverter reads the last voltage at its own bus, and absorbs kvar above
# 1.02 pu, up to 44% of its kVA at 1.05 pu. Its kW give way where the kVA would not allow both.
import numpy as np
import pandas as pd

import dss_opf


def volt_var(devices, voltages):
    pv = devices[devices.element.str.startswith("pvsystem.")]
    v_pu = 1.0 if voltages is None else pv.bus.map(voltages.groupby("bus").opendss_v_pu.max())
    kvar = -0.44 * pv.kva * np.clip((v_pu - 1.02) / 0.03, 0, 1)
    kw = np.minimum(pv.kw_max, np.sqrt(pv.kva**2 - kvar**2))
    return pd.DataFrame({"element": pv.element, "kw": kw, "kvar": kvar})


# %% The loop. OpenDSS plays each step and judges it. Without setpoints, it plays the optimal ones.
def run(controller=None):
    rows, voltages = {}, None
    with dss_opf.CoSimulation("village", control="pv", hour=7, steps=20, step="15min") as loop:
        while not loop.done:
            state = loop.advance(controller(loop.forecast(), voltages) if controller else None)
            voltages, verdict = state.voltages, state.validation
            rows[state.step] = verdict.passed, verdict.vmax_pu, verdict.objective
    return pd.DataFrame.from_dict(rows, orient="index", columns=["passed", "vmax_pu", "lost_kw"])


# %% The objective is the losses plus the curtailed PV.
for name, steps in {"volt-var": run(volt_var), "optimal": run()}.items():
    print(
        f"{name}: {steps.passed.sum()} of {len(steps)} steps within the limits, "
        f"highest voltage {steps.vmax_pu.max():.4f} pu, {steps.lost_kw.sum() / 4:.2f} kWh lost"
    )
