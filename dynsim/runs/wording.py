"""Advice to repeat a call, which a shell user knows as a command."""

from dynsim.core.messages import either

CALL = either(python="call", shell="command")
MAKE_THE_SAME_CALL = either(python="Make the same call", shell="Run the same command")
