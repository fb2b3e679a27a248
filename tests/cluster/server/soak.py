"""Random work and random faults on four servers, from a seed.

python -m tests.cluster.server.soak FIRST_SEED COUNT
"""

import asyncio
import logging
import sys
from contextlib import suppress
from dataclasses import replace
from unittest.mock import patch

from cluster.protocol.caching import LIST_CHANGES, ListChanges
from cluster.protocol.peers import Phase
from cluster.protocol.reintegration import AWAIT_REPLICAS, AwaitReplicas
from cluster.server.replication import lifecycle, salvage
from cluster.server.replication.vectors import lacks_trimmed
from cluster.volume import keys
from cluster.volume.ids import ROOT
from cluster.volume.objects import Kind, Place
from cluster.volume.records import DropSnapshot, Remove, Rename, Seen, TakeSnapshot
from cluster.volume.state import decode_object
from cluster.volume.view import View
from rpc2 import Identity, LinkDown, Refused, Role
from tests.cluster.server.rig import HASTY, VOLUME, Client, Rig
from tests.simulation import clock

NAMES = [f"n{number}" for number in range(5)]


class Soak:
    def __init__(self, seed):
        self.rig = Rig(seed)
        self.rng = self.rig.rng
        self.acknowledged = {}
        """Records that must survive: all, less those whose every copy the soak destroyed."""
        self.backups = {}
        self.targets = {}
        self.trace = []

    async def run(self, faults=25):
        rng, rig = self.rng, self.rig
        settings = replace(
            HASTY,
            slice_rows=rng.choice([8, 50]),
            slice_pause_s=rng.choice([0.001, 0.05]),
            entry_records=rng.choice([2, 10]),
            trim_age_s=rng.choice([0, 0, 10]),
            remembered_ticks=rng.choice([50, 10_000]),
            replay_records=rng.choice([10, 1000, 1000]),
            chunk_grace_s=rng.choice([0, 20]),
            scrub_period_s=rng.choice([15, 1000]),
        )
        await rig.launch(4, rng.choice([1, 2, 3]), settings, history_days=rng.choice([0, 30]))
        self.backups = {server: server.disk.clone() for server in rig.servers}
        work = [self.write(Identity(Role.DEVICE, f"laptop-{n}", "user-1")) for n in range(2)]
        work += [self.write(Identity(Role.CONTROL, "admin")), self.watch()]
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(each) for each in work]
            for _ in range(faults):
                await asyncio.sleep(rng.choice([0.01, 0.3, 2, 5]) * rng.random())
                await self.disturb()
            for task in tasks:
                task.cancel()
        await self.settle()
        state = rig.members[0].replica.state
        lost = [record for record in self.acknowledged.values() if not state.has_applied(record.id)]
        assert not lost, f"{len(lost)} of {len(self.acknowledged)} records lost, first {lost[0]}"
        return self.trace, rig.members[0].replica.header.digest

    async def settle(self):
        self.rig.topology.heal()
        for server in self.rig.servers:
            server.disk.capacity_bytes = None
        await self.rig.push_configuration()
        await self.rig.converge()
        await asyncio.sleep(15)
        await self.rig.converge()

    async def disturb(self):
        rng, rig = self.rng, self.rig
        server = rng.choice(rig.servers)
        fault = rng.choice(
            [*["separate", "heal", "crash", "members", "back up", "roll back"] * 2, "wipe", "fill"]
        )
        self.trace.append((round(asyncio.get_running_loop().time(), 3), fault, server.name))
        if fault == "separate":
            side = rng.sample(rig.servers, rng.choice([1, 2]))
            rig.separate(side, [other for other in rig.servers if other not in side])
        elif fault == "heal":
            rig.topology.heal()
        elif fault == "crash":
            header = server.replica.header if server.replica else None
            await server.crash(power_cut=rng.random() < 0.7)
            await server.start()
            if header and server.replica:
                assert server.replica.header == header, "a state that could be seen was not durable"
        elif fault == "members":
            members = rng.sample(rig.servers, rng.choice([1, 2, 2, 3, 3]))
            self.trace.append([member.name for member in members])
            with suppress(Refused):
                await rig.set_vsg(*members, only=rng.sample(rig.servers, rng.choice([1, 4])))
        elif fault == "back up":
            self.backups[server] = server.disk.clone()
            self.backups[server].capacity_bytes = None
        elif fault == "fill":
            is_full = server.disk.capacity_bytes is not None
            room = rng.choice([1.0, 1.1, 1.2])
            server.disk.capacity_bytes = None if is_full else int(server.disk.used_bytes() * room)
        else:
            await self.destroy(server, self.backups[server].clone() if fault != "wipe" else None)

    async def destroy(self, server, backup):
        others = [s.replica for s in self.rig.servers if s is not server and s.replica]
        survivors = [replica for replica in others if replica.header.phase is Phase.WHOLE]
        if not survivors:
            return
        self.acknowledged = {
            store_id: record
            for store_id, record in self.acknowledged.items()
            if any(replica.state.has_applied(store_id) for replica in survivors)
        }
        self.trace.append("destroyed")
        await (server.restart_on(backup) if backup else server.wipe())

    async def move_in(self, replica, pace):
        """Notes the one loss that docs/replication.md admits: both sides trimmed on their own.

        Of those trimmed records, only the ones that made a file's present content must survive.
        """
        target, state = replica.header.target, replica.state
        is_intact = target and target.digest not in self.targets.setdefault(
            replica.header.digest, []
        )
        if is_intact and lacks_trimmed(target.vector, replica.header.vector):
            self.targets[replica.header.digest].append(target.digest)
            kept = {r.id for logged in replica.log.after(b"") for r in logged.entry.records}
            kept |= {decode_object(row).content_version for _, row in state.rows.scan(keys.OBJECT)}
            self.acknowledged = {
                store_id: record
                for store_id, record in self.acknowledged.items()
                if store_id in kept or not state.has_applied(store_id)
            }
            self.trace.append("both trimmed")
        await salvage.move_in(replica, pace)

    async def write(self, identity):
        client, rng = Client(self.rig, identity), self.rng
        while True:
            await asyncio.sleep(rng.random())
            with suppress(Refused, LinkDown):
                await client.dial(rng.choice(self.rig.servers))
                records = []
                while rng.random() < 0.9:
                    # Now and then a batch is sent again, as after a lost reply.
                    if not records or rng.random() < 0.9:
                        records = await self.invent(client, identity.role)
                    reply = await client.offer(*records, clock=rng.choice([0, 0, 40]))
                    if client.connection.is_open:
                        self.acknowledged |= {r.id: r for r in records[: reply.admitted]}
                    if rng.random() < 0.1:
                        await client.call(AWAIT_REPLICAS, AwaitReplicas(VOLUME, 1))
                    await asyncio.sleep(rng.random() * 0.6)

    async def invent(self, client, role):
        rng = self.rng
        if role is Role.CONTROL and rng.random() < 0.1:
            return [client.record(rng.choice([TakeSnapshot, DropSnapshot]), rng.choice(NAMES[:2]))]
        top = await client.listing()
        directories = [ROOT, *(obj.fid for obj in top.values() if obj.kind is Kind.DIRECTORY)]
        directory = rng.choice(directories)
        present, records = await client.listing(directory), []
        for name in rng.sample(NAMES, rng.choice([1, 1, 4])):
            data = rng.choice([b"common", rng.randbytes(rng.choice([9] * 20 + [150_000]))])
            if name not in present:
                kind = rng.choice([Kind.FILE, Kind.FILE, Kind.DIRECTORY])
                records.append(client.create(name, data * (kind is Kind.FILE), directory, kind))
                continue
            seen = Seen.of(present[name], Place(directory, name.encode()))
            to = Place(rng.choice(directories), rng.choice(NAMES).encode())
            if present[name].kind is Kind.FILE and rng.random() < 0.6:
                records.append(client.store(seen, data))
            else:
                change = (Remove, seen) if rng.random() < 0.6 else (Rename, seen, to)
                records.append(client.record(*change))
        return records

    async def watch(self):
        """Follows change lists from server to server, and must always see what the server has."""
        client = Client(self.rig, Identity(Role.DEVICE, "laptop-0", "user-1"))
        stamp, seen = b"", None
        while True:
            await asyncio.sleep(self.rng.random() * 2)
            server = self.rng.choice(self.rig.servers)
            with suppress(Refused, LinkDown):
                await client.dial(server)
                cursor, news = 0, {}
                while True:
                    request = ListChanges(VOLUME, stamp, cursor, limit=7)
                    page = await client.call(LIST_CHANGES, request)
                    news |= {each.fid: each.object for each in page.objects}
                    news |= {each.place: each.binding for each in page.names}
                    if not (cursor := page.cursor):
                        break
                if server.is_whole and server.replica.position.stamp == page.position.stamp:
                    truth = _view_of(server.replica.state)
                    if seen is not None and not page.unknown:
                        assert _settled(seen | news) == _settled(truth)
                    stamp, seen = page.position.stamp, truth


def _view_of(state):
    view = View(state, "laptop-0")
    fids = [keys.fid_in(key) for key, _ in state.rows.scan(keys.OBJECT)]
    places = [keys.place_in(key) for key, _ in state.rows.scan(keys.ENTRY)]
    return {fid: view.object(fid) for fid in fids} | {at: view.binding(at) for at in places}


def _settled(cache):
    return {
        key: (value.version, value.object.fid) if isinstance(key, Place) else value
        for key, value in cache.items()
        if value is not None
    }


def run(seed):
    """Returns the faults that it caused, and the final digest."""

    async def main():
        soak = Soak(seed)
        try:
            with patch.object(lifecycle, "move_in", soak.move_in):
                return await soak.run()
        except BaseException as error:
            error.add_note(f"replay: python -m tests.cluster.server.soak {seed} 1\n{soak.trace}")
            raise
        finally:
            await soak.rig.close()

    return clock.run(main())


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    logging.basicConfig(level=logging.INFO if count == 1 else logging.ERROR)
    for each in range(first, first + count):
        run(each)
    print(f"{count} seeds passed")
