"""One thin module for each command: its flags, a call of a verb, and a summary."""
