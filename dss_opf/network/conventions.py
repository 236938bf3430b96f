"""OpenDSS's conventions, which the network's arrays follow."""

GROUND = -1
# The classes of branch that have windings.
WOUND = ("transformer", "autotrans")
# OpenDSS leaves 1e-12 S on an opened conductor.
OPEN_SIEMENS = 1e-11
