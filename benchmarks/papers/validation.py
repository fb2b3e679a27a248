"""Validating a large cache over a modem, from dialling until the mount shows the truth."""

import os
import time
from functools import partial
from statistics import median

from msgspec.structs import replace

from benchmarks.bed import Bed
from benchmarks.papers.transfers import PAPERS
from benchmarks.report import Row, progress
from cluster.protocol.caching import LIST_DIRECTORY, ListDirectory
from cluster.protocol.reintegration import REINTEGRATE, Reintegrate
from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import Kind, Place
from cluster.volume.records import Seen
from tests.cluster.server.rig import Client
from tests.demo.harness import eventually

_FILES = 100_000
_VOLUMES = 12
_FILES_PER_DIRECTORY = 500
_CHANGED = 10
_ROUNDS = 3
_CONTENT = b"The same in every file, so that reading one caches them all."


def run() -> list[Row]:
    directories: dict[int, Fid] = {}
    with Bed(_VOLUMES, emulated=True) as bed:
        bed.administer(partial(_fill, directories))
        bed.sync()
        progress("papers: caching 100,000 files")
        assert sum(len(files) for _, _, files in os.walk(bed.mount)) == _FILES
        assert (bed.mount / "0" / "file-0").read_bytes() == _CONTENT
        bed.sync()
        bed.set_link(9600)
        same_s = median(_reconnect(bed, {}, b"") for _ in range(_ROUNDS))
        changed = dict(list(directories.items())[-_CHANGED:])
        changed_s = median(_reconnect(bed, changed, b"x" * (n + 1)) for n in range(_ROUNDS))
    name = "validate 100,000 files in 12 volumes at 9.6 kb/s"
    return [
        Row(
            PAPERS, f"{name}; published: 1,821", "s", same_s, {"Published": 20.3}, "4", same_s <= 4
        ),
        Row(PAPERS, f"{name}, one changed in each of ten", "s", changed_s, {}, "5", changed_s <= 5),
    ]


def _reconnect(bed: Bed, changed: dict[int, Fid], data: bytes) -> float:
    time.sleep(3)
    bed.set_connected(False)
    bed.administer(partial(_change, changed, data))
    time.sleep(1)
    started_s = time.monotonic()
    bed.set_connected(True)
    paths = [bed.mount / f"volume-{volume}" / "0" / "file-0" for volume in changed]
    for path in paths:
        eventually(lambda path=path: path.stat().st_size == len(data))
    taken_s = time.monotonic() - started_s
    # Reading also makes the cache whole again, as the next round must find it.
    assert all(path.read_bytes() == data for path in paths)
    assert all(volume.state != "disconnected" for volume in bed.status().volumes)
    return taken_s


async def _fill(first_directories: dict[int, Fid], client: Client) -> None:
    for number in range(_FILES // _FILES_PER_DIRECTORY):
        volume = number % _VOLUMES + 1
        directory = client.create(str(number // _VOLUMES), kind=Kind.DIRECTORY)
        first_directories.setdefault(volume, directory.fid)
        names = (f"file-{n}" for n in range(_FILES_PER_DIRECTORY))
        files = [client.create(name, _CONTENT, directory.fid) for name in names]
        await _send(client, volume, directory, *files)
    for volume in range(2, _VOLUMES + 1):
        point = client.create(
            f"volume-{volume}", b"", ROOT, Kind.MOUNT_POINT, target=b"%d" % volume
        )
        await client.send(point)


async def _change(directories: dict[int, Fid], data: bytes, client: Client) -> None:
    for volume, directory in directories.items():
        listing = await client.call(LIST_DIRECTORY, ListDirectory(volume, directory))
        seen = Seen.of(dict(listing.entries)[b"file-0"].object, Place(directory, b"file-0"))
        await _send(client, volume, client.store(seen, data))


async def _send(client: Client, volume: int, *records) -> None:
    parcel = client.parcel(client.chunks[records[-1].content])
    records = tuple(replace(r, time_ns=time.time_ns(), mtime_ns=time.time_ns()) for r in records)
    reply = await client.call(REINTEGRATE, Reintegrate(volume, records, parcel=parcel))
    assert reply.admitted == len(records), reply.refusal
