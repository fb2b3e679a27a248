"""What the tests of the hoard and the cache share."""

import random
from dataclasses import replace

import msgspec
import pytest

from cluster.protocol.configuration import VolumeLocation, VolumeSettings
from cluster.volume.ids import ROOT
from cluster.volume.objects import Kind, Place
from tests.cluster.server.rig import OPEN_ACL
from tests.simulation.laptop import SETTINGS, Laptop, laptops
from venus_agent.hoard.entries import HoardEntry, parse_attributes
from venus_agent.paths import existing

KIB, MIB = 1 << 10, 1 << 20


def noise(seed, size):
    return random.Random(seed).randbytes(size)


async def pair(rig, cache_bytes=SETTINGS.cache_bytes, launch=None, **settings):
    """A traveller with these settings, and a colleague with a large cache."""
    (colleague,) = await laptops(rig, 1, **launch or {})
    traveller = Laptop(
        rig, "laptop-2", settings=replace(SETTINGS, cache_bytes=cache_bytes, **settings)
    )
    traveller.start()
    await traveller.sync()
    return traveller, colleague


async def publish(laptop, files):
    for path, data in files.items():
        names = path.split("/")
        for depth in range(1, len(names)):
            if not await laptop.exists("/".join(names[:depth])):
                await laptop.mkdir("/".join(names[:depth]))
        if isinstance(data, bytes):
            await laptop.write(path, data)
        else:
            await laptop.symlink(data, path)
    await laptop.sync()


async def mount_volume(rig, laptop, folder, name, id=2):
    vsg = rig.configuration.volumes[0].location.vsg
    volume = VolumeSettings(VolumeLocation(id, name, vsg), OPEN_ACL, founders=vsg)
    await rig.configure(volumes=(*rig.configuration.volumes, volume))
    await laptop.sync()
    parent = (await existing(laptop.venus.volumes, folder.encode()))[2].fid if folder else ROOT
    with laptop.root.tree.announcing():
        place = Place(parent, name.encode())
        laptop.root.recorder.create(place, Kind.MOUNT_POINT, 0o755, target=b"%d" % id)
    await laptop.sync()


async def set_quota(rig, quota_bytes):
    (volume,) = rig.configuration.volumes
    location = msgspec.structs.replace(volume.location, quota_bytes=quota_bytes)
    await rig.configure(volumes=(msgspec.structs.replace(volume, location=location),))


def hoard(laptop, path, attributes=""):
    laptop.venus.hoard.edit([HoardEntry(path.encode(), *parse_attributes(attributes))])


async def walk(laptop):
    """The paths that are still missing."""
    return [missing.path.decode() for missing in (await laptop.venus.walker.walk()).missing]


async def leave(laptop):
    laptop.set_link("down")
    await laptop.stop()
    laptop.start()


async def readable(laptop, files):
    """Those of the files that can be read offline. None of them may give other bytes."""
    found = set()
    for path, data in files.items():
        try:
            assert await laptop.read(path) == data
            found.add(path)
        except TimeoutError:
            pass
    return found


async def errno_of(call):
    with pytest.raises(OSError) as raised:
        await call
    return raised.value.errno
