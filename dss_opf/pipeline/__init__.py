"""Optimise, prove, replay in OpenDSS, judge and retry: written once, for every command."""
