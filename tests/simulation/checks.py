"""What must hold of replicas and caches, while the simulation runs and once it has healed."""

import stat

from msgspec.structs import asdict

from cluster.content import index
from cluster.volume import keys
from cluster.volume.check import faults
from cluster.volume.ids import ROOT
from cluster.volume.objects import Kind, Place
from cluster.volume.rows import MemoryRows
from cluster.volume.state import content_held, decode_object
from cluster.volume.view import View
from tests.simulation.ledger import Violation
from venus_agent.cache.doubts import CONFLICTS, listing_key


def check_replica(name, replica):
    """The tree is valid, the digest is that of the rows, and all content is there."""
    for fault in faults(replica.state):
        raise Violation(f"invalid tree: on {name}, {fault}")
    copy = MemoryRows()
    needed = set()
    for key, value in replica.state.rows.scan(b""):
        copy.put(key, value)
        content, is_sure = content_held(key, value)
        if is_sure and content not in needed:
            needed.add(content)
            extents = index.walk(content, replica.chunks.read)
            if not all(replica.chunks.read(extent.chunk) for extent in extents):
                raise Violation(f"missing content: {name} lacks that of row {key!r}")
    if copy.digest() != replica.header.digest:
        raise Violation(f"wrong digest: on {name}")


def check_admitted_once(name, replica):
    """One run of a server logs a record once, however often it is sent."""
    entries = (logged.entry for logged in replica.log.after(b""))
    admitted = [(entry.source, record.id) for entry in entries for record in entry.records]
    if len(set(admitted)) < len(admitted):
        raise Violation(f"duplicate: the log of {name} has a record that one server took twice")


def files_of(state):
    objects = (decode_object(value) for _, value in state.rows.scan(keys.OBJECT))
    return [obj for obj in objects if obj.kind is Kind.FILE]


def is_reported(state, obj):
    return any(state.entry(place).conflict for place in obj.links)


def stale_rows(local, state, device):
    """The cached rows that Venus takes for the server's own, and that are not."""
    tree, view = local.tree, View(state, device)

    def is_trusted(key):
        is_unsent = local.is_held(key) or local.log.changes_entries_of(key)
        return not is_unsent and key not in local.doubts

    for directory in filter(tree.listed, tree.listed_directories()):
        ours = {name: entry.fid for name, entry in tree.entries(directory)}
        theirs = {name: binding.object.fid for name, binding in view.listing(directory)}
        is_whole = listing_key(directory) not in local.doubts
        is_whole &= keys.object_key(directory) not in local.doubts and bool(view.object(directory))
        for name in ours | theirs if is_whole else ():
            place = Place(directory, name)
            if ours.get(name) != theirs.get(name) and is_trusted(keys.entry_key(place)):
                cached, true = (names.get(name, b"").hex() for names in (ours, theirs))
                yield f"name {tree.path(place)} is {cached or None}, not {true or None}"
        for fid in (directory, *ours.values()):
            cached, true = tree.object(fid), view.object(fid)
            if cached and cached != true and is_trusted(keys.object_key(fid)):
                yield f"object {tree.path(cached.links[0])} {_difference(cached, true)}"
    if local.doubts.is_empty() and not local.log.unacknowledged_count:
        ours, theirs = local.conflicts.all(), list(map(view.conflict, state.conflicts()))
        if CONFLICTS not in local.doubts and _gist(ours) != _gist(theirs):
            yield f"conflicts {[c.path for c in ours]} differ from {[c.path for c in theirs]}"


def served_tree(states, device, volume, directory=ROOT, path=""):
    """Each path as the servers show it to a device."""
    found = {}
    for name, binding in View(states[volume], device).listing(directory):
        obj, child = binding.object, f"{path}/{name.decode()}"
        if obj.kind is Kind.MOUNT_POINT:
            found |= {child: "mount"} | served_tree(states, device, int(obj.target), ROOT, child)
        elif obj.kind is Kind.DIRECTORY:
            found |= {child: obj.mode} | served_tree(states, device, volume, obj.fid, child)
        elif obj.kind is Kind.SYMLINK:
            found[child] = obj.target
        else:
            found[child] = obj.content, obj.mode, obj.mtime_ns, len(obj.links), dict(obj.xattrs)
    return found


async def mounted_tree(laptop, path=""):
    """The same as programs see it, through whatever the kernel remembers."""
    found = {}
    for name in await laptop.listdir(path):
        child = f"{path}/{name}"
        seen = await laptop.stat(child)
        mode = stat.S_IMODE(seen.mode)
        if stat.S_ISDIR(seen.mode):
            is_mount = laptop.venus.files.node(await laptop.kernel.node(child)).fid == ROOT
            found |= {child: "mount" if is_mount else mode} | await mounted_tree(laptop, child)
        elif stat.S_ISLNK(seen.mode):
            found[child] = await laptop.readlink(child)
        else:
            content = index.split(await laptop.read(child))[0]
            found[child] = content, mode, seen.mtime_ns, seen.nlink, await laptop.xattrs(child)
    return found


def check_equal(promise, ours, theirs):
    for path in sorted(ours | theirs):
        if ours.get(path) != theirs.get(path):
            raise Violation(f"{promise}: {path} is {ours.get(path)}, not {theirs.get(path)}")


def _gist(conflicts):
    return [(c.place, c.kind, c.shown, [v.content for v in c.versions]) for c in conflicts]


def _difference(cached, true):
    if true is None:
        return "is gone"
    ours, theirs = asdict(cached), asdict(true)
    return str({name: (ours[name], theirs[name]) for name in ours if ours[name] != theirs[name]})
