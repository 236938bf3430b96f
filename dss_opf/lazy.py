"""NumPy and SciPy's sparse arrays, imported on first use.

The files that declare options are read for `--help`, which should not wait for those libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["np", "sparse"]


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, value := getattr(import_module(self._name), name))
        return value


if TYPE_CHECKING:
    import numpy as np
    from scipy import sparse
else:
    np, sparse = _Module("numpy"), _Module("scipy.sparse")
