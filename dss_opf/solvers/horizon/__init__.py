"""Many steps together, where a coupling ties them."""
