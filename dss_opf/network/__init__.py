"""The feeder as data, and its power flow."""
