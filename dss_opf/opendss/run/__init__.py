"""The engine's process: loading a script, applying setpoints, and solving."""
