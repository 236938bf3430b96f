"""Solvers and bounds. They never see OpenDSS."""
