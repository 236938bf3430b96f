"""From a compiled circuit to the parts of a `Feeder`."""
