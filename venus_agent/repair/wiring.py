"""Puts conflict repair to work in a running Venus."""

from pathlib import Path

from venus_agent.control.server import ControlServer
from venus_agent.feed import Feed
from venus_agent.repair.commands import RepairCommands
from venus_agent.repair.prefetch import Prefetcher
from venus_agent.repair.resolvers import Resolvers
from venus_agent.repair.rulebook import Rulebook
from venus_agent.venus import Venus


def add_repair(venus: Venus, state: Path, feed: Feed, control: ControlServer) -> None:
    Prefetcher(venus)
    RepairCommands(venus, Resolvers(venus, Rulebook(venus.host.disk, state), feed), control)
