"""What reading a script finds out, for the engine's process and for the verdict."""

from __future__ import annotations

from dataclasses import dataclass, field

from dss_opf.opendss.script.reader import Place


@dataclass
class Facts:
    """What a script does that the loaded circuit does not show."""

    # Where it first clears or defines a circuit.
    new_circuit: Place | None = None
    # It asks for a time series or another study, which is not played.
    leaves_snapshot: bool = False
    # Where it switches the controls off after such a study.
    frozen_after_study: Place | None = None
    lists_bases: bool = False
    buses_with_set_base: set[str] = field(default_factory=set)
    # OpenDSS ignores an edit of an element that does not exist.
    edited: dict[str, Place] = field(default_factory=dict)
    # The same for the edits that were made to the feeder, in which that is an error.
    required: dict[str, Place] = field(default_factory=dict)
    # Where it last sets the clock, in any mode, and to what hour (None if that is a formula).
    clock: Place | None = None
    clock_hour: float | None = None
    # Its steps have no length, so all its solves are at one instant.
    clock_stands: bool = False
    # Fuses and reclosers that never trip, for want of a curve, as `fuse.name`.
    protection_without_curves: set[str] = field(default_factory=set)
    # Elements and properties with a word that our engine alone would have read as the default.
    respelt: dict[tuple[str, str], None] = field(default_factory=dict)
    # The base frequency was set too late for the circuit's source.
    late_frequency: bool = False
