"""Coda's commands have no option for the state folder, so the environment names it."""

import os
from pathlib import Path

from venus_agent.cli import default_state
from venus_agent.control.client import Client


def default_client() -> Client:
    return Client(Path(os.environ.get("VENUS_STATE") or default_state()).absolute())
