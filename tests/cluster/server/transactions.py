"""Transactions made by hand."""

import asyncio

from cluster.protocol import refusals
from cluster.volume.ids import ROOT
from cluster.volume.objects import Place
from cluster.volume.reads import ReadContent, ReadListing, ReadName
from cluster.volume.records import Transaction
from cluster.volume.view import listing_fingerprint


def reading(seen):
    return ReadName(seen.place, seen.fid), ReadContent(seen.fid, seen.content, seen.version)


def absence(name, directory=ROOT):
    return ReadName(Place(directory, name.encode()))


async def listing_read(client, directory=ROOT):
    names = ((name.encode(), obj.fid) for name, obj in (await client.listing(directory)).items())
    return ReadListing(directory, listing_fingerprint(names))


def transaction(client, reads, *writes):
    return client.record(Transaction, tuple(reads), writes)


async def build(client, source="source", output="output"):
    """Reads one file and makes another."""
    reads = *reading(await client.seen(source)), absence(output)
    return transaction(client, reads, client.create(output, b"made by " + client.name.encode()))


async def increment(client):
    seen = await client.seen("counter")
    count = int(await client.read(seen))
    return transaction(client, reading(seen), client.store(seen, b"%d" % (count + 1)))


async def outcome(client, record):
    """The code of the refusal, or "committed"."""
    reply = await client.offer(record)
    assert reply.admitted == (reply.refusal is None)
    return reply.refusal.code if reply.refusal else "committed"


async def final_outcome(client, record):
    for _ in range(20):
        if (answer := await outcome(client, record)) != refusals.NO_MAJORITY:
            break
        await asyncio.sleep(1)
    return answer
