"""OpenDSS's verdict on anybody's schedule, by the pipeline of a series."""
