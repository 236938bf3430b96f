"""The verdict, from OpenDSS's own results."""
