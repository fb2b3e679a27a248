import asyncio

import pytest

from cluster.content.chunking import chunk_id
from cluster.protocol import caching, control, peers, refusals
from cluster.protocol.caching import Break, ListChanges, ListHistory, OfVolume, Validate
from cluster.protocol.configuration import Account
from cluster.protocol.transfer import FileVersion, Want
from cluster.volume import acl
from cluster.volume.ids import ROOT
from cluster.volume.objects import Content, Kind, Place
from cluster.volume.records import Link, Remove, Rename, Seen, SetAcl, SetAttributes
from rpc2 import Identity, Role
from tests.cluster.server.rig import VOLUME, Server, refusal_of, simulated, until
from tests.simulation.disk import START_NS

SECRET = b"the secret text"


async def guarded(rig, rights):
    """A directory with a file, in which user-2 has only these rights."""
    (server,) = await rig.launch()
    owner = await rig.client("laptop-1", server)
    directory = await owner.mkdir("private")
    await owner.write("file", SECRET, directory)
    await owner.set_acl("private", acl.Grant("staff", acl.ALL), acl.Grant("user-2", rights))
    return (
        owner,
        await rig.client("laptop-2", server, "user-2"),
        await owner.seen("file", directory),
    )


CHANGES = {
    "create": (acl.INSERT, lambda c, seen, _: c.create("new", directory=seen.place.directory)),
    "store": (acl.WRITE, lambda c, seen, _: c.store(seen, b"other")),
    "chmod": (acl.WRITE, lambda c, seen, _: c.record(SetAttributes, seen, mode=0o600)),
    "remove": (acl.DELETE, lambda c, seen, _: c.record(Remove, seen)),
    "move out": (acl.READ, lambda c, seen, _: c.record(Rename, seen, Place(ROOT, b"out"))),
    "link out": (acl.READ, lambda c, seen, _: c.record(Link, seen, Place(ROOT, b"out"))),
    "set acl": (acl.ADMINISTER, lambda c, _, top: c.record(SetAcl, top, (acl.Grant("x", 1),))),
    "mount": (
        acl.ADMINISTER,
        lambda c, _, top: c.create("m", directory=top.fid, kind=Kind.MOUNT_POINT, target=b"2"),
    ),
}


@pytest.mark.parametrize("change", CHANGES)
@simulated
async def test_a_change_needs_its_right(rig, change):
    right, make = CHANGES[change]
    owner, other, seen = await guarded(rig, acl.ALL & ~right)
    before = rig.servers[0].replica.header.digest
    record = make(other, seen, await owner.seen("private"))
    assert (await other.offer(record)).refusal.code == refusals.FORBIDDEN
    assert rig.servers[0].replica.header.digest == before
    await owner.set_acl("private", acl.Grant("user-2", acl.ALL))
    await other.send(record)
    await rig.converge()


@simulated
async def test_without_read_a_file_has_only_its_size(rig):
    _, other, seen = await guarded(rig, acl.ALL & ~acl.READ)
    assert (await other.listing(seen.place.directory))["file"].content == Content(len(SECRET))
    assert await refusal_of(other.read(seen)) == refusals.FORBIDDEN


@simulated
async def test_without_lookup_no_call_reveals_a_name(rig):
    owner, other, seen = await guarded(rig, 0)
    directory = seen.place.directory
    stamp = (await other.call(caching.PROBE, OfVolume(VOLUME))).stamp
    await owner.send(owner.store(seen, b"first"), owner.store(seen, b"conflicting"))
    await owner.send(owner.create("link", directory=directory, kind=Kind.SYMLINK, target=b"file"))
    probes = (caching.ObjectProbe(seen.fid, b""),), (caching.NameProbe(Place(directory, b"link")),)
    calls = [
        (caching.LIST_DIRECTORY, caching.ListDirectory(VOLUME, directory)),
        (caching.LIST_CHANGES, ListChanges(VOLUME, stamp)),
        (caching.INSPECT, caching.Inspect(VOLUME, *probes)),
        (caching.LIST_CONFLICTS, caching.ListConflicts(VOLUME)),
        (caching.LIST_HISTORY, ListHistory(VOLUME, Place(directory, b""))),
    ]
    for call in calls:
        assert "b'file'" in repr(await owner.call(*call))
        assert "b'file'" not in repr(await other.call(*call))


@simulated
async def test_an_id_of_the_wrong_length_reaches_no_directory(rig):
    owner, other, seen = await guarded(rig, 0)
    await owner.send(owner.store(seen, b"newer"))
    history = await other.call(caching.LIST_HISTORY, ListHistory(VOLUME, Place(b"", b"")))
    assert history.versions == ()
    shifted = Place(seen.place.directory[:-1], seen.place.directory[-1:] + seen.place.name)
    request = caching.Inspect(VOLUME, names=(caching.NameProbe(shifted),))
    assert (await other.call(caching.INSPECT, request)).names[0].binding is None
    assert await refusal_of(other.read(Seen(shifted, ROOT, seen.content))) == refusals.FORBIDDEN
    request = caching.Inspect(VOLUME, names=(caching.NameProbe(shifted, b"x" * 40),))
    assert await refusal_of(other.call(caching.INSPECT, request)) == refusals.INVALID


@simulated
async def test_a_hash_cannot_be_read_through_another_file(rig):
    _, other, seen = await guarded(rig, 0)
    await other.write("mine", b"harmless")
    mine = await other.seen("mine")
    assert await refusal_of(other.read(Seen(mine.place, mine.fid, seen.content))) == refusals.GONE
    assert await refusal_of(other.read(Seen(mine.place, seen.fid, seen.content))) == "forbidden"


@simulated
async def test_a_base_that_may_not_be_read_is_ignored(rig):
    owner, other, seen = await guarded(rig, 0)
    secret = rig.rng.randbytes(5000)
    await owner.send(record := owner.store(seen, secret))
    await other.write("guess", secret + b"!")
    guess = await other.seen("guess")
    version = FileVersion(guess.fid, guess.place, guess.content)
    chunks, _ = await other.fetch(version, [Want(0, 0, 0)], base=record.content)
    assert list(chunks.values()) == [secret + b"!"]


@simulated
async def test_a_withdrawn_right_also_closes_snapshots_and_history(rig):
    owner, other, seen = await guarded(rig, acl.ALL)
    await (await rig.control(rig.servers[0])).snapshot("s")
    await owner.remove("file", seen.place.directory)
    assert await other.read(seen) == await other.read(seen, "s") == SECRET
    await owner.set_acl("private", acl.Grant("staff", acl.ALL))
    for snapshot in "", "s":
        assert await refusal_of(other.read(seen, snapshot)) == refusals.FORBIDDEN


@simulated
async def test_the_control_plane_passes_every_acl(rig):
    _, _, seen = await guarded(rig, 0)
    admin = await rig.control(rig.servers[0])
    assert await admin.read(seen) == SECRET
    await admin.remove("file", seen.place.directory)


@simulated
async def test_each_call_is_only_for_its_roles(rig):
    (server,) = await rig.launch()
    device = await rig.client("laptop-1", server)
    peer = await rig.connect(Identity(Role.SERVER, "server-9"), server)
    admin = await rig.control(server)
    for_control = [
        (control.CONFIGURE, rig.configuration),
        (control.GET_CONFIGURATION, None),
        (control.STATUS, None),
        (control.SCRUB, control.Scrub(VOLUME)),
        (control.EXPORT_ROWS, control.ExportRows(VOLUME, "s")),
        (control.IMPORT, control.Import(VOLUME)),
    ]
    for_servers = [
        (peers.PUSH, peers.Push(VOLUME, server.replica.summary(1), True)),
        (peers.NEWER_CONFIGURATION, 0),
        (peers.COPY_RANGE, peers.CopyRange(VOLUME, peers.Shelf.ROWS, b"")),
        (peers.COPY_CHANGES, OfVolume(VOLUME)),
    ]
    by_hash = (control.READ_CHUNKS, control.ReadChunks(VOLUME, chunk_id(SECRET)))
    for_clients = [(caching.VALIDATE, Validate(0)), (caching.PROBE, OfVolume(VOLUME))]
    for caller, calls in (
        (device, [*for_control, *for_servers, by_hash]),
        (peer, for_control + for_clients),
        (admin, for_servers),
    ):
        for call in calls:
            assert await refusal_of(caller.call(*call)) == refusals.UNAUTHORISED, call[0].name


@pytest.mark.parametrize("change", [{"revoked_serials": (7,)}, {"accounts": (Account("user-2"),)}])
@simulated
async def test_a_new_configuration_cuts_off_whom_it_excludes_and_tells_the_rest(rig, change):
    (server,) = await rig.launch()
    excluded = await rig.client("laptop-1", server, serial=7)
    other = await rig.client("laptop-2", server, "user-2", serial=8)
    await rig.configure(**change)
    await until(lambda: other.breaks == [Break(None)] and not excluded.connection.is_open)
    await server.crash()
    await server.start()
    await excluded.dial(server)
    assert await refusal_of(excluded.listing()) == refusals.UNAUTHORISED


@pytest.mark.parametrize("role", [Role.CONTROL, Role.SERVER])
@simulated
async def test_a_revoked_server_or_control_plane_reads_nothing(rig, role):
    (server,) = await rig.launch()
    await rig.configure(revoked_serials=(7,))
    caller = await rig.connect(Identity(role, "old", serial=7), server)
    request = control.ReadChunks(VOLUME, b"")
    assert await refusal_of(caller.call(control.READ_CHUNKS, request)) == refusals.UNAUTHORISED


@simulated
async def test_a_certificate_expires_on_an_open_connection(rig):
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server, expires_s=START_NS // 10**9 + 100)
    assert await client.listing() == {}
    await asyncio.sleep(100)
    assert await refusal_of(client.listing()) == refusals.EXPIRED


@simulated
async def test_a_server_without_a_configuration_answers_only_the_control_plane(rig):
    rig.servers.append(server := Server(rig, "server-1"))
    await server.start()
    client, admin = await rig.client("laptop-1", server), await rig.control(server)
    assert await refusal_of(client.call(caching.VALIDATE, Validate(0))) == refusals.UNAVAILABLE
    assert (await admin.call(control.STATUS, None)).configuration_number == 0
    assert await admin.call(control.GET_CONFIGURATION, None) == ()
