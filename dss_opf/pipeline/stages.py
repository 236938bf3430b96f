"""Progress and timing."""

from __future__ import annotations

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

log = logging.getLogger(__name__)

# Told what is being done, how much of it is finished and how much there is (0 if unknown).
Progress = Callable[[str, int, int], None]
_pools = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager[Any]:
    """Run BLAS on one thread. NumPy's and SciPy's pools otherwise slow each other severalfold."""
    return _pools().limit(limits=1)


class Stages:
    """Times the stages of a study, and says which one is running."""

    def __init__(self, progress: Progress | None) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.progress, self._running = progress, False

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        if self._running:  # Its time belongs to the stage that it is part of.
            yield
            return
        if self.progress:
            self.progress(name, 0, 0)
            log.info("Stage: %s.", name)
        start, self._running = time.perf_counter(), True
        try:
            with one_thread():
                yield
        finally:
            self.seconds[name] += time.perf_counter() - start
            self._running = False
