"""The only code that touches OpenDSS."""
