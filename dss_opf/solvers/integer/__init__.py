"""The positions of the discrete controls at one step."""
