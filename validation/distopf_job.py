"""Run in distopf's own environment: optimise one script, and print the outcome as JSON."""

import json
import sys
import time
import warnings
from pathlib import Path

import distopf


def optimise(script: str, vmin: float, vmax: float) -> dict[str, object]:
    """Least losses from the inverters' kvar, by distopf's linear model and CVXPY."""
    start = time.perf_counter()
    case = distopf.create_case(Path(script))
    case.bus_data[["v_min", "v_max"]] = vmin, vmax
    result = case.run_opf("loss_min", control_variable="Q", wrapper="matrix")
    seconds = time.perf_counter() - start
    if not result.converged:
        return {"error": "finds no solution"}
    phases, names = ["a", "b", "c"], case.gen_data.set_index("id")["name"]
    kvar = result.reactive_power_generation.set_index("id")[phases].sum(axis=1) * 1000
    voltages = result.voltages.set_index("name")[phases].stack().dropna()
    return {
        "seconds": seconds,
        "kvar": {f"pvsystem.{names[bus]}": value for bus, value in kvar.items()},
        "v_pu": [(str(bus), phases.index(phase) + 1, v) for (bus, phase), v in voltages.items()],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    try:
        outcome = optimise(sys.argv[1], float(sys.argv[2]), float(sys.argv[3]))
    except Exception as error:
        infeasible = "infeasible" in str(error)
        outcome = {"error": "finds it infeasible" if infeasible else "stops with an error"}
    print("\n" + json.dumps(outcome))
