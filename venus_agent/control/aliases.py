"""The handlers that `cfs` needs."""

from venus_agent.control.messages.aliases import PROBE, VOLUME_OF
from venus_agent.control.server import ControlServer, Note
from venus_agent.paths import existing
from venus_agent.venus import Venus


def add_aliases(venus: Venus, control: ControlServer) -> None:
    async def probe(_: None, note: Note) -> None:
        await venus.servers.probe()

    async def volume_of(path: bytes, note: Note) -> str:
        volume, _, _ = await existing(venus.volumes, path)
        return volume.name

    control.add(PROBE, probe)
    control.add(VOLUME_OF, volume_of)
