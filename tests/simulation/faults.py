"""What goes wrong, and what administrators do. Each takes the simulation, a laptop and an rng."""

import asyncio
from contextlib import suppress

from cluster.protocol.reintegration import REINTEGRATE, Reintegrate
from cluster.volume.records import DropSnapshot, TakeSnapshot
from rpc2 import LinkDown, Refused
from rpc2.emulation import LinkState
from tests.simulation.disk import SimDisk

FAULTS = {}
"""Each by name, with its weight."""

_MAX_LAPTOPS = 4


def fault(weight):
    def register(function):
        FAULTS[function.__name__] = function, weight
        return function

    return register


@fault(5)
async def heal(sim, laptop, rng):
    await sim.heal()


@fault(4)
async def go_offline(sim, laptop, rng):
    laptop.set_link("down")


@fault(4)
async def go_online(sim, laptop, rng):
    laptop.set_link("up")


@fault(1)
async def blackhole(sim, laptop, rng):
    member = rng.choice([laptop, *sim.servers])
    sim.topology.set_link(sim.note(member.name), LinkState("blackhole"))


@fault(2)
async def slow_link(sim, laptop, rng):
    member = rng.choice([laptop, laptop, rng.choice(sim.servers)])
    state = LinkState("up", rng.choice([128e3, 600e3, 5e6]), rng.choice([0.01, 0.1]))
    sim.topology.set_link(sim.note(member.name), state)


@fault(1)
async def modem(sim, laptop, rng):
    if not sim.plan.large_share:
        laptop.set_link("up", sim.note(rng.choice([9600, 28800])), rng.choice([0.05, 0.6]))


@fault(3)
async def lose_reply(sim, laptop, rng):
    member = rng.choice([laptop, laptop, rng.choice(sim.servers)])
    procedure = rng.choice([REINTEGRATE, REINTEGRATE, None]) if member is laptop else None
    sim.world.lose_next_reply(sim.note(member.name), procedure)


@fault(2)
async def reset_connections(sim, laptop, rng):
    sim.world.cut(sim.note(rng.choice([laptop, *sim.servers]).name))


@fault(3)
async def partition(sim, laptop, rng):
    """Those on neither side reach both."""
    sides = [[], [], []]
    for member in sim.servers:
        sides[rng.randrange(2)].append(member.name)
    for member in sim.laptops:
        sides[rng.randrange(3)].append(member.name)
    sim.topology.partition(sim.note(sides[:2]))


@fault(1)
async def cut_one_way(sim, laptop, rng):
    source, target = rng.sample([laptop, *sim.servers], 2)
    sim.topology.cut(sim.note(source.name), sim.note(target.name))


@fault(3)
async def kill_venus(sim, laptop, rng):
    await laptop.restart()


@fault(2)
async def cut_laptops_power(sim, laptop, rng):
    sim.may_conflict = True  # it can forget a save that a server has
    await laptop.restart(power_cut=True)


@fault(3)
async def crash_server(sim, laptop, rng):
    server = rng.choice(sim.servers)
    if server.vice:
        await server.crash(power_cut=sim.note(rng.random() < 0.7))
    server.disk.capacity_bytes = None
    sim.note(server.name)
    if sim.note(rng.random() < 0.6):
        await server.start()


@fault(1)
async def fill_server(sim, laptop, rng):
    server = rng.choice(sim.servers)
    sim.note(server.name)
    server.disk.capacity_bytes = int(server.disk.used_bytes() * rng.choice([1, 1.1, 1.2]))


@fault(1)
async def fill_laptop(sim, laptop, rng):
    laptop.age_promises()
    laptop.disk.capacity_bytes = laptop.disk.used_bytes() + rng.choice([0, 300_000, 700_000])


@fault(2)
async def wipe_server(sim, laptop, rng):
    """Puts an empty disk, or a copy from earlier, in the place of one that the design can spare."""
    server = rng.choice(sim.servers)
    backup = sim.backups.get(server) if rng.random() < 0.5 else None
    if server.vice and sim.can_spare(server):
        sim.note(f"{server.name} {'rolled back' if backup else 'emptied'}")
        sim.is_redundant, sim.has_lost_a_disk = False, True
        await server.restart_on(backup.clone() if backup else SimDisk(sim.rng))
        await sim.push_configuration()


@fault(1.5)
async def roll_back_all_servers(sim, laptop, rng):
    """Laptops offer what they still cache, so only what they write from now on is promised."""
    if not sim.last_full_backup:
        sim.last_full_backup = [_copy_of(server) for server in sim.servers]
        return
    sim.note("rolled back")
    sim.ledger.forgive_all()
    sim.is_redundant, sim.has_lost_a_disk, sim.may_conflict = False, True, True
    for server in sim.servers:
        if server.vice:
            await server.crash()
    for server, disk in zip(sim.servers, sim.last_full_backup, strict=True):
        server.disk = disk.clone()
        await server.start()
    await sim.push_configuration()


@fault(1)
async def back_up_server(sim, laptop, rng):
    server = rng.choice(sim.servers)
    sim.backups[server] = _copy_of(server)


@fault(2)
async def change_members(sim, laptop, rng):
    if sim.is_redundant or not sim.has_lost_a_disk:
        members = rng.sample(sim.servers, rng.randint(1, min(3, len(sim.servers))))
        volume = sim.note(rng.choice(sim.volume_ids))
        sim.is_redundant = False
        await sim.move(volume, sim.note(tuple(server.name for server in members)))


@fault(1)
async def clone_laptop(sim, laptop, rng):
    if len(sim.laptops) < _MAX_LAPTOPS and not sim.plan.has_lone_writer:
        sim.clone(laptop)


@fault(1)
async def snapshot(sim, laptop, rng):
    kind = rng.choice([TakeSnapshot, TakeSnapshot, DropSnapshot])
    with suppress(LinkDown, Refused, TimeoutError):
        async with asyncio.timeout(1):
            control = await sim.control(rng.choice(sim.servers))
            record = control.record(kind, rng.choice("12"))
            await control.call(REINTEGRATE, Reintegrate(rng.choice(sim.volume_ids), (record,)))
            control.connection.close()


def _copy_of(server):
    disk = server.disk.clone()
    disk.capacity_bytes = None
    return disk
