"""From the user's files to a script that is safe to load, as EPRI's OpenDSS would read it."""
