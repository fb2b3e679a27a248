"""`venus sync PATH`: sending one subtree ahead of the rest."""

from cluster.volume.objects import TOP
from rpc2 import LinkDown
from venus_agent.errors import CommandError
from venus_agent.paths import is_within, locate, shown
from venus_agent.remote.subtree import Subtree
from venus_agent.venus import Shortfall, Venus


async def send_subtree(venus: Venus, path: bytes) -> list[Shortfall]:
    """With the volumes that are mounted in it. The path may be that of an unsent removal."""
    await venus.kernel.settle()
    await venus.publisher.idle()
    await venus.servers.probe()
    volumes = venus.volumes
    home, place, obj, missing = await locate(volumes, path)
    is_changed = Subtree(home.tree, place).is_changed_by
    if (obj is None or missing) and not any(map(is_changed, home.local.log.unacknowledged())):
        raise CommandError(f"{shown(path)} does not exist")
    nested = {v: TOP for v in volumes if is_within(volumes.beneath(v.id, b""), path)}
    shortfalls = []
    for volume, top in (nested | {home: place}).items():
        try:
            left = await volume.send_first(top)
        except LinkDown as failure:
            shortfalls.append(Shortfall(volume.name, str(failure)))
            continue
        if refusal := next((pending.refusal for pending in left if pending.refusal), None):
            reason = f"the server refused a change: {refusal.message}"
            shortfalls.append(Shortfall(volume.name, reason))
    return shortfalls
