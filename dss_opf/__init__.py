"""Optimal power flow for OpenDSS feeders, confirmed by OpenDSS.

    result = dss_opf.solve("village", control="pv", vmax=1.05)  # or the path of a .dss file
    print(result)
    result.setpoints

`solve` optimises one instant and `series` a period. `validate` judges anybody's setpoints,
`hosting` finds how much more PV fits, and `inspect` shows what a feeder holds. `help` on each
lists its options. The bundled models are village, ieee13, ieee37 and ieee123.

A feeder can also come `from_script` or `from_opendss`, and be changed with `Feeder.edited`. `load`
opens a folder of results, and `compare` sets two side by side. `sensitivities`,
`relaxation_problem` and `CoSimulation` are for methods of your own.

The names in `__all__` are the whole public interface.
"""

from importlib import import_module
from typing import Any

# Each name loads on first use, so that `dss-opf --help` does not wait for the numerical libraries.
# `python -m tools.generate` makes `__init__.pyi` and the reference page from this, in this order.
_HOMES = {
    "solve": "api",
    "series": "api",
    "validate": "api",
    "hosting": "api",
    "inspect": "api",
    "CoSimulation": "studies.series.cosimulation",
    "read": "studies.inputs",
    "from_script": "studies.inputs",
    "from_opendss": "studies.inputs",
    "Feeder": "studies.inputs",
    "load": "api.stored",
    "compare": "api.comparison",
    "sensitivities": "api.matrices",
    "relaxation_problem": "api.relaxation",
    "Result": "api",
    "SeriesResult": "api",
    "Verdict": "api",
    "ScheduleVerdict": "api",
    "HostingResult": "api",
    "Overview": "api",
    "StoredResult": "api.stored",
    "StoredPart": "api.stored",
    "Comparison": "api.comparison",
    "Sensitivities": "api.matrices",
    "Variables": "problem.variables",
    "StepResult": "studies.series.cosimulation",
    "Status": "verify.status",
    "Validation": "verify.verdict",
    "SeriesValidation": "studies.series.outcome",
    "Violation": "problem.violation",
    "Shortfall": "studies.outcome",
    "RelaxationProblem": "api.relaxation",
    "Blocks": "solvers.relaxation.expressions",
    "UnitPowers": "solvers.relaxation.expressions",
    "Relaxation": "solvers.relaxation.result",
    "PenaltyTrial": "solvers.relaxation.result",
    "InputError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("dss-opf")
    if name not in __all__:
        raise AttributeError(f"module 'dss_opf' has no attribute '{name}'")
    return getattr(import_module(f"dss_opf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
