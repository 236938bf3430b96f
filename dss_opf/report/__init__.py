"""Files and figures."""
