"""Answering "can I leave now?" from what is in the cache at this moment."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from cluster.volume.ids import ROOT
from cluster.volume.objects import is_veiled
from rpc2 import LinkDown, Refused
from venus_agent.cache.ranks import ObjectId
from venus_agent.cache.store import Cache
from venus_agent.control.messages.hoard import Missing, Reason, Report
from venus_agent.hoard.database import HoardDatabase
from venus_agent.hoard.expansion import Expansion
from venus_agent.hoard.stocking import candidates, uncached
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes

_SLICE = 200


async def catch_up(volumes: Volumes) -> None:
    """Takes in what the servers in reach have changed."""
    for volume in volumes:
        with suppress(LinkDown, Refused):
            if await volume.attachment.attached():
                await volume.coherence.refresh()


async def survey(
    volumes: Volumes,
    cache: Cache,
    entries: HoardDatabase,
    mount: bytes,
    reasons: Mapping[ObjectId, Reason],
) -> Report:
    """`reasons` says why the last walk left something out."""

    def reason(volume: Volume, key: ObjectId) -> Reason:
        return Reason.OFFLINE if volume.attachment.is_offline else reasons.get(key, Reason.NOT_YET)

    wanted = entries.all()
    if volumes.root() is None:
        unseen = [Missing(entry.path, entry.priority, None, Reason.OFFLINE) for entry in wanted]
        return Report(0, 0, sorted(unseen, key=_order), [], 0, cache.room.lasting_bytes())
    expansion = Expansion(volumes, mount, wanted)
    await expansion.run(may_fetch=False)
    files = await candidates([(p, key) for key, p in expansion.files.items()], volumes)
    missing = []
    for count, file in enumerate(await uncached(files, cache), 1):
        why = Reason.FORBIDDEN if is_veiled(file.version.content) else reason(file.volume, file.key)
        path = volumes.path(file.volume.id, file.version.place)
        missing.append(Missing(path, file.priority, file.size_bytes, why))
        if count % _SLICE == 0:
            await asyncio.sleep(0)
    for key in expansion.unlisted:
        volume, path = volumes.get(key[0]), b""
        if key[1] != ROOT and (obj := volume.tree.object(key[1])):
            path = volume.tree.path(volume.tree.place_of(obj))
        path = volumes.beneath(volume.id, path)
        missing.append(Missing(path, expansion.directories[key], None, reason(volume, key)))
    return Report(
        len(expansion.files),
        sum(file.size_bytes for file in files),
        sorted(missing, key=_order),
        [entry.path for entry in expansion.absent()],
        sum(volume.local.log.unacknowledged_count for volume in volumes),
        cache.room.lasting_bytes(),
    )


def _order(missing: Missing) -> tuple[int, bytes]:
    return missing.priority, missing.path
