"""Progress and timing."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Told what is being done, how much of it is finished and how much there is (0 if unknown).
Progress = Callable[[str, int, int], None]


class Stages:
    """Times the stages of a study, and says which one is running."""

    def __init__(self, progress: Progress | None) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.progress = progress

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        if self.progress:
            self.progress(name, 0, 0)
        start = time.perf_counter()
        yield
        self.seconds[name] += time.perf_counter() - start
