"""Optimal power flow for OpenDSS feeders, confirmed by OpenDSS.

The names here are the whole public interface. They load on first use, so that
`dss-opf --help` does not wait for the numerical libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dss_opf.errors import InputError

if TYPE_CHECKING:
    from dss_opf.api import HostingResult, Result, SeriesResult, hosting, series, solve, validate
    from dss_opf.network.feeder import Feeder
    from dss_opf.studies.inputs import read
    from dss_opf.studies.series.cosimulation import CoSimulation
    from dss_opf.verify.verdict import Validation

__all__ = [
    "CoSimulation",
    "Feeder",
    "HostingResult",
    "InputError",
    "Result",
    "SeriesResult",
    "Validation",
    "hosting",
    "read",
    "series",
    "solve",
    "validate",
]
_HOMES = {
    "CoSimulation": "studies.series.cosimulation",
    "Feeder": "studies.inputs",
    "Validation": "verify.verdict",
    "compare": "api.comparison",
    "from_opendss": "studies.inputs",
    "from_script": "studies.inputs",
    "load": "api.stored",
    "read": "studies.inputs",
    "relaxation_problem": "api.relaxation",
    "sensitivities": "api.matrices",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("dss-opf")
    if name not in __all__ and name not in _HOMES:
        raise AttributeError(f"module 'dss_opf' has no attribute '{name}'")
    return getattr(import_module(f"dss_opf.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
