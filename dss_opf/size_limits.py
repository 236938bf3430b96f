"""Every limit on the size of an input. Each is far above real use."""

from __future__ import annotations

from dss_opf.errors import InputError

MAX_FILE_BYTES = 200_000_000
# A script with all that it refers to; a file counts each time that it is read.
MAX_SCRIPT_BYTES = 500_000_000
MAX_REDIRECTS = 10_000
MAX_NESTING = 50
MAX_NODES = 250_000
MAX_ELEMENTS = 500_000
# Phases, conductors, windings or capacitor steps of one element.
# Far more than this have crashed the engine.
MAX_CONDUCTORS = 48
MAX_SHAPE_POINTS = 40_000_000
# A script's own iteration counts are cut to this, so that its solves end.
MAX_SCRIPT_ITERATIONS = 1_000
# What the engine's process may take: memory, and processor time for one command of a script.
MAX_ENGINE_BYTES = 8_000_000_000
MAX_COMMAND_SECONDS, MAX_COMMAND_SECONDS_PER_MB = 30, 30
MAX_TABLE_ROWS = 5_000_000
MAX_STEPS = 2_000_000


def check_steps(steps: int) -> None:
    """Refuse a time series of no steps, or of too many."""
    if not 1 <= steps <= MAX_STEPS:
        raise InputError(
            f"--steps is {steps:,}, but must be from 1 to {MAX_STEPS:,}. "
            "Use a longer step, or split the study."
        )
