"""The cached rows that a record changes, from which follows what depends on it."""

from typing import NamedTuple

from cluster.volume import keys
from cluster.volume.companions import companions_of
from cluster.volume.limits import MAX_NAME_BYTES
from cluster.volume.objects import Place
from cluster.volume.records import (
    Create,
    Exchange,
    Remove,
    Rename,
    Repair,
    TreeRecord,
    destinations,
    sightings,
)

MOVES = b"m"
"""Moves of directories keep their order, or two of them could seem to form a cycle."""


class Footprint(NamedTuple):
    rows: tuple[bytes, ...]
    directories: tuple[bytes, ...]
    """The object keys of directories whose entries it changes."""


def footprint(record: TreeRecord) -> Footprint:
    rows = [keys.object_key(seen.fid) for seen in sightings(record)]
    places: list[Place] = list(destinations(record))
    if isinstance(record, Create):
        rows.append(keys.object_key(record.fid))
    elif isinstance(record, Remove | Rename | Repair):
        places.append(record.seen.place)
    elif isinstance(record, Exchange):
        places += record.seen.place, record.other.place
    if isinstance(record, Repair) and record.seen.content and (record.drops or record.aside):
        # A database's journals go where their version goes.
        places += (p for p in companions_of(record.seen.place) if len(p.name) <= MAX_NAME_BYTES)
    if isinstance(record, Exchange) or (isinstance(record, Rename) and not record.seen.content):
        rows.append(MOVES)
    rows += map(keys.entry_key, places)
    directories = (keys.object_key(place.directory) for place in places)
    return Footprint(tuple(dict.fromkeys(rows)), tuple(dict.fromkeys(directories)))
