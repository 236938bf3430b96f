"""The kW and kvar of one step, at given positions."""
