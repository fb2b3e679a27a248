"""What `venus report` asks."""

from types import NoneType

from venus_agent.control.wire import Command

REPORT = Command("report", NoneType, int)
"""Gives the number of reports that went."""
