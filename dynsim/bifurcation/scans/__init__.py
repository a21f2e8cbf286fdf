"""The long-run behaviour of many members, each with its own parameters."""
