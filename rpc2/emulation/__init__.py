"""Slow, broken and partitioned links, for the demo, the tests and the simulator."""

from rpc2.emulation.proxy import Emulator
from rpc2.emulation.topology import LinkState, Mode, Topology, Traffic, parse_rate

__all__ = ["Emulator", "LinkState", "Mode", "Topology", "Traffic", "parse_rate"]
