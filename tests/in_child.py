"""Functions that tests run in the engine's process, which must be able to import them."""

import os
from contextlib import suppress

from opendssdirect import DSSException

from dss_opf.opendss.contexts import empty_context
from dss_opf.opendss.run import child


def beside_plain(circuit, text):
    """A circuit's voltages, and plain OpenDSS's from the text and our setup, if it takes them."""
    theirs = None
    with empty_context() as dss, suppress(DSSException):
        dss.Commands(text)
        dss.Commands("\n".join(circuit.setup))
        theirs = dss.Circuit.AllBusVMag()
    return circuit.dss.Circuit.AllBusVMag(), theirs


def process_id(_):
    return os.getpid()


def crash(_):
    os.abort()


def spin(_, seconds=float("inf")):
    """Work for ever, as a command that has this many seconds."""
    child.working_on("loop.dss", 7, seconds)
    while True:
        pass


def divide(_, by):
    return 1 / by
