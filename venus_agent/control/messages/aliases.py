"""What `cfs` asks that no `venus` command does."""

from types import NoneType

from venus_agent.control.wire import Command

PROBE = Command("probe", NoneType, NoneType)
VOLUME_OF = Command("volume_of", bytes, str)
"""Gives the name of the volume that holds a path."""
