"""Optimal power flow for OpenDSS feeders, confirmed by OpenDSS."""
