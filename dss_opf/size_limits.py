"""Every limit on the size of an input. Each is far above real use."""

from __future__ import annotations

from dss_opf.errors import InputError

# A file is read whole, and parsing it takes several times its size in memory.
MAX_FILE_BYTES = 200_000_000
# A script with all that it refers to; a file counts each time that it is read. These two stop files
# that each redirect to the next several times, whose work grows exponentially.
MAX_SCRIPT_BYTES = 500_000_000
MAX_REDIRECTS = 10_000
# Real scripts nest a few deep. This stays inside Python's recursion limit, and ends a loop of
# `@variables`.
MAX_NESTING = 50
# Some thirty times the 8500-node feeder: more is a whole region, or a mistake.
MAX_NODES = 250_000
# A branch and a device for each of those nodes.
MAX_ELEMENTS = 500_000
# Phases, conductors, windings or capacitor steps of one element.
# Far more than this have crashed the engine.
MAX_CONDUCTORS = 48
# A year of seconds is 32 million. The engine allocates whatever count a script gives.
MAX_SHAPE_POINTS = 40_000_000
# A script's own iteration counts are cut to this, so that its solves end. A power flow that
# converges at all seldom needs a tenth of it.
MAX_SCRIPT_ITERATIONS = 1_000
# What the engine's process may take: memory, and processor time for one command of a script. Both
# are generous, to stop only a wrong count or a loop. The time grows with what there is to read.
MAX_ENGINE_BYTES = 8_000_000_000
MAX_COMMAND_SECONDS, MAX_COMMAND_SECONDS_PER_MB = 30, 30
# Over nine years of minutes. A table is held whole in memory.
MAX_TABLE_ROWS = 5_000_000
# Nearly four years of minutes. More is likely a wrong unit in the step's length.
MAX_STEPS = 2_000_000
# Entries in a table of sensitivities. Those by kW and by kvar then take 0.8 GB together.
MAX_SENSITIVITIES = 50_000_000


def check_steps(steps: int) -> None:
    """Refuse a time series of no steps, or of too many."""
    if not 1 <= steps <= MAX_STEPS:
        raise InputError(
            f"--steps is {steps:,}, but must be from 1 to {MAX_STEPS:,}. "
            "Use a longer step, or split the study."
        )
