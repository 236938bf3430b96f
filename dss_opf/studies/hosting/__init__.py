"""How much more PV fits: at each bus alone, and at many at once."""
